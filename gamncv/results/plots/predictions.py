"""Maps of predictions, and the forecasts of a backtest."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gamncv.errors import DataError, GamError, warn
from gamncv.plotting import given_axes, literal, new_axes
from gamncv.results.plots.figure import lay_out
from gamncv.results.plots.maps import CellMap, Colours, Field
from gamncv.results.plots.panel import Scale, Style, dots, in_brief, ink
from gamncv.results.plots.terms import MOST_SLICES, band


def plot_map(
    places: pd.DataFrame, fit: pd.DataFrame, se: pd.DataFrame | None, log: bool, ax: Any
) -> Figure:
    """`places` has two coordinates and then any groups. The others have a column for each thing
    that is predicted."""
    axes, keys = list(places.columns[:2]), list(places.columns[2:])
    known = places.notna().all(axis=1).to_numpy() & fit.notna().all(axis=1).to_numpy()
    if not known.any():
        raise DataError("No row has both a place and a prediction. Fill in the missing values.")
    if places[known].duplicated().any():
        raise DataError(
            "Several rows are at one place, and would hide one another. Keep one, or give by= the "
            "columns that tell them apart."
        )
    places, panels = places[known].reset_index(drop=True), []
    groups: list[Any] = list(places.groupby(keys, observed=True)) if keys else [((), places)]
    for name in fit:
        shown = {str(name): fit[name]} | ({} if se is None else {"standard error": se[name]})
        values = pd.DataFrame({key: x.to_numpy()[known] for key, x in shown.items()})
        colours = {key: Colours.of(values[key], log=log) for key in shown}
        for labels, rows in groups:
            title = ", ".join(f"{k} = {in_brief(x)}" for k, x in zip(keys, labels, strict=True))
            scales, own = [Scale.of(rows[key]) for key in axes], values.loc[rows.index]
            panels += [CellMap(Field(own, scales, k, colours[k], literal(k)), title) for k in shown]
    if len(panels) > MOST_SLICES:
        warn(
            f"There are {len(panels):,} maps, and only the first {MOST_SLICES} are drawn. Give the "
            "rows of others."
        )
    return lay_out(panels[:MOST_SLICES], ax)


def plot_backtest(found: Any, style: Style, ax: Any) -> Figure:
    """The forecasts against time, above their errors against the horizon."""
    table, rows = found.table(), found[found["fit"].notna()]
    if table.empty:
        raise GamError("No row has both a forecast and a response, so there is nothing to draw.")
    top, bottom = (new_axes(2, columns=1) if ax is None else given_axes(ax, 2))[:2]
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
