"""Adapts the package's docstrings to the reference, as an extension of mkdocstrings' reader."""

import functools
import importlib
import re

import griffe

import gamncv

SCOPES = ["", "GAM", "nei", "nei.Neighbourhood", "families", "sklearn", "smooths"]
CHOICES = re.compile(r"^(\w+ : )\{(.+)\}", re.MULTILINE)
THREE_TYPES = re.compile(r"^(\w+ : \w+), (\w+ or \w+(?:, optional)?)$", re.MULTILINE)
PAGE = re.compile(r"The ([\w ]+) \((?:docs/([\w-]+\.md)|data/README\.md)\)")
SEE_ALSO = re.compile(r"^(See Also\n-+\n)((?:.+\n?)+)", re.MULTILINE)


def exists(path):
    try:
        functools.reduce(getattr, path.split(".")[1:], gamncv)
    except AttributeError:
        return False
    return True


def link(name, owner):
    """To the public name that a docstring in the class `owner` means by `name`."""
    for scope in owner, *SCOPES:
        path = ".".join(filter(None, ["gamncv", scope, name.removeprefix("gamncv.")]))
        if exists(path):
            return f"[`{name}`][{path}]"
    return f"`{name}`"


class Docstrings(griffe.Extension):
    """Shows bare examples as code, takes defaults from signatures, and links names and pages."""

    def on_function_instance(self, *, func, **context):
        for parameter in func.parameters:
            if "variadic" in parameter.kind.value:
                parameter.default = None
            elif (
                isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper()
            ):
                module = importlib.import_module(func.module.path)
                value = getattr(module, parameter.default.name, None)
                if isinstance(value, int | float | str):
                    parameter.default = repr(value)

    def on_instance(self, *, obj, **context):
        if not obj.docstring:
            return
        text = obj.docstring.value
        owner = obj.parent.name if obj.parent and obj.parent.is_class else ""
        if "Examples\n---" not in text:
            text = text.replace("\n\n>>> ", "\n\nExamples\n--------\n>>> ", 1)
        # The reader would show the first of a set of choices as the default, even if that is None.
        text = CHOICES.sub(lambda found: found[1] + found[2].replace(", ", " or "), text)
        # It would show "str, float or array" as a tuple.
        text = THREE_TYPES.sub(r"\1 or \2", text)
        text = PAGE.sub(lambda found: f"The [{found[1]}](../{found[2] or 'credits.md'})", text)

        def entry(found):
            return "- " + ", ".join(link(name, owner) for name in found[1].split(", ")) + ":"

        obj.docstring.value = SEE_ALSO.sub(
            lambda part: part[1] + re.sub(r"(?m)^(\S.*?) :", entry, part[2]), text
        )
