"""From the text of a formula to a tree of names, constants and calls.

formulaic multiplies out the terms (see `terms`), but it does not read them. It parses each call as
Python, so it rejects R's log(x.1), I(x %% 2) and I(!a) and reads x^2 as an exclusive or; and it
evaluates calls with eval, which would let a formula or a saved model run any code.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from gamncv.errors import FormulaError

NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"
"""What needs no backticks. The range holds the accents that are stored apart from their letter."""

SPACED_OPERATORS = frozenset(["+", "-", "*", "%in%", "<", "<=", ">", ">=", "==", "!=", "&", "|"])
DOUBLE_BAR = "||"
"""It means independence in a random effect. Elsewhere it is `|`, and is written so."""
TIGHT_OPERATORS = frozenset(["^", ":", "/", "%%", "%/%", "!"])
OPERATORS = SPACED_OPERATORS | TIGHT_OPERATORS | {DOUBLE_BAR}


@dataclass(frozen=True)
class Name:
    name: str
    quoted: bool = field(default=False, compare=False, repr=False)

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
        if self.function == "[":
            return "{}[{}]".format(*parts)
        if self.function not in OPERATORS:
            parts += [f"{key} = {value}" for key, value in self.keywords]
            return f"{self.function.removesuffix('(')}({', '.join(parts)})"
        if len(parts) == 1:
            return self.function + parts[0]
        space = "" if self.function in TIGHT_OPERATORS else " "
        return f"{space}{self.function.replace(DOUBLE_BAR, '|')}{space}".join(parts)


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


# Text to a tree, in R's spelling or Python's.
#
# The grammar is the whole list of what a formula can say: names, constants, operators, lists and
# calls of named functions. It has no attributes or lambdas, and only options have subscripts.
# Nothing in it is ever handed to Python to run.


MAX_LENGTH = 100_000
MAX_DEPTH = 50

TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*|(?:mgcv|splines|stats|base|survival)::)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    | (?P<name>{NAME})
    | (?P<backticks>`[^`]+`)
    | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^:%<>&|!~=,$()\[\]{{}}])
    | (?P<stray>.)""",
    re.VERBOSE,
)
SYNONYMS = {"**": "^", "&&": "&"}
DIVISIONS = {"//": "%/%", "%": "%%"}
"""Python's hold their operands as * does, and R's more tightly."""
ESCAPE = re.compile(r"""\\(["'\\nt]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5})""")

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

# How tightly each operator holds its operands, as in R.
INFIX = (
    {"|": 1, DOUBLE_BAR: 1, "&": 2}
    | dict.fromkeys(COMPARISONS, 4)
    | {
        "+": 5,
        "-": 5,
        "*": 6,
        "/": 6,
        "%": 6,
        "//": 6,
        "%%": 7,
        "%/%": 7,
        "%in%": 7,
        ":": 8,
        "^": 10,
    }
)
PREFIX = {"!": 3, "+": 9, "-": 9}

TRUE, FALSE = Constant(True, "TRUE"), Constant(False, "FALSE")
WORDS = {
    **dict.fromkeys(["TRUE", "True"], TRUE),
    **dict.fromkeys(["FALSE", "False"], FALSE),
    **dict.fromkeys(["NULL", "None"], Constant(None, "NULL")),
    **dict.fromkeys(["NA", "np.nan"], Constant(None, "NA")),
    **dict.fromkeys(["Inf", "np.inf"], Constant(np.inf, "Inf")),
}
ABBREVIATIONS = {"T": TRUE, "F": FALSE}
FLAGS = """raw ordered intercept right include.lowest ordered_result center scale na.rm drop
lex.order""".split()  # noqa: SIM905
"""The arguments in which T is TRUE even beside a column of that name."""


def truth_value(node: Node) -> Constant | None:
    """What a bare T or F stands for, where it does not name a column."""
    return ABBREVIATIONS.get(node.name) if isinstance(node, Name) and not node.quoted else None


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> tuple[Node | None, Node]:
    """The two sides of a formula, of which the left may be absent."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Use fewer terms or shorter names."
        )
    return Parser(text).formula()


def split_list(text: str) -> list[str]:
    """The formulas of R's "list(y ~ s(x), ~ s(z))", or else the one that the text is."""
    listed = re.fullmatch(r"\s*list\s*\((.*)\)\s*", text, re.DOTALL)
    if listed is None or len(text) > MAX_LENGTH:
        return [text]
    inside, depth, commas = listed[1], 0, [-1]
    for token in TOKEN.finditer(inside):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if depth < 0:
            return [text]
        if depth == 0 and token[0] == ",":
            commas.append(token.start())
    return [inside[start + 1 : end].strip() for start, end in pairwise([*commas, len(inside)])]


