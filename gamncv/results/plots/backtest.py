"""The figure of a backtest."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gamncv.errors import GamError
from gamncv.plotting import given_axes, literal, new_axes
from gamncv.results.backtest import Backtest

MOST_HORIZONS = 60
"""Any more are pooled."""
BLUE, ORANGE = "#0b5cad", "#c2410c"
UNITS = {"days": "1D", "hours": "1h", "minutes": "1min", "seconds": "1s"}


def plot_backtest(forecasts: Backtest, ax: Any) -> Figure:
    """The latest forecast of each time, or for a panel their mean, beside the errors by horizon."""
    scores = forecasts.by_horizon()
    if len(scores) > MOST_HORIZONS:
        scores = forecasts.by_horizon(MOST_HORIZONS // 2)
    if lacking := {"time", "origin"}.difference(forecasts.columns):
        raise GamError(f"The column {lacking.pop()!r} is needed. Select rows, and not columns.")
    left, right = new_axes(2) if ax is None else given_axes(ax, 2)[:2]
    if ax is None:
        figure = left.figure.figure
        figure.set_size_inches(figure.get_size_inches() * 1.3)
        left.get_gridspec().set_width_ratios([2, 1])  # type: ignore[union-attr]
    _over_time(
        pd.DataFrame(forecasts).dropna(subset="origin").reset_index(drop=True),
        forecasts.attrs,
        left,
    )
    _by_horizon(scores, right)
    return left.figure.figure


def _over_time(table: pd.DataFrame, labels: dict[Any, Any], ax: Axes) -> None:
    table = table[table["origin"] == table.groupby("time")["origin"].transform("max")]
    along, response = labels.get("along", "time"), labels.get("response", "response")
    if several := table["time"].duplicated().any():
        table, response = table.dropna(subset=["observed", "fit"]), f"mean of {response}"
    shown = table.groupby("time").agg(
        {"origin": "max", **dict.fromkeys(["observed", "fit", "lower", "upper"], "mean")}
    )
    x, unit = _axis(shown.index)
    interval = f"{100 * labels['level']:.10g}% interval" if "level" in labels else "Interval"
    ax.plot(x, shown["observed"], ".", color="0.25", markersize=3, label="Observed", zorder=3)
    # Each origin has a line of its own, unless it has only one point.
    pieces = shown.groupby("origin").indices.values()
    alone = all(len(rows) == 1 for rows in pieces)
    for j, rows in enumerate([slice(None)] if alone else pieces):
        part, hidden = shown.iloc[rows], "_" * (j > 0)
        style: dict[str, Any] = {"color": BLUE, "marker": "_" if len(part) == 1 else ""}
        ax.plot(x[rows], part["fit"], linewidth=1, label=f"{hidden}Forecast", **style)
        if not several and shown["lower"].notna().any():
            ends = part["lower"], part["upper"]
            ax.fill_between(x[rows], *ends, color=BLUE, alpha=0.2, lw=0.5, label=hidden + interval)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=literal(along + unit), ylabel=literal(response))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")


def _by_horizon(scores: pd.DataFrame, ax: Axes) -> None:
    x, unit = _axis(scores.index)
    for name, colour, marker in ("rmse", "0.25", "s"), ("mae", BLUE, "o"), ("crps", ORANGE, "^"):
        if scores[name].notna().any():
            ax.plot(x, scores[name], color=colour, marker=marker, markersize=3, label=name.upper())
    if (x % 1 == 0).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(xlabel=f"horizon{unit}", ylabel="error", ylim=(0, 1.1 * scores["rmse"].max() or 1))
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=0.8,
        handlelength=1.2,
    )


def _axis(values: pd.Index) -> tuple[Any, str]:
    """Dates on the local clock, and durations in the largest unit that suits them."""
    if values.dtype.kind == "M":
        return values.tz_localize(None).to_numpy(), ""
    if values.dtype.kind != "m":
        return values.to_numpy(float), ""
    unit = next((x for x in UNITS if values.max() >= pd.Timedelta(UNITS[x])), "seconds")
    return (values / pd.Timedelta(UNITS[unit])).to_numpy(), f" ({unit})"
