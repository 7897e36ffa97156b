"""Sums over those who are at risk at each event time, and the baseline hazard that they give.

With r = exp(eta), let R be the sum of w r over the rows at risk at a time whose events have weight
d, and m the mean of their rows of X, weighted by w r. Breslow's hazard there is h = d / R.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Index, Mask


def entry(y: Array) -> Array:
    """y has the columns time, stratum, event and start. Some saved models have no start."""
    return y[:, 3] if y.shape[1] > 3 else np.full(len(y), -np.inf)


def _pairs(strata: Array, times: Array) -> Array:
    """As complex numbers, which sort by stratum and then by time."""
    return np.column_stack([strata, times]).astype(float).view(complex)[:, 0]


@dataclass(frozen=True)
class Baseline:
    """Breslow's cumulative hazard where the predictor is `reference`, at each stratum's times.

    They are in ascending order. A first entry of zeros stands for any earlier time.
    """

    strata: Array
    times: Array
    hazard: Array
    variance: Array
    """Of the hazard, if the coefficients were known."""
    slopes: Array
    """Minus its derivatives in the coefficients."""
    reference: Array | float = 0.0
    """For each entry, a predictor that its stratum attains, so that the hazard cannot overflow."""

    def locate(self, times: Array, strata: Array) -> Index:
        """The last entry at or before each time."""
        place = _pairs(self.strata, self.times).searchsorted(_pairs(strata, times), "right")
        return np.where((place > 0) & (self.strata[place - 1] == strata), place, 0)

    def log_hazard(self, since: Index, until: Index) -> Array:
        """Of what accumulates between two entries, where the predictor is zero."""
        reference = np.broadcast_to(self.reference, self.hazard.shape)[until]
        with np.errstate(divide="ignore"):
            return np.log(self.hazard[until] - self.hazard[since]) - reference


class Hazard(NamedTuple):
    eta: Array
    """Less its greatest value in the stratum, which changes nothing but keeps r finite."""
    r: Array
    R: Array
    h: Array
    m: Array


@dataclass(frozen=True)
class RiskSets:
    """The event times of each stratum. A row is at risk at those from `first` to before `last`.

    Running sums would subtract the rows that have yet to enter, and lose every digit if their risks
    were far larger. So each row's span of times is cut into a few nodes of a binary tree.
    """

    y: Array
    w: Array
    strata: Array
    times: Array
    first: Index
    last: Index

    @classmethod
    def of(cls, y: Array, w: Array) -> Self:
        stops, starts = _pairs(y[:, 1], y[:, 0]), _pairs(y[:, 1], entry(y))
        events = np.unique(stops[y[:, 2] * w > 0])
        first, last = (events.searchsorted(x, "right") for x in (starts, stops))
        return cls(y, w, events.real.copy(), events.imag.copy(), first, last)

    @cached_property
    def events(self) -> Array:
        """The weight of each row's event."""
        return self.w * self.y[:, 2]

    @cached_property
    def d(self) -> Array:
        return np.bincount(self.last, self.events, len(self.times) + 1)[1:]

    @cached_property
    def exposed(self) -> Mask:
        """The rows that are in some risk set."""
        return (self.first < self.last) & (self.w > 0)

    @cached_property
    def _leaves(self) -> int:
        """Node k has the children 2k and 2k + 1, and the times are the nodes from this one on."""
        return 1 << (len(self.times) - 1).bit_length()

    @cached_property
    def _spans(self) -> sparse.csr_array:
        """Rows by nodes."""
        rows, low, high = (
            np.arange(len(self.y)),
            self.first + self._leaves,
            self.last + self._leaves,
        )
        entries = []
        while (left := low < high).any():
            rows, low, high = rows[left], low[left], high[left]
            entries += [(rows[low % 2 == 1], low[low % 2 == 1])]
            entries += [(rows[high % 2 == 1], high[high % 2 == 1] - 1)]
            low, high = (low + 1) // 2, high // 2
        i, j = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((np.ones(len(i)), (i, j)), (len(self.y), 2 * self._leaves))

    def at_risk(self, values: Array) -> Array:
        """At each time, the sum over the rows at risk."""
        nodes, k = self._spans.T @ values, 1
        while k < self._leaves:
            for child in 0, 1:
                nodes[2 * k + child : 4 * k : 2] += nodes[k : 2 * k]
            k *= 2
        return nodes[k : k + len(self.times)]

    def while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over its times."""
        nodes = np.zeros((2 * (k := self._leaves), *values.shape[1:]))
        nodes[k : k + len(values)] = values
        while k := k // 2:
            nodes[k : 2 * k] = nodes[2 * k : 4 * k : 2] + nodes[2 * k + 1 : 4 * k : 2]
        return self._spans @ nodes

    def centred(self, X: Array) -> Array:
        """Less what is common to all who are compared with one another, on which nothing depends.

        Those are the rows of a run of times in which each risk set shares a row with the next. A
        column that is constant in every run becomes exactly zero.
        """
        first, last, T = self.first[self.exposed], self.last[self.exposed], len(self.times)
        joined = np.cumsum(np.bincount(first, minlength=T) - np.bincount(last - 1, minlength=T))
        run, own = np.r_[0, np.cumsum(joined == 0)][first], X[self.exposed]
        found = np.zeros_like(X)
        found[self.exposed] = own - pd.DataFrame(own).groupby(run).mean().to_numpy()[run]
        found[:, np.abs(found).max(axis=0) <= 1e-13 * np.abs(own).max(axis=0)] = 0
        return found

    @cached_property
    def _stratum(self) -> Index:
        """For each row, the place of its stratum's first event time."""
        return self.strata.searchsorted(self.y[:, 1])

    def _greatest(self, eta: Array) -> Array:
        """The greatest predictor of each stratum, at the place of its first event time."""
        found = np.full(len(self.times) + 1, -np.inf)
        np.maximum.at(found, self._stratum[self.exposed], eta[self.exposed])
        return found

    def hazard(self, X: Array, eta: Array) -> Hazard:
        eta = np.where(self.first < self.last, eta - self._greatest(eta)[self._stratum], 0)
        r = self.w * np.exp(np.minimum(eta, 0))
        R = self.at_risk(r)
        return Hazard(eta, r, R, self.d / R, self.at_risk(r[:, None] * X) / R[:, None])

    def baseline(self, X: Array, eta: Array) -> Baseline:
        _, _, R, h, m = self.hazard(X, eta)
        steps = pd.DataFrame(np.column_stack([h, h / R, h[:, None] * m]))
        sums = np.insert(steps.groupby(self.strata).cumsum().to_numpy(), 0, 0, axis=0)
        reference = np.r_[0, self._greatest(eta)[self.strata.searchsorted(self.strata)]]
        hazard, variance, slopes = (x.copy() for x in (sums[:, 0], sums[:, 1], sums[:, 2:]))
        return Baseline(self.strata, self.times, hazard, variance, slopes, reference)

    def schoenfeld(self, X: Array, eta: Array) -> Array:
        """Each event's row of X, less the mean of those at risk. Other rows have NaN."""
        m = self.hazard(X, eta).m
        return np.where(self.events[:, None] > 0, X - m[self.last - 1], np.nan)

    def score(self, X: Array, eta: Array) -> Array:
        """The share of one copy of each row in the gradient of the log partial likelihood."""
        eta, _, _, h, m = self.hazard(X, eta)
        expected = X * self.while_at_risk(h)[:, None] - self.while_at_risk(h[:, None] * m)
        found = self.y[:, 2:3] * (X - m[self.last - 1]) - np.exp(eta)[:, None] * expected
        return np.where(self.w[:, None] > 0, found, np.nan)
