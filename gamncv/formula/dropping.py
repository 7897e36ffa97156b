"""Formulas as lists of terms that can be taken away one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gamncv.errors import FormulaError
from gamncv.formula.design import Term
from gamncv.formula.parser import parse
from gamncv.formula.terms import SMOOTHS, Formula
from gamncv.formula.tree import is_call, label, walk


@dataclass(frozen=True)
class Written:
    """A term as a formula has it. With a factor `by`, it is several of the design's terms."""

    label: str
    text: str
    position: int
    """Which formula it is in."""
    inputs: tuple[str, ...]
    smooth: str | None = None
    """A smooth's label, without its `by`."""

    def covers(self, term: Term) -> bool:
        if term.smooth:
            named = self.smooth is not None and term.label.startswith(self.smooth)
            return named and term.inputs == self.inputs
        # An interaction's variables are ordered by first mention, which dropping may change.
        suffix = f".{self.position}" if self.position else ""
        same = set(term.inputs) == set(self.inputs) and term.label == term.basis.label + suffix
        return same and self.smooth is None


@dataclass(frozen=True)
class Remaining:
    """Some of the terms of a model's formulas, with all their intercepts and offsets."""

    formulas: Sequence[Formula]
    terms: tuple[Written, ...]

    @classmethod
    def of(cls, formulas: Sequence[Formula]) -> Self:
        return cls(formulas, tuple(t for j, f in enumerate(formulas) for t in _written(f, j)))

    def without(self, term: Written) -> Self:
        return replace(self, terms=tuple(other for other in self.terms if other != term))

    def can_drop(self, term: Written) -> bool:
        """Not if another term has all its variables and more, or a predictor has nothing else."""
        for k in self.formulas[term.position].predictors:
            rest = [t for t in self.terms if t != term and self._adds_to(t, k)]
            if any(set(term.inputs) < set(other.inputs) for other in rest):
                return False
            if not rest and not any(f.intercept and k in f.predictors for f in self.formulas):
                return False
        return True

    def _adds_to(self, term: Written, k: int) -> bool:
        return k in self.formulas[term.position].predictors

    def texts(self) -> list[str]:
        texts = []
        for position, formula in enumerate(self.formulas):
            parts = [term.text for term in self.terms if term.position == position]
            parts += [f"offset({offset})" for offset in formula.offsets]
            right = " + ".join(parts or ["1"]) if formula.intercept else " + ".join(["0", *parts])
            left = parse(formula.text)[0]
            texts.append(f"~ {right}" if left is None else f"{left} ~ {right}")
        return texts


def _written(formula: Formula, position: int) -> list[Written]:
    terms, suffix = [], f".{position}" if position else ""
    for product in formula.parametric:
        keys = tuple(map(label, product))
        terms.append(Written(":".join(keys) + suffix, ":".join(map(str, product)), position, keys))
    calls = dict.fromkeys(node for node in walk(parse(formula.text)[1]) if is_call(node, *SMOOTHS))
    if len(calls) != len(formula.smooths):
        raise FormulaError(f"{formula.text!r} subtracts a smooth. Write only the ones that stay.")
    for call, smooth in zip(calls, formula.smooths, strict=True):
        spec, keys = smooth.spec, tuple(map(label, smooth.variables))
        name = spec.label if spec.by is None else f"{spec.label}:{spec.by}"
        terms.append(Written(name, str(call), position, keys, spec.label))
    return terms
