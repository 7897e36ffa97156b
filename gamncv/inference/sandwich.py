"""Covariances that do not take the likelihood at its word (Wood 2025, section 6).

Leaving out row i moves beta by H^-1 X_i' u_i, where u_i = (I - W_i A_ii)^-1 g_i. The jackknife
sums the squares of these steps. The neighbourhood covariance adds their products between
neighbours, with each g_i taken at the row's cross-validated predictor: the fit has absorbed
part of the noise that a neighbourhood shares, but the fit without that neighbourhood has not.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.criteria.downdate import Batch, Schedule, leave_one_out
from gamncv.criteria.ncv import FoldSteps
from gamncv.data.table import Parts, add_up
from gamncv.families.jet import Derivatives
from gamncv.fit.cox import squared_scores
from gamncv.fit.newton import Fit, Problem, WeightedLoss
from gamncv.fit.rows import Chunk
from gamncv.inference.degrees_of_freedom import DegreesOfFreedom
from gamncv.inference.posterior import Posterior, Uncertainty
from gamncv.linalg.factorizations import symmetric
from gamncv.linalg.interface import HatMatrix, Symmetric
from gamncv.linalg.sparse import pairs_of, rows_of
from gamncv.runtime import parallel_map


def jackknife(problem: Problem, fit: Fit, posterior: Posterior) -> Uncertainty:
    n = problem.data.n
    if (meat := squared_scores(problem, fit)) is None:
        meat = problem.data.total(_squares, problem.loss, fit) * ((n - 1) / n)
    sampling = fit.H.hat_covariance(meat, posterior.precision)
    return posterior.with_smoothing_bias(sampling, sampling)


def neighbourhood(
    problem: Problem,
    fit: Fit,
    posterior: Posterior,
    schedules: Parts[Schedule],
    quadratic: bool,
    shared: Index,
) -> Uncertainty:
    """`quadratic` takes the held-out gradients from the loss's expansion, as QNCV does.

    QNCV lets a held-out row near the edge of the support, where its own gradient is unbounded.

    Cross-validated residuals hold the fit's error as well as noise, and their products would
    count the smoothing bias a second time. So its rate pairs them with the fit's own residuals.

    Under clusters, contrasts of the `shared` coefficients get degrees of freedom of their own.
    """
    residuals = schedules.derive(Residuals.of, problem.loss, fit, quadratic)
    moments = Moments(*add_up(residuals.each(Residuals.moments)))
    stabilizer = moments.stabilizer(posterior.n, float(posterior.edf.sum()))
    meats = add_up(residuals.each(Residuals.meats, fit, *stabilizer))
    sampling, noise = parallel_map(lambda M: fit.H.hat_covariance(M, posterior.precision), meats)
    df = max(posterior.n**2 / moments.pairs - 1, 1)
    found = posterior.with_smoothing_bias(sampling, noise)._replace(df=df)
    if moments.unpredicted or not len(shared):
        return found
    return found._replace(clusters=DegreesOfFreedom.of_clusters(problem, fit, shared))


class Moments(NamedTuple):
    """Sums over rows i and their neighbours j."""

    products: Array
    sizes: Array
    """u_i u_j' and |u_i| |u_j|', without j = i: (K, K)."""
    pairs: int
    unpredicted: int
    """Rows that folds drop without predicting them. There are none if the folds are clusters."""

    def stabilizer(self, n: int, edf: float) -> tuple[float, Array]:
        """The weight of a less noisy estimate of the meat, and the average sign of a product.

        The variance at a point rests on about nu = n / (neighbours x edf) independent products,
        so their plain sum errs by a relative variance of 2 / nu. The other estimate keeps each
        product's size but gives it the average sign. Taking that to err by as much as it
        estimates, the least squared error gives it a weight of 2 / (2 + nu).

        Clusters may be correlated within in any pattern, so they get the plain sandwich.
        """
        nu = n / (self.pairs / n * max(edf, 1))
        sign = symmetric(self.products / np.where(self.sizes > 0, self.sizes, 1))
        return 2 / (2 + nu) if self.unpredicted else 0.0, sign


class Residuals(NamedTuple):
    """Each row's u, (K, n), in a partition whose folds predict each row once."""

    schedule: Schedule
    held_out: Array
    own: Array

    @classmethod
    def of(cls, schedule: Schedule, loss: WeightedLoss, fit: Fit, quadratic: bool) -> "Residuals":
        found = np.zeros((2, *schedule.partition.offset.shape))
        for batches in schedule.own, schedule.halo:
            for rows, u in schedule.visit(batches, _residuals, loss, fit, quadratic):
                found[:, :, rows] = u
        return cls(schedule, *found)

    def moments(self) -> Moments:
        return self.schedule.total(_moments, self.held_out)

    def meats(self, fit: Fit, weight: float, sign: Array) -> tuple[Symmetric, Symmetric]:
        """Sums of X_i' u_i u_j' X_j: stabilized, and plain with the fit's own u_j."""
        return self.schedule.total(_meats, fit, self.held_out, self.own, weight, sign)


