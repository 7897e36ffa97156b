"""What all ways of drawing a term have in common."""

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

from gamncv.arrays import Array
from gamncv.results.estimates import Effect, split_label
from gamncv.results.plots.scales import Scale, in_brief, literal


@dataclass(frozen=True)
class Style:
    residuals: bool
    rug: bool
    line: Mapping[str, Any]
    """Matplotlib's properties for the estimate's line, such as color and label."""

    def over(self, **defaults: Any) -> dict[str, Any]:
        """The user's properties, and these where the user gave none under any alias."""
        return defaults | normalize_kwargs(dict(self.line), Line2D)


@dataclass(frozen=True)
class Panel(ABC):
    effect: Effect
    frame: pd.DataFrame
    """The rows of the effect's frame that make up this slice."""
    style: Style

    @abstractmethod
    def draw(self, ax: Axes) -> None: ...

    @classmethod
    def sliced_by(cls, effect: Effect) -> list[str]:
        """The covariates that have one value in a panel."""
        return effect.held

    def scale(self, key: str) -> Scale:
        return Scale(self.effect.variables[key], self.frame[self.effect.column(key)])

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
        """Say where the other covariates are held, and what a difference is taken from."""
        effect, smooth = self.effect, self.effect.term.smooth
        notes = [f"{k} = {in_brief(self.scale(k).values.iloc[0])}" for k in self.sliced_by(effect)]
        if smooth and smooth.by and (by := effect.design.variables[smooth.by]).kind == "ordered":
            notes.append(f"{smooth.by}: {smooth.level} minus {by.levels[0]}")
        if notes:
            ax.set_title(literal(", ".join(notes)))


def dots(ax: Axes, x: Array, y: Array, gid: str, size: float, colour: Any = None) -> None:
    """The more there are, the smaller and fainter."""
    weight = float(np.interp(len(x), [100, 1500], [1, 0.5]))
    look = {"color": ink() if colour is None else colour, "alpha": 0.45 * weight, "linewidths": 0}
    ax.scatter(x, y, s=size * weight, zorder=1.2, gid=gid, **look)


def ink() -> Any:
    """The colour of text, which shows on the user's background be it light or dark."""
    return mpl.rcParams["text.color"]
