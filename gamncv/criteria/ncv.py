"""Neighbourhood cross validation (Wood 2025), from matrix products and small solves.

`FoldSteps` and `_score_and_derivatives` follow the equations of docs/method.md in order, and
`NCV.partials` adds up their results. `fit.criterion.gradient` carries those on to log sp.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.criteria.downdate import Batch, FoldSystems, Schedule
from gamncv.criteria.reml import NegativeLogLikelihood
from gamncv.data.table import Parts, add_up
from gamncv.families.jet import Derivatives
from gamncv.fit.criterion import Criterion, Partials, Surrogate
from gamncv.fit.newton import Fit, Problem, WeightedLoss
from gamncv.fit.rows import Chunk, RowLoss
from gamncv.fit.surrogate import PathPoints
from gamncv.linalg.interface import HatMatrix, Symmetric


class Contribution(NamedTuple):
    """A sum over predicted rows, and its derivatives."""

    value: float
    delta: Array
    eta: Array
    theta: Array


@dataclass(frozen=True)
class HeldOut:
    """s(eta + gamma delta), for a row loss s: a gamma above 1 lengthens the step."""

    loss: WeightedLoss | NegativeLogLikelihood
    gamma: float

    def __call__(self, rows: Chunk, eta: Array, delta: Array, theta: Array) -> Contribution:
        s = rows.expand(self.loss, eta + self.gamma * delta, theta, order=1)
        return Contribution(s.value.sum(), self.gamma * s.g, s.g, s.in_theta(0).sum(axis=1))


class Stabilized(HeldOut):
    """gamma s(eta + delta) - (gamma - 1) s(eta): a gamma above 1 charges for the change in loss."""

    def __call__(self, rows: Chunk, eta: Array, delta: Array, theta: Array) -> Contribution:
        gamma = self.gamma
        out, full = (rows.expand(self.loss, at, theta, order=1) for at in (eta + delta, eta))
        return Contribution(
            (gamma * out.value - (gamma - 1) * full.value).sum(),
            gamma * out.g,
            gamma * out.g - (gamma - 1) * full.g,
            (gamma * out.in_theta(0) - (gamma - 1) * full.in_theta(0)).sum(axis=1),
        )


@dataclass(frozen=True)
class Quadratic(HeldOut):
    """s + gamma (s' delta + delta' s'' delta / 2) at eta: finite wherever the step may land.

    That expands `Stabilized`. With `stretch` = gamma it expands `HeldOut` instead.
    """

    stretch: float = 1.0

    def __call__(self, rows: Chunk, eta: Array, delta: Array, theta: Array) -> Contribution:
        def expansion(value: Array, slope: Array, curvature: Array) -> Array:
            bend = np.einsum("...abn,bn->...an", curvature, delta) * (self.stretch / 2)
            return value + self.gamma * np.einsum("...an,an->...n", slope + bend, delta)

        s = rows.expand(self.loss, eta, theta, order=3)
        return Contribution(
            expansion(s.value, s.g, s.W).sum(),
            self.gamma * (s.g + self.stretch * np.einsum("abn,bn->an", s.W, delta)),
            expansion(s.g, s.W, s.T),
            expansion(*map(s.in_theta, range(3))).sum(axis=1),
        )


SINGULAR = 1e-7
"""A fold whose least pivot is within this of zero is examined for coefficients without data."""
INFLUENTIAL = 0.03
"""The sum of a fold's leverages, on average, from which the search allows for it."""


@dataclass(frozen=True)
class FoldSteps:
    """The Newton step that each fold of a batch takes from the full fit."""

    eta: Array
    L: Derivatives
    """The fitted predictors of the batch's rows, and the loss's derivatives there."""
    A: HatMatrix
    M: FoldSystems
    u: Any
    delta: Array
    """How far each entry's predictors move when its fold is dropped, (K, entries)."""

    @classmethod
    def of(cls, batch: Batch, chunk: Chunk, loss: WeightedLoss, fit: Fit, order: int = 2) -> Self:
        eta = chunk.eta(fit.beta)
        L = chunk.expand(loss, eta, fit.at.theta, order)
        g, W = batch.by_entry(L.g), batch.by_entry(L.W)  # zero where a row is not dropped
        A = fit.H.hat(chunk.X)  # A = X H^-1 X'
        M = batch.factorize(A, W)  # M = I - W A
        u, delta = M.solve(g)  # u = M^-1 g, and delta = A u
        return cls(eta, L, A, M, u, delta)

    def amplification(self, batch: Batch) -> float:
        """If the predictors of all a fold's rows moved alike, the share by which the held-out ones
        would move further. It is summed over the predicted rows."""
        _, further = self.M.solve(batch.by_entry(self.L.W.sum(axis=1)))
        return float(further[:, batch.predicted].sum()) / len(further)


