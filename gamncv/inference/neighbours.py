"""Sums over pairs of neighbours, from which the neighbourhood covariance takes its meat."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.downdate.run import Run
from gamncv.fitting.linalg import symmetric
from gamncv.fitting.matrix import ModelMatrix


class Products(NamedTuple):
    """Each field adds up over runs. Row j is a neighbour of row i, and u is cross-validated."""

    signed: Array
    """X_i' u_i u_j' X_j, with j = i among them."""
    mixed: Array
    """The same, with the fit's own u_j."""
    squares: Array
    """The part of `signed` that has j = i."""
    unsigned: Array
    """X_i' |u_i| |u_j|' X_j, without j = i."""
    moments: Array
    """u_i u_j' and |u_i| |u_j|', without j = i: (2, K, K)."""
    members: Array
    """Positive where a coefficient belongs to a predictor, (p, K)."""
    pairs: int
    unpredicted: int
    """Rows that folds drop without predicting them. There are none if the folds are clusters."""

    @classmethod
    def of(cls, run: Run, X: ModelMatrix, u: Array, own_u: Array) -> "Products":
        fold, shape = run.seat_folds(), (len(run.folds), X.n)
        predicted, dropped = (
            sparse.csr_array((np.ones(len(fold[seats])), (fold[seats], run.row[seats])), shape)
            for seats in (run.predicted, run.dropped)
        )

        def over_pairs(left: Any, right: Any) -> Array:
            total = (predicted @ left).T @ (dropped @ right)
            return total.toarray() if sparse.issparse(total) else total

        here, size = predicted.sum(axis=0), np.abs(u)
        scores, sizes = X.adjoint_rows(u), X.adjoint_rows(size)
        squares = X.gram(here * u[:, None] * u)
        of_sizes = squares if X.K == 1 else X.gram(here * size[:, None] * size)
        members = np.zeros((X.p, X.K))
        for k, columns in enumerate(X.columns):
            members[columns, k] = 1
        return cls(
            signed=over_pairs(scores, scores),
            mixed=over_pairs(scores, X.adjoint_rows(own_u)),
            squares=squares,
            unsigned=over_pairs(sizes, sizes) - of_sizes,
            moments=np.array([over_pairs(v.T, v.T) - (here * v) @ v.T for v in (u, size)]),
            members=members,
            pairs=int(np.diff(predicted.indptr).astype(float) @ np.diff(dropped.indptr)),
            unpredicted=dropped.nnz - predicted.nnz,
        )

    def stabilized(self, n: int, edf: float) -> Array:
        """`signed`, shrunk towards a steadier estimate as far as its own noise warrants.

        The variance at a point rests on about nu = n / (neighbours x edf) independent products,
        so `signed` errs by a relative variance of 2 / nu. The steadier one keeps each product's
        size but gives it the average sign. Taking that to err by as much as it estimates, the
        least squared error gives it a weight of 2 / (2 + nu), which vanishes as n grows.

        Clusters may be correlated within in any pattern, so they get the plain sandwich.
        """
        if not self.unpredicted:
            return self.signed
        signs, sizes = self.moments
        share = self.members / self.members.sum(axis=1, keepdims=True)
        agreement = share @ symmetric(signs / np.where(sizes > 0, sizes, 1)) @ share.T
        nu = n / (self.pairs / n * max(edf, 1))
        weight = 2 / (2 + nu)
        return (1 - weight) * self.signed + weight * (self.squares + agreement * self.unsigned)
