"""The scale, residual degrees of freedom and covariance of a fit whose errors have correlation C.

The coefficients are P Z'e away from their mean, so their covariance is phi P M P, in the notation
of `criteria.gccv`. With C the identity, everything here reduces to its usual form.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation import degrees_of_freedom
from gamncv.fitting.linalg import positive_root
from gamncv.fitting.newton import Fit
from gamncv.inference.posterior import Covariance, Posterior
from gamncv.inference.sandwich import with_smoothing_bias


@dataclass(frozen=True, kw_only=True)
class CorrelatedPosterior(Posterior):
    M: Array
    spent: float
    """tr[2 A C - A C A']: how far the expected sum of squared residuals, over phi, is below n."""
    optimism: float
    """tr[A C]: the covariance between the responses and their fitted values, over phi."""

    @classmethod
    def given(cls, plain: Posterior, fit: Fit, M: Array) -> Self:
        PM = fit.on_face(plain.precision).inverse @ M
        spent = float(degrees_of_freedom("GCCV1", PM.trace(), np.vdot(PM, plain.F.T)))
        values = {field.name: getattr(plain, field.name) for field in fields(plain)}
        if plain.scale_estimated:
            left = plain.n - spent
            values["scale"] *= plain.residual_df / left if left > 1e-6 else np.nan
        return cls(**values, M=M, spent=spent, optimism=float(PM.trace()))

    @property
    def residual_df(self) -> float:
        return self.n - self.spent

    def correlated(self) -> Covariance:
        noise = np.sqrt(self.scale) * positive_root(self.whiten(self.M))
        return with_smoothing_bias("correlated", noise, noise, self)

    def frequentist(self) -> Covariance:
        root = self.correlated().sampling_root
        return Covariance("frequentist", root, root)
