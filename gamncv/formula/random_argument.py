"""nlme's spellings of random effects, which `gamm()` takes as `random=`, as terms of a formula."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gamncv.errors import FormulaError, brief
from gamncv.formula.bars import Bar, grouping_variable
from gamncv.formula.parser import (
    DOUBLE_BAR,
    NAME,
    Call,
    Name,
    Node,
    is_call,
    label,
    parse,
    split_list,
)
from gamncv.formula.terms import joined

PD_CLASSES = {
    "pdSymm": "|",
    "pdLogChol": "|",
    "pdNatural": "|",
    "pdDiag": "diag",
    "pdIdent": "homdiag",
    "pdCompSymm": "homcs",
}
"""nlme's classes of covariance matrix, and the structure of the bar term that each stands for."""

CALL = re.compile(r"\s*(?:nlme::|mgcv::)?(\w+)\s*\((.*)\)\s*", re.DOTALL)
NAMED = re.compile(rf"""\s*({NAME}|`[^`]+`|"[^"]+"|'[^']+')\s*=(.*)""", re.DOTALL)


class RandomArgument(NamedTuple):
    terms: list[str]
    """What to add to the formula."""
    groups: tuple[str, ...]
    """The columns of the grouping factors, outermost first."""


class _Unreadable(Exception):
    """With what to write instead."""


def read_random(random: Any) -> RandomArgument:
    """As in nlme, each grouping factor is nested in those before it."""
    terms, factors = [], dict[Node, None]()
    try:
        for level, blocks in _levels(random):
            factors |= dict.fromkeys(level)
            groups = joined(tuple(factors))
            terms += [str(Bar(effects, groups, structure)) for effects, structure in blocks]
    except _Unreadable as error:
        raise FormulaError(f"Cannot read random={brief(random)}. {error}") from None
    return RandomArgument(terms, tuple(map(label, factors)))


Block = tuple[Node, str]
"""Some effects, and the structure of their covariance."""

USAGE = (
    "Give each grouping factor a formula, as in {'Subject': '~age'} or '~age | Subject', with "
    "'pdDiag(~age)' for independent effects."
)


def _levels(random: Any) -> Iterator[tuple[list[Node], list[Block]]]:
    """From the outermost level of grouping to the innermost, its factors and their effects."""
    entries: list[tuple[str | None, Any]] = []
    if isinstance(random, Mapping):
        entries = [(re.sub("^`(.+)`$", r"\1", str(name)), text) for name, text in random.items()]
    elif isinstance(random, str):
        entries = [*map(_named, split_list(random))]
    elif isinstance(random, list | tuple):
        entries = [(None, text) for text in random]
    if not entries or not all(isinstance(text, str) for _, text in entries):
        raise _Unreadable(USAGE)
    for name, text in entries:
        if name is not None:
            yield [Name(name)], list(_blocks(text))
            continue
        if not (bar := Bar.of(_right_side(text))) or bar.structure != "|":
            raise _Unreadable(USAGE)
        for level in _operands(bar.groups, "/"):
            factors = [*map(grouping_variable, _operands(level, ":"))]
            if any(is_call(factor, "+", "-", "*", "/", "%in%") for factor in factors):
                raise _Unreadable(
                    "Its factors are nested, as in '~1 | outer/inner'. For crossed factors, add "
                    "terms such as (1 | a) + (1 | b) to the formula."
                )
            yield factors, [(bar.effects, "|")]


def _blocks(text: str) -> Iterator[Block]:
    """The sets of a group's effects that are independent of each other."""
    structure = "|"
    if call := CALL.fullmatch(text):
        (key, text), *others = map(_named, split_list(f"list({call[2]})"))
        if call[1] not in (*PD_CLASSES, "pdBlocked"):
            raise _Unreadable(f"In place of {call[1]}, use {', '.join(PD_CLASSES)} or pdBlocked.")
        if others or key not in (None, "form", "value"):
            raise _Unreadable(
                "A covariance takes its formula alone, as in 'pdDiag(~age)' or "
                "'pdBlocked(list(~1, pdIdent(~f - 1)))'. It needs no starting values."
            )
        if call[1] == "pdBlocked":
            for block in split_list(text):
                yield from _blocks(_named(block)[1])
            return
        structure = PD_CLASSES[call[1]]
    if is_call(effects := _right_side(text), "|", DOUBLE_BAR):
        raise _Unreadable(f"A formula with a name takes no bar. {USAGE}")
    yield effects, "|" if str(effects) == "1" else structure


def _named(text: str) -> tuple[str | None, str]:
    """The name and the value of one of R's arguments."""
    named = NAMED.fullmatch(text)
    return (named[1].strip("`'\""), named[2]) if named else (None, text)


def _right_side(text: str) -> Node:
    if not text.lstrip().startswith("~"):
        raise _Unreadable(USAGE)
    try:
        return parse(text)[1]
    except FormulaError as error:
        raise _Unreadable(str(error)) from None


def _operands(node: Node, operator: str) -> list[Node]:
    if isinstance(node, Call) and is_call(node, "(", operator):
        return [inner for part in node.arguments for inner in _operands(part, operator)]
    return [node]
