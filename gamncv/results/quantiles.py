"""Several fitted quantiles of one response."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamncv.errors import DataError
from gamncv.formula import as_frame, is_dask
from gamncv.results.gam import GAM
from gamncv.results.saving import to_save
from gamncv.storage import FilePath, save


class Quantiles(Mapping[float, GAM]):
    """What `quantiles()` returns: a fit for each probability, in ascending order.

    >>> from gamncv import datasets, quantiles
    >>> fits = quantiles("O3 ~ s(temp)", datasets.load("ozone"), qu=[0.25, 0.75])
    >>> list(fits), fits.predict().shape
    ([0.25, 0.75], (330, 2))
    """

    def __init__(self, fits: Mapping[float, GAM]) -> None:
        self._fits = dict(sorted(fits.items()))

    def __getitem__(self, qu: float) -> GAM:
        return self._fits[qu]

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
        """All the fits in one file, as by `GAM.save`."""
        save(Quantiles({qu: GAM(to_save(fit._estimate, rows)) for qu, fit in self.items()}), path)

    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """A column for each probability."""
        if is_dask(newdata):
            from gamncv.cluster.lazy import by_partition

            return by_partition(self.predict, newdata)
        columns = {qu: fit.predict(newdata) for qu, fit in self.items()}
        return pd.concat(columns, axis=1).rename_axis(columns="qu")

    def crossings(self, newdata: Any = None) -> pd.DataFrame:
        """The rows at which a quantile lies above the next, on the data's index.

        The columns are the two probabilities, `lower` and `upper`, and the `overlap`. Of a
        Dask frame that was fitted, only a sample is searched.
        """
        if newdata is None:
            curves = pd.concat([fit._at_hand() for fit in self.values()], axis=1)
        else:
            curves = self.predict(as_frame(newdata))
        qu = np.array(list(self))
        overlap = -np.diff(curves.to_numpy(), axis=1)
        row, pair = np.nonzero(overlap > 0)
        found = {"lower": qu[pair], "upper": qu[pair + 1], "overlap": overlap[row, pair]}
        return pd.DataFrame(found, curves.index[row])