def _score_and_derivatives(
    batch: Batch,
    chunk: Chunk,
    held_out: HeldOut,
    loss: WeightedLoss,
    fit: Fit,
    theta: Array,
    influential: bool,
) -> tuple[float, Array, Array, Symmetric, float, list[int]]:
    """A batch's part of V, dV/d beta, dV/d theta and X'G X; its `amplification`, if the folds are
    `influential`; and a fold that seems singular."""
    # The step of each fold, and the loss of the rows that it predicts.
    steps = FoldSteps.of(batch, chunk, loss, fit, order=3)
    L, M, delta = steps.L, steps.M, steps.delta
    predicted, row, n = batch.predicted, batch.row[batch.predicted], chunk.X.n
    V = held_out(chunk[row], steps.eta[:, row], delta[:, predicted], theta)

    # Back through the step: q = M^-1 r and v = A q, where r = dV/d delta.
    r = np.zeros_like(delta)
    r[:, predicted] = V.delta
    q, v = M.solve(r)
    XGX = M.gram(q, steps.u)  # G sums q u' over the folds

    # The derivatives in the dropped rows' g and W are v and v delta'. Both depend on eta and theta.
    v *= batch.dropped
    d_g = batch.by_row(v, n)
    d_eta = batch.by_row(V.eta, n, predicted) + np.einsum("abn,bn->an", L.W, d_g)
    d_theta = V.theta.copy()
    if not loss.family.quadratic:
        d_W = batch.by_row(v[:, None] * delta, n)
        d_eta += np.einsum("abcn,bcn->an", L.T, d_W)
        d_theta[: L.q] += np.einsum("qan,an->q", L.in_theta(1), d_g)
        d_theta[: L.q] += L.through_W(d_W)
    singular = batch.folds[~(M.pivots > SINGULAR)][:1].tolist()
    amplification = steps.amplification(batch) if influential else 0.0
    return V.value, chunk.X.adjoint(d_eta), d_theta, XGX, amplification, singular


def _sums_over_folds(schedule: Schedule, every: int, *given: Any) -> Any:
    if every == 1 or not len(schedule.own):
        return schedule.total(_score_and_derivatives, *given)
    some = range(0, len(schedule.own), every)
    *sums, singular = add_up(
        schedule.visit(schedule.own, _score_and_derivatives, *given, some=some)
    )
    return *(part * (len(schedule.own) / len(some)) for part in sums), singular


