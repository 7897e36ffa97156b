"""GCV and UBRE: the deviance D, corrected by the effective degrees of freedom tau."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.families.exponential import Exponential
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.information import information
from gamncv.fitting.linalg import Cholesky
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
        score = self.score(problem, 2 * fit.at.value, F.trace(), problem.rough_scale(fit.at))
        if score is None:
            return None
        value, d_D, d_tau, unit = score

        FP = F @ P
        d_rho = -d_tau * fit.sp * problem.penalty.traces(FP)
        d_beta = 2 * d_D * fit.at.gradient
        if not problem.quadratic:  # tau moves with the Fisher weights
            d_information = d_tau * (P - FP)
            d_beta += problem.rows.total(_through_weights, problem.family, fit.beta, d_information)
        return Partials(value, unit, rho=d_rho, beta=d_beta)

    def score(
        self, problem: Problem, D: float, tau: float, phi: float
    ) -> tuple[float, float, float, float] | None:
        """The score, its derivatives in D and in tau, and its unit."""
        n = problem.rows.n
        left = n - self.gamma * tau
        if left <= 0:
            return None
        d_D = n / left**2
        return D * d_D, d_D, 2 * self.gamma * D * d_D / left, 2 * phi * d_D


@dataclass(frozen=True)
class UBRE(GCV):
    """D / n + 2 gamma tau phi / n - phi, for a known scale phi."""

    name = "UBRE"

    def score(
        self, problem: Problem, D: float, tau: float, phi: float
    ) -> tuple[float, float, float, float]:
        assert problem.scale is not None
        n, d_tau = problem.rows.n, 2 * self.gamma * problem.scale / problem.rows.n
        return D / n + d_tau * tau - problem.scale, 1 / n, d_tau, 2 * problem.scale / n


def _through_weights(chunk: Chunk, family: Exponential, beta: Array, d_information: Array) -> Array:
    _, slope = family.fisher(chunk.eta(beta), np.zeros(0))
    return chunk.X.adjoint(chunk.observed.w * slope * chunk.X.diagonal(d_information)[0])
