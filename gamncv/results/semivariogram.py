"""The semivariogram of a series or of spatial data, and the models fitted to it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation.curves import Curve
from gamncv.correlation.field import Field
from gamncv.errors import GamError
from gamncv.results.summary import html_lines, text_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Semivariogram(Field):
    """What `semivariogram()` returns. Print it, plot it, call it, or give it as `correlation=`.

    >>> from gamncv import datasets, gam, semivariogram
    >>> ozone = datasets.load("ozone")
    >>> found = semivariogram(gam("O3 ~ s(doy, k=5)", ozone).residuals(), model="spherical")
    >>> float(found(0)), bool(found(1000) == found.sill)
    (0.0, True)
    """

    table: pd.DataFrame
    """By bin: its mean distance, its pairs, the empirical semivariance, and each model's."""
    fits: pd.DataFrame
    """By model: nugget, sill, range, kappa, alpha, misfit and gccv."""
    _curves: dict[str, Curve]
    _measure: str

    @property
    def model(self) -> str:
        """The one that `nugget`, `sill`, a call and `correlation=` use."""
        return self._curve.shape

    @property
    def nugget(self) -> float:
        """The variance that not even the closest rows share."""
        return self._curve.nugget

    @property
    def sill(self) -> float:
        """The whole variance, nugget included."""
        return self._curve.sill

    def __call__(self, distance: Any) -> Array:
        """The fitted semivariance, at distances in the units of the table."""
        h = np.asarray(distance)
        if h.dtype.kind not in "iuf" or not (np.isfinite(h) & (h >= 0)).all():
            raise GamError("Distances must be finite numbers of 0 or more, as in the table.")
        return self._curve(h.astype(float))

    def plot(self, ax: Any = None) -> "Figure":
        """The empirical values, with areas in proportion to their pairs, and the fitted models."""
        from gamncv.results.plots.figure import lay_out

        return lay_out([_Picture(self)], ax)

    def _facts(self) -> list[tuple[str, str]]:
        bins = f"{len(self.table)} bins up to {self.table['distance'].max():.4g}"
        pairs = f"from {self.table['pairs'].sum():,} pairs"
        return [("Semivariogram", f"by {self._measure}, in {bins}, {pairs}"), ("Model", self.model)]

    def __repr__(self) -> str:
        table = self.fits.to_string(float_format="{:.4g}".format, na_rep="", index_names=False)
        return f"{text_lines(self._facts())}\n\n{table}"

    def _repr_html_(self) -> str:
        table = self.fits.to_html(
            float_format="{:.4g}".format, na_rep="", index_names=False, border=0
        )
        return f"<div>{html_lines(self._facts())}{table}</div>"


@dataclass(frozen=True)
class _Picture:
    of: Semivariogram

    def draw(self, ax: "Axes") -> None:
        from gamncv.results.plots.panel import ink
        from gamncv.results.plots.scales import literal

        table = self.of.table
        h = np.linspace(0, 1, 400) ** 2 * table["distance"].max()
        dashes = iter(["--", ":"])
        for name, curve in self.of._curves.items():
            style = "-" if name == self.of.model else next(dashes)
            ax.plot(h, curve.sill - curve.shared(h), style, label=name)
        area = 5 + 35 * table["pairs"] / table["pairs"].max()
        ax.scatter(table["distance"], table["empirical"], area, ink(), label="empirical", zorder=3)
        ax.set(xlabel=literal(self.of._measure), ylabel="semivariance")
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False, fontsize="small", loc="lower right")
