"""Several fitted quantiles of one response."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamncv.errors import DataError, GamError, without_numpy_warnings
from gamncv.formula import as_frame, is_dask
from gamncv.io import FilePath, save
from gamncv.io.archive import as_path
from gamncv.io.schema import stored
from gamncv.results.calls import public_methods
from gamncv.results.gam import GAM


@without_numpy_warnings
class NotFitted(GamError, KeyError):
    """A mapping has to raise a KeyError, which would print its message in quotes."""

    __str__ = GamError.__str__


@stored("quantiles", "fits=_fits", fit=True)
@public_methods
class Quantiles(Mapping[float, GAM]):
    """What `quantiles()` returns: a fit for each probability, in ascending order.

    >>> from gamncv import datasets, nei, quantiles
    >>> ozone = datasets.load("ozone")
    >>> fits = quantiles("O3 ~ s(temp)", ozone, nei=nei.auto("doy"), qu=[0.25, 0.75])
    >>> list(fits), fits.predict().shape
    ([0.25, 0.75], (330, 2))
    """

    def __init__(self, fits: Mapping[float, GAM]) -> None:
        self._fits = dict(sorted(fits.items()))

    def __getitem__(self, qu: float) -> GAM:
        try:
            return self._fits[qu]
        except (KeyError, TypeError):
            raise NotFitted(
                f"There is no fit for qu={qu!r:.80}. Choose from {list(self)}, or fit it too."
            ) from None

    def __iter__(self) -> Iterator[float]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        try:
            return f"<Quantiles {list(self)}: {len(self.crossings())} crossings in the data>"
        except DataError:  # it was saved without its rows
            return f"<Quantiles {list(self)}>"

    def save(self, path: FilePath, *, rows: bool = True) -> None:
        """Write all the fits to one file for `load`.

        Parameters
        ----------
        path : str or path
            The file.
        rows : bool, default True
            Whether to keep the training rows. Without them the loaded fit still predicts,
            summarizes and plots, but it has no residuals or other results by row.
        """
        as_path(path)
        save(Quantiles({qu: fit._to_save(rows) for qu, fit in self.items()}), path)

    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """Predict every quantile.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.

        Returns
        -------
        pandas.DataFrame
            A column for each probability, on the index of the data.
        """
        if is_dask(newdata):
            from gamncv.cluster.workers import by_partition

            return by_partition(self.predict, newdata)
        columns = {qu: fit.predict(newdata) for qu, fit in self.items()}
        return pd.concat(columns, axis=1).rename_axis(columns="qu")

    def crossings(self, newdata: Any = None) -> pd.DataFrame:
        """Find the rows at which one quantile lies above the next.

        Of a Dask frame that was fitted, only a sample is searched.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.

        Returns
        -------
        pandas.DataFrame
            The two probabilities, `lower` and `upper`, and their `overlap`, on the index of the
            data.
        """
        if newdata is None:
            curves = pd.concat([fit._local_fitted() for fit in self.values()], axis=1)
        else:
            read = next(iter(self.values()))._estimate.model.design.encoder.types
            curves = self.predict(as_frame(newdata, read))
        qu = np.array(list(self))
        overlap = -np.diff(curves.to_numpy(), axis=1)
        row, pair = np.nonzero(overlap > 0)
        found = {"lower": qu[pair], "upper": qu[pair + 1], "overlap": overlap[row, pair]}
        return pd.DataFrame(found, curves.index[row])