@dataclass
class NCV(Criterion):
    """The loss at each fold's predicted rows, one Newton step away from the full fit."""

    schedules: Parts[Schedule]
    held_out: HeldOut
    coverage: float
    """How many times a row is predicted, on average."""
    require_data: Callable[[list[int | None]], None]
    """Given a fold of each partition, or None, it raises if a coefficient is left without data."""
    estimates_scale: bool = False
    neighbours: float = 0.0
    extrapolates: bool = False
    largest_fold: int = 1
    every: int = 1
    """Above 1, the sums over folds are estimated from one batch in so many."""
    _multiple: tuple[Array | None, float] = field(default=(None, 1.0), init=False)
    """Of the loss in the surrogate, with the sp at which it was found. It serves near those too."""

    def __post_init__(self) -> None:
        self.name = "QNCV" if isinstance(self.held_out, Quadratic) else "NCV"
        if self.name == "NCV":
            self.undefined_remedy = (
                "Dropping a fold steps outside the domain of the family's loss. "
                "Use method='QNCV', which is finite everywhere."
            )

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        n, (sp, multiple) = problem.data.n, self._multiple
        moved = sp is None or not np.allclose(fit.sp, sp, rtol=0.3, atol=0)
        several = moved and self.every == 1 and self.largest_fold > 1
        influential = several and self.largest_fold * fit.edf > INFLUENTIAL * n
        given = self.held_out, problem.loss, fit, theta, influential
        sums: list[Any] = self.schedules.each(_sums_over_folds, self.every, *given)
        value, d_beta, d_theta, XGX, amplification, singular = add_up(sums)
        if singular:
            self.require_data([next(iter(part[-1]), None) if part else None for part in sums])
        if not np.isfinite(value + XGX.diagonal().sum()):
            return None
        sandwich = fit.H.hat_sandwich(XGX)  # dV/dH = -H^-1 X'G X H^-1

        # Most of V is a multiple of the fit's own loss L, which the search treats apart.
        loss = self.held_out.loss
        if isinstance(loss, WeightedLoss):
            d_loss, unit = loss.factor * self.coverage, loss.factor * problem.rough_scale(fit.at)
        else:
            d_loss, unit = self.coverage / loss.phi(theta), 1.0
        # With a mean amplification a, the multiple is (1 + a)² for a term that is smooth across the
        # neighbourhoods, and 1 for a term that is not. Too small a one makes the search overshoot.
        if moved:
            multiple = 1 + 1.5 * np.clip(amplification / (self.coverage * n), 0, 1)
            self._multiple = fit.sp, multiple
        d_loss *= multiple
        # In a sample of the folds, the small remainder would be lost in noise.
        d_beta = d_beta - d_loss * fit.at.gradient if self.every == 1 else 0.0
        return Partials(
            value, unit, d_loss, theta=d_theta, beta=d_beta, H=sandwich, H_weight=-1, meat=XGX
        )

    def surrogate(self, problem: Problem, fit: Fit, theta: Array, V: Partials) -> Surrogate:
        """To first order in the steps, NCV is a multiple of the fit's loss plus tr(X'G X H^-1)."""
        XGX = V.meat
        assert XGX is not None
        is_deviance = isinstance(self.held_out.loss, WeightedLoss) and fit.at.value > 0

        def score(path: PathPoints) -> Array:
            loss = path.loss
            if not (path.optimistic and is_deviance and problem.layout is None):
                return V.loss * loss + path.change_in_trace(XGX)
            # G is made of products of residuals. Were it not to shrink with the deviance, a strong
            # cycle that the fit has missed would pass for correlated noise, too dear to follow.
            change = path.trace(XGX) - XGX.trace_with(fit.H.selected_inverse)
            return V.loss * loss + np.clip(loss / fit.at.value, 0, 1) * change

        return score

    def on_sample(self) -> Self:
        return replace(self, every=10)

    def indefinite_folds(self, problem: Problem, fit: Fit) -> int:
        if problem.quadratic:  # what is left of a sum of squares cannot be negative
            return 0
        return add_up(self.schedules.each(Schedule.total, _indefinite, problem.loss, fit))

    def by_fold(self, problem: Problem, fit: Fit, score: RowLoss) -> Array:
        """Each fold's sum of `score` over the rows that it predicts, for data in memory."""
        (batches,) = self.schedules.each(Schedule.collect, _fold_scores, score, problem.loss, fit)
        folds, values, pivots = (np.concatenate([part[j] for part in batches]) for j in range(3))
        if not pivots.min() > SINGULAR:
            self.require_data([int(folds[pivots.argmin()])])
        return values[np.argsort(folds)]


def held_out_predictors(schedule: Schedule, loss: WeightedLoss, fit: Fit) -> Array:
    """Each row's cross-validated predictors, (K, n): their mean if several folds predict it."""
    total = np.zeros(schedule.partition.offset.shape)
    count = np.zeros(len(schedule.partition.w), np.int32)
    for rows, eta in schedule.visit(schedule.own, _held_out, loss, fit):
        for k in range(len(total)):
            np.add.at(total[k], rows, eta[k])
        np.add.at(count, rows, np.int32(1))
    total[:, count == 0] = np.nan
    total /= np.maximum(count, 1)
    return total


def _held_out(batch: Batch, chunk: Chunk, loss: WeightedLoss, fit: Fit) -> tuple[Index, Array]:
    steps, row = FoldSteps.of(batch, chunk, loss, fit), batch.row[batch.predicted]
    return batch.positions()[row], steps.eta[:, row] + steps.delta[:, batch.predicted]


def _fold_scores(
    batch: Batch, chunk: Chunk, score: RowLoss, loss: WeightedLoss, fit: Fit
) -> tuple[Index, Array, Array]:
    steps, row = FoldSteps.of(batch, chunk, loss, fit), batch.row[batch.predicted]
    moved = steps.eta[:, row] + steps.delta[:, batch.predicted]
    values = np.asarray(score(chunk.y[row], chunk.w[row], moved, fit.at.theta))
    totals = np.bincount(batch.entry_folds()[batch.predicted], values, len(batch.folds))
    return batch.folds, totals, steps.M.pivots


def _indefinite(batch: Batch, chunk: Chunk, loss: WeightedLoss, fit: Fit) -> int:
    return int(FoldSteps.of(batch, chunk, loss, fit).M.indefinite().sum())
