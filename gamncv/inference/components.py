"""Smoothing parameters read as variances: a penalty sp S is a prior of precision sp S / phi."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gamncv.arrays import Array
from gamncv.fitting.problem import Problem
from gamncv.formula import Design
from gamncv.inference.aic import FLAT, curvature
from gamncv.inference.estimate import Estimate


class Components(NamedTuple):
    """One entry for each smoothing parameter, and a last for the scale."""

    std_dev: Array
    log_se: Array
    """The standard error of log std_dev, or NaN where there is none."""


def components(estimate: Estimate) -> Components:
    model, sp = estimate.model, estimate.optimum.fit.sp
    phi, log_se = estimate.posterior.scale, np.full(len(sp) + 1, np.nan)
    if estimate.method.marginal:
        with estimate.reopened() as problem:
            phi, root = _scale_and_root(estimate, problem)
        # log std_dev is (log phi - rho) / 2, and for the scale log phi / 2.
        root[:-1] -= root[-1]
        log_se[np.r_[model.sp < 0, True]] = np.linalg.norm(root, axis=1) / 2
    with np.errstate(divide="ignore"):
        return Components(np.sqrt(phi / np.r_[sp * _scalings(model.design), 1]), log_se)


def _scale_and_root(estimate: Estimate, problem: Problem) -> tuple[float, Array]:
    """The score's own phi, and a root of the covariance of the free rho and then log phi."""
    model, method, optimum = estimate.model, estimate.method, estimate.optimum
    score = estimate.score_function(problem)
    hessian, _ = curvature(score, optimum)
    curvatures, axes = np.linalg.eigh(hessian)
    root, free = axes / np.sqrt(np.maximum(np.abs(curvatures), FLAT)), model.sp < 0
    of_rho = root[: free.sum()]
    if score.criterion.estimates_scale:
        return float(np.exp(optimum.theta[-1])), np.vstack([of_rho, root[-1]])
    if model.scale is not None:
        return model.scale, np.vstack([of_rho, np.zeros(len(root))])

    # Least squares has phi profiled out. It follows rho, and has an error of its own besides.
    fit = optimum.fit
    roughness = fit.sp * (problem.penalty.times(fit.beta) @ fit.beta)
    squares = 2 * fit.at.value + roughness.sum()
    df = problem.rows.n / method.gamma - problem.penalty.null_dim * (method.name == "REML")
    root = block_diag(of_rho, np.sqrt(2 / df))
    root[-1, :-1] = roughness[free] / squares @ of_rho
    return float(squares / (method.gamma * df)), root


def _scalings(design: Design) -> Array:
    """For each smoothing parameter, the factor by which its penalty was scaled."""
    by_label = {
        penalty.label: penalty.scaling
        for term in design.terms
        if term.smooth
        for penalty in term.smooth.penalties
    }
    return np.array([by_label.get(label, 1.0) for label in design.sp_labels])
