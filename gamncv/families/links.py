"""Links between a distribution's parameter, mu, and its linear predictor, eta.

Losses need log(mu) and log(1 - mu) where mu itself has rounded to 0 or 1, so a link gives
those directly. Outside the link's domain they are NaN.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gamncv.arrays import Array
from gamncv.families.jet import Value, log_cloglog


@dataclass(frozen=True)
class Link:
    name: str
    link: Callable[[Value], Value]
    inverse: Callable[[Value], Value]
    log: Callable[[Value], Value]
    log_complement: Callable[[Value], Value] = NotImplemented
    """Only for links that a probability may take."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    """Of mu."""


def _cauchy_cdf(eta: Value) -> Value:
    tail = eta < -1  # where 1/2 + arctan(eta)/pi would cancel
    return np.where(tail, np.arctan(-1 / np.minimum(eta, -1)), np.pi / 2 + np.arctan(eta)) / np.pi


def _log_gumbel_tail(eta: Value) -> Value:
    return -np.exp(np.minimum(eta, 200))  # so that its cube, in a third derivative, is finite


def _symmetric(
    name: str,
    quantile: Callable[[Value], Value],
    cdf: Callable[[Value], Value],
    log_cdf: Callable[[Value], Value],
) -> Link:
    return Link(name, quantile, cdf, log_cdf, lambda eta: log_cdf(-eta), (0, 1))


def _power(name: str, exponent: float) -> Link:
    return Link(
        name,
        link=lambda mu: mu**exponent,
        inverse=lambda eta: eta ** (1 / exponent),
        log=lambda eta: np.log(eta) / exponent,
        limits=(-np.inf if exponent in (1, -1) else 0, np.inf),
    )


def is_power(name: str) -> bool:
    """Whether it is a link such as "mu^0.25", which R's power() makes."""
    return bool(re.fullmatch(r"mu\^\d*\.?\d+(e-\d+)?", name)) and float(name[3:]) > 0


class _Links(dict[str, Link]):
    def __missing__(self, name: str) -> Link:
        return _power(name, float(name.removeprefix("mu^")))


_NAMED = {
    link.name: link
    for link in (
        Link("identity", lambda mu: mu, lambda eta: eta, np.log, lambda eta: np.log1p(-eta)),
        Link(
            "log", np.log, np.exp, lambda eta: eta, lambda eta: np.log(-np.expm1(eta)), (0, np.inf)
        ),
        _power("sqrt", 0.5),
        _power("inverse", -1),
        _power("1/mu^2", -2),
        _symmetric("logit", special.logit, special.expit, special.log_expit),
        _symmetric("probit", special.ndtri, special.ndtr, special.log_ndtr),
        _symmetric(
            "cauchit",
            lambda mu: np.tan(np.pi * (mu - 0.5)),
            _cauchy_cdf,
            lambda eta: np.log(_cauchy_cdf(eta)),
        ),
        Link(
            "cloglog",
            link=lambda mu: np.log(-np.log1p(-mu)),
            inverse=lambda eta: -np.expm1(_log_gumbel_tail(eta)),
            log=log_cloglog,
            log_complement=_log_gumbel_tail,
            limits=(0, 1),
        ),
    )
}
LINKS = _Links(_NAMED)


def start_on(link: str, y: Array, w: Array) -> float:
    """A predictor for the mean of y or, if the link cannot take that, for its typical size."""
    mu = np.average(y, weights=w)
    if not (mu > 0 or link == "identity" or (mu < 0 and link == "inverse")):
        mu = np.average(np.abs(y), weights=w) or np.float64(0.1)
    return LINKS[link].link(mu)
