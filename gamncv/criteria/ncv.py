"""Neighbourhood cross validation (Wood 2025), from matrix products and small solves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.criteria.held_out import HeldOut, Quadratic
from gamncv.downdate.plan import Plan
from gamncv.downdate.run import Run, Steps
from gamncv.families.derivatives import Derivatives
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.linalg import symmetric
from gamncv.fitting.line import Stops
from gamncv.fitting.newton import Fit
from gamncv.fitting.observed import RowLoss
from gamncv.fitting.problem import Problem, WeightedLoss
from gamncv.fitting.rows import Chunk
from gamncv.parts import Parts, add_up

SINGULAR = 1e-7
"""A fold whose least pivot is within this of zero is examined for coefficients without data."""


@dataclass
class NCV(Criterion):
    """The loss at each fold's predicted rows, one Newton step away from the full fit."""

    plans: Parts[Plan]
    held_out: HeldOut
    coverage: float
    """How many times a row is predicted, on average."""
    require_data: Callable[[list[int | None]], None]
    """Given a fold of each plan, or None, it raises if one leaves a coefficient without data."""
    estimates_scale: bool = False
    neighbours: float = 0.0

    def __post_init__(self) -> None:
        self.name = "QNCV" if isinstance(self.held_out, Quadratic) else "NCV"
        if self.name == "NCV":
            self.undefined_remedy = (
                "Dropping a fold steps outside the domain of the family's loss. "
                "Use method='QNCV', which is finite everywhere."
            )

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        P = fit.H.inverse
        shares = self.plans.each(Plan.total, _share, self.held_out, problem.loss, fit, theta)
        value, d_beta, d_theta, Omega, singular = add_up(shares)
        if singular:
            self.require_data([share[-1][0] if share and share[-1] else None for share in shares])
        if not np.isfinite(value + Omega.sum()):
            return None
        loss = self.held_out.loss
        if isinstance(loss, WeightedLoss):
            d_loss, unit = loss.factor * self.coverage, loss.factor * problem.rough_scale(fit.at)
        else:
            d_loss, unit = self.coverage / loss.phi(theta), 1.0
        d_beta -= d_loss * fit.at.gradient
        d_H = -P @ symmetric(Omega) @ P
        return Partials(value, unit, d_loss, theta=d_theta, beta=d_beta, H=d_H)

    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        """To first order in the steps, NCV is the fit's own loss plus tr(Omega H^-1)."""
        H = fit.at.hessian + fit.S
        Omega = -H @ V.H @ H
        return lambda stops: V.loss * stops.loss + stops.trace(Omega)

    def indefinite_folds(self, problem: Problem, fit: Fit) -> int:
        if problem.quadratic:  # what is left of a sum of squares cannot be negative
            return 0
        return add_up(self.plans.each(Plan.total, _indefinite, problem.loss, fit))

    def by_fold(self, problem: Problem, fit: Fit, score: RowLoss) -> Array:
        """Each fold's sum of `score` over the rows that it predicts, if they are in one piece."""
        (runs,) = self.plans.each(
            lambda plan: list(plan.visit(plan.own, _fold_scores, score, problem.loss, fit))
        )
        folds, values, pivots = map(np.concatenate, zip(*runs, strict=True))
        if not pivots.min() > SINGULAR:
            self.require_data([int(folds[pivots.argmin()])])
        return values[np.argsort(folds)]


def held_out_predictors(plan: Plan, loss: WeightedLoss, fit: Fit) -> Array:
    """Each row's cross-validated predictors, (K, n): their mean if several folds predict it."""
    total, count = np.zeros(plan.piece.offset.shape), np.zeros(plan.piece.table.n, np.int32)
    for runs in plan.own, plan.halo:
        for rows, eta in plan.visit(runs, _held_out, loss, fit):
            for k in range(len(total)):
                np.add.at(total[k], rows, eta[k])
            np.add.at(count, rows, np.int32(1))
    total[:, count == 0] = np.nan
    total /= np.maximum(count, 1)
    return total


def newton_steps(
    run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit, order: int
) -> tuple[Array, Derivatives, Steps]:
    """The fitted predictors, the loss's derivatives there, and the step that each fold takes."""
    eta = chunk.eta(fit.beta)
    L = chunk.observed.expand(loss, eta, fit.at.theta, order)
    return eta, L, run.solve(chunk.X, fit.H, run.by_seat(L.g), run.by_seat(L.W))


def _held_out(run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit) -> tuple[Index, Array]:
    eta, _, steps = newton_steps(run, chunk, loss, fit, order=2)
    row = run.row[run.predicted]
    moved = eta[:, row] + steps.delta[:, run.predicted]
    return run.positions()[row], moved


def _fold_scores(
    run: Run, chunk: Chunk, score: RowLoss, loss: WeightedLoss, fit: Fit
) -> tuple[Index, Array, Array]:
    eta, _, steps = newton_steps(run, chunk, loss, fit, order=2)
    row = run.row[run.predicted]
    rows, moved = chunk.observed[row], eta[:, row] + steps.delta[:, run.predicted]
    values = np.asarray(score(rows.y, rows.w, moved, fit.at.theta))
    totals = np.bincount(run.seat_folds()[run.predicted], values, len(run.folds))
    return run.folds, totals, steps.pivots


def _indefinite(run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit) -> int:
    return int(newton_steps(run, chunk, loss, fit, order=2)[2].indefinite().sum())


def _share(
    run: Run, chunk: Chunk, held_out: HeldOut, loss: WeightedLoss, fit: Fit, theta: Array
) -> tuple[float, Array, Array, Array, list[int]]:
    """One run's share of V, of its derivatives in beta and theta, and of Omega; and a fold that
    seems singular, if it has one."""
    eta, L, steps = newton_steps(run, chunk, loss, fit, order=3)
    seats, row, n = run.predicted, run.row[run.predicted], chunk.X.n
    V = held_out(chunk.observed[row], eta[:, row], steps.delta[:, seats], theta)

    # Back through the step, to the g and W of the dropped rows, and on to eta and theta.
    r = np.zeros_like(steps.delta)
    r[:, seats] = V.delta
    v, Omega = steps.adjoint(r)
    v *= run.dropped
    d_g = run.by_row(v, n)
    d_eta = run.by_row(V.eta, n, seats) + np.einsum("abn,bn->an", L.W, d_g)
    d_theta = V.theta.copy()
    if not loss.family.quadratic:
        d_W = run.by_row(v[:, None] * steps.delta, n)
        d_eta += np.einsum("abcn,bcn->an", L.T, d_W)
        d_theta[: L.q] += np.einsum("qan,an->q", L.in_theta(1), d_g)
        d_theta[: L.q] += np.einsum("qabn,abn->q", L.in_theta(2), d_W)
    singular = run.folds[~(steps.pivots > SINGULAR)][:1].tolist()
    return V.value, chunk.X.adjoint(d_eta), d_theta, Omega, singular
