"""Linear inequalities on the coefficients, and the quadratic programme of a Newton step.

That is solved by the dual active-set method of Goldfarb and Idnani, which keeps the optimum of some
of the constraints, taken as equalities, and adds a violated one at each turn. The distance grows
every time, so no set recurs, and it needs no feasible point to start from.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from gamncv.arrays import Array, Index
from gamncv.errors import FitError
from gamncv.linalg.dense import DenseFactor, DenseSymmetric

DEPENDENT = 1e-10
"""The sine of the angle within which a row lies in the span of others."""
LOOSE = 1e5
"""How far nearly parallel rows may magnify the rounding error of one that depends on them."""


def project(N: Array, b: Array, rounding: Array, guess: Index) -> tuple[Array, Index]:
    """The shortest u with N u >= b - rounding, and independent rows that hold it there.

    N's rows have unit length. A good `guess` at those rows leaves nothing to iterate.
    """
    u, active, multipliers = _warm_start(N, b, guess)
    rounding = rounding.copy()
    for _ in range(100 + 20 * len(b)):
        violation = b - N @ u - rounding
        violation[active] = 0
        if violation[row := int(violation.argmax())] <= 0:
            return u, active
        if (added := _add(N, b, row, u, active, multipliers)) is not None:
            u, active, multipliers = added
        elif violation[row] < LOOSE * rounding[row]:
            rounding[row] = np.inf
        else:
            raise FitError(
                "No coefficients satisfy all the constraints. Look for two that contradict each "
                "other, remembering that an inequality (A, b) means A @ coef >= b."
            )
    raise FitError("The constraints are too nearly dependent to solve. Remove redundant ones.")


def _warm_start(N: Array, b: Array, guess: Index) -> tuple[Array, Index, Array]:
    """The optimum on as many of the guessed rows as push rather than pull."""
    while len(guess):
        Q, R, order = qr(N[guess].T, mode="economic", pivoting=True, check_finite=False)
        rank = int((np.abs(R.diagonal()) > LOOSE * DEPENDENT).sum())
        guess, R = guess[order[:rank]], R[:rank, :rank]
        z = solve_triangular(R, b[guess], trans="T", check_finite=False)
        multipliers = solve_triangular(R, z, check_finite=False)
        if multipliers.min() >= 0:
            return Q[:, :rank] @ z, guess, multipliers
        guess = guess[multipliers > 0]
    return np.zeros(N.shape[1]), guess, np.zeros(0)


def _add(
    N: Array, b: Array, row: int, u: Array, active: Index, multipliers: Array
) -> tuple[Array, Index, Array] | None:
    """Move until `row` holds, releasing any whose multiplier reaches zero. None if it cannot."""
    own = 0.0
    while True:
        Q, R = np.linalg.qr(N[active].T)
        inside = N[row] @ Q
        direction = N[row] - Q @ inside
        direction -= Q @ (direction @ Q)  # restores orthogonality lost to rounding
        relief = solve_triangular(R, inside, check_finite=False)
        squared = float(direction @ direction)
        full = (b[row] - N[row] @ u) / squared if squared > DEPENDENT**2 else np.inf
        limits = np.full(len(active), np.inf)
        np.divide(multipliers, relief, out=limits, where=relief > DEPENDENT)
        length = min(full, limits.min(initial=np.inf))
        if length == np.inf:
            return None
        if full < np.inf:
            u = u + length * direction
        multipliers, own = np.maximum(multipliers - length * relief, 0), own + length
        if length == full:
            return u, np.append(active, row), np.append(multipliers, own)
        released = limits.argmin()
        active, multipliers = np.delete(active, released), np.delete(multipliers, released)


ROUNDING = 1e-13
TIGHT = 1e-9
"""A slack below this share of its row's terms suggests that the row is active."""


@dataclass(frozen=True)
class Constraints:
    """A beta >= b. A model with constraints is always stored dense."""

    A: Array
    b: Array

    def step(self, H: Any, gradient: Array, beta: Array) -> tuple[Array, Array]:
        """The d that minimizes gradient'd + d'H d / 2 with beta + d feasible, and A's active rows.

        With H = R'R, the point u = R (d + H^-1 gradient) is the nearest to zero of a polyhedron.
        """
        N, free = self.A @ H.inverse_root, -gradient @ H.inverse_root
        lengths = np.linalg.norm(N, axis=1)
        N /= lengths[:, None]
        needed = (self.b - self.A @ beta) / lengths - N @ free
        rounding = ROUNDING * (self._terms(beta) / lengths + np.linalg.norm(free))
        u, active = project(N, needed, rounding, self._tight(beta))
        return H.inverse_root @ (free + u), self.A[active]

    def squared_length(self, H: Any, step: Array) -> float:
        """step'H step."""
        return float(np.sum((H.R @ step) ** 2))

    def curved(self, H: Any, beta: Array) -> DenseFactor | None:
        """Of an indefinite H plus curvature across the tight rows, if it is definite along them."""
        size = np.sqrt(np.abs(H.diagonal())) + 1e-150
        rows = self.A[self._tight(beta)]
        rows = rows / np.linalg.norm(rows / size, axis=1, keepdims=True)
        factors = (
            (H + DenseSymmetric(weight * rows.T @ rows)).factor() for weight in (1, 1e2, 1e4)
        )
        return next(filter(None, factors), None)

    def _terms(self, beta: Array) -> Array:
        return np.abs(self.A) @ np.abs(beta) + np.abs(self.b)

    def _tight(self, beta: Array) -> Index:
        return np.flatnonzero(self.A @ beta - self.b <= TIGHT * self._terms(beta))


class ReducedFactor(DenseFactor):
    """The reduced Hessian: H for moves that keep some independent rows of constraints as they are.

    If Z spans those moves, Z (Z'H Z)^-1 Z' takes the place of H^-1. That is R^-1 (I - Q Q') R^-T,
    where Q is an orthonormal basis of the whitened rows.
    """

    def __init__(self, H: Any, rows: Array) -> None:
        super().__init__(H.R)
        self.Q = np.linalg.qr((rows @ H.inverse_root).T)[0]
        self._root = H.inverse_root - H.inverse_root @ self.Q @ self.Q.T

    @property
    def inverse_root(self) -> Array:
        return self._root

    def solve(self, b: Array) -> Array:
        return self.inverse_root @ (self.inverse_root.T @ b)

    @cached_property
    def selected_inverse(self) -> DenseSymmetric:
        return DenseSymmetric(self.inverse_root @ self.inverse_root.T)

    @property
    def as_penalty(self) -> DenseSymmetric:
        """A penalty that forbids the other moves, to as many digits as it leaves the rest."""
        across = self.Q.T @ self.R
        return DenseSymmetric(1e7 * across.T @ across)
