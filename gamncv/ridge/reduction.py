"""Equality constraints, removed by a change of coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import null_space

from gamncv.arrays import Array
from gamncv.errors import FitError
from gamncv.fitting.constraints import Constraints

CONTRADICTION = "No coefficients satisfy all the constraints. Look for two that contradict."
ZERO = 1e-9


@dataclass(frozen=True)
class Reduction:
    """beta = origin + Z gamma satisfies C beta = c for every gamma.

    The penalty on beta is that on gamma, plus a constant, only if each Z'S origin is zero. Where
    no origin does that, the origin becomes a last column of Z, whose coefficient is `pinned` at 1.
    """

    origin: Array
    Z: Array
    pinned: bool = False

    @classmethod
    def of(cls, C: Array, c: Array, penalties: Mapping[str, Array]) -> Self:
        p = C.shape[1]
        if not len(C):
            return cls(np.zeros(p), np.eye(p))
        origin, Z = np.linalg.lstsq(C, c, rcond=ZERO)[0], null_space(C, rcond=ZERO)
        if np.abs(C @ origin - c).max() > 1e-7 * np.abs(c).max():
            raise FitError(CONTRADICTION)
        if not Z.shape[1]:
            raise FitError("The equalities fix every coefficient, so there is nothing to fit.")
        if not (c.any() and penalties):
            return cls(origin, Z)
        pulls = np.vstack([Z.T @ S / np.abs(S).max() for S in penalties.values()])
        quiet = origin - Z @ np.linalg.lstsq(pulls @ Z, pulls @ origin, rcond=1e-13)[0]
        if np.abs(pulls @ quiet).max() < 1e-11 * np.abs(origin).max():
            return cls(quiet, Z)
        return cls(np.zeros(p), np.column_stack([Z, origin]), pinned=True)

    def penalty(self, label: str, S: Array) -> Array:
        """Without the rounding errors that would pass for rank."""
        values, vectors = np.linalg.eigh(self.Z.T @ S @ self.Z)
        kept = values > 10 * len(S) * np.finfo(float).eps * max(np.abs(S).max(), values[-1])
        if not kept.any():
            raise FitError(f"The equalities leave the penalty {label} nothing to do. Remove it.")
        root = vectors[:, kept] * np.sqrt(values[kept])
        return root @ root.T

    def inequalities(self, A: Array, b: Array) -> Constraints | None:
        """On gamma, for A beta >= b."""
        rows, sides = A @ self.Z, b - A @ self.origin
        settled = np.linalg.norm(rows, axis=1) < ZERO
        if (sides[settled] > ZERO * (np.abs(b).max(initial=0) + np.abs(self.origin).max())).any():
            raise FitError(CONTRADICTION)
        rows, sides = rows[~settled], sides[~settled]
        if self.pinned:
            last = np.eye(self.Z.shape[1])[-1]
            rows, sides = np.vstack([rows, last, -last]), np.r_[sides, 1, -1]
        return Constraints(rows, sides) if len(rows) else None

    def root(self, root: Array) -> Array:
        """Of beta's covariance, from that of gamma's."""
        if self.pinned:
            root = root - np.outer(root @ root[-1], root[-1]) / (root[-1] @ root[-1])
        return self.Z @ root
