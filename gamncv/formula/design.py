"""The layout of a model: which columns each term has, and where its penalties lie."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Literal

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FormulaError, some, suggestion, warn
from gamncv.formula.functions import orthonormal
from gamncv.formula.variables import Encoder, Variable
from gamncv.linalg.penalty import CompoundSymmetric, Precision, Unstructured
from gamncv.linalg.sparse import Matrix
from gamncv.smooths import Smooth
from gamncv.smooths.by_level import ByLevel, cells
from gamncv.smooths.grouped import NewLevels, new_levels
from gamncv.smooths.views import Renamed

MAX_COLUMNS = 20_000
FIXED = "H"
"""The label of the penalty that spans all the terms."""
MAX_ORDERED_LEVELS = 95
"""R's limit too."""


@dataclass(frozen=True)
class Coding:
    """How one variable enters a term, and what each of its columns adds to the variable's label."""

    variable: str
    scheme: Literal["numbers", "indicators", "treatment", "polynomial"]
    suffixes: tuple[str, ...]
    contrasts: Array | None = None

    def columns(self, values: Any, which: slice = slice(None)) -> Array:
        if self.scheme == "numbers":
            return values.reshape(len(values), len(self.suffixes))[:, which]
        if self.contrasts is not None:
            return self.contrasts[:, which][values.codes]
        first = 1 if self.scheme == "treatment" else 0
        return values.codes[:, None] == np.arange(first, first + len(self.suffixes))[which]


