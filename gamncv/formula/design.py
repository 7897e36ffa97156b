"""The layout of a model: which columns each term has, and where its penalties lie."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.errors import DataError, FormulaError, warn
from gamncv.formula.encoder import Encoder
from gamncv.formula.parametric import Parametric
from gamncv.formula.variables import Variable
from gamncv.formula.wording import some, suggestion
from gamncv.smooths import Smooth
from gamncv.smooths.grouped import NewLevels, new_levels
from gamncv.table import Block, Table


@dataclass(frozen=True)
class Term:
    """Some adjacent columns of the model matrix, and the linear predictors that they add to."""

    label: str
    columns: slice
    predictors: tuple[int, ...]
    basis: Parametric | Smooth

    @property
    def smooth(self) -> Smooth | None:
        return self.basis if isinstance(self.basis, Smooth) else None

    @property
    def variables(self) -> tuple[str, ...]:
        """The keys that the term reads from a block, apart from a smooth's `by`."""
        return self.basis.variables

    @property
    def inputs(self) -> tuple[str, ...]:
        """Every key that the term reads."""
        by = self.smooth.by if self.smooth else None
        return self.variables if by is None else (*self.variables, by)

    def new_levels(self, key: str) -> NewLevels:
        """What the term makes of an unseen level of one of its inputs."""
        return new_levels(self.smooth, key) if self.smooth else "refused"


@dataclass(frozen=True)
class PlacedPenalty:
    """The penalty sp[self.sp] * b' S b, where b = beta[self.columns]."""

    label: str
    columns: slice
    S: Array
    rank: int
    sp: int


@dataclass(frozen=True)
class Design:
    """What the formulas learned from the data. It holds none of the rows."""

    formulas: tuple[str, ...]
    response: str
    names: tuple[str, ...]
    """The labels of the p coefficients."""
    terms: tuple[Term, ...]
    predictors: tuple[Index, ...]
    """The columns that each linear predictor uses."""
    penalties: tuple[PlacedPenalty, ...]
    sp_labels: tuple[str, ...]
    sp_in_terms: tuple[float, ...]
    """The smoothing parameters that terms fix for themselves, and -1 for the rest."""
    encoder: Encoder
    offset_is_array: bool

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.encoder.variables

    def matrix(self, block: Block, exclude: Collection[str] = ()) -> Array:
        """The n x p model matrix of a block, with zeros for the terms with the excluded labels."""
        n = _length(block)
        X = np.empty((n, len(self.names)))
        for term in self.terms if n else ():
            X[:, term.columns] = 0 if term.label in exclude else self.term_matrix(term, block)
        return X

    def term_matrix(self, term: Term, block: Block) -> Array:
        """One term's columns, from a block that need hold only that term's inputs."""
        if isinstance(term.basis, Smooth):
            return term.basis.columns(block)
        return term.basis.columns(block, _length(block))

    def inequalities(self) -> Array:
        """A such that A beta >= 0 gives every smooth its shape."""
        blocks = [np.zeros((0, len(self.names)))]
        for term in self.terms:
            if term.smooth is not None:
                after = len(self.names) - term.columns.stop
                blocks.append(
                    np.pad(term.smooth.inequalities(), [(0, 0), (term.columns.start, after)])
                )
        return np.vstack(blocks)

    def encode(self, frame: pd.DataFrame, exclude: Sequence[str] = ()) -> tuple[Table, Mask]:
        """The complete rows of new data, and which rows those are.

        Columns that only the excluded terms use are not read, so `matrix` must exclude them too.
        A factor may have new levels if every other term that reads it can take them.
        """
        if self.offset_is_array:
            raise DataError(
                "The offset was given as an array, so it is unknown for new data. Put it in a "
                "column of the data and fit with offset='name', or with offset(name) as a term."
            )
        excluded = [exclude] if isinstance(exclude, str) else list(exclude)
        labels = [term.label for term in self.terms]
        for label in excluded:
            if label not in labels:
                raise FormulaError(
                    f"There is no term {label!r} to exclude. {suggestion(str(label), labels)}"
                )
        kept = [term for term in self.terms if term.label not in excluded]
        uses = [(key, term.new_levels(key)) for term in kept for key in term.inputs]
        wanted = dict.fromkeys(key for key, _ in uses)
        extended = [key for key in wanted if (key, "refused") not in uses]
        table, complete = self.encoder.encode(frame, wanted, extended)
        for key in extended:
            if (key, "zero") in uses and (known := len(self.variables[key].levels)):
                _warn_of(key, table.columns[key].categories[known:].tolist())
        return table, complete


def _warn_of(key: str, unseen: list[str]) -> None:
    if unseen:
        warn(
            f"{key!r} has levels that the fit never saw: {some(unseen)}. Their random effects are "
            "taken as zero, so those rows are predicted at the population level."
        )


def _length(block: Block) -> int:
    return len(next(iter(block.values())))
