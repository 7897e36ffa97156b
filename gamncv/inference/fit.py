"""From a model to its estimate."""

from dataclasses import replace

from gamncv.control import Control
from gamncv.criteria.integration import Integration
from gamncv.criteria.methods import Method
from gamncv.criteria.reml import REML
from gamncv.errors import GamWarning, warn
from gamncv.fit.criterion import Criterion
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.fit.search import Optimum, Score, optimize
from gamncv.inference.averaging import Average
from gamncv.inference.baseline import with_baseline
from gamncv.inference.diagnostics import diagnose, runaway
from gamncv.inference.estimate import Estimate
from gamncv.runtime import report_stage
from gamncv.smooths.grouped import RandomEffect


def fit_model(model: Model, method: Method, control: Control) -> Estimate:
    """The last steps of `gam()`, for the models that other entry points and pilots set up."""
    with model.cores():
        problem = model.problem()
        method, criterion, optimum = minimize(model, method, control, problem)
        return infer(model, method, control, problem, criterion, optimum)


def minimize(
    model: Model, method: Method, control: Control, problem: Problem
) -> tuple[Method, Criterion, Optimum]:
    """The method with its nodes of quadrature settled, its criterion, and where that is least."""
    criterion = method.criterion(model, problem)
    if method.nodes == 0:
        return method, criterion, optimize(problem, criterion, model.sp, control)
    assert isinstance(criterion, REML)
    optimum, integrated, nodes = Integration(model, problem, criterion).optimum(
        method.nodes, control
    )
    return replace(method, nodes=nodes), integrated, optimum


def infer(
    model: Model,
    method: Method,
    control: Control,
    problem: Problem,
    criterion: Criterion,
    optimum: Optimum,
    average: Average | None = None,
) -> Estimate:
    """Degrees of freedom, the default covariance, and whatever may be wrong with the fit."""
    report_stage("covariance")
    cause, remedy = runaway(Score(problem, criterion, model.sp, control), optimum) or (None, None)
    if model.errors and model.errors.failure and not (cause or optimum.failure):
        cause, remedy = model.errors.failure, model.errors.remedy
    optimum = replace(optimum, failure=cause or optimum.failure)
    model = with_baseline(model, problem.coordinates.restore(optimum.fit.beta))
    estimate = Estimate.of(model, method, control, problem, criterion, optimum)
    if average is not None:
        found = average.results(estimate.posterior, estimate.covariance())
        estimate.posterior = replace(found[0], satterthwaite=estimate.posterior.satterthwaite)
        estimate.covariances["averaged"] = found[1]
        for term in model.design.terms:
            own = problem.coordinates.positions(term.columns)
            if term.smooth and len(own) and not isinstance(term.smooth.basis, RandomEffect):
                estimate.tests[term.label] = average.test(own)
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
