"""The forecasts of a backtest."""

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gamncv.errors import GamError
from gamncv.plotting import given_axes, new_figure
from gamncv.results.plots.panel import Scale, Style, dots, ink
from gamncv.results.plots.terms import band


def plot_backtest(found: Any, style: Style, ax: Any) -> Figure:
    """The forecasts against time, above their errors against the horizon."""
    table, rows = found.table(), found[found["fit"].notna()]
    if table.empty:
        raise GamError("No row has both a forecast and a response, so there is nothing to draw.")
    if ax is None:
        ax = new_figure(*mpl.rcParams["figure.figsize"]).subplots(2)
    top, bottom = given_axes(ax, 2)[:2]
    scale = Scale.of(rows.iloc[:, list(rows.columns).index("crps") + 1])
    x = scale.positions(scale.values)
    dots(top, x, rows["observed"].to_numpy(), "observed", size=10)
    if len(np.unique(x)) == len(x):
        (line,) = top.plot(np.sort(x), rows["fit"].iloc[np.argsort(x)], **style.over(linewidth=1))
        band(top, line, rows.iloc[np.argsort(x)], alpha=0.25)
    else:  # several series, which one line would mix up
        top.plot(x, rows["fit"], **style.over(linestyle="none", marker="_"))
    scale.mark(top.xaxis)
    top.set_ylabel("forecast and observed")
    _errors(bottom, table)
    return top.figure.figure


def _errors(ax: Axes, table: pd.DataFrame) -> None:
    for name, dashes in {"rmse": "-", "mae": "--", "crps": ":"}.items():
        if table[name].notna().any():
            look: dict[str, Any] = {
                "color": ink(),
                "linestyle": dashes,
                "marker": "." * (len(table) < 40),
            }
            ax.plot(table.index.to_numpy(float), table[name], label=name.upper(), **look)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="horizon", ylabel="error", ylim=(0, None))
    ax.legend(ncols=3, fontsize="small")
