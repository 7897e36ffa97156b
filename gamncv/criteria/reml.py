"""The Laplace approximation to the marginal likelihood, restricted or not."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.families import Family
from gamncv.families.jet import Value
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.line import Stops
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
        self.estimates_scale = self.loss.scale is None and not self.loss.family.quadratic

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        gamma, penalty, M = self.gamma, problem.penalty, self._integrated(problem)
        roughness = fit.sp * (penalty.times(fit.beta) @ fit.beta) / 2
        phi = self._phi(problem, fit, theta, fit.at.value + roughness.sum())
        misfit, d_theta = self._misfit(problem, fit, theta, phi)
        log_S, d_log_S = penalty.log_det(fit.sp)
        log_H, d_log_H = self._log_det(problem, fit)

        value = (misfit + roughness.sum() / phi) / gamma
        value += (log_H - log_S - M * np.log(2 * np.pi * phi)) / 2
        value += (M if problem.family.K == 1 else min(M, 1)) * np.log(gamma) / 2  # mgcv's constant
        d_theta = d_theta / gamma
        if self.estimates_scale:
            d_theta[-1] -= roughness.sum() / (phi * gamma) + M / 2
        d_rho = roughness / (phi * gamma) - d_log_S / 2
        return Partials(value, unit=1.0, rho=d_rho, theta=d_theta, H=d_log_H / 2)

    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        def score(stops: Stops) -> Array:
            loss = stops.penalized_loss
            phi = self._phi(problem, fit, theta, loss)
            return loss / (phi * self.gamma) + (self._df(problem) * np.log(phi) + stops.log_det) / 2

        return score

    def _integrated(self, problem: Problem) -> int:
        """How many unpenalized coefficients are integrated out."""
        return problem.penalty.null_dim

    def _log_det(self, problem: Problem, fit: Fit) -> tuple[float, Array]:
        """log|H| and its derivative in H."""
        return fit.H.log_det - 2 * self.log_jacobian, fit.H.inverse

    def _df(self, problem: Problem) -> float:
        return problem.rows.n / self.gamma - self._integrated(problem)

    def _phi(self, problem: Problem, fit: Fit, theta: Array, penalized_loss: Value) -> Value:
        """For least squares, the phi that minimizes the score is known, and need not be sought."""
        if self.estimates_scale or self.loss.scale is not None:
            return self.loss.phi(theta)
        squares = np.maximum(2 * penalized_loss, fit.at.rounding)
        return squares / (self.gamma * self._df(problem)) if self._df(problem) > 0 else np.nan

    def _misfit(self, problem: Problem, fit: Fit, theta: Array, phi: float) -> tuple[float, Array]:
        """-l and its derivative in theta."""
        if not problem.quadratic:
            return problem.rows.total(_misfit, self.loss, fit.beta, theta)
        # For least squares, -l = L / phi + (n / 2) log phi + a constant that is summed once.
        if self._constant is None:
            self._constant = -problem.rows.total(_constant, problem.family)
        return fit.at.value / phi + problem.rows.n / 2 * np.log(phi) + self._constant, np.zeros(0)


class ML(REML):
    """REML with M = 0 and H's penalized block in place of H: the rest are not integrated out.

    By Schur's complement, that block's determinant is |H| times that of H^-1's other block.
    """

    name = "ML"

    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        restricted, free = super().sketch(problem, fit, theta, V), ~problem.penalty.penalized
        return lambda stops: restricted(stops) + np.linalg.slogdet(stops.inverse(free))[1] / 2

    def _integrated(self, problem: Problem) -> int:
        return 0

    def _log_det(self, problem: Problem, fit: Fit) -> tuple[float, Array]:
        P, free = fit.H.inverse, ~problem.penalty.penalized
        if not free.any():
            return fit.H.log_det, P
        other = Cholesky.of_nearest(P[np.ix_(free, free)])
        return fit.H.log_det + other.log_det, P - P[:, free] @ other.solve(P[free])


def _constant(chunk: Chunk, family: Family) -> float:
    return float(np.sum(family.constant(chunk.observed.y, chunk.observed.w, np.zeros(0), 1.0)))


def _misfit(
    chunk: Chunk, loss: NegativeLogLikelihood, beta: Array, theta: Array
) -> tuple[float, Array]:
    expansion = chunk.observed.expand(loss, chunk.eta(beta), theta, order=min(len(theta), 1))
    return float(expansion.value.sum()), expansion.in_theta(0).sum(axis=1)
