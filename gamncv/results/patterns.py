"""Correlation that the leading positive lags do not show: seasonal, negative, and between series.

Each is described if it is clear and large, and is `unexplained` if the fit does not allow for it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, ndtri

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation import Correlation
from gamncv.correlation.library import LONGEST_PERIOD, lagged_sums
from gamncv.inference.correlogram import FEWEST_PAIRS, WEAK, Correlogram
from gamncv.nei import Folds, Neighbourhood, groups
from gamncv.nei.automatic import Auto, LaggedPairs, LagMetric
from gamncv.results.unexplained import are_neighbours

LEVEL = 0.002
"""Of each test, over all its lags. With a few directions each, they accuse about 1% of fits."""
ECHO = 0.15
"""A seasonal correlation that changes the variance of a mean by about a third."""
NEGATIVE = 0.2
"""A correlation of minus this between neighbours makes bands about a quarter too wide."""
SHARED = 0.05, 0.25
"""A correlation between series, and what it adds to the variance of their mean. To matter, it must
exceed both."""


class Pattern(NamedTuple):
    setting: Auto
    """The direction in which `nei.auto()` would allow for it."""
    text: str
    """To follow "the residuals"."""
    harm: str
    unexplained: bool
    design_effect: float
    """What it multiplies the variance of a mean of squared residuals by."""
    nei: Neighbourhood
    """Neighbourhoods that hold it without averaging."""
    other: str = ""
    """Another remedy."""
    lag: int = 0


@dataclass(frozen=True)
class Residuals:
    """A fit's own, with what the fit allows for."""

    e: Array
    """Of mean square one, and zero at rows that are not `used`."""
    used: Mask
    fitting: float
    """About the most negative correlation that fitting can cause: edf / (n - edf)."""
    folds: Folds | None = None
    C: Correlation | None = None

    def modelled(self, i: Index, j: Index) -> float:
        """The mean correlation that the fit was given for these pairs of rows."""
        place = np.cumsum(self.used) - 1
        return 0.0 if self.C is None else float(np.mean(self.C.entries(place[i], place[j])))

    def beyond(self, r: float, i: Index, j: Index) -> float:
        """What the fit leaves of a correlation between these pairs of rows."""
        r -= self.modelled(i, j)
        return r if self.folds is None else r * float(np.mean(~are_neighbours(self.folds, i, j)))


@dataclass(frozen=True)
class Ties:
    """The rows at each time, for an analysis of variance between the times."""

    setting: Auto
    time: Index
    """Of every row, numbered in order."""
    residuals: Residuals
    level: float

    @classmethod
    def of(cls, residuals: Residuals, setting: Auto, times: pd.Series, tests: int) -> Self:
        return cls(setting, pd.factorize(times, sort=True)[0], residuals, LEVEL / tests)

    def correlation(self, folds: Folds | None = None, allowed: float = 0.0) -> float:
        """Between rows at one time that are not neighbours, less what is `allowed`.

        It is zero unless it is clear and matters.
        """
        time, used = self.time, self.residuals.used.astype(float)
        e = self.residuals.e * used
        sizes, sums, squares, fourths = (np.bincount(time, x) for x in (used, e, e**2, e**4))
        near, count = (x @ self._over_neighbours(x, folds) for x in (e, used))
        products, pairs, every = sums @ sums - near, sizes @ sizes - count, sizes @ (sizes - 1)
        if pairs < 2 * FEWEST_PAIRS or not (total := squares[sizes > 1].sum()):
            return 0.0
        r, others = products / pairs - allowed, pairs / used.sum()
        if not (r > SHARED[0] and r * others > SHARED[1]):
            return 0.0
        # Given the sizes of the residuals, so that one pair of outliers cannot make it clear. If
        # the series are independent, their sum has the autocorrelation of each, which adds to that.
        variance = 2 * pairs * max(np.sum(squares**2 - fourths) / every, 1)
        variance *= _serial_effect(sums / np.sqrt(np.maximum(sizes, 1)))
        clustering = max(near / (e @ e), 1)
        df = 2 * total**2 / variance
        return r if chdtrc(df, df * (1 + r * pairs / total / clustering)) < self.level else 0.0

    def _over_neighbours(self, x: Array, folds: Folds | None) -> Array:
        """For each row, the sum over its neighbours at the same time, with itself among them."""
        if folds is None:
            return x
        n = len(x)
        by_time = sparse.csr_array((x, (np.arange(n), self.time)))
        fold = folds.predict.set_of_each_row()
        return (folds.drop.matrix(n) @ by_time)[fold, self.time]

    def pattern(self) -> Pattern | None:
        if not (r := self.correlation()):
            return None
        setting, residuals, rows = self.setting, self.residuals, np.flatnonzero(self.residuals.used)
        rows = rows[np.lexsort((np.random.default_rng(0).random(len(rows)), self.time[rows]))]
        tied, sizes = np.diff(self.time[rows]) == 0, np.bincount(self.time[rows])
        allowed = residuals.modelled(rows[:-1][tied], rows[1:][tied])
        between = f"the series of {', '.join(setting.by)}" if setting.by else "rows"
        assert setting.along is not None
        return Pattern(
            setting,
            f"are correlated between {between} at the same {setting.along} (by {r:.2f})",
            "rough smooths and narrow bands",
            bool(self.correlation(residuals.folds, allowed)),
            1 + r**2 * float(sizes @ (sizes - 1)) / len(rows),
            groups(setting.along),
            f"Or else give each {setting.along} an effect of its own, by a random term.",
        )


