"""Degrees of freedom that depend on the contrast: Satterthwaite's, and those of a few clusters.

An estimated variance v of l'beta that itself has the variance 2 s is taken as a multiple of a
chi-squared on v² / s degrees of freedom (Satterthwaite 1946). Both kinds have the form

    v = l'V l,    s = the sum over k of (l'A_k l)².
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from gamncv.arrays import Array, Index
from gamncv.data.table import add_up
from gamncv.fit.newton import Fit, Problem, WeightedLoss
from gamncv.fit.rows import Partition, cut
from gamncv.linalg.factorizations import Cholesky, symmetric, unit_columns
from gamncv.linalg.interface import Factor
from gamncv.linalg.penalty import TotalPenalty
from gamncv.linalg.sparse import as_dense

MOST_ENTRIES = 2e6
"""Of the matrices A, which are kept with the fit."""
MOST_CLUSTERS = 50
"""Those of greatest leverage are kept apart. The rest count as equal to one another."""


class DegreesOfFreedom(NamedTuple):
    columns: Index
    """The working coefficients that a contrast may have."""
    V: Array
    A: Array

    @classmethod
    def of_variances(
        cls, H: Factor, penalty: TotalPenalty, sp: Array, root: Array, columns: Index
    ) -> Self:
        """For v = phi l'H^-1 l, given a root of the covariance of every log sp and then log phi.

        The change of the weights with the variances is left out.
        """
        W, columns = _inverse_columns(H, penalty.p, columns, root.shape[1])
        slopes = np.stack([-penalty.slopes(sp, w) @ W for w in W.T], axis=1)
        V = symmetric(W[columns])
        return cls(columns, V, np.tensordot(root.T, np.r_[slopes, V[None]], 1) / np.sqrt(2))

    @classmethod
    def of_clusters(cls, problem: Problem, fit: Fit, columns: Index) -> Self:
        """For a sandwich over the folds. A_k is cluster k's share of the variance, which makes this
        the effective number of clusters of Carter, Schnepel and Steigerwald (2017)."""
        W, columns = _inverse_columns(fit.H, problem.penalty.p, columns, MOST_CLUSTERS)
        metric = Cholesky.of_nearest(symmetric(W[columns])).inverse
        V, leverages, shares = add_up(
            problem.data.partitions.each(_shares, problem.loss, fit, W, metric)
        )
        shares = sorted(shares, key=lambda A: -float(np.vdot(A, metric)))[:MOST_CLUSTERS]
        rest = np.sort(leverages)[: len(leverages) - len(shares)]
        if rest.sum() > 0:
            shares.append((V - sum(shares)) * (np.linalg.norm(rest) / rest.sum()))
        return cls(columns, V, np.array(shares))

    def of(self, L: Any) -> Array:
        """For each row of weights on the working coefficients. It is NaN if that has others."""
        L = sparse.csr_array(L)
        others = np.ones(L.shape[1])
        others[self.columns] = 0
        own, found = abs(L) @ others == 0, np.full(L.shape[0], np.nan)
        X = as_dense(L[np.flatnonzero(own)][:, self.columns])
        v = np.vecdot(X @ self.V, X)
        s = sum(np.vecdot(X @ A, X) ** 2 for A in self.A)
        found[own] = np.maximum(np.divide(v**2, s, out=np.full(len(v), np.inf), where=s > 0), 1)
        return found

    def jointly(self, L: Any) -> float:
        """For the test of several rows: that of the F whose mean is that of their squared t
        statistics, once they are made independent (Fai and Cornelius 1996)."""
        L = sparse.csr_array(L)
        X = as_dense(L[:, self.columns])
        if not np.isfinite(V := X @ self.V @ X.T).all():
            return np.nan
        each = self.of(sparse.csr_array(np.linalg.eigh(V)[1].T) @ L)
        if len(each) == 1 or not each.min() > 2:
            return float(each.min())
        excess = np.mean(2 / (each - 2))
        return float(2 + 2 / excess) if excess else np.inf


def t_quantile(z: float, df: Array) -> Array:
    """That with the same tail as the normal quantile z."""
    finite, found = np.isfinite(df), np.full(np.shape(df), z)
    found[finite] = -special.stdtrit(np.asarray(df)[finite], special.ndtr(-z))
    return found


def _inverse_columns(H: Factor, p: int, columns: Index, matrices: int) -> tuple[Array, Index]:
    """Those of H^-1, for as many of the first columns as there is room for."""
    columns = columns[: int(min(np.sqrt(MOST_ENTRIES / matrices), max(10 * MOST_ENTRIES / p, 20)))]
    return H.solve(unit_columns(p, columns)), columns


def _shares(
    partition: Partition, loss: WeightedLoss, fit: Fit, W: Array, metric: Array
) -> tuple[Array, list[float], list[Array]]:
    """W'X'w X W for all the rows; each cluster's leverage; and that product for the greatest."""

    def roots(rows: slice | Index) -> Array:
        chunk = partition.chunk(rows)
        weights = chunk.expand(loss, chunk.eta(fit.beta), fit.at.theta, order=2).W
        return np.sqrt(np.abs(np.einsum("kkn->kn", weights)))[..., None] * chunk.X.times(W)

    def product(Z: Array) -> Array:
        return np.tensordot(Z, Z, ((0, 1), (0, 1)))

    def of_cluster(rows: Index) -> Array:
        parts = cut(slice(0, len(rows)), partition.chunk_rows)
        return add_up(product(roots(rows[part])) for part in parts)

    total, by_row = np.zeros(metric.shape), np.zeros(len(partition.w))
    for rows in cut(partition.own, partition.chunk_rows):
        Z = roots(rows)
        total, by_row[rows] = total + product(Z), np.vecdot(Z @ metric, Z).sum(axis=0)
    clusters = partition.folds.drop.take(np.flatnonzero(partition.own_folds()))
    leverages = np.bincount(clusters.owners, by_row[clusters.rows])
    greatest = np.argsort(-leverages, kind="stable")[:MOST_CLUSTERS]
    return total, leverages.tolist(), [of_cluster(clusters[int(k)]) for k in greatest]
