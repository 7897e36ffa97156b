"""A grid search along each smoothing parameter, on a surrogate criterion that needs no data.

Scores often have several local minima, and they flatten out as a term becomes a straight line.
BFGS sees neither from where it stands. The grid search proposes points to try, and only the real
criterion decides whether they are better.

The surrogate takes the loss as a quadratic, whose solution is known along the whole path of one
sp. Write that penalty as E'E at a reference sp, and let E H^-1 E' = V diag(c) V' and U = H^-1 E'V.
Multiplying the sp by t then gives

    H(t)^-1 = H^-1 - U diag(f) U',    beta(t) = beta - U diag(f) V'E beta,

with f = (t - 1) / (1 + (t - 1) c). So one eigendecomposition serves every t.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.fit.newton import TaylorExpansion
from gamncv.linalg.interface import Factor, Symmetric
from gamncv.linalg.penalty import TotalPenalty


@dataclass(frozen=True)
class SolutionPath:
    """The eigendecomposition that gives the solution for every value of one sp."""

    at: TaylorExpansion
    """At the solution for the reference sp."""
    S: Symmetric
    H: Factor
    U: Array
    c: Array
    z: Array
    own: Array
    others: Array
    """The diagonals of this penalty and of the rest, where this one acts."""

    @classmethod
    def of(cls, penalty: TotalPenalty, sp: Array, j: int, near: TaylorExpansion) -> Self | None:
        """Penalty j is taken to be its diagonal, as it is in all but a few bases."""
        S = penalty.matrix(sp, near.hessian)
        if (H := (near.hessian + S).factor()) is None:
            return None
        at = near.moved_to(near.beta - H.solve(near.gradient + S @ near.beta))
        J = np.flatnonzero(penalty.diagonals[j])
        own = sp[j] * penalty.diagonals[j, J]
        others = np.where(np.arange(len(sp)) == j, 0, sp) @ penalty.diagonals[:, J]
        E = np.sqrt(own)
        HE = np.zeros((penalty.p, len(J)))
        HE[J, np.arange(len(J))] = E
        HE = H.solve(HE)
        c, V = np.linalg.eigh(E[:, None] * HE[J])
        return cls(at, S, H, HE @ V, np.maximum(c, 0), (E * at.beta[J]) @ V, own, others)

    @cached_property
    def curvature(self) -> Array:
        return self.U.T @ self.at.hessian @ self.U

    @cached_property
    def forms(self) -> Callable[[Symmetric], Array]:
        """The diagonal of U'M U, which each grid along the path needs again."""
        U = self.U
        return lru_cache(1)(lambda M: np.einsum("ij,ij->j", U, M @ U))


class PathPoints:
    """A path's quantities at several multiples t of its sp. They are NaN where H is indefinite."""

    def __init__(self, path: SolutionPath, t: Array, optimistic: bool = False) -> None:
        """An `optimistic` surrogate should err low, so that no distant minimum is missed."""
        self.of_sp, self.t, self.optimistic = path, t[:, None], optimistic
        growth = 1 + (self.t - 1) * path.c
        self.growth = np.where(growth > 0, growth, np.nan)
        self.f = (self.t - 1) / self.growth
        self.move = -self.f * path.z

    def along(self, direction: Array) -> Array:
        """direction' beta, less a constant."""
        return self.move @ (direction @ self.of_sp.U)

    def trace(self, M: Symmetric) -> Array:
        """tr(M H^-1)."""
        return M.trace_with(self.of_sp.H.selected_inverse) + self.change_in_trace(M)

    def change_in_trace(self, M: Symmetric) -> Array:
        """The same, less its value at the reference sp."""
        return -self.f @ self.of_sp.forms(M)

    def inverse(self, among: Mask) -> Array:
        """A diagonal block of each H^-1."""
        U = self.of_sp.U[among]
        return self.of_sp.H.inverse_block(np.flatnonzero(among)) - (U * self.f[:, None]) @ U.T

    @property
    def loss(self) -> Array:
        """L."""
        bend = np.vecdot(self.move @ self.of_sp.curvature, self.move) / 2
        return self.of_sp.at.value + self.along(self.of_sp.at.gradient) + bend

    @property
    def penalized_loss(self) -> Array:
        """L + beta'S beta / 2."""
        return self.of_sp.at.penalized(self.of_sp.S) + self.f @ self.of_sp.z**2 / 2

    @property
    def log_det(self) -> Array:
        """log|H| - log|S|+, less a constant."""
        penalty = self.of_sp.others + self.t * self.of_sp.own
        return np.log(self.growth).sum(axis=1) - np.log(penalty).sum(axis=1)


SPACING, FINE_SPACING = 0.5, 0.05
LARGEST_DECREASE = 6.0
"""A surrogate is least faithful towards smaller penalties, so it is followed only this far."""
PLATEAU = 1e-6
"""A rho goes no higher than where this much log likelihood is left to gain."""


class Candidate(NamedTuple):
    rho: Array
    gain: float
    """What the surrogate expects, in units of log likelihood."""
    curvature: Array


