"""Neighbourhood cross validation (Wood 2025), from matrix products and small solves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.criteria.held_out import HeldOut, Quadratic
from gamncv.downdate.run import Run, Steps
from gamncv.families.derivatives import Derivatives
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.linalg import symmetric
from gamncv.fitting.line import Stops
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem, WeightedLoss
from gamncv.fitting.rows import Chunk, add_up
from gamncv.threads import parallel_map

SINGULAR = 1e-7
"""A fold whose least pivot is within this of zero is examined for coefficients without data."""


class Validation(NamedTuple):
    eta: Array
    """Each row's cross-validated predictors, (K, n): their mean if several folds predict it."""
    indefinite: int
    """How many folds have an indefinite Hessian."""


@dataclass
class NCV(Criterion):
    """The loss at each fold's predicted rows, one Newton step away from the full fit."""

    runs: list[Run]
    held_out: HeldOut
    require_data: Callable[[int], None]
    """Raises if the given fold leaves a coefficient without data."""
    estimates_scale: bool = False

    def __post_init__(self) -> None:
        self.name = "QNCV" if isinstance(self.held_out, Quadratic) else "NCV"
        if self.name == "NCV":
            self.undefined_remedy = (
                "Dropping a fold steps outside the domain of the family's loss. "
                "Use method='QNCV', which is finite everywhere."
            )

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        def visit(run: Run) -> tuple[float, Array, Array, Array]:
            chunk = problem.rows.take(run.rows)
            with np.errstate(all="ignore"):
                return self._sums(run, chunk, problem.loss, fit, theta)

        P = fit.H.inverse
        value, d_beta, d_theta, Omega = add_up(parallel_map(visit, self.runs))
        if not np.isfinite(value + Omega.sum()):
            return None
        loss = self.held_out.loss
        if isinstance(loss, WeightedLoss):
            d_loss, unit = loss.factor, loss.factor * problem.rough_scale(fit.at)
        else:
            d_loss, unit = 1 / loss.phi(theta), 1.0
        d_loss *= sum(len(run.predicted) for run in self.runs) / problem.rows.n
        d_beta -= d_loss * fit.at.gradient
        return Partials(
            value, unit, d_loss, theta=d_theta, beta=d_beta, H=-P @ symmetric(Omega) @ P
        )

    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        """To first order in the steps, NCV is the fit's own loss plus tr(Omega H^-1)."""
        H = fit.at.hessian + fit.S
        Omega = -H @ V.H @ H
        return lambda stops: V.loss * stops.loss + stops.trace(Omega)

    def validate(self, problem: Problem, fit: Fit) -> Validation:
        def visit(run: Run) -> tuple[Index, Array, int]:
            chunk = problem.rows.take(run.rows)
            with np.errstate(all="ignore"):
                eta, _, steps = self._steps(run, chunk, problem.loss, fit, order=2)
            row = run.row[run.predicted]
            moved = eta[:, row] + steps.delta[:, run.predicted]
            return run.positions()[row], moved, int(steps.indefinite().sum())

        total, count = np.zeros((problem.rows.K, problem.rows.n)), np.zeros(problem.rows.n)
        indefinite = 0
        for rows, moved, negative in parallel_map(visit, self.runs):
            for k in range(len(total)):
                np.add.at(total[k], rows, moved[k])
            np.add.at(count, rows, 1.0)
            indefinite += negative
        return Validation(total / np.where(count > 0, count, np.nan), indefinite)

    def _steps(
        self, run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit, order: int
    ) -> tuple[Array, Derivatives, Steps]:
        eta = chunk.eta(fit.beta)
        L = chunk.observed.expand(loss, eta, fit.at.theta, order)
        steps = run.solve(chunk.X, fit.H, run.by_seat(L.g), run.by_seat(L.W))
        if (suspects := np.flatnonzero(~(steps.pivots > SINGULAR))).size:
            self.require_data(int(run.folds[suspects[0]]))
        return eta, L, steps

    def _sums(
        self, run: Run, chunk: Chunk, loss: WeightedLoss, fit: Fit, theta: Array
    ) -> tuple[float, Array, Array, Array]:
        """One run's share of V, of its derivatives in beta and theta, and of Omega."""
        eta, L, steps = self._steps(run, chunk, loss, fit, order=3)
        seats, row, n = run.predicted, run.row[run.predicted], chunk.X.n
        V = self.held_out(chunk.observed[row], eta[:, row], steps.delta[:, seats], theta)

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
        return V.value, chunk.X.adjoint(d_eta), d_theta, Omega
