"""R's update() of a formula, in which a dot stands for that side of the old one."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gamncv.errors import FormulaError, listing, warn
from gamncv.formula.bars import BARS, Bar
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import OPERATORS, Call, Constant, Name, Node, is_call, parse, walk
from gamncv.formula.terms import SMOOTHS, Product, expand, joined, summands, with_columns

DOT = Name(".")
NOTHING = Name("")
"""Stands for the terms of a formula that has none, and takes with it any product that it is in."""


def updated(old: str, new: str, columns: Sequence[str] = ()) -> str:
    """The new formula without its dots. Old terms stay as they were written, if they stay whole.

    A dot in the old formula stands for the `columns` that its response does not read. If those are
    not given, that dot is kept, and so is whatever is taken away from it.
    """
    (old_left, old_right), (left, right) = parse(old), parse(new)
    if left is None or left == DOT:
        left = old_left
    elif old_left is not None:
        left = _substituted(left, old_left)
    elif DOT in walk(left):
        raise FormulaError(f"{old!r} has no response for the dot in {left} to stand for.")

    responses = names_in(old_left) if old_left else []
    before = Sum()
    before.extend(with_columns(old_right, [name for name in columns if name not in responses]))
    after = Sum()
    after.extend(right, before)
    if left is not None and after.open:
        # An old response must not become one of the other columns.
        former = [Part(f"- {Name(name)}", {}) for name in responses if name not in names_in(left)]
        after.parts[after.open[0] + 1 : after.open[0] + 1] = former
    for term in after.absent:
        warn(
            f"The formula has no term {term} to remove, so nothing is removed for it. Write it as "
            f"it is in the formula, whose terms are {listing(before.texts() or ['1'], 12)}."
        )
    return f"{left or ''} ~ {after}".strip()


class Part(NamedTuple):
    """One summand, and the terms that it stands for."""

    text: str
    terms: dict[Hashable, Product | Bar]
    """By a key that is the same however the term is spelt."""


@dataclass
class Sum:
    """The right side of a formula, from which terms can be taken."""

    parts: list[Part] = field(default_factory=list)
    intercept: bool | None = None
    """None if nothing was said of it."""
    absent: list[str] = field(default_factory=list)
    """What was to be taken away and was not there."""

    def extend(self, right: Node, old: "Sum | None" = None) -> None:
        for added, node in summands(right):
            if isinstance(node, Constant) and node.value in (0, 1):
                self.intercept = added == (node.value == 1)
                continue
            if old is None or DOT not in walk(node):
                parts = [_part(node)]
            else:
                parts = old.parts if node == DOT else old.within(node)
                if added and old.intercept is not None and DOT in _variables(node):
                    self.intercept = old.intercept
            for part in parts:
                self.add(part) if added else self.remove(part)

    def within(self, node: Node) -> list[Part]:
        """The terms of an expression such as . * z or s(.), with this sum for its dot."""
        if DOT not in _variables(node):
            return [_part(_substituted(node, parse(f"~ {self}")[1]))]
        # Offsets and random effects are not multiplied, and carry over as they are.
        apart = [part for part in self.parts if _stands_apart(part)]
        others = _joined([part.text for part in self.parts if part not in apart])
        whole = _part(_substituted(node, parse(f"~ {others}")[1] if others else NOTHING))
        if self.open:
            return [whole, *apart]
        products = [term for term in whole.terms.values() if isinstance(term, tuple)]
        return [*(_alone(term) for term in products if NOTHING not in term), *apart]

    def add(self, part: Part) -> None:
        present = {key for own in self.parts for key in own.terms}
        if not part.terms or not part.terms.keys() <= present:
            self.parts.append(part)

    def remove(self, part: Part) -> None:
        kept = self.parts
        for term in part.terms.values():
            kept = [rest for own in kept for rest in _without(own, term)]
        if self.open and not _stands_apart(part) and not _is_smooth(part):
            kept = [*kept, Part(f"- {part.text}", {})]
        if kept == self.parts:
            self.absent.append(part.text)
        self.parts = kept

    @property
    def open(self) -> list[int]:
        """The parts whose dot stands for columns that are not known here."""
        return [
            i
            for i, part in enumerate(self.parts)
            if any(isinstance(term, tuple) and DOT in term for term in part.terms.values())
        ]

    def texts(self) -> list[str]:
        return [part.text for part in self.parts]

    def __str__(self) -> str:
        terms = _joined(self.texts())
        if self.intercept is False:
            return f"{terms} - 1" if terms else "0"
        return terms or "1"


def _joined(texts: Sequence[str]) -> str:
    return " ".join(t if t.startswith("- ") else f"+ {t}" for t in texts).removeprefix("+ ")


def _substituted(node: Node, meaning: Node, operand: bool = False) -> Node:
    """With the meaning in place of every dot, in brackets where an operator would split it."""
    if node == DOT:
        return Call("(", (meaning,)) if operand and is_call(meaning, *OPERATORS) else meaning
    if not isinstance(node, Call):
        return node
    operator = node.function in OPERATORS and node.function not in BARS
    arguments = tuple(_substituted(part, meaning, operator) for part in node.arguments)
    keywords = tuple((key, _substituted(value, meaning)) for key, value in node.keywords)
    return Call(node.function, arguments, keywords)


def _variables(node: Node) -> Iterator[Node]:
    """What the operators of a term combine."""
    if isinstance(node, Call) and is_call(node, "(", *OPERATORS) and not is_call(node, *BARS):
        for part in node.arguments:
            yield from _variables(part)
    else:
        yield node


def _part(node: Node) -> Part:
    if bar := Bar.of(node):
        nested = [replace(bar, groups=joined(factors)) for factors in expand(bar.groups)[1]]
        return Part(str(bar), {_key(each): each for each in nested})
    return Part(str(node), {_key(product): product for product in expand(node)[1]})


def _alone(term: Product | Bar) -> Part:
    return Part(str(term if isinstance(term, Bar) else joined(term)), {_key(term): term})


def _without(part: Part, term: Product | Bar) -> list[Part]:
    """The part itself if it lacks the term, and otherwise a part for each of its other terms."""
    left = [_less(own, term) for own in part.terms.values()]
    return [part] if left == [*part.terms.values()] else [_alone(own) for own in left if own]


def _less(own: Product | Bar, term: Product | Bar) -> Product | Bar | None:
    """What is left of a term. Of independent random effects, some may be taken."""
    if _key(own) == _key(term):
        return None
    if not (isinstance(own, Bar) and isinstance(term, Bar) and own.factors == term.factors):
        return own
    have, taken = _effects(own), _effects(term)
    independent = all(
        bar.structure in ("||", "diag") or (bar.structure == "|" and len(effects) == 1)
        for bar, effects in ((own, have), (term, taken))
    )
    rest = [text for key, text in have.items() if key not in taken]
    if not independent or len(rest) == len(have):
        return own
    effects = " + ".join(rest if "1" in rest else ["0", *rest])
    structure = "|" if rest == ["1"] else own.structure
    return Bar(parse(f"~ {effects}")[1], own.groups, structure) if rest else None


def _key(term: Product | Bar) -> Hashable:
    if isinstance(term, Bar):
        return frozenset(_effects(term)), term.factors, term.structure.replace("||", "diag")
    return frozenset(map(_in_one_order, term))


def _in_one_order(node: Node) -> Hashable:
    """The order of a function's named arguments means nothing."""
    if not isinstance(node, Call):
        return node
    keywords = frozenset((key, _in_one_order(value)) for key, value in node.keywords)
    return node.function, tuple(map(_in_one_order, node.arguments)), keywords


def _effects(bar: Bar) -> dict[Hashable, str]:
    effects = Sum()
    effects.extend(bar.effects)
    terms = {key: _alone(term).text for part in effects.parts for key, term in part.terms.items()}
    return terms if effects.intercept is False else {"1": "1", **terms}


def _stands_apart(part: Part) -> bool:
    return any(isinstance(term, Bar) or is_call(term[0], "offset") for term in part.terms.values())


def _is_smooth(part: Part) -> bool:
    return any(
        isinstance(term, tuple) and is_call(term[0], *SMOOTHS) for term in part.terms.values()
    )
