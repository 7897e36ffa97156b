"""How well a fit describes its rows, from sums over the partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.criteria import laplace
from gamncv.criteria.reml import REML, NegativeLogLikelihood
from gamncv.data.table import Block
from gamncv.errors import FitError
from gamncv.families import Family, Gaussian
from gamncv.families.categorical import Categorical
from gamncv.fit.coordinates import Coordinates
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, Problem, newton
from gamncv.fit.rows import CHUNK_ROWS, Chunk, Dataset, Partition
from gamncv.formula import OFFSET, Design
from gamncv.inference.baseline import with_baseline
from gamncv.linalg.dense import DenseMatrix
from gamncv.linalg.interface import ModelMatrix
from gamncv.linalg.penalty import TotalPenalty


class Goodness(NamedTuple):
    deviance: float
    deviance_explained: float
    r_squared: float
    share_below: float
    """Of the responses, below the fit."""

    @property
    def null_deviance(self) -> float:
        return self.deviance / (1 - self.deviance_explained) if self.deviance else np.nan

    @classmethod
    def of(
        cls,
        model: Model,
        beta: Array,
        theta: Array,
        residual_df: float,
        latent: Array | None = None,
    ) -> Self:
        """Any `latent` effects are added to the predictor."""
        family, n, given = model.family, model.data.counts.n, model
        if latent is not None:
            whole = replace(model.data.whole, offset=model.data.whole.offset + latent)
            given = replace(model, data=Dataset.in_memory(whole))
        rows = _fitted_rows(given, beta)
        deviance, weight, below, total = rows.total(_first_sums, family, theta)
        sums, squares = rows.total(_second_sums, family, theta, total / weight)

        unexplained, spread = squares - sums**2 / n
        has_mean = family.has_likelihood and family.one_mean and not isinstance(family, Categorical)
        r_squared = np.nan
        if has_mean and spread > 0 and residual_df > 0:
            r_squared = 1 - unexplained / spread * (n - 1) / residual_df
        null = np.nan if np.isnan(deviance) else _null_deviance(model, beta, theta)
        explained = 1 - deviance / null if null > 0 else np.nan
        return cls(*map(float, (deviance, explained, r_squared, below / weight)))


def aic_log_likelihood(model: Model, beta: Array, theta: Array, phi: float) -> float:
    family, estimated = model.family, model.scale is None and not model.family.known_scale
    if model.errors is not None:
        return _correlated_log_likelihood(model, beta)
    rows = _fitted_rows(model, beta)
    if estimated and isinstance(family, Gaussian):
        phi = max(rows.total(_first_sums, family, theta)[0] / rows.n, np.finfo(float).tiny)
    if estimated:
        return rows.total(_likelihood, family.aic_log_likelihood, theta, phi)
    loss = NegativeLogLikelihood(family, 1 if family.known_scale else phi)
    return -rows.total(_summed_loss, loss, theta)


def whitened_residuals(model: Model, eta: Array) -> Array:
    """Of the rows that take part. Under the model they are independent, with variance phi."""
    assert model.errors is not None and model.errors.whitener is not None
    rows = model.data.whole
    residuals = np.sqrt(rows.w) * (rows.y - eta[0])
    return model.errors.whitener.apply(residuals[rows.weighted, None])[:, 0]


def _correlated_log_likelihood(model: Model, beta: Array) -> float:
    assert model.errors is not None and model.errors.whitener is not None
    rows = model.data.whole
    e = whitened_residuals(model, rows.predictors(model.design, beta))
    phi = model.scale or e @ e / len(e)
    log_det = model.errors.whitener.log_det - np.log(rows.w[rows.weighted]).sum()
    return -float(e @ e / phi + len(e) * np.log(2 * np.pi * phi) + log_det) / 2


def latent_log_likelihood(problem: Problem, fit: Fit, theta: Array) -> float:
    """Given the design's coefficients, with the process integrated out as correlated errors are."""
    latent = np.arange(len(fit.beta)) >= len(fit.beta) - problem.coordinates.latent
    score = REML(NegativeLogLikelihood(problem.family, problem.scale), 1.0, 0.0)
    whole, beta = (
        score.over(problem, fit, theta, laplace.Block.of(fit, latent).log_det),
        fit.beta * ~latent,
    )
    others = beta @ fit.S @ beta / score.scale(problem, fit, theta)
    return float((others - TotalPenalty.log_det(problem.penalty, fit.sp)[0]) / 2 - whole.value)


