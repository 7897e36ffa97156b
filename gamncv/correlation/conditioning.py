"""A correlation matrix C = L L' by the regression of each site on earlier ones.

With all the earlier sites of a group that is Cholesky's factorization. With a few of them L^-1 is
sparse: exactly for an autoregression, and otherwise by Vecchia's (1988) approximation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, pairwise
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gamncv.arrays import Array, Index
from gamncv.correlation.whitening import Whitener
from gamncv.nei.sites import Sites, kd_tree
from gamncv.runtime import parallel_map, require_memory

Correlations: TypeAlias = Callable[[Array], Array]
"""From distances between different sites to a stack: their correlations, and any derivatives."""

PAIRS_AT_ONCE, PAIRS_KEPT = 100_000, 25_000_000
LEAST_VARIANCE = 1e-12
"""Of a site given its predecessors. With less, the matrix is singular to rounding."""


def distances(sites: Sites, i: Index, j: Index) -> Array:
    along = (x[i] - x[j] for x in sites.points.T)
    if sites.norm == 2 and sites.points.shape[1] > 1:
        return np.sqrt(sum(difference**2 for difference in along))
    return reduce(np.add if sites.norm == 1 else np.maximum, map(np.abs, along))


def set_apart(sites: Sites) -> tuple[Array, float]:
    """Points with a further coordinate that puts other groups beyond a distance, which is last."""
    beyond = 2 * float(np.ptp(sites.points, axis=0).sum()) + 1
    if not sites.group.any():
        return sites.points, beyond
    return np.column_stack([sites.points, 2 * beyond * sites.group]), beyond


class Root(ABC):
    """L, and whatever derivatives its correlations had."""

    log_dets: Array
    """log |C|, and its derivatives."""

    @abstractmethod
    def whitener(self) -> Whitener: ...

    @abstractmethod
    def times(self, M: Array, transposed: bool = False) -> Array:
        """L M, or L'M."""

    @abstractmethod
    def precisions(self) -> list[sparse.csr_array]:
        """C^-1 and its derivatives, whose stored entries are the same for any correlation."""


class Conditioning(ABC):
    """Which sites each site is regressed on."""

    @abstractmethod
    def root(self, correlations: Correlations) -> Root | None:
        """None where the correlation matrix is singular to rounding."""


@dataclass(frozen=True, eq=False)
class Exact(Conditioning):
    sites: Sites

    @cached_property
    def members(self) -> list[Index]:
        return np.split(self.sites.order, np.flatnonzero(np.isinf(self.sites.gaps))[1:])

    @cached_property
    def _distances(self) -> list[Array]:
        return [distances(self.sites, rows[:, None], rows) for rows in self.members]

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """Its values are the places of its entries among those of the groups' matrices."""
        i, j = np.hstack([(x.repeat(len(x)), np.tile(x, len(x))) for x in self.members])
        return sparse.csr_array((np.arange(len(i)), (i, j)))

    def root(self, correlations: Correlations) -> "CholeskyRoot | None":
        factors, slopes = [], []
        for h in self._distances:
            C, own = correlations(h), np.arange(len(h))
            C[:, own, own] = np.eye(len(C), 1)
            L, failed = lapack.dpotrf(C[0].T, lower=True, overwrite_a=True)
            if failed or not L.diagonal().min() ** 2 > LEAST_VARIANCE:
                return None
            factors.append(L)
            slopes.append(C[1:])
        return CholeskyRoot(self, factors, slopes)


