"""Response distributions that scipy.stats lacks, with the three methods that it would give them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from gamncv.arrays import Array

BISECTIONS = 48


class Distribution(Protocol):
    """One distribution for each row."""

    def cdf(self, y: Array, /) -> Array: ...

    def ppf(self, p: Array, /) -> Array:
        """The least y at which the cdf reaches p."""

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> Array: ...


def stats() -> Any:
    """scipy.stats, which takes as long to import as all the rest, so only on demand."""
    import scipy.stats

    return scipy.stats


def invert(cdf: Callable[[Array], Array], p: Array, low: Array, high: Array, whole: bool) -> Array:
    """The least y from `low` to `high` at which `cdf` reaches p, among integers if `whole`."""
    high = np.where(cdf(low) >= p, low, high)
    for _ in range(BISECTIONS):
        if not (high - low > (1 if whole else 1e-9 * np.abs(high))).any():
            break
        middle = np.ceil((low + high) / 2) if whole else (low + high) / 2
        reached = cdf(middle) >= p
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


class ByInversion(ABC):
    @abstractmethod
    def ppf(self, p: Array) -> Array: ...

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.uniform(size=size))


@dataclass(frozen=True)
class Proportion(ByInversion):
    """The share of successes in some trials."""

    trials: Array
    chance: Array

    def cdf(self, y: Array) -> Array:
        return stats().binom.cdf(np.floor(y * self.trials + 1e-7), self.trials, self.chance)

    def ppf(self, p: Array) -> Array:
        return np.maximum(stats().binom.ppf(p, self.trials, self.chance), 0) / self.trials


@dataclass(frozen=True)
class Categories(ByInversion):
    """Whole numbers from `first` on, with the probabilities along the first axis."""

    probabilities: Array
    first: int

    def cdf(self, y: Array) -> Array:
        below = [(y >= self.first + j) * chance for j, chance in enumerate(self.probabilities)]
        return np.sum(below, axis=0)

    def ppf(self, p: Array) -> Array:
        passed = [p > below for below in np.cumsum(self.probabilities, axis=0)[:-1]]
        return self.first + np.sum(passed, axis=0, dtype=float)


@dataclass(frozen=True)
class Hurdle(ByInversion):
    """Zero, or with probability `presence` a Poisson count that is not zero."""

    rate: Array
    presence: Array

    def cdf(self, y: Array) -> Array:
        above = stats().poisson.sf(y, self.rate) / -np.expm1(-self.rate)
        return np.where(y < 0, 0, 1 - self.presence * above)

    def ppf(self, p: Array) -> Array:
        above = np.minimum((1 - p) / self.presence, 1) * -np.expm1(-self.rate)
        count = np.fmax(stats().poisson.isf(above, self.rate), 1)
        return np.where(p <= 1 - self.presence, 0, count)


@dataclass(frozen=True)
class SinhArcsinh(ByInversion):
    """sinh(delta asinh((y - mu) / (sigma delta)) - skew) is standard normal."""

    mu: Array
    sigma: Array
    skew: Array
    delta: Array

    def cdf(self, y: Array) -> Array:
        z = (y - self.mu) / (self.sigma * self.delta)
        return special.ndtr(np.sinh(self.delta * np.arcsinh(z) - self.skew))

    def ppf(self, p: Array) -> Array:
        z = np.sinh((np.arcsinh(special.ndtri(p)) + self.skew) / self.delta)
        return self.mu + self.sigma * self.delta * z


@dataclass(frozen=True)
class BoxCox(ByInversion):
    """(y^power - 1) / power is normal. Any mass beyond its range lies at 0 or at infinity."""

    mu: Array
    sigma: Array
    power: float

    def cdf(self, y: Array) -> Array:
        z = (special.boxcox(np.maximum(y, 0), self.power) - self.mu) / self.sigma
        return np.where(y < 0, 0, np.where(y == np.inf, 1, special.ndtr(z)))

    def ppf(self, p: Array) -> Array:
        z = self.mu + self.sigma * special.ndtri(p)
        beyond = 0 if self.power > 0 else np.inf
        return np.where(self.power * z > -1, special.inv_boxcox(z, self.power), beyond)


@dataclass(frozen=True)
class CompoundPoisson:
    """The sum of a Poisson number of gamma variables: Tweedie's distribution."""

    rate: Array
    shape: Array | float
    scale: Array

    def cdf(self, y: Array) -> Array:
        spread = 7 * np.sqrt(self.rate) + 4  # the Poisson mass beyond this is below 1e-10
        first = np.maximum(np.floor(self.rate - spread), 1)
        total, ratio = np.exp(-self.rate), np.maximum(y, 0) / self.scale
        for extra in range(
            int(np.fmax.reduce(np.ravel(self.rate + spread - first), initial=0)) + 2
        ):
            j = first + extra
            chance = np.exp(special.xlogy(j, self.rate) - self.rate - special.gammaln(j + 1))
            total = total + chance * special.gammainc(j * self.shape, ratio)
        return np.where(y < 0, 0, np.minimum(total, 1))

    def ppf(self, p: Array) -> Array:
        mean = self.rate * self.shape * self.scale
        sd = np.sqrt(mean * self.scale * (1 + self.shape))
        high = mean + sd * np.sqrt(p / (1 - p))  # Cantelli's inequality
        return invert(self.cdf, p, np.zeros_like(high), high, whole=False)

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        count = random_state.poisson(np.nan_to_num(self.rate), size)  # a row may have no weight
        return random_state.gamma(count * self.shape, self.scale)
