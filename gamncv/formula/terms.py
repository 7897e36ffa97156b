"""From a formula's tree to its parametric terms, smooths and offsets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, repeat
from math import comb, prod
from typing import Any, Self, TypeAlias

import formulaic
import numpy as np
import pandas as pd

from gamncv.errors import FormulaError, brief
from gamncv.formula.bars import BARS, Bar
from gamncv.formula.expressions import NO_OBJECTS, Functions, Objects, literal, names_in
from gamncv.formula.parser import (
    OPERATORS,
    Call,
    Constant,
    Name,
    Node,
    is_call,
    label,
    parse,
    split_list,
    walk,
)
from gamncv.reuse import reused
from gamncv.smooths import Spec
from gamncv.smooths.basis import find_basis

# Multiplying out a*b, a/b and (a + b)^2.
#
# formulaic does the algebra. It sees only the aliases v0, v1, ..., never a user's names or calls,
# which it would read as Python.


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
    products = [tuple(variables[factor.expr] for factor in term.factors) for term in _terms(text)]
    return list(aliases), products


def _terms(text: str) -> formulaic.SimpleFormula:
    return formulaic.SimpleFormula.from_spec(f"0 + {text}")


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
            if operator == "/" and "-" in texts[0] and not len(_terms(texts[0])):
                raise FormulaError(
                    f"In {node}, {operands[0]} leaves no term to nest within. Remove it, or put "
                    "arithmetic inside I()."
                )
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
    if bar := Bar.of(node):
        raise FormulaError(f"The random effect {bar} must be a term of its own. Add it with +.")
    if isinstance(node, Constant) or is_call(node, *OPERATORS):
        raise FormulaError(
            f"{node} is not a term. Put arithmetic inside I(), as in I(2 * x), and an unusual "
            "column name in `backticks`."
        )


SMOOTHS = ("s", "te", "ti", "t2")


@dataclass(frozen=True)
class SmoothCall:
    spec: Spec
    variables: tuple[Node, ...]
    """The expressions that the spec's keys stand for, `by` among them."""


@dataclass(frozen=True)
class RandomCall:
    """A random effect in lme4's notation, such as (1 + x | g), for one grouping factor."""

    text: str
    """The whole term, which may be for several nested factors."""
    bar: Bar
    """The part of it that is for this one."""
    group: Node
    """The expression that gives each row's group."""
    intercept: bool
    products: tuple[Product, ...]


@dataclass(frozen=True)
class Formula:
    """The right side of one formula, and the linear predictors that it adds to."""

    text: str
    predictors: tuple[int, ...]
    intercept: bool
    parametric: tuple[Product, ...]
    smooths: tuple[SmoothCall, ...]
    offsets: tuple[Node, ...]
    random: tuple[RandomCall, ...] = ()

    @property
    def covariates(self) -> list[Node]:
        products = [*self.parametric, *(smooth.variables for smooth in self.smooths)]
        products += [product for call in self.random for product in (*call.products, (call.group,))]
        return [variable for product in products for variable in product]


def read_formulas(
    formula: str | Sequence[str],
    objects: Objects = NO_OBJECTS,
    columns: Sequence[str] = (),
    joint: bool = False,
) -> tuple[Node, list[Formula]]:
    """The response, and the terms of each formula.

    Options may name the `objects`, and a dot stands for the `columns` that no response reads. If
    the responses are `joint`, every predictor's formula has one.
    """
    texts = split_list(formula) if isinstance(formula, str) else formula
    if not (isinstance(texts, Sequence) and texts and all(isinstance(t, str) for t in texts)):
        raise FormulaError(
            "The formula must be a string such as 'y ~ s(x)', or a list of strings with one for "
            f"each linear predictor. This is a {type(formula).__name__}."
        )
    lefts, rights = zip(*map(parse, texts), strict=True)
    if lefts[0] is None:
        raise FormulaError(f"{texts[0]!r} has no response. Name one before '~', as in 'y ~ s(x)'.")

    if joint:
        responses = tuple(left for left in lefts if left and names_in(left))
        lefts = (Call("cbind", responses), *(None if x in responses else x for x in lefts[1:]))
    read = {name for left in lefts if left for name in names_in(left)}
    rights = tuple(with_columns(right, [x for x in columns if x not in read]) for right in rights)
    K, own = 1 + lefts.count(None), count(1)
    predictors = [(0,)] + [
        (next(own),) if left is None else _shared_predictors(left, K) for left in lefts[1:]
    ]
    formulas = reused(
        "formulas",
        (rights, predictors, objects),
        lambda: list(map(_formula, texts, rights, count(), predictors, repeat(objects))),
    )
    return lefts[0], [replace(f, text=text) for f, text in zip(formulas, texts, strict=True)]


