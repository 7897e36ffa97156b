"""bs="ts" and bs="cs": splines that one smoothing parameter can shrink to zero (Marra and Wood
2011, Computational Statistics and Data Analysis 55, 2372-2387)."""

from dataclasses import dataclass, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Table
from gamncv.smooths.basis import Expansion, Knots, Penalty, spectrum
from gamncv.smooths.cubic import CubicRegression
from gamncv.smooths.isotropic import ThinPlate

SHRINKAGE = 0.1
"""Below one, so that the polynomials are the last functions to be penalized away."""


@dataclass(frozen=True)
class ShrunkThinPlate(ThinPlate):
    """A thin plate spline whose polynomials are all penalized alike."""

    def learn(self, table: Table, knots: Knots) -> Expansion:
        return _shrunk(super().learn(table, knots), SHRINKAGE)


@dataclass(frozen=True)
class ShrunkCubic(CubicRegression):
    """A cubic regression spline whose two straight lines are penalized, one less than the other."""

    bs = "cs"

    def learn(self, table: Table, knots: Knots) -> Expansion:
        return _shrunk(super().learn(table, knots), SHRINKAGE ** np.array([1.0, 2.0]))


def _shrunk(spline: Expansion, fractions: Array | float) -> Expansion:
    """The penalty's zero eigenvalues become these fractions of the least positive one."""
    (penalty,) = spline.penalties
    values, _, null = spectrum(penalty)
    root = null * np.sqrt(values[-1] * fractions)
    S = penalty.S + root @ root.T
    return replace(spline, penalties=(Penalty("", S, spline.size),), null_dim=0)
