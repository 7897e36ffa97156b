"""How time and memory grow with the rows and the penalties."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from cases import series, smooths
from peers import BASE
from shapes import simulated
from timing import Case, Row, repeated, timed, timed_in_r

from gamncv import Control
from gamncv.fit.search import Score
from gamncv.runtime import parallel_map, share_cores

MILLION = 1_000_000


def rows() -> Iterator[Row]:
    small, large = (
        BASE.but(data=series(n)[["y", "x0", "x1", "x2", "x3"]]) for n in (MILLION // 10, MILLION)
    )
    smaller = small.ours()
    for name, memory in {"": Control().memory, ", streaming (`memory=1e8`)": 1e8}.items():
        ours = large.ours(control={"memory": memory})
        note = f"peak memory {ours.gigabytes:.2f} GB"
        yield Row(f"A million rows, `window(4)`{name}", "100,000 rows", ours, smaller, note)
    yield _prediction(large.data)


def evaluations() -> Iterator[Row]:
    """These are the least of several calls in one process."""
    covariates = np.random.default_rng(0).uniform(size=(len(BASE.data), 16))
    data = BASE.data.join(pd.DataFrame(covariates, columns=[f"x{j}" for j in range(4, 20)]))
    many, few = (BASE.but(formulas=[smooths("y", m, 1 + 100 // m)], data=data) for m in (20, 4))
    yield Row("One evaluation, 20 penalties", "4 penalties", *map(_evaluation, (many, few)))
    yield Row("One evaluation, `window(4)`", "its two products", _evaluation(BASE), _products())
    one_out = _evaluation(BASE.but(nei=None))
    yield Row("One evaluation, leave one out", "its two products", one_out, _products())
    seconds, fit = repeated(Case(["y ~ s(x, z, k=64)"], simulated(5000), method="REML").fit)
    yield Row("`check()`, 5,000 rows, k = 64", "our fit", min(repeated(fit.check)[0]), min(seconds))


def _evaluation(case: Case) -> float:
    """Of the score and its gradient, at the optimum."""
    estimate = case.fit()._estimate
    model, fit = estimate.model, estimate.optimum.fit
    with estimate.problem() as problem:
        criterion = estimate.method.criterion(model, problem)
        score = Score(problem, criterion, model.sp, Control())
        return min(repeated(lambda: score.evaluate(np.log(fit.sp), fit.at))[0])


def _products() -> float:
    """X H^-1 and X'(G X), for matrices of the base case's size."""
    rng = np.random.default_rng(0)
    P, chunks = rng.normal(size=(97, 97)), list(rng.normal(size=(4, 2500, 97)))
    with share_cores(97):
        return min(repeated(lambda: list(parallel_map(lambda X: X.T @ (X @ P), chunks)))[0])


def _prediction(new: pd.DataFrame) -> Row:
    ours = timed(predict := partial(BASE.fit().predict, new, se_fit=True))
    tracemalloc.start()
    predict()
    note = f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB at the peak"
    tracemalloc.stop()
    setup = f"model <- gam({smooths('y')}, data=d[seq(1, nrow(d), 100), ])"
    peer = timed_in_r("mgcv", "predict(model, d, se.fit=TRUE)", new, setup=setup)
    return Row("`predict` with standard errors, a million rows", peer.program, ours, peer, note)
