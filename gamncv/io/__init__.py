"""Saved models: the file, its schema, and the reader of the older format.

docs/saving.md describes the format. The kinds of fit add themselves to the schema with `stored`.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from gamncv.errors import GamError, StorageError
from gamncv.families import Family
from gamncv.io.archive import damaged, read_archive, write_archive
from gamncv.io.format1 import migrated
from gamncv.io.own import OwnCode
from gamncv.io.schema import FITS, Reader, Writer

FilePath: TypeAlias = str | os.PathLike[str]


def save(fit: Any, path: FilePath) -> None:
    writer = Writer()
    write_archive(path, {"model": writer.write(fit)}, writer.arrays)


def load(
    path: FilePath,
    *,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    family: Family | None = None,
) -> Any:
    """Open a saved fit. Nothing in the file is run.

    A file holds no code of yours, so any that the model uses must be supplied again. Register a
    basis of your own before loading.

    Parameters
    ----------
    path : str or path
        A file that the `save` method of a fit wrote, in this release or an earlier one.
    functions : dict of callable, optional
        The functions of your own that the formula calls.
    family : Family, optional
        The family, if its class is your own. A `families.Loss` is needed only for results that
        evaluate the loss, such as `cv_predictions`.

    Returns
    -------
    GAM or Fits or Quantiles or LocalGAM or PenalizedFit
        The fit, of the type that was saved.

    See Also
    --------
    GAM.save : Writes the file.

    Examples
    --------
    >>> import tempfile
    >>> from gamncv import datasets, gam, load, nei
    >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/ozone.gam")
    ...     load(f"{folder}/ozone.gam").edf == fit.edf
    True
    """
    supplied = OwnCode.of(functions, family)
    contents, arrays = read_archive(path)
    try:
        model = migrated(contents) if contents["version"] == 1 else contents["model"]
        fit = Reader(arrays, supplied).read(model)
        if type(fit) not in FITS:
            raise TypeError("it holds no fit")
        repr(fit)  # which reaches into each of its main parts
    except StorageError:
        raise
    except (GamError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise damaged(path, error) from None
    return fit
