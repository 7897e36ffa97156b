"""The best linear prediction of a process at new sites, from its values or noisy ones at others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.correlation.conditioning import distances, set_apart
from gamncv.correlation.processes import JITTERS, Process
from gamncv.correlation.whitening import as_matrix, in_order
from gamncv.linalg.factorizations import Cholesky
from gamncv.nei.rowsets import RowSets
from gamncv.nei.sites import Sites, kd_tree
from gamncv.runtime import parallel_map

WEIGHTS_AT_ONCE, PAIRS_AT_ONCE = 10_000_000, 200_000


@dataclass(frozen=True)
class Kriging:
    """For some of the new sites."""

    rows: Index
    variance: Array
    """Of the errors of prediction, as a share of the variance of the known values."""
    apply: Callable[[Array], Array]
    """From a matrix with a row for each known site, to its predictions."""
    written_out: Callable[[], sparse.csr_array]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.written_out()

    @classmethod
    def of_weights(cls, rows: Index, variance: Array, K: sparse.csr_array) -> "Kriging":
        return cls(rows, np.maximum(variance, 0), lambda M: K @ M, lambda: K)


def by_smoother(process: Process, t: Array, sites: Sites, known: int) -> Kriging:
    """Exactly, for a series. The first `known` of the sites are observed with any noise."""
    from gamncv.correlation.kernels import smooth_columns, smooth_variances

    state, n = process.state(t, sites), len(sites.group)
    assert state is not None
    observed, variances = sites.order < known, np.empty(n)
    covariances = state.covariances(observed)
    precisions = observed / np.where(observed, covariances[:, 0] + state.noise, 1)
    smooth_variances(state.moves, state.which, covariances, precisions, variances)

    def smoothed(M: Array) -> Array:
        errors = state.errors(covariances * precisions[:, None], M)
        predicted = M - errors
        smooth_columns(state.moves, state.which, covariances, precisions, errors)
        return predicted + errors

    smooth = in_order(sites, smoothed)
    return Kriging(
        np.arange(n - known),
        variances[np.argsort(sites.order)][known:],
        lambda M: smooth(np.pad(M, [(0, n - known), (0, 0)]))[known:],
        lambda: as_matrix(sites, smooth)[known:, :known],
    )


@dataclass(frozen=True)
class ByNeighbours:
    """Kriging from the known sites of a new one's group: from all of them, or from the nearest."""

    process: Process
    t: Array
    sites: Sites
    known: int
    """How many of the sites are, which come first."""
    noise: float

    def _between(self, i: Index, j: Index) -> Array:
        return (1 - self.noise) * self.process.correlations(self.t, distances(self.sites, i, j))[0]

    @property
    def _diagonal(self) -> float:
        return 1 + (self.noise < JITTERS[0]) * JITTERS[0]

    def parts(self, count: int | None) -> Iterator[Kriging]:
        """Without a `count` it is exact. Every new site is in one part."""
        places, beyond = set_apart(self.sites)
        tree, new = kd_tree(places[: self.known]), np.arange(self.known, len(places))
        apart, nearest = tree.query(places[new], p=self.sites.norm)
        # A site is alone in its group, or else it may be known without error.
        simple = (apart >= beyond) | ((apart == 0) & (self.noise == 0))
        if simple.any():
            same = (apart[simple] == 0)[:, None]
            yield self._part(new[simple], nearest[simple, None], same * 1.0, same * 1.0)
        new = new[~simple]
        if count is None:
            yield from self._exact(new)
            return
        count = min(count, int(np.bincount(self.sites.group[: self.known]).max()))

        def batch(rows: Index) -> tuple[Index, Array, Array]:
            near = self._either_side(rows) if count == 2 and self._markov else None
            if near is None:
                near = tree.query(places[rows], range(1, count + 1), p=self.sites.norm)[1]
            return near, *self._weights(rows, near)

        for rows in _pieces(new, WEIGHTS_AT_ONCE // count):
            found = parallel_map(batch, _pieces(rows, PAIRS_AT_ONCE // count**2))
            yield self._part(rows, *map(np.concatenate, zip(*found, strict=True)))

    @property
    def _markov(self) -> bool:
        return self.process.memory(self.sites) == 1

    @cached_property
    def _ranks(self) -> tuple[Index, Index]:
        """Each site's place in the order, and those of the known sites, sorted."""
        return np.argsort(self.sites.order), np.flatnonzero(self.sites.order < self.known)

    def _either_side(self, rows: Index) -> Index:
        rank, known = self._ranks
        after = np.clip(known.searchsorted(rank[rows]), 1, len(known) - 1)
        return self.sites.order[known[after[:, None] - np.arange(2)]]

    def _weights(self, rows: Index, near: Index) -> tuple[Array, Array]:
        """With the correlations that they are for."""
        present = self.sites.group[near] == self.sites.group[rows, None]
        (i, j), own = np.tril_indices(near.shape[1], -1), np.arange(near.shape[1])
        C = np.empty((*near.shape, near.shape[1]))
        C[:, i, j] = C[:, j, i] = self._between(near[:, i], near[:, j]) * (
            present[:, i] & present[:, j]
        )
        C[:, own, own] = self._diagonal
        c = self._between(rows[:, None], near) * present
        return np.linalg.solve(C, c[..., None])[..., 0], c

    def _exact(self, new: Index) -> Iterator[Kriging]:
        group = self.sites.group
        members = RowSets.from_labels(group[: self.known])
        largest = int(members.sizes.max())
        for rows in _pieces(new[np.argsort(group[new], kind="stable")], WEIGHTS_AT_ONCE // largest):
            near, weights, c = (
                np.zeros((len(rows), largest), int),
                *np.zeros((2, len(rows), largest)),
            )
            for at in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(group[rows])) + 1):
                own = members[int(group[rows[at[0]]])]
                np.fill_diagonal(C := self._between(own[:, None], own), self._diagonal)
                near[at, : len(own)], c[at, : len(own)] = own, self._between(rows[at, None], own)
                weights[at, : len(own)] = Cholesky.of_nearest(C).solve(c[at, : len(own)].T).T
            yield self._part(rows, near, weights, c)

    def _part(self, rows: Index, near: Index, weights: Array, c: Array) -> Kriging:
        variance, starts = 1 - self.noise - np.vecdot(weights, c), np.arange(len(rows) + 1)
        parts = weights.ravel(), near.ravel(), starts * near.shape[1]
        (K := sparse.csr_array(parts, (len(rows), self.known))).eliminate_zeros()
        return Kriging.of_weights(rows - self.known, variance, K)


def _pieces(rows: Index, most: int) -> list[Index]:
    return [rows[start : start + max(most, 1)] for start in range(0, len(rows), max(most, 1))]