@dataclass(frozen=True)
class GridSearch:
    surrogate: Callable[[PathPoints], Array]
    """The criterion, in units of log likelihood and less a constant."""
    penalty: TotalPenalty
    at: TaylorExpansion
    sp: Array
    """Negative where free. `rho` and `bounds` cover only the free entries."""
    bounds: tuple[Array, Array]
    least: Array
    """Any tighter lower bounds."""
    searched: list[int]
    """The entries of `rho` that may move."""
    precise: bool = False
    """Whether to find the surrogate's minimum as closely as the criterion's must be found."""
    paths: dict[bytes, SolutionPath] = field(default_factory=dict)
    """The last one, by its sp. If L is quadratic, it may be that of an earlier search."""

    def descend(self, rho: Array, sweeps: int, held: int | None = None) -> Candidate:
        """Move each rho in turn to the lowest point along its path."""
        rho, total, curvature = rho.copy(), 0.0, np.zeros(len(rho))
        for _ in range(sweeps if len(self.searched) > 1 else 1):
            gains = 0.0
            for j in self.searched:
                if j != held and (profile := self._profile(rho, j)) is not None:
                    grid, values = self._on_grid(profile, rho, j)
                    best = int(np.argmax(values <= values.min() + PLATEAU))
                    here = values[np.argmin(np.abs(grid - rho[j]))]
                    rho[j], lowest, curvature[j] = self._refine(profile, grid, values, best)
                    gains += here - lowest
            total += gains
            if not gains > (1e-9 if self.precise else 0.05 * total):
                break
        return Candidate(rho, total, curvature)

    def other_minima(self, rho: Array, slack: float, optimistic: bool) -> Iterator[Candidate]:
        """Along each path, the best other minimum on either side, if it is within `slack` of this
        one; and if asked, any others that the `optimistic` surrogate has."""
        for j in self.searched:
            if (plain := self._profile(rho, j)) is None:
                continue
            seen: list[int] = []
            for hopeful in (False, True)[: 1 + optimistic]:
                profile = partial(plain, optimistic=hopeful)
                grid, values = self._on_grid(profile, rho, j, fall=np.inf)
                here = int(np.argmin(np.abs(grid - rho[j])))
                for best in _beyond_ridges(values, here):
                    if values[best] < values[here] + slack and best not in seen:
                        seen.append(best)
                        there = rho.copy()
                        there[j], lowest, _ = self._refine(profile, grid, values, best)
                        found = self.descend(there, sweeps=1, held=j)
                        yield found._replace(gain=found.gain + values[here] - lowest)

    def _profile(self, rho: Array, j: int) -> Callable[..., Array] | None:
        """The surrogate along rho_j, factorized mid-range where it is best conditioned."""
        free, sp = np.flatnonzero(self.sp < 0), self.sp.copy()
        centre = (self.bounds[0][j] + self.bounds[1][j]) / 2
        sp[free] = np.exp(np.where(np.arange(len(rho)) == j, centre, rho))
        key = np.append(sp, j).tobytes()
        path = self.paths.get(key) or SolutionPath.of(self.penalty, sp, free[j], self.at)
        if path is None:
            return None
        self.paths.clear()
        self.paths[key] = path

        def profile(grid: Array, optimistic: bool = False) -> Array:
            with np.errstate(all="ignore"):
                values = self.surrogate(PathPoints(path, np.exp(grid - centre), optimistic))
            return np.where(np.isfinite(values), values, 1e300)

        return profile

    def _on_grid(
        self, profile: Callable[[Array], Array], rho: Array, j: int, fall: float = LARGEST_DECREASE
    ) -> tuple[Array, Array]:
        low, high = self.bounds[0][j], self.bounds[1][j]
        low = min(rho[j], max(rho[j] - fall, (3 * low + high) / 4, self.least[j]))
        grid = rho[j] + SPACING * np.arange(
            -((rho[j] - low) // SPACING), (high - rho[j]) // SPACING + 1
        )
        return grid, profile(grid)

    def _refine(
        self, profile: Callable[[Array], Array], grid: Array, values: Array, best: int
    ) -> tuple[float, float, float]:
        """The place, value and curvature of a minimum, from a parabola on a finer grid."""
        if best in (0, len(grid) - 1) or values[best + 1] < values[best]:
            return grid[best], values[best], 0.0
        fine = grid[best] + np.arange(-SPACING, SPACING + FINE_SPACING / 2, FINE_SPACING)
        v = profile(fine)
        i = int(np.argmin(v[1:-1])) + 1
        slope, bend = (v[i + 1] - v[i - 1]) / 2, v[i + 1] - 2 * v[i] + v[i - 1]
        if not abs(slope) < bend < 1e200:
            return fine[i], v[i], 0.0
        vertex = fine[i] - FINE_SPACING * slope / bend
        curvature = bend / FINE_SPACING**2
        if not self.precise:
            return vertex, v[i] - slope**2 / (2 * bend), curvature
        below, here, above = profile(vertex + FINE_SPACING * np.array([-0.1, 0, 0.1]))
        step = np.clip(
            (below - above) / (0.2 * FINE_SPACING * curvature), -FINE_SPACING, FINE_SPACING
        )
        return vertex + step, here - curvature * step**2 / 2, curvature


def _beyond_ridges(values: Array, here: int) -> Iterator[int]:
    """On each side, the place of the least value that lies past a higher one."""
    for side in np.arange(here, -1, -1), np.arange(here, len(values)):
        depth = np.maximum.accumulate(values[side]) - values[side]
        if len(beyond := side[depth > 1e-3]):
            yield int(beyond[np.argmax(values[beyond] <= values[beyond].min() + PLATEAU)])
