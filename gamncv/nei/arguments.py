"""Checks on what is passed to a builder, made when it is called, and the way it is shown."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from gamncv.arrays import Index
from gamncv.errors import NeighbourhoodError

Names: TypeAlias = str | Sequence[str]
"""The name of a column, or of several."""

LARGEST = 1e100
"""Numbers below this can be squared and summed without overflow."""


def is_number(value: Any) -> bool:
    """Whether this is a finite real number. NumPy counts its durations as integers; we do not."""
    real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    return real and abs(plain(value)) < LARGEST


def plain(value: Any) -> Any:
    """A NumPy number as Python's, which prints as it was typed."""
    return value.item() if isinstance(value, np.number) and value.dtype.kind != "m" else value


def whole_number(value: Any, what: str, least: int) -> int:
    if not (is_number(value) and value == int(value) and value >= least):
        raise NeighbourhoodError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def column_name(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise NeighbourhoodError(
            f"{what} must be the name of a column, but is of type {type(value).__name__}. "
            "Put the values in the data and give their name."
        )
    return str(value)


def column_names(value: Any, what: str) -> tuple[str, ...]:
    """One or more distinct names."""
    if isinstance(value, str) or not np.iterable(value):
        return (column_name(value, what),)
    names = tuple(column_name(name, f"Each entry of {what}") for name in value)
    if not names or len(set(names)) < len(names):
        raise NeighbourhoodError(f"{what} must name one or more columns, each of them once.")
    return names


def by_names(by: Names | None) -> tuple[str, ...]:
    return () if by is None else column_names(by, "`by`")


def positions(values: Any, what: str, first: int) -> Index:
    """A flat array of whole numbers, none below `first`. Those from R may come as floats."""
    malformed = f"{what} must be a flat list of whole numbers"
    try:
        array = np.atleast_1d(list(values) if isinstance(values, set | frozenset) else values)
    except ValueError:
        raise NeighbourhoodError(f"{malformed}, not a list of lists.") from None
    if array.dtype == bool:
        raise NeighbourhoodError(f"{malformed}. Turn a mask into positions with np.flatnonzero.")
    if array.dtype == object and all(map(is_number, array)):
        array = array.astype(float)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise NeighbourhoodError(f"{malformed}, not {array.dtype} of shape {array.shape}.")
    if array.dtype.kind == "f" and (fractional := array != np.floor(array)).any():
        raise NeighbourhoodError(f"{malformed}, but holds {array[fractional][0]}.")
    if (outside := (array < first) | (array >= np.int64(np.iinfo(np.int32).max))).any():
        raise NeighbourhoodError(
            f"{what} holds {array[outside][0]}, which is out of range. Count from {first}."
        )
    return array.astype(np.int32)


def call(builder: str, *arguments: Any, **options: Any) -> str:
    """A call as a user would write it, without the options that are None or empty."""

    def show(value: Any) -> str:
        if isinstance(value, tuple):
            return repr(value[0] if len(value) == 1 else list(value))
        return repr(value)

    given = [f"{key}={show(value)}" for key, value in options.items() if value]
    return f"{builder}({', '.join([*map(show, arguments), *given])})"
