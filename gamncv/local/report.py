"""From the search's last fit to the result: the scale, the bands and the facts of the summary."""

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.local.noise import AmongNeighbours, Correlated
from gamncv.local.predictor import Predictor
from gamncv.local.problem import Problem
from gamncv.local.result import LocalGAM
from gamncv.local.scores import GCCV, NCV, UBRE, Criterion, edf
from gamncv.local.search import Point
from gamncv.results.summary import convergence, rows_used


def report(
    problem: Problem,
    method: str,
    criterion: Criterion,
    point: Point,
    history: list[Array],
    failure: str | None,
) -> LocalGAM:
    model, fit, labels = problem.model, point.fit, [term.label for term in problem.terms]
    e, n = np.sqrt(fit.system.w) * fit.residuals, len(problem.X)
    C: Correlated | None = None
    spent, noise, details = edf(fit), "independent rows", []
    if isinstance(criterion, GCCV):
        C, spent, noise = criterion.C, criterion.spent(fit), "that correlation"
        details = [("Correlation", criterion.C.label)]
    elif isinstance(criterion, NCV):
        details = [("Neighbourhoods", repr(problem.nei))]
        if criterion.folds.correlated:
            eta = np.empty(n)
            eta[criterion.folds.predict_rows] = criterion.held_out(fit)
            w, residuals = model.working(eta)
            C = among = AmongNeighbours.of(criterion.folds, np.sqrt(w) * residuals)
            noise = f"a mean correlation of {among.mean:.2f} between neighbours"
    known, method = model.family.known_scale, "UBRE" if isinstance(criterion, UBRE) else method
    scale = 1.0 if known else float(e @ e / (n - spent)) if spent < n else np.nan

    facts = [
        ("Fit", f"edf = {edf(fit):.2f}   Deviance = {fit.deviance:.5g}   Scale = {scale:.5g}"),
        ("Rows", rows_used(problem.data)),
        ("Criterion", f"{method} = {point.score:.6g}"),
        *details,
        ("Bands", f"for {noise}, with an allowance for smoothing bias"),
        ("Convergence", convergence(len(history) - 1, failure)),
    ]
    if failure:
        remedy = "Raise the limits in control=, fix larger bandwidths, or use fewer terms."
        facts.append(("Warning", f"The fit did not converge: {failure}. {remedy}"))
    columns = {"bandwidth": fit.h, "edf": [S.trace - 1 for S in fit.system.smoothers]}
    return LocalGAM(
        family=model.family,
        method=method,
        kernel=model.kernel,
        score=point.score,
        edf=edf(fit),
        n=n,
        converged=failure is None,
        _predictor=Predictor.of(
            problem.design, problem.terms, problem.X, fit, model.kernel, scale, C
        ),
        _shard=problem.data.whole,
        _history=pd.DataFrame(history, columns=["score", *labels]).rename_axis("step"),
        _smooth=pd.DataFrame(columns, pd.Index(labels, name="term")),
        _test_df=np.inf if known else n - spent,
        _facts=facts,
    )
