"""Panels that are drawn from a tidy frame alone, without the fit behind it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.results.plots.maps import contours, round_heights
from gamncv.results.plots.panel import Style, dots, ink
from gamncv.results.plots.profiles import DASHES, MOST_NAMED, band, intervals, legend
from gamncv.results.plots.scales import Scale, in_brief, literal

MARKERS = "os^Dv<>P"
NOTES_A_LINE = 3


@dataclass(frozen=True)
class Sketch(ABC):
    frame: pd.DataFrame
    axes: list[str]
    height: str
    """The column of estimates, or of draws."""
    name: str
    notes: list[str]
    style: Style

    @abstractmethod
    def draw(self, ax: Axes) -> None: ...

    def title(self, ax: Axes) -> None:
        starts = range(0, len(self.notes), NOTES_A_LINE)
        if lines := [", ".join(self.notes[j : j + NOTES_A_LINE]) for j in starts]:
            ax.set_title(literal("\n".join(lines)), fontsize="medium")


class Contours(Sketch):
    def draw(self, ax: Axes) -> None:
        scales = [Scale.of(self.frame[key]) for key in self.axes]
        (x, i), (y, j) = (np.unique(s.positions(s.values), return_inverse=True) for s in scales)
        if min(len(x), len(y)) < 2 or len(np.unique(i + len(x) * j)) < len(i):
            raise GamError(f"The rows of {self.name} do not form one grid. Choose an axis with x=.")
        z = np.full((len(y), len(x)), np.nan)
        z[j, i] = self.frame[self.height]
        for scale, axis in zip(scales, (ax.xaxis, ax.yaxis), strict=True):
            scale.mark(axis)
        self.title(ax)
        contours(ax, x, y, z, round_heights(self.frame[self.height]), literal(self.name))


@dataclass(frozen=True)
class Lines(Sketch):
    """Curves in bands, or for a factor points in intervals, or a sheaf of draws of either."""

    groups: list[str]

    def draw(self, ax: Axes) -> None:
        scale = Scale.of(self.frame[self.axes[0]])
        scale.mark(ax.xaxis)
        ax.set_ylabel(literal(self.name))
        self.title(ax)
        x = pd.Series(scale.positions(scale.values), self.frame.index)
        frame = self.frame.loc[x.sort_values(kind="stable").index]
        parts = list(frame.groupby(self.groups, observed=True)) if self.groups else [((), frame)]
        few, discrete = len(parts) <= MOST_NAMED, bool(scale.variable.levels)

        # What is already on the axes has taken the first dashes and markers.
        taken = len(ax.containers) or sum(line.get_gid() == "estimate" for line in ax.lines)
        handles = []
        for j, (_, rows) in enumerate(parts):
            turn, at = (taken + j) % len(DASHES), x[rows.index].to_numpy()
            look: dict[str, Any] = {"linestyle": DASHES[turn]} if few else {"linewidth": 0.8}
            if discrete:
                look = {"marker": MARKERS[turn]}
                at = at + 0.1 * taken + min(0.15, 0.8 / len(parts)) * (j - (len(parts) - 1) / 2)
            look = self.style.over(gid="estimate", **look)
            if j:
                look.pop("label", None)
            handles.append(self._one(ax, at, rows, look, discrete, few))
        if discrete:
            ax.set_xlim(-0.5, len(scale.variable.levels) - 0.5)
        if {"order", "reference"} & set(frame.loc[:, : self.height].columns):
            ax.axhline(0, color=ink(), linewidth=0.6, zorder=1.6, gid="zero")
        if self.style.line.get("label"):
            ax.legend()
        elif self.groups and few:
            names = [literal(", ".join(map(in_brief, key))) for key, _ in parts]
            title = literal(", ".join(self.groups))
            legend(ax, handles, names, title)

    def _one(
        self, ax: Axes, x: Array, rows: pd.DataFrame, look: dict[str, Any], dot: bool, few: bool
    ) -> Any:
        """Draw one group, and return what stands for it in a legend."""
        if self.height == "value":
            return _sheaf(ax, x, rows, look, dot)
        if dot:
            return intervals(ax, x, rows, {"capsize": 3} | look)
        (line,) = ax.plot(x, rows["estimate"], **look)
        if few:
            band(ax, line, rows, alpha=0.15 if self.groups else 0.25)
        return line


def _sheaf(ax: Axes, x: Array, rows: pd.DataFrame, look: dict[str, Any], dot: bool) -> Any:
    """The more draws there are, the fainter each is."""
    (key,) = ax.plot([], [], **(look | {"linestyle": "none"} if dot else look))
    y = rows["value"].to_numpy()
    if dot or np.ptp(x) == 0:
        jitter = np.random.default_rng(0).uniform(-0.05, 0.05, len(x))
        dots(ax, x + dot * jitter, y, "draws", size=10, colour=key.get_color())
        return key
    curves = [np.column_stack([x[at], y[at]]) for at in rows.groupby("draw").indices.values()]
    sheaf = LineCollection(curves, colors=key.get_color(), gid="draws")
    sheaf.set(linestyle=look.get("linestyle", "-"), linewidth=look.get("linewidth", 0.8))
    sheaf.set_alpha(look.get("alpha", min(1, 2 / np.sqrt(len(curves)))))
    ax.add_collection(sheaf)
    ax.autoscale_view()
    return key
