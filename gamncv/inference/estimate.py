"""A fitted model's numbers. Those that need another pass over the rows are found on demand."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.gccv import GCCV
from gamncv.criteria.methods import Method
from gamncv.criteria.ncv import NCV, held_out_predictors
from gamncv.errors import GamError, GamWarning
from gamncv.fitting.control import Control
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.criterion import Criterion
from gamncv.fitting.linalg import triangular_factor
from gamncv.fitting.model import Model
from gamncv.fitting.problem import Problem
from gamncv.fitting.search import Optimum, Score
from gamncv.inference import sandwich
from gamncv.inference.aic import corrected_df, correction
from gamncv.inference.correlated import CorrelatedPosterior
from gamncv.inference.goodness import Goodness, aic_log_likelihood
from gamncv.inference.posterior import Covariance, Posterior
from gamncv.threads import share_cores

COVARIANCES = (
    "bayesian",
    "frequentist",
    "jackknife",
    "neighbourhood",
    "unconditional",
    "correlated",
)


class Validation(NamedTuple):
    score: float
    indefinite: int
    """How many folds have an indefinite Hessian."""


@dataclass
class Estimate:
    model: Model
    method: Method
    control: Control
    coordinates: Coordinates
    optimum: Optimum
    posterior: Posterior
    criterion_name: str
    validation: Validation | None = None
    covariances: dict[str, Covariance] = field(default_factory=dict)
    doubts: list[tuple[str, type[GamWarning]]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        model: Model,
        method: Method,
        control: Control,
        problem: Problem,
        coordinates: Coordinates,
        criterion: Criterion,
        optimum: Optimum,
    ) -> Self:
        """Work out what every fit needs, while the model matrix is at hand."""
        posterior = Posterior.of(problem, optimum)
        if isinstance(criterion, GCCV):
            M = criterion.standardized(problem, optimum.fit).M
            posterior = CorrelatedPosterior.given(posterior, optimum.fit, M)
        self = cls(model, method, control, coordinates, optimum, posterior, criterion.name)
        ncv = criterion if isinstance(criterion, NCV) else None
        if ncv is not None:
            self.validation = Validation(optimum.score, ncv.indefinite_folds(problem, optimum.fit))
        self._add_covariance(self.default_covariance, problem, ncv)
        return self

    @property
    def default_covariance(self) -> str:
        if self.method.correlated:
            return "correlated"
        if self.method.cross_validates and self.model.data.census.correlated:
            return "neighbourhood"
        if not self.model.family.has_likelihood:
            return "jackknife"
        if self.method.cross_validates and not self.model.data.census.not_jackknife:
            return "jackknife"
        return "bayesian"

    def covariance(self, kind: str | None = None) -> Covariance:
        kind = "neighbourhood" if kind == "neighborhood" else kind or self.default_covariance
        if kind not in COVARIANCES:
            raise GamError(
                f"There is no {kind!r} covariance. Use one of: {', '.join(COVARIANCES)}."
            )
        if kind == "neighbourhood" and not self.model.data.census.correlated:
            raise GamError(
                f"The folds '{self.model.nei!r}' do not say which rows are correlated, so there "
                "is no neighbourhood covariance. Fit with nei=window(...), radius(...) or the like."
            )
        if kind == "correlated" and not self.method.correlated:
            raise GamError(
                "The correlated covariance needs the correlation of the errors, and this fit is by "
                f"{self.criterion_name}. Fit with method='GCCV' and correlation=."
            )
        if kind == "unconditional" and not self.method.marginal:
            raise GamError(
                "The unconditional covariance takes the uncertainty of sp from the marginal "
                f"likelihood, and this fit is by {self.criterion_name}. Fit with method='REML' or "
                "'ML', or use the default covariance."
            )
        if kind not in self.covariances:
            with self.reopened() as problem:
                self._add_covariance(kind, problem, None)
        return self.covariances[kind]

    def root(self, kind: str | None = None) -> Array:
        """Of a covariance in mgcv's parameterization."""
        return self.coordinates.restore(self.covariance(kind).root)

    def unconditional(self) -> Self:
        """The same estimate, with the unconditional covariance standing in for its default."""
        wider, other = self.covariance("unconditional"), copy(self)
        other.covariances = self.covariances | {self.default_covariance: wider}
        return other

    def _add_covariance(self, kind: str, problem: Problem, ncv: NCV | None) -> None:
        fit, posterior = self.optimum.fit, self.posterior
        if kind == "neighbourhood":
            plans = (ncv or self.plain_ncv(problem)).plans
            quadratic = self.method.name == "QNCV" and problem.family.has_likelihood
            found = sandwich.neighbourhood(problem, fit, posterior, plans, quadratic)
        elif kind == "unconditional":
            given = self.covariance()
            root = triangular_factor(np.hstack([given.root, self._correction(problem)]).T).T
            found = replace(given, kind=kind, root=root)
        elif kind == "correlated":
            assert isinstance(posterior, CorrelatedPosterior)
            found = posterior.correlated()
        elif kind == "jackknife":
            found = sandwich.jackknife(problem, fit, posterior)
        else:
            found = posterior.bayesian() if kind == "bayesian" else posterior.frequentist()
        self.covariances[kind] = found

    @contextmanager
    def reopened(self) -> Iterator[Problem]:
        with share_cores(len(self.posterior.beta)):
            yield self.model.problem()[0]

    def score_function(self, problem: Problem) -> Score:
        """The criterion, with each fit run to convergence whatever limit the user set."""
        criterion = self.method.criterion(self.model, problem, self.coordinates)
        control = replace(self.control, max_newton=Control().max_newton)
        return Score(problem, criterion, self.model.sp, control)

    def _correction(self, problem: Problem) -> Array:
        score = self.score_function(problem)
        return correction(score, self.optimum, self.posterior, self.coordinates)

    def plain_ncv(self, problem: Problem) -> NCV:
        return Method("NCV").ncv(self.model, problem, self.coordinates)

    def cross_validate(self, problem: Problem) -> None:
        """Score by NCV a fit that another criterion chose."""
        ncv, fit = self.plain_ncv(problem), self.optimum.fit
        V = ncv.partials(problem, fit, self.optimum.theta if ncv.estimates_scale else self.theta)
        score = np.nan if V is None else float(V.value)
        self.validation = Validation(score, ncv.indefinite_folds(problem, fit))

    def validated(self) -> Validation:
        if self.validation is None:
            with self.reopened() as problem:
                self.cross_validate(problem)
        assert self.validation is not None
        return self.validation

    @property
    def theta(self) -> Array:
        """The family's own parameters."""
        return self.optimum.fit.at.theta

    @cached_property
    def beta(self) -> Array:
        """In mgcv's parameterization."""
        return self.coordinates.restore(self.posterior.beta)

    @cached_property
    def eta(self) -> Array:
        """At the complete rows of the data's glimpse, (K, n)."""
        with share_cores(len(self.beta)):
            return self.model.data.glimpse.predictors(self.model.design, self.beta)

    @cached_property
    def held_out_eta(self) -> Array:
        """The same, as predicted without each row's neighbourhood."""
        shard = self.model.data.whole
        eta = np.full(shard.offset.shape, np.nan)
        with self.reopened() as problem:
            plans, fit = self.plain_ncv(problem).plans, self.optimum.fit
            (eta[:, shard.weighted],) = plans.each(held_out_predictors, problem.loss, fit)
        return eta

    @cached_property
    def goodness(self) -> Goodness:
        with share_cores(len(self.beta)):
            return Goodness.of(self.model, self.beta, self.theta, self.posterior.residual_df)

    @cached_property
    def aic(self) -> float:
        model, optimum = self.model, self.optimum
        if not model.family.has_likelihood:
            return np.nan
        scored_scale = len(optimum.theta) > len(self.theta)
        phi = float(np.exp(optimum.theta[-1])) if scored_scale else self.posterior.scale
        fitness = aic_log_likelihood(model, self.beta, self.theta, phi)

        df = float(self.posterior.edf.sum())
        if isinstance(self.posterior, CorrelatedPosterior):
            df = self.posterior.optimism
        if self.method.marginal:
            with self.reopened() as problem:
                df = corrected_df(self.posterior, self._correction(problem))
        return float(2 * (df + (model.scale is None) + len(self.theta) - fitness))
