"""The data's own columns, recovered from the variables that a fit keeps: x from log(x)."""

from typing import Any

import numpy as np
import pandas as pd

from gamncv.formula import Variable
from gamncv.formula.encoder import Encoder
from gamncv.formula.expressions import builtin_name
from gamncv.formula.tree import Call, Name
from gamncv.results.estimates.covariates import Polynomial
from gamncv.table import Block

INVERSES: dict[str, Any] = {
    "I": np.asarray,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10**y,
    "log1p": np.expm1,
    "sqrt": np.square,
    "exp": np.log,
}
FACTORS = ("factor", "as.factor", "C", "ordered", "as.ordered")


def original_columns(encoder: Encoder, block: Block) -> dict[str, Any]:
    """Those that some variable determines, as expressions read them."""
    found: dict[str, Any] = {}
    # Plain columns and factors come first, since they are recovered without rounding.
    for key, variable in sorted(
        encoder.variables.items(), key=lambda item: not (item[0] in encoder.types or item[1].levels)
    ):
        if len(variable.columns) == 1 and (name := variable.columns[0]) not in found:
            found[name] = _undone(encoder, variable, block[key])
            if found[name] is None:
                del found[name]
    return found


def is_made_factor(variable: Variable, name: str) -> bool:
    """Whether the variable is factor(name), under the column's own labels."""
    node = variable.expression
    return (
        isinstance(node, Call)
        and builtin_name(node) in FACTORS
        and node.arguments[:1] == (Name(name),)
        and len(node.arguments) <= 2
        and "labels" not in dict(node.keywords)
    )


def _undone(encoder: Encoder, variable: Variable, values: Any) -> Any:
    node, (name,) = variable.expression, variable.columns
    kind = encoder.types[name].kind
    if isinstance(node, Name) or is_made_factor(variable, name):
        if kind == "boolean":
            return np.asarray(values == "TRUE")
        if variable.levels and kind not in ("text", "factor"):
            return pd.to_numeric(np.array(variable.levels, object)).astype(float)[values.codes]
        return values
    if not isinstance(node, Call) or node.arguments[:1] != (Name(name),):
        return None
    if node.function in encoder.evaluator.functions or kind in ("text", "factor", "boolean"):
        return None
    if builtin_name(node) == "poly":
        state = encoder.evaluator.states[str(node)]
        columns = values.reshape(len(values), -1)
        return Polynomial(variable.label, variable, state).observed(columns)
    if builtin_name(node) in ("scale", "center", "standardize"):
        start, end = encoder.evaluator.evaluate(node, {name: np.arange(2.0)}, 2).ravel()
        return (values - start) / (end - start)
    inverse = INVERSES.get(builtin_name(node))
    return inverse(values) if inverse and len(node.arguments) == 1 and not node.keywords else None
