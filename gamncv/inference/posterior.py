"""Degrees of freedom, the scale, and the covariances that assume independent rows."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.correlation import degrees_of_freedom
from gamncv.families.exponential import Exponential
from gamncv.families.jet import Derivatives
from gamncv.fit.newton import Problem, information
from gamncv.fit.rows import Chunk
from gamncv.fit.search import Optimum
from gamncv.inference.degrees_of_freedom import DegreesOfFreedom
from gamncv.linalg.constraints import ReducedFactor
from gamncv.linalg.dense import DenseSymmetric
from gamncv.linalg.factorizations import unit_columns
from gamncv.linalg.interface import Covariance, Factor, Symmetric


class Uncertainty(NamedTuple):
    """Two covariances of the working coefficients."""

    total: Covariance
    sampling: Covariance
    """The part that comes from noise, without the allowance for smoothing bias."""
    df: float | None = None
    """For a sandwich, about how many independent products it rests on."""
    clusters: DegreesOfFreedom | None = None
    """For a sandwich over clusters, the same for each contrast."""

    def plus_outer(self, L: Array) -> Self:
        """With L L' added to the total."""
        return self._replace(total=self.total.plus_outer(L))


@dataclass(frozen=True)
class Posterior:
    """The approximation beta ~ N(beta_hat, phi (I + S)^-1), in working coordinates.

    Active constraints take away degrees of freedom, but not variance: that a constraint binds in
    this sample does not show that the truth lies on it, and bands that assumed so would collapse.
    """

    beta: Array
    S: Symmetric
    information: Symmetric
    precision: Factor
    """Of I + S."""
    n: int
    scale: float
    scale_estimated: bool
    active: Array | None = None
    """The rows of the active constraints."""
    satterthwaite: DegreesOfFreedom | None = None
    """For a model with bar terms or a latent process."""
    latent: int = 0
    """The last so many coefficients are that process's, and have no degrees of freedom counted."""

    @classmethod
    def of(cls, problem: Problem, optimum: Optimum) -> Self:
        fit, n = optimum.fit, problem.data.n
        fisher = information(problem, fit)
        if fisher is fit.at.hessian and not problem.quadratic:
            fisher = fisher.positive_part(fit.S)
        precision = fit.H if fisher is fit.at.hessian else (fisher + fit.S).nearest_factor()

        if not problem.family.has_likelihood:
            scale = problem.rough_scale(fit.at)  # the inverse of the learning rate
        elif problem.scale is not None:
            scale = problem.scale
        elif problem.family.ordinary:
            edf = fit.reduced(precision).selected_inverse.trace_with(fisher)
            scale = _fletcher(problem, optimum, n - edf)
        else:
            scale = float(np.exp(optimum.theta[-1]))
        found = fit.beta, fit.S, fisher, precision, n, scale, problem.scale is None, fit.active
        return cls(*found, latent=problem.coordinates.latent)

    @property
    def of_design(self) -> slice:
        return slice(len(self.beta) - self.latent)

    @cached_property
    def reduced(self) -> Factor:
        """The precision, for the moves that the active constraints leave free."""
        return self.precision if self.active is None else ReducedFactor(self.precision, self.active)

    @cached_property
    def edf(self) -> Array:
        """diag(F), where F = (I + S)^-1 I maps unpenalized coefficients to the penalized ones."""
        return self.reduced.selected_inverse.product_diagonal(self.information)[self.of_design]

    @property
    def latent_edf(self) -> float:
        return self.reduced.selected_inverse.trace_with(self.information) - float(self.edf.sum())

    @cached_property
    def reference_df(self) -> Array:
        """diag(2F - F²): the degrees of freedom once smoothing bias is corrected."""
        information = self.information
        squares = self.reduced.sandwich(information).product_diagonal(information)
        return 2 * self.edf - squares[self.of_design]

    def reference_df_of(self, j: Index) -> float:
        """Its sum over a few coefficients, which takes only their columns of F."""
        F = self.reduced.solve(self.information @ unit_columns(len(self.beta), j))
        return float(np.trace((2 * F - self.reduced.solve(self.information @ F))[j]))

    @property
    def residual_df(self) -> float:
        return self.n - float(self.edf.sum())

    @property
    def test_df(self) -> float:
        return self.residual_df if self.scale_estimated else np.inf

    def has_own_df(self, covariance: Uncertainty) -> bool:
        """Whether contrasts differ in their degrees of freedom."""
        return self.satterthwaite is not None or covariance.clusters is not None

    def reference(
        self, covariance: Uncertainty, rank: float = 1, L: Any = None
    ) -> tuple[float, float]:
        """What a Wald statistic of this rank is multiplied by, and its denominator's df. The rows
        of L are its contrasts.

        A sandwich makes it Hotelling's T². That overstates the noise once the rank nears the
        sandwich's df, since the allowance for bias is steady. So the loss stops at a half.
        """

        def own(kind: DegreesOfFreedom | None, default: Any) -> Any:
            found = np.nan if kind is None or L is None else kind.jointly(L)
            return default if np.isnan(found) else found

        df, products = (
            own(self.satterthwaite, self.test_df),
            own(covariance.clusters, covariance.df),
        )
        if products is None:
            return 1.0, df
        left = max(products - max(rank - 1, 0), products / 2)
        return left / products, min(left, df)

    def contrast_df(self, covariance: Uncertainty, L: Any, default: float) -> Array:
        """For each row of L alone. The `default` is for those that have none of their own."""
        found = np.full(L.shape[0], np.nan)
        if self.satterthwaite is not None:
            found = self.satterthwaite.of(L)
        if covariance.clusters is not None:
            found = np.fmin(
                found,
                np.nan_to_num(covariance.clusters.of(L), nan=covariance.df or 1, posinf=np.inf),
            )
        return np.where(np.isnan(found), default, found)

    def bayesian(self) -> Uncertainty:
        return Uncertainty(self.precision.covariance() * self.scale, self._sampling())

    def frequentist(self) -> Uncertainty:
        sampling = self._sampling()
        return Uncertainty(sampling, sampling)

    def _sampling(self) -> Covariance:
        return self.precision.covariance(self.information) * self.scale

    def with_smoothing_bias(self, sampling: Covariance, noise: Covariance) -> Uncertainty:
        """Add the squared smoothing bias V_b - V_f, at an estimated learning rate.

        The rate is the ratio of the covariance `noise` to V_f, each measured by the variance that
        it gives the fitted values.
        """
        information = self.information
        expected = self.precision.sandwich(information).trace_with(information)
        rate = np.divide(max(noise.selected.trace_with(information), 0), expected)
        return Uncertainty(sampling + self.precision.covariance(self.S) * rate, sampling)


