"""One factor under its several spellings: g, factor(g), as.factor(g), ordered(g) and C(g)."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd

from gamncv.errors import GamError
from gamncv.formula import Design, Term, Variable
from gamncv.formula.expressions import builtin_name
from gamncv.formula.parser import Call, Name, Node, children, label
from gamncv.formula.variables import Encoder

FACTORS = ("factor", "as.factor", "C", "ordered", "as.ordered")
FACTOR_CALL = re.compile(
    rf"(?<![\w.])(?:{'|'.join(map(re.escape, FACTORS))})\("
    r"(?=((?:[^(),]|\([^()]*\))+)(,(?:[^()]|\([^()]*\))*)?\))"
)
"""The start of such a call in a label. The groups are its first argument and its others."""


def underlying(encoder: Encoder, node: Node) -> Node:
    """The expression without the calls that only make a factor of it, or order its levels."""
    while isinstance(node, Call) and _is_builtin(encoder, node, *FACTORS, "I", "("):
        inner = node.arguments[0] if node.arguments else dict(node.keywords).get("x")
        if inner is None or "labels" in dict(node.keywords):
            break
        node = inner
    return node


def is_factor_of(encoder: Encoder, variable: Variable, name: str) -> bool:
    """Whether the variable is a factor whose levels are the values of this column."""
    return bool(variable.levels) and underlying(encoder, variable.expression) == Name(name)


def fixed_by(encoder: Encoder, factor: str) -> list[str]:
    """The variables that a level of this factor fixes: g and I(g == 'a') for factor(g)."""
    whole = underlying(encoder, encoder.variables[factor].expression)
    known = [whole]
    if isinstance(whole, Call) and _is_builtin(encoder, whole, "interaction"):
        known += [underlying(encoder, part) for part in whole.arguments]

    def is_fixed(node: Node) -> bool:
        if node in known:
            return True
        if isinstance(node, Name):
            return node.name not in encoder.types
        return all(map(is_fixed, children(node)))

    return [key for key, variable in encoder.variables.items() if is_fixed(variable.expression)]


def plain(text: str, factors: Collection[str] | None = None) -> str:
    """A label without spaces, backticks or the calls that make `factors`, by default any."""
    text = _squeezed(text)
    for start in reversed([call.start() for call in FACTOR_CALL.finditer(text)]):
        text = _unwrapped(text, start, factors)
    # A call may have been too deep to match until those within it were gone.
    for call in FACTOR_CALL.finditer(text):
        if (shorter := _unwrapped(text, call.start(), factors)) != text:
            return plain(shorter, factors)
    return text


def respelt(name: Any, known: Iterable[str]) -> Any:
    """The one of the known names that this stands for, or else the name as it is."""
    known = list(known)
    if not isinstance(name, str) or name in known:
        return name
    return next((other for other in known if plain(str(other)) == plain(name)), name)


def terms_called(design: Design, wanted: str, names: Sequence[tuple[Term, str]]) -> list[Term]:
    """Of terms and their names, those that match best: exactly, or but for spaces or spelling."""

    def same_variables(term: Term, name: str) -> bool:
        variables = [design.variables[key] for key in term.inputs]
        bare = [underlying(design.encoder, v.expression) for v in variables if v.levels]
        factors = [plain(label(node)) for node in bare]
        return plain(name, factors) == plain(wanted, factors)

    return (
        [term for term, name in names if name == wanted]
        or [term for term, name in names if _squeezed(name) == _squeezed(wanted)]
        or [term for term, name in names if same_variables(term, name)]
    )


def written_as(design: Design) -> list[tuple[Term, str]]:
    """The terms that came from a call such as (1 + x | g), each with that call."""
    bases: Any = [term.smooth and term.smooth.basis for term in design.terms]
    pairs = zip(design.terms, bases, strict=True)
    return [(t, b.term) for t, b in pairs if b and t.label[0] == "(" and b.term != t.label]


def as_labels(argument: str, given: Any) -> list[str]:
    """One label of a term, or several."""
    several = pd.api.types.is_list_like(given) and not isinstance(given, pd.DataFrame)
    labels = list(given) if several else [given]
    for one in labels:
        if not isinstance(one, str):
            raise GamError(
                f"There is no term {one!r:.80}. Give {argument}= the labels of terms as the "
                "summary has them, such as 's(x)'."
            )
    return labels


def _is_builtin(encoder: Encoder, call: Call, *names: str) -> bool:
    return builtin_name(call) in names and call.function not in encoder.evaluator.functions


def _squeezed(text: str) -> str:
    return text.replace(" ", "").replace("`", "")


def _unwrapped(text: str, start: int, factors: Collection[str] | None) -> str:
    call = FACTOR_CALL.match(text, start)
    if call is None or (factors is not None and call[1] not in factors):
        return text
    return text[:start] + call[1] + text[max(call.end(1), call.end(2)) + 1 :]
