"""What a check finds, and what to try about it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import DataError, FitError, GamError, NeighbourhoodError
from gamncv.inference.basis_size import k_test
from gamncv.inference.choice import Survey
from gamncv.inference.correlogram import score_residuals
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds
from gamncv.nei.automatic import Auto
from gamncv.nei.places import looks
from gamncv.results.check.leftover import Leftover, likeliest_ruler, ruler_for
from gamncv.results.check.report import Check, Problem
from gamncv.results.residuals import residuals
from gamncv.results.summary import convergence

FULL = 0.8
"""The share of its basis beyond which a smooth may be held back by it."""
LEVEL = 0.05


def check(estimate: Estimate, look: Auto, data: Any) -> Check:
    model = estimate.model
    if not model.data.local:
        raise DataError(
            "check() needs the rows in memory, but this fit's stayed on the cluster. Fit the "
            "model to an unbroken part, such as data.partitions[0].compute(), and check that."
        )
    shard = model.data.whole
    e = score_residuals(model.family, shard.observed, estimate.eta, estimate.theta)
    declared = shard.neighbours if shard.neighbours.correlated else None
    heeded = declared if estimate.method.cross_validates else None
    ruler = ruler_for(model, look, data) if look.columns else None
    ruler = ruler or likeliest_ruler(model, e[0], heeded, data)
    leftover: Leftover | None = None
    try:
        leftover = Leftover.of(model, ruler, heeded, estimate.method.correlation)
        said = _describe(leftover, heeded is not None, estimate.method.correlated)
        if estimate.method.correlated and not declared and leftover.survey.correlogram.reach:
            # Correlation that the fit allows for must not pass for a pattern that a basis missed.
            declared = leftover.survey.nei.resolve(ruler.frame)
    except (NeighbourhoodError, FitError) as error:
        said = f"not examined, because the pilot fit failed. {error}"

    basis, optimum = _basis_table(estimate, e, declared, leftover), estimate.optimum
    problems = [*_doubts(estimate), *_small_bases(basis), *_correlation(estimate, leftover)]
    steps = convergence(optimum.iterations, optimum.failure)
    return Check(
        converged=optimum.failure is None,
        basis=basis,
        correlation=leftover.table() if leftover else pd.DataFrame(),
        residuals=_residual_table(estimate),
        nei=leftover.survey.nei if leftover and leftover.found else None,
        _problems=problems,
        _convergence=f"{estimate.criterion_name} {steps}",
        _correlation=said,
        _direction=ruler.look.direction,
        _unit=ruler.unit,
    )


def _basis_table(
    estimate: Estimate, e: Array, folds: Folds | None, leftover: Leftover | None
) -> pd.DataFrame:
    rows, shard = {}, estimate.model.data.whole
    for place, term in enumerate(estimate.model.design.terms):
        if term.smooth is None:
            continue
        size, test = term.smooth.size, partial(k_test, term.smooth, shard, e[term.predictors[0]])
        edf = estimate.posterior.edf[estimate.coordinates.positions(term.columns)].sum()
        index, p = test(folds)
        small = bool(p < LEVEL and edf > FULL * size)
        if small and leftover and leftover.found and _is_noise(leftover.survey, place, size):
            small = test(leftover.survey.nei.resolve(leftover.survey.ruler.frame))[1] < LEVEL
        rows[term.label] = size, edf, index, p, small
    columns = ["k", "edf", "k_index", "p_value", "too_small"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def _is_noise(survey: Survey, place: int, size: int) -> bool:
    """Whether the correlation cannot be a pattern that the term at this place has missed.

    Such a pattern would fill the pilot's basis too, and span about a basis function's rows.
    """
    ruler = survey.ruler
    spacing = len(ruler.group) / (ruler.group.max() + 1) / size
    short = ruler.crowd(survey.correlogram.reach or 0) < spacing / 4
    return survey.doubt is None and bool(short or survey.edf[place] < FULL * size)


def _residual_table(estimate: Estimate) -> pd.DataFrame:
    family, shard = estimate.model.family, estimate.model.data.whole
    columns = {
        "predictor": estimate.eta[0],
        "fitted": family.mean(estimate.eta, estimate.theta),
        "response": family.values(shard.observed.y),
        "residual": residuals(estimate, None),
    }
    with suppress(GamError):  # some families state no distribution
        columns["quantile_residual"] = residuals(estimate, "quantile")
    return pd.DataFrame(columns, shard.sample.index[shard.sample.complete])[shard.observed.w > 0]


def _describe(leftover: Leftover, has_neighbours: bool, has_model: bool) -> str:
    text = f"the residuals of a pilot fit that cannot follow the noise {leftover.survey.finding}"
    if leftover.survey.correlogram.reach is None:
        return text
    if not (has_neighbours or has_model):
        return text if leftover.found else f"{text}, but too weakly to act on"
    share = "some" if leftover.found else "little or none"
    where = "beyond the fit's correlation=" if has_model else "outside the neighbourhoods"
    return f"{text}; {share} of that lies {where}"


def _doubts(estimate: Estimate) -> Iterator[Problem]:
    """The fit's warnings, each of which has a sentence of cause and then its remedy."""
    for doubt, _ in estimate.doubts:
        cause, stop, remedy = doubt.partition(". ")
        yield Problem(cause + stop.strip(), remedy)


def _small_bases(basis: pd.DataFrame) -> Iterator[Problem]:
    for label in basis.index[basis["too_small"].astype(bool)]:
        yield Problem(
            f"The basis of {label} looks too small.",
            f"Double k in {label}, and keep the larger basis if its edf rises much.",
        )


def _correlation(estimate: Estimate, leftover: Leftover | None) -> Iterator[Problem]:
    if leftover is None:
        return
    model, survey = estimate.model, leftover.survey
    if leftover.found:
        code, look = f"nei=nei.{survey.nei!r}", survey.ruler.look
        if model.data.census.correlated and looks(model.nei) != [look]:
            code = f"nei=fit.nei | nei.{survey.nei!r}"
        if not estimate.method.cross_validates:
            code = f"method='NCV', {code}"
        cause = f"The residuals are correlated {look.direction}, beyond what the fit allows for"
        remedy = f"Refit with {code}"
        if estimate.method.correlated:
            remedy += "\nLeave out correlation= for that, or else give GCCV a stronger one."
        if survey.doubt:
            remedy += "\nIt may be signal instead: look too for a missing term or too small a k."
        yield Problem(f"{cause}: expect rough smooths and narrow bands.", remedy)
    elif survey.confounded and model.data.census.correlated and not model.choice:
        cause, _, remedy = str(survey.doubt).partition(". ")
        yield Problem(f"{cause}.", remedy)
