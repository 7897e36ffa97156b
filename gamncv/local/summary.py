"""The summary of a local-linear fit."""

from dataclasses import dataclass

import pandas as pd

from gamncv.results.summary import Printout, coefficients


@dataclass(frozen=True, repr=False, eq=False)
class LocalSummary(Printout):
    parametric: pd.DataFrame
    """By coefficient: estimate, se, statistic, p_value."""
    smooth: pd.DataFrame
    """By term: bandwidth, edf."""
    _scale_estimated: bool
    _head: list[tuple[str, str]]
    _foot: list[tuple[str, str]]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        smooth = self.smooth.map("{:.4g}".format).assign(**{"": ""})
        return [coefficients(self.parametric, self._scale_estimated), ("Smooth terms", smooth)]
