"""Stationary processes for the errors: one small class for each kind of correlation structure.

A process's parameters are searched for on an unconstrained scale, as a vector t. Any nugget is not
among them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from gamncv.arrays import Array
from gamncv.correlation.whitening import (
    Field,
    Whitener,
    autoregressive,
    exchangeable,
    state_space,
)
from gamncv.nei.sites import Sites


class Process(ABC):
    @abstractmethod
    def parameters(self, t: Array) -> dict[str, float]:
        """On their natural scale, with nlme's names."""

    @abstractmethod
    def unconstrained(self, values: Array) -> Array:
        """The inverse of `parameters`, which is not finite for impossible values."""

    @abstractmethod
    def start(self, correlation: float, distance: float) -> Array:
        """A t under which sites so far apart have roughly this correlation."""

    @abstractmethod
    def whitener(self, t: Array, nugget: float) -> Whitener | None:
        """None where the correlation matrix is singular to rounding."""


def _power(x: float, power: float) -> float:
    """With the sign of x."""
    return float(np.sign(x) * np.abs(x) ** power)


@dataclass(frozen=True)
class AR1(Process):
    """Sites are in steps, and tanh(t) is the correlation across one."""

    sites: Sites
    units: float
    """Phi is the correlation across a unit of time, of which a step has so many."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Phi": _power(np.tanh(t[0]), 1 / self.units)}

    def unconstrained(self, values: Array) -> Array:
        return np.arctanh([_power(values[0], self.units)])

    def start(self, correlation: float, distance: float) -> Array:
        return np.arctanh([_power(correlation, 1 / distance)])

    def whitener(self, t: Array, nugget: float) -> Whitener | None:
        # With very fine steps, tanh(t) itself would be lost in its rounding to one.
        shortfall = min(2 * expit(-2 * abs(t[0])), 1 - 1e-16)
        return autoregressive(
            self.sites,
            lambda gap: np.sign(t[0]) ** gap * np.exp(gap * np.log1p(-shortfall)),
            nugget,
        )


@dataclass(frozen=True)
class ARMA(Process):
    """tanh(t) are partial autocorrelations, which keeps the process stationary and invertible."""

    sites: Sites
    p: int
    q: int

    def parameters(self, t: Array) -> dict[str, float]:
        phi, theta = self._polynomials(t)
        found = {f"Phi{j + 1}": x for j, x in enumerate(phi)}
        return found | {f"Theta{j + 1}": x for j, x in enumerate(theta)}

    def unconstrained(self, values: Array) -> Array:
        return np.arctanh(np.r_[_partials(values[: self.p]), -_partials(-values[self.p :])])

    def start(self, correlation: float, distance: float) -> Array:
        first = np.arctanh(_power(correlation, 1 / distance if self.p else 1))
        return first * np.eye(self.p + self.q)[0]

    def whitener(self, t: Array, nugget: float) -> Whitener | None:
        return state_space(self.sites, *self._polynomials(t), nugget)

    def _polynomials(self, t: Array) -> tuple[Array, Array]:
        return _coefficients(np.tanh(t[: self.p])), -_coefficients(-np.tanh(t[self.p :]))


def _coefficients(partials: Array) -> Array:
    """Of the autoregression with these partial autocorrelations, by Durbin and Levinson."""
    phi = np.zeros(0)
    for r in partials:
        phi = np.r_[phi - r * phi[::-1], r]
    return phi


def _partials(phi: Array) -> Array:
    found = []
    while len(phi):
        found.append(r := phi[-1])
        phi = (phi[:-1] + r * phi[-2::-1]) / (1 - r * r) if len(phi) > 1 else phi[:0]
    return np.array(found[::-1])


def _matern(h: Array, nu: float) -> Array:
    if nu in (0.5, 1.5, 2.5):
        return np.exp(-h) * (1 + (nu > 1) * h + (nu > 2) * h * h / 3)
    from scipy.special import gamma, kv

    return np.where(h > 1e-10, 2 ** (1 - nu) / gamma(nu) * h**nu * kv(nu, np.maximum(h, 1e-10)), 1)


SHAPES: dict[str, Callable[[Array, float], Array]] = {
    "corExp": lambda h, nu: np.exp(-h),
    "corGaus": lambda h, nu: np.exp(-h * h),
    "corMatern": _matern,
    "corRatio": lambda h, nu: 1 / (1 + h * h),
    "corSpher": lambda h, nu: np.where(h < 1, 1 - h * (1.5 - h * h / 2), 0.0),
}
"""The correlation at h, the distance over the range."""


@dataclass(frozen=True)
class Isotropic(Process):
    """The correlation is a function of distance, and t is the log of its range."""

    field: Field
    shape: str = "corExp"
    nu: float = 1.5

    def parameters(self, t: Array) -> dict[str, float]:
        return {"range": np.exp(t[0])}

    def unconstrained(self, values: Array) -> Array:
        return np.log(values)

    def start(self, correlation: float, distance: float) -> Array:
        h = np.geomspace(1e3, 1e-3, 200)
        rising = np.nan_to_num(SHAPES[self.shape](h, self.nu))
        return np.log([distance / h[np.argmax(rising >= max(correlation, 0.05))]])

    def whitener(self, t: Array, nugget: float) -> Whitener | None:
        reach, sites = np.exp(t[0]), self.field.sites
        if self.shape == "corExp" and sites.points.shape[1] == 1:
            return autoregressive(sites, lambda gap: np.exp(-gap / reach), nugget)
        return self.field.whitener(lambda h: (1 - nugget) * SHAPES[self.shape](h / reach, self.nu))


class ContinuousAR1(Isotropic):
    """The exponential correlation in time, stated as that across one unit."""

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Phi": np.exp(-np.exp(-t[0]))}

    def unconstrained(self, values: Array) -> Array:
        return -np.log(-np.log(values))


@dataclass(frozen=True)
class CompoundSymmetry(Process):
    """Any two rows of a group have one correlation, which lies between -1 / (largest - 1) and 1."""

    sites: Sites
    largest: int

    def parameters(self, t: Array) -> dict[str, float]:
        return {"Rho": (self.largest * expit(t[0]) - 1) / (self.largest - 1)}

    def unconstrained(self, values: Array) -> Array:
        return logit((1 + (self.largest - 1) * values) / self.largest)

    def start(self, correlation: float, distance: float) -> Array:
        return self.unconstrained(np.array([max(correlation, 0)]))

    def whitener(self, t: Array, nugget: float) -> Whitener | None:
        return exchangeable(self.sites.group, self.parameters(t)["Rho"])
