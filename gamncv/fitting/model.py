"""A model as the user stated it, and the numerical problem that it poses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.errors import DataError
from gamncv.families import Family
from gamncv.fitting.coordinates import Coordinates, diagonalize, unpenalized_factor
from gamncv.fitting.matrix import ModelMatrix, as_slice
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk, Observed, Rows
from gamncv.formula import Design, Sample
from gamncv.nei import Folds, Neighbourhood


@dataclass(frozen=True)
class Model:
    """Everything but the model matrix, which is large and can be built again."""

    design: Design
    sample: Sample
    family: Family
    observed: Observed
    """Of all complete rows."""
    offset: Array
    """(K, n)"""
    weights_column: str | None
    sp: Array
    """Negative where it is to be estimated."""
    scale: float | None
    nei: Neighbourhood
    nei_given: bool
    neighbours: Folds
    """Over all complete rows."""

    def __post_init__(self) -> None:
        if not self.observed.w.any():
            raise DataError("Every row has zero weight. Give some rows a positive one.")

    @cached_property
    def weighted(self) -> slice | Index:
        """The complete rows that take part in the fit: those of zero weight do not."""
        return as_slice(np.flatnonzero(self.observed.w))

    @cached_property
    def folds(self) -> Folds:
        """Over the rows that take part."""
        taking_part = self.observed.w > 0
        if taking_part.all():
            return self.neighbours
        return self.neighbours.resolve(pd.DataFrame(index=range(len(taking_part))), taking_part)

    def problem(self) -> tuple[Problem, Coordinates]:
        design, table = self.design, self.sample.table
        block = table.rows(self.weighted)
        rotation, penalty = diagonalize(design, active=self.sp != 0)
        X = design.matrix(block)
        R = unpenalized_factor([rotation.matrix(X.copy())], design.predictors, penalty)
        coordinates, penalty = rotation.identified(design, penalty, R)
        predictors = [coordinates.positions(columns) for columns in design.predictors]
        X_working = ModelMatrix.split(coordinates.matrix(X), predictors)
        rows = Rows(Chunk(X_working, self.offset[:, self.weighted], self.observed[self.weighted]))
        return Problem(rows, self.family, penalty, self.scale), coordinates

    def names_along(self, direction: Array, coordinates: Coordinates) -> str:
        """The coefficients, or the smooths, that a direction in working coordinates moves."""
        design = self.design
        size = np.sqrt(self.sample.table.mean(lambda block: design.matrix(block) ** 2))
        moves = np.abs(coordinates.restore(direction)) * size
        names: list[str] = []
        for term in design.terms:
            moved = moves[term.columns] > 1e-3 * moves.max()
            if term.smooth is None:
                names += np.array(design.names[term.columns])[moved].tolist()
            elif moved.any():
                names.append(term.label)
        return listing(names)


def listing(items: list[str], most: int = 6) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
