"""Covariances that do not take the likelihood at its word (Wood 2025, section 6).

Leaving out row i moves beta by H^-1 X_i' u_i, where u_i = (I - W_i A_ii)^-1 g_i. The jackknife
sums the squares of these steps. The neighbourhood covariance adds their products between
neighbours, with each g_i taken at the row's cross-validated predictor: the fit has absorbed
part of the noise that a neighbourhood shares, but the fit without that neighbourhood has not.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.criteria.ncv import held_out_predictors
from gamncv.downdate.plan import Plan
from gamncv.downdate.run import Run
from gamncv.downdate.single import LeaveOneOut
from gamncv.fitting.linalg import positive_root, symmetric
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem, WeightedLoss
from gamncv.fitting.rows import Chunk
from gamncv.inference.posterior import Covariance, Posterior
from gamncv.parts import Parts, add_up


def jackknife(problem: Problem, fit: Fit, posterior: Posterior) -> Covariance:
    n = problem.rows.n
    meat = problem.rows.total(_squares, problem.loss, fit) * (n - 1) / n
    return _with_smoothing_bias("jackknife", meat, fit, posterior)


def neighbourhood(
    problem: Problem, fit: Fit, posterior: Posterior, plans: Parts[Plan], quadratic: bool
) -> Covariance:
    """`quadratic` takes the held-out gradients from the loss's expansion, as QNCV does.

    QNCV lets a held-out row near the edge of the support, where its own gradient is unbounded.
    """
    meat = add_up(plans.each(_meat, problem.loss, fit, quadratic))
    return _with_smoothing_bias("neighbourhood", symmetric(meat), fit, posterior)


def _meat(plan: Plan, loss: WeightedLoss, fit: Fit, quadratic: bool) -> Array:
    return plan.total(_products, loss, fit, held_out_predictors(plan, loss, fit), quadratic)


def _products(
    run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit, held_out_eta: Array, quadratic: bool
) -> Array:
    scores = _scores(chunk, loss, fit, held_out_eta[:, run.rows], quadratic)
    fold, shape = run.seat_folds(), (len(run.folds), chunk.X.n)
    predicted, dropped = (
        sparse.coo_array((np.ones(len(fold[seats])), (fold[seats], run.row[seats])), shape)
        for seats in (run.predicted, run.dropped)
    )
    return _cross(predicted.tocsr() @ scores, dropped.tocsr() @ scores)


def _squares(chunk: Chunk, loss: WeightedLoss, fit: Fit) -> Array:
    scores = _scores(chunk, loss, fit)
    return _cross(scores, scores)


def _cross(A: Any, B: Any) -> Array:
    return (A.T @ B).toarray() if sparse.issparse(A) else A.T @ B


def _scores(
    chunk: Chunk,
    loss: WeightedLoss,
    fit: Fit,
    held_out_eta: Array | None = None,
    quadratic: bool = False,
) -> Array:
    """Each X_i' u_i, (n, p)."""
    eta, theta = chunk.eta(fit.beta), fit.at.theta
    L = chunk.observed.expand(loss, eta, theta, order=2)
    one = LeaveOneOut(chunk.X, fit.H, L.W)
    if held_out_eta is None and not loss.family.has_likelihood:
        # A loss with a sharp bend, as for a quantile, holds the fit on the rows near the bend,
        # and so hides their gradients. Leaving each row out shows them again.
        held_out_eta = eta + one.move(one.solve(L.g))
    g = L.g
    if held_out_eta is not None:
        g = g + np.einsum("abn,bn->an", L.W, held_out_eta - eta)
    if held_out_eta is not None and not quadratic:
        moved = chunk.observed.expand(loss, held_out_eta, theta, order=1)
        g = np.where(np.isfinite(moved.value + moved.g.sum(axis=0)), moved.g, g)
    return chunk.X.adjoint_rows(one.solve(g))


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
