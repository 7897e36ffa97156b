"""Functions of the coefficients, and intervals for them.

Whatever is reported with an interval is a `Quantity`: a term on a grid, a coefficient, a mean, a
contrast. Its error is found from its gradient, by the delta method, or from its values at draws of
the coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse, special

from gamncv.arrays import Array, Index
from gamncv.errors import GamError
from gamncv.inference.degrees_of_freedom import t_quantile
from gamncv.inference.estimate import Estimate
from gamncv.linalg.factorizations import canonical_root, positive_root
from gamncv.linalg.mapped import AT_ONCE, MappedCovariance
from gamncv.linalg.sparse import Matrix, stack_rows
from gamncv.runtime import require_memory

DRAWS = 10_000
"""With these, the level of a simultaneous 95% band has a Monte Carlo error of 0.002."""
LARGE_DRAWS = 1000
BATCHES = 20
MOST_JOINT = 1000
"""The largest covariance matrix that is factorized for such a band."""
PINNED = 1e-10
"""A standard error that is this small beside the largest is a rounded zero."""

Blocks: TypeAlias = Callable[[Callable[[Matrix], Any]], list[Any]]
"""Applies a function to consecutive blocks of a matrix's rows, which need not exist at once."""


def critical_value(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise GamError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + float(level)) / 2))


class Range(NamedTuple):
    """The limits of a quantity, each a number or an array.

    An interval is symmetric in the log of the distance from a single limit, and in the logit
    between two. If the limits are only to `clip` it, it is symmetric in the quantity itself.
    """

    low: Any = -np.inf
    high: Any = np.inf
    clip: bool = False

    def _distances(self, value: Array) -> tuple[Array, Array]:
        """To each limit. They are infinite for a value that is not between them."""
        below, above = value - self.low, self.high - value
        inside = (below > 0) & (above > 0) & (not self.clip)
        return np.where(inside, below, np.inf), np.where(inside, above, np.inf)

    def moved(self, value: Array, change: Array) -> Array:
        """After a step, on the scale of the interval, that makes this change to first order."""
        if np.isinf(self.low).all() and np.isinf(self.high).all():
            return value + change
        below, above = self._distances(value)
        step = change * (1 / below + 1 / above)
        # This is the inverse logit, in a form that holds when either distance is infinite.
        growth = np.expm1(-np.abs(step))
        near, far = np.where(step < 0, below, above), np.where(step < 0, above, below)
        taken = -np.sign(step) * growth / (1 / near + (1 + growth) / far + (step == 0))
        found = value + np.where(step == 0, change, taken)
        within = (self.low <= value) & (value <= self.high)
        return np.where(within, np.clip(found, self.low, self.high), found)

    def change(self, value: Array, other: Any) -> Array:
        """The inverse of `moved`: the change that takes the value to the other."""
        below, above = self._distances(value)
        rate, d = 1 / below + 1 / above, other - value
        step = np.log1p(d / below) - np.log1p(-d / above)
        return np.where(rate == 0, d, step / (rate + (rate == 0)))


