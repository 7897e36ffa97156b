"""Data in parts, which may live in this process or on a cluster's workers.

Nothing else in the fitter knows which. It sends a function to the parts, and adds up what
comes back.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

T = TypeVar("T", covariant=True)
U = TypeVar("U")


class Parts(Protocol[T]):
    @property
    def hosts(self) -> int:
        """How many processes hold the parts."""

    @property
    def count(self) -> int:
        """How many parts there are."""

    def each(self, function: Callable[..., U], *args: Any) -> list[U]:
        """function(part, *args) for each part in order. The results should be small."""

    def derive(self, function: Callable[..., U], *args: Any) -> "Parts[U]":
        """The same, with each result kept where its part is."""


@dataclass(frozen=True)
class Whole(Generic[T]):
    """A single part, in this process."""

    part: T
    hosts = count = 1

    def each(self, function: Callable[..., U], *args: Any) -> list[U]:
        return [function(self.part, *args)]

    def derive(self, function: Callable[..., U], *args: Any) -> Parts[U]:
        return Whole(function(self.part, *args))


def add_up(summands: Iterable[Any]) -> Any:
    """The sum of arrays, or of tuples entry by entry. None stands for an empty sum."""
    total = None
    for summand in summands:
        if total is None or summand is None:
            total = summand if total is None else total
        elif isinstance(total, tuple):
            total = tuple(a + b for a, b in zip(total, summand, strict=True))
        else:
            total = total + summand
    return total
