"""What the user asked of the model's columns, checked as far as it can be without data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gamncv.errors import FormulaError
from gamncv.formula.expressions import Functions
from gamncv.formula.terms import Formula, read_formulas
from gamncv.formula.tree import Node


@dataclass(frozen=True)
class Request:
    """The parsed formulas, and those of `gam()`'s arguments that shape or read their terms."""

    response: Node
    formulas: Sequence[Formula]
    weights: Any = None
    offset: Any = None
    """Each a column's name or an array. The offset belongs to the first linear predictor."""
    knots: Mapping[str, Any] | None = None
    select: bool = False
    paraPen: Mapping[str, Any] | None = None
    functions: Functions = field(default_factory=dict)
    """The user's own, by the names that the formula calls them. They get arrays (dates as days
    since 1970) or Categoricals, and must treat each row on its own."""

    @classmethod
    def of(
        cls,
        formula: str | Sequence[str],
        *,
        functions: Functions | None = None,
        objects: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        functions, objects = {} if functions is None else functions, objects or {}
        if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
            raise FormulaError("functions must be a dict of functions by name, such as {'f': f}.")
        if not isinstance(objects, Mapping):
            raise FormulaError("objects must be a dict of values by name, such as {'nb': nb}.")
        if not isinstance(options.get("select", False), bool | np.bool_):
            raise FormulaError(f"select must be True or False, not {options['select']!r}.")
        return cls(*read_formulas(formula, objects), functions=functions, **options)

    @property
    def predictors(self) -> int:
        return 1 + max(k for formula in self.formulas for k in formula.predictors)