@dataclass(frozen=True, eq=False)
class CholeskyRoot(Root):
    conditioning: Exact
    factors: list[Array]
    slopes: list[Array]
    """Of each group's correlation matrix."""

    @cached_property
    def _inverses(self) -> list[Array]:
        lower = (np.tril(lapack.dpotri(L, lower=True)[0]) for L in self.factors)
        return [Q + np.tril(Q, -1).T for Q in lower]

    @cached_property
    def log_dets(self) -> Array:  # type: ignore[override]
        value = 2 * sum(np.log(L.diagonal()).sum() for L in self.factors)
        if not len(self.slopes[0]):
            return np.array([value])
        return np.r_[value, sum(map(np.tensordot, self.slopes, self._inverses))]

    def _by_group(self, function: Callable[[int, Array], Array], M: Array) -> Array:
        found = np.empty(M.shape)
        for g, rows in enumerate(self.conditioning.members):
            found[rows] = function(g, M[rows])
        return found

    def whitener(self) -> Whitener:
        def whiten(g: int, M: Array) -> Array:
            return lapack.dtrtrs(self.factors[g], M, lower=True)[0]

        def slope(k: int, g: int, M: Array) -> Array:
            """That of a root which turns as it changes: it has the same C^-1, for less work."""
            return -whiten(g, self.slopes[g][k] @ (self._inverses[g] @ M)) / 2

        value, *others = self.log_dets
        slopes = [
            Whitener(partial(self._by_group, partial(slope, k)), x) for k, x in enumerate(others)
        ]
        return Whitener(partial(self._by_group, whiten), value, slopes=tuple(slopes))

    def times(self, M: Array, transposed: bool = False) -> Array:
        return self._by_group(
            lambda g, M: (self.factors[g].T if transposed else self.factors[g]) @ M, M
        )

    def precisions(self) -> list[sparse.csr_array]:
        pairs = zip(self._inverses, self.slopes, strict=True)
        stacks = (np.r_[Q[None], -Q @ dC @ Q] for Q, dC in pairs)
        values = np.hstack([stack.reshape(len(stack), -1) for stack in stacks])
        pattern = self.conditioning.pattern
        return [_like(pattern, x[pattern.data]) for x in values]


def _like(pattern: sparse.csr_array, values: Array) -> sparse.csr_array:
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


