"""Whether the responses have the distribution that the family gives them.

Residuals at the estimate are too small, since a fit follows the noise. Those at a draw from the
posterior are distributed as the errors are (Waagepetersen 2006), except that the normal
approximation to the posterior makes them too large where a random effect rests on few counts. So
each statistic is found in both ways, and the one that is nearer to its expectation is tested.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc, ndtr, ndtri

from gamncv.arrays import Array, Index
from gamncv.errors import GamError
from gamncv.families import Binomial, Family, Gaussian, NegativeBinomial, Poisson
from gamncv.families.categorical import Categorical
from gamncv.families.distributions import Distribution
from gamncv.formula.compressed import DesignMatrix
from gamncv.inference.correlogram import CLEAR
from gamncv.inference.estimate import Estimate
from gamncv.inference.process import working_draws
from gamncv.results.findings import Finding
from gamncv.results.residuals import residuals

COLUMNS = {"observed": float, "expected": float, "p_value": float, "departs": bool}
LEVEL = 0.002
"""Of each of the five tests, so that together they accuse at most 1% of correct models."""
MOST_ROWS = 20_000
"""With so many, a departure that is large enough to matter is also clear."""
MOST_DRAWS = 4
"""From the posterior. Their mean has little of the noise of a single one."""
FEWEST_ROWS = 20
"""Independent rows, below which the approximations to the null distributions fail."""
OUTLYING = 4.0
"""A quantile residual that a correct model gives once in 16,000 rows."""
LARGEST = 8.0
"""Beyond this quantile residual, a cdf rounds to one."""

# The least departures that matter.
DISPERSION = 2 / 3, 1.25
"""Bands of nominal 95% coverage then have over 98%, or under 92%."""
ZEROS = 0.03, 1.2
"""A difference in the share of zeros, and a ratio of shares. Both must be exceeded."""
SKEWNESS = 0.75
"""One end of a 95% prediction interval is then passed about a tenth as often as the other."""
KURTOSIS = 1.5
"""The excess of a t distribution on 8 degrees of freedom, whose 99.9% interval misses 0.5%."""
OUTLIERS = 0.002
"""A share of the rows, which is about that distribution's."""


@dataclass(frozen=True)
class Responses:
    """Some rows, each with the distribution that one value of the predictors gives it."""

    family: Family
    y: Array
    eta: Array
    theta: Array
    scale: float
    w: Array
    """Each row's precision, or its trials."""
    shares: Array
    """Of the rows in any mean. They differ only where weights count copies of a row."""

    @classmethod
    def of(cls, estimate: Estimate, rows: Index) -> Self:
        model, partition = estimate.model, estimate.model.data.whole
        family, eta, copies = model.family, estimate.eta, partition.w[rows]
        w = partition.spread_weights(family)
        if family.weights_set_spread:
            copies = (partition.w * family.precision(partition.y) / w)[rows]
        if model.errors and model.errors.variance:
            w[partition.weighted] /= model.errors.spreads() ** 2
        if model.latent:
            eta = eta + estimate.latent_effects()
        given = estimate.theta, estimate.posterior.scale, w[rows], copies / copies.sum()
        return cls(family, partition.y[rows], eta[:, rows], *given)

    def moved(self, moves: Array) -> Self:
        """The rows over again for each of some moves, (K, draws, n), of their predictors."""
        K, draws, n = moves.shape
        rows = np.tile(np.arange(n), draws)
        y, w, shares = self.y[rows], self.w[rows], self.shares[rows] / draws
        moved = replace(self, y=y, eta=self.eta[:, rows] + moves.reshape(K, -1), w=w, shares=shares)
        valid = np.isfinite(self.family.loss(y, moved.eta, self.theta))  # for the link
        return replace(moved, eta=np.where(valid, moved.eta, self.eta[:, rows]))

    @property
    def distribution(self) -> Distribution:
        return self.family.distribution(self.eta, self.theta, self.scale, self.w)

    @property
    def trials(self) -> Array:
        """What turns the response into a count."""
        return (
            np.maximum(np.round(self.w), 1) if isinstance(self.family, Binomial) else 1 + 0 * self.w
        )

    @property
    def categorical(self) -> bool:
        """If so, the means settle the distribution."""
        binary = isinstance(self.family, Binomial) and self.trials.max() == 1
        return binary or isinstance(self.family, Categorical)

    @property
    def counted(self) -> bool:
        return self.family.discrete and self.y.ndim == 1 and not self.categorical

    @property
    def mean(self) -> Array:
        return self.family.mean(self.eta, self.theta) * self.trials

    @property
    def variance(self) -> Array:
        return self.family.variance(self.eta, self.theta) * self.trials

    def quantile_residuals(self, uniform: Array) -> Array:
        lower, upper = self.family.chances(self.y, self.eta, self.theta, self.scale, self.w)
        chance = np.nan_to_num(lower + uniform * (upper - lower), nan=0.5)
        return np.clip(ndtri(np.clip(chance, 0, 1)), -LARGEST, LARGEST)

    def squares(self, y: Array) -> Array:
        """Those of Pearson's residuals, weighted so that their sum has an expectation of one.

        A count whose variance is under one has that variance as its weight. Otherwise one rare
        event would outweigh all the other rows.
        """
        variance = self.variance
        weights = self.shares / np.maximum(variance, 1) * self._several
        return weights * (y * self.trials - self.mean) ** 2 / (weights @ variance)

    @property
    def _several(self) -> Array:
        """A single trial says nothing of the dispersion."""
        return self.trials > 1 if isinstance(self.family, Binomial) else self.trials

    def frequencies(self, most: int) -> pd.DataFrame:
        """The `observed` and `expected` shares of the counts from each `count` up to the next."""
        counts = np.round(self.y * self.trials)
        low, high = np.quantile(counts, [0.002, 0.998], method="nearest")
        low = low * (low > high - low)  # counts that lie far from zero need not start there
        edges = np.arange(low, high + 2, np.ceil((high + 2 - low) / most))
        cdf = self.distribution.cdf
        below = [self.shares @ cdf((edge - 0.5) / self.trials) for edge in edges[1:]]
        bins = edges[1:].searchsorted(counts, "right")
        observed = np.bincount(bins, self.shares, len(edges))
        expected = np.maximum(np.diff([0, *below, 1]), 0)
        return pd.DataFrame({"count": edges, "observed": observed, "expected": expected})


