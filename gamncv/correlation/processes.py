"""Stationary processes: one small class for each kind of correlation structure.

A process's parameters are searched for on an unconstrained scale, as a vector t. If it has a
nugget, the last entry is the logit of that share of the variance.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from gamncv.arrays import Array
from gamncv.correlation.conditioning import Conditioning, Exact, Vecchia
from gamncv.correlation.whitening import (
    COMPLEX_STEP,
    State,
    Whitener,
    by_complex_steps,
    exchangeable,
    stepped,
)
from gamncv.nei.sites import Sites

PREDECESSORS = 20
"""Vecchia's approximation predicts each row from so many of the nearest rows before it."""
EXACT_WORK = 1e9
"""The sum of the groups' cubed sizes up to which their matrices are factorized whole."""
LATENT_PREDECESSORS, LATENT_WORK = 10, 1e8
"""A latent field has no nugget, so its nearest sites screen off the others well. And its precision
is factorized many times, at a cost that grows quickly with these."""
JITTERS = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)
"""Nuggets, of which a process without noise gets the least that leaves it a precision matrix."""


def _expit(x: Any) -> Any:
    """For complex numbers too."""
    return 1 / (1 + np.exp(-x))


Sampler = Callable[[Callable[[int], Array]], tuple[Array, Array]]
"""From a source of so many rows of standard normal columns, draws of a process and of its noise,
whose variances add up to one."""


@dataclass(frozen=True)
class Process(ABC):
    nugget: bool

    serial: ClassVar[bool] = False
    """Whether its sites are whole numbers of steps."""

    @abstractmethod
    def parameters(self, t: Array) -> dict[str, float]:
        """On their natural scale, with nlme's names, and without the nugget."""

    @abstractmethod
    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        """At the distances h, before any nugget: a stack of those, and then their derivatives."""

    def memory(self, sites: Sites) -> int | None:
        """How many previous sites hold all that the past says of the next, if a few do."""
        return None

    def noise(self, t: Array) -> Any:
        """The share of the variance that each row has to itself."""
        return _expit(t[-1]) if self.nugget else 0 * t.sum()

    def noise_slopes(self, t: Array) -> Array:
        return np.array([self.noise(at).imag for at in stepped(t)]) / COMPLEX_STEP

    def located(self, sites: Sites) -> Sites:
        """The sites, such that rows at one point have the same value of the process."""
        return sites

    def transition(self, t: Array, gaps: Array) -> tuple[Array, Array] | None:
        """For a series: its state's moves across these gaps, and its covariance, at any t."""
        value, *slopes = self.correlations(t.real, gaps, np.iscomplexobj(t))
        for slope, step in zip(slopes, t.imag, strict=False):
            value = value + 1j * step * slope
        return value[:, None, None], np.ones((1, 1))

    def has_state(self, sites: Sites) -> bool:
        return self.memory(sites) == 1

    def state(self, t: Array, sites: Sites) -> State | None:
        gaps, which = sites.distinct_gaps
        inside = np.isfinite(gaps)
        if (found := self.transition(t, np.where(inside, gaps, 0))) is None:
            return None
        moves, noise = (found[0] * inside[:, None, None]).astype(t.dtype), self.noise(t)
        return State(moves, which, (found[1] * (1 - noise)).astype(t.dtype), noise)

    def conditioning(self, sites: Sites, latent: bool = False) -> Conditioning:
        if memory := self.memory(sites):
            return Vecchia.of_previous(sites, memory)
        count = LATENT_PREDECESSORS if latent and not self.serial else PREDECESSORS
        sizes = np.bincount(sites.group).astype(float)
        if sizes.max() > count + 1 and (sizes**3).sum() <= (LATENT_WORK if latent else EXACT_WORK):
            return Exact(sites)
        if self.serial:
            return Vecchia.of_previous(sites, count)
        return Vecchia.of_nearest(sites, count, spread=latent)

    def between_rows(self, t: Array, slopes: bool, h: Array) -> Array:
        """The `correlations` with the nugget."""
        found = self.correlations(t, h, slopes)
        if not self.nugget:
            return found
        added = -self.noise_slopes(t)[-1] * found[:1] if slopes else found[:0]
        found *= 1 - self.noise(t)
        return np.concatenate([found, added]) if slopes else found

    def whitener(
        self, t: Array, sites: Sites, conditioning: Callable[[], Conditioning], slopes: bool
    ) -> Whitener | None:
        """None where the correlation matrix is singular to rounding."""
        if self.nugget and self.has_state(sites):
            return by_complex_steps(partial(self._filter, sites, False), t, slopes)
        root = conditioning().root(partial(self.between_rows, t, slopes))
        return root.whitener() if root else None

    def _filter(self, sites: Sites, markov: bool, t: Array) -> Whitener | None:
        state = self.state(t, sites)
        return state and state.whitener(sites, markov)

    def root(self, t: Array, conditioning: Conditioning, slopes: bool = False) -> Any:
        """For the process without its noise, at distinct sites."""

        def shrunk(jitter: float, h: Array) -> Array:
            return (1 - jitter) * np.nan_to_num(self.correlations(t, h, slopes), copy=False)

        return next(filter(None, (conditioning.root(partial(shrunk, x)) for x in JITTERS)))

    def sampler(self, t: Array, sites: Sites) -> Sampler:
        distinct, site = self.located(sites).merged()
        root, noise = self.root(t, self.conditioning(distinct)), self.noise(t)

        def draws(normal: Callable[[int], Array]) -> tuple[Array, Array]:
            process = root.times(normal(len(distinct.group)))
            return np.sqrt(1 - noise) * process[site], np.sqrt(noise) * normal(len(site))

        return draws


