"""A process given the data: as series with their bands, or as maps beside their standard errors."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gamncv.correlation.structures import Structure
from gamncv.errors import GamError, warn
from gamncv.plotting import literal
from gamncv.results.plots.figure import Drawable, lay_out
from gamncv.results.plots.maps import CellMap, Colours, Field
from gamncv.results.plots.panel import Scale, in_brief, ink

MOST_GROUPS = 12


def plot_process(table: pd.DataFrame, structure: Structure, ax: Any) -> Figure:
    """`table` is from `process_estimates`."""
    table = table.dropna(subset="estimate")
    names = list(table.columns[:-4])
    axes = [x for x in names if x in (structure.coordinates or ("position",))] or names[-1:]
    if len(axes) > 2 or table.empty:
        raise GamError(
            f"A plot needs some sites with one or two coordinates, and these are {len(table):,} "
            f"with {len(axes)}. Draw the result of process_estimates() yourself."
        )
    keys = [x for x in names if x not in axes]
    groups: list[Any] = list(table.groupby(keys, observed=True)) if keys else [((), table)]
    if len(groups) > MOST_GROUPS:
        warn(
            f"The process has {len(groups):,} groups, and only the first {MOST_GROUPS} are drawn. "
            "Give the rows of others as newdata."
        )
    shown = pd.concat([rows for _, rows in groups[:MOST_GROUPS]])
    maps = [
        ("estimate", Colours.of(shown["estimate"], 0.0), "process"),
        ("se", Colours.of([0, shown["se"].max()]), "standard error"),
    ]
    panels: list[Drawable] = []
    for labels, rows in groups[:MOST_GROUPS]:
        title = ", ".join(f"{k} = {in_brief(x)}" for k, x in zip(keys, labels, strict=True))
        if len(axes) == 1:
            panels.append(Series(rows.sort_values(axes[0]), axes[0], title))
        else:
            scales = [Scale.of(rows[name]) for name in axes]
            panels += [CellMap(Field(rows, scales, *own), title, to_scale=True) for own in maps]
    return lay_out(panels, ax)


@dataclass(frozen=True)
class Series:
    rows: pd.DataFrame
    along: str
    title: str

    def draw(self, ax: Axes) -> None:
        rows, scale = self.rows, Scale.of(self.rows[self.along])
        x = scale.positions(scale.values)
        ax.axhline(0, color=ink(), linewidth=0.6, alpha=0.4)
        if scale.variable.levels:
            ax.errorbar(
                x, rows["estimate"], rows["upper"] - rows["estimate"], fmt="o", markersize=3
            )
        else:
            (line,) = ax.plot(x, rows["estimate"], linewidth=1)
            band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
            ax.fill_between(x, rows["lower"], rows["upper"], **band)
        scale.mark(ax.xaxis)
        ax.set(ylabel="process", title=literal(self.title))
