"""The distribution of the response: simulation, quantiles, intervals and residuals."""

import itertools
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from gamncv.arrays import Array, Mask
from gamncv.data.columns import read_column_as
from gamncv.data.frames import find_column
from gamncv.errors import DataError, GamError, brief
from gamncv.families import GEV, Binomial
from gamncv.families.distributions import Distribution, Proportion, invert
from gamncv.families.jet import Derivatives
from gamncv.formula import as_frame
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import parse
from gamncv.formula.variables import all_present, select
from gamncv.inference.estimate import Estimate
from gamncv.inference.goodness import whitened_residuals
from gamncv.results.predict import Predictor, aligned, critical_value, encoded, transformed

NODES = {1: 31, 2: 7, 3: 4}
"""Gauss-Hermite nodes for each predictor, by their number K. With more, each has three."""


@dataclass(frozen=True)
class Predictive:
    estimate: Estimate
    eta: Array
    V: Array
    """The covariance of each row's predictors, (K, K, n)."""
    complete: Mask
    index: pd.Index
    newdata: Any

    @classmethod
    def at(
        cls, estimate: Estimate, newdata: Any, exclude: Any = None, new_groups: bool = False
    ) -> Self:
        table, complete, index, excluded = encoded(estimate, newdata, exclude, new_groups)
        K = estimate.model.family.K
        blocks = table.map(Predictor(estimate, excluded, True, 0.0, new_groups).moments)
        eta, V = zip((np.empty((K, 0)), np.empty((K, K, 0))), *blocks, strict=True)
        return cls(estimate, np.hstack(eta), np.concatenate(V, axis=2), complete, index, newdata)

    def distribution(self, weights: Any, eta: Array | None = None) -> Distribution:
        estimate = self.estimate
        return estimate.model.family.distribution(
            self.eta if eta is None else eta,
            estimate.theta,
            estimate.posterior.scale,
            self._weights(weights),
        )

    def cdf(self, y: Any, weights: Any) -> pd.Series:
        chance = self.distribution(weights).cdf(self._per_row(y, "y"))
        return self._frame({"cdf": chance})

    def quantile(self, p: Any, weights: Any) -> Any:
        levels = np.ravel(p).tolist()
        if not levels or not all(isinstance(x, Real) and 0 < float(x) < 1 for x in levels):
            raise GamError(f"Probabilities must lie between 0 and 1, such as 0.9, not {p!r}.")
        distribution, ones = self.distribution(weights), np.ones(self.eta.shape[1])
        return self._frame({x: distribution.ppf(x * ones) for x in levels}, np.ndim(p) == 0)

    def simulate(self, nsim: int, seed: Any, weights: Any) -> pd.DataFrame:
        if not isinstance(nsim, Integral) or nsim < 1:
            raise GamError(f"nsim must be a positive whole number, not {nsim!r}.")
        size, rng = (int(nsim), self.eta.shape[1]), np.random.default_rng(seed)
        w, estimate = self._weights(weights), self.estimate
        unknown = np.isnan(w) & estimate.model.family.weights_set_spread  # as at a weight of zero
        distribution = estimate.model.family.distribution(
            self.eta, estimate.theta, estimate.posterior.scale, np.nan_to_num(w, nan=1.0)
        )
        draws = np.where(unknown, np.nan, distribution.rvs(size=size, random_state=rng))
        return self._frame({f"sim_{j + 1}": draw for j, draw in enumerate(draws)}, squeeze=False)

    def interval(self, level: float, weights: Any) -> pd.DataFrame:
        """For a new response: quantiles of its distribution, averaged over the error in eta."""
        z, family = critical_value(level), self.estimate.model.family
        fit = family.mean(self.eta, self.estimate.theta)
        if family.quadratic:
            sd = np.sqrt(self.V[0, 0] + self.estimate.posterior.scale / self._weights(weights))
            return self._frame({"fit": fit, "lower": fit - z * sd, "upper": fit + z * sd})

        with np.errstate(all="ignore"):
            eta, shares = self._nodes()
            mixture = self.distribution(weights, eta)
            steps = mixture.trials if isinstance(mixture, Proportion) else 1.0
            whole = family.discrete
            ends = {}
            for name, p in {"lower": (1 - level) / 2, "upper": (1 + level) / 2}.items():
                each = mixture.ppf(np.full(eta.shape[1:], p)) * steps
                valid = np.isfinite(each)  # a node may lie outside the link's domain
                share = shares * valid / (shares * valid).sum(axis=0)
                low, high = np.fmin.reduce(each), np.fmax.reduce(np.where(valid, each, np.nan))

                def cdf(y: Array, share: Array = share) -> Array:
                    return np.nansum(share * mixture.cdf(y / steps), axis=0)

                bracket = np.round([low, high]) if whole else (low, high)
                ends[name] = invert(cdf, np.array(p), bracket[0], bracket[1], whole) / steps
        return self._frame({"fit": fit, **ends})

    def return_level(self, period: Any, level: float) -> pd.DataFrame:
        family, periods = self.estimate.model.family, np.ravel(period).tolist()
        if not isinstance(family, GEV):
            raise GamError(
                f"Return levels need family='gevlss', not {family.name}. "
                "For another family, use quantile(1 - 1 / period)."
            )
        if not periods or not all(isinstance(x, Real) and 1 < float(x) < np.inf for x in periods):
            raise GamError(
                f"A return period must be more than 1 block, such as 100, not {period!r}."
            )
        frames = {}
        for blocks in periods:
            f = lambda eta, _, blocks=blocks: family.return_level(blocks, eta)  # noqa: E731
            se, lower, upper = transformed(f, self.eta, np.zeros(0), self.V, critical_value(level))
            fit = f(self.eta, None)
            frames[blocks] = self._frame({"fit": fit, "se": se, "lower": lower, "upper": upper})
        return pd.concat(frames, names=["period"]) if np.ndim(period) else frames[periods[0]]

    def _nodes(self) -> tuple[Array, Array]:
        """Quadrature over each row's predictors: nodes (K, m, n), and their shares (m, 1)."""
        K = len(self.eta)
        x, w = hermegauss(NODES.get(K, 3)) if K <= 6 else (np.zeros(1), np.ones(1))
        grid = np.array(list(itertools.product(range(len(x)), repeat=K)))
        shares = np.prod(w[grid] / w.sum(), axis=1)
        kept = shares > 1e-6
        values, vectors = np.linalg.eigh(self.V.T)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        eta = self.eta[:, None] + np.einsum("nab,mb->amn", roots, x[grid[kept]])
        return eta, shares[kept, None]

    def _weights(self, weights: Any) -> Array:
        """Prior weights, which set the trials or the variance of an ordinary family."""
        model = self.estimate.model
        # Beside cbind(), the fit's own column of weights counts copies, and holds no trials.
        own = isinstance(weights, str) and weights == model.weights_column
        if (weights is None or own) and self._counted:
            if self.newdata is None:
                return model.data.whole.spread_weights(model.family)
            return self._trials()
        if weights is None and self.newdata is None:
            return model.data.whole.spread_weights(model.family)
        if weights is None and model.family.weights_set_spread and model.data.has_weights:
            weights = model.weights_column
            if weights is None or weights not in as_frame(self.newdata, ()):
                raise DataError(
                    "The fit has prior weights or numbers of trials, on which the spread of a new "
                    "response depends. Give them for the new rows too, as weights=."
                )
        w = self._per_row(1.0 if weights is None else weights, "weights")
        if (bad := w[(w <= 0) | np.isinf(w) | np.isnan(w).all()]).size:
            raise DataError(
                f"The weights of new responses must be positive and finite, but {len(bad)} are "
                f"not (such as {bad[0]:g})."
            )
        return w

    @property
    def _counted(self) -> bool:
        """Whether the response is two columns, of successes and failures."""
        design = self.estimate.model.design
        column = design.encoder.types.get(design.response.strip("`"))
        paired = design.response.startswith("cbind(") or (column is not None and column.width == 2)
        return paired and isinstance(self.estimate.model.family, Binomial)

    def _trials(self) -> Array:
        """The successes plus the failures of the new rows, or NaN where those are missing."""
        model = self.estimate.model
        encoder, response = model.design.encoder, parse(model.design.formulas[0])[0]
        assert response is not None
        names = [name for name in names_in(response) if name in encoder.types]
        frame = as_frame(self.newdata, names)
        if absent := [name for name in names if name not in frame]:
            if not model.data.has_weights:
                return np.ones(self.eta.shape[1])
            raise DataError(
                f"The spread of a new {model.design.response} depends on its number of trials, "
                f"but newdata has no column {absent[0]!r}. Give the numbers of trials as weights=."
            )
        columns = {
            name: read_column_as(find_column(frame, name), name, encoder.types[name])
            for name in names
        }
        present = all_present((column.present for column in columns.values()), len(frame))
        trials = np.zeros(len(frame))
        if n := int(present.sum()):
            counts = encoder.evaluator.evaluate(response, select(columns, present), n)
            trials[present] = np.sum(counts, axis=1)
        return np.where(trials > 0, trials, np.nan)[self.complete]

    def _per_row(self, values: Any, name: str) -> Array:
        """From a number, an array with one entry for each row, or the name of a column."""
        try:
            given = (
                find_column(as_frame(self.newdata, [values]), values)
                if isinstance(values, str)
                else values
            )
            return np.broadcast_to(np.asarray(given, float), len(self.index))[self.complete]
        except (KeyError, ValueError, TypeError) as error:
            raise DataError(
                f"{name} must be a number, {len(self.index)} numbers, or the name of a numeric "
                f"column of newdata, not {brief(values)}."
            ) from error

    def _frame(self, columns: dict[Any, Array], squeeze: bool = True) -> Any:
        values = np.column_stack(list(columns.values())).astype(float)
        return aligned(values, self.complete, self.index, list(columns), squeeze)