@dataclass(frozen=True, eq=False)
class Vecchia(Conditioning):
    sites: Sites
    order: Index
    rows: Index
    """Each row's predecessors in that order, or -1, and last the row itself."""

    @classmethod
    def of_previous(cls, sites: Sites, count: int) -> Self:
        """For a series."""
        order, n = sites.order, len(sites.order)
        count = min(count, int(np.bincount(sites.group).max()) - 1)
        back = np.arange(n)[:, None] - np.arange(count, -1, -1)
        first = np.maximum.accumulate(np.where(np.isinf(sites.gaps), np.arange(n), 0))
        rows = np.empty(back.shape, int)
        rows[order] = np.where(back >= first[:, None], order[back], -1)
        return cls(sites, order, rows)

    @classmethod
    def of_nearest(
        cls, sites: Sites, count: int, spread: bool = False, order: Index | None = None
    ) -> Self:
        """The `order` is by default random, which conditions early rows on distant ones. That is
        far more accurate than sorting by a coordinate (Guinness 2018), and does not depend on the
        data's. An order that is evenly `spread` is better still, if the sites are distinct."""
        n, m = len(sites.group), min(count, int(np.bincount(sites.group).max()) - 1)
        order = sites.order[np.random.default_rng(0).permutation(n)] if order is None else order
        places, beyond = set_apart(sites)
        order = _coarse_to_fine(places, order, beyond) if spread else order
        places, found, stop = places[order], np.full((n, m + 1), -1), n
        found[order, m] = order

        def find(tree: Any, count: int, ends: tuple[int, int]) -> None:
            start, stop = ends
            apart, near = tree.query(places[start:stop], range(1, count + 1), p=sites.norm)
            earlier = (near < np.arange(start, stop)[:, None]) & (apart < beyond)
            rank = earlier.cumsum(axis=1)
            i, j = np.nonzero(earlier & (rank <= m))
            found[order[start + i], rank[i, j] - 1] = order[near[i, j]]

        while stop > 1:  # later rows find enough earlier ones among a few more of their nearest
            start, count = (0, stop) if stop <= 8 * m else (stop // 2, min(4 * m, stop))
            tree, edges = kd_tree(places[:stop]), [*range(start, stop, 2000), stop]
            list(parallel_map(partial(find, tree, count), [*pairwise(edges)]))
            stop = start
        return cls(sites, order, found)

    @cached_property
    def filled(self) -> Index:
        """With the row itself in place of -1, where its weight is zero."""
        return np.where(self.rows < 0, self.rows[:, -1:], self.rows)

    @cached_property
    def _kept(self) -> dict[int, Array]:
        return {}

    def _distances(self, some: slice) -> Array:
        if (found := self._kept.get(some.start)) is None:
            (i, j), rows = np.tril_indices(self.rows.shape[1], -1), self.filled[some]
            found = distances(self.sites, rows[:, i], rows[:, j])
            if some.start * len(i) < PAIRS_KEPT:
                self._kept[some.start] = found
        return found

    def root(self, correlations: Correlations) -> "SparseRoot | None":
        def weights(start: int) -> Array:
            some = slice(start, start + step)
            C, present = correlations(self._distances(some)), self.rows[some] >= 0
            if width == 2:
                return _on_one(C[..., 0] * present[:, 0])
            from gamncv.correlation.kernels import regress

            regress(np.ascontiguousarray(C), present, found := np.empty((len(C), *present.shape)))
            return found

        n, width = self.rows.shape
        step = max(2 * PAIRS_AT_ONCE // max(width * (width - 1), 1), 1)
        with np.errstate(all="ignore"):
            a = np.concatenate(list(parallel_map(weights, range(0, n, step))), axis=1)
        least = LEAST_VARIANCE / (100 if width == 2 else 1)  # two rows lose fewer digits
        return SparseRoot(self, a) if (a[0, :, -1] < least**-0.5).all() else None

    @cached_property
    def products(self) -> tuple[sparse.csr_array, Index]:
        """The pattern of C^-1, and the entry that each product of two weights adds to."""
        rows, n = self.filled.astype(np.int64), len(self.rows)
        require_memory(
            f"The links of a latent process at {n:,} sites",
            50.0 * n * rows.shape[1] ** 2,
            "Use corAR1 or corCAR1, or round the coordinates so that nearby rows share a site.",
        )
        cells, places = np.unique(
            (rows[:, :, None] * n + rows[:, None]).ravel(), return_inverse=True
        )
        return sparse.csr_array((np.ones(len(cells)), np.divmod(cells, n))), places


def _coarse_to_fine(places: Array, left: Index, radius: float) -> Index:
    """Nearly the maximin order. Each round takes sites that are a shorter way from all others."""
    chosen, mixing = left[:0], np.random.default_rng(0).random(places.shape[1])
    while len(left) > len(places) / 50:
        radius /= 1.5
        free = left
        if len(chosen):
            apart = kd_tree(places[chosen]).query(places[left], distance_upper_bound=radius)[0]
            free = left[np.isinf(apart)]
        cells = np.floor((places[free] - places[0]) / radius) @ mixing
        free = free[np.sort(np.unique(cells, return_index=True)[1])]
        close = kd_tree(places[free]).query_pairs(0.7 * radius, output_type="ndarray")
        chosen = np.r_[chosen, np.delete(free, close[:, 1])]
        left = left[~np.isin(left, chosen)]
    return np.r_[chosen, left]


def _on_one(r: Array) -> Array:
    """`regress` for a single predecessor, which needs no compiled loop."""
    own = 1 / np.sqrt(1 - r[0] ** 2)
    slopes = r[1:, :, None] * (own**3)[:, None] * np.column_stack([-np.ones(len(own)), r[0]])
    return np.r_[np.column_stack([-r[0] * own, own])[None], slopes]


@dataclass(frozen=True, eq=False)
class SparseRoot(Root):
    conditioning: Vecchia
    weights: Array
    """The entries of L^-1 at the conditioning's `rows`, and then their derivatives."""

    @cached_property
    def log_dets(self) -> Array:  # type: ignore[override]
        own = self.weights[..., -1]
        return -2 * np.r_[np.log(own[0]).sum(), (own[1:] / own[0]).sum(axis=1)]

    def _matrix(self, weights: Array) -> sparse.csr_array:
        rows = self.conditioning.filled
        starts = np.arange(0, rows.size + 1, rows.shape[1])
        return sparse.csr_array((weights.ravel(), rows.ravel(), starts), (len(rows),) * 2)

    def whitener(self) -> Whitener:
        first, *slopes = map(Whitener.of_matrix, map(self._matrix, self.weights), self.log_dets)
        return replace(first, slopes=tuple(slopes))

    def times(self, M: Array, transposed: bool = False) -> Array:
        from gamncv.correlation.kernels import substitute

        given, found = self.conditioning, np.array(M, float, order="C")
        substitute(
            given.order, given.filled, np.ascontiguousarray(self.weights[0]), transposed, found
        )
        return found

    def precisions(self) -> list[sparse.csr_array]:
        (pattern, places), a = self.conditioning.products, self.weights[0]
        halves = (a[:, :, None] * b[:, None] for b in self.weights[1:])
        products = [a[:, :, None] * a[:, None]], (half + half.mT for half in halves)
        return [_like(pattern, np.bincount(places, x.ravel())) for x in chain(*products)]
