"""Linear inequalities on the coefficients, and the face of them on which a fit rests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.projection import project

ROUNDING = 1e-13
TIGHT = 1e-9
"""A slack below this share of its row's terms suggests that the row is active."""


@dataclass(frozen=True)
class Constraints:
    """A beta >= b."""

    A: Array
    b: Array

    def step(self, H: Cholesky, gradient: Array, beta: Array) -> tuple[Array, Array]:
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

    def curved(self, H: Array, beta: Array) -> Cholesky | None:
        """Of an indefinite H plus curvature across the tight rows, if it is definite along them."""
        size = np.sqrt(np.abs(H.diagonal())) + 1e-150
        rows = self.A[self._tight(beta)]
        rows = rows / np.linalg.norm(rows / size, axis=1, keepdims=True)
        factors = (Cholesky.of(H + weight * rows.T @ rows) for weight in (1, 1e2, 1e4))
        return next(filter(None, factors), None)

    def _terms(self, beta: Array) -> Array:
        return np.abs(self.A) @ np.abs(beta) + np.abs(self.b)

    def _tight(self, beta: Array) -> Index:
        return np.flatnonzero(self.A @ beta - self.b <= TIGHT * self._terms(beta))


class Face(Cholesky):
    """H, for moves that keep some independent rows of constraints as they are.

    If Z spans those moves, Z (Z'H Z)^-1 Z' takes the place of H^-1. That is R^-1 (I - Q Q') R^-T,
    where Q is an orthonormal basis of the whitened rows.
    """

    def __init__(self, H: Cholesky, rows: Array) -> None:
        super().__init__(H.R)
        self.Q = np.linalg.qr((rows @ H.inverse_root).T)[0]
        self.inverse_root = H.inverse_root - H.inverse_root @ self.Q @ self.Q.T

    def solve(self, b: Array) -> Array:
        return self.inverse_root @ (self.inverse_root.T @ b)

    @cached_property
    def inverse(self) -> Array:
        return self.inverse_root @ self.inverse_root.T

    @property
    def wall(self) -> Array:
        """A penalty that forbids moves off the face, to as many digits as it leaves the rest."""
        across = self.Q.T @ self.R
        return 1e7 * across.T @ across