class Statistic(NamedTuple):
    observed: float
    expected: float
    p_value: float
    large: bool


@dataclass(frozen=True)
class DistributionCheck:
    table: pd.DataFrame
    fitted: Responses
    n: int
    shrinkage: float
    """What fitting has multiplied the spread of the quantile residuals by."""
    design_effect: float

    @classmethod
    def of(cls, estimate: Estimate, design_effect: float) -> Self | None:
        """None unless the family states a distribution under which these responses can arise.

        Correlation multiplies the variance of a mean of squared residuals by `design_effect`.
        """
        model, random = estimate.model, np.random.default_rng(0)
        rows = np.flatnonzero(model.data.whole.w > 0)
        n, rows = len(rows), np.sort(random.permutation(rows)[:MOST_ROWS])
        fitted = Responses.of(estimate, rows)
        try:
            fitted.distribution  # noqa: B018
        except GamError:
            return None
        counts = fitted.y * fitted.trials if fitted.counted else 0
        if np.abs(counts - np.round(counts)).max() > 1e-3:  # of which the fit has warned
            return None

        draws = min(MOST_DRAWS, MOST_ROWS // len(rows))
        left = 1 - _degrees_of_freedom(estimate) / n
        size = 1 / (fitted.shares @ fitted.shares)  # Kish's
        size *= min(n / len(rows) / design_effect, 1)  # a subsample is less correlated
        if model.errors and not model.latent:
            z = np.clip(residuals(estimate, "normalized")[rows], -LARGEST, LARGEST)
            both = [(fitted, z)] * 2
        else:
            moves, uniform = (
                _moves(estimate, draws, random)[:, :, rows],
                random.random(draws * len(rows)),
            )
            both = [
                (each, each.quantile_residuals(uniform))
                for each in (fitted.moved(0 * moves), fitted.moved(moves))
            ]
        readings = [
            dict(_statistics(each, z, size, share, random))
            for (each, z), share in zip(both, (max(left, 1 / n), 1.0), strict=True)
        ]
        table = _table(readings[0], readings[1], enough=min(size, n * left) >= FEWEST_ROWS)
        if "dispersion" in table.index and estimate.posterior.scale_estimated:
            table.loc["dispersion", ["p_value", "departs"]] = np.nan, False
        spreads = [np.std(z) for _, z in both]
        shrinkage = 1.0 if model.latent else float(np.fmin(spreads[0] / spreads[1], 1))
        return cls(table, both[1][0], n, shrinkage, design_effect)

    def envelope(self, ranks: Index) -> tuple[Array, Array]:
        """The least and greatest of some order statistics, over simulated quantile residuals.

        They are an autoregression with the design effect of the data, less its mean.
        """
        from scipy.signal import lfilter

        random, samples = np.random.default_rng(0), []
        phi = np.sqrt((self.design_effect - 1) / (self.design_effect + 1))
        for _ in range(99 if self.n <= 5 * MOST_ROWS else 19):
            e = random.standard_normal(self.n)
            e = lfilter([1], [1, -phi], np.r_[e[0], np.sqrt(1 - phi**2) * e[1:]])
            samples.append(self.shrinkage * np.sort(e - e.mean())[ranks])
        return np.min(samples, axis=0), np.max(samples, axis=0)

    def describe(self) -> str:
        found, parts = self.table, []
        observed, expected = found["observed"], found["expected"]
        if "dispersion" in found.index and np.isfinite(found["p_value"]["dispersion"]):
            parts.append(f"the dispersion is {observed['dispersion']:.2f}")
        if "zeros" in found.index:
            parts.append(
                f"{observed['zeros']:.1%} of the rows are zero ({expected['zeros']:.1%} expected)"
            )
        parts.append(
            f"the quantile residuals have a skewness of {observed['skewness']:z.2f} and an excess "
            f"kurtosis of {observed['kurtosis']:z.2f}"
        )
        return "; ".join(parts)

    def findings(self, estimate: Estimate, overfitted: bool) -> list[Finding]:
        """At most one, since a single fault moves several of the statistics.

        A fit that is `overfitted`, through correlation that it ignores, explains any small spread.
        """
        departs = set(self.table.index[self.table["departs"]])
        if overfitted and "dispersion" in departs and self.table["observed"]["dispersion"] < 1:
            return []
        if "zeros" in departs and not ("dispersion" in departs and self._dispersion_explains_zeros):
            return [self._zeros(estimate)]
        if "dispersion" in departs:
            return [self._dispersion(estimate)]
        return [self._shape(estimate, departs)] if departs else []

    @property
    def _dispersion_explains_zeros(self) -> bool:
        """Too many are judged against the negative binomial that has the variance observed."""
        fitted, (observed, expected) = self.fitted, self.table.loc["zeros"].iloc[:2]
        over = self.table["observed"]["dispersion"] > 1
        if not over or observed < expected:
            return bool(observed > 0 and over == (observed > expected))
        if not isinstance(fitted.family, Poisson):
            return True
        mu, shares = fitted.mean, fitted.shares
        alpha = max(shares @ ((fitted.y - mu) ** 2 - mu) / (shares @ mu**2), 1e-9)
        explained = float(shares @ np.exp(-np.log1p(alpha * mu) / alpha))
        se = np.sqrt(explained * (1 - explained) * self.design_effect / self.n)
        return bool(observed < explained + CLEAR * se or not _zeros_differ(observed, explained))

    def _dispersion(self, estimate: Estimate) -> Finding:
        family, ratio = self.fitted.family, self.table["observed"]["dispersion"]
        kind, bands = ("over", "narrow") if ratio > 1 else ("under", "wide")
        what = "prediction intervals" + " and bands" * (estimate.default_covariance == "bayesian")
        cause = (
            f"The response is {kind}dispersed, with {ratio:.2f} times the variance that the "
            f"{family.name} family gives it: expect {bands} {what}."
        )
        if not family.known_scale:
            return Finding(cause, "Refit without scale=, so that the scale is estimated.")
        if isinstance(family, Binomial):
            return Finding(cause, _refit(estimate, "quasibinomial"))
        if self.fitted.counted and ratio > 1 and not _estimates_size(family):
            other = "Or else use family='quasipoisson', which has no prediction intervals."
            return Finding(cause, _refit(estimate, "nb", other))
        if self.fitted.counted:
            return Finding(cause, _refit(estimate, "quasipoisson"))
        return Finding(cause, "Free any parameter of the family that is fixed, or try another.")

    def _zeros(self, estimate: Estimate) -> Finding:
        family, (observed, expected) = self.fitted.family, self.table.loc["zeros"].iloc[:2]
        cause = (
            f"The response has too {'many' if observed > expected else 'few'} zeros: "
            f"{observed:.1%} of the rows, where the {family.name} family expects {expected:.1%}."
        )
        if self.table["departs"]["dispersion"]:
            ratio = self.table["observed"]["dispersion"]
            cause += f" Its dispersion is {ratio:.2f}, which the zeros may explain."
        if not observed:
            return Finding(cause, "If zeros cannot be recorded, fit the counts less one.")
        if isinstance(family, Poisson) and not isinstance(family, NegativeBinomial):
            other = "Or else use family='ziplss', which has a second formula for the zeros."
            return Finding(cause, _refit(estimate, "ziP", other))
        if family.name == "ziP":
            other = "Give it a second formula for the zeros, such as '~ 1'."
            return Finding(cause, _refit(estimate, "ziplss", other))
        if isinstance(family, NegativeBinomial):
            other = "That has no overdispersion, so compare the two fits by AIC."
            return Finding(cause, _refit(estimate, "ziP", other))
        return Finding(
            cause,
            "Fit two models: one by family='binomial' of whether the response is zero, and one of "
            "the rows where it is not.",
        )

    def _shape(self, estimate: Estimate, departs: set[str]) -> Finding:
        fitted, observed = self.fitted, self.table["observed"]
        skewness, kurtosis = observed["skewness"], observed["kurtosis"]
        # A skewed distribution has a kurtosis of 1.5 to 3 times its squared skewness. A few wild
        # rows, which may fall on one side by chance, make that ratio much larger.
        skewed = "skewness" in departs and 4 * skewness**2 > kurtosis
        if skewed:
            side = "right" if skewness > 0 else "left"
            cause = f"The residuals are skewed to the {side} (by {abs(skewness):.2f})"
        else:
            cause = (
                f"The residuals have heavy tails or outliers (an excess kurtosis of {kurtosis:.1f},"
                f" and {observed['outliers']:.1%} beyond {OUTLYING:g} standard deviations)"
            )
        cause += f", which the {fitted.family.name} family does not allow for: expect prediction "
        cause += "intervals to mislead."
        rows = "Look too at the rows with the largest quantile_residual in the check's residuals."
        if (other := _other_family(fitted, skewed, skewness > 0)) is None:
            return Finding(cause, f"Look for a missing term, or try another family or link. {rows}")
        if other == "shash":
            rows = "Give it a list of four formulas, such as [formula, '~ 1', '~ 1', '~ 1']."
        elif other == "scat":
            rows += " If the spread follows a covariate, use family='gaulss'." * (
                fitted.family.K == 1
            )
        return Finding(cause, _refit(estimate, other, rows))


def empty_table() -> pd.DataFrame:
    return pd.DataFrame([], pd.Index([], name="statistic"), list(COLUMNS)).astype(COLUMNS)


def _degrees_of_freedom(estimate: Estimate) -> float:
    posterior = estimate.posterior
    return float(posterior.edf.sum() + (posterior.latent_edf if posterior.latent else 0))


def _moves(estimate: Estimate, draws: int, random: np.random.Generator) -> Array:
    """From the fitted predictors to some draws from their posterior, (K, draws, n)."""
    model, working = estimate.model, working_draws(estimate, draws, random)
    times = DesignMatrix.of(model.design).times(estimate.coordinates.restore(working))
    with model.cores():
        moves = np.hstack(model.data.whole.table.map(times)).transpose(0, 2, 1)
    if model.latent:
        moves = moves + np.array([estimate.latent_effects(draw) for draw in working.T])
    return moves


def _statistics(
    rows: Responses, z: Array, size: float, left: float, random: np.random.Generator
) -> Iterator[tuple[str, Statistic]]:
    """The rows are worth `size` independent ones, and a share of their variance is `left`."""
    shares = rows.shares
    repeats = 1 / (shares @ shares) / size  # how much smaller sums over `rows` make a variance seem

    if not rows.categorical:
        ratio, variance = shares @ z**2, 2 / size
        if rows.counted:
            ratio = rows.squares(rows.y).sum()
            first, second = (
                rows.squares(y)
                for y in rows.distribution.rvs(size=(2, len(z)), random_state=random)
            )
            variance = repeats * np.sum((first - second) ** 2) / 2
        ratio, shape = ratio / left, left / variance  # of a gamma distribution with a mean of one
        p = 2 * min(gammainc(shape, shape * ratio), gammaincc(shape, shape * ratio))
        yield "dispersion", Statistic(ratio, 1, p, not DISPERSION[0] < ratio < DISPERSION[1])

    if rows.y.ndim == 1 and not rows.categorical:
        below, at = rows.family.chances(0 * rows.y, rows.eta, rows.theta, rows.scale, rows.w)
        chance, observed = at - below, float(shares @ (rows.y == 0))
        if (expected := shares @ chance) > 1e-12 or rows.counted:
            variance = repeats * shares**2 @ (chance * (1 - chance))
            p = 2 * min(_poisson_tails(observed, expected, variance))
            yield "zeros", Statistic(observed, expected, p, _zeros_differ(observed, expected))

    centred = z - shares @ z
    second, third, fourth = (shares @ centred**power for power in (2, 3, 4))
    skewness, kurtosis = third / second**1.5, fourth / second**2 - 3
    p = 2 * ndtr(-abs(_skewness_score(skewness, size)))
    yield "skewness", Statistic(skewness, 0, p, abs(skewness) > SKEWNESS)
    p = ndtr(-_kurtosis_score(kurtosis, size))
    yield "kurtosis", Statistic(kurtosis, 0, p, kurtosis > KURTOSIS)

    observed, expected = float(shares @ (np.abs(z) > OUTLYING)), 2 * ndtr(-OUTLYING)
    p = _poisson_tails(observed, expected, expected / size)[1]
    yield "outliers", Statistic(observed, expected, p, observed > OUTLIERS)


def _table(first: dict[str, Statistic], second: dict[str, Statistic], enough: bool) -> pd.DataFrame:
    rows = {}
    for name, one in first.items():
        both = one, second.get(name, one)
        gaps = [each.observed - each.expected for each in both]
        observed, expected, p, large = both[int(abs(gaps[1]) < abs(gaps[0]))]
        # If the two lie on opposite sides of the expectation, so may the truth.
        p = np.nan if not enough else min(p, 1) if gaps[0] * gaps[1] >= 0 else 1.0
        rows[name] = observed, expected, p, large and p < LEVEL
    index = pd.Index(list(rows), name="statistic")
    return pd.DataFrame(list(rows.values()), index, list(COLUMNS)).astype(COLUMNS)


def _zeros_differ(observed: float, expected: float) -> bool:
    low, high = sorted([observed, expected])
    return bool(high - low > ZEROS[0] and high > ZEROS[1] * low)


def _poisson_tails(observed: float, expected: float, variance: float) -> tuple[float, float]:
    """Pr(X <= observed) and Pr(X >= observed), for a multiple of a count with these moments."""
    unit = variance / expected if variance > 0 else np.finfo(float).eps
    count, mean = observed / unit, expected / unit
    return gammaincc(count + 1, mean), gammainc(count, mean) if count else 1.0


def _skewness_score(skewness: float, n: float) -> float:
    """Standard normal in a normal sample (D'Agostino 1970)."""
    n = max(n, FEWEST_ROWS)
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    beta = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w = np.sqrt(2 * (beta - 1)) - 1
    return np.arcsinh(y * np.sqrt((w - 1) / 2)) / np.sqrt(np.log(w) / 2)


def _kurtosis_score(excess: float, n: float) -> float:
    """Standard normal in a normal sample (Anscombe and Glynn 1983)."""
    n = max(n, FEWEST_ROWS)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (excess + 6 / (n + 1)) / np.sqrt(variance)
    skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    A = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    root = np.cbrt((1 - 2 / A) / max(1 + x * np.sqrt(2 / (A - 4)), 1e-9))
    return (1 - 2 / (9 * A) - root) / np.sqrt(2 / (9 * A))


def _estimates_size(family: Family) -> bool:
    return isinstance(family, NegativeBinomial) and not family.fixed


def _other_family(fitted: Responses, skewed: bool, right: bool) -> str | None:
    """One that has the same range, and a longer tail where one is needed."""
    family, y = fitted.family, fitted.y
    if fitted.counted:
        if isinstance(family, Binomial):
            return "quasibinomial"
        return None if _estimates_size(family) else "nb"
    if isinstance(family, Gaussian) and skewed and right and y.min() >= 0:
        return "nb" if (y == np.round(y)).all() else "Gamma(link=log)" if y.min() > 0 else "tw"
    if family.name in ("gaussian", "gaulss", "scat"):
        return "scat" if family.name == "gaussian" and not skewed else "shash"
    return "inverse.gaussian(link=log)" if family.name == "Gamma" and skewed and right else None


def _refit(estimate: Estimate, family: str, more: str = "") -> str:
    """The arguments to change, on a line of their own."""
    code = f"family={family!r}"
    if not (estimate.method.marginal or estimate.method.cross_validates):
        code += ", method='REML'" + ", correlation=None" * estimate.method.correlated
    return f"Refit with {code}\n{more}".strip()