def _residuals(
    batch: Batch, chunk: Chunk, loss: WeightedLoss, fit: Fit, quadratic: bool
) -> tuple[Index, Array]:
    steps, row = FoldSteps.of(batch, chunk, loss, fit), batch.row[batch.predicted]
    one = _RowSteps(chunk, loss, fit, steps.eta, steps.L, steps.A)
    held_out = one.at(
        batch.by_row(steps.delta[:, batch.predicted], chunk.X.n, batch.predicted), quadratic
    )
    return batch.positions()[row], np.array([held_out, one.own()])[:, :, row]


def _moments(batch: Batch, chunk: Chunk, held_out: Array) -> Moments:
    u = held_out[:, batch.rows]
    predicted, dropped = batch.incidence(u.shape[1])
    here = predicted.sum(axis=0)
    products, sizes = (
        (predicted @ v.T).T @ (dropped @ v.T) - (here * v) @ v.T for v in (u, abs(u))
    )
    pairs = int(np.diff(predicted.indptr).astype(float) @ np.diff(dropped.indptr))
    return Moments(products, sizes, pairs, dropped.nnz - predicted.nnz)


FEWEST_PAIRS = 15_000
"""With fewer, a fit has not needed the compiled loops over pairs, and does not wait for them."""


def _meats(
    batch: Batch, chunk: Chunk, fit: Fit, held_out: Array, own: Array, weight: float, sign: Array
) -> tuple[Symmetric, Symmetric]:
    A, u = fit.H.hat(chunk.X), held_out[:, batch.rows]
    predicted, dropped = batch.incidence(chunk.X.n)

    def over_pairs(left: list[Array], right: list[Array]) -> Symmetric:
        return A.gram_of_sums(_scaled(predicted, left), _scaled(dropped, right))

    size = np.abs(u)
    if predicted.nnz == len(batch.folds) and dropped.nnz > FEWEST_PAIRS:
        # Each fold predicts one row, so the pairs are few enough to list.
        near = predicted.T.tocsr() @ dropped
        i, j, pairs = rows_of(near), near.indices, pairs_of(near)
        share, left = weight * (i != j), u.take(i, axis=1)[:, None]
        G = (1 - share) * left * (right := u.take(j, axis=1))
        G += share * sign[:, :, None] * np.abs(left * right)
        plain = left * own[:, batch.rows].take(j, axis=1)
        return A.gram_at_pairs(G, pairs), A.gram_at_pairs(plain, pairs)
    each = np.eye(len(u))[:, :, None] if weight else np.zeros((0, 1, 1))
    signed = weight * sign[: len(each), :, None] * size
    meat = over_pairs([u, *each * size], [(1 - weight) * u, *signed])
    if weight:
        squares = u[:, None] * u - sign[:, :, None] * size[:, None] * size
        meat += A.gram(weight * predicted.sum(axis=0) * squares)
    return meat, over_pairs([u], [own[:, batch.rows]])


def _scaled(M: sparse.csr_array, values: list[Array]) -> list[sparse.csr_array]:
    """For each predictor, copies of an incidence matrix with each of the values for its ones."""
    stacked = sparse.vstack([M] * len(values), "csr") if len(values) > 1 else M
    entries = np.hstack([u[:, M.indices] for u in values])
    return [sparse.csr_array((u, stacked.indices, stacked.indptr), stacked.shape) for u in entries]


def _squares(chunk: Chunk, loss: WeightedLoss, fit: Fit) -> Symmetric:
    eta, A = chunk.eta(fit.beta), fit.H.hat(chunk.X)
    u = _RowSteps(chunk, loss, fit, eta, chunk.expand(loss, eta, fit.at.theta, order=2), A).own()
    return A.gram(u[:, None] * u)


class _RowSteps:
    """Each row's u, (K, n)."""

    def __init__(
        self, chunk: Chunk, loss: WeightedLoss, fit: Fit, eta: Array, L: Derivatives, A: HatMatrix
    ) -> None:
        self.chunk, self.loss, self.eta, self.theta, self.L = chunk, loss, eta, fit.at.theta, L
        self.M = leave_one_out(A, L.W)

    def own(self) -> Array:
        u, delta = self.M.solve(self.L.g)
        if self.loss.family.has_likelihood:
            return u
        # A loss with a sharp bend, as for a quantile, holds the fit on the rows near the bend,
        # and so hides their gradients. Leaving each row out shows them again.
        return self.at(delta, quadratic=False)

    def at(self, delta: Array, quadratic: bool) -> Array:
        """With the gradients taken after the predictors have moved by delta."""
        g = self.L.g + np.einsum("abn,bn->an", self.L.W, delta)
        if not quadratic:
            moved = self.chunk.expand(self.loss, self.eta + delta, self.theta, order=1)
            g = np.where(np.isfinite(moved.value + moved.g.sum(axis=0)), moved.g, g)
        return self.M.solve(g)[0]
