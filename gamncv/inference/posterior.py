"""Degrees of freedom, the scale, and the covariances that assume independent rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gamncv.arrays import Array
from gamncv.families.derivatives import Derivatives
from gamncv.families.exponential import Exponential
from gamncv.fitting.constraints import Face
from gamncv.fitting.information import information
from gamncv.fitting.linalg import Cholesky, positive_root, semidefinite_root
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk
from gamncv.fitting.search import Optimum


@dataclass(frozen=True)
class Covariance:
    """A covariance V = root root' of the working coefficients.

    Being held as a square root, it cannot give a negative variance.
    """

    kind: str
    root: Array
    sampling_root: Array
    """Of the part that comes from noise, without the allowance for smoothing bias."""


@dataclass(frozen=True)
class Posterior:
    """The approximation beta ~ N(beta_hat, phi (I + S)^-1), in working coordinates.

    Active constraints take away degrees of freedom, but not variance: that a constraint binds in
    this sample does not show that the truth lies on it, and bands that assumed so would collapse.
    """

    beta: Array
    S: Array
    information: Array
    precision: Cholesky
    """Of I + S."""
    n: int
    scale: float
    scale_estimated: bool
    active: Array | None = None
    """The rows of the active constraints."""

    @classmethod
    def of(cls, problem: Problem, optimum: Optimum) -> Self:
        fit, n = optimum.fit, problem.rows.n
        fisher = information(problem, fit)
        if fisher is fit.at.hessian and not problem.quadratic and Cholesky.of(fisher) is None:
            size = np.sqrt(np.abs(fisher.diagonal()) + fit.S.diagonal())
            root = size[:, None] * positive_root(fisher / np.outer(size, size))
            fisher = root @ root.T
        precision = fit.H if fisher is fit.at.hessian else Cholesky.of_nearest(fisher + fit.S)

        if not problem.family.has_likelihood:
            scale = problem.rough_scale(fit.at)  # the inverse of the learning rate
        elif problem.scale is not None:
            scale = problem.scale
        elif problem.family.ordinary:
            edf = float(np.vdot(fit.on_face(precision).inverse, fisher))
            scale = _fletcher(problem, optimum, n - edf)
        else:
            scale = float(np.exp(optimum.theta[-1]))
        return cls(fit.beta, fit.S, fisher, precision, n, scale, problem.scale is None, fit.active)

    @cached_property
    def F(self) -> Array:
        """(I + S)^-1 I, which maps the unpenalized coefficients to the penalized ones."""
        free = self.precision if self.active is None else Face(self.precision, self.active)
        return free.inverse @ self.information

    @property
    def edf(self) -> Array:
        return self.F.diagonal()

    @property
    def reference_df(self) -> Array:
        """diag(2F - F²): the degrees of freedom once smoothing bias is corrected."""
        return 2 * self.edf - np.einsum("ij,ji->i", self.F, self.F)

    @property
    def residual_df(self) -> float:
        return self.n - float(self.edf.sum())

    @property
    def test_df(self) -> float:
        return self.residual_df if self.scale_estimated else np.inf

    def whiten(self, M: Array) -> Array:
        """A matrix in the units of I, in coordinates where I + S is the identity."""
        return self.precision.inverse_root.T @ M @ self.precision.inverse_root

    def bayesian(self) -> Covariance:
        root = np.sqrt(self.scale) * self.precision.inverse_root
        noise = np.sqrt(self.scale) * self.precision.solve(semidefinite_root(self.information))
        return Covariance("bayesian", root, noise)

    def frequentist(self) -> Covariance:
        root = self.bayesian().sampling_root
        return Covariance("frequentist", root, root)


def _fletcher(problem: Problem, optimum: Optimum, residual_df: float) -> float:
    """Pearson's estimate of phi, with Fletcher's (2012) correction for skewness."""
    at = optimum.fit.at
    if residual_df < 1e-6:
        return np.nan
    if problem.quadratic:
        return problem.rough_scale(at) * problem.rows.n / residual_df
    pearson, skew = problem.rows.total(_pearson_sums, problem.family, at.beta, at.theta)
    return pearson / residual_df / (1 + max(-0.9, skew / problem.rows.n))


def _pearson_sums(
    chunk: Chunk, family: Exponential, beta: Array, theta: Array
) -> tuple[float, float]:
    mu = family.mean(chunk.eta(beta), theta)
    V = Derivatives(lambda mu, theta: family.V(mu[0], theta), mu[None], theta, order=1)
    residual, variance = chunk.observed.y - mu, np.maximum(V.value, np.finfo(float).tiny)
    return chunk.observed.w @ (residual**2 / variance), V.g[0] @ (residual / variance)
