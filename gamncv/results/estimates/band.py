"""How wide a band is: enough for each point, or for all of them at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.fitting.linalg import canonical_root
from gamncv.results.predict import critical_value
from gamncv.table import Block, Table

DRAWS = 10_000
"""With these, the level of a 95% band has a Monte Carlo error of 0.002."""
BATCHES = 20
PINNED = 1e-10
"""A standard error that is this small beside the largest is a rounded zero."""


@dataclass(frozen=True)
class Band:
    level: float = 0.95
    simultaneous: bool = False
    seed: Any = 0

    def __post_init__(self) -> None:
        critical_value(self.level)
        check_switch("simultaneous", self.simultaneous)
        generator(self.seed)

    def multiplier(
        self, points: Table, matrix: Callable[[Block], Array], root: Array, se: Array
    ) -> float:
        """The standard errors either side of X beta, where beta has the covariance root root'.

        For a simultaneous band it is a quantile of max |X (beta - beta_hat)| / se over the points
        that have a standard error (Ruppert, Wand and Carroll 2003, section 6.5).
        """
        pointwise = critical_value(self.level)
        if not self.simultaneous or not (se > 0).any():
            return pointwise
        root, free = canonical_root(root), np.flatnonzero(se > PINNED * np.nanmax(se))
        normal = generator(self.seed).standard_normal((BATCHES, root.shape[1], DRAWS // BATCHES))

        def largest(block: Block) -> Array:
            Z = matrix(block) @ root
            Z /= np.linalg.norm(Z, axis=1, keepdims=True)
            return np.concatenate([np.abs(Z @ batch).max(axis=0) for batch in normal])

        maxima = np.max(Table(points.rows(free), len(free)).map(largest), axis=0)
        return max(pointwise, float(np.quantile(maxima, self.level)))


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise GamError(
            f"seed must be a whole number from 0 up, a NumPy Generator or None, not {seed!r}."
        ) from None


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise GamError(f"{name} must be True or False, not {value!r}.")
