"""One class for each way of drawing a term, and the choice among them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gamncv.arrays import Array
from gamncv.results.estimates import Effect, split_label
from gamncv.results.plots import observations
from gamncv.results.plots.scales import Scale, in_brief, literal


@dataclass(frozen=True)
class Style:
    residuals: bool
    rug: bool
    line: Mapping[str, Any]
    """Matplotlib's properties for the estimate's line, such as color and label."""


def panels_of(effect: Effect, style: Style) -> list["Panel"]:
    """One panel for each slice of the effect, of the kind that suits its term."""
    kind: type[Panel]
    if len(effect.axes) == 2:
        kind = Surface
    elif effect.variable(effect.axes[0]).levels:
        kind = Levels
    else:
        kind = Curve
    if not effect.held:
        return [kind(effect, effect.frame, style)]
    slices = effect.frame.groupby([effect.column(key) for key in effect.held], observed=True)
    return [kind(effect, frame, style) for _, frame in slices]


@dataclass(frozen=True)
class Panel(ABC):
    effect: Effect
    frame: pd.DataFrame
    """The rows of the effect's frame that make up this slice."""
    style: Style

    @abstractmethod
    def draw(self, ax: Axes) -> None: ...

    def scale(self, key: str) -> Scale:
        return Scale(self.effect.variable(key), self.frame[self.effect.column(key)])

    @property
    def name(self) -> str:
        """The term's label and, for a smooth, its degrees of freedom: s(day, 23.9)."""
        term, estimate = self.effect.term, self.effect.estimate
        if term.smooth is None:
            return literal(f"effect of {term.label}")
        columns = estimate.coordinates.positions(np.r_[term.columns])
        call, by = split_label(term)
        return literal(f"{call[:-1]}, {estimate.posterior.edf[columns].sum():.1f}){by}")

    def title(self, ax: Axes) -> None:
        """Say where the other covariates are held."""
        held = [f"{key} = {in_brief(self.scale(key).values.iloc[0])}" for key in self.effect.held]
        if held:
            ax.set_title(literal(", ".join(held)))


class Profile(Panel):
    """An effect on the vertical axis, against one covariate."""

    def draw(self, ax: Axes) -> None:
        (key,) = self.effect.axes
        scale = self.scale(key)
        # Fits that share an axis do not share their degrees of freedom.
        overlaid = self.effect.term.smooth is not None and ax.get_ylabel() and ax.has_data()
        ax.set_ylabel(literal(self.effect.term.label) if overlaid else self.name)
        scale.mark(ax.xaxis)
        self.title(ax)
        self.draw_estimate(ax, scale)
        if self.style.residuals and observations.has_partial_residuals(self.effect):
            which = observations.sample(len(self.effect.rows))
            x = self.spread(scale.observed(self.effect.data[key][which]))
            _dots(ax, x, observations.partial_residuals(self.effect, which), "residuals", size=8)
        if self.style.line.get("label"):
            ax.legend()

    @abstractmethod
    def draw_estimate(self, ax: Axes, scale: Scale) -> None: ...

    def spread(self, x: Array) -> Array:
        """Where the residuals at these positions are drawn."""
        return x


class Curve(Profile):
    """A line within its band, above a rug."""

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        x, frame = scale.positions(scale.values), self.frame
        (line,) = ax.plot(x, frame["estimate"], **{"gid": "estimate", **self.style.line})
        band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(x, frame["lower"], frame["upper"], zorder=1.5, gid="band", **band)
        if self.style.rug:
            ticks = scale.observed(observations.rug_values(self.effect.data[self.effect.axes[0]]))
            ink = {"color": _ink(), "alpha": 0.5, "linewidth": 0.5}
            ax.vlines(ticks, 0, 0.025, transform=ax.get_xaxis_transform(), gid="rug", **ink)


class Levels(Profile):
    """A point and an interval for each level of a factor."""

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        fit, margin = self.frame["estimate"], self.frame["upper"] - self.frame["estimate"]
        # Each fit that is already there moves this one aside.
        x = scale.positions(scale.values) + 0.1 * len(ax.containers)
        # A line between levels would suggest values that lie between them.
        unjoined = normalize_kwargs(dict(self.style.line), Line2D) | {"linestyle": "none"}
        points: dict[str, Any] = {"marker": "o", "capsize": 3} | unjoined
        ax.errorbar(x, fit, margin, **points)
        ax.set_xlim(-0.5, len(x) - 0.5)

    def spread(self, x: Array) -> Array:
        return x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))


class Surface(Panel):
    """Filled and labelled contours, blank where the data are far away."""

    def draw(self, ax: Axes) -> None:
        scales = [self.scale(key) for key in self.effect.axes]
        x, y = (np.unique(scale.positions(scale.values)) for scale in scales)
        z = np.ma.masked_invalid(self.frame["estimate"].to_numpy().reshape(len(y), len(x)))
        for scale, axis in zip(scales, (ax.xaxis, ax.yaxis), strict=True):
            scale.mark(axis)
        self.title(ax)

        # The fill is pale enough for lines and labels to be read on its darkest part.
        filled = ax.contourf(x, y, z, self.heights, alpha=0.65)
        ax.figure.colorbar(filled, ax=ax, label=self.name)
        lines = ax.contour(x, y, z, self.heights, colors=_ink(), linewidths=0.6)
        ax.clabel(lines, fontsize="small")
        if self.style.rug:
            which = observations.sample(len(self.effect.rows))
            data = [self.effect.data[key][which] for key in self.effect.axes]
            x, y = (scale.observed(values) for scale, values in zip(scales, data, strict=True))
            _dots(ax, x, y, "rug", size=3)

    @property
    def heights(self) -> Array:
        """Round values that span every slice, so that a colour means the same in each."""
        z = self.effect.frame["estimate"].dropna()
        low, high = (z.min(), z.max()) if len(z) else (0, 0)
        return np.asarray(MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _dots(ax: Axes, x: Array, y: Array, gid: str, size: float) -> None:
    """The more there are, the smaller and fainter."""
    weight = float(np.interp(len(x), [100, 1500], [1, 0.5]))
    ink = {"color": _ink(), "alpha": 0.45 * weight, "linewidths": 0}
    ax.scatter(x, y, s=size * weight, zorder=1.2, gid=gid, **ink)


def _ink() -> Any:
    """The colour of text, which shows on the user's background be it light or dark."""
    return mpl.rcParams["text.color"]