class Parser:
    """Precedence climbing over a stack of tokens, whose top is the next to be read."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.depth, self.in_option = 0, False
        tokens = [
            Token(str(match.lastgroup), SYNONYMS.get(match[0], match[0]), match.start())
            for match in TOKEN.finditer(text)
            if match.lastgroup != "space"
        ]
        self.tokens = [Token("end", "", len(text.rstrip())), *reversed(tokens)]

    def formula(self) -> tuple[Node | None, Node]:
        left = None if self.next.text == "~" else self.expression()
        self.expect("~", "'~' between the response and the terms, as in 'y ~ s(x)'")
        right = self.expression()
        self.expect("", "'+' or the end of the formula (put a name with spaces in `backticks`)")

        # Alternating operators deepen the tree without deepening the parser's own recursion.
        level = [right] if left is None else [left, right]
        for _ in range(MAX_DEPTH):
            level = [child for node in level for child in children(node)]
        if level:
            raise _too_deep()
        return left, right

    def expression(self, floor: int = 0) -> Node:
        """The longest expression whose operators all hold more tightly than `floor`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _too_deep()
        node = self.operand()
        while (power := INFIX.get(self.next.text, 0)) > floor:
            operator, operands = self.next.text, [node]
            while self.accept(operator):
                # Only ^ groups from the right.
                operands.append(self.expression(power - 1 if operator == "^" else power))
                if operator in COMPARISONS and self.next.text in COMPARISONS:
                    raise self.error("'&' between two comparisons, as in 0 < x & x < 1")
            if operator in DIVISIONS:
                operator = DIVISIONS[operator]
                operands = [_bracketed(part, first=not j) for j, part in enumerate(operands)]
            node = Call(operator, tuple(operands))
        self.depth -= 1
        return node

    def operand(self) -> Node:
        kind, text, _ = self.next
        if kind in ("end", "stray", "symbol") and text not in (*PREFIX, "(", "[", "{"):
            raise self.error("a name, a number or '('")
        self.tokens.pop()
        if kind == "number":
            return _number(text)
        if kind == "string":
            return _string(text)
        if kind == "backticks":
            return Name(text[1:-1], quoted=True)
        if kind == "name":
            return self.call(text) if self.accept("(") else WORDS.get(text, self.subscripted(text))
        if text in PREFIX:
            return Call(text, (self.expression(PREFIX[text]),))
        return self.braces() if text == "{" else self.brackets(text)

    def subscripted(self, name: str) -> Node:
        """In an option, an object may have R's subscripts: k[2], maps$nb or maps[["nb"]]."""
        node: Node = Name(name)
        while self.in_option and self.next.text in ("$", "["):
            if self.accept("$"):
                if self.next.kind != "name":
                    raise self.error("a name after '$'")
                node = Call("[", (node, _string(f'"{self.tokens.pop().text}"')))
                continue
            depth = self.accept("[") + self.accept("[")
            node = Call("[", (node, self.expression()))
            for _ in range(depth):
                self.expect("]", "']'")
        return node

    def call(self, function: str) -> Node:
        arguments, keywords = self.arguments(")")
        match function, arguments, keywords:
            case "Q", (Constant(str(name)),), ():
                return Name(name, quoted=True)
        return Call("list" if function == "dict" else function, arguments, keywords)

    def brackets(self, opening: str) -> Node:
        """A parenthesis, or a Python list or tuple, which becomes R's c() or list()."""
        items, keywords = self.arguments(")" if opening == "(" else "]")
        if opening == "(" and len(items) == 1 and not keywords:
            return Call("(", items)
        nested = any(is_call(item, "c", "list") for item in items)
        return Call("list" if nested or keywords else "c", items, keywords)

    def braces(self) -> Node:
        """A Python dict, or formulaic's {x + z} for I(x + z)."""
        if self.at_keyword(":"):
            return Call("list", *self.arguments("}", separator=":"))
        inside = self.expression()
        self.expect("}", "'}'")
        return Call("I", (inside,))

    def arguments(
        self, closing: str, separator: str = "="
    ) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.accept(closing):
            if self.at_keyword(separator):
                key = self.next.text.strip("'\"`")
                if key in keywords:
                    raise self.error("each argument only once")
                del self.tokens[-2:]
                outer, self.in_option = self.in_option, key != "by"
                value, self.in_option = self.expression(), outer
                keywords[key] = (truth_value(value) if key in FLAGS else None) or value
            else:
                arguments.append(self.expression())
            if self.next.text != closing:
                self.expect(",", f"',' or '{closing}'")
        return tuple(arguments), tuple(keywords.items())

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def at_keyword(self, separator: str) -> bool:
        is_key = self.next.kind in ("name", "string", "backticks")
        return is_key and self.tokens[-2].text == separator

    def accept(self, text: str) -> bool:
        """Step over the next token if it is this one."""
        found = self.next.text == text
        if found:
            self.tokens.pop()
        return found

    def expect(self, text: str, description: str) -> None:
        if not self.accept(text):
            raise self.error(description)

    def error(self, expected: str) -> FormulaError:
        kind, text, position = self.next
        if text in ("$", "["):
            expected += ". It has no subscripts, so make a column, or pass a value in objects="
        if kind == "end":
            found = "ends"
        elif kind == "stray" and text in "'\"`":
            found = f"has a {text} that is never closed"
        else:
            found = f"has {text[:40]!r}"
        start = max(position - 60, 0)
        excerpt = re.sub(r"\s", " ", self.text[start : position + 30])
        return FormulaError(
            f"The formula {found} where it needs {expected}:\n"
            f"    {excerpt}\n    {' ' * (position - start)}^"
        )


def _bracketed(operand: Node, first: bool) -> Node:
    """As it must be written beside one of R's divisions."""
    looser = ("*", "/") if first else ("%%", "%/%", "%in%")
    return Call("(", (operand,)) if is_call(operand, *looser) else operand


def _number(text: str) -> Constant:
    """R prints 15 digits, in fixed notation unless scientific notation is shorter."""
    value = float(digits := text.removesuffix("L"))
    if digits.isdecimal() and 2**53 <= value < 2**128 and Decimal(f"{value:.15g}") != int(digits):
        return Constant(int(digits), digits)  # an id, of which every digit counts
    rounded = float(f"{value:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-", exp_digits=2)
    return Constant(value, min(fixed, scientific, key=len))


def _string(text: str) -> Constant:
    value = ESCAPE.sub(lambda found: found[0].encode().decode("unicode_escape"), text[1:-1])
    return Constant(value, '"' + re.sub(r'(["\\])', r"\\\1", value) + '"')


def _too_deep() -> FormulaError:
    return FormulaError(
        f"The formula is nested more than {MAX_DEPTH} deep. "
        "Compute the inner part as a column of the data."
    )
