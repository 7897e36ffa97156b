"""Everything that gamncv raises or warns of. A message names the cause and the remedy."""

import inspect
import warnings
from pathlib import Path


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


class GamWarning(UserWarning):
    """The result exists, but may not be what was wanted.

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
    ...     gamncv.gam("O3 ~ s(temp)", ozone, control={"max_iterations": 0}).converged
    False
    """


def warn(message: str, category: type[GamWarning] = GamWarning) -> None:
    """Warn, pointing at the user's line however deep in the package the doubt arose."""
    package = Path(__file__).parent
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