def joined(factors: Product) -> Node:
    """A product as it is written, such as a:b."""
    return Call(":", factors) if len(factors) > 1 else factors[0]


def with_columns(right: Node, columns: Sequence[str]) -> Node:
    """With the sum of the columns, if there are any, in place of each dot among the terms."""
    if not (names := tuple(map(Name, columns))):
        return right
    return with_dot(right, Call("(", (Call("+", names) if len(names) > 1 else names[0],)))


def with_dot(node: Node, meaning: Node) -> Node:
    """With something in place of each dot among the terms."""
    if isinstance(node, Call) and is_call(node, "(", *OPERATORS):
        return replace(node, arguments=tuple(with_dot(part, meaning) for part in node.arguments))
    return meaning if node == Name(".") else node


def _shared_predictors(left: Node, K: int) -> tuple[int, ...]:
    """The 1 + 2 of "1 + 2 ~ s(x) - 1", counted from zero."""
    numbers = set()
    for added, node in summands(left):
        if not (added and isinstance(node, Constant) and node.value in range(1, K + 1)):
            raise FormulaError(
                f"Only the first formula has a response, but a later one starts with {left}. "
                "Write '~ s(z)' for a further linear predictor, or '1 + 2 ~ s(z) - 1' for terms "
                f"that predictors share, with numbers from 1 to {K}. For several responses, use "
                "family='mvn'."
            )
        numbers.add(literal(node) - 1)
    return tuple(sorted(numbers))


def _formula(
    text: str, right: Node, position: int, predictors: tuple[int, ...], objects: Objects
) -> Formula:
    intercept = True
    terms: dict[frozenset[Node], Product] = {}
    written: list[Node] = []
    random: list[RandomCall] = []
    for added, node in summands(right):
        if isinstance(node, Constant) and node.value in (0, 1):
            intercept = added == (node.value == 1)
            continue
        if added and (bar := Bar.of(node)):
            if node is right and is_call(node, *BARS):
                raise _not_random(node)
            random += _random(bar)
            continue
        if is_call(node, *BARS) and added:
            raise _not_random(node)
        if bar := Bar.of(node):
            raise FormulaError(f"A formula cannot subtract the random effect {bar}. Leave it out.")
        variables, products = expand(node)
        if Name(".") in variables:
            raise FormulaError("'.' stands for the other columns of the data, and there are none.")
        written += variables
        for product in products:
            if added:
                terms.setdefault(frozenset(product), product)
            else:
                terms.pop(frozenset(product), None)

    parametric, smooths, offsets = [], [], []
    for product in terms.values():
        match product:
            case (Call(function) as call,) if function in SMOOTHS:
                smooths.append(_smooth(call, position, objects))
            case (Call("offset", (offset,), ()),):
                offsets.append(offset)
            case _:
                parametric.append(_parametric(product))

    # mgcv hands R the labels of the parametric terms, which R then orders for a second time.
    parametric = _in_order(parametric, written)
    parametric = _in_order(parametric, [node for product in parametric for node in product])
    parts = tuple(parametric), tuple(smooths), tuple(offsets), tuple(random)
    return Formula(text, predictors, intercept, *parts)


def _random(bar: Bar) -> Iterator[RandomCall]:
    """Groups need not be factors, and a/b stands for a and then for a:b."""
    effects = _formula("", bar.effects, 0, (), NO_OBJECTS)
    extras = effects.smooths or effects.offsets or effects.random
    if extras or not (effects.intercept or effects.parametric):
        raise _not_random(bar)
    for factors in expand(bar.groups)[1]:
        group = Call("factor" if len(factors) == 1 else "interaction", factors)
        own = replace(bar, groups=joined(factors))
        yield RandomCall(str(bar), own, group, effects.intercept, effects.parametric)


def _not_random(term: Node | Bar) -> FormulaError:
    return FormulaError(
        f"{term} is not a random effect. Put it in brackets, with an intercept or parametric "
        "terms before one bar, as in (1 + x | g). For random curves, use s(x, g, bs='fs')."
    )


def summands(node: Node, added: bool = True) -> Iterator[tuple[bool, Node]]:
    """The parts of a sum, and whether each is added or taken away."""
    match node:
        case Call("+" | "(", operands):
            for operand in operands:
                yield from summands(operand, added)
        case Call("-", operands):
            for position, operand in enumerate(operands):
                is_minuend = position == 0 and len(operands) > 1
                yield from summands(operand, added == is_minuend)
        case _:
            yield added, node


