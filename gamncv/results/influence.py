"""How far the fit moves when a fold is dropped, by the Newton step that NCV takes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from gamncv.arrays import Array, Index
from gamncv.criteria.downdate import Batch, Schedule
from gamncv.criteria.ncv import FoldSteps
from gamncv.errors import GamError
from gamncv.fit.newton import Fit, WeightedLoss
from gamncv.fit.rows import Chunk
from gamncv.inference.estimate import Estimate, require_rows, with_folds
from gamncv.inference.posterior import Posterior, Uncertainty
from gamncv.linalg.factorizations import unit_columns
from gamncv.linalg.interface import Covariance, Symmetric
from gamncv.nei.folds import as_neighbourhood
from gamncv.pilots.automatic import found_again
from gamncv.results.predict import aligned

NO_PIVOT = 1e-12
"""Below this a fold's pivot is rounding error: without it some coefficient has no data."""


class Influence(NamedTuple):
    """One value for each fold."""

    leverage: Array
    """The sum of tr(W_i X_i (I + S)^-1 X_i') over the dropped rows: their share of the edf."""
    cooks_distance: Array
    """d'(I + S) d / tr(V I), for the move d of the coefficients and their covariance V.

    For the Bayesian V the divisor is Cook's own, phi edf. A sandwich may be near singular, so it
    is used by its size and is not inverted.
    """
    dffits: Array
    """The largest of (fitted - held out) / standard error, among the predicted rows' eta."""

    @classmethod
    def of(cls, estimate: Estimate, covariance: Uncertainty) -> "Influence":
        if estimate.averaged:
            return cls(*_under_process(estimate, covariance))
        posterior, fit, V = estimate.posterior, estimate.optimum.fit, covariance.total.selected
        values = np.empty((3, len(estimate.model.data.whole.in_fit.folds)))
        P = posterior.precision.selected_inverse
        metric = fit.H.covariance(posterior.information + posterior.S)
        with estimate.problem() as problem:
            schedules = estimate.plain_ncv(problem).schedules
            (batches,) = schedules.each(
                Schedule.collect, _measures, problem.loss, fit, P, V, metric
            )
        for folds, measures in batches:
            values[:, folds] = measures
        values[1] /= V.trace_with(posterior.information)
        return cls(*values)


ENTRIES_AT_ONCE = 20_000_000


def _under_process(estimate: Estimate, covariance: Uncertainty) -> Array:
    """For the generalized least squares of `nei.auto()`, whose process is found again.

    To drop the rows a is to give each a coefficient of its own. If the errors have the precision Q,
    those are g = (Q_aa - C'P C)^-1 (Q e)_a for C = X'Q_a, and beta moves by -P C g.
    """
    model, posterior, V = estimate.model, estimate.posterior, covariance.total
    average, folds = (
        found_again(model, estimate.method, estimate.control),
        model.data.whole.in_fit.folds,
    )
    best, n, move = average.best, posterior.n, posterior.beta - average.linearized.optimum.fit.beta
    whitened = [part.component.whitened(part.whitener) for part in best.parts]
    sizes = [np.sqrt(part.scale * best.smoothed.scale) for part in best.parts]
    X, K = average.problem.data.whole.chunk().X, model.family.K
    se = np.sqrt(np.einsum("kkn->kn", X.diagonal(V.selected)))
    values = np.empty((3, len(folds)))
    step = max(int(min(ENTRIES_AT_ONCE / n, 256) / folds.drop.sizes.max()), 1)
    for first in range(0, len(folds), step):
        some = np.arange(first, min(first + step, len(folds)))
        rows = np.unique(folds.drop.take(some).rows)
        columns = unit_columns(n, rows)
        Q, products = np.zeros((K, len(rows), len(rows))), np.zeros((K, len(rows)))
        C = np.zeros((K, len(move), len(rows)))
        for part, own, size in zip(best.parts, whitened, sizes, strict=True):
            T, k = (
                part.whitener.apply(part.component.mapped(columns)) / size,
                part.component.predictor,
            )
            Q[k] += T.T @ T
            products[k] += own.residuals(move[:, None])[:, 0] @ T / size
            C[k] += own.adjoint(T) / size
        Q, Qe, C = block_diag(*Q), products.ravel(), np.hstack(list(C))
        PC = posterior.scale * posterior.precision.solve(C)
        M = C.T @ PC
        hat = np.vstack([each.take(rows).times(PC) for each in average.linearized.rows]).diagonal()
        for fold in some.tolist():
            a = (rows.searchsorted(folds.drop[fold]) + len(rows) * np.arange(K)[:, None]).ravel()
            left, predicted = (Q - M)[np.ix_(a, a)], folds.predict[fold]
            values[:, fold] = hat[a].sum(), np.nan, np.nan
            if np.linalg.eigvalsh(left)[0] > 1e3 * NO_PIVOT * Q[a, a].max():
                g = np.linalg.solve(left, Qe[a])
                shifts = X.take(predicted).times(PC[:, a] @ g) / np.maximum(
                    se[:, predicted], 1e-300
                )
                values[1:, fold] = g @ M[np.ix_(a, a)] @ g, shifts.flat[np.abs(shifts).argmax()]
    values[1] *= posterior.scale / V.selected.trace_with(posterior.information)
    return values


