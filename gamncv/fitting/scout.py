"""Look far along each smoothing parameter, on a sketch of the criterion that needs no data.

Scores often have several local minima, and they flatten out as a term becomes a straight
line. BFGS sees neither from where it stands. The scout proposes places to try; only the real
criterion decides whether they are better.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array
from gamncv.fitting.line import Line, Stops
from gamncv.fitting.penalty import Penalty
from gamncv.fitting.problem import Expansion

STRIDE, FINE_STRIDE = 0.5, 0.05
FARTHEST_FALL = 6.0
"""A sketch is least faithful towards smaller penalties, so it is followed only this far."""
PLATEAU = 1e-6
"""A rho goes no higher than where this much log likelihood is left to gain."""


class Proposal(NamedTuple):
    rho: Array
    gain: float
    """What the sketch expects, in units of log likelihood."""
    curvature: Array


@dataclass(frozen=True)
class Scout:
    sketch: Callable[[Stops], Array]
    """The criterion, in units of log likelihood and less a constant."""
    penalty: Penalty
    at: Expansion
    sp: Array
    """Negative where free. `rho` and `bounds` cover only the free entries."""
    bounds: tuple[Array, Array]

    def descend(self, rho: Array, sweeps: int, held: int | None = None) -> Proposal:
        """Move each rho in turn to the lowest point along its line."""
        rho, total, curvature = rho.copy(), 0.0, np.zeros(len(rho))
        for _ in range(sweeps if len(rho) > 1 else 1):
            gains = 0.0
            for j in range(len(rho)):
                if j != held and (profile := self._profile(rho, j)) is not None:
                    grid, values = self._survey(profile, rho, j)
                    best = int(np.argmax(values <= values.min() + PLATEAU))
                    here = values[np.argmin(np.abs(grid - rho[j]))]
                    rho[j], lowest, curvature[j] = self._refine(profile, grid, values, best)
                    gains += here - lowest
            total += gains
            if not gains > 0.05 * total:
                break
        return Proposal(rho, total, curvature)

    def other_valleys(self, rho: Array, slack: float) -> Iterator[Proposal]:
        """Along each line, the best minimum beyond a ridge, if it is within `slack` of this one."""
        for j in range(len(rho)):
            if (profile := self._profile(rho, j)) is None:
                continue
            grid, values = self._survey(profile, rho, j, fall=np.inf)
            here = int(np.argmin(np.abs(grid - rho[j])))
            for side in np.arange(here, -1, -1), np.arange(here, len(grid)):
                depth = np.maximum.accumulate(values[side]) - values[side]
                if not len(beyond := side[depth > 1e-3]):
                    continue
                best = beyond[np.argmax(values[beyond] <= values[beyond].min() + PLATEAU)]
                if values[best] < values[here] + slack:
                    there = rho.copy()
                    there[j], lowest, _ = self._refine(profile, grid, values, best)
                    found = self.descend(there, sweeps=1, held=j)
                    yield found._replace(gain=found.gain + values[here] - lowest)

    def _profile(self, rho: Array, j: int) -> Callable[[Array], Array] | None:
        """The sketch as a function of rho_j, factorized mid-range where it is best conditioned."""
        free, sp = np.flatnonzero(self.sp < 0), self.sp.copy()
        centre = (self.bounds[0][j] + self.bounds[1][j]) / 2
        sp[free] = np.exp(np.where(np.arange(len(rho)) == j, centre, rho))
        line = Line.of(self.penalty, sp, free[j], self.at)
        if line is None:
            return None

        def profile(grid: Array) -> Array:
            with np.errstate(all="ignore"):
                values = self.sketch(Stops(line, np.exp(grid - centre)))
            return np.where(np.isfinite(values), values, 1e300)

        return profile

    def _survey(
        self, profile: Callable[[Array], Array], rho: Array, j: int, fall: float = FARTHEST_FALL
    ) -> tuple[Array, Array]:
        low, high = self.bounds[0][j], self.bounds[1][j]
        low = min(rho[j], max(rho[j] - fall, (3 * low + high) / 4))
        grid = rho[j] + STRIDE * np.arange(
            -((rho[j] - low) // STRIDE), (high - rho[j]) // STRIDE + 1
        )
        return grid, profile(grid)

    def _refine(
        self, profile: Callable[[Array], Array], grid: Array, values: Array, best: int
    ) -> tuple[float, float, float]:
        """The place, value and curvature of a minimum, from a parabola on a finer grid."""
        if best in (0, len(grid) - 1) or values[best + 1] < values[best]:
            return grid[best], values[best], 0.0
        fine = grid[best] + np.arange(-STRIDE, STRIDE + FINE_STRIDE / 2, FINE_STRIDE)
        v = profile(fine)
        i = int(np.argmin(v[1:-1])) + 1
        slope, bend = (v[i + 1] - v[i - 1]) / 2, v[i + 1] - 2 * v[i] + v[i - 1]
        if not abs(slope) < bend < 1e200:
            return fine[i], v[i], 0.0
        vertex = fine[i] - FINE_STRIDE * slope / bend
        return vertex, v[i] - slope**2 / (2 * bend), bend / FINE_STRIDE**2