@dataclass(frozen=True)
class Parametric:
    """The products of its variables' columns, the first changing fastest. None makes a 1."""

    codings: tuple[Coding, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(coding.variable for coding in self.codings)

    @property
    def label(self) -> str:
        return ":".join(self.variables) or "(Intercept)"

    @property
    def size(self) -> int:
        return prod(len(coding.suffixes) for coding in self.codings)

    @property
    def names(self) -> list[str]:
        parts = [[c.variable + suffix for suffix in c.suffixes] for c in reversed(self.codings)]
        return [":".join(reversed(names)) or self.label for names in product(*parts)]

    def columns(self, block: Block, n: int) -> Array:
        X = np.ones((n, 1))
        for coding in self.codings:
            Z = coding.columns(block[coding.variable])
            X = (Z[:, :, None] * X[:, None, :]).reshape(n, Z.shape[1] * X.shape[1])
        return X

    def column(self, block: Block, n: int, index: int) -> Array:
        """One of the `columns`, without the cost of the others."""
        x = np.ones(n)
        for coding in self.codings:
            index, j = divmod(index, len(coding.suffixes))
            x = x * coding.columns(block[coding.variable], slice(j, j + 1))[:, 0]
        return x


def code_terms(
    terms: Sequence[Sequence[str]], intercept: bool, variables: Mapping[str, Variable]
) -> list[Parametric]:
    """The intercept, if any, and then these terms.

    A factor is coded by contrasts if the rest of its term is empty or lies within an earlier
    term, and otherwise by an indicator for every level. Without an intercept, the first factor
    has indicators to take its place (Chambers and Hastie 1992, Statistical Models in S, ch. 2).
    """
    coded = [Parametric(())] if intercept else []
    earlier: list[set[str]] = [set()]
    has_constant = intercept
    for term in terms:
        codings = []
        for key in term:
            rest = set(term) - {key}
            by_contrasts = has_constant and any(rest <= other for other in earlier)
            codings.append(_coding(variables[key], by_contrasts))
            has_constant |= bool(variables[key].levels)
        coded.append(Parametric(tuple(codings)))
        earlier.append(set(term))

    if (size := sum(term.size for term in coded)) > MAX_COLUMNS:
        largest = max(coded, key=lambda term: term.size)
        raise FormulaError(
            f"The parametric terms need {size:,} columns, {largest.size:,} of them for "
            f"{largest.label}, and the limit is {MAX_COLUMNS:,}. Merge levels or drop the term."
        )
    return coded


def _coding(variable: Variable, by_contrasts: bool) -> Coding:
    key, levels = variable.label, variable.levels
    if not levels:
        width = variable.width or 1
        suffixes = tuple(str(j + 1) for j in range(width)) if width > 1 else ("",)
        return Coding(key, "numbers", suffixes)
    if variable.width:
        raise DataError(
            f"{key!r} has several labels in a row, so it can only be the variable of a smooth, as "
            f"in s({key}, bs='re'), which adds up their effects."
        )
    if not by_contrasts:
        return Coding(key, "indicators", levels)
    if len(levels) == 1:
        raise DataError(
            f"The factor {key!r} has only the level {levels[0]!r} in the complete rows, so there "
            "is nothing to compare. Remove it from the formula."
        )
    if variable.kind == "factor":
        return Coding(key, "treatment", levels[1:])
    if len(levels) > MAX_ORDERED_LEVELS:
        raise DataError(
            f"The ordered factor {key!r} has {len(levels):,} levels, and polynomial contrasts "
            f"allow {MAX_ORDERED_LEVELS}. Make it unordered, or a number to smooth."
        )
    n = len(levels)
    suffixes = (".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, n)))[: n - 1]
    contrasts = orthonormal(np.arange(float(n)), np.ones(n), n - 1)[:, 1:]
    return Coding(key, "polynomial", suffixes, np.ascontiguousarray(contrasts))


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
        if (smooth := self.smooth) and smooth.slope:
            return *self.variables, *smooth.slope.variables
        return (*self.variables, smooth.by) if smooth and smooth.by else self.variables

    @property
    def groups(self) -> tuple[str, ...]:
        """The factors whose levels have independent effects, if the term is random in that way."""
        functions = self.smooth and self.smooth.functions
        functions = functions.functions if isinstance(functions, Renamed) else functions
        if not (self.smooth and isinstance(functions, ByLevel) and functions.combinations is None):
            return ()
        if not self.smooth.penalties or self.smooth.links_levels(cells(functions.factors)):
            return ()
        own = {factor.name for factor in functions.factors}
        names = zip(self.smooth.basis.variables, self.variables, strict=True)  # type: ignore
        return tuple(key for name, key in names if name in own)

    @property
    def has_bar(self) -> bool:
        """Whether it is a random effect in lme4's notation, or one of `random=`."""
        return self.smooth is not None and self.label.startswith("(")

    def new_levels(self, key: str) -> NewLevels:
        """What the term makes of an unseen level of one of its inputs."""
        return new_levels(self.smooth, key) if self.smooth else "refused"


@dataclass(frozen=True)
class PlacedPenalty:
    """The penalty sp[self.sp] * b' S b, where b = beta[self.columns]."""

    label: str
    columns: slice
    S: Matrix
    rank: int
    sp: int
    repeats: int = 1
    """As in `Penalty`: S may be one level's block."""
    powers: Array | None = None
    """Its row of `linalg.penalty.Linked`'s L, whose columns are the sp from `self.sp` on."""

    @property
    def owners(self) -> Index:
        """Every sp that its multiplier depends on."""
        return self.sp + np.arange(1 if self.powers is None else len(self.powers))


@dataclass(frozen=True)
class CorrelatedEffects:
    """Terms with a coefficient for each of the same groups, which share one precision matrix.

    It takes the place of their own penalties.
    """

    terms: tuple[str, ...]
    root: Array | None
    """That of an `Unstructured` precision. A `CompoundSymmetric` one has none."""
    sp: Index

    def precision(self, positions: Index) -> Precision:
        if self.root is None:
            return CompoundSymmetric(positions, self.sp)
        return Unstructured(positions, self.root, self.sp)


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
    correlated: tuple[CorrelatedEffects, ...] = ()

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.encoder.variables

    def matrix(self, block: Block, exclude: Collection[str] = ()) -> Array:
        """The n x p model matrix of a block, with zeros for the terms with the excluded labels."""
        n = row_count(block)
        X = np.empty((n, len(self.names)))
        for term in self.terms if n else ():
            X[:, term.columns] = 0 if term.label in exclude else self.term_matrix(term, block)
        return X

    def term_matrix(self, term: Term, block: Block) -> Array:
        """One term's columns, from a block that need hold only that term's inputs."""
        if isinstance(term.basis, Smooth):
            return term.basis.columns(block)
        return term.basis.columns(block, row_count(block))

    @property
    def fixed_penalty(self) -> PlacedPenalty | None:
        last = self.penalties[-1] if self.penalties else None
        return (
            last
            if last and (last.label, last.columns) == (FIXED, slice(0, len(self.names)))
            else None
        )

    @property
    def constant_sp(self) -> list[int]:
        """Those that stand for a constant factor, which no fit estimates."""
        linked = {int(p.owners[-1]) for p in self.penalties if p.powers is not None}
        return sorted(linked | ({self.fixed_penalty.sp} if self.fixed_penalty else set()))

    def unstructured(self) -> list[Any]:
        """The precision matrices of the `correlated` effects, on the design's coefficients."""
        columns = {term.label: term.columns for term in self.terms}
        return [
            own.precision(np.column_stack([np.r_[columns[t]] for t in own.terms]))
            for own in self.correlated
        ]

    def inequalities(self) -> Array:
        """A such that A beta >= 0 gives every smooth its shape."""
        blocks = [np.zeros((0, len(self.names)))]
        for term in self.terms:
            if term.smooth and term.smooth.shape:
                after = len(self.names) - term.columns.stop
                blocks.append(
                    np.pad(term.smooth.inequalities(), [(0, 0), (term.columns.start, after)])
                )
        return np.vstack(blocks)

    def encode(
        self, frame: pd.DataFrame, exclude: Sequence[str] = (), new_groups: bool = False
    ) -> tuple[Table, Mask]:
        """The complete rows of new data, and which rows those are.

        Columns that only the excluded terms use are not read, so `matrix` must exclude them too.
        A factor may have new levels if every other term that reads it can take them.
        If `new_groups` are meant, those give no warning, and excluded random terms get their
        covariates.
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
        for term in self.terms if new_groups else ():
            if term.label in excluded and term.groups:
                uses += [(key, "refused") for key in term.inputs if key not in term.groups]
        wanted = dict.fromkeys(key for key, _ in uses)
        extended = [key for key in wanted if (key, "refused") not in uses]
        table, complete = self.encoder.encode(frame, wanted, extended)
        for key in () if new_groups else extended:
            if (key, "zero") in uses and (known := len(self.variables[key].levels)):
                _warn_of(key, table.columns[key].categories[known:].tolist())
        return table, complete


def _warn_of(key: str, unseen: list[str]) -> None:
    if unseen:
        warn(
            f"{key!r} has levels that the fit never saw: {some(unseen)}. Their random effects are "
            "taken as zero, so those rows are predicted at the population level. Check their "
            "spelling. For intervals that suit new groups, give predict() between_groups=True."
        )


def row_count(block: Block) -> int:
    return len(next(iter(block.values())))


def axis_scales(design: Design) -> dict[tuple[str, str], float]:
    """By term and variable, what an anisotropic smooth multiplies the variable by."""
    return {
        (term.label, name): factor
        for term in design.terms
        if term.smooth and (stretch := getattr(term.smooth.basis, "stretch", None))
        for name, factor in zip(term.variables, stretch, strict=True)
    }
