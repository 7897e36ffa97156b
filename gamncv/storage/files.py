"""Saving a fit, and loading it."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from gamncv.errors import GamError, StorageError
from gamncv.families import Family
from gamncv.storage import archive
from gamncv.storage.catalogue import FITS, name_of
from gamncv.storage.codec import Reader, Writer
from gamncv.storage.own import Supplied

FilePath: TypeAlias = str | os.PathLike[str]


def save(fit: Any, path: FilePath) -> None:
    writer = Writer()
    root = writer.write(fit)
    archive.write(path, {"model": root, "records": writer.records}, writer.arrays)


def load(
    path: FilePath,
    *,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    family: Family | None = None,
) -> Any:
    """Open a fit that its `save()` wrote. Nothing in the file is run.

    A file holds no code of yours. So pass again the `functions` that the formula calls, and a
    `family` of your own class; and register any basis of your own. A `families.Loss` is needed
    only for results that evaluate the loss, such as `cv_predictions`.

    >>> import tempfile
    >>> from gamncv import datasets, gam
    >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/ozone.gam")
    ...     load(f"{folder}/ozone.gam").edf == fit.edf
    True
    """
    supplied = Supplied.of(functions, family)
    contents, arrays = archive.read(path)
    try:
        fit = Reader(contents["records"], arrays, supplied).read(contents["model"])
        if str(name_of(type(fit))) not in FITS:
            raise TypeError("it holds no fit")
        repr(fit)  # which reaches into each of its main parts
    except StorageError:
        raise
    except (GamError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise archive.damaged(path, error) from None
    return fit
