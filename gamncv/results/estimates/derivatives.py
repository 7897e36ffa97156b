"""The slope or curvature of a term along one of its covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial
from numbers import Integral
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.formula.wording import suggestion
from gamncv.results.estimates.effect import Effect
from gamncv.table import Block

STEPS = {1: 2.0**-21, 2: 2.0**-15}
"""By order, as shares of the covariate's range: where rounding and truncation errors balance."""


@dataclass(frozen=True)
class Derivative(Effect):
    """Finite differences of the term's columns, so that every basis has derivatives."""

    along: str
    order: int

    @property
    def labels(self) -> dict[str, Any]:
        return super().labels | {"along": self.along, "order": self.order}

    def matrix(self, points: Block) -> Array:
        x, count = points[self.along], self.order + 2
        low, high = self.span(self.along)
        # A power of two is added without rounding, however far from zero the covariate lies.
        least = 4 * np.spacing(max(abs(low), abs(high)))
        h = 2.0 ** np.ceil(np.log2(max(STEPS[self.order] * ((high - low) or 1), least)))
        # The stencil stays within the data, beyond which a basis may continue as a straight line.
        first = np.where(x - h < low, 0, np.where(x + (count - 2) * h > high, 1 - count, -1))
        nodes = x[:, None] + h * (first[:, None] + np.arange(count))
        powers = ((nodes - x[:, None]) / h)[:, :, None] ** np.arange(count)
        weights = np.linalg.inv(powers)[:, self.order] * factorial(self.order) / h**self.order

        start = super().matrix({**points, self.along: nodes[:, 0]})
        total = np.zeros_like(start)
        for j in range(1, count):  # the weights sum to zero, so a constant column gives exactly 0
            X = super().matrix({**points, self.along: nodes[:, j]})
            total += weights[:, [j]] * (X - start)
        return total


def derivatives(
    effects: Sequence[Effect], named: bool, along: str | None, order: int
) -> list[Derivative]:
    """Of each effect in each of its numeric covariates. One that was `named` must have some."""
    if not isinstance(order, Integral) or order not in STEPS:
        raise GamError(f"order must be 1 for slopes or 2 for curvatures, not {order!r}.")
    found = []
    for effect in effects:
        keys = [key for key in _numbers(effect) if along in (None, key)]
        if named and not keys:
            raise _no_covariate(effect.term.label, _numbers(effect), along)
        parts = effect.estimate, effect.term, effect.grid, effect.band
        found += [Derivative(*parts, key, int(order)) for key in keys]
    if not found:
        numbers = [key for effect in effects for key in _numbers(effect)]
        raise _no_covariate("The model's smooth part", list(dict.fromkeys(numbers)), along)
    return found


def _numbers(effect: Effect) -> list[str]:
    return [] if effect.is_random else [k for k in effect.variables if k not in effect.factors]


def _no_covariate(what: str, numbers: list[str], along: str | None) -> GamError:
    if numbers:
        return GamError(f"{what} has no covariate {along!r}. {suggestion(str(along), numbers)}")
    return GamError(
        f"{what} is not a curve or a surface, so it has no derivative. Name a term of a numeric "
        "covariate, or see smooth_estimates()."
    )
