"""The values of options, such as a smooth's k=c(5, 8), which owe nothing to the data."""

import copy
from collections.abc import Mapping
from functools import partial, reduce
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from gamncv.errors import FormulaError
from gamncv.formula.functions import ARITHMETIC
from gamncv.formula.parser import ABBREVIATIONS
from gamncv.formula.tree import Call, Constant, Name, Node

MAX_VALUES = 10_000

Objects: TypeAlias = Mapping[str, Any]
"""The user's values, by the names that options call them."""
NO_OBJECTS: Objects = MappingProxyType({})


def literal(node: Node, objects: Objects = NO_OBJECTS) -> Any:
    """A number, string, bool or None; a tuple for c(), rep() or 1:3; a dict for list(a=1)."""
    value_of, number = partial(literal, objects=objects), partial(_number, objects=objects)
    match node:
        case Constant(value):
            return _whole(value) if isinstance(value, float) else value
        case Name(name) if name in objects:
            value = objects[name]
            return value.item() if isinstance(value, np.generic) else copy.deepcopy(value)
        case Name(name) if name in ABBREVIATIONS:
            return ABBREVIATIONS[name].value
        case Name(name):
            raise FormulaError(
                f"An option needs a value, not the name {name}: a formula does not see your "
                f"variables. Put text in quotes ('{name}'), or pass objects={{'{name}': ...}}."
            )
        case Call("(", (inside,), ()):
            return value_of(inside)
        case Call("list", (), keywords) if keywords:
            return {key: value_of(value) for key, value in keywords}
        case Call("list", items, ()):
            return tuple(map(value_of, items))
        case Call("c", items, ()):
            return _join([*map(value_of, items)], node)
        case Call("rep", (item, times), ()) | Call("rep", (item,), (("times", times),)):
            return _join([value_of(item)] * _count(number(times), node), node)
        case Call(":", (start, stop), ()):
            first, last = number(start), number(stop)
            steps = range(_count(abs(last - first) + 1, node))
            return tuple(_whole(first + np.sign(last - first) * step) for step in steps)
        case Call("+" | "-" as sign, (operand,), ()):
            return _whole(-number(operand) if sign == "-" else number(operand))
        case Call(operator, operands, ()) if operator in ARITHMETIC:
            with np.errstate(all="ignore"):
                return _whole(reduce(ARITHMETIC[operator], map(number, operands)))
    raise FormulaError(
        f"Cannot read {node} as an option. Write a number, text in quotes, TRUE or FALSE, "
        "or several of these as c(5, 8) or [5, 8]."
    )


def _whole(value: float) -> int | float:
    """R has one kind of number where Python has two, and k=10 should be an int."""
    return int(value) if value.is_integer() and abs(value) < 2**53 else float(value)


def _number(node: Node, objects: Objects) -> float:
    value = literal(node, objects)
    if not isinstance(value, int | float):
        raise FormulaError(f"Write a single number in place of {node}.")
    return float(value)


def _count(count: float, node: Node) -> int:
    if not 0 <= count <= MAX_VALUES:
        raise FormulaError(f"{node} must make between 0 and {MAX_VALUES:,} values.")
    return int(count)


def _join(items: list[Any], node: Node) -> tuple[Any, ...]:
    parts = [item if isinstance(item, tuple) else (item,) for item in items]
    _count(sum(map(len, parts)), node)
    return tuple(value for part in parts for value in part)
