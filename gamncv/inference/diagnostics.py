"""What may be wrong with a fit, each as a sentence for a warning and for the summary."""

from collections.abc import Iterator

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.empty_folds import unpredictable_effects
from gamncv.errors import ConvergenceWarning, GamWarning, listing
from gamncv.families import Family
from gamncv.fit.criterion import Criterion
from gamncv.fit.newton import Problem
from gamncv.fit.rows import Chunk
from gamncv.fit.search import RANGE, Optimum, Score
from gamncv.inference.estimate import Estimate
from gamncv.inference.random_effects import doubts

COLLAPSED = 1e-7
"""The share of its starting information that is left to a direction running off to infinity."""


def diagnose(
    estimate: Estimate, problem: Problem, criterion: Criterion, remedy: str | None = None
) -> list[tuple[str, type[GamWarning]]]:
    """`remedy` is for a failure to converge whose cause is known."""
    found: list[tuple[str, type[GamWarning]]] = []
    if failure := estimate.optimum.failure:
        remedy = (
            remedy or "Raise the limits in control=, simplify the model, or try another method."
        )
        found.append((f"The fit did not converge: {failure}. {remedy}", ConvergenceWarning))
    separation = list(_separation(estimate, problem))
    others = [*_aliases(estimate), *separation, *_folds(estimate, criterion)]
    others += [*light_weights(problem), *(() if separation else doubts(estimate, problem))]
    return found + [(message, GamWarning) for message in others]


def _aliases(estimate: Estimate) -> Iterator[str]:
    design, kept = estimate.model.design, estimate.coordinates.kept
    columns, smooths, head = [], [], estimate.model.data.sample.table.head()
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
    if estimate.method.cross_validates and (terms := list(unpredictable_effects(estimate.model))):
        yield (
            f"{criterion.name} cannot estimate {listing(terms)}: the neighbourhoods "
            f"'{estimate.model.nei!r}' leave out all the rows of a level together, so its effect "
            "never helps to predict them, and its variance is arbitrary, often near zero. Use "
            "method='REML', or narrower neighbourhoods such as nei.window(h, by=...); or remove "
            "the term, since the bands already allow for correlation within the groups."
        )
    if estimate.validation and (count := estimate.validation.indefinite):
        yield (
            f"{count} of {estimate.model.data.counts.folds} folds have an indefinite Hessian, so "
            "their steps may be poor. Look for influential rows, or simplify the model."
        )
    if estimate.validation and np.isnan(estimate.validation.score):
        yield (
            "ncv_score is NaN: dropping a fold steps outside the domain of the family's loss. "
            "Fit with method='QNCV' for a score that is finite everywhere."
        )


def _separation(estimate: Estimate, problem: Problem) -> Iterator[str]:
    """The terms along which the loss has gone flat because fitted values reached their limit."""
    if not problem.family.separable:
        return
    fit, before = estimate.optimum.fit, estimate.optimum.start_information
    share, direction = (fit.at.hessian + fit.S).least_ratio(before + fit.S)
    if share < COLLAPSED:
        names = estimate.model.names_along(direction, estimate.coordinates)
        yield (
            f"{problem.family.separation.format(names)}, so those estimates and their standard "
            "errors mean little. Merge the levels concerned, or remove the term."
        )


FAR = 5.0
"""How far from its start, on the log scale, a parameter must be for its optimum to be tested."""
RISE = 0.01
"""In log likelihood: the least that one more unit costs beyond a true optimum."""
WIDEST = 300.0
"""A range of log hazards whose ratios, once squared, are near the limits of floating point."""
LIGHT = 0.2
"""Weights that count copies are in doubt if their mean is below this."""

RESCALE = "Divide the weights by their mean, so that they sum to the number of rows."


def runaway(score: Score, optimum: Optimum) -> tuple[str, str] | None:
    """The cause and the remedy, if a parameter is on its way to a limit at which the fit fails."""
    problem = score.problem
    if not problem.family.has_likelihood:
        return None
    if problem.family.has_baseline and optimum.failure and _span(problem, optimum) > WIDEST:
        return f"the hazard ratios ran away beyond exp({WIDEST:g})", (
            "Remove any term that puts the events in order, which makes the likelihood monotone "
            "and its estimate infinite; or take the log of a covariate with outlying values."
        )
    with np.errstate(all="ignore"):
        cause = _parameter(score, optimum) or _spread(problem, optimum)
    if cause is None:
        return None
    return cause, RESCALE if light_weights(problem) else (
        "Look for responses that the model fits exactly, such as ties or a constant group, and "
        "for too many terms. Or use another family, or change its own arguments."
    )


