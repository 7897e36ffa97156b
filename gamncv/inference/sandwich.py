"""Covariances that do not take the likelihood at its word (Wood 2025, section 6).

Leaving out row i moves beta by H^-1 X_i' u_i, where u_i = (I - W_i A_ii)^-1 g_i. The jackknife
sums the squares of these steps. The neighbourhood covariance adds their products between
neighbours, with each g_i taken at the row's cross-validated predictor: the fit has absorbed
part of the noise that a neighbourhood shares, but the fit without that neighbourhood has not.
"""

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.downdate.run import Run
from gamncv.fitting.linalg import positive_root, symmetric
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem, WeightedLoss
from gamncv.fitting.rows import Chunk, add_up
from gamncv.inference.posterior import Covariance, Posterior
from gamncv.threads import parallel_map


def jackknife(problem: Problem, fit: Fit, posterior: Posterior) -> Covariance:
    n = problem.rows.n
    meat = problem.rows.total(_squares, problem.loss, fit) * (n - 1) / n
    return _with_smoothing_bias("jackknife", meat, fit, posterior)


def neighbourhood(
    problem: Problem, fit: Fit, posterior: Posterior, runs: list[Run], held_out_eta: Array
) -> Covariance:
    def visit(run: Run) -> Array:
        chunk = problem.rows.take(run.rows)
        scores = _scores(chunk, problem.loss, fit, held_out_eta[:, run.rows])
        fold, shape = run.seat_folds(), (len(run.folds), chunk.X.n)
        predicted, dropped = (
            sparse.coo_array((np.ones(len(fold[seats])), (fold[seats], run.row[seats])), shape)
            for seats in (run.predicted, run.dropped)
        )
        return (predicted.tocsr() @ scores).T @ (dropped.tocsr() @ scores)

    meat = symmetric(add_up(parallel_map(visit, runs)))
    return _with_smoothing_bias("neighbourhood", meat, fit, posterior)


def _squares(chunk: Chunk, loss: WeightedLoss, fit: Fit) -> Array:
    scores = _scores(chunk, loss, fit)
    return scores.T @ scores


def _scores(chunk: Chunk, loss: WeightedLoss, fit: Fit, held_out_eta: Array | None = None) -> Array:
    """Each X_i' u_i, (n, p)."""
    eta, theta, K = chunk.eta(fit.beta), fit.at.theta, chunk.X.K
    L = chunk.observed.expand(loss, eta, theta, order=2)
    A = chunk.X.diagonal(fit.H.inverse)
    M = np.eye(K) - np.einsum("abn,bcn->nac", L.W, A)
    M += 1e-12 * np.eye(K)  # a row that is fitted exactly has neither a pivot nor a residual

    def step(g: Array) -> Array:
        return g / M[:, 0, 0] if K == 1 else np.linalg.solve(M, g.T[:, :, None])[:, :, 0].T

    if held_out_eta is None and not loss.family.has_likelihood:
        # A loss with a sharp bend, as for a quantile, holds the fit on the rows near the bend,
        # and so hides their gradients. Leaving each row out shows them again.
        held_out_eta = eta + np.einsum("abn,bn->an", A, step(L.g))
    if held_out_eta is None:
        return chunk.X.adjoint_rows(step(L.g))
    moved = chunk.observed.expand(loss, held_out_eta, theta, order=1)
    linear = L.g + np.einsum("abn,bn->an", L.W, held_out_eta - eta)
    inside = np.isfinite(moved.value + moved.g.sum(axis=0))
    return chunk.X.adjoint_rows(step(np.where(inside, moved.g, linear)))


def _with_smoothing_bias(kind: str, meat: Array, fit: Fit, posterior: Posterior) -> Covariance:
    """H^-1 meat H^-1, plus the squared smoothing bias V_b - V_f at an estimated learning rate.

    The rate is the ratio of this covariance to V_f, each measured by the variance that it gives
    the fitted values. That, and dropping negative eigenvalues where I + S is the identity, make
    the result independent of the basis.
    """
    bread = posterior.precision.R @ fit.H.inverse
    sampling = positive_root(bread @ meat @ bread.T)
    fisher = posterior.whiten(posterior.information)
    rate = np.vdot(fisher @ sampling, sampling) / np.vdot(fisher, fisher)
    total = sampling @ sampling.T + rate * posterior.whiten(posterior.S)
    unwhiten = posterior.precision.inverse_root
    return Covariance(kind, unwhiten @ positive_root(total), unwhiten @ sampling)
