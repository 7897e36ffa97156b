"""A fitted model's numbers. Those that need another pass over the rows are found on demand."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.control import Control
from gamncv.criteria.gcv import GCCV
from gamncv.criteria.integration import Integration
from gamncv.criteria.methods import Method
from gamncv.criteria.ncv import NCV, held_out_predictors
from gamncv.criteria.reml import REML, NegativeLogLikelihood
from gamncv.data.table import Block
from gamncv.errors import DataError, GamError, GamWarning
from gamncv.families.exponential import has_density
from gamncv.fit.coordinates import Coordinates, diagonalize
from gamncv.fit.criterion import Criterion
from gamncv.fit.latent import latent_effects
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem, WeightedLoss
from gamncv.fit.rows import Dataset, RowLoss
from gamncv.fit.search import Optimum, Score
from gamncv.formula import Term
from gamncv.inference.degrees_of_freedom import DegreesOfFreedom
from gamncv.inference.goodness import Goodness, aic_log_likelihood, latent_log_likelihood
from gamncv.inference.held_out import HeldOut
from gamncv.inference.mixed import (
    VarianceErrors,
    Variances,
    integrated_covariance,
    integrated_hessian,
    shared_coefficients,
)
from gamncv.inference.posterior import CorrelatedPosterior, Posterior, Uncertainty
from gamncv.inference.sandwich import jackknife, neighbourhood
from gamncv.inference.significance import Test
from gamncv.inference.smoothing import corrected_df, correction
from gamncv.linalg.mapped import LinearMap, MappedCovariance
from gamncv.linalg.penalty import TotalPenalty, Unstructured
from gamncv.linalg.sparse import Sparse
from gamncv.nei import Folds, Neighbourhood

COVARIANCES = (
    "bayesian",
    "frequentist",
    "jackknife",
    "neighbourhood",
    "unconditional",
    "correlated",
    "averaged",
)


class Validation(NamedTuple):
    score: float
    indefinite: int
    """How many folds have an indefinite Hessian."""


class Marginal(NamedTuple):
    """The marginal log likelihood, or under REML the restricted one, with lme4's criteria."""

    parameters: int
    loglik: float
    aic: float
    bic: float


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
    covariances: dict[str, Uncertainty] = field(default_factory=dict)
    warnings: list[tuple[str, type[GamWarning]]] = field(default_factory=list)
    tests: dict[str, Test] = field(default_factory=dict)
    """Those of smooths that were made while averaging over the correlation, and those of
    random terms that take another fit."""
    overlooked: str | None = None
    """What the summary says if the rows were taken to be independent, and seem not to be."""

    @classmethod
    def of(
        cls,
        model: Model,
        method: Method,
        control: Control,
        problem: Problem,
        criterion: Criterion,
        optimum: Optimum,
        averaged: tuple[Posterior, Uncertainty] | None = None,
    ) -> Self:
        """Work out what every fit needs, while the model matrix is at hand. What was `averaged`
        over the correlation takes the place of what independent rows would give."""
        posterior = Posterior.of(problem, optimum)
        if isinstance(criterion, GCCV):
            M = criterion.standardized(problem, optimum.fit).M
            posterior = CorrelatedPosterior.given(posterior, M)
        if isinstance(criterion, REML) and (method.mixed or model.errors) and problem.quadratic:
            scale = criterion.scale(problem, optimum.fit, optimum.theta)
            posterior = replace(posterior, scale=scale)
        if (method.nodes or model.latent) and criterion.estimates_scale:
            posterior = replace(posterior, scale=float(np.exp(optimum.theta[-1])))
        self = cls(model, method, control, problem.coordinates, optimum, posterior, criterion.name)
        ncv = criterion if isinstance(criterion, NCV) else None
        if averaged:
            self.validation = Validation(optimum.score, 0)
        elif ncv is not None:
            self.validation = Validation(optimum.score, ncv.indefinite_folds(problem, optimum.fit))
        if (model.has_bars or model.latent) and model.family.has_likelihood:
            self._allow_for_variances(Score(problem, criterion, model.sp, _patient(control)))
        if averaged:
            self.posterior = replace(averaged[0], satterthwaite=self.posterior.satterthwaite)
            self.covariances["averaged"] = averaged[1]
        if not self.covariances:
            self._add_covariance(self.default_covariance, problem, ncv)
        return self

    def _allow_for_variances(self, score: Score) -> None:
        """Those of the random effects are estimates, often from few groups."""
        model, problem, posterior, optimum = self.model, score.problem, self.posterior, self.optimum
        H = integrated_hessian(model, score, optimum) if self.method.nodes else None
        variances = Variances.of(model, score, optimum, self.method.marginal, H)
        self.model = replace(model, errors=variances.errors)
        vars(self)["variance_errors"] = variances.joint
        if len(shared := shared_coefficients(model, problem)):
            df = DegreesOfFreedom.of_variances(
                posterior.precision, problem.penalty, optimum.fit.sp, variances.root, shared
            )
            self.posterior = replace(posterior, satterthwaite=df)
        if H is not None:
            self.covariances["bayesian"] = integrated_covariance(posterior, H).plus_outer(
                variances.joint.moves
            )

    @property
    def averaged(self) -> bool:
        """Whether `posterior` allows for correlation that `nei.auto()` has averaged over."""
        return "averaged" in self.covariances

    @property
    def default_covariance(self) -> str:
        if self.averaged:
            return "averaged"
        if self.method.correlated:
            return "correlated"
        if self.method.cross_validates and self.model.data.counts.correlated:
            return "neighbourhood"
        if not self.model.family.has_likelihood:
            return "jackknife"
        if self.method.cross_validates and not self.model.data.counts.not_jackknife:
            return "jackknife"
        return "bayesian"

    def covariance(self, kind: str | None = None) -> Uncertainty:
        kind = "neighbourhood" if kind == "neighborhood" else kind or self.default_covariance
        if kind not in COVARIANCES:
            raise GamError(
                f"There is no {kind!r} covariance. Use one of: {', '.join(COVARIANCES)}."
            )
        if kind == "neighbourhood" and not self.model.data.counts.correlated:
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
        if kind == "averaged" and not self.averaged:
            raise GamError(
                "Only NCV with nei=nei.auto() averages over the correlation. Fit with that, or "
                "use the default covariance."
            )
        if kind not in self.covariances:
            with self.problem() as problem:
                self._add_covariance(kind, problem, None)
        return self.covariances[kind]

    def coefficient_covariance(self, kind: str | None = None) -> MappedCovariance:
        """That of the coefficients in mgcv's parameterization."""
        T = LinearMap(self.coordinates.restore, lambda: self.coordinates.sparse)
        return self.covariance(kind).total.mapped(T, self.posterior.of_design)

    def root(self, kind: str | None = None) -> Array:
        """A square root of that."""
        return self.coefficient_covariance(kind).root()

    def draws(self, count: int, random: np.random.Generator) -> Array:
        """Of beta less its estimate, as columns."""
        return self.coefficient_covariance().draws(count, random)

    @property
    def has_own_df(self) -> bool:
        return self.posterior.has_own_df(self.covariance())

    @property
    def common_df(self) -> float:
        """Those of a t test, if the contrast has none of its own."""
        return min(self.posterior.test_df, self.covariance().df or np.inf)

    def contrast_df(self, X: Sparse, columns: slice | Index, tested: bool) -> Array:
        """For each row of weights on some of the design's coefficients. Unless it is `tested`, they
        allow only for few groups or clusters."""
        covariance, L = self.covariance(), X @ self.coordinates.sparse[columns]
        df = self.posterior.contrast_df(covariance, L, self.posterior.test_df if tested else np.inf)
        sandwich = tested and covariance.clusters is None
        return np.minimum(df, covariance.df or np.inf) if sandwich else df

    @cached_property
    def variance_errors(self) -> VarianceErrors:
        """Those of the estimated variances of random effects, and of a latent process."""
        with self.problem() as problem:
            score, optimum = self.score_function(problem), self.optimum
            H = integrated_hessian(self.model, score, optimum) if self.method.nodes else None
            return Variances.of(self.model, score, optimum, self.method.marginal, H).joint

    def edf_of(self, term: Term) -> float:
        """Among correlated random effects, each has those that it adds to the ones before it."""
        if self.model.design.correlated and term.label in self._edf_of_correlated:
            return self._edf_of_correlated[term.label]
        return float(self.posterior.edf[self.coordinates.positions(term.columns)].sum())

    @cached_property
    def _edf_of_correlated(self) -> dict[str, float]:
        taken = self.penalty.traces(self.optimum.fit.sp, self.posterior.precision.selected_inverse)
        parts = (part for part in self.penalty.nonlinear if isinstance(part, Unstructured))
        unstructured = (own for own in self.model.design.correlated if own.root is not None)
        sets = zip(unstructured, parts, strict=True)
        return {
            label: len(part.positions) - float(taken[part.numbers[k, : k + 1]].sum())
            for own, part in sets
            for k, label in enumerate(own.terms)
        }

    @cached_property
    def penalty(self) -> TotalPenalty:
        _, whole = diagonalize(self.model.design, self.model.sp != 0, self.coordinates)
        return self.model.working_penalty(whole, self.coordinates)

    def unconditional(self) -> Self:
        """The same estimate, with the unconditional covariance standing in for its default."""
        wider, other = self.covariance("unconditional"), copy(self)
        other.covariances = self.covariances | {self.default_covariance: wider}
        return other

    def _add_covariance(self, kind: str, problem: Problem, ncv: NCV | None) -> None:
        fit = self.optimum.fit
        posterior = Posterior.of(problem, self.optimum) if self.averaged else self.posterior
        if kind == "neighbourhood":
            schedules = (ncv or self.plain_ncv(problem)).schedules
            quadratic = self.method.name == "QNCV" and problem.family.has_likelihood
            shared = shared_coefficients(self.model, problem)
            found = neighbourhood(problem, fit, posterior, schedules, quadratic, shared)
        elif kind == "unconditional":
            found = self._unconditional(problem)
        elif kind == "correlated":
            assert isinstance(posterior, CorrelatedPosterior)
            found = posterior.correlated()
        elif kind == "jackknife":
            found = jackknife(problem, fit, posterior)
        else:
            if self.method.mixed and self.method.name == "ML" and problem.quadratic:
                # As gamm() does, allow for the parametric coefficients that ML's scale overlooks.
                fixed = sum(t.basis.size for t in self.model.design.terms if t.smooth is None)
                inflation = posterior.n / max(posterior.n - fixed, 1)
                posterior = replace(posterior, scale=posterior.scale * inflation)
            found = posterior.bayesian() if kind == "bayesian" else posterior.frequentist()
        self.covariances[kind] = found

    @contextmanager
    def problem(self) -> Iterator[Problem]:
        with self.model.cores():
            yield self.model.problem(self.coordinates)

    def score_function(self, problem: Problem) -> Score:
        criterion = self.method.criterion(self.model, problem)
        if self.method.nodes:
            assert isinstance(criterion, REML)
            criterion = Integration(self.model, problem, criterion).criterion(self.method.nodes)
        return Score(problem, criterion, self.model.sp, _patient(self.control))

    def _unconditional(self, problem: Problem) -> Uncertainty:
        given, score = self.covariance(), self.score_function(problem)
        if self.method.nodes:  # the default has the part that is due to the random effects' sp
            H = integrated_hessian(self.model, score, self.optimum)
            given = integrated_covariance(self.posterior, H)
        return given.plus_outer(correction(score, self.optimum, self.posterior))

    def plain_ncv(self, problem: Problem) -> NCV:
        return Method("NCV").ncv(self.model, problem)

    def cross_validate(self, problem: Problem) -> None:
        """Score by NCV a fit that another criterion chose."""
        if self.model.errors:
            family, scale = self.model.family, self.posterior.scale
            loss = (
                WeightedLoss(family, 2) if family.ordinary else NegativeLogLikelihood(family, scale)
            )
            self.validation = Validation(float(self.fold_losses(problem, loss).sum()), 0)
            return
        ncv, fit = self.plain_ncv(problem), self.optimum.fit
        V = ncv.partials(problem, fit, self.optimum.theta if ncv.estimates_scale else self.theta)
        score = np.nan if V is None else float(V.value)
        self.validation = Validation(score, ncv.indefinite_folds(problem, fit))

    def fold_losses(self, problem: Problem, loss: RowLoss) -> Array:
        """What each fold adds to a score, with the family's own parameters held as fitted."""
        if not self.model.errors:
            return self.plain_ncv(problem).by_fold(problem, self.optimum.fit, loss)
        rows, eta = self.model.data.whole.in_fit, self._held_out_with_process(problem)
        predict = rows.folds.predict
        values = loss(rows.y[predict.rows], rows.w[predict.rows], eta[None], self.theta)
        return np.bincount(predict.owners, np.asarray(values), len(predict))

    def _held_out_with_process(self, problem: Problem) -> Array:
        return HeldOut(self.model, problem, self.optimum.fit, self.posterior.scale).predictors()

    def validated(self) -> Validation:
        if self.validation is None:
            with self.problem() as problem:
                self.cross_validate(problem)
        assert self.validation is not None
        return self.validation

    @property
    def theta(self) -> Array:
        """The family's own parameters."""
        return self.optimum.fit.at.theta

    @property
    def reference_variance(self) -> float:
        """What a scale is multiplied by to be that where any variance function is one."""
        return self.model.errors.reference_variance if self.model.errors else 1.0

    @property
    def likelihood_scale(self) -> float:
        """The phi at which REML or ML is least. For other criteria it is the usual estimate."""
        method, optimum, posterior = self.method, self.optimum, self.posterior
        if method.name not in ("REML", "ML") or not posterior.scale_estimated:
            return posterior.scale
        if len(optimum.theta) > len(self.theta):
            return float(np.exp(optimum.theta[-1]))
        df = posterior.n - method.gamma * self.penalty.null_dim * (method.name == "REML")
        return 2 * optimum.fit.at.penalized(optimum.fit.S) / df if df > 0 else np.nan

    @cached_property
    def beta(self) -> Array:
        """In mgcv's parameterization."""
        return self.coordinates.restore(self.posterior.beta)

    @cached_property
    def eta(self) -> Array:
        """At the complete rows of the data's sample, (K, n)."""
        with self.model.cores():
            return self.model.data.sample.predictors(self.model.design, self.beta)

    @cached_property
    def column_means(self) -> Array:
        """Over the same rows, those of the model matrix and of its absolute values, (2, p)."""
        matrix, table = self.model.matrix, self.model.data.sample.table

        def sums(block: Block) -> list[Array]:
            X = matrix.compressed(block)
            return [X.sum(axis=0), abs(X).sum(axis=0)]

        return np.sum(table.map(sums), axis=0) / table.n

    @cached_property
    def held_out_eta(self) -> Array:
        """The same, as predicted without each row's neighbourhood."""
        partition = self.model.data.whole
        eta = np.full(partition.offset.shape, np.nan)
        with self.problem() as problem:
            if self.model.errors:
                found = pd.Series(self._held_out_with_process(problem))
                means = found.groupby(partition.in_fit.folds.predict.rows).mean()
                eta[0, partition.weighted] = means.reindex(range(self.posterior.n))
                return eta
            schedules, fit = self.plain_ncv(problem).schedules, self.optimum.fit
            (eta[:, partition.weighted],) = schedules.each(held_out_predictors, problem.loss, fit)
        return eta

    @cached_property
    def goodness(self) -> Goodness:
        left, latent = self.posterior.residual_df, None
        if self.model.latent:
            left, latent = left - self.posterior.latent_edf, self.latent_effects()
        with self.model.cores():
            return Goodness.of(self.model, self.beta, self.theta, left, latent)

    def latent_effects(self, working: Array | None = None) -> Array:
        """Their sum in each complete row, for the fitted coefficients or for others."""
        rows, errors = self.model.data.whole, self.model.errors
        assert errors is not None
        u = (self.posterior.beta if working is None else working)[-self.posterior.latent :]
        found = np.zeros(len(rows.w))
        found[rows.weighted] = u[latent_effects(errors)].sum(axis=1)
        return found

    @cached_property
    def loglik(self) -> float:
        model, optimum = self.model, self.optimum
        if not (model.family.has_likelihood and model.family.additive):
            return -optimum.fit.at.value if model.family.has_likelihood else np.nan
        if model.latent:
            with self.problem() as problem:
                return latent_log_likelihood(problem, optimum.fit, optimum.theta)
        scored_scale = len(optimum.theta) > len(self.theta)
        phi = float(np.exp(optimum.theta[-1])) if scored_scale else self.posterior.scale
        return float(aic_log_likelihood(model, self.beta, self.theta, phi))

    @cached_property
    def corrected_edf(self) -> float:
        """With what estimating sp by REML, or GCCV's correlation, adds to the optimism."""
        if self.method.marginal and (self.model.sp < 0).any() and not self.model.latent:
            with self.problem() as problem:
                root = correction(self.score_function(problem), self.optimum, self.posterior)
                return corrected_df(self.posterior, root)
        correlated = isinstance(self.posterior, CorrelatedPosterior)
        return self.posterior.optimism if correlated else float(self.posterior.edf.sum())  # type: ignore

    @cached_property
    def aic(self) -> float:
        if not self.model.family.has_likelihood:
            return np.nan
        return float(2 * (self.corrected_edf + self._other_parameters - self.loglik))

    @property
    def _other_parameters(self) -> int:
        """Those of the family, of the errors' correlation, and the scale."""
        errors = self.model.errors
        return len(self.theta) + (errors.estimated if errors else 0) + (self.model.scale is None)

    @property
    def marginal(self) -> Marginal:
        """It is NaN unless the score is that likelihood itself."""
        method, model = self.method, self.model
        plain = method.name in ("REML", "ML") and method.gamma == 1
        exact = plain and has_density(model.family)
        searched = int((model.sp[: len(model.design.sp_labels)] < 0).sum())
        count = self.penalty.null_dim + searched + self._other_parameters
        loglik = -float(self.optimum.score) if exact else np.nan
        aic, bic = (float(cost * count - 2 * loglik) for cost in (2, np.log(self.posterior.n)))
        return Marginal(count, loglik, aic, bic)


def _patient(control: Control) -> Control:
    """With each fit run to convergence, whatever limit the user set."""
    return replace(control, max_newton=Control().max_newton)


def require_rows(estimate: Estimate, caller: str, remedy: str) -> None:
    if not estimate.model.data.local:
        raise DataError(
            f"{caller} needs a value for every row, but the rows of a fit to a Dask frame stay on "
            f"the cluster. {remedy}"
        )


def with_folds(estimate: Estimate, nei: Neighbourhood, folds: Folds) -> Estimate:
    """For dropping `folds`, which are over the complete rows. Nothing is estimated again."""
    data = Dataset.in_memory(replace(estimate.model.data.whole, folds=folds))
    data = replace(data, places=estimate.model.data.places)
    return replace(estimate, model=replace(estimate.model, data=data, nei=nei))
