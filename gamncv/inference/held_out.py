"""Cross validation of a fit with a process, which helps to predict the rows that are left out.

The smoothing parameters and the process's own stay as they were fitted. For Gaussian errors of
precision Q, the responses have the precision P = Q - Q X H^-1 X'Q, and the residuals of rows a
given all the others are exactly P_aa^-1 (Q e)_a. For a latent process they follow from NCV's Newton
step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.correlation.whitening import as_matrix
from gamncv.criteria.empty_folds import require_data
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, Problem
from gamncv.linalg.interface import HatMatrix
from gamncv.linalg.sparse import Sparse, pairs_of, scaled_rows
from gamncv.nei.rowsets import RowSets

LARGEST_STACKED, AT_ONCE = 300, 2_000_000
"""A fold of more rows gets sparse algebra of its own."""
DENSE_ROWS = 2500
SINGULAR = 1e-7


@dataclass(frozen=True)
class HeldOut:
    model: Model
    problem: Problem
    fit: Fit
    scale: float

    @cached_property
    def rows(self) -> Any:
        return self.model.data.whole.in_fit

    def predictors(self) -> Array:
        """For each row that each fold predicts, in the order of the folds."""
        folds, n = self.rows.folds, len(self.rows.w)
        predict = folds.predict.matrix(n).astype(float)
        sets = RowSets.from_matrix(folds.drop.matrix(n).astype(float) + predict)
        small, large = self._latent() if self.model.latent else self._errors()
        found, stacked = np.empty(len(sets.rows)), sets.sizes <= LARGEST_STACKED
        if stacked.any():
            solve = small(sets.take(np.flatnonzero(stacked)).matrix(n).astype(float))
            for some, at in _stacks(sets):
                found[at] = self._checked(some, *solve(sets.rows[at]))
        for fold in np.flatnonzero(~stacked):
            at = np.arange(sets.ptr[fold], sets.ptr[fold + 1])
            found[at] = self._checked(np.array([fold]), *large(sets.rows[at]))
        keys, wanted = (x.owners.astype(np.int64) * n + x.rows for x in (sets, folds.predict))
        return found[keys.searchsorted(wanted)]

    def _checked(self, folds: Index, eta: Array, pivots: Any) -> Array:
        if not np.min(pivots) > SINGULAR:
            suspect = int(folds[np.argmin(pivots)])
            require_data(
                self.model, self.model.unwhitened_problem(self.problem.coordinates), [suspect]
            )
        return eta

    def _errors(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        errors, white, H = self.model.errors, self.problem.data.whole.chunk(), self.fit.H
        assert errors is not None and errors.whitener is not None
        if (T := errors.whitener.matrix) is None:
            T = as_matrix(errors.sites, errors.whitener.apply)
        back, y = scaled_rows(T.T.tocsr(), np.sqrt(self.rows.w)), self.rows.y
        dense = len(y) <= DENSE_ROWS and T.nnz > 50 * len(y)
        Q = sparse.csr_array((M := back.toarray()) @ M.T) if dense else back @ back.T.tocsr()
        QX, Qe = white.X.mapped(lambda X: back @ X), back @ (white.y - white.eta(self.fit.beta)[0])

        def small(members: Sparse) -> Callable[[Index], tuple[Array, Array]]:
            P, size = Q - _within(H.hat(QX), members), np.sqrt(Q.diagonal())

            def solve(a: Index) -> tuple[Array, Array]:
                unit = _blocks(P, a) / (size[a][:, :, None] * size[a][:, None])
                v, pivots = _solved(unit, (Qe / size)[a][..., None])
                return y[a] - v[..., 0] / size[a], pivots

            return solve

        def large(a: Index) -> tuple[Array, float]:
            """P_aa differs from Q_aa in a few directions, so conjugate gradients end quickly."""
            from scipy.sparse.linalg import LinearOperator, cg, splu

            G, own, shape = QX.take(a), Q[a][:, a], (len(a), len(a))
            P = LinearOperator(shape, lambda v: own @ v - G.times(H.solve(G.adjoint(v[None])))[0])
            near = LinearOperator(shape, splu(own.tocsc(), "MMD_AT_PLUS_A").solve)
            return y[a] - cg(P, Qe[a], rtol=1e-10, maxiter=1000, M=near)[0], 0.0

        return small, large

    def _latent(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        chunk, fit = self.problem.data.whole.chunk(), self.fit
        eta = chunk.eta(fit.beta)[0]
        L = chunk.expand(self.problem.loss, eta[None], fit.at.theta, order=2)
        g, W = L.g[0], L.W[0, 0]

        def small(members: Sparse) -> Callable[[Index], tuple[Array, Array]]:
            A = _within(fit.H.hat(chunk.X), members)

            def solve(a: Index) -> tuple[Array, Array]:
                own = _blocks(A, a)
                V, pivots = _solved(np.eye(a.shape[1]) - own * W[a][:, None], own)
                moved = eta[a] + np.vecdot(V, g[a][:, None])
                return self._for_the_mean(moved, V.diagonal(axis1=1, axis2=2)), pivots

            return solve

        def large(a: Index) -> tuple[Array, float]:
            X = chunk.X.take(a)
            H = (fit.at.hessian + fit.S - X.gram(W[None, None, a])).nearest_factor()
            moved = eta[a] + X.times(H.solve(X.adjoint(g[None, a])))[0]
            return self._for_the_mean(moved, H.hat(X).diagonal()[0, 0]), 0.0

        return small, large

    def _for_the_mean(self, eta: Array, variance: Array) -> Array:
        """The predictor at which the response has the mean that it has over the error in eta.

        Far from the data that error is the whole process, and the inverse link of eta itself would
        be biased beside a model without one.
        """
        family, theta, (x, w) = self.model.family, self.fit.at.theta, hermegauss(11)
        shifts = np.sqrt(self.scale * np.maximum(variance, 0)).ravel() * x[:, None]
        with np.errstate(all="ignore"):
            means = np.array([family.mean(eta.ravel()[None] + s, theta) for s in shifts])
            wanted, (low, high) = w @ means / w.sum(), shifts[[0, -1]]
            for _ in range(30):
                middle = (low + high) / 2
                above = family.mean(eta.ravel()[None] + middle, theta) > wanted
                above = above == (means[-1] > means[0])
                low, high = np.where(above, low, middle), np.where(above, middle, high)
        return eta + np.where(np.isfinite(wanted), middle, 0).reshape(eta.shape)


def _stacks(sets: RowSets) -> Iterator[tuple[Index, Index]]:
    """Small folds of one size, and the places of their rows."""
    for size in np.unique(sets.sizes[sets.sizes <= LARGEST_STACKED]).tolist():
        alike = np.flatnonzero(sets.sizes == size)
        for some in np.array_split(alike, 1 + len(alike) * size**2 // AT_ONCE):
            yield some, sets.ptr[some, None] + np.arange(size)


def _within(hat: HatMatrix, members: Sparse) -> Sparse:
    """Between the rows that share a fold."""
    (links := (members.T @ members).tocsr()).sort_indices()
    pairs = pairs_of(links)
    return sparse.csr_array((hat.at_pairs(pairs)[0, 0], links.indices, links.indptr), links.shape)


def _blocks(M: Sparse, a: Index) -> Array:
    i, j = np.broadcast_arrays(a[:, :, None], a[:, None])
    return M[i.ravel(), j.ravel()].reshape(i.shape)


def _solved(M: Array, B: Array) -> tuple[Array, Array]:
    """M^-1 B for a stack of matrices near the identity, and about the least eigenvalue of each."""
    inverse = np.linalg.inv(M + 1e-14 * np.eye(M.shape[1]))
    return inverse @ B, 1 / np.abs(inverse.diagonal(axis1=1, axis2=2)).max(axis=1)
