"""How time and memory grow with the rows and the penalties."""

import resource
import time
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from cases import series, smooths
from peers import BASE
from threadpoolctl import threadpool_limits
from timing import CORES, Case, Row, least_time, run_r

from gamncv import Control
from gamncv.fit.search import Score
from gamncv.runtime import parallel_map, share_cores

MILLION = 1_000_000


def rows() -> Iterator[Row]:
    small, _ = _in_new_process(MILLION // 10, Control().memory)
    for name, memory in {"": Control().memory, ", streaming (`memory=1e8`)": 1e8}.items():
        seconds, peak = _in_new_process(MILLION, memory)
        note = f"peak memory {peak / 1e9:.2f} GB"
        yield Row(f"A million rows, `window(4)`{name}", "100,000 rows", seconds, small, note)

    covariates = np.random.default_rng(0).uniform(size=(len(BASE.data), 16))
    data = BASE.data.join(pd.DataFrame(covariates, columns=[f"x{j}" for j in range(4, 20)]))
    many, few = (BASE.but(formulas=[smooths("y", m, 1 + 100 // m)], data=data) for m in (20, 4))
    yield Row("One evaluation, 20 penalties", "4 penalties", *map(_evaluation, (many, few)))
    yield Row("One evaluation, `window(4)`", "its two products", _evaluation(BASE), _products())
    one_out = _evaluation(BASE.but(nei=None))
    yield Row("One evaluation, leave one out", "its two products", one_out, _products())
    yield _prediction()


def _in_new_process(n: int, memory: float) -> tuple[float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_large_fit, n, memory).result()


def _large_fit(n: int, memory: float) -> tuple[float, float]:
    """Seconds, and the bytes that the whole process took at its peak."""
    with threadpool_limits(CORES):
        BASE.fit()
        case, seconds = BASE.but(data=series(n)[["y", "x0", "x1", "x2", "x3"]]), []
        for _ in range(3):
            start = time.perf_counter()
            case.fit(control={"memory": memory})
            seconds.append(time.perf_counter() - start)
    return min(seconds), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _evaluation(case: Case) -> float:
    """Of the score and its gradient, at the optimum."""
    estimate = case.fit()._estimate
    model, fit = estimate.model, estimate.optimum.fit
    with estimate.problem() as problem:
        criterion = estimate.method.criterion(model, problem)
        score = Score(problem, criterion, model.sp, Control())
        return least_time(lambda: score.evaluate(np.log(fit.sp), fit.at), repeats=30)[0]


def _products() -> float:
    """X H^-1 and X'(G X), for matrices of the base case's size."""
    rng = np.random.default_rng(0)
    P, chunks = rng.normal(size=(97, 97)), list(rng.normal(size=(4, 2500, 97)))
    with share_cores(97):
        return least_time(lambda: list(parallel_map(lambda X: X.T @ (X @ P), chunks)), 30)[0]


def _prediction() -> Row:
    fit, new = BASE.fit(), series(MILLION)
    seconds, _ = least_time(lambda: fit.predict(new, se_fit=True), repeats=3)
    tracemalloc.start()
    fit.predict(new, se_fit=True)
    note = f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB at the peak"
    tracemalloc.stop()
    (peer,) = run_r("predict.R", CORES, MILLION, smooths("y"))
    return Row("`predict` with standard errors, a million rows", "mgcv", seconds, peer, note)
