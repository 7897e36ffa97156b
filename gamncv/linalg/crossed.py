"""The factorization of a sparse D for crossed factors that each have many levels.

The terms of the largest factor come first, and their part of D is block diagonal. With

    D = [A  B]      F = A^-1 B,      S = C - B'F,      T = [-F]
        [B' C]                                             [ I]

the inverse is diag(A^-1, 0) + T S^-1 T'. All of these are sparse but S^-1, which is read at the
entries that are wanted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from gamncv.arrays import Array
from gamncv.linalg.schur import LastFactor, SchurComplement
from gamncv.linalg.sparse import (
    BlockFactor,
    Blocks,
    Linked,
    Matrix,
    Sparse,
    SparseFactor,
    as_dense,
    csr_parts,
    ones_at,
    pairs_of,
    row_products,
    same_entries,
)
from gamncv.runtime import all_cores, require_memory

SQUARES = 6
"""Matrices the size of S at a fit's peak, which a sandwich reaches. A likelihood takes two."""


def require_crossed(size: int) -> None:
    """Room for so many coefficients after those of the largest factor."""
    require_memory(
        f"The {size:,} coefficients of the factors that are crossed with the largest",
        SQUARES * 8 * float(size) ** 2,
        "Merge some of their levels, or keep fewer effects for each.",
    )


@dataclass(frozen=True, eq=False)
class Crossed(Linked):
    """It has the stored entries of every matrix that it has factorized."""

    first: Blocks
    """Those of A."""
    rest: Blocks
    """The coefficients of each level of the other factors. C may have entries between them."""

    is_dear = True

    @property
    def links(self) -> Sparse:
        return vars(self)["_links"]

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(np.r_[self.first.sizes, self.rest.sizes])

    @cached_property
    def _last(self) -> LastFactor:
        return LastFactor()

    def factor(self, D: Sparse) -> "CrossedFactor | None":
        D.sum_duplicates()
        known = vars(self).get("_links")
        if known is None or not same_entries(known, D):
            links = ones_at(D) + ones_at(self.blocks.matrix(self.blocks.stacks(D)))
            vars(self)["_links"] = ones_at(links + links.T + (0 if known is None else known))
        a = int(self.first.sizes.sum())
        if not np.isfinite(D.data).all() or (A := self.first.factor(D[:a, :a])) is None:
            return None
        S = SchurComplement(D[a:, a:], D[a:, :a], A.solve(D[:a, a:]), self.rest, self._last)
        return CrossedFactor(self, D, A, S) if S.is_definite() else None


def _products(Y: Sparse, M: Array, X: Sparse, links: Sparse) -> Sparse:
    """Y M X' at the stored entries of `links`."""
    from gamncv.linalg.kernels import sparse_products

    found = links.copy()
    sparse_products(csr_parts(Y), M, csr_parts(X), *pairs_of(links), found.data)
    return found


class CrossedFactor(SparseFactor):
    """Nothing of the order of S's Cholesky factor is done until a result needs it."""

    def __init__(self, pattern: Crossed, D: Sparse, A: BlockFactor, S: SchurComplement) -> None:
        self.pattern, self.D, self.A, self.S = pattern, D, A, S

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_middles"}

    def solve(self, b: Matrix) -> Array:
        return self.solve_from(b, None)

    def solve_from(self, b: Matrix, guess: Array | None) -> Array:
        z, x = np.split(as_dense(b), [-self.S.size])
        x = self.S.solve(x - self.S.F.T @ z, None if guess is None else guess[-self.S.size :])
        return np.concatenate([self.A.solve(z) - self.S.F @ x, x])

    @cached_property
    def log_det(self) -> float:  # type: ignore[override]
        return self.A.log_det + self.S.cholesky().log_det

    @cached_property
    def _T(self) -> Sparse:
        return sparse.vstack([-self.S.F, sparse.eye_array(self.S.size, format="csr")], "csr")

    def _padded(self, M: Sparse) -> Sparse:
        """diag(M, 0)."""
        starts = np.pad(M.indptr, (0, self.S.size), "edge")
        return sparse.csr_array((M.data, M.indices, starts), self.D.shape)

    def _spread(self, M: Array, links: Sparse) -> Sparse:
        """T M T' at the links, for a symmetric M."""
        lower = _products(self._T, M, self._T, sparse.tril(links, format="csr"))
        return lower + sparse.triu(lower.T, 1, "csr")

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self._inverse_at(self.pattern.links)

    def sandwich(self, M: Sparse) -> Sparse:
        return self._sandwich_at(self.pattern.links, M, self._middle)

    def _inverse_at(self, links: Sparse) -> Sparse:
        return self._padded(self.A.inverse) + self._spread(self.S.inverse(), links)

    def _sandwich_at(self, links: Sparse, M: Sparse, middle: Callable[[Sparse], Array]) -> Sparse:
        if not M.count_nonzero():
            return M
        E = self._padded(self.A.inverse)
        cross = _products(E @ M @ self._T, self.S.inverse(), self._T, links)
        return (E @ M @ E).multiply(links) + cross + cross.T + self._spread(middle(M), links)

    def _middle(self, M: Sparse) -> Array:
        """S^-1 T'M T S^-1."""
        P = self.S.inverse()
        with all_cores():
            return P @ (self._T.T @ M @ self._T).toarray() @ P

    def _kept_middle(self, M: Sparse) -> Array:
        """Predictions ask for the same one with every block of rows."""
        kept = vars(self).setdefault("_middles", {})
        if id(M) not in kept:
            kept[id(M)] = M, self._middle(M)
        return kept[id(M)][1]

    def draw(self, normal: Array, covariance: Sparse) -> Array:
        z, x = np.split(normal, [-self.S.size])
        x = solve_triangular(self.S.cholesky().R, x, check_finite=False)
        found = np.concatenate([self.A.draw(z, self.A.inverse) - self.S.F @ x, x])
        return np.sqrt(max(row_products(covariance, self.D).mean(), 0)) * found

    def _has(self, entries: Sparse) -> bool:
        return bool((self.pattern.links + ones_at(entries)).nnz == self.pattern.links.nnz)

    def covers(self, Z: Sparse) -> bool:
        few = np.sum(np.diff(Z.indptr) ** 2.0) <= 10 * (self.D.nnz + Z.shape[0])
        return bool(few) and self._has(abs(Z).T @ abs(Z))

    def covering(self, entries: Callable[[], Sparse]) -> SparseFactor:
        wanted = ones_at(entries())
        return self if self._has(wanted) else AtEntries(self, ones_at(wanted + wanted.T))

    def approximate(self, anchor: Any = None) -> "Approximate":
        return Approximate(self, anchor and anchor.exact._omitted)

    @cached_property
    def _by_blocks(self) -> tuple[float, Sparse]:
        """log|D| with only the diagonal blocks of S, and its derivative in D."""
        blocks, F = self.S.diagonal_blocks, self.S.F
        assert blocks is not None
        cross = -F @ blocks.inverse
        top = self.A.inverse - self.pattern.first.outer(cross, F)
        slope = sparse.block_array([[top, cross], [cross.T.tocsr(), blocks.inverse]], format="csr")
        slope.sort_indices()
        return self.A.log_det + blocks.log_det, slope

    @cached_property
    def _omitted(self) -> "Omitted":
        value, slope = self._by_blocks
        return Omitted.of(self.pattern.blocks, self.D, self.log_det - value, self.inverse - slope)

    @property
    def approximation_error(self) -> float:
        return abs(self.log_det - self._by_blocks[0])


