"""Everything that gamncv raises or warns of. A message names the cause and the remedy."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])


class GamError(ValueError):
    """The input cannot be used as it is.

    >>> import gamncv
    >>> try:
    ...     gamncv.gam("y ~ x", {}, method="best")
    ... except gamncv.GamError as error:
    ...     print(str(error).split(". ")[0])
    There is no method 'best'
    """


class FormulaError(GamError):
    """The formula cannot be read, or asks for something that does not exist.

    >>> import gamncv
    >>> try:
    ...     gamncv.gam("y ~ s()", {})
    ... except gamncv.FormulaError as error:
    ...     print(str(error).split(". ")[0])
    s() has no variable
    """


class DataError(GamError):
    """The data do not suit the formula or the family.

    >>> import gamncv
    >>> try:
    ...     gamncv.gam("y ~ x", {"y": [1, 2, 3]})
    ... except gamncv.DataError as error:
    ...     print(str(error).split(". ")[0])
    The data have no column 'x'
    """


class NeighbourhoodError(GamError):
    """The neighbourhoods are malformed, or leave too little data to fit the model.

    >>> import gamncv
    >>> try:
    ...     gamncv.gam("y ~ 1", {"y": [1, 2, 3]}, nei=3)
    ... except gamncv.NeighbourhoodError as error:
    ...     print(str(error).split(". ")[0])
    `nei` cannot be of type int
    """


class FitError(GamError):
    """The model cannot be estimated as it was asked for.

    >>> import gamncv
    >>> try:
    ...     gamncv.penalized_fit([[1], [2]], [1, 2], [], equality=[[1]])
    ... except gamncv.FitError as error:
    ...     print(str(error).split(". ")[0])
    The equalities fix every coefficient, so there is nothing to fit.
    """


class StorageError(GamError):
    """A model cannot be saved, or a file cannot be loaded.

    >>> import gamncv
    >>> try:
    ...     gamncv.load("absent.gam")
    ... except gamncv.StorageError as error:
    ...     print(str(error).split(". ")[0])
    Cannot open 'absent.gam': No such file or directory
    """


class OutOfMemoryError(GamError, MemoryError):
    """Memory ran out, although no estimate of the size had foreseen it."""


class GamWarning(UserWarning):
    """The result exists, but may not be what was wanted.

    The page on warnings (docs/warnings.md) lists each message, with its cause and remedy.

    >>> import warnings, gamncv
    >>> with warnings.catch_warnings(action="ignore", category=gamncv.GamWarning):
    ...     fit = gamncv.gam("O3 ~ temp + I(2 * temp)", gamncv.datasets.load("ozone"))
    >>> "rank deficient" in str(fit.summary())
    True
    """


class ConvergenceWarning(GamWarning):
    """An optimizer stopped before it reached an optimum.

    >>> import warnings, gamncv
    >>> ozone = gamncv.datasets.load("ozone")
    >>> with warnings.catch_warnings(action="ignore", category=gamncv.ConvergenceWarning):
    ...     fit = gamncv.gam("O3 ~ s(temp)", ozone, method="REML", control={"max_iterations": 0})
    >>> fit.converged
    False
    """


Warnings: TypeAlias = list[tuple[str, type[GamWarning]]]

_record: ContextVar[Warnings | None] = ContextVar("record", default=None)


@contextmanager
def recorded() -> Iterator[Warnings]:
    """List our own warnings in place of issuing them. Python's filters would do so for every other
    thread too."""
    found: Warnings = []
    token = _record.set(found)
    try:
        yield found
    finally:
        _record.reset(token)


def silenced() -> AbstractContextManager[Any]:
    """Hold back our own warnings."""
    return recorded()


def without_numpy_warnings(target: F) -> F:
    """Decorate a function, or a class's public methods, as a way into the package.

    NumPy's error state is ignored, and a MemoryError becomes one that is also a GamError.
    Overflow and underflow are routine in a search, and results are checked where they matter.
    np.errstate as a decorator would put a frame of NumPy's where `warn` looks for the user's.
    """
    if isinstance(target, type):
        for name, member in list(vars(target).items()):
            if isinstance(member, property) and member.fget is not None:
                setattr(target, name, member.getter(without_numpy_warnings(member.fget)))
            elif inspect.isfunction(member) and not name.startswith("_"):
                setattr(target, name, without_numpy_warnings(member))
        return cast(F, target)

    @functools.wraps(target)
    def quiet(*args: Any, **kwargs: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return target(*args, **kwargs)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            cause = f" ({text})" if (text := str(error).rstrip(".")) else ""
        # Raised out here, it does not keep alive the frames that hold the large arrays.
        raise OutOfMemoryError(
            f"Memory ran out in {target.__name__}(){cause}. Use fewer coefficients, rows, points "
            "or draws, or a machine with more memory."
        )

    return cast(F, quiet)


def warn(message: str, category: type[GamWarning] = GamWarning) -> None:
    """Warn, pointing at the user's line however deep in the package the doubt arose."""
    if (record := _record.get()) is not None:
        record.append((message, category))
        return
    package = Path(__file__).parent
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(values: Iterable[object], limit: int = 6) -> str:
    """The first few values, quoted, and how many more there are."""
    quoted = [repr(str(value)) for value in values]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def brief(value: object) -> str:
    """A value as it was written or, if that is long, its type."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"this {type(value).__name__}"


def suggestion(name: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice or, if none is near, lists some."""
    folded = {str(choice).casefold(): str(choice) for choice in choices}
    if nearest := get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {some(folded.values(), 12)}." if folded else "There are none."


def rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def listing(items: list[str], most: int = 6) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
