"""From a model to its estimate."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gamncv.control import Control
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.variances import FITTED, VarianceModel
from gamncv.criteria.correlated import is_conclusive, latent_starts, least_scale, with_errors
from gamncv.criteria.integration import Integration
from gamncv.criteria.methods import Method
from gamncv.criteria.reml import REML
from gamncv.errors import GamWarning, warn
from gamncv.fit.anchoring import approximable, approximated, exact_optimum, rough
from gamncv.fit.bfgs import NEGLIGIBLE
from gamncv.fit.criterion import Criterion
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.fit.search import Optimum, Score, optimize
from gamncv.inference.averaging import Average
from gamncv.inference.baseline import with_baseline
from gamncv.inference.diagnostics import diagnose, runaway
from gamncv.inference.estimate import Estimate
from gamncv.runtime import report_stage


class Minimized(NamedTuple):
    """The model and the method, with any process and nodes of quadrature settled; their problem
    and criterion; and where that is least."""

    model: Model
    method: Method
    problem: Problem
    criterion: Criterion
    optimum: Optimum


def fit_model(model: Model, method: Method, control: Control) -> Estimate:
    """The last steps of `gam()`, for the models that other entry points and pilots set up."""
    with model.cores():
        return infer(minimize(model, method, control), control)


def minimize(
    model: Model, method: Method, control: Control, average: Average | None = None
) -> Minimized:
    """An `average` over the correlation takes the place of the search."""
    if average is not None:
        return Minimized(model, method, *average.scored(model, method))
    if model.errors is None:
        return _minimize(model, method, control, model.problem())
    search = _with_latent if model.errors.latent else _with_errors
    return search(model, model.errors, method, control)


def _minimize(model: Model, method: Method, control: Control, problem: Problem) -> Minimized:
    criterion = method.criterion(model, problem)
    if method.nodes == 0:
        optimum = None
        if isinstance(criterion, REML) and approximable(problem, problem.penalty.penalized):
            start = optimize(approximated(problem), criterion, model.sp, rough(control))
            optimum = exact_optimum(Score(problem, criterion, model.sp, control), start)
        optimum = optimum or optimize(problem, criterion, model.sp, control)
        return Minimized(model, method, problem, criterion, optimum)
    assert isinstance(criterion, REML)
    optimum, integrated, nodes = Integration(model, problem, criterion).optimum(
        method.nodes, control
    )
    return Minimized(model, replace(method, nodes=nodes), problem, integrated, optimum)


MOST_ROUNDS, SETTLED = 30, 1e-4
"""A variance function of the fitted values is found again until no log sd moves by this much."""


def _with_errors(model: Model, errors: ErrorModel, method: Method, control: Control) -> Minimized:
    def once(errors: ErrorModel) -> Minimized:
        given = replace(model, errors=errors)
        if not errors.estimated:
            return _minimize(given, method, control, given.problem())
        criterion: Any = method.criterion(model, raw := model.unwhitened_problem())
        errors, problem, optimum = with_errors(raw, errors, criterion, model.sp, control)
        return Minimized(replace(model, errors=errors), method, problem, criterion, optimum)

    if not (errors.variance and errors.variance.function.covariate == FITTED):
        return once(errors)
    rows, variance = model.data.whole.in_fit, errors.variance
    plain = replace(model, errors=None)
    found, before = _minimize(plain, method, control, plain.problem()), np.inf
    for _ in range(MOST_ROUNDS):
        beta = found.problem.coordinates.restore(found.optimum.fit.beta)
        fitted, centred = rows.predictors(model.design, beta)[0], model.scale is None
        variance = VarianceModel.of(variance.function, errors.columns, fitted, centred)
        t = np.r_[errors.own, variance.start()]
        found = once(errors.revised(variance=variance, t=t))
        assert found.model.errors is not None
        if np.abs((now := np.log(found.model.errors.spreads())) - before).max() < SETTLED:
            return found
        before = now
    failure = f"the fitted values and {variance.function!r} kept changing each other"
    return found._replace(optimum=replace(found.optimum, failure=failure))


COLLAPSED = "the scale collapsed as the latent process took its place, where Laplace's method fails"


def _with_latent(model: Model, errors: ErrorModel, method: Method, control: Control) -> Minimized:
    """From the likeliest start; and from others, if that fails or its end is in doubt."""
    problem, found = model.problem(), None
    problem = replace(problem, min_scale=least_scale(problem))
    for t in latent_starts(errors, problem):
        penalty: Any = problem.penalty
        started = replace(problem, penalty=replace(penalty, errors=errors.at(t)))
        if (first := problem.first_sp) is not None:
            started = replace(started, first_sp=np.r_[first[: -len(t)], np.exp(t)])
        end = _minimize(model, method, control, started)
        if problem.min_scale and np.exp(end.optimum.theta[-1]) < 1.01 * problem.min_scale:
            return found or end._replace(optimum=replace(end.optimum, failure=COLLAPSED))
        if found is None or _improves(end.optimum, found.optimum):
            found = end
        own = np.log(found.optimum.fit.sp[1 - len(t) :])
        if not found.optimum.failure and is_conclusive(errors, own):
            break
    assert found is not None
    return found


def _improves(new: Optimum, old: Optimum) -> bool:
    allowed = NEGLIGIBLE * (bool(old.failure) - bool(new.failure))
    return new.score < old.score + allowed - 1e-6


def infer(found: Minimized, control: Control, average: Average | None = None) -> Estimate:
    """Degrees of freedom, the default covariance, and whatever may be wrong with the fit."""
    report_stage("covariance")
    model, method, problem, criterion, optimum = found
    if average is None:
        ran_away = runaway(Score(problem, criterion, model.sp, control), optimum)
    else:
        ran_away = runaway(average.linearized.score, average.linearized.optimum)
    cause, remedy = ran_away or (None, None)
    if optimum.failure == COLLAPSED:
        cause, remedy = COLLAPSED, "Fix the correlation at a plausible value, or use NCV with nei=."
    if model.errors and model.errors.failure and not (cause or optimum.failure):
        cause, remedy = model.errors.failure, model.errors.remedy
    optimum = replace(optimum, failure=cause or optimum.failure)
    model = with_baseline(model, problem.coordinates.restore(optimum.fit.beta))
    averaged = average.results(optimum.fit.beta) if average else None
    estimate = Estimate.of(model, method, control, problem, criterion, optimum, averaged)
    for term in model.design.terms if average else ():
        own = problem.coordinates.positions(term.columns)
        if average and term.smooth and (test := average.test(own, term.predictors[0])):
            estimate.tests[term.label] = test
    if model.nei_given and not method.cross_validates:
        estimate.cross_validate(problem)
    estimate.warnings = diagnose(estimate, problem, criterion, remedy)
    estimate.warnings += [(message, GamWarning) for message in model.pilot_warnings]
    if not model.data.local:  # so that the summary outlives the cluster
        _ = estimate.goodness
    return estimate


def with_warnings(estimate: Estimate) -> Estimate:
    """Issue the warnings of an estimate that the user is about to get."""
    for message, category in estimate.warnings:
        warn(message, category)
    return estimate
