"""Everything that gamncv raises or warns of. A message names the cause and the remedy."""

import inspect
import warnings
from pathlib import Path


class GamError(ValueError):
    """The input cannot be used as it is."""


class FormulaError(GamError):
    """The formula cannot be read, or asks for something that does not exist."""


class DataError(GamError):
    """The data do not suit the formula or the family."""


class NeighbourhoodError(GamError):
    """The neighbourhoods are malformed, or leave too little data to fit the model."""


class FitError(GamError):
    """The model cannot be estimated as it was asked for."""


class StorageError(GamError):
    """A model cannot be saved, or a file cannot be loaded."""


class GamWarning(UserWarning):
    """The result exists, but may not be what was wanted."""


class ConvergenceWarning(GamWarning):
    """An optimizer stopped before it reached an optimum."""


def warn(message: str, category: type[GamWarning] = GamWarning) -> None:
    """Warn, pointing at the user's line however deep in the package the doubt arose."""
    package = Path(__file__).parent
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
