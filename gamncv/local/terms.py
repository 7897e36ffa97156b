"""A formula with lo() terms, as the linear model that infinite bandwidths would leave."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import DataError, FormulaError
from gamncv.fitting.linalg import triangular_factor
from gamncv.formula import Design, Request
from gamncv.formula.options import literal
from gamncv.formula.tree import Call, Constant, Node, is_call, label


@dataclass(frozen=True)
class Lo:
    variable: Node
    h: float | None

    @property
    def key(self) -> str:
        return label(self.variable)

    @property
    def label(self) -> str:
        return f"lo({self.key})"

    def column(self, design: Design) -> int:
        """Of its variable in the linear model."""
        variable = design.variables[self.key]
        if variable.levels or variable.width:
            raise DataError(
                f"{self.label} needs one number or date for each row, but {self.key!r} is a factor "
                "or a matrix. Write it without lo()."
            )
        return next(term.columns.start for term in design.terms if term.label == self.key)


def linearized(request: Request) -> tuple[Request, tuple[Lo, ...]]:
    formula = request.formulas[0]
    if len(request.formulas) > 1 or formula.smooths or not formula.intercept:
        raise FormulaError(
            "local_gam() takes one formula, with an intercept, lo() terms and any parametric "
            "ones. For s(), te() or several formulas, use gam()."
        )
    others, terms = [], list[Lo]()
    for product in formula.parametric:
        calls = [node for node in product if isinstance(node, Call) and is_call(node, "lo")]
        if calls and len(product) > 1:
            raise FormulaError(f"{calls[0]} cannot be part of an interaction. Use gam() and te().")
        terms += map(_read, calls)
        others += [product] * (not calls)
    lines = [(term.variable,) for term in terms]
    if not terms or len({*lines, *others}) < len(lines) + len(others):
        raise FormulaError(
            "The formula needs one or more lo() terms, as in 'y ~ lo(x)', each of a variable that "
            "is no other term. lo(x) includes the linear effect of x."
        )
    return replace(request, formulas=[replace(formula, parametric=(*lines, *others))]), tuple(terms)


def _read(call: Call) -> Lo:
    options = dict(call.keywords)
    if len(call.arguments) != 1 or isinstance(call.arguments[0], Constant) or set(options) - {"h"}:
        raise FormulaError(
            f"{call} is not understood. Write lo(x), or lo(x, h=0.2) to fix the bandwidth in the "
            "units of x. For a surface, use gam()."
        )
    h = literal(options["h"]) if options else None
    if h is not None and (isinstance(h, bool) or not isinstance(h, Real) or not float(h) > 0):
        raise FormulaError(f"In {call}, h must be a positive number, or Inf for a straight line.")
    return Lo(call.arguments[0], None if h is None else float(h))


def require_identifiable(X: Array, names: tuple[str, ...]) -> None:
    """The first column is the intercept."""
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)
    new = np.abs(triangular_factor(centred).diagonal())
    if len(X) <= X.shape[1]:
        raise DataError(f"{len(X)} rows are too few for {X.shape[1]} columns. Use fewer terms.")
    if (lost := new <= 1e-7 * np.linalg.norm(centred, axis=0) + 1e-14 * np.abs(X[0, 1:])).any():
        raise DataError(
            f"{names[1 + lost.argmax()]} is constant, or can be made from earlier terms, so "
            "backfitting has no single answer. Remove it from the formula."
        )
