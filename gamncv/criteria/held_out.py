"""What a predicted row adds to the NCV score, given its step delta (Wood 2025, section 4)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.fitting.observed import Observed
from gamncv.fitting.problem import WeightedLoss


class Contribution(NamedTuple):
    """A sum over predicted rows, and its derivatives."""

    value: float
    delta: Array
    eta: Array
    theta: Array


@dataclass(frozen=True)
class HeldOut:
    """s(eta + gamma delta), for a row loss s: a gamma above 1 lengthens the step."""

    loss: WeightedLoss | NegativeLogLikelihood
    gamma: float

    def __call__(self, rows: Observed, eta: Array, delta: Array, theta: Array) -> Contribution:
        s = rows.expand(self.loss, eta + self.gamma * delta, theta, order=1)
        return Contribution(s.value.sum(), self.gamma * s.g, s.g, s.in_theta(0).sum(axis=1))


class Stabilized(HeldOut):
    """gamma s(eta + delta) - (gamma - 1) s(eta): a gamma above 1 charges for the change in loss."""

    def __call__(self, rows: Observed, eta: Array, delta: Array, theta: Array) -> Contribution:
        gamma = self.gamma
        out, full = (rows.expand(self.loss, at, theta, order=1) for at in (eta + delta, eta))
        return Contribution(
            (gamma * out.value - (gamma - 1) * full.value).sum(),
            gamma * out.g,
            gamma * out.g - (gamma - 1) * full.g,
            (gamma * out.in_theta(0) - (gamma - 1) * full.in_theta(0)).sum(axis=1),
        )


@dataclass(frozen=True)
class Quadratic(HeldOut):
    """s + gamma (s' delta + delta' s'' delta / 2) at eta: finite wherever the step may land.

    That expands `Stabilized`. With `stretch` = gamma it expands `HeldOut` instead.
    """

    stretch: float = 1.0

    def __call__(self, rows: Observed, eta: Array, delta: Array, theta: Array) -> Contribution:
        def expansion(value: Array, slope: Array, curvature: Array) -> Array:
            bend = np.einsum("...abn,bn->...an", curvature, delta) * (self.stretch / 2)
            return value + self.gamma * np.einsum("...an,an->...n", slope + bend, delta)

        s = rows.expand(self.loss, eta, theta, order=3)
        return Contribution(
            expansion(s.value, s.g, s.W).sum(),
            self.gamma * (s.g + self.stretch * np.einsum("abn,bn->an", s.W, delta)),
            expansion(s.g, s.W, s.T),
            expansion(*map(s.in_theta, range(3))).sum(axis=1),
        )
