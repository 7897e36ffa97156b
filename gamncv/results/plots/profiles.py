"""Panels with the effect on the vertical axis."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.special import ndtri

from gamncv.arrays import Array, Index
from gamncv.results.estimates import Effect
from gamncv.results.plots import observations
from gamncv.results.plots.panel import Panel, dots, ink
from gamncv.results.plots.scales import MOST_TICKS, Scale, literal

MOST_NAMED = 8
"""More curves than this have neither bands nor a legend, which would hide them."""
DASHES = ["-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (3, 4))]
"""They tell so many apart in grey."""


class Profile(Panel):
    """An effect against one covariate."""

    def draw(self, ax: Axes) -> None:
        (key,) = self.effect.axes
        scale = self.scale(key)
        # Fits that share an axis do not share their degrees of freedom.
        overlaid = self.effect.term.smooth is not None and ax.get_ylabel() and ax.has_data()
        ax.set_ylabel(literal(self.effect.term.label) if overlaid else self.name)
        self.mark(ax, scale)
        self.title(ax)
        self.draw_estimate(ax, scale)
        whole = not self.sliced_by(self.effect)
        if self.style.residuals and whole and observations.has_partial_residuals(self.effect):
            which = observations.sample(len(self.effect.rows))
            x = scale.observed(self.effect.data[key][which])
            self.draw_residuals(ax, x, observations.partial_residuals(self.effect, which), which)
        if self.style.line.get("label"):
            ax.legend()

    def mark(self, ax: Axes, scale: Scale) -> None:
        scale.mark(ax.xaxis)

    @abstractmethod
    def draw_estimate(self, ax: Axes, scale: Scale) -> None: ...

    def draw_residuals(self, ax: Axes, x: Array, y: Array, which: Index) -> None:
        dots(ax, x, y, "residuals", size=8)


class Curve(Profile):
    """A line within its band, above a rug."""

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        self.draw_lines(ax, scale.positions(scale.values))
        if self.style.rug and not self.effect.saved:
            ticks = scale.observed(observations.rug_values(self.effect.data[self.effect.axes[0]]))
            look = {"color": ink(), "alpha": 0.5, "linewidth": 0.5}
            ax.vlines(ticks, 0, 0.025, transform=ax.get_xaxis_transform(), gid="rug", **look)

    def draw_lines(self, ax: Axes, x: Array) -> None:
        (line,) = ax.plot(x, self.frame["estimate"], **self.style.over(gid="estimate"))
        band(ax, line, self.frame, alpha=0.25)


class Curves(Curve):
    """A line for each level of the term's factors."""

    @classmethod
    def sliced_by(cls, effect: Effect) -> list[str]:
        return []

    def draw_lines(self, ax: Axes, x: Array) -> None:
        factors = self.effect.factors
        levels = self.frame.groupby(list(map(self.effect.column, factors)), observed=True)
        few = len(levels) <= MOST_NAMED
        look = self.style.over(gid="estimate", **({} if few else {"linewidth": 0.8, "alpha": 0.7}))
        lines = []
        for j, (_, rows) in enumerate(levels):
            dashes: dict[str, Any] = {"linestyle": DASHES[j]} if few else {}
            lines += ax.plot(x[rows.index], rows["estimate"], **dashes | look)
            look.pop("label", None)  # a fit has one entry in a legend, however many lines
            if few:
                band(ax, lines[-1], rows, alpha=0.15)
        if few and not {"color", "label"} & self.style.over().keys():
            names = [literal(", ".join(level)) for level, _ in levels]
            legend(ax, lines, names, title=literal(", ".join(factors)))

    def draw_residuals(self, ax: Axes, x: Array, y: Array, which: Index) -> None:
        """In the colour of their level's line."""
        factors = [self.effect.data[key][which] for key in self.effect.factors]
        shape = [len(factor.categories) for factor in factors]
        lines = ax.lines[-int(np.prod(shape)) :]
        levels = np.ravel_multi_index([factor.codes for factor in factors], shape)
        dots(ax, x, y, "residuals", size=8, colour=[lines[j].get_color() for j in levels])


class Levels(Profile):
    """A point and an interval for each level of a factor, or each column of a matrix."""

    def mark(self, ax: Axes, scale: Scale) -> None:
        scale.mark(ax.xaxis)
        if not self.effect.term.smooth and not all(c.one_a_row for c in self.effect.covariates):
            ax.set_xlabel(literal(f"column of {scale.variable.label}"))

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        # Each fit that is already there moves this one aside.
        x = scale.positions(scale.values) + 0.1 * len(ax.containers)
        self.draw_points(ax, x, self.frame)
        ax.set_xlim(-0.5, len(x) - 0.5)

    def draw_points(self, ax: Axes, x: Array, frame: pd.DataFrame) -> None:
        crowded = {"markersize": 3, "elinewidth": 0.5}
        look = self.style.over(marker="o", **(crowded if len(x) > MOST_TICKS else {"capsize": 3}))
        intervals(ax, x, frame, look)

    def draw_residuals(self, ax: Axes, x: Array, y: Array, which: Index) -> None:
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
        super().draw_residuals(ax, x + jitter, y, which)


class NormalScores(Levels):
    """Random effects, with their intervals, against the quantiles of a standard normal."""

    @classmethod
    def sliced_by(cls, effect: Effect) -> list[str]:
        return []

    def mark(self, ax: Axes, scale: Scale) -> None:
        ax.set_xlabel("normal quantile")

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        frame = self.frame.sort_values("estimate")
        x = ndtri((np.arange(len(frame)) + 0.5) / len(frame))
        self.draw_points(ax, x, frame)
        # Through the quartiles, so that outlying groups stand away from it.
        low, high = np.quantile(frame["estimate"], [0.25, 0.75])
        line = (low + high) / 2 + x * (high - low) / (2 * ndtri(0.75))
        ax.plot(x, line, color=ink(), linewidth=0.8, linestyle="--", gid="reference")

    def draw_residuals(self, ax: Axes, x: Array, y: Array, which: Index) -> None:
        """Rows have no place among the quantiles of the groups."""


def legend(ax: Axes, handles: list[Any], names: list[str], title: str) -> None:
    """Older Matplotlibs drop an entry whose name starts with an underscore, so names come last."""
    box = ax.legend(handles, [""] * len(names), title=title, fontsize="small", handlelength=3)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)


def intervals(ax: Axes, x: Array, frame: pd.DataFrame, look: dict[str, Any]) -> Any:
    reach = np.abs(frame[["lower", "upper"]].to_numpy().T - frame["estimate"].to_numpy())
    # A line between levels would suggest values that lie between them.
    look = look | {"linestyle": "none"}
    return ax.errorbar(x, frame["estimate"], reach, **look)


def band(ax: Axes, line: Line2D, frame: pd.DataFrame, alpha: float) -> None:
    look: dict[str, Any] = {"color": line.get_color(), "alpha": alpha, "linewidth": 0}
    x = np.asarray(line.get_xdata())
    ax.fill_between(x, frame["lower"], frame["upper"], zorder=1.5, gid="band", **look)
