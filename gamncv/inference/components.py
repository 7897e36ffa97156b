"""Smoothing parameters read as variances: a penalty sp S is a prior of precision sp S / phi."""

from itertools import compress, repeat
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gamncv.arrays import Array
from gamncv.criteria.correlated import WhitenedScore
from gamncv.formula import Design
from gamncv.inference.estimate import Estimate
from gamncv.inference.smoothing import curvature, root_with_errors, root_with_scale
from gamncv.linalg.penalty import Unstructured


class Components(NamedTuple):
    """Standard deviations, of which the last is the scale's."""

    labels: list[str]
    values: Array
    se: Array
    """Of the values' logs. It is NaN where there is none."""


class Correlation(NamedTuple):
    """That of any two of q effects, as Fisher's z = log((1 + (q - 1) r) / (1 - r)) / 2."""

    label: str
    z: float
    se: float
    q: int

    def at(self, errors: Array) -> Array:
        """The correlation at so many standard errors from the estimate."""
        z = self.z + np.where(errors == 0, 0, errors * self.se)
        return 1 - self.q / (self.q - 1) * expit(np.log(self.q - 1) - 2 * z)


def components(estimate: Estimate) -> tuple[Components, list[Correlation]]:
    """One standard deviation for each variance; and the correlations between random effects."""
    model, design, sp = estimate.model, estimate.model.design, estimate.optimum.fit.sp
    phi, estimated = estimate.likelihood_scale, np.r_[model.sp < 0, True]
    # A root of the covariance of log sp and log phi.
    root, of_reference = np.full((len(sp) + 1, 1), np.nan), np.zeros(1)
    if estimate.method.marginal:
        of_estimated, of_reference = _roots(estimate)
        root = np.zeros((len(sp) + 1, of_estimated.shape[1]))
        root[estimated] = of_estimated

    # log std_dev is (log phi - rho) / 2, and for the scale log phi / 2.
    with np.errstate(divide="ignore"):
        std_dev = np.sqrt(
            phi / np.r_[sp * _scalings(design, len(sp)), 1 / estimate.reference_variance]
        )
    spread = np.linalg.norm(np.vstack([root[-1] - root[:-1], root[-1] + of_reference]), axis=1) / 2
    log_se, shown = np.where(estimated, spread, np.nan), np.ones(len(root), bool)
    of_process = len(sp) - len(design.sp_labels)  # only the first of which stands for a variance
    labels, correlations = (
        [*design.sp_labels, *["process"] * of_process, "scale"],
        list[Correlation](),
    )
    shown[len(design.sp_labels) + 1 : -1] = False
    for part in design.unstructured():
        own, steps = part.variances, 1e-5 * np.eye(len(sp))[part.owners]
        found, *moved = (part.unconstrained(sp * np.exp(h)) for h in (0, *steps, *-steps))
        slopes = np.subtract(*np.split(np.array(moved), 2)).T / 2e-5 @ root[part.owners]
        slopes[: len(own)] += root[-1] / 2
        se = np.linalg.norm(slopes, axis=1)
        std_dev[own], log_se[own] = np.sqrt(phi) * np.exp(found[: len(own)]), se[: len(own)]
        shown[np.setdiff1d(part.owners, own)] = False
        if isinstance(part, Unstructured):
            names = [f"{labels[a]} with {labels[b]}" for k, b in enumerate(own) for a in own[:k]]
            q = 2
        else:
            names, q = [labels[own[0]]], part.positions.shape[1]
        correlations += map(Correlation, names, found[len(own) :], se[len(own) :], repeat(q))
    return Components(list(compress(labels, shown)), std_dev[shown], log_se[shown]), correlations


def _roots(estimate: Estimate) -> tuple[Array, Array]:
    """Of the covariance of the free log sp and log phi; and the row of that root for the log of the
    `reference_variance`."""
    model, optimum, errors = estimate.model, estimate.optimum, estimate.model.errors
    if errors is None or errors.latent or not errors.estimated:
        with estimate.problem() as problem:
            score = estimate.score_function(problem)
            root = root_with_scale(score, optimum, model.sp < 0, curvature(score, optimum)[0])
        return root, np.zeros(root.shape[1])
    with model.cores():
        score = estimate.score_function(model.unwhitened_problem(estimate.coordinates))
        whole = WhitenedScore(
            score.problem, score.criterion, score.sp, score.control, errors=errors
        )
        root, of_t = root_with_errors(whole, optimum)
    t, steps = errors.t[errors.free], 1e-5 * np.eye(errors.estimated)
    up, down = ([whole.errors_at(x).reference_variance for x in t + h] for h in (steps, -steps))
    return root, np.log(np.divide(up, down)) / 2e-5 @ of_t


def _scalings(design: Design, count: int) -> Array:
    """For each smoothing parameter, the factor by which its penalty was scaled."""
    by_label = {
        penalty.label: penalty.scaling
        for term in design.terms
        if term.smooth
        for penalty in term.smooth.penalties
    }
    found = [by_label.get(label, 1.0) for label in design.sp_labels]
    return np.r_[found, np.ones(count - len(found))]
