"""GCV and UBRE: the deviance D, corrected by the effective degrees of freedom tau."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.families.exponential import Exponential
from gamncv.families.jet import Value
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.information import information
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.line import Stops
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk


@dataclass(frozen=True)
class GCV(Criterion):
    """n D / (n - gamma tau)², where tau = tr((I + S)^-1 I) and I is the Fisher information."""

    gamma: float

    name = "GCV"
    undefined_remedy = "The model has as many degrees of freedom as rows: use a smaller k."

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        fisher = information(problem, fit)
        factor = fit.H if fisher is fit.at.hessian else Cholesky.of(fisher + fit.S)
        if factor is None:
            return None
        P = factor.inverse
        F = P @ fisher
        value, d_D, d_tau = self.score(problem, 2 * fit.at.value, F.trace())
        unit = 2 * d_D * (problem.scale or problem.rough_scale(fit.at))

        FP = F @ P
        d_rho = -d_tau * fit.sp * problem.penalty.traces(FP)
        d_beta = np.zeros(len(P))
        if not problem.quadratic:  # tau moves with the Fisher weights
            d_information = d_tau * (P - FP)
            d_beta += problem.rows.total(_through_weights, problem.family, fit.beta, d_information)
        return Partials(value, unit, loss=2 * d_D, rho=d_rho, beta=d_beta)

    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        return lambda stops: self.score(problem, 2 * stops.loss, stops.trace(fit.at.hessian))[0]

    def score(self, problem: Problem, D: Value, tau: Value) -> tuple[Value, Value, Value]:
        """The score, and its derivatives in D and in tau."""
        n = problem.rows.n
        left = np.where(n > self.gamma * tau, n - self.gamma * tau, np.nan)
        d_D = n / left**2
        return D * d_D, d_D, 2 * self.gamma * D * d_D / left


@dataclass(frozen=True)
class UBRE(GCV):
    """D / n + 2 gamma tau phi / n - phi, for a known scale phi."""

    name = "UBRE"

    def score(self, problem: Problem, D: Value, tau: Value) -> tuple[Value, Value, Value]:
        assert problem.scale is not None
        n, d_tau = problem.rows.n, 2 * self.gamma * problem.scale / problem.rows.n
        return D / n + d_tau * tau - problem.scale, 1 / n, d_tau


def _through_weights(chunk: Chunk, family: Exponential, beta: Array, d_information: Array) -> Array:
    _, slope = family.fisher(chunk.eta(beta), np.zeros(0))
    return chunk.X.adjoint(chunk.observed.w * slope * chunk.X.diagonal(d_information)[0])
