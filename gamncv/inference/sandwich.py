"""Covariances that do not take the likelihood at its word (Wood 2025, section 6).

Leaving out row i moves beta by H^-1 X_i' u_i, where u_i = (I - W_i A_ii)^-1 g_i. The jackknife
sums the squares of these steps. The neighbourhood covariance adds their products between
neighbours, with each g_i taken at the row's cross-validated predictor: the fit has absorbed
part of the noise that a neighbourhood shares, but the fit without that neighbourhood has not.
"""

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.ncv import held_out_predictors
from gamncv.downdate.plan import Plan
from gamncv.downdate.run import Run
from gamncv.downdate.single import LeaveOneOut
from gamncv.fitting.linalg import positive_root, semidefinite_root, symmetric
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem, WeightedLoss
from gamncv.fitting.rows import Chunk
from gamncv.inference.neighbours import Products
from gamncv.inference.posterior import Covariance, Posterior
from gamncv.parts import Parts, add_up


def jackknife(problem: Problem, fit: Fit, posterior: Posterior) -> Covariance:
    n = problem.rows.n
    meat = problem.rows.total(_squares, problem.loss, fit) * (n - 1) / n
    sampling = _sandwich_root(meat, fit, posterior)
    return with_smoothing_bias("jackknife", sampling, sampling, posterior)


def neighbourhood(
    problem: Problem, fit: Fit, posterior: Posterior, plans: Parts[Plan], quadratic: bool
) -> Covariance:
    """`quadratic` takes the held-out gradients from the loss's expansion, as QNCV does.

    QNCV lets a held-out row near the edge of the support, where its own gradient is unbounded.

    Cross-validated residuals hold the fit's error as well as noise, and their products would
    count the smoothing bias a second time. So its rate pairs them with the fit's own residuals.
    """
    sums = Products(*add_up(plans.each(_meat, problem.loss, fit, quadratic)))
    meat = sums.stabilized(posterior.n, float(posterior.edf.sum()))
    sampling, noise = (_sandwich_root(M, fit, posterior) for M in (meat, sums.mixed))
    return with_smoothing_bias("neighbourhood", sampling, noise, posterior)


def _meat(plan: Plan, loss: WeightedLoss, fit: Fit, quadratic: bool) -> Products:
    return plan.total(_products, loss, fit, held_out_predictors(plan, loss, fit), quadratic)


def _products(
    run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit, held_out_eta: Array, quadratic: bool
) -> Products:
    steps = _RowSteps(chunk, loss, fit)
    return Products.of(run, chunk.X, steps.at(held_out_eta[:, run.rows], quadratic), steps.own())


def _squares(chunk: Chunk, loss: WeightedLoss, fit: Fit) -> Array:
    u = _RowSteps(chunk, loss, fit).own()
    return chunk.X.gram(u[:, None] * u)


class _RowSteps:
    """Each row's u, (K, n)."""

    def __init__(self, chunk: Chunk, loss: WeightedLoss, fit: Fit) -> None:
        self.observed, self.loss = chunk.observed, loss
        self.eta, self.theta = chunk.eta(fit.beta), fit.at.theta
        self.L = chunk.observed.expand(loss, self.eta, self.theta, order=2)
        self.one = LeaveOneOut(chunk.X, fit.H, self.L.W)

    def own(self) -> Array:
        u = self.one.solve(self.L.g)
        if self.loss.family.has_likelihood:
            return u
        # A loss with a sharp bend, as for a quantile, holds the fit on the rows near the bend,
        # and so hides their gradients. Leaving each row out shows them again.
        return self.at(self.eta + self.one.move(u), quadratic=False)

    def at(self, eta: Array, quadratic: bool) -> Array:
        """With the gradients taken at other predictors."""
        g = self.L.g + np.einsum("abn,bn->an", self.L.W, eta - self.eta)
        if not quadratic:
            moved = self.observed.expand(self.loss, eta, self.theta, order=1)
            g = np.where(np.isfinite(moved.value + moved.g.sum(axis=0)), moved.g, g)
        return self.one.solve(g)


def _sandwich_root(meat: Array, fit: Fit, posterior: Posterior) -> Array:
    """Of H^-1 meat H^-1, where I + S is the identity. Dropping negative eigenvalues in those
    coordinates makes the result independent of the basis."""
    bread = posterior.precision.R @ fit.H.inverse
    return positive_root(bread @ symmetric(meat) @ bread.T)


def with_smoothing_bias(
    kind: str, sampling: Array, noise: Array, posterior: Posterior
) -> Covariance:
    """Add the squared smoothing bias V_b - V_f, at an estimated learning rate.

    The rate is the ratio of the covariance whose root is `noise` to V_f, each measured by the
    variance that it gives the fitted values.
    """
    fisher = posterior.whiten(posterior.information)
    rate = np.vdot(fisher @ noise, noise) / np.vdot(fisher, fisher)
    total = sampling @ sampling.T + rate * posterior.whiten(posterior.S)
    unwhiten = posterior.precision.inverse_root
    return Covariance(kind, unwhiten @ semidefinite_root(total), unwhiten @ sampling)
