"""The processes that `nei.auto()` averages over, with their priors, and their fits to residuals.

Distances are in steps. A kind's first parameter is the one that says most about how far its
correlation reaches. Every parameter has a logistic prior on its unconstrained scale, which
makes a nugget, a share of the variance and a partial autocorrelation uniform.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation.conditioning import Conditioning, Vecchia
from gamncv.correlation.processes import (
    AR1,
    ARMA,
    CompoundSymmetry,
    Independent,
    Isotropic,
    Process,
)
from gamncv.correlation.unnamed import (
    BoundedExponential,
    Echo,
    Fractional,
    Level,
    MovingAverage,
    Sum,
)
from gamncv.correlation.whitening import Whitener
from gamncv.nei.sites import Sites

SHARE, PARTIAL = (0.0, 1.0), (0.0, 0.5)
"""The centres and scales of the priors of a logit and of Fisher's z."""
SLOW_SHARE = (0.0, 0.5)
"""That of a slow part's share, which is lighter at the ends: without a share it is another kind."""
INDEPENDENCE, HIGHER_ORDER = 5.0, 1 / 3
"""Prior weights, where other kinds have one. Independence has about as much as all the rest, and
the three higher orders of ARMA have one between them."""
STRETCHES = 10
"""The data hold at least so many ranges of a second scale."""
NEIGHBOURS = 15
"""Of Vecchia's approximation in space."""


@dataclass(frozen=True, eq=False)
class Kind:
    """A process, the centre and scale of each parameter's prior, and its own prior weight."""

    name: str
    process: Process
    priors: tuple[tuple[float, float], ...] = ()
    weight: float = 1.0

    @cached_property
    def _priors(self) -> Array:
        return np.reshape(self.priors, (-1, 2)).T

    @property
    def centre(self) -> Array:
        return self._priors[0]

    def log_prior(self, t: Array) -> float:
        centre, scale = self._priors
        z = np.abs(t - centre) / scale
        log_density = -np.sum(z + 2 * np.log1p(np.exp(-z)) + np.log(scale))
        return float(np.log(self.weight / (2 * INDEPENDENCE)) + log_density)

    def prior_precision(self, t: Array) -> Array:
        """That of the normal prior which pulls as hard at t."""
        z = np.maximum(np.abs(t - self.centre) / self._priors[1], 1e-6)
        return np.tanh(z / 2) / z / self._priors[1] ** 2

    @property
    def slow(self) -> bool:
        """Whether it can pass for a curve of a few waves, beside noise of any other kind."""
        second = isinstance(self.process, Sum) and not isinstance(self.process.slow, Level)
        return second or isinstance(self.process, Fractional)

    def near(self, t: Array) -> "Kind":
        """With nearly these parameters, and as much prior weight as independence has."""
        return Kind(self.name, self.process, tuple((x, 0.1) for x in t), INDEPENDENCE)

    def plus(self, slow: Self) -> "Kind":
        process = Sum(self.process.nugget, self.process, slow.process, len(slow.priors))
        priors = SLOW_SHARE, *slow.priors, *self.priors
        return Kind(f"{self.name} plus {slow.name}", process, priors)

    def parameters(self, t: Array) -> dict[str, float]:
        nugget = {"nugget": self.process.noise(t)} if self.process.nugget else {}
        return {name: float(x) for name, x in (self.process.parameters(t) | nugget).items()}


INDEPENDENT = Kind("independent", Independent(False), (), INDEPENDENCE)
LONG_MEMORY = "long memory"
AUTOREGRESSION = Kind("AR(1)", AR1(False, 1), (PARTIAL,))


def echo(period: int) -> Kind:
    return Kind(f"AR at lags 1 and {period}", Echo(False, period), (SHARE, SHARE))


def arma(p: int, q: int) -> Kind:
    return Kind(
        f"ARMA({p}, {q})" if q else f"AR({p})",
        ARMA(False, p, q),
        (PARTIAL,) * (p + q),
        HIGHER_ORDER,
    )


