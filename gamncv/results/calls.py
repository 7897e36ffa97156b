"""What the public methods of results share: checks of their arguments, and a quiet NumPy."""

import functools
import inspect
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from gamncv.errors import GamError, suggestion, without_numpy_warnings
from gamncv.inference.quantity import Inference, critical_value
from gamncv.runtime import require_memory

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)


class CallError(GamError, TypeError):
    """The arguments do not match the signature, which in Python is a TypeError."""


def public(function: F) -> F:
    """Run with NumPy's errors ignored, since a result shows NaN or infinity where it has one."""
    quiet, signature = without_numpy_warnings(function), inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return quiet(*arguments, **keywords)
        except TypeError:
            _check_call(function.__name__, signature, arguments, keywords)
            raise

    return cast(F, call)


def public_methods(kind: C) -> C:
    """Make `public` each of a class's own public methods and properties, and its repr."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__repr__", "__call__", "_repr_html_"):
            continue
        if isinstance(member, property) and member.fget:
            setattr(kind, name, member.getter(public(member.fget)))
        elif inspect.isfunction(member):
            setattr(kind, name, public(member))
    return kind


def _check_call(name: str, signature: inspect.Signature, arguments: Any, keywords: Any) -> None:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        parameters = signature.parameters.values()
        known = [p.name for p in parameters if p.name != "self" and p.kind != p.VAR_KEYWORD]
        unknown = [key for key in keywords if key not in known]
        if unknown and not any(p.kind == p.VAR_KEYWORD for p in parameters):
            text = f"{name}() has no argument {unknown[0]!r}. {suggestion(unknown[0], known)}"
        else:
            text = f"In {name}(): {error}. Its arguments are: {', '.join(known) or 'none'}."
        raise CallError(text) from None


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise GamError(f"{name} must be True or False, not {value!r:.80}.")


def check_flag(name: str, value: Any) -> None:
    """A switch that may also be 0, 1 or None."""
    if not (value is None or (isinstance(value, Integral) and value in (0, 1))):
        check_switch(name, value)


def check_text(name: str, value: Any, example: str) -> None:
    """For an argument that is one word, or None."""
    if not isinstance(value, str | None):
        raise GamError(f"{name} must be one name, such as {example!r}, not {value!r:.80}.")


def check_numbers(name: str, value: Any, example: float) -> None:
    """For an argument that is one number, or a list of them."""
    if not all(isinstance(x, Real) for x in np.array(value, object).ravel()):
        raise GamError(
            f"{name} must be a number, such as {example}, or a list of them, not {value!r:.80}."
        )


DRAW_COPIES = 4
"""Of its values, that making a draw holds at once."""


def check_count(name: str, value: Any, numbers_each: int) -> None:
    """A number of draws, each of so many numbers."""
    if not isinstance(value, Integral) or value < 1:
        raise GamError(f"{name} must be a positive whole number, not {value!r:.80}.")
    count, each = int(value), int(numbers_each)
    require_memory(
        f"{name}={count} draws of {each:,} numbers",
        8 * DRAW_COPIES * count * each,
        "Ask for fewer at a time, with another seed for each batch.",
    )


def check_room(cause: str, numbers: int) -> None:
    """For so many numbers in a result and its working copies."""
    require_memory(cause, 8 * numbers, "Ask for fewer at a time.")


DRAWS = 1000
"""For an interval that has no gradient to use, if the user has not said how many."""
FEWEST_DRAWS = 20


def check_inference(how: Inference) -> None:
    critical_value(how.level)
    check_switch("simultaneous", how.simultaneous)
    generator(how.seed)
    if how.draws is not None:
        check_count("draws", how.draws, 1)
        if how.draws < FEWEST_DRAWS:
            raise GamError(f"draws={how.draws} is too few for an interval. Use about {DRAWS}.")


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise GamError(
            f"seed must be a whole number from 0 up, a NumPy Generator or None, not {seed!r:.80}."
        ) from None