def _in_order(products: list[Product], variables: list[Node]) -> list[Product]:
    """Main effects before interactions, and within each term the variables as first mentioned."""
    rank = {variable: i for i, variable in enumerate(dict.fromkeys(variables))}
    return [tuple(sorted(term, key=rank.__getitem__)) for term in sorted(products, key=len)]


def _parametric(product: Product) -> Product:
    for node in product:
        if is_call(node, *SMOOTHS):
            raise FormulaError(
                f"{node} cannot be part of an interaction. Write s(x, by=g) for a smooth that "
                "differs with g, or te(x, z) for a smooth of two variables."
            )
        if is_call(node, "offset"):
            raise FormulaError(f"{node} must be a term of its own, with a single argument.")
    return product


def _smooth(call: Call, position: int, objects: Objects) -> SmoothCall:
    if not call.arguments:
        raise FormulaError(f"{call} has no variable. Write {call.function}(x).")
    for argument in call.arguments:
        if isinstance(argument, Constant) or is_call(argument, "c", "list"):
            raise FormulaError(
                f"In {call}, {argument} is not a variable. Write variables without quotes, "
                f"and options by name, as in {call.function}(x, k=20)."
            )
    keywords = dict(call.keywords)
    by = keywords.pop("by", None)
    if isinstance(by, Constant):
        if by.value is not None:
            raise FormulaError(f"In {call}, by must be a variable, written without quotes.")
        by = None
    try:
        options = {key: literal(value, objects) for key, value in keywords.items()}
    except FormulaError as error:
        # There is no use in passing the objects of a basis that does not exist.
        for bs in walk(keywords["bs"]) if "bs" in keywords else ():
            if isinstance(bs, Constant) and isinstance(bs.value, str):
                find_basis(str(call), bs.value)
        raise FormulaError(f"{call}: {error}") from None
    keys = tuple(map(label, call.arguments))
    spec = Spec(call.function, keys, None if by is None else label(by), options, position)
    return SmoothCall(spec, call.arguments if by is None else (*call.arguments, by))


DICTS = {
    "functions": "of functions by name, such as {'f': f}",
    "objects": "of values by name, such as {'nb': nb}",
    "knots": "by variable, such as {'hour': [0, 24]}",
    "paraPen": "of penalty matrices by term, such as {'g': S}",
}
"""The arguments that are dicts, and what each holds."""


@dataclass(frozen=True)
class Request:
    """The parsed formulas, and those of `gam()`'s arguments that shape or read their terms."""

    response: Node
    formulas: Sequence[Formula]
    weights: Any = None
    offset: Any = None
    """Each a column's name or an array. The offset belongs to the first linear predictor."""
    knots: Mapping[str, Any] | None = None
    select: bool = False
    paraPen: Mapping[str, Any] | None = None
    functions: Functions = field(default_factory=dict)
    """The user's own, by the names that the formula calls them. They get arrays (dates as days
    since 1970) or Categoricals, and must treat each row on its own."""
    drop_intercept: Any = False
    """Whether to code factors as beside an intercept and then leave it out; or that by formula."""
    drop_unused_levels: bool = True
    H: Any = None
    """A fixed penalty on all the coefficients."""

    @classmethod
    def of(
        cls,
        formula: str | Sequence[str],
        *,
        functions: Functions | None = None,
        objects: Mapping[str, Any] | None = None,
        columns: Sequence[str] = (),
        joint: bool = False,
        **options: Any,
    ) -> Self:
        functions = {} if functions is None else functions
        objects = (
            {} if objects is None or (isinstance(objects, Sequence) and not objects) else objects
        )
        if isinstance(options.get("knots"), pd.DataFrame):
            options["knots"] = dict(options["knots"].items())
        given = {**options, "functions": functions, "objects": objects}
        for name, form in DICTS.items():
            if not isinstance(value := given.get(name), Mapping | None):
                raise FormulaError(f"{name} must be a dict {form}, not {brief(value)}.")
        for name, function in functions.items():
            if not callable(function):
                raise FormulaError(
                    f"functions must be a dict of functions, but {name!r} is {brief(function)}."
                )
        if not isinstance(options.get("select", False), bool | np.bool_):
            raise FormulaError(f"select must be True or False, not {options['select']!r}.")
        return cls(*read_formulas(formula, objects, columns, joint), functions=functions, **options)

    @property
    def predictors(self) -> int:
        return 1 + max(k for formula in self.formulas for k in formula.predictors)
