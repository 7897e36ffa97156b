"""A fitted model's numbers. Those that need another pass over the rows are found on demand."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.criteria.methods import Method
from gamncv.criteria.ncv import NCV, Validation
from gamncv.errors import FitError, GamError, GamWarning
from gamncv.families.exponential import Exponential
from gamncv.fitting.control import Control
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.criterion import Criterion
from gamncv.fitting.matrix import ModelMatrix
from gamncv.fitting.model import Model
from gamncv.fitting.newton import newton
from gamncv.fitting.penalty import Penalty
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk, Rows
from gamncv.fitting.search import Optimum, Score
from gamncv.inference import sandwich
from gamncv.inference.aic import corrected_df
from gamncv.inference.posterior import Covariance, Posterior
from gamncv.table import Block
from gamncv.threads import share_cores

COVARIANCES = ("bayesian", "frequentist", "jackknife", "neighbourhood")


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
    ncv_score: float | None = None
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
        self = cls(model, method, control, coordinates, optimum, posterior, criterion.name)
        ncv = criterion if isinstance(criterion, NCV) else None
        if ncv is not None:
            self.validation, self.ncv_score = ncv.validate(problem, optimum.fit), optimum.score
        self._add_covariance(self.default_covariance, problem, ncv)
        return self

    @property
    def default_covariance(self) -> str:
        if self.method.cross_validates and self.model.folds.correlated:
            return "neighbourhood"
        if not self.model.family.has_likelihood:
            return "jackknife"
        if self.method.cross_validates and self.model.folds.jackknife:
            return "jackknife"
        return "bayesian"

    def covariance(self, kind: str | None = None) -> Covariance:
        kind = "neighbourhood" if kind == "neighborhood" else kind or self.default_covariance
        if kind not in COVARIANCES:
            raise GamError(
                f"There is no {kind!r} covariance. Use one of: {', '.join(COVARIANCES)}."
            )
        if kind == "neighbourhood" and not self.model.folds.correlated:
            raise GamError(
                f"The folds '{self.model.nei!r}' do not say which rows are correlated, so there "
                "is no neighbourhood covariance. Fit with nei=window(...), radius(...) or the like."
            )
        if kind not in self.covariances:
            with self.reopened() as problem:
                self._add_covariance(kind, problem, None)
        return self.covariances[kind]

    def _add_covariance(self, kind: str, problem: Problem, ncv: NCV | None) -> None:
        fit, posterior = self.optimum.fit, self.posterior
        if kind == "neighbourhood":
            ncv = ncv or self.plain_ncv(problem)
            eta = (self.validation or ncv.validate(problem, fit)).eta
            found = sandwich.neighbourhood(problem, fit, posterior, ncv.runs, eta)
        elif kind == "jackknife":
            found = sandwich.jackknife(problem, fit, posterior)
        else:
            found = posterior.bayesian() if kind == "bayesian" else posterior.frequentist()
        self.covariances[kind] = found

    @contextmanager
    def reopened(self) -> Iterator[Problem]:
        with share_cores(len(self.posterior.beta)):
            yield self.model.problem()[0]

    def plain_ncv(self, problem: Problem) -> NCV:
        return Method("NCV").ncv(self.model, problem, self.coordinates)

    def cross_validate(self, problem: Problem) -> None:
        """Score by NCV a fit that another criterion chose."""
        ncv, fit = self.plain_ncv(problem), self.optimum.fit
        V = ncv.partials(problem, fit, self.optimum.theta if ncv.estimates_scale else self.theta)
        self.ncv_score = np.nan if V is None else float(V.value)
        self.validation = ncv.validate(problem, fit)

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
        """At the complete rows, (K, n)."""
        design = self.model.design

        def predictors(block: Block) -> Array:
            return ModelMatrix.split(design.matrix(block), design.predictors).times(self.beta)

        return np.hstack(self.model.sample.table.map(predictors)) + self.model.offset

    def total_deviance(self, eta: Array) -> float:
        """Given the predictors of the rows that take part."""
        rows = self.model.observed[self.model.weighted]
        return float(rows.w @ self.model.family.deviance(rows.y, eta, self.theta))

    @cached_property
    def null_deviance(self) -> float:
        """With only an intercept and the offset, but any spread and shape as they were fitted."""
        model, family = self.model, self.model.family
        free = family.K if family.discrete else 1
        offset = np.vstack([model.offset[:free], self.eta[free:]])[:, model.weighted]
        columns = [np.arange(free)[k : k + 1] for k in range(family.K)]
        X = ModelMatrix.split(np.ones((offset.shape[1], free)), columns)
        chunk = Chunk(X, offset, model.observed[model.weighted])
        null = Problem(Rows(chunk), family, Penalty.none(free), model.scale)
        try:
            start = null.expand(null.start()[0].beta, self.theta)
        except FitError:
            return np.nan
        fit = newton(null, np.zeros(0), start, Control().max_newton)
        return self.total_deviance(chunk.eta(fit.beta))

    @property
    def _unknown_scale(self) -> bool:
        return self.model.scale is None and not self.model.family.known_scale

    @cached_property
    def aic(self) -> float:
        model, family, optimum = self.model, self.model.family, self.optimum
        if not family.has_likelihood:
            return np.nan
        rows, eta = model.observed[model.weighted], self.eta[:, model.weighted]
        scored_scale = len(optimum.theta) > len(self.theta)
        phi = float(np.exp(optimum.theta[-1])) if scored_scale else self.posterior.scale
        if isinstance(family, Exponential) and family.ordinary and self._unknown_scale:
            fitness = family.aic_log_likelihood(rows.y, rows.w, eta, self.theta, phi)
        else:
            loss = NegativeLogLikelihood(family, 1.0 if family.known_scale else phi)
            fitness = -rows.expand(loss, eta, self.theta, order=0).value.sum()

        df = float(self.posterior.edf.sum())
        if self.method.name == "REML":
            with self.reopened() as problem:
                criterion = self.method.criterion(model, problem, self.coordinates)
                control = replace(self.control, max_newton=Control().max_newton)
                score = Score(problem, criterion, model.sp, control)
                df = corrected_df(score, optimum, self.posterior, self.coordinates)
        return float(2 * (df + (model.scale is None) + len(self.theta) - fitness))
