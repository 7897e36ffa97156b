"""The distribution of the response: simulation, quantiles and intervals."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from gamncv.arrays import Array, Mask
from gamncv.correlation.new_sites import has_sites, site_columns
from gamncv.data.columns import read_column_as
from gamncv.data.frames import find_column
from gamncv.errors import DataError, GamError, brief
from gamncv.families import GEV, Binomial
from gamncv.families.distributions import Distribution, Proportion, invert
from gamncv.fit.model import Model
from gamncv.formula import as_frame
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import parse
from gamncv.formula.variables import all_present, select
from gamncv.inference.estimate import Estimate
from gamncv.inference.process import process_variance
from gamncv.inference.quantity import critical_value
from gamncv.results.crps import mixture_crps, normal_crps
from gamncv.results.predict import Predictor, aligned, encoded, transformed

NODES = {1: 31, 2: 7, 3: 4}
"""Gauss-Hermite nodes for each predictor, by their number K. With more, each has three."""
EVEN_NODES = np.linspace(-4.2, 4.2, 57)


def columns_read(model: Model, weights: Any = None) -> list[str]:
    """Every one that a prediction may read."""
    errors = model.errors or model.found_errors
    named = [x for x in (weights, model.weights_column) if isinstance(x, str)]
    return [*model.design.encoder.types, *(errors.structure.columns if errors else ()), *named]


def new_frame(model: Model, newdata: Any, weights: Any = None) -> pd.DataFrame:
    return as_frame(newdata, columns_read(model, weights))


@dataclass(frozen=True)
class Predictive:
    estimate: Estimate
    eta: Array
    V: Array
    """The covariance of each row's predictors, (K, K, n)."""
    complete: Mask
    index: pd.Index
    newdata: Any
    unexplained: float = 1.0
    """The share of the variance of Gaussian errors, or of a latent process, that eta leaves out."""

    @classmethod
    def at(
        cls, estimate: Estimate, newdata: Any, exclude: Any = None, new_groups: bool = False
    ) -> Self:
        table, complete, index, excluded = encoded(estimate, newdata, exclude, new_groups)
        K = estimate.model.family.K
        blocks = table.map(Predictor(estimate, excluded, True, new_groups=new_groups).moments)
        eta, V = zip((np.empty((K, 0)), np.empty((K, K, 0))), *blocks, strict=True)
        return cls(estimate, np.hstack(eta), np.concatenate(V, axis=2), complete, index, newdata)

    def distribution(self, weights: Any, eta: Array | None = None) -> Distribution:
        estimate = self.estimate
        return estimate.model.family.distribution(
            self.eta if eta is None else eta,
            estimate.theta,
            estimate.posterior.scale,
            self.weights(weights),
        )

    def cdf(self, y: Any, weights: Any) -> pd.Series:
        y = self._per_row(y, "y")
        if not self._latent_variance:
            return self._frame({"cdf": self.distribution(weights).cdf(y)})
        eta, shares = self._nodes(0 * self.V)
        return self._frame({"cdf": (shares * self.distribution(weights, eta).cdf(y)).sum(axis=0)})

    def quantile(self, p: Any, weights: Any) -> Any:
        levels = np.ravel(p).tolist()
        if not levels or not all(isinstance(x, Real) and 0 < float(x) < 1 for x in levels):
            raise GamError(f"Probabilities must lie between 0 and 1, such as 0.9, not {p!r}.")
        if self._latent_variance:
            found = self._mixed_quantiles({x: x for x in levels}, 0 * self.V, weights)
        else:
            distribution, ones = self.distribution(weights), np.ones(self.eta.shape[1])
            found = {x: distribution.ppf(x * ones) for x in levels}
        return self._frame(found, np.ndim(p) == 0)

    def simulate(
        self, nsim: int, rng: np.random.Generator, weights: Any, moves: Array | None = None
    ) -> pd.DataFrame:
        """Any `moves`, (K, nsim, n), are added to eta."""
        size, eta = (int(nsim), self.eta.shape[1]), self.eta
        w, estimate = self.weights(weights), self.estimate
        eta = eta if moves is None else eta[:, None] + moves
        if self._latent_variance:
            eta = (eta[0] + rng.normal(0, np.sqrt(self._latent_variance), size))[None]
        unknown = np.isnan(w) & estimate.model.family.weights_set_spread  # as at a weight of zero
        if estimate.model.family.quadratic and not self.unexplained:
            draws = eta[0]
        else:
            draws = estimate.model.family.distribution(
                eta, estimate.theta, estimate.posterior.scale, np.nan_to_num(w, nan=1.0)
            ).rvs(size=size, random_state=rng)
        draws = np.where(unknown, np.nan, draws)
        return self._frame({f"sim_{j + 1}": draw for j, draw in enumerate(draws)}, squeeze=False)

    def interval(self, level: float, weights: Any) -> pd.DataFrame:
        """For a new response: quantiles of its distribution, averaged over the error in eta."""
        z, family = critical_value(level), self.estimate.model.family
        fit = family.mean(self.eta, self.estimate.theta)
        if family.quadratic:
            sd = self._normal_sd(weights)
            return self._frame({"fit": fit, "lower": fit - z * sd, "upper": fit + z * sd})
        ends = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        return self._frame({"fit": fit, **self._mixed_quantiles(ends, self.V, weights)})

    def crps(self, y: Array, weights: Any) -> pd.Series:
        """Of the distribution that `interval` takes its quantiles from."""
        y, family = self._per_row(y, "y"), self.estimate.model.family
        if family.quadratic:
            return self._frame({"crps": normal_crps(y, self.eta[0], self._normal_sd(weights))})
        eta, shares = self._nodes(self.V)
        mixture, central = self.distribution(weights, eta), self.distribution(weights)
        return self._frame({"crps": mixture_crps(y, mixture, shares, central, family.discrete)})

    def _normal_sd(self, weights: Any) -> Array:
        noise = self.unexplained * self.estimate.posterior.scale / self.weights(weights)
        return np.sqrt(self.V[0, 0] + noise)

    @property
    def _latent_variance(self) -> float:
        latent = self.estimate.model.latent
        return self.unexplained * process_variance(self.estimate) if latent else 0.0

    def _mixed_quantiles(
        self, levels: dict[Any, float], V: Array, weights: Any
    ) -> dict[Any, Array]:
        """Of the mixture over predictors with this covariance, and over any latent process."""
        with np.errstate(all="ignore"):
            eta, shares = self._nodes(V)
            mixture = self.distribution(weights, eta)
            steps = mixture.trials if isinstance(mixture, Proportion) else 1.0
            whole, ends = self.estimate.model.family.discrete, {}
            for name, p in levels.items():
                each = mixture.ppf(np.full(eta.shape[1:], p)) * steps
                valid = np.isfinite(each)  # a node may lie outside the link's domain
                share = shares * valid / (shares * valid).sum(axis=0)
                low, high = np.fmin.reduce(each), np.fmax.reduce(np.where(valid, each, np.nan))

                def cdf(y: Array, share: Array = share) -> Array:
                    return np.nansum(share * mixture.cdf(y / steps), axis=0)

                bracket = np.round([low, high]) if whole else (low, high)
                ends[name] = invert(cdf, np.array(p), bracket[0], bracket[1], whole) / steps
        return ends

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

    def _nodes(self, V: Array) -> tuple[Array, Array]:
        """Quadrature over each row's predictors: nodes (K, m, n), and their shares (m, 1)."""
        K = len(self.eta)
        x, w = hermegauss(NODES.get(K, 3)) if K <= 6 else (np.zeros(1), np.ones(1))
        if self.estimate.model.latent:  # which may spread far wider than the noise about each node
            x, w = EVEN_NODES, np.exp(-(EVEN_NODES**2) / 2)
        grid = np.array(list(itertools.product(range(len(x)), repeat=K)))
        shares = np.prod(w[grid] / w.sum(), axis=1)
        kept = shares > 1e-6
        values, vectors = np.linalg.eigh(V.T + self._latent_variance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        eta = self.eta[:, None] + np.einsum("nab,mb->amn", roots, x[grid[kept]])
        return eta, shares[kept, None]

    def weights(self, weights: Any) -> Array:
        """They set the trials or the variance of an ordinary family, with any variance function."""
        return self._prior_weights(weights) / self.relative_spread**2

    @cached_property
    def relative_spread(self) -> Any:
        model = self.estimate.model
        if (errors := model.errors) is None or errors.variance is None:
            return 1.0
        found, structure = np.full(len(self.index), np.nan), errors.structure
        if self.newdata is None:
            found[model.data.whole.used] = errors.spreads()
            return found[self.complete]
        frame = as_frame(self.newdata, [*model.design.encoder.types, *structure.variance_columns])
        known = self.complete & has_sites(frame, structure.variance_columns, structure)
        alone = replace(structure, coordinates=(), by=())
        columns = site_columns(alone, frame, np.flatnonzero(known))
        found[known] = errors.spreads(columns, self.eta[0, known[self.complete]])
        return found[self.complete]

    def _of_fitted_rows(self) -> Array:
        rows = self.estimate.model.data.whole
        return rows.spread_weights(self.estimate.model.family)[self.complete[rows.table.complete]]

    def _prior_weights(self, weights: Any) -> Array:
        model = self.estimate.model
        # Beside cbind(), the fit's own column of weights counts copies, and holds no trials.
        own = isinstance(weights, str) and weights == model.weights_column
        if (weights is None or own) and self._counted:
            if self.newdata is None:
                return self._of_fitted_rows()
            return self._trials()
        if weights is None and self.newdata is None:
            return self._of_fitted_rows()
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