def _serial_effect(x: Array) -> float:
    """Bartlett's factor for the products of two independent series like this, to its first zero."""
    r = lagged_sums(x, min(len(x) - 1, LONGEST_PERIOD))
    r = r[1:] / (r[0] or 1.0)
    return 1 + 2 * float(np.sum(r[np.logical_and.accumulate(r > 0)] ** 2))


@dataclass(frozen=True)
class Echoes:
    """How far the correlation at each lag of a regular series stands out from those beside it.

    Short-range correlation, a missed trend and the fitting of smooths and random effects all change
    smoothly with the lag, so they do not show in that second difference.
    """

    metric: LagMetric
    rows: Index
    time: Index
    """Of those rows, on one axis along which the series lie too far apart to be compared."""
    correlation: Array
    score: Array
    """In standard errors, at the lags whose correlation is a peak that matters, and else zero."""

    @classmethod
    def of(cls, residuals: Residuals, metric: LagMetric) -> Self | None:
        """None unless the rows lie at whole steps in time, and fill a good part of those."""
        sites, rows = metric.sites, np.flatnonzero(residuals.used)
        if sites.counts is None or not residuals.e.any():
            return None
        rows = rows[np.lexsort((sites.counts[rows], sites.group[rows]))]
        counts, within = sites.counts[rows], np.diff(sites.group[rows]) == 0
        gaps = np.diff(counts)
        lags = int(min(np.ptp(counts) // 2, len(rows) // 3, LONGEST_PERIOD)) + 1
        if lags < 3 or np.median(gaps[within & (gaps > 0)]) > 2:
            return None
        time = np.r_[0, np.where(within, np.minimum(gaps, lags + 1), lags + 1).cumsum()].astype(int)
        sums, sizes = np.bincount(time, residuals.e[rows]), np.bincount(time)
        products, pairs, fourths = (lagged_sums(x, lags) for x in (sums, sizes, sums**2))
        pairs = np.where(np.round(pairs) >= FEWEST_PAIRS, np.round(pairs), np.nan)
        r, tied = products / pairs, products[0] / len(rows)

        def peaks(x: Array) -> Array:
            return x[:-1] - (np.r_[x[1], x[:-2]] + x[1:]) / 2

        # Bartlett's variance of the second difference, or more if a few products outweigh the rest.
        autocorrelation = peaks(np.r_[1, np.nan_to_num(r[1:]) * pairs[0] / products[0]])
        shorter = 2 * np.cumsum(autocorrelation**2) - autocorrelation[0] ** 2
        fewest = np.minimum.reduce([pairs[:-1], pairs[1:], np.r_[pairs[1], pairs[:-2]]])
        variance = np.maximum(fourths / pairs, tied**2)[:-1] / fewest * np.r_[1, shorter[:-1]]
        peak, sign, here = peaks(r), np.sign(r[:-1]), np.abs(r[:-1])
        extreme = (here > sign * r[1:]) & (here > sign * np.r_[np.inf, r[:-2]])
        large = np.abs(peak) > ECHO * (r[0] - r[1])
        large &= here > WEAK + residuals.fitting * (sign < 0)
        score = np.where(
            extreme & large & (np.arange(lags) >= 2), np.abs(peak) / np.sqrt(variance), 0
        )
        return cls(metric, rows, time, r[:-1], np.nan_to_num(score))

    def clear(self, design_effect: float = 1.0) -> Index:
        """The lags, from the clearest on."""
        least = -ndtri(LEVEL / 2 / len(self.score)) * np.sqrt(design_effect)
        return np.argsort(-self.score)[: np.count_nonzero(self.score > least)]

    def pattern(
        self, residuals: Residuals, design_effect: float, ties: Ties | None = None
    ) -> Pattern | None:
        lags = self.clear(design_effect)
        if ties:  # series that follow one another in the rows echo their shared noise
            tied = [np.mean(np.equal(*ties.time[np.array(self._pairs(k))])) for k in lags]
            lags = lags[np.array(tied) < 0.5]
        if not len(lags):
            return None
        lag, setting, r = int(lags[0]), self.metric.setting, self.correlation
        step = self.metric.sites.step
        unit = f" in steps of {step}" if step and self.metric.unit != "steps" else ""
        longest = self.metric.builder(2 * lags.max() * self._step)
        return Pattern(
            setting,
            f"have a seasonal correlation {setting.direction} ({r[lag]:.2f} at lag {lag}{unit})",
            "rough smooths and narrow bands" if r[lag] > 0 else "bands that are too wide",
            any(abs(residuals.beyond(r[k], *self._pairs(k))) > WEAK for k in lags),
            1 + 2 * float(np.sum(r[lags] ** 2)),
            longest,
            f"If the pattern repeats exactly, add a term for the place in the cycle of {lag}."
            * bool(r[lag] > 0),
            int(np.ceil(lag * self._step)),
        )

    @property
    def _step(self) -> float:
        """A step of the series, in those of the metric."""
        points, counts = self.metric.points[self.rows, 0], self.metric.sites.counts
        assert counts is not None
        next_to = (np.diff(self.time) > 0) & (np.diff(self.metric.group[self.rows]) == 0)
        steps = np.diff(points)[next_to] / np.diff(counts[self.rows])[next_to]
        return round(float(np.median(steps)) / self.metric.step, 3)

    def _pairs(self, lag: int) -> tuple[Index, Index]:
        later = np.minimum(self.time.searchsorted(self.time + lag), len(self.time) - 1)
        found = self.time[later] == self.time + lag
        return self.rows[found], self.rows[later[found]]


def negative_correlation(
    residuals: Residuals,
    metric: LagMetric,
    seen: Correlogram,
    pairs: LaggedPairs,
    fitting: float,
    design_effect: float,
) -> Pattern | None:
    """Between the nearest rows, in the correlogram of a fit that is the cause of some `fitting`."""
    r, se = seen.correlation[1], seen.se[1] * np.sqrt(design_effect)
    if not r + fitting < min(-NEGATIVE, ndtri(LEVEL) * se):
        return None
    nearest = (pairs.lag == 1) & residuals.used[pairs.i] & residuals.used[pairs.j]
    return Pattern(
        metric.setting,
        f"are negatively correlated {metric.setting.direction} ({r:.2f} between the nearest)",
        "bands that are too wide",
        residuals.beyond(r, pairs.i[nearest], pairs.j[nearest]) < -NEGATIVE,
        1.0,  # the correlogram has it
        metric.builder(np.ceil(np.log(WEAK / 2) / np.log(min(-r, 0.8)))),
    )
