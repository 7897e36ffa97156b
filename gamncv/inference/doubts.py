"""Reasons to doubt a fit, each as a sentence for a warning and for the summary."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh

from gamncv.errors import ConvergenceWarning, GamWarning
from gamncv.fitting.criterion import Criterion
from gamncv.fitting.model import listing
from gamncv.fitting.problem import Problem
from gamncv.inference.estimate import Estimate

COLLAPSED = 1e-7
"""The share of its starting information that is left to a direction running off to infinity."""


def doubts(
    estimate: Estimate, problem: Problem, criterion: Criterion
) -> list[tuple[str, type[GamWarning]]]:
    found: list[tuple[str, type[GamWarning]]] = []
    if failure := estimate.optimum.failure:
        remedy = "Raise the limits in control=, simplify the model, or try another method."
        found.append((f"The fit did not converge: {failure}. {remedy}", ConvergenceWarning))
    others = [*_aliases(estimate), *_separation(estimate, problem), *_folds(estimate, criterion)]
    return found + [(message, GamWarning) for message in others]


def _aliases(estimate: Estimate) -> Iterator[str]:
    design, kept = estimate.model.design, estimate.coordinates.kept
    columns, smooths, head = [], [], estimate.model.data.glimpse.sample.table.head()
    for term in design.terms:
        if term.smooth is None:
            columns += np.array(design.names[term.columns])[~kept[term.columns]].tolist()
        # A sum over fixed lags cannot see functions of the lag alone, and no formula mends that.
        elif not kept[term.columns].all() and head[term.variables[0]].ndim == 1:
            smooths.append(term.label)
    if columns:
        yield (
            f"The model is rank deficient: {listing(columns)} can be made from other columns, so "
            "the coefficient is set to zero. Remove it from the formula."
        )
    if smooths:
        yield (
            f"The model is rank deficient: the unpenalized part of {listing(smooths)} repeats "
            "earlier terms, and is left out of it. The fit is not affected. To avoid this, remove "
            "the term that is repeated."
        )


def _folds(estimate: Estimate, criterion: Criterion) -> Iterator[str]:
    optimum = estimate.optimum
    if optimum.met_undefined and (optimum.failure or criterion.name == "NCV"):
        yield (
            f"The {criterion.name} score does not exist at some smoothing parameters, which were "
            f"avoided. {criterion.undefined_remedy}"
        )
    if estimate.validation and (count := estimate.validation.indefinite):
        yield (
            f"{count} of {estimate.model.data.census.folds} folds have an indefinite Hessian, so "
            "their steps may be poor. Look for influential rows, or simplify the model."
        )
    if estimate.validation and np.isnan(estimate.validation.score):
        yield (
            "ncv_score is NaN: dropping a fold steps outside the domain of the family's loss. "
            "Fit with method='QNCV' for a score that is finite everywhere."
        )


def _separation(estimate: Estimate, problem: Problem) -> Iterator[str]:
    """The terms along which the loss has gone flat because fitted values reached their limit."""
    if not problem.family.discrete:
        return
    fit, before = estimate.optimum.fit, estimate.optimum.start_information
    size = np.sqrt(before.diagonal() + fit.S.diagonal())
    now, then = ((M + fit.S) / np.outer(size, size) for M in (fit.at.hessian, before))
    shares, directions = eigh(now, then + 1e-14 * np.eye(len(size)), subset_by_index=[0, 0])
    if shares[0] < COLLAPSED:
        names = estimate.model.names_along(directions[:, 0] / size, estimate.coordinates)
        yield (
            f"Perfect separation: {names} can fit some responses exactly by growing without limit, "
            "so those estimates and their standard errors mean little. Merge the levels "
            "concerned, or remove the term."
        )
