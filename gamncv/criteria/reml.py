"""The Laplace approximation to the restricted marginal likelihood."""

from dataclasses import dataclass, field

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk


@dataclass
class REML(Criterion):
    """(-l + beta'S beta / 2 phi) / gamma + (log|H| - log|S|+ - M log(2 pi phi / gamma)) / 2.

    M is the dimension of the penalty's null space. The first term is stationary in beta.
    """

    loss: NegativeLogLikelihood
    gamma: float
    log_jacobian: float
    """Of the change from mgcv's unpenalized coefficients, whose scale the score depends on."""
    _constant: float | None = field(default=None, init=False)

    name = "REML"

    def __post_init__(self) -> None:
        self.estimates_scale = self.loss.scale is None

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        phi, gamma, penalty = self.loss.phi(theta), self.gamma, problem.penalty
        misfit, d_theta = self._misfit(problem, fit, theta)
        roughness = fit.sp * (penalty.times(fit.beta) @ fit.beta) / (2 * phi)
        log_S, d_log_S = penalty.log_det(fit.sp)
        M = penalty.p - penalty.penalized.sum()

        value = (misfit + roughness.sum()) / gamma - self.log_jacobian
        value += (fit.H.log_det - log_S - M * np.log(2 * np.pi * phi)) / 2
        value += (M if problem.family.K == 1 else 1) * np.log(gamma) / 2  # mgcv's constant
        d_theta = d_theta / gamma
        if self.estimates_scale:
            d_theta[-1] -= roughness.sum() / gamma + M / 2
        d_rho = roughness / gamma - d_log_S / 2
        return Partials(value, unit=1.0, rho=d_rho, theta=d_theta, H=fit.H.inverse / 2)

    def _misfit(self, problem: Problem, fit: Fit, theta: Array) -> tuple[float, Array]:
        """-l and its derivative in theta."""
        if not problem.family.quadratic:
            return problem.rows.total(_misfit, self.loss, fit.beta, theta)
        # For least squares, -l = L / phi + (n / 2) log phi + a constant that is summed once.
        observed, phi = problem.rows.observed, self.loss.phi(theta)
        if self._constant is None:
            self._constant = -np.sum(problem.family.constant(observed.y, observed.w, theta, 1.0))
        L, n = max(fit.at.value, problem.rough_scale(fit.at)) / phi, problem.rows.n
        return L + n / 2 * np.log(phi) + self._constant, np.full(len(theta), n / 2 - L)


def _misfit(
    chunk: Chunk, loss: NegativeLogLikelihood, beta: Array, theta: Array
) -> tuple[float, Array]:
    expansion = chunk.observed.expand(loss, chunk.eta(beta), theta, order=min(len(theta), 1))
    return float(expansion.value.sum()), expansion.in_theta(0).sum(axis=1)