class Numbers(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Inference:
    """How intervals are to be made."""

    level: float = 0.95
    simultaneous: bool = False
    """Whether they are all to hold together."""
    seed: Any = 0
    draws: int | None = None
    """How many to use in place of the delta method."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """Some functions of the coefficients.

    The covariance V may have further variables after the design's coefficients.
    """

    estimate: Estimate
    V: MappedCovariance
    columns: Index
    """The variables of V that they depend on."""
    value: Array
    """It is NaN where nothing is to be reported."""
    gradient: Blocks | None
    """A row for each function and a column for each of `columns`, dense or sparse."""
    at: Callable[[Array], Array] | None = None
    """Their values, given columns of departures of those variables from their estimates. A linear
    function needs none."""
    limits: Range = Range()  # noqa: RUF009  (it is a tuple)
    tested: bool = True
    """Whether intervals have all the degrees of freedom that the test of a coefficient has. If not
    they are normal, unless the groups or clusters are few."""
    sampler: Callable[[int, np.random.Generator], Array] | None = None
    """Draws of the values, if those depend on more than the coefficients."""
    known_df: Array | None = None
    """If the degrees of freedom are not to come from the gradient."""
    width: int = 0
    """How many values they are worked out from, at each draw."""

    @classmethod
    def linear(
        cls, estimate: Estimate, X: Matrix, columns: Index, V: MappedCovariance | None = None
    ) -> Self:
        """X beta[columns]."""
        V = V or estimate.coefficient_covariance()
        return cls(estimate, V, columns, X @ estimate.beta[columns], lambda f: [f(X)])

    def jacobian(self) -> Matrix:
        assert self.gradient is not None
        return stack_rows(self.gradient(lambda X: X))

    def transformed(
        self, f: Callable[[Array], Array], slopes: Matrix | None, limits: Range | None = None
    ) -> Self:
        """f of the values, given its Jacobian there unless only draws are to be used.

        f maps a matrix with a column for each draw to another.
        """
        gradient = None
        if slopes is not None and self.gradient is not None:
            X = slopes @ self.jacobian()
            gradient = lambda g: [g(X)]  # noqa: E731
        draw = self.sampler
        return replace(
            self,
            value=f(self.value[:, None])[:, 0],
            gradient=gradient,
            at=lambda D: f(self._at(D)),
            width=max(self.width, len(self.value)),
            limits=limits or Range(),
            known_df=None,
            sampler=draw and (lambda count, random: f(draw(count, random))),
        )

    def exp(self) -> Self:
        slopes = sparse.diags_array(np.exp(self.value), format="csr")
        return self.transformed(np.exp, slopes, Range(0))

    def _at(self, D: Array) -> Array:
        if self.at is not None:
            return self.at(D)
        assert self.gradient is not None
        return self.value[:, None] + np.vstack(self.gradient(lambda X: X @ D))

    @cached_property
    def se(self) -> Array:
        """By the delta method."""
        assert self.gradient is not None
        variances = np.concatenate([[], *self.gradient(self.V.variances(self.columns))])
        return np.where(np.isnan(self.value), np.nan, np.sqrt(variances))

    @cached_property
    def df(self) -> Array:
        """Those of each function's t distribution."""
        estimate, own = self.estimate, self.columns < len(self.estimate.beta)
        if self.known_df is not None:
            return self.known_df
        if self.gradient is None or not estimate.has_own_df:
            return np.full(len(self.value), estimate.common_df if self.tested else np.inf)

        def of(X: Matrix) -> Array:
            weights = sparse.csr_array(X if own.all() else X[:, np.flatnonzero(own)])
            return estimate.contrast_df(weights, self.columns[own], self.tested)

        return np.concatenate([[], *self.gradient(of)])

    def draws(self, count: int, random: np.random.Generator) -> Array:
        """Of the values, with a column for each."""
        what = f"draws={count} of {len(self.value):,} values"
        require_memory(what, 24 * count * len(self.value), "Ask for fewer of either.")
        counts = batches(count, 2 * max(self.V.size, self.width))
        if self.sampler is not None:
            return np.hstack([self.sampler(n, random) for n in counts])
        return np.hstack([self._at(self.V.draws(n, random, self.columns)) for n in counts])

    def numbers(self, how: Inference) -> Numbers:
        return Intervals(self, how).numbers()


@dataclass(frozen=True)
class Intervals:
    """Those of a quantity, with its tests: by the delta method or by draws."""

    quantity: Quantity
    how: Inference

    @cached_property
    def _draws(self) -> Array | None:
        if self.how.draws is None:
            return None
        return self.quantity.draws(self.how.draws, np.random.default_rng(self.how.seed))

    @cached_property
    def se(self) -> Array:
        return self.quantity.se if self._draws is None else self._draws.std(axis=1, ddof=1)

    def numbers(self) -> Numbers:
        value, limits, z = self.quantity.value, self.quantity.limits, critical_value(self.how.level)
        if len(self._maxima):
            z = max(z, float(np.quantile(self._maxima, self.how.level)))
        margin = t_quantile(z, self.quantity.df)
        if self._draws is None or self.how.simultaneous:
            margin = margin * self._spread
            ends = limits.moved(value, -margin), limits.moved(value, margin)
            return Numbers(value, self.se, *ends)
        # Draws are normal, so a t distribution stretches their quantiles about the median.
        low, middle, high = np.quantile(self._draws, special.ndtr([-z, 0, z]), axis=1)
        lower, upper = (
            np.where(
                np.isfinite(change := limits.change(middle, end)) & (margin != z),
                limits.moved(middle, change * margin / z),
                end,
            )
            for end in (low, high)
        )
        return Numbers(
            value, self.se, *np.clip([lower, upper], self._draws.min(1), self._draws.max(1))
        )

    def p_values(self, null: float) -> Array:
        """Each is below 1 - level where the interval leaves out the null value."""
        value, df = self.quantity.value, self.quantity.df
        if self._draws is None or self.how.simultaneous:
            t = np.abs(self.quantity.limits.change(value, null)) / self._spread
        else:
            rarer = np.minimum((self._draws <= null).sum(axis=1), (self._draws >= null).sum(axis=1))
            t = -special.ndtri(np.minimum((rarer + 1) / (self._draws.shape[1] + 1), 0.5))
        p = 2 * np.where(np.isinf(df), special.ndtr(-t), special.stdtr(df, -t))
        if not len(self._maxima):
            return p
        larger = len(self._maxima) - np.searchsorted(np.sort(self._maxima), -special.ndtri(p / 2))
        # Bonferroni's bound takes over where the draws are too few to tell.
        return np.clip((larger + 1) / (len(self._maxima) + 1), p, len(p) * p)

    @cached_property
    def _changes(self) -> Array:
        """The draws, as departures on the scale of the intervals."""
        assert self._draws is not None
        return self.quantity.limits.change(self.quantity.value, self._draws.T).T

    @cached_property
    def _spread(self) -> Array:
        return self.se if self._draws is None else self._changes.std(axis=1, ddof=1)

    @cached_property
    def _maxima(self) -> Array:
        """For simultaneous intervals, draws of the largest standardized error (Ruppert, Wand and
        Carroll 2003, section 6.5)."""
        spread = self._spread
        if not self.how.simultaneous or (spread > 0).sum() < 2:
            return np.zeros(0)
        scale = np.where(spread > PINNED * np.nanmax(spread), 1 / spread, 0)
        if self._draws is not None:
            return _largest(self._changes, scale)
        return np.concatenate([_largest(errors, scale) for errors in self._linear_errors()])

    def _linear_errors(self) -> Iterator[Array]:
        """Batches of draws, from whichever is small: the functions or their coefficients."""
        quantity, random = self.quantity, np.random.default_rng(self.how.seed)
        V, columns, m = quantity.V, quantity.columns, len(quantity.value)
        assert quantity.gradient is not None
        gradient, count, root = quantity.gradient, DRAWS, None
        if m < len(columns) and m <= MOST_JOINT:
            size = np.where(self.se > 0, self.se, np.inf)
            C = V.joint(quantity.jacobian(), columns) / np.outer(size, size)
            root = np.nan_to_num(self.se)[:, None] * canonical_root(positive_root(C))
            gradient = lambda f: [f(sparse.eye_array(m))]  # noqa: E731
        elif len(columns) <= MOST_JOINT:
            root = canonical_root(V.root(columns))
        else:
            count = LARGE_DRAWS
        for n in batches(count, max(m, V.size * (root is None), AT_ONCE * BATCHES // count)):
            if root is None:
                D = V.draws(n, random, columns)
            else:
                D = root @ random.standard_normal((root.shape[1], n))
            yield np.vstack(gradient(lambda X, D=D: X @ D))  # type: ignore[misc]


def batches(count: int, rows: int) -> Sequence[int]:
    """Of columns, few enough that so many rows of them take little room."""
    size = max(AT_ONCE // rows, 1)
    return np.diff([*range(0, count, size), count]).tolist()


def _largest(errors: Array, scale: Array) -> Array:
    free = scale > 0
    z = errors[free]
    z *= scale[free, None]
    return np.maximum(z.max(axis=0), -z.min(axis=0))