@dataclass(frozen=True, kw_only=True)
class CorrelatedPosterior(Posterior):
    """For errors with correlation C. The covariance is phi P M P, as `criteria.gcv` writes it."""

    M: Array
    spent: float
    """tr[2 A C - A C A']: how far the expected sum of squared residuals, over phi, is below n."""
    optimism: float
    """tr[A C]: the covariance between the responses and their fitted values, over phi."""

    @classmethod
    def given(cls, plain: Posterior, M: Array) -> Self:
        PM = plain.reduced.solve(M)
        PMPI = plain.reduced.solve(PM.T) @ plain.information
        spent = float(degrees_of_freedom("GCCV1", PM.trace(), PMPI.trace()))
        values = {field.name: getattr(plain, field.name) for field in fields(plain)}
        if plain.scale_estimated:
            left = plain.n - spent
            values["scale"] *= plain.residual_df / left if left > 1e-6 else np.nan
        return cls(**values, M=M, spent=spent, optimism=float(PM.trace()))

    @property
    def residual_df(self) -> float:
        return self.n - self.spent

    def correlated(self) -> Uncertainty:
        return self.with_smoothing_bias(*[self._sampling()] * 2)

    def _sampling(self) -> Covariance:
        return self.precision.covariance(DenseSymmetric(self.M)) * self.scale


def _fletcher(problem: Problem, optimum: Optimum, residual_df: float) -> float:
    """Pearson's estimate of phi, with Fletcher's (2012) correction for skewness."""
    at = optimum.fit.at
    if residual_df < 1e-6:
        return np.nan
    if problem.quadratic:
        return problem.rough_scale(at) * problem.data.n / residual_df
    pearson, skew = problem.data.total(_pearson_sums, problem.family, at.beta, at.theta)
    return pearson / residual_df / (1 + max(-0.9, skew / problem.data.n))


def _pearson_sums(
    chunk: Chunk, family: Exponential, beta: Array, theta: Array
) -> tuple[float, float]:
    mu = family.mean(chunk.eta(beta), theta)
    V = Derivatives(lambda mu, theta: family.V(mu[0], theta), mu[None], theta, order=1)
    residual, variance = chunk.y - mu, np.maximum(V.value, np.finfo(float).tiny)
    return chunk.w @ (residual**2 / variance), V.g[0] @ (residual / variance)
