"""Reading the keyword arguments of a smooth. None is ever ignored."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from gamncv.errors import FormulaError


@dataclass(frozen=True)
class Options:
    """The keywords of one term. None, which is R's NA or NULL, asks for the default."""

    term: str
    values: Mapping[str, Any]

    def allow(self, names: Sequence[str]) -> None:
        """Refuse any other keyword."""
        for name in self.values:
            if name not in names:
                known = [*names, "by"]
                close = get_close_matches(name.lower(), known, 1)
                guess = "".join(f" Did you mean '{n}'?" for n in close)
                raise FormulaError(
                    f"{self.term} has no argument '{name}'. It takes {', '.join(known)}.{guess}"
                )

    def each(self, name: str, margins: int) -> tuple[Any, ...]:
        """One value for each margin; a single value serves for all."""
        values = _as_tuple(self.values.get(name))
        if len(values) not in (1, margins):
            each = f", or one for each of the {margins} margins" if margins > 1 else ""
            raise self.invalid(name, f"a single value{each}")
        return values * margins if len(values) == 1 else values

    def integers(self, name: str, margins: int, *, unset: int) -> list[int | None]:
        """Whole numbers, with None in place of `unset`, mgcv's code for the default."""
        values = [None if v is None or _equals(v, unset) else v for v in self.each(name, margins)]
        if not all(value is None or _is_whole(value, least=0) for value in values):
            raise self.invalid(name, "a positive whole number")
        return [None if value is None else int(value) for value in values]

    def strings(self, name: str, margins: int) -> tuple[str | None, ...]:
        values = self.each(name, margins)
        if not all(value is None or isinstance(value, str) for value in values):
            raise self.invalid(name, "a name in quotes")
        return values

    def flags(self, name: str, margins: int, *, default: bool) -> list[bool]:
        values = [default if value is None else value for value in self.each(name, margins)]
        if not all(isinstance(value, Real) and value in (0, 1) for value in values):
            raise self.invalid(name, "TRUE or FALSE")
        return [bool(value) for value in values]

    def numbers(self, name: str) -> tuple[Any, ...]:
        """Any count of them, with None for NA. There are none by default."""
        return self._numbers(name, self.values.get(name))

    def numbers_for_each(self, name: str, margins: int) -> list[tuple[Any, ...]]:
        """c(2, 1) gives each margin one number, and list(c(2, 1), 2) can give it several."""
        return [self._numbers(name, value) for value in self.each(name, margins)]

    def _numbers(self, name: str, value: Any) -> tuple[Any, ...]:
        values = _as_tuple(value)
        if not all(v is None or (isinstance(v, Real) and math.isfinite(v)) for v in values):
            raise self.invalid(name, "one or more finite numbers")
        return () if all(v is None for v in values) else values

    def extras(self, accepted: Sequence[Sequence[str]]) -> list[dict[str, Any]]:
        """Each margin's part of `xt`, given the keys that it accepts. Text stands for `bs`."""
        given = [
            {"bs": xt} if isinstance(xt, str) else {} if xt is None else xt
            for xt in self.each("xt", len(accepted))
        ]
        if not all(isinstance(xt, Mapping) for xt in given):
            raise self.invalid("xt", "a named list, such as list(bs='cr')")
        parts = [
            {key: value for key, value in xt.items() if key in keys}
            for xt, keys in zip(given, accepted, strict=True)
        ]
        for key in {key for xt in given for key in xt}.difference(*parts):
            known = ", ".join(dict.fromkeys(key for keys in accepted for key in keys))
            remedy = f"This basis takes {known}." if known else "Remove it."
            raise FormulaError(f"In {self.term}, xt's {key!r} is not available. {remedy}")
        return parts

    def partition(self, name: str, total: int) -> list[int]:
        """Sizes of groups that add up to `total`; by default, all ones."""
        if self.values.get(name) is None:
            return [1] * total
        sizes = _as_tuple(self.values[name])
        if not all(_is_whole(size, least=1) for size in sizes) or sum(sizes) != total:
            raise self.invalid(name, f"positive whole numbers that add up to {total}")
        return [int(size) for size in sizes]

    def invalid(self, name: str, expected: str) -> FormulaError:
        return FormulaError(
            f"In {self.term}, {name} must be {expected}, not {self.values[name]!r}."
        )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def _equals(value: Any, number: int) -> bool:
    return not isinstance(value, bool) and value == number


def _is_whole(value: Any, least: int) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return float(value).is_integer() and float(value) >= least
