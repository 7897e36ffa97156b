"""Reasons to doubt a fit, each as a sentence for a warning and for the summary."""

import numpy as np
from scipy.linalg import eigh

from gamncv.errors import ConvergenceWarning, GamWarning
from gamncv.fitting.criterion import Criterion
from gamncv.fitting.problem import Problem
from gamncv.inference.estimate import Estimate

COLLAPSED = 1e-7
"""The share of its starting information that is left to a direction running off to infinity."""


def doubts(
    estimate: Estimate, problem: Problem, criterion: Criterion
) -> list[tuple[str, type[GamWarning]]]:
    optimum, found = estimate.optimum, []
    if optimum.failure is not None:
        found.append(
            f"The fit did not converge: {optimum.failure}. Raise the limits in control=, "
            "simplify the model, or try another method."
        )
    categories: list[type[GamWarning]] = [ConvergenceWarning] * len(found)
    if optimum.met_undefined and (optimum.failure or criterion.name == "NCV"):
        found.append(
            f"The {criterion.name} score does not exist at some smoothing parameters, which "
            f"were avoided. {criterion.undefined_remedy}"
        )
    if separated := _separation(estimate, problem):
        found.append(
            f"Perfect separation: {separated} can fit some responses exactly by growing without "
            "limit, so those estimates and their standard errors mean little. Merge the levels "
            "concerned, or remove the term."
        )
    if estimate.validation and (count := estimate.validation.indefinite):
        found.append(
            f"{count} of {len(estimate.model.folds)} folds have an indefinite Hessian, so their "
            "steps may be poor. Look for influential rows, or compare with method='REML'."
        )
    if estimate.method.cross_validates is False and np.isnan(estimate.ncv_score or 0):
        found.append(
            "ncv_score is NaN: dropping a fold steps outside the domain of the family's loss. "
            "Fit with method='QNCV' for a score that is finite everywhere."
        )
    categories += [GamWarning] * (len(found) - len(categories))
    return list(zip(found, categories, strict=True))


def _separation(estimate: Estimate, problem: Problem) -> str | None:
    """The terms along which the loss has gone flat because fitted values reached their limit."""
    if not problem.family.discrete:
        return None
    fit, before = estimate.optimum.fit, estimate.optimum.start_information
    size = np.sqrt(before.diagonal() + fit.S.diagonal())
    now, then = ((M + fit.S) / np.outer(size, size) for M in (fit.at.hessian, before))
    shares, directions = eigh(now, then + 1e-14 * np.eye(len(size)), subset_by_index=[0, 0])
    if shares[0] > COLLAPSED:
        return None
    return estimate.model.names_along(directions[:, 0] / size, estimate.coordinates)
