"""A model as the user stated it, and the numerical problem that it poses."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import DataError, FitError
from gamncv.families import Family
from gamncv.fitting.constraints import Constraints
from gamncv.fitting.coordinates import Coordinates, diagonalize
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Rows
from gamncv.fitting.shard import Census, Shard
from gamncv.fitting.working import Builder, open_piece, storage, unpenalized_factor
from gamncv.formula import Design
from gamncv.nei import Neighbourhood
from gamncv.nei.automatic import Choice
from gamncv.parts import Parts, Whole, add_up
from gamncv.table import Table


@dataclass(frozen=True)
class Data:
    """A model's rows, wherever they are."""

    shards: Parts[Shard]
    glimpse: Shard
    """All the rows if they are in this process; otherwise a sample with every level and extreme."""
    incomplete: int
    missing: dict[str, int]
    """How many rows were left out, and how many values each column lacks."""
    places: dict[str, Array] = field(default_factory=dict)
    """For rows in this process, the columns along which the neighbourhoods reach."""
    remote: Table | None = None
    """The table of rows that are on a cluster."""

    @classmethod
    def in_memory(cls, shard: Shard) -> Self:
        sample = shard.sample
        return cls(Whole(shard), shard, len(sample.complete) - sample.table.n, sample.missing)

    @property
    def local(self) -> bool:
        return isinstance(self.shards, Whole)

    @property
    def whole(self) -> Shard:
        """For results that have a value for every row."""
        if not self.local:
            raise DataError(
                "The fit's rows stayed on the cluster, so it has no values by row. Pass the Dask "
                "frame to predict(), or some rows of it, as a pandas frame, to the other methods."
            )
        return self.glimpse

    @property
    def table(self) -> Table:
        """The complete rows, for terms to learn from."""
        return self.remote or self.glimpse.sample.table

    @property
    def has_weights(self) -> bool:
        return bool((self.glimpse.observed.w != 1).any())

    @cached_property
    def census(self) -> Census:
        return Census(*add_up(self.shards.each(Shard.census)))

    def derive(self, function: Callable[..., Shard], *args: Any) -> "Data":
        """The same rows, each shard changed by function(shard, *args)."""
        glimpse = function(self.glimpse, *args)
        shards = Whole(glimpse) if self.local else self.shards.derive(function, *args)
        return replace(self, shards=shards, glimpse=glimpse)

    def rows(self, build: Any, store: bool) -> Rows:
        pieces = self.shards.derive(open_piece, build, store)
        return Rows(pieces, self.census.n, self.glimpse.observed[self.glimpse.weighted])


@dataclass(frozen=True)
class Model:
    """Everything but the model matrix, which is large and can be built again."""

    design: Design
    data: Data
    family: Family
    sp: Array
    """Negative where it is to be estimated."""
    scale: float | None
    nei: Neighbourhood
    nei_given: bool
    weights_column: str | None
    memory: float
    """Bytes that each process may spend on keeping the model matrix, and again on the folds."""
    choice: Choice | None = None
    """If `nei` was chosen from the data."""
    constraints: Constraints | None = None
    """On the design's coefficients, besides the shapes of its smooths."""

    def problem(self) -> tuple[Problem, Coordinates]:
        design, data = self.design, self.data
        kind, row_bytes = storage(design, data.glimpse.sample.table)
        store = row_bytes * data.census.n <= self.memory * data.shards.hosts

        rotation, penalty = diagonalize(design, active=self.sp != 0)
        rows = data.rows(Builder.of(design, rotation, kind), store)
        factor = rows.total(unpenalized_factor, ~penalty.penalized)
        coordinates, penalty = rotation.identified(design, penalty, factor.R)
        if len(coordinates.blocks) > len(rotation.blocks) or not coordinates.kept.all():
            del rows
            rows = data.rows(Builder.of(design, coordinates, kind), store)
        constraints = self._working_constraints(coordinates)
        return Problem(rows, self.family, penalty, self.scale, constraints), coordinates

    def _working_constraints(self, coordinates: Coordinates) -> Constraints | None:
        A = self.design.inequalities()
        b = np.zeros(len(A))
        if (given := self.constraints) is not None:
            A, b = np.vstack([A, given.A]), np.r_[b, given.b]
        if not len(A):
            return None
        A = replace(coordinates, kept=np.ones(A.shape[1], bool)).matrix(A)
        lost = (np.abs(A) > 1e-9 * np.abs(A).max(axis=1, keepdims=True)).any(0) & ~coordinates.kept
        if lost.any():
            labels = [term.label for term in self.design.terms if lost[term.columns].any()]
            raise FitError(
                f"The constraints on {listing(labels)} involve an unpenalized part that repeats "
                "other columns, which could undo them. Remove what is repeated, such as the x of "
                "x + s(x, shape='increasing')."
            )
        return Constraints(A[:, coordinates.kept], b)

    def names_along(self, direction: Array, coordinates: Coordinates) -> str:
        """The coefficients, or the smooths, that a direction in working coordinates moves."""
        design, table = self.design, self.data.glimpse.sample.table
        size = np.sqrt(table.mean(lambda block: design.matrix(block) ** 2))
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