class NamedProcess(Process):
    """One that a user can ask for by the name of a correlation structure."""

    @abstractmethod
    def unconstrained(self, values: Array) -> Array:
        """The inverse of `parameters`, which is not finite for impossible values."""

    @abstractmethod
    def start(self, correlation: float, distance: float) -> Array:
        """The same part of a t under which sites so far apart have roughly this correlation."""


def _power(x: float, power: float) -> float:
    """With the sign of x."""
    return float(np.sign(x) * np.abs(x) ** power)


@dataclass(frozen=True)
class AR1(NamedProcess):
    """tanh(t) is the correlation across a step."""

    units: float
    """Phi is the correlation across a unit of time, of which a step has so many."""

    serial = True

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Phi": _power(np.tanh(t[0]), 1 / self.units)}

    def unconstrained(self, values: Array) -> Array:
        return np.arctanh([_power(values[0], self.units)])

    def start(self, correlation: float, distance: float) -> Array:
        return np.arctanh([_power(correlation, 1 / distance)])

    def memory(self, sites: Sites) -> int:
        return 1

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        # With very fine steps, tanh(t) itself would be lost in its rounding to one.
        shortfall = min(2 * expit(-2 * abs(t[0])), 1 - 1e-16)
        value, sign = np.exp(h * np.log1p(-shortfall)), -1 if t[0] < 0 else 1
        if sign < 0:
            value *= 1 - 2 * (h % 2)
        rate = sign * shortfall * (2 - shortfall) / (1 - shortfall)
        return np.array([value, rate * h * value]) if slopes else value[None]


LONGEST_LAG = 100_000
"""An ARMA process has forgotten everything by then, or else it is not stationary to rounding."""


