"""Multiplying out a*b, a/b and (a + b)^2.

formulaic does the algebra. It sees only the aliases v0, v1, ..., never a user's names or calls,
which it would read as Python.
"""

from math import comb, prod
from typing import TypeAlias

import formulaic

from gamncv.errors import FormulaError
from gamncv.formula.tree import OPERATORS, Call, Constant, Name, Node, is_call

MAX_TERMS = 5_000

Product: TypeAlias = tuple[Node, ...]
"""The variables of one term: one for a main effect, more for an interaction."""


def expand(node: Node) -> tuple[list[Node], list[Product]]:
    """The variables that part of a formula mentions, and the terms that it stands for."""
    aliases: dict[Node, str] = {}
    text, _ = _spell(node, aliases)
    if node in aliases:
        return [node], [(node,)]
    variables = {alias: variable for variable, alias in aliases.items()}
    terms = formulaic.SimpleFormula.from_spec(f"0 + {text}")
    products = [tuple(variables[factor.expr] for factor in term.factors) for term in terms]
    return list(aliases), products


def _spell(node: Node, aliases: dict[Node, str]) -> tuple[str, int]:
    """The text for formulaic, and a bound on the number of terms that it makes."""
    match node:
        case Call("(", (inside,)):
            return _spell(inside, aliases)
        case Call("^", (base, Constant(float(power)))) if power >= 1 and power.is_integer():
            text, count = _spell(base, aliases)
            # A repeated product drops duplicates as it goes, which formulaic's power does not.
            degree = min(int(power), count, MAX_TERMS.bit_length())
            operator, texts = "*", [text] * degree
            bound = sum(comb(count, size) for size in range(1, degree + 1))
        case Call("+" | "-" | "*" | ":" | "/" | "%in%" as operator, (_, _, *_) as operands):
            spelled = [_spell(operand, aliases) for operand in operands]
            texts, counts = [text for text, _ in spelled], [count for _, count in spelled]
            if operator == "%in%":
                # R nests within all the variables on the right, and adds no main effect for them.
                outer = [name for operand in operands[1:] for name in expand(operand)[0]]
                operator, texts = ":", [texts[0], *(aliases[name] for name in outer)]
            if operator == "*":
                bound = prod(count + 1 for count in counts) - 1
            else:
                bound = prod(counts) if operator == ":" else sum(counts)
        case _:
            _check_variable(node)
            return aliases.setdefault(node, f"v{len(aliases)}"), 1
    if bound > MAX_TERMS:
        raise FormulaError(
            f"{str(node)[:80]} makes more than {MAX_TERMS:,} terms. "
            "List the interactions that you need, or limit their order as in (a + b + c)^2."
        )
    return f"({operator.join(texts)})", bound


def _check_variable(node: Node) -> None:
    if node == Name("."):
        raise FormulaError("'.' for all other columns is not supported. Name each term.")
    if is_call(node, "|"):
        raise FormulaError(f"Write the random effect ({node}) as a smooth: s(g, bs='re').")
    if isinstance(node, Constant) or is_call(node, *OPERATORS):
        raise FormulaError(
            f"{node} is not a term. Put arithmetic inside I(), as in I(2 * x), and an unusual "
            "column name in `backticks`."
        )
