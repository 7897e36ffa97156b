"""The columns of parametric terms, coded and named as R's model.matrix does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Literal

import numpy as np
from formulaic.transforms.contrasts import PolyContrasts

from gamncv.arrays import Array
from gamncv.errors import DataError, FormulaError
from gamncv.formula.variables import Variable
from gamncv.table import Block

MAX_COLUMNS = 20_000
MAX_ORDERED_LEVELS = 95
"""R's limit too: polynomials of a higher degree are lost in rounding."""


@dataclass(frozen=True)
class Coding:
    """How one variable enters a term, and what each of its columns adds to the variable's label."""

    variable: str
    scheme: Literal["numbers", "indicators", "treatment", "polynomial"]
    suffixes: tuple[str, ...]
    contrasts: Array | None = None

    def columns(self, values: Any) -> Array:
        if self.scheme == "numbers":
            return values.reshape(len(values), len(self.suffixes))
        if self.contrasts is not None:
            return self.contrasts[values.codes]
        first = 1 if self.scheme == "treatment" else 0
        return values.codes[:, None] == np.arange(first, first + len(self.suffixes))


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
    contrasts = PolyContrasts().get_coding_matrix(list(range(len(levels))))
    return Coding(key, "polynomial", tuple(contrasts.columns), np.array(contrasts, dtype=float))
