"""The response, as a family's loss reads it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeAlias

from gamncv.arrays import Array, Index
from gamncv.families.base import Values
from gamncv.families.derivatives import Derivatives
from gamncv.families.jet import Value

RowLoss: TypeAlias = Callable[[Array, Array, Values, Values], Value]
"""loss(y, w, eta, theta), one value per row."""


@dataclass(frozen=True)
class Observed:
    """Responses and their prior weights."""

    y: Array
    w: Array

    def __getitem__(self, rows: slice | Index) -> Self:
        return type(self)(self.y[rows], self.w[rows])

    def expand(self, loss: RowLoss, eta: Array, theta: Array, order: int) -> Derivatives:
        return Derivatives(partial(loss, self.y, self.w), eta, theta, order)
