"""A smooth term as learned from the data, ready to give its columns on any rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.data.table import Block
from gamncv.smooths.basis import Functions, Penalty, Recipe, null_space
from gamncv.smooths.shape import Shape


@dataclass(frozen=True)
class Smooth:
    """One row of the summary: a whole term, or its part for one level of a factor `by`."""

    label: str
    variables: tuple[str, ...]
    by: str | None
    level: str | float | None
    """The level of `by`, if that is a factor."""
    size: int
    penalties: tuple[Penalty, ...]
    """On mgcv's scale, so that a smoothing parameter means what it does there."""
    null_dim: int
    """The dimension that is left unpenalized, after the constraint."""
    functions: Functions
    """The columns before `by` is applied."""
    basis: Recipe
    predictor: int
    """The formula that the term was written in."""
    id: str | None
    sp: tuple[float, ...]
    """For each penalty, the value that the term fixes, or -1."""
    shape: Shape | None = None
    slope: Any = None
    """For a random slope, the function of other `variables` that multiplies the columns."""

    def columns(self, block: Block) -> Array:
        """This term's part of the model matrix, for fitting and prediction alike."""
        if block[self.variables[0]].ndim == 1:
            return self._columns(block)
        # The variables are matrices, and the term is the sum of the smooth over their columns.
        names = self.variables if self.by is None else (*self.variables, self.by)
        total = np.zeros((len(block[names[0]]), self.size))
        for j in range(block[names[0]].shape[1]):
            total += self._columns(
                {n: block[n][:, j] if block[n].ndim == 2 else block[n] for n in names}
            )
        return total

    def _columns(self, block: Block) -> Array:
        if self.by is None or self.level is None:
            factors = self.multiplier(block)
            return (
                self.functions(block)
                if factors is None
                else self.functions(block) * factors[:, None]
            )
        rows = np.asarray(block[self.by] == self.level)
        X = np.zeros((len(rows), self.size))
        X[rows] = self.functions({name: block[name][rows] for name in self.variables})
        return X

    def multiplier(self, block: Block) -> Array | None:
        """What `by` or a random slope multiplies each row of the functions by, if anything."""
        if self.slope is not None:
            return self.slope(block)
        if self.by is None or self.level is None:
            return None if self.by is None else block[self.by]
        return np.asarray(block[self.by] == self.level, float)

    def links_levels(self, count: int) -> bool:
        """Whether its penalties are anything but the same for each of so many levels alone."""
        return any(penalty.repeats != count for penalty in self.penalties)

    def inequalities(self) -> Array:
        """A such that A beta >= 0 gives the smooth its shape. Without one it has no rows."""
        if self.shape is None:
            return np.zeros((0, self.size))
        return self.shape.rows(self.label, self.functions)

    def null_space(self) -> Array:
        return null_space(self.penalties, self.size, self.null_dim)

    def __matmul__(self, T: Array) -> "Smooth":
        """The same smooth with columns X T, for invertible T, at no more cost for each row."""
        penalties = tuple(penalty.reparameterized(T) for penalty in self.penalties)
        return replace(self, functions=self.functions @ T, penalties=penalties)

    def restricted(self, kept: Index) -> "Smooth":
        """Without the other columns, each of which takes an unpenalized function with it."""
        null_dim = self.null_dim - (self.size - len(kept))
        return replace(self @ np.eye(self.size)[:, kept], size=len(kept), null_dim=null_dim)
