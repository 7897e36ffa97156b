"""How well a fit describes its rows, from sums over the shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FitError
from gamncv.families import Family, Gaussian
from gamncv.families.categorical import Categorical
from gamncv.fitting.control import Control
from gamncv.fitting.matrix import ModelMatrix
from gamncv.fitting.model import Model
from gamncv.fitting.newton import newton
from gamncv.fitting.penalty import Penalty
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk, Rows
from gamncv.fitting.shard import Shard
from gamncv.formula import OFFSET, Design
from gamncv.table import Block


class Goodness(NamedTuple):
    deviance: float
    deviance_explained: float
    r_squared: float
    share_below: float
    """Of the responses, below the fit."""

    @classmethod
    def of(cls, model: Model, beta: Array, theta: Array, residual_df: float) -> Self:
        family, n = model.family, model.data.census.n
        rows = _fitted_rows(model, beta)
        deviance, weight, below, total = rows.total(_first_sums, family, theta)
        sums, squares = rows.total(_second_sums, family, theta, total / weight)

        unexplained, spread = squares - sums**2 / n
        has_mean = family.has_likelihood and not isinstance(family, Categorical)
        r_squared = np.nan
        if has_mean and spread > 0 and residual_df > 0:
            r_squared = 1 - unexplained / spread * (n - 1) / residual_df
        null = np.nan if np.isnan(deviance) else _null_deviance(model, beta, theta)
        explained = 1 - deviance / null if null > 0 else np.nan
        return cls(*map(float, (deviance, explained, r_squared, below / weight)))


def aic_log_likelihood(model: Model, beta: Array, theta: Array, phi: float) -> float:
    family, estimated = model.family, model.scale is None and not model.family.known_scale
    rows = _fitted_rows(model, beta)
    if estimated and isinstance(family, Gaussian):
        phi = max(rows.total(_first_sums, family, theta)[0] / rows.n, np.finfo(float).tiny)
    by_row = type(family).aic_log_likelihood if estimated else Family.aic_log_likelihood
    return rows.total(_likelihood, partial(by_row, family), theta, 1 if family.known_scale else phi)


def _fitted_rows(model: Model, beta: Array) -> Rows:
    """Rows with no columns, whose offsets are the fitted predictors."""
    fitted = model.data.derive(_fitted_as_offset, model.design, beta, 0)
    return fitted.rows(_Intercepts(0, model.family.K), store=False)


def _null_deviance(model: Model, beta: Array, theta: Array) -> float:
    """With only an intercept and the offset, but any spread and shape as they were fitted."""
    family, data = model.family, model.data
    free = family.K if family.discrete else 1
    if free < family.K:
        data = data.derive(_fitted_as_offset, model.design, beta, free)
    rows = data.rows(_Intercepts(free, family.K), store=False)
    null = Problem(rows, family, Penalty.none(free), model.scale)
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

    def __call__(self, block: Block) -> ModelMatrix:
        columns = [np.arange(self.free)[k : k + 1] for k in range(self.K)]
        return ModelMatrix.split(np.ones((len(block[OFFSET]), self.free)), columns)


def _fitted_as_offset(shard: Shard, design: Design, beta: Array, first: int) -> Shard:
    """With the predictors from `first` on fixed at their fitted values."""
    eta = shard.predictors(design, beta)
    eta[:first] = shard.offset[:first]
    return replace(shard, offset=eta)


def _first_sums(
    chunk: Chunk, family: Family, theta: Array, beta: Array | None = None
) -> tuple[Any, ...]:
    rows, eta = chunk.observed, chunk.offset if beta is None else chunk.eta(beta)
    y = family.values(rows.y)
    with np.errstate(all="ignore"):
        deviance, below = family.deviance(rows.y, eta, theta), y < family.mean(eta, theta)
    return rows.w @ deviance, rows.w.sum(), rows.w @ below, rows.w @ y


def _second_sums(chunk: Chunk, family: Family, theta: Array, mean: float) -> tuple[Array, Array]:
    w, y = chunk.observed.w, family.values(chunk.observed.y)
    with np.errstate(all="ignore"):
        residuals = np.sqrt(w) * np.array([y - family.mean(chunk.offset, theta), y - mean])
    return residuals.sum(axis=1), (residuals**2).sum(axis=1)


def _likelihood(chunk: Chunk, function: Callable[..., float], theta: Array, phi: float) -> float:
    with np.errstate(all="ignore"):
        return function(chunk.observed.y, chunk.observed.w, chunk.offset, theta, phi)
