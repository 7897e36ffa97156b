"""What a formula asks for: its response, intercept, parametric terms, smooths and offsets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, repeat

from gamncv.errors import FormulaError
from gamncv.formula.interactions import Product, expand
from gamncv.formula.options import NO_OBJECTS, Objects, literal
from gamncv.formula.parser import parse, split_list
from gamncv.formula.tree import Call, Constant, Node, is_call, label, walk
from gamncv.smooths import Spec
from gamncv.smooths.registry import find_basis

SMOOTHS = ("s", "te", "ti", "t2")


@dataclass(frozen=True)
class SmoothCall:
    spec: Spec
    variables: tuple[Node, ...]
    """The expressions that the spec's keys stand for, `by` among them."""


@dataclass(frozen=True)
class Formula:
    """The right side of one formula, and the linear predictors that it adds to."""

    text: str
    predictors: tuple[int, ...]
    intercept: bool
    parametric: tuple[Product, ...]
    smooths: tuple[SmoothCall, ...]
    offsets: tuple[Node, ...]

    @property
    def covariates(self) -> list[Node]:
        products = [*self.parametric, *(smooth.variables for smooth in self.smooths)]
        return [variable for product in products for variable in product]


def read_formulas(
    formula: str | Sequence[str], objects: Objects = NO_OBJECTS
) -> tuple[Node, list[Formula]]:
    """The response, and the terms of each formula. Options may name the `objects`."""
    texts = split_list(formula) if isinstance(formula, str) else formula
    if not (isinstance(texts, Sequence) and texts and all(isinstance(t, str) for t in texts)):
        raise FormulaError(
            "The formula must be a string such as 'y ~ s(x)', or a list of strings with one for "
            f"each linear predictor. This is a {type(formula).__name__}."
        )
    lefts, rights = zip(*map(parse, texts), strict=True)
    if lefts[0] is None:
        raise FormulaError(f"{texts[0]!r} has no response. Name one before '~', as in 'y ~ s(x)'.")

    K, own = 1 + lefts.count(None), count(1)
    predictors = [(0,)] + [
        (next(own),) if left is None else _shared_predictors(left, K) for left in lefts[1:]
    ]
    return lefts[0], list(map(_formula, texts, rights, count(), predictors, repeat(objects)))


def _shared_predictors(left: Node, K: int) -> tuple[int, ...]:
    """The 1 + 2 of "1 + 2 ~ s(x) - 1", counted from zero."""
    numbers = set()
    for added, node in _summands(left):
        if not (added and isinstance(node, Constant) and node.value in range(1, K + 1)):
            raise FormulaError(
                f"Only the first formula has a response, but a later one starts with {left}. "
                "Write '~ s(z)' for a further linear predictor, or '1 + 2 ~ s(z) - 1' for terms "
                f"that predictors share, with numbers from 1 to {K}. For several responses, as "
                "in mgcv's mvn, fit a model to each."
            )
        numbers.add(literal(node) - 1)
    return tuple(sorted(numbers))


def _formula(
    text: str, right: Node, position: int, predictors: tuple[int, ...], objects: Objects
) -> Formula:
    intercept = True
    terms: dict[frozenset[Node], Product] = {}
    written: list[Node] = []
    for added, node in _summands(right):
        if isinstance(node, Constant) and node.value in (0, 1):
            intercept = added == (node.value == 1)
            continue
        variables, products = expand(node)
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
    return Formula(text, predictors, intercept, tuple(parametric), tuple(smooths), tuple(offsets))


def _summands(node: Node, added: bool = True) -> Iterator[tuple[bool, Node]]:
    """The parts of a sum, and whether each is added or taken away."""
    match node:
        case Call("+" | "(", operands):
            for operand in operands:
                yield from _summands(operand, added)
        case Call("-", operands):
            for position, operand in enumerate(operands):
                is_minuend = position == 0 and len(operands) > 1
                yield from _summands(operand, added == is_minuend)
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
