"""Families from mgcv's spelling, such as "Gamma(link=log)". The text is parsed, never run."""

import ast
import difflib
import inspect
import re
from typing import Any

from gamncv import families
from gamncv.errors import GamError
from gamncv.families.base import Family

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (getattr(families, name) for name in families.__all__)
    if kind not in (Family, families.Loss)
}
GLMMTMB = {"nbinom1": "nb", "nbinom2": "nb", "compois": "nb", "genpois": "nb", "t_family": "scat"}
"""The nearest families, where those with the nearest names would mislead."""
R_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and family in FAMILIES.values():
        family = family.name  # type: ignore[attr-defined]
    call = (
        re.fullmatch(r"\s*(?:\w+::)?([\w.]+)\s*(\(.*\))?\s*", family)
        if isinstance(family, str)
        else None
    )
    if call is None:
        raise GamError(
            f"family={family!r} is not a family. Give one from gamncv.families, or a string "
            'such as "poisson" or "Gamma(link=log)".'
        )
    kind = _find(call[1])
    try:
        args, options = _arguments(call[2] or "()")
        inspect.signature(kind).bind(*args, **options)
    except (
        SyntaxError,
        ValueError,
        TypeError,
        ArithmeticError,
        RecursionError,
        MemoryError,
    ) as error:
        names = ", ".join(inspect.signature(kind).parameters)
        raise GamError(
            f"Cannot read family={family!r}. {kind.name}() takes {names}, each a number or a name."
        ) from error
    if kind is families.GroupedFamilies and isinstance(
        members := [*args, *options.values()][0], tuple
    ):
        return kind(tuple(map(as_family, members)))
    return kind(*args, **options)


def _find(name: str) -> type[Family]:
    for known, kind in FAMILIES.items():
        if name.lower().replace("_", ".") == known.lower():
            return kind
    close = [GLMMTMB[name]] if name in GLMMTMB else difflib.get_close_matches(name, FAMILIES, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise GamError(f"There is no family {name!r}. {hint}The families are: {', '.join(FAMILIES)}.")


def _arguments(text: str) -> tuple[list[Any], dict[str, Any]]:
    text = re.sub(r"""["']?1\s*/\s*mu\s*\^\s*2["']?""", '"1/mu^2"', text)
    text = re.sub(r"(?<=[=,])\s*(mu\s*\^\s*[23]|mu\s*\(1\s*-\s*mu\))", r'"\1"', text)
    text = re.sub(r"([A-Za-z]\w*)\.(\w+\s*=)", r"\1_\2", text)  # R's min.df is min_df
    call = ast.parse(f"family{text}", mode="eval").body
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError("not one call")
    return [_literal(a) for a in call.args], {str(k.arg): _literal(k.value) for k in call.keywords}


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Name(id=name):
            return R_CONSTANTS.get(name, name)
        case ast.Call(func=ast.Name(id="c" | "list"), args=items, keywords=[]):
            return tuple(map(_literal, items))
        case ast.Call(func=ast.Name(id="power"), args=[power], keywords=[]):
            return {0: "log", 1: "identity"}.get(x := max(_literal(power), 0), f"mu^{x:.15g}")
        case ast.Call() | ast.Attribute():  # a family within another, which is read in its turn
            return ast.unparse(node)
        case ast.BinOp(op=ast.Div()):
            return float(_literal(node.left)) / float(_literal(node.right))
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return tuple(map(_literal, items))
    return ast.literal_eval(node)