@dataclass(frozen=True)
class ARMA(NamedProcess):
    """tanh(t) are partial autocorrelations, which keeps the process stationary and invertible."""

    p: int
    q: int

    serial = True

    def parameters(self, t: Array) -> dict[str, float]:
        phi, theta = self._polynomials(t)
        found = {f"Phi{j + 1}": x for j, x in enumerate(phi)}
        return found | {f"Theta{j + 1}": x for j, x in enumerate(theta)}

    def unconstrained(self, values: Array) -> Array:
        return np.arctanh(np.r_[_partials(values[: self.p]), -_partials(-values[self.p :])])

    def start(self, correlation: float, distance: float) -> Array:
        first = np.arctanh(_power(correlation, 1 / distance if self.p else 1))
        return first * np.eye(self.p + self.q)[0]

    def memory(self, sites: Sites) -> int | None:
        unbroken = self.p == 1 or (sites.gaps[np.isfinite(sites.gaps)] == 1).all()
        return self.p if unbroken and not self.q else None

    def has_state(self, sites: Sites) -> bool:
        return True

    def _polynomials(self, t: Array) -> tuple[Array, Array]:
        partials = np.tanh(t[: self.p + self.q])
        return _coefficients(partials[: self.p]), -_coefficients(-partials[self.p :])

    def transition(self, t: Array, gaps: Array) -> tuple[Array, Array] | None:
        (phi, theta), r = self._polynomials(t), max(self.p, self.q + 1)
        T, shock = np.eye(r, k=1, dtype=t.dtype), np.zeros(r, t.dtype)
        T[: self.p, 0], shock[0], shock[1 : self.q + 1] = phi, 1, theta
        if np.abs(np.linalg.eigvals(T.real)).max() > 1 - 1e-7:
            return None
        square = (T[:, None, :, None] * T[:, None]).reshape(r * r, r * r)  # Kronecker's
        P = np.linalg.solve(np.eye(r * r) - square, np.outer(shock, shock).ravel()).reshape(r, r)
        return np.array([np.linalg.matrix_power(T, int(gap)) for gap in gaps]), P / P[0, 0]

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        lags, own = np.minimum(h, LONGEST_LAG).astype(int), t[: self.p + self.q]
        tables = [self._acf(own, lags.max(initial=0))]
        for at in stepped(own) if slopes else ():
            tables.append(self._acf(at, lags.max(initial=0)).imag / COMPLEX_STEP)
        return np.array(tables)[:, lags]

    def _acf(self, t: Array, last: int) -> Array:
        """Beyond the length of the state it follows the autoregression."""
        from scipy.signal import lfilter

        r = max(self.p, self.q + 1)
        if (found := self.transition(t, np.arange(r))) is None:
            return np.ones(last + 1, t.dtype)
        recursion = np.r_[1, -self._polynomials(t)[0]]
        first = np.convolve(recursion, found[0][:, 0] @ found[1][:, 0])[:r]
        return lfilter(first, recursion, np.eye(1, last + 1)[0])

    def whitener(
        self, t: Array, sites: Sites, conditioning: Callable[[], Conditioning], slopes: bool
    ) -> Whitener | None:
        return by_complex_steps(
            partial(self._filter, sites, not (self.q or self.nugget)), t, slopes
        )


def _coefficients(partials: Array) -> Array:
    """Of the autoregression with these partial autocorrelations, by Durbin and Levinson."""
    phi = np.zeros(0)
    for r in partials:
        phi = np.append(phi - r * phi[::-1], r)
    return phi


def _partials(phi: Array) -> Array:
    found = []
    while len(phi):
        found.append(r := phi[-1])
        phi = (phi[:-1] + r * phi[-2::-1]) / (1 - r * r) if len(phi) > 1 else phi[:0]
    return np.array(found[::-1])


def _bessel(h: Array, nu: float, lower: int) -> Array:
    """The Matérn correlation, or with the order `lower` by one, its slope in the log range."""
    from scipy.special import gamma, kv

    found = 2 ** (1 - nu) / gamma(nu) * h ** (nu + lower) * kv(nu - lower, np.maximum(h, 1e-10))
    return np.where((h > 1e-10) & (np.isfinite(found) | (h > 1)), found, 1 - lower)


def _matern(h: Array, nu: float) -> Array:
    if nu not in (0.5, 1.5, 2.5):
        return _bessel(h, nu, 0)
    return np.exp(-h) * (1 + (nu > 1) * h + (nu > 2) * h * h / 3)


def _matern_slope(h: Array, nu: float, c: Array) -> Array:
    if nu not in (0.5, 1.5, 2.5):
        return _bessel(h, nu, 1)
    return np.exp(-h) * (h if nu < 1 else h * h if nu < 2 else h * h * (1 + h) / 3)


SHAPES: dict[
    str, tuple[Callable[[Array, float], Array], Callable[[Array, float, Array], Array]]
] = {
    "corExp": (lambda h, nu: np.exp(-h), lambda h, nu, c: h * c),
    "corGaus": (lambda h, nu: np.exp(-h * h), lambda h, nu, c: 2 * h * h * c),
    "corMatern": (_matern, _matern_slope),
    "corRatio": (lambda h, nu: 1 / (1 + h * h), lambda h, nu, c: 2 * (h * c) ** 2),
    "corSpher": (
        lambda h, nu: np.where(h < 1, 1 - h * (1.5 - h * h / 2), 0.0),
        lambda h, nu, c: np.where(h < 1, 1.5 * h * (1 - h * h), 0.0),
    ),
}
"""The correlation c at h, the distance over the range; and its derivative in the log range."""