def light_weights(problem: Problem) -> list[str]:
    """A warning, if the size of the weights matters and they stand for few rows."""
    family, rows = problem.family, problem.data
    relative = not family.has_likelihood or (family.ordinary and not family.known_scale)
    if relative or (family.weights_set_spread and not family.discrete):
        return []
    if (total := rows.total(_copies)) >= LIGHT * rows.n:
        return []
    return [
        f"The weights sum to {total:.3g} over {rows.n:,} rows. The {family.name} family reads them "
        "as counts, so it takes the data for a sample of that size in the likelihood, in AIC and "
        f"in whatever rests on them. {RESCALE}"
    ]


def _parameter(score: Score, optimum: Optimum) -> str | None:
    """One that is far from its start, where the score does not turn upwards."""
    problem, family, at = score.problem, score.problem.family, optimum.fit.at
    if not len(optimum.theta):
        return None
    sample = problem.data.sample
    constant, start = (np.array(x, float) for x in family.start(sample.y, sample.w))
    if not family.ordinary and len(optimum.theta) > len(at.theta):
        # Rounding error stops the scale of an exact fit, at what then looks like an optimum.
        null = np.mean(family.loss(sample.y, family.guess(sample.y, constant), at.theta))
        if optimum.theta[-1] < np.log(null) - RANGE:
            return f"the scale ran away to {np.exp(optimum.theta[-1]):.2g}"
    moves = optimum.theta - np.r_[start, np.log(problem.rough_scale(at))][: len(optimum.theta)]
    x = np.r_[np.log(optimum.fit.sp[score.sp < 0]), optimum.theta]
    for j in np.flatnonzero(np.abs(moves) > FAR):
        own, upwards = j < len(at.theta), bool(moves[j] > 0)
        # An ordinary family's coefficients are free of phi, and an exact fit rightly makes it zero.
        if family.harmless_limit(int(j), upwards) if own else family.ordinary and not upwards:
            continue
        step = np.sign(moves[j]) * np.eye(len(x))[len(x) - len(moves) + j]
        if (beyond := score.evaluate(x + step, at)) is None:
            if score.met_undefined and optimum.failure is None and abs(moves[j]) < RANGE - 1:
                continue
        elif beyond.value - optimum.score > RISE * beyond.unit:
            continue
        if not own:
            return f"the scale ran away to {np.exp(optimum.theta[j]):.2g}"
        return _describe(family, at.theta, int(j), upwards)
    return None


def _describe(family: Family, theta: Array, j: int, upwards: bool) -> str:
    """By the first of the family's parameters that theta[j] moves."""
    here, there = (family.parameters(theta + move * np.eye(len(theta))[j]) for move in (0, 1))
    name = next((name for name in here if here[name] != there[name]), None)
    what = f"parameter {j + 1}" if name is None else f"{name} (at {here[name]:.2g})"
    return (
        f"the {family.name} family's {what} ran away to its {'upper' if upwards else 'lower'} limit"
    )


def _spread(problem: Problem, optimum: Optimum) -> str | None:
    """The same, where the spread has a linear predictor."""
    family, rows = problem.family, problem.data
    if family.K == 1:
        return None
    size = float(np.std(family.values(rows.sample.y))) or 1.0
    count = rows.total(_vanished, family, optimum.fit.beta, size)
    cause = f"the {family.name} family's scale ran away to its lower limit in {count:,} rows"
    return cause if count else None


def _span(problem: Problem, optimum: Optimum) -> float:
    return float(np.ptp(problem.data.whole.chunk().eta(optimum.fit.beta)))


def _vanished(chunk: Chunk, family: Family, beta: Array, size: float) -> int:
    return int(family.vanished_spread(chunk.eta(beta), size).sum())


def _copies(chunk: Chunk) -> float:
    rows = chunk
    return float(np.sum(rows.w if rows.trials is None else rows.w / rows.trials))
