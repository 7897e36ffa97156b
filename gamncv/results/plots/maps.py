"""Values over two covariates: their colours, and contours or cells to show them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.nei.sites import kd_tree
from gamncv.plotting import literal
from gamncv.results.plots.panel import Scale, ink

FULL_GRID = 0.05
"""Points are drawn as cells if they fill this share of a grid."""
LONGEST = 5
"""The ratio of its sides, up to which a map is true to scale."""


@dataclass(frozen=True)
class Colours:
    """They span every panel of a quantity, so that a colour means the same in each."""

    heights: Array
    """Round values for contours."""
    norm: Normalize
    centre: float | None = None
    """The value of no effect, about which the colours diverge."""

    @classmethod
    def of(
        cls, values: Any, centre: float | None = None, ends: Any = None, log: bool = False
    ) -> Self:
        """The `ends` of a diverging scale are by default equally far from its centre."""
        z = np.asarray(values, float)
        z = z[np.isfinite(z)]
        low, high = (z.min(), z.max()) if len(z) else (0, 0)
        heights = np.asarray(MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        if log:
            if not low > 0:
                raise GamError("log=True needs values that are all positive. Leave it out.")
            return cls(heights, LogNorm(max(low, 1e-4 * high), high))
        if centre is None:
            return cls(heights, Normalize(low, high))
        if ends is not None and np.isfinite(ends).all() and min(ends) < centre < max(ends):
            return cls(heights, TwoSlopeNorm(centre, min(ends), max(ends)), centre)
        return cls(heights, CenteredNorm(centre, max(high - centre, centre - low) or 1), centre)

    @classmethod
    def of_ratios(cls, values: Any) -> Self:
        """Halving is then as strong a colour as doubling."""
        most = np.exp(np.nanmax(np.abs(np.log(np.asarray(values, float))), initial=0))
        return cls.of(values, 1.0, (1 / most, most))

    @property
    def look(self) -> dict[str, Any]:
        return {"norm": self.norm, "cmap": "viridis" if self.centre is None else "RdBu_r"}


@dataclass(frozen=True)
class Field:
    """One column of a frame over two others."""

    rows: pd.DataFrame
    scales: list[Scale]
    column: str
    colours: Colours
    name: str
    """As Matplotlib is to read it."""
    hatched: bool = False
    """Whether to cover the places where the interval holds the centre of the colours."""

    def _places(self, ax: Axes) -> tuple[Array, Array]:
        for scale, axis in zip(self.scales, (ax.xaxis, ax.yaxis), strict=True):
            scale.mark(axis)
        x, y = (np.asarray(scale.positions(scale.values), float) for scale in self.scales)
        return x, y

    @property
    def _doubt(self) -> Array | None:
        """It is positive where the interval holds the centre."""
        if not self.hatched or (centre := self.colours.centre) is None:
            return None
        return np.minimum(centre - self.rows["lower"], self.rows["upper"] - centre).to_numpy()

    def contours(self, ax: Axes) -> None:
        """For rows on one whole grid."""
        (x, i), (y, j) = (np.unique(v, return_inverse=True) for v in self._places(ax))
        z, heights = _gridded(self.rows[self.column], i, j, x, y), self.colours.heights
        # The fill is pale enough for lines and labels to be read on its darkest part.
        filled = ax.contourf(x, y, z, heights, alpha=0.65, **self.colours.look)
        ax.figure.colorbar(filled, ax=ax, label=self.name)
        ax.clabel(ax.contour(x, y, z, heights, colors=ink(), linewidths=0.6), fontsize="small")
        if (doubt := self._doubt) is not None:
            _hatch(ax, x, y, _gridded(doubt, i, j, x, y))

    def cells(self, ax: Axes, to_scale: bool = False) -> None:
        """For any rows: the cells of a grid with any outline and holes, or else a disc at each."""
        places, values, doubt = self._places(ax), self.rows[self.column].to_numpy(), self._doubt
        (x, i), (y, j) = map(_lattice, places)
        sides = np.ptp(places, axis=1)
        numbers = all(scale.variable.kind == "number" for scale in self.scales)
        to_scale = to_scale or (numbers and sides.max() <= LONGEST * sides.min())
        drawn: Any
        if min(len(x), len(y)) > 2 and len(values) >= FULL_GRID * len(x) * len(y):
            z = _gridded(values, i, j, x, y)
            drawn = ax.pcolormesh(x, y, z, shading="nearest", rasterized=True, **self.colours.look)
            if doubt is not None:
                _hatch(ax, x, y, _gridded(doubt, i, j, x, y))
        else:
            points, units = np.column_stack(places), np.where(sides > 0, sides, 1)
            units = np.full(2, units.max()) if to_scale else units
            distinct = np.unique(points / units, axis=0)
            near = np.median(kd_tree(distinct).query(distinct, [2])[0])
            width, height = np.clip(1.45 * near, 0.004, 0.05) * units
            how: dict[str, Any] = {
                "offset_transform": ax.transData,
                "rasterized": len(points) > 5000,
            }
            drawn = EllipseCollection(width, height, 0, units="xy", offsets=points, **how)
            drawn.set(array=values, linewidth=0, **self.colours.look)
            ax.add_collection(drawn, autolim=False)
            ax.update_datalim(points)
            ax.autoscale_view()
            if doubt is not None:
                ax.scatter(*points[doubt > 0].T, 1, ink(), linewidths=0, gid="uncertain")
        below = isinstance(norm := self.colours.norm, LogNorm) and np.nanmin(values) < norm.vmin
        ax.figure.colorbar(drawn, ax=ax, label=self.name, extend="min" if below else "neither")
        if to_scale:
            ax.set_aspect("equal")


def _lattice(x: Array) -> tuple[Array, Any]:
    """The lines of a grid, with those between that have no points, and the line of each point."""
    lines, place = np.unique(x, return_inverse=True)
    gaps = np.diff(lines)
    if len(gaps := gaps[gaps > 1e-6 * np.ptp(lines)]):
        steps = (x - lines[0]) / (step := np.ptp(lines) / round(np.ptp(lines) / np.median(gaps)))
        if np.abs(steps - steps.round()).max() < 0.05:
            return lines[0] + step * np.arange(round(steps.max()) + 1), steps.round().astype(int)
    return lines, place


def _gridded(values: Any, i: Any, j: Any, x: Array, y: Array) -> Any:
    z = np.full((len(y), len(x)), np.nan)
    z[j, i] = values
    return np.ma.masked_invalid(z)


def _hatch(ax: Axes, x: Array, y: Array, doubt: Any) -> None:
    if (doubt > 0).any():
        marks = ax.contourf(x, y, doubt, [0, 2 * doubt.max()], colors="none", hatches=["////"])
        marks.set(edgecolor="0.45", linewidth=0, gid="uncertain")


@dataclass(frozen=True)
class CellMap:
    field: Field
    title: str
    to_scale: bool = False

    def draw(self, ax: Axes) -> None:
        self.field.cells(ax, self.to_scale)
        ax.set_title(literal(self.title), fontsize="medium")
