"""A sparse Schur complement S = C - B'F whose Cholesky factor is full.

That factor costs m³ / 3 operations and a square of memory, whereas a product with S costs one pass
over B and F. So systems are solved by conjugate gradients wherever that is quicker, and the factor
is found only for what needs it: the determinant, the inverse and draws.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from gamncv.arrays import Array
from gamncv.linalg.factorizations import Cholesky, mirror_upper
from gamncv.linalg.sparse import BlockFactor, Blocks, Sparse, csr_parts
from gamncv.runtime import all_cores

SOLVED, PROBED = 1e-12, 1e-6
"""The share of a residual's norm that is left by a solve, and by the test of definiteness."""
DENSE_RATE = 40
"""LAPACK does about so many operations while a sparse product reads one entry."""
COLUMNS_AT_ONCE = 2
"""A sparse product takes about as long again for every so many further columns."""


class _Factor(Cholesky):
    @cached_property
    def inverse(self) -> Array:
        """Without keeping R^-1."""
        with all_cores():
            return mirror_upper(lapack.dpotri(self.R)[0]).T


class LastFactor:
    """Holds the Cholesky factor that was found last, with any inverse, so that a search's old
    points hold no squares."""

    held: tuple[object, Cholesky] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}


def _dots(X: Array, Y: Array) -> Array:
    """Column by column."""
    return np.einsum("ij,ij->j", X, Y)


class SchurComplement:
    def __init__(self, C: Sparse, Bt: Sparse, F: Sparse, blocks: Blocks, last: LastFactor) -> None:
        self.C, self.Bt, self.F, self.blocks, self.last = C, Bt, F, blocks, last
        self.size, self._key = C.shape[0], object()
        self._steps = np.inf

    @cached_property
    def diagonal_blocks(self) -> BlockFactor | None:
        """Their factor, which preconditions S. It is None unless they are positive definite."""
        return self.blocks.factor(self.C - self.blocks.outer(self.Bt, self.F.T.tocsr()))

    def is_definite(self) -> bool:
        """Conjugate gradients reduce a residual along an eigenvector whose value is not positive
        only after they meet such a curvature. So to solve for a random vector is a test."""
        if self.diagonal_blocks is None:
            return False
        probe = np.random.default_rng(0).standard_normal(self.size) * np.sqrt(self.C.diagonal())
        found = self._iterate(probe[:, None], PROBED, self._affordable_steps(1) / 2)
        if found is not None:
            self._steps = found[1] * np.log(SOLVED) / np.log(PROBED)
            return True
        return self._factorize() is not None

    def _affordable_steps(self, columns: int) -> float:
        """Those of conjugate gradients that take as long as a direct solve."""
        step = (self.Bt.nnz + self.F.nnz + self.C.nnz) * (1 + (columns - 1) / COLUMNS_AT_ONCE)
        direct = self.size**2 * (30 + 3 * columns + (self._known() is None) * self.size / 3)
        return float(direct / DENSE_RATE / (step + 10 * self.size * columns))

    def _times(self, X: Array) -> Array:
        return self.C @ X - self.Bt @ (self.F @ X)

    def _iterate(
        self, right: Array, tolerance: float, most: float, guess: Array | None = None
    ) -> tuple[Array, int] | None:
        """Conjugate gradients on each column, and how many steps they took. None if they meet a
        curvature that is not positive, or would take more than the `most`."""
        assert self.diagonal_blocks is not None
        X, residual = np.zeros(right.shape), np.array(right, float, order="C")
        enough = tolerance**2 * _dots(residual, self.diagonal_blocks.solve(residual))
        if guess is not None:
            X += guess * (enough > 0)
            residual -= self._times(X)
        norms = _dots(residual, direction := self.diagonal_blocks.solve(residual))
        for steps in range(int(most) + 1):
            if not (going := norms > enough).any():
                return (X, steps) if np.isfinite(norms).all() else None
            product = self._times(direction)
            curvatures = _dots(direction, product)
            if not (curvatures[going] > 0).all():
                return None
            length = going * norms / np.where(going, curvatures, 1)
            X += length * direction
            residual -= length * product
            scaled, before = self.diagonal_blocks.solve(residual), np.where(going, norms, np.inf)
            norms = _dots(residual, scaled)
            direction = scaled + norms / before * direction
        return None

    def solve(self, b: Array, guess: Array | None = None) -> Array:
        right = b.reshape(len(b), -1)
        most = self._affordable_steps(right.shape[1])
        if self._steps <= most and (found := self._iterate(right, SOLVED, 2 * most, guess)):
            return found[0].reshape(b.shape)
        factor = self.cholesky()
        with all_cores():
            return factor.solve(b)

    def _array(self) -> Array:
        """The upper triangle of S, in LAPACK's order."""
        from gamncv.linalg.crossed_kernels import subtract_lower

        S = self.C.toarray()
        subtract_lower(csr_parts(self.Bt), csr_parts(self.F), S)
        return S.T

    def _known(self) -> Cholesky | None:
        held = self.last.held
        return held[1] if held and held[0] is self._key else None

    def cholesky(self) -> Cholesky:
        if (found := self._known()) is None:
            # Rounding may hide from conjugate gradients that S is singular.
            found = self._factorize() or _Factor.of_nearest(mirror_upper(self._array()))
            self.last.held = self._key, found
        return found

    def _factorize(self) -> Cholesky | None:
        self.last.held = None  # first, so that two are never held at once
        with all_cores():
            found = _Factor.of(self._array(), overwrite=True)
        if found is not None:
            self.last.held = self._key, found
        return found

    def inverse(self) -> Array:
        return self.cholesky().inverse
