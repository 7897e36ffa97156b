"""How a quadratic problem's solution changes with one smoothing parameter, all along its range.

Write that penalty as E'E at a reference sp, and let E H^-1 E' = V diag(c) V' and U = H^-1 E'V.
Multiplying the sp by t then gives

    H(t)^-1 = H^-1 - U diag(f) U',    beta(t) = beta - U diag(f) V'E beta,

with f = (t - 1) / (1 + (t - 1) c). So one eigendecomposition serves every t.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.penalty import Penalty
from gamncv.fitting.problem import Expansion


@dataclass(frozen=True)
class Line:
    at: Expansion
    """At the solution for the reference sp."""
    S: Array
    H: Cholesky
    U: Array
    c: Array
    z: Array
    own: Array
    others: Array
    """The diagonals of this penalty and of the rest, where this one acts."""

    @classmethod
    def of(cls, penalty: Penalty, sp: Array, j: int, near: Expansion) -> Self | None:
        """Penalty j is taken to be its diagonal, as it is in all but a few bases."""
        S = penalty.matrix(sp)
        if (H := Cholesky.of(near.hessian + S)) is None:
            return None
        at = near.moved_to(near.beta - H.solve(near.gradient + S @ near.beta))
        J = np.flatnonzero(penalty.diagonals[j])
        own = sp[j] * penalty.diagonals[j, J]
        others = np.where(np.arange(len(sp)) == j, 0, sp) @ penalty.diagonals[:, J]
        E = np.sqrt(own)
        HE = H.inverse[:, J] * E
        c, V = np.linalg.eigh(E[:, None] * HE[J])
        return cls(at, S, H, HE @ V, np.maximum(c, 0), (E * at.beta[J]) @ V, own, others)

    @cached_property
    def curvature(self) -> Array:
        return self.U.T @ self.at.hessian @ self.U


class Stops:
    """A line's quantities at several multiples t of its sp. They are NaN where H is indefinite."""

    def __init__(self, line: Line, t: Array) -> None:
        self.line, self.t = line, t[:, None]
        growth = 1 + (self.t - 1) * line.c
        self.growth = np.where(growth > 0, growth, np.nan)
        self.f = (self.t - 1) / self.growth
        self.move = -self.f * line.z

    def along(self, direction: Array) -> Array:
        """direction' beta, less a constant."""
        return self.move @ (direction @ self.line.U)

    def trace(self, M: Array) -> Array:
        """tr(M H^-1)."""
        U = self.line.U
        return np.vdot(M, self.line.H.inverse) - self.f @ (U * (M @ U)).sum(axis=0)

    def inverse(self, among: Mask) -> Array:
        """A diagonal block of each H^-1."""
        U = self.line.U[among]
        return self.line.H.inverse[np.ix_(among, among)] - (U * self.f[:, None]) @ U.T

    @property
    def loss(self) -> Array:
        """L."""
        bend = np.vecdot(self.move @ self.line.curvature, self.move) / 2
        return self.line.at.value + self.along(self.line.at.gradient) + bend

    @property
    def penalized_loss(self) -> Array:
        """L + beta'S beta / 2."""
        at = self.line.at
        return at.value + (at.beta @ self.line.S @ at.beta + self.f @ self.line.z**2) / 2

    @property
    def log_det(self) -> Array:
        """log|H| - log|S|+, less a constant."""
        penalty = self.line.others + self.t * self.line.own
        return np.log(self.growth).sum(axis=1) - np.log(penalty).sum(axis=1)