def _fitted_rows(model: Model, beta: Array) -> Dataset:
    """Rows with no columns, whose offsets are the fitted predictors."""
    fitted = model.data.derive(_fitted_as_offset, model.design, beta, 0)
    return fitted.with_matrix(_Intercepts(0, model.family.K), store=False)


def _null_deviance(model: Model, beta: Array, theta: Array) -> float:
    """With only an intercept and the offset, but any spread and shape as they were fitted."""
    family, data = model.family, model.data
    if family.has_baseline:
        null_family, rows = with_baseline(model, 0 * beta).family, _fitted_rows(model, 0 * beta)
        return rows.total(_first_sums, null_family, theta)[0]
    free = family.means
    if free < family.K:
        data = data.derive(_fitted_as_offset, model.design, beta, free)
    rows = data.with_matrix(_Intercepts(free, family.K), store=False)
    null = Problem(
        rows, family, TotalPenalty.none(free), model.scale, Coordinates((), np.ones(free, bool))
    )
    try:
        start = null.expand(null.start()[0].beta, theta)
    except FitError:
        return np.nan
    fit = newton(null, np.zeros(0), start, Control().max_newton)
    return rows.total(_first_sums, family, theta, fit.beta)[0]


@dataclass(frozen=True)
class _Intercepts:
    """The model matrix of an intercept in each of the first `free` of K predictors."""

    free: int
    K: int

    chunk_rows = 8 * CHUNK_ROWS

    def __call__(self, block: Block) -> ModelMatrix:
        columns = [np.arange(self.free)[k : k + 1] for k in range(self.K)]
        return DenseMatrix.split(np.ones((len(block[OFFSET]), self.free)), columns)


def _fitted_as_offset(partition: Partition, design: Design, beta: Array, first: int) -> Partition:
    """With the predictors from `first` on fixed at their fitted values."""
    eta = partition.predictors(design, beta)
    eta[:first] = partition.offset[:first]
    return replace(partition, offset=eta)


def _first_sums(
    chunk: Chunk, family: Family, theta: Array, beta: Array | None = None
) -> tuple[Any, ...]:
    rows, eta = chunk, chunk.offset if beta is None else chunk.eta(beta)
    y = family.values(rows.y)
    with np.errstate(all="ignore"):
        deviance, below = family.deviance(rows.y, eta, theta), y < family.mean(eta, theta)
    return rows.w @ deviance, rows.w.sum(), rows.w @ below, rows.w @ y


def _second_sums(chunk: Chunk, family: Family, theta: Array, mean: float) -> tuple[Array, Array]:
    w, y = chunk.w, family.values(chunk.y)
    with np.errstate(all="ignore"):
        residuals = np.sqrt(w) * np.array([y - family.mean(chunk.offset, theta), y - mean])
    return residuals.sum(axis=1), (residuals**2).sum(axis=1)


def _summed_loss(chunk: Chunk, loss: NegativeLogLikelihood, theta: Array) -> float:
    with np.errstate(all="ignore"):
        return np.sum(chunk.losses(loss, chunk.offset, theta))


def _likelihood(chunk: Chunk, function: Callable[..., float], theta: Array, phi: float) -> float:
    with np.errstate(all="ignore"):
        return function(chunk.y, chunk.w, chunk.offset, theta, phi)