def _measures(
    batch: Batch,
    chunk: Chunk,
    loss: WeightedLoss,
    fit: Fit,
    P: Symmetric,
    V: Symmetric,
    metric: Covariance,
) -> tuple[Index, Array]:
    steps = FoldSteps.of(batch, chunk, loss, fit)
    eta, L = steps.eta, steps.L
    X, fold, count = chunk.X, batch.entry_folds(), len(batch.folds)

    expected = loss.family.information(eta, fit.at.theta)
    W = L.W if expected is None else chunk.w * expected
    leverage = np.bincount(fold, batch.by_entry((W * X.diagonal(P)).sum(axis=(0, 1))), count)

    # The step solves (H - X'WX) d = X'g over the dropped rows, so H d = X'(g + W delta).
    pull = batch.by_entry(L.g) + np.einsum("abs,bs->as", batch.by_entry(L.W), steps.delta)
    by_fold = [sparse.csr_array((u, (fold, batch.row)), (count, X.n)) for u in pull]
    distance = metric.forms([X.sums_of_rows(by_fold)])[0, 0]

    se = np.sqrt(np.einsum("kkn->kn", X.diagonal(V)))[:, batch.row[batch.predicted]]
    shifts = np.where(se > 0, -steps.delta[:, batch.predicted] / se, 0.0)
    up, down = np.zeros((2, count))
    np.maximum.at(up, fold[batch.predicted], shifts.max(axis=0))
    np.minimum.at(down, fold[batch.predicted], shifts.min(axis=0))

    measures = np.array([leverage, distance, np.where(up >= -down, up, down)])
    measures[1:, ~(steps.M.pivots > NO_PIVOT)] = np.nan
    return batch.folds, measures


def influence_table(estimate: Estimate, by: str) -> pd.DataFrame:
    if not isinstance(by, str) or by not in ("row", "fold"):
        raise GamError(f"Influence is by='row' or by='fold', not by={by!r}.")
    require_rows(estimate, "influence()", "Fit a sample of the rows, as a pandas frame.")
    if estimate.averaged and not (estimate.model.choice and estimate.model.choice.dependence):
        # Some saved fits were averaged over another process, and keep NCV's own fit beside that.
        with estimate.problem() as problem:
            posterior = Posterior.of(problem, estimate.optimum)
        estimate = replace(estimate, posterior=posterior, covariances={})
    return (_by_row if by == "row" else _by_fold)(estimate)


def _by_row(estimate: Estimate) -> pd.DataFrame:
    partition, alone = estimate.model.data.whole, as_neighbourhood(None)
    sample = partition.table
    folds = alone.resolve(pd.DataFrame(index=range(sample.n)))
    influence = Influence.of(with_folds(estimate, alone, folds), estimate.covariance())
    values = np.zeros((sample.n, len(influence)))  # a row of no weight has no influence
    values[partition.weighted] = np.transpose(influence)
    return aligned(values, sample.complete, sample.index, list(Influence._fields))


def _by_fold(estimate: Estimate) -> pd.DataFrame:
    partition = estimate.model.data.whole
    folds = partition.in_fit.folds
    first = folds.predict_rows[folds.predict_ptr[:-1]]
    sizes = {"dropped": folds.drop.sizes, "predicted": folds.predict.sizes}
    measures = Influence.of(estimate, estimate.covariance())._asdict()
    table = pd.DataFrame(
        {"fold": np.arange(len(folds))} | sizes | measures, partition.in_fit.labels(first)
    )
    return table.iloc[np.argsort(first, kind="stable")]
