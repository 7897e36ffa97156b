"""How far the fit moves when a fold is dropped, by the Newton step that NCV takes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.criteria.ncv import newton_steps
from gamncv.downdate.run import Run
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import WeightedLoss
from gamncv.fitting.rows import Chunk
from gamncv.inference.estimate import Estimate
from gamncv.inference.posterior import Covariance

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
    def of(cls, estimate: Estimate, covariance: Covariance) -> "Influence":
        posterior, fit, root = estimate.posterior, estimate.optimum.fit, covariance.root
        values = np.empty((3, len(estimate.model.data.whole.folds)))
        with estimate.reopened() as problem:
            metric = fit.H.solve(posterior.precision.R.T)
            given = problem.loss, fit, posterior.precision.inverse, root @ root.T, metric
            (runs,) = estimate.plain_ncv(problem).plans.each(
                lambda plan: list(plan.visit(plan.own, _measures, *given))
            )
        for folds, measures in runs:
            values[:, folds] = measures
        values[1] /= np.vdot(root, posterior.information @ root)
        return cls(*values)


def _measures(
    run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit, P: Array, V: Array, metric: Array
) -> tuple[Index, Array]:
    """P is (I + S)^-1, and `metric` is H^-1 R' for the R'R = I + S."""
    eta, L, steps = newton_steps(run, chunk, loss, fit, order=2)
    X, fold, count = chunk.X, run.seat_folds(), len(run.folds)

    expected = loss.family.information(eta, fit.at.theta)
    W = L.W if expected is None else chunk.observed.w * expected
    leverage = np.bincount(fold, run.by_seat((W * X.diagonal(P)).sum(axis=(0, 1))), count)

    # The step solves (H - X'WX) d = X'g over the dropped rows, so H d = X'(g + W delta).
    pull = run.by_seat(L.g) + np.einsum("abs,bs->as", run.by_seat(L.W), steps.delta)
    moves = sum(
        sparse.csr_array((u, (fold, run.row)), (count, X.n)) @ Z
        for u, Z in zip(pull, X.times_matrix(metric), strict=True)
    )

    se = np.sqrt(np.einsum("kkn->kn", X.diagonal(V)))[:, run.row[run.predicted]]
    shifts = np.where(se > 0, -steps.delta[:, run.predicted] / se, 0.0)
    up, down = np.zeros((2, count))
    np.maximum.at(up, fold[run.predicted], shifts.max(axis=0))
    np.minimum.at(down, fold[run.predicted], shifts.min(axis=0))

    measures = np.array([leverage, np.vecdot(moves, moves), np.where(up >= -down, up, down)])
    measures[1:, ~(steps.pivots > NO_PIVOT)] = np.nan
    return run.folds, measures