class Mode(NamedTuple):
    """A kind's most probable parameters, given some residuals."""

    kind: Kind
    t: Array
    precision: Array
    log_evidence: float
    """By Laplace's approximation."""
    whitener: Whitener

    @property
    def log_mass(self) -> float:
        """Of the prior about it."""
        volume = -np.linalg.slogdet(self.precision / (2 * np.pi))[1] / 2
        return float(self.kind.log_prior(self.t) + volume)


class _Trial(NamedTuple):
    t: Array
    value: float
    """Minus the log of the posterior density."""
    r: Array
    """The whitened residuals, of length one."""
    whitener: Whitener


MOST_STEPS, LEAST_GAIN, LONGEST_STEP = 10, 0.1, 1.5
CLEAR = 3.0
"""Standard errors of the correlation at some lag, below which no process for it could gain."""
LONGEST_PERIOD = 400
"""In steps, which is enough for a year of days."""
HIGHEST_ORDER = 31
"""Of a moving average or an autoregression, whose work grows as its cube."""


def lagged_sums(x: Array, lags: int) -> Array:
    """The sum of x[t] x[t + k] along the last axis, for each k from 0."""
    size = 1 << (x.shape[-1] + lags).bit_length()
    return np.fft.irfft(np.abs(np.fft.rfft(x, size)) ** 2, size)[..., : lags + 1]


