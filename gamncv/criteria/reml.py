"""REML and ML: the Laplace approximation to the marginal likelihood, restricted or not."""

from dataclasses import dataclass, field, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.gcv import pearson
from gamncv.families import Family
from gamncv.families.base import Values
from gamncv.families.jet import Derivatives, Value
from gamncv.fit.criterion import Criterion, Partials, Surrogate
from gamncv.fit.newton import Fit, Problem
from gamncv.fit.rows import Chunk
from gamncv.fit.surrogate import PathPoints
from gamncv.linalg.interface import Symmetric


@dataclass(frozen=True)
class NegativeLogLikelihood:
    family: Family
    scale: float | None
    """If None, log phi is the last entry of theta."""

    def phi(self, theta: Values) -> Value:
        return np.exp(theta[-1]) if self.scale is None else self.scale

    def __call__(self, y: Array, w: Array, eta: Values, theta: Values) -> Value:
        phi = self.phi(theta)
        return self.family.loss(y, eta, theta) * (w / phi) - self.family.constant(y, w, theta, phi)


@dataclass
class REML(Criterion):
    """(-l + beta'S beta / 2 phi) / gamma + (log|H| - log|S|+ - M log(2 pi phi / gamma)) / 2.

    M is the dimension of the penalty's null space. The first term is stationary in beta.

    If theta transforms the response, it changes the units of the coefficients too. Their flat prior
    is then kept in the response's own units, which adds M times the mean log slope of the
    transformation (Box and Cox 1964). mgcv leaves that out.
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
        return self.over(
            problem, fit, theta, self._log_det(problem, fit), self._integrated(problem)
        )

    def over(
        self, problem: Problem, fit: Fit, theta: Array, log_det: tuple[float, Symmetric], M: int = 0
    ) -> Partials:
        """For the integral over some coefficients, of which M are unpenalized. `log_det` is that
        of their block of H, with its derivative."""
        gamma, penalty, (log_H, d_log_H) = self.gamma, problem.penalty, log_det
        roughness = penalty.slopes(fit.sp, fit.beta) @ fit.beta / 2
        phi = self._phi(problem, fit, theta, fit.at.value + fit.roughness / 2)
        misfit, d_theta = self._misfit(problem, fit, theta, phi)
        log_S, d_log_S = penalty.log_det(fit.sp)

        value = (misfit + fit.roughness / (2 * phi)) / gamma
        value += (log_H - log_S - M * np.log(2 * np.pi * phi)) / 2
        value += (M if problem.family.K == 1 else min(M, 1)) * np.log(gamma) / 2  # mgcv's constant
        d_theta = d_theta / gamma
        if M and type(problem.family).log_unit is not Family.log_unit:
            log_unit, slope = problem.data.total(_log_unit, problem.family, theta)
            value += M * log_unit / problem.data.n
            d_theta += M * slope / problem.data.n
        if self.estimates_scale:
            d_theta[-1] -= fit.roughness / (2 * phi * gamma) + M / 2
        d_rho = roughness / (phi * gamma) - d_log_S / 2
        return Partials(value, unit=1.0, rho=d_rho, theta=d_theta, H=d_log_H, H_weight=0.5)

    def surrogate(self, problem: Problem, fit: Fit, theta: Array, V: Partials) -> Surrogate:
        def score(path: PathPoints) -> Array:
            loss = path.penalized_loss
            phi = self._phi(problem, fit, theta, loss)
            return loss / (phi * self.gamma) + (self.df(problem) * np.log(phi) + path.log_det) / 2

        return score

    def scale(self, problem: Problem, fit: Fit, theta: Array) -> float:
        """The score's own estimate of phi."""
        return float(self._phi(problem, fit, theta, fit.at.penalized(fit.S)))

    def _integrated(self, problem: Problem) -> int:
        """How many unpenalized coefficients are integrated out."""
        return problem.penalty.null_dim

    def _log_det(self, problem: Problem, fit: Fit) -> tuple[float, Symmetric]:
        """log|H| and its derivative in H."""
        return fit.H.log_det - 2 * self.log_jacobian, fit.H.selected_inverse

    def df(self, problem: Problem) -> float:
        """What the estimate of phi rests on."""
        return problem.data.n / self.gamma - self._integrated(problem)

    def _phi(self, problem: Problem, fit: Fit, theta: Array, penalized_loss: Value) -> Value:
        """For least squares, the phi that minimizes the score is known, and need not be sought."""
        if self.estimates_scale or self.loss.scale is not None:
            return self.loss.phi(theta)
        squares = np.maximum(2 * penalized_loss, fit.at.rounding)
        return squares / (self.gamma * self.df(problem)) if self.df(problem) > 0 else np.nan

    def _misfit(self, problem: Problem, fit: Fit, theta: Array, phi: float) -> tuple[float, Array]:
        """-l and its derivative in theta."""
        if not problem.family.additive:
            return fit.at.value, np.zeros(0)
        if len(theta) or not (problem.quadratic or phi == 1):
            return problem.data.total(_misfit, self.loss, fit.beta, theta)
        # Here -l = L / phi + (n / 2) log phi + a constant that is summed once.
        if self._constant is None:
            self._constant = -problem.data.total(_constant, problem.family)
        log_det = problem.data.n * np.log(phi) + problem.log_det_errors
        return fit.at.value / phi + log_det / 2 + self._constant, np.zeros(0)


class ML(REML):
    """REML with M = 0 and H's penalized block in place of H: the rest are not integrated out."""

    name = "ML"

    def surrogate(self, problem: Problem, fit: Fit, theta: Array, V: Partials) -> Surrogate:
        restricted, free = super().surrogate(problem, fit, theta, V), ~problem.penalty.penalized
        return lambda path: restricted(path) + np.linalg.slogdet(path.inverse(free))[1] / 2

    def _integrated(self, problem: Problem) -> int:
        return 0

    def _log_det(self, problem: Problem, fit: Fit) -> tuple[float, Symmetric]:
        return fit.H.block_log_det(problem.penalty.penalized)


@dataclass
class PearsonScale(Criterion):
    """mgcv's P-REML and P-ML: the score at Pearson's estimate of phi, instead of at its best."""

    score: REML

    def __post_init__(self) -> None:
        self.name, self.log_jacobian = f"P-{self.score.name}", self.score.log_jacobian
        self.score.estimates_scale = True

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        squares, slope = problem.data.total(pearson, problem.family, fit.beta)
        phi = max(squares, fit.at.rounding) / (problem.data.n - problem.penalty.null_dim)
        V = self.score.partials(problem, fit, np.log([phi]))
        return V and replace(
            V, theta=0.0, beta=np.sum(V.theta) * slope / max(squares, fit.at.rounding)
        )


def _constant(chunk: Chunk, family: Family) -> float:
    return float(np.sum(chunk.losses(lambda y, w, *_: family.constant(y, w, (), 1.0), (), ())))


def _log_unit(chunk: Chunk, family: Family, theta: Array) -> tuple[float, Array]:
    found = Derivatives(lambda _, own: family.log_unit(chunk.y, own), chunk.offset, theta, order=1)
    return float(found.value.sum()), found.in_theta(0).sum(axis=1)


def _misfit(
    chunk: Chunk, loss: NegativeLogLikelihood, beta: Array, theta: Array
) -> tuple[float, Array]:
    expansion = chunk.expand(loss, chunk.eta(beta), theta, order=min(len(theta), 1))
    return float(expansion.value.sum()), expansion.in_theta(0).sum(axis=1)
