"""Reading nlme's calls, such as corAR1(0.5, form=~t|id) and varPower(form=~dose)."""

import re
from collections.abc import Mapping
from typing import Any

from gamncv.errors import FormulaError, suggestion
from gamncv.formula.expressions import literal
from gamncv.formula.parser import Call, Constant, Name, Node, is_call, parse

FORM = re.compile(r"~(?:`[^`]*`|\((?:`[^`]*`|[^()`])*\)|[^,()`])*")


def read_call(
    text: str, arguments: Mapping[str, str], what: str
) -> tuple[str, tuple[str, ...], tuple[str, ...], dict[str, Any]]:
    """The function, the columns before and after the bar of its form, and its other arguments.

    `arguments` lists those of each function.
    """
    form = found[0] if (found := FORM.search(text)) else "~1"
    call = parse("~ " + FORM.sub("`~`", text, 1).replace("nlme::", ""))[1]
    call = Call(call.name, ()) if isinstance(call, Name) else call
    if not isinstance(call, Call) or call.function not in arguments:
        name = call.function if isinstance(call, Call) else text
        raise FormulaError(f"There is no {what} {name!r}. {suggestion(name, [*arguments])}")
    options = _options(call, arguments[call.function].split(), text)
    return call.function, *_form(parse(form)[1], text), options


def _options(call: Call, known: list[str], text: str) -> dict[str, Any]:
    """All but the form, by name. It may come first, without a value."""
    options, form = dict(call.keywords), Name("~")
    unnamed = [key for key in known if key not in options]
    if call.arguments[:1] == (form,) and "value" in unnamed:
        unnamed.remove("value")
    options |= dict(zip(unnamed, call.arguments, strict=False))
    wrong = [key for key in options if key not in known]
    if wrong or len(call.arguments) > len(unnamed):
        raise FormulaError(
            f"In {text}, {wrong[0] if wrong else 'an unnamed argument'} is not understood. The "
            f"arguments are: {', '.join(known)}."
        )
    if options.pop("form", form) != form or form in options.values():
        raise FormulaError(f"In {text}, give the times or places as form=~t, or as form=~x+y.")
    short = {Name("T"): True, Name("F"): False}
    return {key: short[node] if node in short else literal(node) for key, node in options.items()}


def _form(node: Node, text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    def names(part: Any, *operators: str) -> tuple[str, ...]:
        if is_call(part, "(", *operators) and not part.keywords:
            return tuple(name for each in part.arguments for name in names(each, *operators))
        if isinstance(part, Name):
            return (part.name,)
        if isinstance(part, Constant) and part.value == 1:
            return ()
        raise FormulaError(
            f"In {text}, form must name columns, as in ~t, ~1|id or ~x+y|site. Compute {part} as "
            "a column first."
        )

    left, *groups = node.arguments if isinstance(node, Call) and is_call(node, "|") else (node,)
    by = [name for part in groups for name in names(part, "/", ":", "factor", "as.factor")]
    return tuple(dict.fromkeys(names(left, "+", "factor"))), tuple(by)
