"""Adapts the package's docstrings to the reference, as an extension of mkdocstrings' reader."""

import functools
import re

import griffe

import gamncv

SCOPES = ["", "GAM", "nei", "nei.Neighbourhood", "families", "sklearn", "smooths"]
CHOICES = re.compile(r"^(\w+ : )\{(.+)\}", re.MULTILINE)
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
    """Shows bare examples as code, takes defaults from signatures, and links See Also."""

    def on_instance(self, *, obj, **context):
        if not obj.docstring:
            return
        text = obj.docstring.value
        owner = obj.parent.name if obj.parent and obj.parent.is_class else ""
        if "Examples\n---" not in text:
            text = text.replace("\n\n>>> ", "\n\nExamples\n--------\n>>> ", 1)
        # The reader would show the first of a set of choices as the default, even if that is None.
        text = CHOICES.sub(lambda found: found[1] + found[2].replace(", ", " or "), text)

        def entry(found):
            return "- " + ", ".join(link(name, owner) for name in found[1].split(", ")) + ":"

        obj.docstring.value = SEE_ALSO.sub(
            lambda part: part[1] + re.sub(r"(?m)^(\S.*?) :", entry, part[2]), text
        )
