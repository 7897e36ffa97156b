"""The tree that a formula is parsed into, and how R prints it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"
"""What needs no backticks. The range holds the accents that are stored apart from their letter."""

SPACED_OPERATORS = frozenset(["+", "-", "*", "%in%", "<", "<=", ">", ">=", "==", "!=", "&", "|"])
TIGHT_OPERATORS = frozenset(["^", ":", "/", "%%", "%/%", "!"])
OPERATORS = SPACED_OPERATORS | TIGHT_OPERATORS


@dataclass(frozen=True)
class Name:
    name: str

    def __str__(self) -> str:
        return self.name if re.fullmatch(NAME, self.name) else f"`{self.name}`"


@dataclass(frozen=True)
class Constant:
    value: float | str | bool | None
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Call:
    """A function of some arguments.

    As in R, operators and the parenthesis "(" are functions too. A run of one operator, such as
    a + b + c, is a single call, so that a long formula makes a wide tree and not a deep one.
    """

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        parts = [str(argument) for argument in self.arguments]
        if self.function not in OPERATORS:
            parts += [f"{key} = {value}" for key, value in self.keywords]
            return f"{self.function.removesuffix('(')}({', '.join(parts)})"
        if len(parts) == 1:
            return self.function + parts[0]
        space = " " if self.function in SPACED_OPERATORS else ""
        return f"{space}{self.function}{space}".join(parts)


Node: TypeAlias = Name | Constant | Call


def label(node: Node) -> str:
    """What a variable is known by: a column's own name, or an expression as R prints it."""
    return node.name if isinstance(node, Name) else str(node)


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Call):
        return node.arguments + tuple(value for _, value in node.keywords)
    return ()


def walk(node: Node) -> Iterator[Node]:
    """Every node, from left to right, with arguments before the call that takes them."""
    for child in children(node):
        yield from walk(child)
    yield node


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions
