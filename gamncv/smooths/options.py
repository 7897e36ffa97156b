"""Reading the keyword arguments of a smooth. None is ever ignored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

from gamncv.errors import FormulaError

NEAREST = {
    "fx": "an sp of 0 for this term, in gam(sp=...)",
    "sp": "gam(sp=...), where a negative entry is estimated",
    "id": "equal fixed values in gam(sp=...); without id, each smooth has its own sp",
    "pc": "the default constraint, under which the smooth sums to zero over the data",
    "xt": "gam(knots=...), which places the knots",
}
"""What to use in place of each of mgcv's other arguments."""


@dataclass(frozen=True)
class Options:
    """The keywords of one term. None, which is R's NA or NULL, asks for the default."""

    term: str
    values: Mapping[str, Any]

    def allow(self, names: Sequence[str]) -> None:
        """Refuse any other keyword, unless it only spells out mgcv's default."""
        for name, value in self.values.items():
            if name in names or (name in NEAREST and _is_off(name, value)):
                continue
            if name in NEAREST:
                raise FormulaError(
                    f"In {self.term}, mgcv's argument '{name}' is not available in gamncv. "
                    f"The nearest is {NEAREST[name]}."
                )
            known = [*names, "by"]
            guess = "".join(
                f" Did you mean '{n}'?" for n in get_close_matches(name.lower(), known, 1)
            )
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

    def flag(self, name: str, *, default: bool) -> bool:
        (value,) = self.each(name, 1)
        if value is not None and not isinstance(value, bool):
            raise self.invalid(name, "TRUE or FALSE")
        return default if value is None else value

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
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def _is_off(name: str, value: Any) -> bool:
    return all(v is None or (name == "fx" and v is False) for v in _as_tuple(value))


def _equals(value: Any, number: int) -> bool:
    return not isinstance(value, bool) and value == number


def _is_whole(value: Any, least: int) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return float(value).is_integer() and float(value) >= least
