"""A smooth term as learned from the data, ready to give its columns on any rows."""

from dataclasses import dataclass, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.smooths.basis import Functions, Penalty
from gamncv.table import Block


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

    def columns(self, block: Block) -> Array:
        """This term's part of the model matrix, for fitting and prediction alike."""
        if self.by is None:
            return self.functions(block)
        if self.level is None:
            return self.functions(block) * block[self.by][:, None]
        rows = np.asarray(block[self.by] == self.level)
        X = np.zeros((len(rows), self.size))
        X[rows] = self.functions({name: block[name][rows] for name in self.variables})
        return X

    def __matmul__(self, T: Array) -> "Smooth":
        """The same smooth with columns X T, for invertible T, at no more cost for each row."""
        penalties = tuple(penalty.reparameterized(T) for penalty in self.penalties)
        return replace(self, functions=self.functions @ T, penalties=penalties)