@dataclass(frozen=True)
class Isotropic(NamedProcess):
    """The correlation is a function of distance, and t is the log of its range."""

    shape: str = "corExp"
    nu: float = 1.5

    def parameters(self, t: Array) -> dict[str, float]:
        return {"range": np.exp(t[0])}

    def unconstrained(self, values: Array) -> Array:
        return np.log(values)

    def start(self, correlation: float, distance: float) -> Array:
        h = np.geomspace(1e3, 1e-3, 200)
        rising = np.nan_to_num(SHAPES[self.shape][0](h, self.nu))
        return np.log([distance / h[np.argmax(rising >= max(correlation, 0.05))]])

    def memory(self, sites: Sites) -> int | None:
        return 1 if self.shape == "corExp" and sites.points.shape[1] == 1 else None

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        (shape, slope), h = SHAPES[self.shape], h / np.exp(t[0])
        c = shape(h, self.nu)
        return np.array([c, slope(h, self.nu, c)]) if slopes else c[None]


class ContinuousAR1(Isotropic):
    """The exponential correlation in time, stated as that across one unit."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Phi": np.exp(-np.exp(-t[0]))}

    def unconstrained(self, values: Array) -> Array:
        return -np.log(-np.log(values))


@dataclass(frozen=True)
class CompoundSymmetry(NamedProcess):
    """Any two rows of a group have one correlation: the process is constant within the group, and
    the rest is noise."""

    least: float
    """Of that correlation."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Rho": 1 - self.noise(t)}

    def unconstrained(self, values: Array) -> Array:
        return logit((values - self.least) / (1 - self.least))

    def start(self, correlation: float, distance: float) -> Array:
        return self.unconstrained(np.array([max(correlation, 0.05 * (self.least == 0))]))

    def noise(self, t: Array) -> Any:
        return (1 - self.least) * _expit(-t[0])

    def located(self, sites: Sites) -> Sites:
        return replace(sites, points=np.zeros((len(sites.group), 1)))

    def memory(self, sites: Sites) -> int:
        return 1

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        return np.array([np.ones(h.shape), np.zeros(h.shape)][: 1 + slopes])

    def whitener(
        self, t: Array, sites: Sites, conditioning: Callable[[], Conditioning], slopes: bool
    ) -> Whitener | None:
        return by_complex_steps(lambda t: exchangeable(sites.group, 1 - self.noise(t)), t, slopes)

    def sampler(self, t: Array, sites: Sites) -> Sampler:
        if (noise := self.noise(t)) <= 1:
            return super().sampler(t, sites)
        sizes = np.bincount(sites.group)[sites.group, None]
        of_mean = np.sqrt(np.maximum(noise + sizes * (1 - noise), 0))

        def draws(normal: Callable[[int], Array]) -> tuple[Array, Array]:
            """A negative correlation takes a part of their mean away from a group's noise."""
            z = normal(len(sites.group))
            sums = np.zeros((sites.group.max() + 1, z.shape[1]))
            np.add.at(sums, sites.group, z)
            return (of_mean - np.sqrt(noise)) * sums[sites.group] / sizes, np.sqrt(noise) * z

        return draws


class Independent(NamedProcess):
    """For errors whose variance alone is modelled."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {}

    def unconstrained(self, values: Array) -> Array:
        return np.zeros(0)

    def start(self, correlation: float, distance: float) -> Array:
        return np.zeros(0)

    def noise(self, t: Array) -> float:
        return 1.0

    def correlations(self, t: Array, h: Array, slopes: bool = False) -> Array:
        return np.zeros((1, *h.shape))

    def whitener(
        self, t: Array, sites: Sites, conditioning: Callable[[], Conditioning], slopes: bool
    ) -> Whitener:
        return Whitener.of_matrix(sparse.eye_array(len(sites.group), format="csr"), 0.0)