@dataclass(frozen=True, eq=False)
class Domain:
    """The sites of one process."""

    sites: Sites
    regular: bool
    """Whether they are whole numbers of steps along a series."""
    share: float = 1.0
    """Of the rows' degrees of freedom, which is less for deviations from a mean."""
    noisy: bool = False
    """Whether each row has noise of its own whatever the process, as a discrete response has."""
    has_levels: bool = False
    """Whether the model has random effects, which leave no level for the process to have."""
    place: Array | None = field(default=None, repr=False)
    """For times that each have a field: a rank for each row that is the same at all of them."""

    @property
    def df(self) -> float:
        return self.share * len(self.sites.group)

    @property
    def dimension(self) -> int:
        return self.sites.points.shape[1]

    @cached_property
    def span(self) -> float:
        """The extent of the longest series, or the diameter of the field."""
        if self.dimension > 1:
            return float(np.linalg.norm(np.ptp(self.sites.points, axis=0)))
        gaps = self.sites.gaps
        lengths = np.bincount(np.cumsum(np.isinf(gaps)), np.where(np.isinf(gaps), 0, gaps))
        return float(lengths.max())

    @property
    def longest(self) -> float:
        """The range beyond which a second scale of noise would pass for any smooth curve."""
        extent = self.span * (self.sites.group.max() + 1) ** (1 / self.dimension)
        return float(min(extent / STRETCHES, self.span / (3 if self._below_levels else 1)))

    @property
    def _below_levels(self) -> bool:
        """Whether the correlation must die out within a group. The working model of a discrete
        response cannot tell one that does not from a random effect, and would remove that."""
        return self.noisy and self.has_levels and bool(self.sites.group.any())

    @cached_property
    def tied(self) -> bool:
        return not self.sites.gaps.all()

    @cached_property
    def _conditioning(self) -> Conditioning:
        if self.place is not None:
            return Vecchia.of_nearest(self.sites, NEIGHBOURS, order=np.argsort(self.place))
        return Vecchia.of_nearest(self.sites, NEIGHBOURS, spread=not self.tied)

    @cached_property
    def _previous(self) -> Callable[[int], Conditioning]:
        return cache(partial(Vecchia.of_previous, self.sites))

    def whitener(self, kind: Kind, t: Array) -> Whitener | None:
        """None where the correlation matrix is singular to rounding."""
        if kind is INDEPENDENT:
            return Whitener(lambda M: M, 0.0)
        if isinstance(process := kind.process, Echo):
            return process.whitener(t, self.sites, lambda: self._previous(process.period), False)
        if self.dimension > 1 or isinstance(process, CompoundSymmetry):
            return kind.process.whitener(t, self.sites, lambda: self._conditioning, False)
        state = kind.process.state(t, self.sites)
        return state and state.whitener(self.sites, False)

    def exponential(self, nugget: bool = True) -> Kind:
        """The prior is on the volume that the range spans, and has a median of two steps."""
        priors = ((np.log(2) / self.dimension, 1 / self.dimension), *[SHARE] * nugget)
        name = "exponential" + " with a nugget" * nugget
        if self._below_levels:
            return Kind(name, BoundedExponential(nugget, self.span / 3), (SHARE, *priors[1:]))
        return Kind(name, Isotropic(nugget), priors)

    def short_modes(self, E: Array) -> list[Mode]:
        """Of the kinds that are not sums, the most probable first."""
        found = {kind.name: mode for kind in self._short_kinds() if (mode := self.mode(kind, E))}
        modes = sorted(found.values(), key=lambda mode: -mode.log_evidence)
        if self.span < 6 or (plain := found.get(AUTOREGRESSION.name)) is None:
            return modes
        # The dearest kinds could gain only if others have left some correlation.
        kinds, z = [], self.lag_statistics(plain.whitener.apply(E)[:, 0], HIGHEST_ORDER - 1)[2:]
        if z.min() < -CLEAR:
            process = MovingAverage(True, length := 2 + int(z.argmin()))
            kinds.append(Kind(f"moving average of {length}", process, (SHARE,)))
        if np.abs(self.lag_statistics(modes[0].whitener.apply(E)[:, 0], 6)[1:]).max() > CLEAR - 1:
            kinds.append(arma(2, 2))
        modes += filter(None, (self.mode(kind, E) for kind in kinds))
        return sorted(modes, key=lambda mode: -mode.log_evidence)

    def _short_kinds(self) -> Iterator[Kind]:
        yield INDEPENDENT
        if not self.span:
            return
        yield (exponential := self.exponential())
        if self.dimension > 1:
            yield Kind("Matern with a nugget", Isotropic(True, "corMatern"), exponential.priors)
        if self.tied:
            return
        if self.noisy:  # this kind can be negative, which is to be had in no other way
            yield from [arma(1, 1)] * (self.regular and not self._below_levels)
            return
        yield AUTOREGRESSION if self.regular else self.exponential(nugget=False)
        if self.dimension == 1 and self.span >= 4:
            yield Kind(LONG_MEMORY, Fractional(False, self.span), (SHARE,))
        if self.regular and self.span >= 4:
            yield from (arma(2, 0), arma(1, 1))

    def with_slow_parts(self, modes: list[Mode], E: Array) -> Iterator[Mode]:
        """Sums of a slower process, which may be a level for each group, and one of the `modes`:
        the plainest, or the best if that does better."""
        plainest = (
            self.exponential(nugget=self.tied or self.noisy or self.dimension > 1).name,
            AUTOREGRESSION.name,
        )
        bases = [x for x in modes if x.kind.name in plainest]
        others = [x for x in modes if x.kind.name != LONG_MEMORY]
        bases += [x for x in others[:1] if len(x.t) and x.kind.name not in plainest]
        bases = [x for x in bases if not isinstance(x.kind.process, Echo)]  # which has no state
        for slow in self._slow_kinds():
            starts = ((x.kind.plus(slow), np.r_[-1, slow.centre, x.t]) for x in bases)
            if found := [mode for kind, start in starts if (mode := self.mode(kind, E, start))]:
                yield max(found, key=lambda mode: mode.log_evidence)

    def _slow_kinds(self) -> Iterator[Kind]:
        if self.span and self.sites.group.any() and not self.has_levels:
            yield Kind("a level", Level(False))
        if self.longest >= 3:
            yield Kind("a longer scale", BoundedExponential(False, self.longest), (SHARE,))

    def plainest(self, E: Array, start: Array | None) -> Mode:
        """The exponential correlation with a nugget, if any two rows are apart."""
        found = self.mode(self.exponential(), E, start) if self.span else None
        found = found or self.mode(INDEPENDENT, E)
        assert found is not None
        return found

    def mode(self, kind: Kind, E: Array, start: Array | None = None, held: int = 0) -> Mode | None:
        """By Gauss and Newton's method, with the variance unknown. The squares of E's columns are
        added up, so that some can stand for what a fit has taken from the residuals. The first
        so many parameters may be `held` at the start."""

        def at(t: Array) -> _Trial | None:
            if (whitener := self.whitener(kind, t)) is None:
                return None
            r = whitener.apply(E).ravel()
            value = self.df * np.log(r @ r / self.df) + self.share * whitener.log_det
            return _Trial(t, value / 2 - kind.log_prior(t), r / np.linalg.norm(r), whitener)

        if (here := at(kind.centre if start is None else start)) is None:
            return None
        axes, h = np.eye(len(here.t))[held:], 1e-5
        precision = np.diag(kind.prior_precision(here.t)[held:])
        for _ in range(MOST_STEPS * bool(len(axes))):
            if len(moved := [x for axis in axes if (x := at(here.t + h * axis))]) < len(axes):
                break
            g = np.array([x.value - here.value for x in moved]) / h
            J = np.array([x.r - here.r for x in moved]) / h
            precision = self.df * J @ J.T + np.diag(kind.prior_precision(here.t)[held:])
            step = -np.linalg.solve(precision, g)
            if (gain := -g @ step / 2) < LEAST_GAIN:
                break
            step = step @ axes / max(np.abs(step).max() / LONGEST_STEP, 1)
            trials = filter(None, map(at, [here.t + step / 3**k for k in range(3)]))
            before, here = here, next((x for x in trials if x.value < here.value), here)
            if here is before or gain < 10 * LEAST_GAIN:  # the next would gain far less
                break
        volume = -np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        return Mode(kind, here.t, precision, float(volume - here.value), here.whitener)

    def between_series(self, E: Array) -> Mode:
        """For groups that are times: the rows are alike, or else they have a field."""
        kind = Kind("exchangeable", CompoundSymmetry(False, 0), (SHARE,))
        kinds = [kind, self.exponential()] if self.place is not None else [kind]
        modes = filter(None, (self.mode(kind, E) for kind in kinds))
        return max(modes, key=lambda mode: mode.log_evidence)

    def lag_products(self, e: Array, most: int) -> Array:
        """For a regular series: the sums of the products at each lag, and of their squares."""
        places = np.cumsum(np.minimum(self.sites.gaps, most + 1)).astype(int)
        laid = np.zeros(places[-1] + 1)
        laid[places] = e[self.sites.order] / (e.std() or 1.0)
        return lagged_sums(np.array([laid, laid**2]), most)

    def lag_statistics(self, e: Array, most: int) -> Array:
        """Each is standard normal for independent rows, even if their spread varies."""
        products, squares = self.lag_products(e, int(min(most, self.span // 3)))
        return products * np.sqrt(self.share / np.maximum(squares, 1))

    def season(self, e: Array) -> tuple[int, Self, float] | None:
        """The lag at which these innovations are most clearly correlated, beside the lags around
        it; the series that have it as their step; and the log of its prior probability."""
        if not self.regular or self.tied or len(z := self.lag_statistics(e, LONGEST_PERIOD)) < 5:
            return None
        padded = np.pad(np.r_[z[2], z[2], z[2:]], 3, "edge")
        around = np.median([padded[k : k + len(z)] for k in (0, 1, 5, 6)], axis=0)
        lags = np.arange(len(z))
        # Short periods are the likelier, and a multiple of the period is correlated too.
        log_prior = -np.log(np.maximum(lags, 1) * np.log(len(z)))
        peaks = np.where(lags > 2, np.clip(z - np.maximum(around, 0), 0, None), 0)
        gains = peaks**2 / 2 + log_prior
        if gains[period := int(gains.argmax())] < np.log(CLEAR):
            return None
        cycle, phase = np.divmod(self.sites.points[:, 0].astype(int), period)
        group = np.unique(self.sites.group * period + phase, return_inverse=True)[1]
        by_phase = replace(self, sites=Sites(cycle[:, None].astype(float), group))
        return period, by_phase, float(log_prior[period])
