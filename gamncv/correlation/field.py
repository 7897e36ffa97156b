"""A semivariogram model together with the places of a frame's rows, which makes a correlation."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.curves import Curve
from gamncv.correlation.matrices import Correlation, Isotropic, Stationary
from gamncv.errors import DataError

SPARSEST = 50
"""Times on a grid, for each row. With emptier grids, transforms cost more than they save."""


@dataclass(frozen=True, repr=False, eq=False)
class Field:
    _curve: Curve
    _points: Array
    """(rows, dimensions), NaN for a row without a place."""
    _group: Index
    """Rows of different groups are independent."""
    _label: str

    def _among(self, used: Mask) -> Correlation:
        if len(used) != len(self._points):
            raise DataError(
                f"The semivariogram was made from {len(self._points):,} rows, but the data have "
                f"{len(used):,}. Make it from the frame that is to be fitted."
            )
        points, group = self._points[used], self._group[used]
        if lacking := np.isnan(points).any(axis=1).sum():
            raise DataError(
                f"{lacking:,} rows of the fit have no time, place or group in the semivariogram, "
                "so their correlation is unknown. Remove them from the data, and make it again."
            )
        if (grid := _on_grid(points, group)) is None:
            return Isotropic(self._label, self._curve, points, group)
        t, step, span = grid
        acf = 1 - self._curve(step * np.arange(span)) / self._curve.sill
        return Stationary.of(self._label, acf, t)


def _on_grid(points: Array, group: Index) -> tuple[Index, float, int] | None:
    """Distinct whole times that put groups out of reach of each other, their step, and the span."""
    gaps = np.diff(np.unique(points))
    if points.shape[1] > 1 or not len(gaps) or np.ptp(points) > SPARSEST * len(group) * gaps.min():
        return None
    x = points[:, 0] - points.min()
    step = float(x.max() / np.round(gaps / gaps.min()).sum())
    t = np.round(x / step).astype(np.int64)
    whole, span = np.abs(x / step - t).max() < 1e-6, int(t.max()) + 1
    t += 2 * span * group
    distinct = len(np.unique(t)) == len(t)
    return (t, step, span) if whole and distinct and t.max() < SPARSEST * len(t) else None
