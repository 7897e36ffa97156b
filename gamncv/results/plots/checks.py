"""The pictures of a check. Importing this module imports matplotlib."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from gamncv.plotting import given_axes, literal, new_axes
from gamncv.results.plots.panel import ink

MOST_POINTS = 5000
FEW_VALUES = 10
"""A response with no more values than this shows nothing when drawn against the fit."""


def draw(
    rows: pd.DataFrame, correlation: pd.DataFrame, direction: str, unit: str, ax: Any
) -> Figure:
    axes = new_axes(4) if ax is None else given_axes(ax, 4)
    exact = "quantile_residual" in rows
    name = "quantile residual" if exact else "residual"
    rows = rows.assign(shown=rows["quantile_residual" if exact else "residual"])
    some = rows.sample(min(len(rows), MOST_POINTS), random_state=0)

    _qq(axes[0], rows["shown"], name, exact)
    _dots(axes[1], some["predictor"], some["shown"], "linear predictor", name)
    axes[1].axhline(0, color=ink(), linewidth=0.8)
    if rows["response"].nunique() > FEW_VALUES:
        _dots(axes[2], some["fitted"], some["response"], "fitted value", "response")
        ends = [some["fitted"].min(), some["fitted"].max()]
        axes[2].plot(ends, ends, color=ink(), linewidth=0.8)
    else:
        axes[2].hist(rows["shown"], bins=30)
        axes[2].set(xlabel=name, ylabel="rows")
    _correlogram(axes[3], correlation, direction, unit)
    return axes[0].figure.figure


def _dots(ax: Axes, x: Any, y: Any, xlabel: str, ylabel: str) -> None:
    ax.scatter(x, y, s=6, alpha=0.5, linewidths=0)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _qq(ax: Axes, residuals: pd.Series, name: str, standard_normal: bool) -> None:
    ordered, n = np.sort(residuals), len(residuals)
    normal = ndtri((np.arange(n) + 0.5) / n)
    # Thinned evenly along the axis, which keeps the tails.
    kept = np.unique(np.round(normal * MOST_POINTS / 8), return_index=True)[1]
    _dots(ax, normal[kept], ordered[kept], "normal quantile", name)
    if standard_normal:
        ax.plot(normal[[0, -1]], normal[[0, -1]], color=ink(), linewidth=0.8)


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
