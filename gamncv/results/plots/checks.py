"""The pictures of a check. Importing this module imports matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from gamncv.errors import GamError, brief
from gamncv.nei.arguments import quantity
from gamncv.plotting import given_axes, literal, new_axes
from gamncv.results.distribution import DistributionCheck
from gamncv.results.plots.panel import ink

PANELS = "qq", "residuals", "response", "correlogram", "rootogram", "map"
MOST_POINTS = 5000
MOST_BARS = 40
FEW_VALUES = 10
"""A response with no more values than this shows nothing when drawn against the fit."""


@dataclass(frozen=True)
class Pictures:
    rows: pd.DataFrame
    correlation: pd.DataFrame
    direction: str
    unit: str
    distribution: DistributionCheck | None
    places: pd.DataFrame | None

    def draw(self, panels: str | Sequence[str] | None, ax: Any) -> Figure:
        names = self._chosen(panels, ax is None)
        if ax is not None and np.size(np.array(ax, object)) < len(names):
            raise GamError(
                f"There are {len(names)} panels to draw, but ax has room for fewer. Give an Axes "
                "for each, or choose fewer with panels=."
            )
        axes = new_axes(len(names)) if ax is None else given_axes(ax, len(names))
        for name, place in zip(names, axes, strict=False):
            getattr(self, f"_{name}")(place)
        return axes[0].figure.figure

    def _chosen(self, panels: Any, new: bool) -> list[str]:
        lacking = {}
        if not (self.distribution and self.distribution.fitted.counted):
            lacking["rootogram"] = "a family of counts that states a distribution, such as poisson"
        if self.places is None:
            lacking["map"] = "two coordinates. Name them, as in check(columns=['east', 'north'])"
        if panels is None:
            return [name for name in (PANELS if new else PANELS[:4]) if name not in lacking]
        names = list(panels) if isinstance(panels, list | tuple) else [panels]
        if not (names and all(isinstance(name, str) and name in PANELS for name in names)):
            raise GamError(f"panels must be some of: {', '.join(PANELS)}; not {brief(panels)}.")
        for name in filter(lacking.__contains__, names):
            raise GamError(f"The {name} needs {lacking[name]}.")
        return names

    @property
    def _exact(self) -> bool:
        return "quantile_residual" in self.rows

    @property
    def _name(self) -> str:
        return "quantile residual" if self._exact else "residual"

    @property
    def _shown(self) -> pd.DataFrame:
        shown = self.rows["quantile_residual" if self._exact else "residual"]
        return self.rows.assign(shown=shown).reset_index(drop=True)

    @property
    def _some(self) -> pd.DataFrame:
        return self._shown.sample(min(len(self.rows), MOST_POINTS), random_state=0)

    def _qq(self, ax: Axes) -> None:
        ordered, n = np.sort(self._shown["shown"]), len(self.rows)
        normal = ndtri((np.arange(n) + 0.5) / n)
        # Thinned evenly along the axis, which keeps the tails.
        kept = np.unique(np.round(normal * MOST_POINTS / 8), return_index=True)[1]
        _dots(ax, normal[kept], ordered[kept], "normal quantile", self._name)
        centre, ends = np.mean(ordered[np.isfinite(ordered)]), normal[[0, -1]]
        if self._exact:
            slope = self.distribution.shrinkage if self.distribution else 1.0
            ax.plot(ends, centre + slope * ends, color=ink(), linewidth=0.8)
        if self.distribution:
            band = centre + np.array(self.distribution.envelope(kept))
            ax.fill_between(normal[kept], *band, color=ink(), alpha=0.15, linewidth=0, zorder=0)

    def _residuals(self, ax: Axes) -> None:
        some = self._some
        _dots(ax, some["predictor"], some["shown"], "linear predictor", self._name)
        ax.axhline(0, color=ink(), linewidth=0.8)

    def _response(self, ax: Axes) -> None:
        if self.rows["response"].nunique() > FEW_VALUES:
            some = self._some
            _dots(ax, some["fitted"], some["response"], "fitted value", "response")
            ends = [some["fitted"].min(), some["fitted"].max()]
            ax.plot(ends, ends, color=ink(), linewidth=0.8)
        else:
            ax.hist(self._shown["shown"], bins=30)
            ax.set(xlabel=self._name, ylabel="rows")

    def _correlogram(self, ax: Axes) -> None:
        _correlogram(ax, self.correlation, self.direction, self.unit)

    def _rootogram(self, ax: Axes) -> None:
        """The observed frequencies hang from the expected ones, and should end near zero."""
        assert self.distribution is not None
        table = self.distribution.fitted.frequencies(MOST_BARS)
        observed, expected = np.sqrt(self.distribution.n * table[["observed", "expected"]].T.values)
        width = table["count"].diff().iloc[-1] if len(table) > 1 else 1
        x = table["count"] + (width - 1) / 2
        ax.use_sticky_edges = False  # or the lowest bar would touch the frame
        ax.bar(x, observed, 0.85 * width, expected - observed, alpha=0.5)
        ax.plot(x, expected, "o-", color="C3", markersize=2.5, linewidth=1)
        ax.axhline(0, color=ink(), linewidth=0.8)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.set(xlabel="count", ylabel="square root of frequency")

    def _map(self, ax: Axes) -> None:
        """Rows at one place are drawn as their sum over the root of their number."""
        assert self.places is not None
        at = [quantity(column).reset_index(drop=True) for _, column in self.places.items()]
        rows = self._shown["shown"].groupby(at)
        values = rows.sum() / np.sqrt(rows.size())
        values = values.sample(min(len(values), 4 * MOST_POINTS), random_state=0)
        x, y = (values.index.get_level_values(j) for j in range(2))
        limit, size = values.abs().quantile(0.99) or 1.0, np.clip(12_000 / len(values), 1, 30)
        dots = ax.scatter(
            x, y, size, values, cmap="coolwarm", vmin=-limit, vmax=limit, linewidths=0
        )
        if x.dtype.kind in "fiu":  # coordinates often have many digits
            ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.figure.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=self._name)
        ax.set(xlabel=literal(self.places.columns[0]), ylabel=literal(self.places.columns[1]))


def _dots(ax: Axes, x: Any, y: Any, xlabel: str, ylabel: str) -> None:
    ax.scatter(x, y, s=6, alpha=0.5, linewidths=0)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _correlogram(ax: Axes, table: pd.DataFrame, direction: str, unit: str) -> None:
    measure = "lag" if unit == "steps" else f"distance ({unit})" if unit else "distance"
    ax.set(xlabel=literal(f"{measure} {direction}"), ylabel="correlation")
    ax.axhline(0, color=ink(), linewidth=0.8)
    if table.empty:
        return
    x, inside = table["distance"], table["pairs_outside"] < table["pairs"]
    ax.fill_between(x, -2 * table["se"], 2 * table["se"], color=ink(), alpha=0.12, linewidth=0)
    for r, colour, label in (
        (table["correlation"].where(inside), "0.6", "with neighbours"),
        (table["correlation_outside"], "C0", "outside"),
    ):
        ax.vlines(x, 0, r.fillna(0), color=colour)
        ax.plot(x, r, "o", color=colour, markersize=3, label=label)
    if inside.any():
        ax.legend(frameon=False, fontsize="small")
