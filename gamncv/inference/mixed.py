"""What estimating the variances of random effects does to inference on the other coefficients."""

from typing import NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.error_model import ErrorModel
from gamncv.criteria.correlated import covariance_root
from gamncv.criteria.integration import random_coefficients, random_terms
from gamncv.criteria.laplace import Integrated
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.fit.scoring import average_information
from gamncv.fit.search import Optimum, Score
from gamncv.inference.posterior import Posterior, Uncertainty
from gamncv.inference.smoothing import MOST_DIFFERENCED as MOST_VARIANCES
from gamncv.inference.smoothing import curvature, root_with_scale
from gamncv.linalg.interface import Factor

MANY_GROUPS = 500
"""With as many in every term, the average information is as good as the score's own Hessian."""
MOST_DIFFERENCED = 100
"""Coefficients along which the curvature of a log determinant is found. Each takes a pass."""
NEGLIGIBLE_SHARE = 0.01
"""Of the least information about a log variance. If an approximate log determinant errs by less,
its curvature stands in for the exact one."""


def variance_parameters(model: Model, problem: Problem) -> Mask:
    """Which sp belong to random effects or a latent process, and are estimated."""
    return problem.penalty.acting_on(random_coefficients(model, problem)) & (model.sp < 0)


def shared_coefficients(model: Model, problem: Problem) -> Index:
    """Those that are no group's random effect. The unpenalized ones come first, and those of terms
    with many levels last."""
    dense = problem.coordinates.positions(model.matrix.dense_columns)
    order = np.lexsort([problem.penalty.penalized, ~np.isin(np.arange(problem.penalty.p), dense)])
    return order[~random_coefficients(model, problem)[order]]


class VarianceErrors(NamedTuple):
    """How the errors of the variances and of the coefficients go together."""

    root: Array
    """Of the covariance of all the log sp, and then log phi."""
    moves: Array
    """Column for column, the errors that those, and those of theta, give beta. They matter where
    random effects are integrated out: there a larger variance calls for larger slopes. Elsewhere
    there are no columns."""


class Variances(NamedTuple):
    """The errors of their estimates, with the smoothness of the other terms taken as known."""

    root: Array
    """Of the covariance of all the log sp, and then log phi."""
    joint: VarianceErrors
    errors: ErrorModel | None
    """The model's, and if it is latent, with its estimates and their covariance."""

    @classmethod
    def of(
        cls, model: Model, score: Score, optimum: Optimum, marginal: bool, H: Factor | None
    ) -> Self:
        """The `root` is from the Hessian of a `marginal` likelihood if the model is linear. Others
        take the working model's: there an estimate grows with its standard error, so their ratio
        varies less than the variance's own error would have it. H is any `integrated_hessian`."""
        problem, fit = score.problem, optimum.fit
        own, moves = variance_parameters(model, problem), np.zeros((len(fit.beta), 0))
        many = all(term.basis.size >= MANY_GROUPS for term in random_terms(model))
        if marginal and problem.quadratic and not many:
            hessian = curvature(score, optimum, own)[0]
        else:
            hessian = average_information(problem, fit, own) if own.any() else np.zeros((0, 0))
        root = np.zeros((len(own) + 1, len(hessian) + 1))
        found = root_with_scale(score, optimum, own, hessian)
        root[np.r_[own, True], : found.shape[1]] = found
        errors, criterion, known = model.errors, score.criterion, None
        if H and isinstance(criterion, Integrated) and own.sum() <= MOST_VARIANCES:
            near, omitted = criterion.near(problem, fit), fit.H.approximation_error
            close = omitted <= NEGLIGIBLE_SHARE * hessian.diagonal().min(initial=np.inf)
            known = criterion.curvature(near if close else problem, fit, optimum.theta, own, H)
        joint = root
        if H or model.latent:
            hessian, J = known or curvature(score, optimum, own, central=False)
            found = covariance_root(hessian)
            moves, joint = J @ found if H else moves, np.zeros((len(root), len(found)))
            joint[:-1][own], joint[-1] = (
                found[: own.sum()],
                found[-1] if criterion.estimates_scale else 0,
            )
        if errors and errors.latent:
            errors = latent_estimates(errors, score, optimum, found[: own.sum()], found[-1])
        return cls(root, VarianceErrors(joint, moves), errors)


def latent_estimates(
    errors: ErrorModel, score: Score, optimum: Optimum, of_rho: Array, of_last: Array
) -> ErrorModel:
    """Given rows of a root of the covariance of the log sp, and of the score's last argument.

    The process's variance is phi over its first sp.
    """
    t, root = np.log(optimum.fit.sp[-len(errors.t) :]), np.zeros((len(errors.t), len(of_last)))
    root[errors.free], estimated = of_rho[-errors.estimated :], score.criterion.estimates_scale
    log_phi = optimum.theta[-1] if estimated else np.log(score.problem.scale or 1.0)
    t[0], root[0] = (log_phi - t[0]) / 2, (estimated * of_last - root[0]) / 2
    return errors.revised(t=t, root=root)


def integrated_hessian(model: Model, score: Score, optimum: Optimum) -> Factor:
    """That of the marginal likelihood in the coefficients, given the variances."""
    problem, criterion = score.problem, score.criterion
    assert isinstance(criterion, Integrated)
    j = shared_coefficients(model, problem)
    j = j[np.isin(j, problem.coordinates.positions(model.matrix.dense_columns))][:MOST_DIFFERENCED]
    factor = optimum.fit.H
    if len(j) and optimum.fit.converged:
        near = criterion.near(problem, optimum.fit)
        hessian = criterion.hessian(near, optimum.fit, optimum.theta, j)
        factor = hessian.factor_beside(factor) or factor
    return factor


def integrated_covariance(posterior: Posterior, H: Factor) -> Uncertainty:
    return posterior.bayesian()._replace(total=H.covariance() * posterior.scale)