class Omitted(NamedTuple):
    """What a log determinant loses with the entries of S between its blocks, to first order.

    It is c + tr(G D) - tr(N E), where G is zero in the diagonal blocks and E is the inverse of
    those blocks of D. Unlike a linear function of D, that stays bounded as a variance vanishes.
    """

    blocks: Blocks
    c: float
    G: Sparse
    N: Sparse

    @classmethod
    def of(cls, blocks: Blocks, D: Sparse, value: float, slope: Sparse) -> "Omitted":
        """From its value and derivative at D."""
        own, of_own = (blocks.matrix(blocks.stacks(M)) for M in (D, slope))
        found = cls(blocks, 0.0, slope - of_own, own @ of_own @ own)
        return found._replace(c=value - found.at(D)[0])

    def at(self, D: Sparse) -> tuple[float, Sparse]:
        """Its value and derivative."""
        factor: Any = self.blocks.factor(D) or self.blocks.factor(self.blocks.nearest(D))
        value = row_products(self.G, D).sum() - row_products(self.N, factor.inverse).sum()
        return self.c + float(value), self.G + factor.sandwich(self.N)


class _Derived(SparseFactor):
    """It leaves to a `CrossedFactor` whatever it does not change."""

    def __init__(self, factor: CrossedFactor) -> None:
        self.factor = factor

    @property
    def exact(self) -> CrossedFactor:
        return self.factor

    def solve(self, b: Matrix) -> Array:
        return self.factor.solve(b)

    def sandwich(self, M: Sparse) -> Sparse:
        return self.factor.sandwich(M)

    def draw(self, normal: Array, covariance: Sparse) -> Array:
        return self.factor.draw(normal, covariance)

    def covering(self, entries: Callable[[], Sparse]) -> SparseFactor:
        return self.factor.covering(entries)

    def approximate(self, anchor: Any = None) -> "Approximate":
        return self.factor.approximate(anchor)


class AtEntries(_Derived):
    """Its results are at other entries than those of the pattern."""

    def __init__(self, factor: CrossedFactor, links: Sparse) -> None:
        self.factor, self.links = factor, links

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self.factor._inverse_at(self.links)

    def sandwich(self, M: Sparse) -> Sparse:
        return self.factor._sandwich_at(self.links, M, self.factor._kept_middle)


class Approximate(_Derived):
    """Its log determinant has only the diagonal blocks of S, plus any estimate of what that omits.
    Its `inverse` is the derivative of that sum. Both cost a few passes over D."""

    def __init__(self, factor: CrossedFactor, omitted: Omitted | None) -> None:
        self.factor, self.omitted = factor, omitted

    @cached_property
    def _found(self) -> tuple[float, Sparse]:
        value, slope = self.factor._by_blocks
        if self.omitted is None:
            return value, slope
        more, its_slope = self.omitted.at(self.factor.D)
        return value + more, slope + its_slope

    @property
    def log_det(self) -> float:  # type: ignore[override]
        return self._found[0]

    @property
    def inverse(self) -> Sparse:
        return self._found[1]
