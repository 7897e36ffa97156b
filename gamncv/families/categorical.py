"""Responses that are one of several categories, ordered or not."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import log_expit, logit

from gamncv.arrays import Array
from gamncv.errors import DataError, GamError
from gamncv.families.base import Family, Start, Values, as_list, some_levels, with_learned
from gamncv.families.distributions import Categories, Distribution
from gamncv.families.jet import Value

MAX_CATEGORIES = 100


@dataclass(frozen=True)
class Categorical(Family):
    """Categories are numbered from `first`, or are the levels of a factor, in order."""

    levels: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    """Learned from the response."""

    first: ClassVar[int]
    discrete = True
    support = (0, 1)

    @property
    @abstractmethod
    def count(self) -> int | None:
        """How many categories the user stated."""

    @abstractmethod
    def log_probabilities(self, eta: Values, theta: Values) -> list[Value]: ...

    @property
    def codes(self) -> range:
        return range(self.first, self.first + (self.count or len(self.levels)))

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        logs = self.log_probabilities(eta, theta)
        return -sum((y == j) * log_p for j, log_p in zip(self.codes, logs, strict=True))

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        chances = map(np.exp, self.log_probabilities(eta, theta))
        return dict(zip(self.levels or map(str, self.codes), chances, strict=True))

    def expectations(self, eta: Values, theta: Values) -> dict[str, Value]:
        return self.response(eta, theta)

    def mean(self, eta: Values, theta: Values) -> Value:
        return sum(
            j * p for j, p in zip(self.codes, self.response(eta, theta).values(), strict=True)
        )

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * self.loss(y, eta, theta)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return Categories(np.exp(self.log_probabilities(eta, theta)), self.first)

    def shares(self, y: Array, w: Array) -> Array:
        counts = np.bincount(y.astype(int) - self.first, w, len(self.codes)) + 0.5 * w.mean()
        return counts / counts.sum()

    def adapted(self, y: Any) -> Self:
        if isinstance(y, pd.Categorical):
            levels, held = tuple(map(str, y.categories)), some_levels(y)
        else:
            held = f"values from {y.min():g} to {y.max():g}, counted from {self.first}"
            count = self.count or int(min(y.max(), MAX_CATEGORIES + 1)) - self.first + 1
            levels = tuple(str(self.first + j) for j in range(count))
        if len(levels) != (self.count or len(levels)) or not 2 <= len(levels) <= MAX_CATEGORIES:
            wanted = self.count or f"2 to {MAX_CATEGORIES}"
            raise DataError(
                f"The {self.name} family needs {wanted} categories, "
                f"but the response has {len(levels)}: {held}. "
                "Check the response and the family's size."
            )
        return with_learned(self, levels=levels)

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        return super().prepare(
            y.codes + float(self.first) if isinstance(y, pd.Categorical) else y, w
        )

    def check(self, y: Array) -> None:
        wanted = f"a whole number from {self.codes[0]} to {self.codes[-1]}"
        self.require(y, np.isin(y, self.codes), wanted, "Recode it, or give it as a factor.")


@dataclass(frozen=True)
class Ordinal(Categorical):
    """Ordered categories, with Pr(y <= j) = logistic(alpha_j - eta): mgcv's `ocat`.

    The response is an ordered factor, or a whole number from 1 to R. The first cut point is -1.

    Parameters
    ----------
    theta : list of float, optional
        The R - 2 gaps between the cut points. By default they are estimated. Positive values fix
        them, and negative ones are minus the values to start from.
    link : {"identity"}, default "identity"
        The link function.
    R : int, optional
        The number of categories.
    levels : tuple of str, default ()
        The names of the categories, which a fit takes from the response.

    See Also
    --------
    Multinomial : Categories without an order.

    Examples
    --------
    >>> Ordinal(theta=[2]).parameters([])
    {'cut1': -1.0, 'cut2': 1.0}
    """

    theta: tuple[float, ...] | None = None
    link: str = "identity"
    R: int | None = None

    name = "ocat"
    first = 1

    def __post_init__(self) -> None:
        self.require_link(self.link, ["identity"])
        if self.R is not None:
            self.require_between("R", self.R, 1, MAX_CATEGORIES + 1, whole=True)
        if self.theta is not None:
            self.require_numbers("theta", self.theta, (self.R or len(as_list(self.theta)) + 2) - 2)
            object.__setattr__(self, "theta", tuple(map(float, np.ravel(self.theta))))
            if not np.all(self.theta):
                raise GamError("ocat's theta holds the gaps between cut points, so none may be 0.")

    @property
    def link_names(self) -> tuple[str, ...]:
        return (self.link,)

    @property
    def count(self) -> int | None:
        return self.R if self.theta is None else len(self.theta) + 2

    @property
    def fixed(self) -> bool:
        return self.theta is not None and all(gap > 0 for gap in self.theta)

    def gaps(self, theta: Values) -> Sequence[Value]:
        return self.theta if self.theta and self.fixed else [np.exp(t) for t in theta]

    def log_probabilities(self, eta: Values, theta: Values) -> list[Value]:
        """F(b) - F(a) = F(b) F(-a) (1 - exp(a - b)) for the logistic F: nothing cancels."""
        gaps = self.gaps(theta)
        cuts = list(itertools.accumulate(gaps, initial=-1.0))
        middle = [
            log_expit(b - eta[0]) + log_expit(eta[0] - a) + np.log(-np.expm1(-gap))
            for a, b, gap in zip(cuts[:-1], cuts[1:], gaps, strict=True)
        ]
        return [log_expit(cuts[0] - eta[0]), *middle, log_expit(eta[0] - cuts[-1])]

    def start(self, y: Array, w: Array) -> Start:
        cuts = logit(np.cumsum(self.shares(y, w))[:-1])
        return [-1 - cuts[0]], [] if self.fixed else np.log(np.abs(self.theta or np.diff(cuts)))

    def parameters(self, theta: Array) -> dict[str, float]:
        cuts = itertools.accumulate(self.gaps(theta), initial=-1.0)
        return {f"cut{j + 1}": float(cut) for j, cut in enumerate(cuts)}

    def adapted(self, y: Any) -> Self:
        if isinstance(y, pd.Categorical) and not y.ordered:
            raise DataError(
                "ocat needs ordered categories, but the response is text or an unordered factor, "
                f"with the levels {some_levels(y)}. "
                "Write ordered(y, levels=c(...)), or number the categories from 1."
            )
        return super().adapted(y)

    def check(self, y: Array) -> None:
        super().check(y)
        if not self.fixed and (empty := np.setdiff1d(self.codes, y)).size:
            raise DataError(
                f"No row is in category {empty[0]}, so ocat cannot place its cut point. "
                "Renumber the categories without it."
            )


@dataclass(frozen=True, init=False)
class Multinomial(Categorical):
    """Unordered categories, with Pr(y = j) proportional to exp(eta_j): mgcv's `multinom`.

    The response is a factor, or a whole number from 0 to K. The first category has eta_0 = 0.

    Parameters
    ----------
    K : int, optional
        The number of linear predictors, which is one less than the number of categories.

    See Also
    --------
    Ordinal : Ordered categories.

    Examples
    --------
    >>> Multinomial(K=2).link_names
    ('identity', 'identity')
    """

    predictors: int | None = None

    name = "multinom"
    first = 0

    def __init__(self, K: int | None = None) -> None:
        if K is not None:
            self.require_between("K", K, 0, MAX_CATEGORIES, whole=True)
        vars(self).update(predictors=K)

    @property
    def link_names(self) -> tuple[str, ...]:
        return ("identity",) * (len(self.codes) - 1)

    @property
    def count(self) -> int | None:
        return None if self.predictors is None else self.predictors + 1

    def log_probabilities(self, eta: Values, theta: Values) -> list[Value]:
        log_total = functools.reduce(np.logaddexp, eta, 0.0)
        return [-log_total, *(eta_j - log_total for eta_j in eta)]

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        """Measured from the observed category, so that nothing cancels when it is near certain."""
        own = np.select([y == code for code in self.codes[1:]], list(eta), 0.0)
        return functools.reduce(np.logaddexp, [eta_j - own for eta_j in eta], -own)

    def start(self, y: Array, w: Array) -> Start:
        shares = self.shares(y, w)
        return np.log(shares[1:] / shares[0]), []
