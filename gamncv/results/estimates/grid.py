"""The points at which terms are evaluated."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.errors import GamError
from gamncv.table import Table


@dataclass(frozen=True)
class Grid:
    """How finely terms are evaluated, and how far from the data."""

    n: int | None = None
    too_far: float = 0.1

    def __post_init__(self) -> None:
        if self.n is not None and not (isinstance(self.n, Integral) and self.n >= 2):
            raise GamError(f"n counts the points on an axis. Use 2 or more, not {self.n!r}.")
        if not (isinstance(self.too_far, Real) and self.too_far >= 0):
            raise GamError(
                "too_far is a distance on the unit square, such as 0.1, or 0 to keep every "
                f"point. It cannot be {self.too_far!r}."
            )


def crossed(margins: Mapping[str, Any]) -> Table:
    """Every combination of the values, with the first margin changing fastest."""
    names = list(margins)[::-1]
    places = np.indices([len(margins[name]) for name in names]).reshape(len(names), -1)
    columns = {name: margins[name][at] for name, at in zip(names, places, strict=True)}
    return Table(columns, places.shape[1])


def far_from(data: Array, points: Array, distance: float) -> Mask:
    """Which points have no datum within `distance`, once they are scaled to the unit square."""
    from scipy.spatial import KDTree

    low, span = points.min(axis=0), np.ptp(points, axis=0)
    span[span == 0] = 1
    # The tree is searched at few points, so the time to build it is what counts.
    tree = KDTree((data - low) / span, balanced_tree=False, compact_nodes=False)
    return tree.query((points - low) / span, distance_upper_bound=2 * distance)[0] > distance