TYPES = ("deviance", "pearson", "scaled.pearson", "working", "response", "quantile", "normalized")


def residuals(estimate: Estimate, type: str | None, seed: Any = 0) -> Array:
    if type not in (*TYPES, None):
        raise GamError(f"There are no residuals of type {type!r}. Use one of: {', '.join(TYPES)}.")
    if type == "quantile":
        return _quantile_residuals(estimate, seed)
    if type == "normalized":
        return _normalized_residuals(estimate)
    family, eta, theta = estimate.model.family, estimate.eta, estimate.theta
    observed = estimate.model.data.sample.chunk()
    y, w = observed.y, observed.w
    if not family.one_mean:
        with np.errstate(all="ignore"):
            found = family.residuals(y, eta, theta, type or "deviance")  # type: ignore[attr-defined]
        return found if found.shape[1] > 1 else found[:, 0]
    mean = Derivatives(family.mean, eta, theta, order=1)
    raw = family.values(y) - mean.value
    with np.errstate(all="ignore"):
        if type == "response":
            return raw
        if type == "working":
            return raw / mean.g[0]
        if type in ("deviance", None):
            squares = np.maximum(family.deviance(y, eta, theta), 0)
        else:
            scale = estimate.posterior.scale if type == "scaled.pearson" else 1.0
            squares = raw**2 * family.precision(y) / (scale * family.variance(eta, theta))
        if not np.isnan(squares).all():
            return np.where((w > 0) & (raw != 0), np.sign(raw) * np.sqrt(w * squares), 0.0)
    if type is None:
        return raw
    raise GamError(f"The {family.name} family has no {type} residuals. Use type='response'.")


def _normalized_residuals(estimate: Estimate) -> Array:
    if estimate.model.errors is None:
        return residuals(estimate, "scaled.pearson")
    rows = estimate.model.data.whole
    found = np.zeros(len(rows.w))
    found[rows.weighted] = whitened_residuals(estimate.model, estimate.eta)
    return found / np.sqrt(estimate.posterior.scale)


def _quantile_residuals(estimate: Estimate, seed: Any) -> Array:
    """The normal quantile of the cdf at y, drawn at random across a jump (Dunn and Smyth 1996)."""
    family, partition = estimate.model.family, estimate.model.data.sample
    y, w = partition.y, partition.spread_weights(family)
    lower, upper = family.chances(y, estimate.eta, estimate.theta, estimate.posterior.scale, w)
    chance = np.random.default_rng(seed).uniform(size=len(y)) * (upper - lower) + lower
    return ndtri(np.clip(chance, 1e-300, 1 - 1e-16))
