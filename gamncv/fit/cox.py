"""Cox's partial likelihood, which is not a sum over rows but follows from running sums of them.

With r = exp(eta), let R be its sum over those still at risk at a time that has d events, and m the
mean of their rows of X, weighted by r. Then the hazard there is h = d / R, and

    L = sum of d log R - sum of the events' eta,    H = X' diag(mu) X - sum of d m m',

where a row's mu is its r times the sum of h up to its time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.families.cox import Baseline
from gamncv.fit.newton import Fit, Problem, TaylorExpansion
from gamncv.linalg.dense import DenseSymmetric
from gamncv.linalg.interface import Symmetric


class Hazard(NamedTuple):
    r: Array
    R: Array
    h: Array
    m: Array


@dataclass(frozen=True)
class RiskSets:
    """The distinct times of each stratum, in ascending order, and which of them each row has."""

    strata: Array
    times: Array
    place: Index
    event: Array

    @classmethod
    def of(cls, y: Array) -> "RiskSets":
        distinct, place = np.unique(y[:, 1::-1], axis=0, return_inverse=True)
        return cls(distinct[:, 0].copy(), distinct[:, 1].copy(), place.ravel(), y[:, 2])

    @cached_property
    def _gather(self) -> Any:
        n = len(self.place)
        return sparse.csr_array((np.ones(n), (self.place, np.arange(n))))

    @cached_property
    def d(self) -> Array:
        return self._gather @ self.event

    def up_to(self, values: Array) -> Array:
        """Running sums over the times of each stratum."""
        return pd.DataFrame(values).groupby(self.strata).cumsum().to_numpy().reshape(values.shape)

    def at_risk(self, values: Array) -> Array:
        """At each time, the sum over the rows whose own is no earlier."""
        backwards = pd.DataFrame((self._gather @ values)[::-1]).groupby(self.strata[::-1])
        return backwards.cumsum().to_numpy()[::-1].reshape(-1, *values.shape[1:])

    def hazard(self, X: Array, eta: Array) -> Hazard:
        R = self.at_risk(r := np.exp(eta))
        return Hazard(r, R, self.d / R, self.at_risk(r[:, None] * X) / R[:, None])

    def baseline(self, X: Array, eta: Array) -> Baseline:
        _, R, h, m = self.hazard(X, eta)
        sums = (self.up_to(x) for x in (h, h / R, h[:, None] * m))
        return Baseline(self.strata, self.times, *(np.insert(x, 0, 0, axis=0) for x in sums))

    def schoenfeld(self, X: Array, eta: Array) -> Array:
        """Each event's row of X, less the mean of those at risk. Other rows have NaN."""
        return np.where(self.event[:, None] > 0, X - self.hazard(X, eta).m[self.place], np.nan)

    def score(self, X: Array, eta: Array) -> Array:
        """Each row's share of the gradient of the log partial likelihood."""
        r, _, h, m = self.hazard(X, eta)
        expected = X * self.up_to(h)[self.place, None] - self.up_to(h[:, None] * m)[self.place]
        return self.event[:, None] * (X - m[self.place]) - r[:, None] * expected


@dataclass(frozen=True)
class PartialLikelihood(Problem):
    @cached_property
    def _rows(self) -> tuple[RiskSets, Array, Array]:
        rows = self.data.whole.chunk()
        return RiskSets.of(rows.y), rows.X.dense(0, np.ones(rows.X.p, bool)), rows.offset[0]

    def _at(self, beta: Array) -> tuple[RiskSets, Array, Array, Hazard]:
        sets, X, offset = self._rows
        eta = X @ beta + offset
        eta -= eta.max()  # which changes nothing, but keeps r finite
        return sets, X, eta, sets.hazard(X, eta)

    def expand(
        self, beta: Array, theta: Array, near: TaylorExpansion | None = None
    ) -> TaylorExpansion:
        sets, X, eta, (r, R, h, m) = self._at(beta)
        mu = r * sets.up_to(h)[sets.place]
        hessian = DenseSymmetric((X.T * mu) @ X - (m.T * sets.d) @ m)
        value = float(sets.d @ np.log(R) - sets.event @ eta)
        return TaylorExpansion(beta, theta, value, X.T @ (mu - sets.event), hessian, np.ones(2))

    def start(self) -> tuple[TaylorExpansion, Symmetric]:
        at = self.expand(np.zeros(self.penalty.p), np.zeros(0))
        return at, at.hessian

    def through_weights(self, fit: Fit, d_H: Any) -> tuple[Array, Array, Array]:
        sets, X, _, (r, R, h, m) = self._at(fit.beta)
        own, Mm = np.vecdot(X @ d_H.array, X), m @ d_H.array
        shared = sets.up_to(h * (sets.at_risk(r * own) / R - 2 * np.vecdot(Mm, m)))[sets.place]
        cross = np.vecdot(X, sets.up_to(h[:, None] * Mm)[sets.place])
        d_eta = r * (own * sets.up_to(h)[sets.place] - shared - 2 * cross)
        return X.T @ d_eta, np.zeros(0), np.zeros((0, len(fit.beta)))
