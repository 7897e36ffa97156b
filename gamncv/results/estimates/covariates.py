"""What a term is shown against. That is its own variables, unless those are matrices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.formula import Design, Term, Variable
from gamncv.formula.expressions import builtin_name
from gamncv.formula.factors import with_levels
from gamncv.formula.transforms import TRANSFORMS, State
from gamncv.formula.tree import Call
from gamncv.smooths.markov_field import Regions


@dataclass(frozen=True)
class Covariate:
    """A variable as it is. A smooth of a matrix is a function of one entry, so those are pooled."""

    key: str
    """What the term reads from a block."""
    shown: Variable

    @property
    def one_a_row(self) -> bool:
        """Whether each row of the data has one place on the axis."""
        return self.shown.width is None

    def observed(self, values: Any) -> Any:
        """From a block's values to the axis's."""
        return values if self.one_a_row else values.ravel()

    def expanded(self, values: Any) -> Any:
        """From the axis's values to what the term reads."""
        return values


@dataclass(frozen=True)
class Polynomial(Covariate):
    """The x of poly(x, 3). A fit does not keep x, but the first column is linear in it."""

    state: State

    def observed(self, values: Array) -> Array:
        scaling = self.state.get("scaling", {"shift": 0.0, "spread": 1.0})
        shift, spread = scaling["shift"], scaling["spread"]
        start, end = self.expanded(np.array([shift, shift + spread]))[:, 0]
        return shift + spread * (values[:, 0] - start) / (end - start)

    def expanded(self, values: Array) -> Array:
        return TRANSFORMS["poly"].apply(values, **self.state)


class Columns(Covariate):
    """A parametric matrix, as a factor whose levels number its columns: each is 1 in its turn."""

    @property
    def one_a_row(self) -> bool:
        return False

    def expanded(self, values: Any) -> Array:
        return 1.0 * (values.codes[:, None] == np.arange(len(self.shown.levels)))


class Region(Covariate):
    """The factor of a random field, whose map may have regions that the data lack."""

    def observed(self, values: Any) -> Any:
        return with_levels(values, self.shown.levels, values.ordered)


def covariates_of(design: Design, term: Term) -> list[Covariate]:
    return [_covariate(design, term, key) for key in term.variables]


def _covariate(design: Design, term: Term, key: str) -> Covariate:
    variable, encoder = design.variables[key], design.encoder
    if term.smooth and (regions := _regions(term.smooth.functions, key)):
        return Region(key, replace(variable, levels=regions))
    if term.smooth or variable.width is None:
        return Covariate(key, variable)
    node, states = variable.expression, encoder.evaluator.states
    if isinstance(node, Call) and builtin_name(node) == "poly" and str(node) in states:
        x = node.arguments[0] if node.arguments else dict(node.keywords)["x"]
        return Polynomial(key, Variable.learn(x, np.empty(0), encoder.types), states[str(node)])
    numbers = tuple(str(j + 1) for j in range(variable.width))
    return Columns(key, Variable(node, variable.columns, "factor", numbers))


def _regions(functions: Any, key: str) -> tuple[str, ...]:
    for margin in getattr(functions, "margins", [functions]):
        for factor in getattr(margin, "factors", ()):
            if isinstance(factor, Regions) and factor.name == key:
                return factor.levels
    return ()
