"""Processes that no correlation structure names, and that `nei.auto()` tries beside the others.

They are searched by differences, so they have no derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, expit

from gamncv.arrays import Array
from gamncv.correlation.processes import LONGEST_LAG, Process
from gamncv.nei.sites import Sites


@dataclass(frozen=True)
class MovingAverage(Process):
    """The mean of so many successive shocks, as when rolling means or totals overlap."""

    length: int

    serial = True

    def parameters(self, t: Array) -> dict[str, float]:
        return {}

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        return np.maximum(1 - h / self.length, 0)[None]

    def has_state(self, sites: Sites) -> bool:
        return True

    def transition(self, t: Array, gaps: Array) -> tuple[Array, Array]:
        """Entry k of the state is what the shocks so far add to the value k steps ahead."""
        k = np.arange(self.length)
        return 1.0 * (k - k[:, None] == gaps[:, None, None]), 1 - np.maximum.outer(k, k) / len(k)


@dataclass(frozen=True)
class Echo(Process):
    """An autoregression on the last step and on that of one period ago. The entries of t are the
    logits of the sum of their coefficients, and of the second one's share."""

    period: int

    serial = True

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Phi1": expit(t[0]) * expit(-t[1]), "seasonal_Phi": expit(t[0]) * expit(t[1])}

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        """Yule and Walker's equations give those within a period, and a recursion the rest."""
        from scipy.signal import lfilter

        lags, recursion = np.arange(self.period + 1), np.eye(1, self.period + 1)[0]
        recursion[[1, -1]] = [-x for x in self.parameters(t).values()]
        equations = np.zeros((len(lags),) * 2)
        for k in 0, 1, self.period:
            equations[lags, np.abs(lags - k)] += recursion[k]
        first = np.linalg.solve(equations, lags == 0)
        start, wanted = np.convolve(recursion, first / first[0])[: len(lags)], h.astype(int)
        table = lfilter(start, recursion, np.eye(1, min(wanted.max(), LONGEST_LAG) + 1)[0])
        return table[np.minimum(wanted, LONGEST_LAG)][None]


def _added(states: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The moves and the covariance of independent states, with their sum in the first place."""
    ends = np.cumsum([0, *(len(P) for _, P in states)])
    P, moves = np.zeros((ends[-1],) * 2), np.zeros((len(states[0][0]), ends[-1], ends[-1]))
    for (own_moves, own_P), own in zip(states, map(slice, ends, ends[1:]), strict=True):
        moves[:, own, own], P[own, own] = own_moves, own_P
    adding = np.eye(len(P))
    adding[0, ends[:-1]] = 1
    return adding @ moves @ (2 * np.eye(len(P)) - adding), adding @ P @ adding.T


@dataclass(frozen=True)
class Fractional(Process):
    """Long memory: the correlation falls as the power 2 d - 1 of the lag.

    That of fractionally integrated noise is the mean of x^h over x ~ Beta(d, 1 - 2 d). So it is
    close to a sum of a few autoregressions, each for an interval of x.
    """

    span: float
    """The longest lag."""

    greatest: ClassVar[float] = 0.4
    """Of d, and t is the logit of its share of this. At a half the level would have no limit."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {"d": self.greatest * expit(t[0])}

    def _autoregressions(self, t: Array) -> tuple[Array, Array]:
        """Their coefficients, and their shares of the variance."""
        d = max(self.parameters(t)["d"], 1e-6)
        edges = np.r_[0, np.exp(-1 / np.geomspace(0.7, max(self.span / 3, 3), 5)), 1]
        shares, moments = (np.diff(betainc(d + k, 1 - 2 * d, edges)) for k in (0, 1))
        return d / (1 - d) * moments / shares, shares

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        x, shares = self._autoregressions(t)
        return (x ** h[..., None] @ shares)[None]

    def has_state(self, sites: Sites) -> bool:
        return True

    def transition(self, t: Array, gaps: Array) -> tuple[Array, Array]:
        each = zip(*self._autoregressions(t), strict=True)
        return _added([(x ** gaps[:, None, None], np.full((1, 1), share)) for x, share in each])


@dataclass(frozen=True)
class BoundedExponential(Process):
    """The logit of its range's share of the `longest` is t."""

    longest: float

    def parameters(self, t: Array) -> dict[str, float]:
        return {"range": self.longest * expit(t[0])}

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        return np.exp(h * (-1 / self.parameters(t)["range"]))[None]


class Level(Process):
    """It is constant within each group."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {}

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        return np.ones((1, *h.shape))


@dataclass(frozen=True)
class Sum(Process):
    """Of a process and a slower one without noise. The entries of t are the logit of the slow one's
    share of the variance, the `count` that are its own, and the other's."""

    short: Process
    slow: Process
    count: int

    def _parts(self, t: Array) -> Iterator[tuple[Process, Array, float]]:
        """Each process, its parameters, and its share of all but the noise."""
        share = expit(t[0]) / (1 - self.noise(t))
        yield self.short, t[1 + self.count :], 1 - share
        yield self.slow, t[1 : 1 + self.count], share

    def parameters(self, t: Array) -> dict[str, float]:
        short, slow = (process.parameters(own) for process, own, _ in self._parts(t))
        return short | {"slow_share": expit(t[0])} | {f"slow_{k}": x for k, x in slow.items()}

    def noise(self, t: Array) -> Any:
        return expit(-t[0]) * self.short.noise(t[1 + self.count :])

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        short, slow = (share * x.correlations(own, h) for x, own, share in self._parts(t))
        return short + slow

    def between_rows(self, t: Array, slopes: bool, h: Array) -> Array:
        return (1 - self.noise(t)) * self.correlations(t, h)

    def has_state(self, sites: Sites) -> bool:
        return sites.points.shape[1] == 1

    def transition(self, t: Array, gaps: Array) -> tuple[Array, Array] | None:
        states = [(x.transition(own, gaps), share) for x, own, share in self._parts(t)]
        found = [(state[0], share * state[1]) for state, share in states if state]
        return _added(found) if len(found) == 2 else None
