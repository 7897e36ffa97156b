"""Panels with the effect as a colour."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gamncv.arrays import Array
from gamncv.results.estimates import Effect
from gamncv.results.plots import observations
from gamncv.results.plots.panel import Panel, dots, ink


class Map(Panel):
    @property
    def heights(self) -> Array:
        """Round values that span every slice, so that a colour means the same in each."""
        return round_heights(self.effect.frame["estimate"])


class Surface(Map):
    """Filled and labelled contours, blank where the data are far away."""

    def draw(self, ax: Axes) -> None:
        scales = [self.scale(key) for key in self.effect.axes]
        x, y = (np.unique(scale.positions(scale.values)) for scale in scales)
        z = self.frame["estimate"].to_numpy().reshape(len(y), len(x))
        for scale, axis in zip(scales, (ax.xaxis, ax.yaxis), strict=True):
            scale.mark(axis)
        self.title(ax)
        contours(ax, x, y, z, self.heights, self.name)
        if self.style.rug and not self.effect.saved:
            data = [self.effect.data[key] for key in self.effect.axes]
            which = observations.sample(len(data[0]))
            x, y = (scale.observed(v[which]) for scale, v in zip(scales, data, strict=True))
            dots(ax, x, y, "rug", size=3)


class Globe(Surface):
    """A surface over longitude and latitude, true to scale at the middle latitude."""

    def draw(self, ax: Axes) -> None:
        latitude = self.scale(self.effect.axes[1]).values
        ax.set_aspect(1 / np.cos(np.radians(latitude.min() + latitude.max()) / 2))
        super().draw(ax)
        for axis in ax.xaxis, ax.yaxis:
            axis.set_major_formatter(FuncFormatter(lambda degrees, _: f"{degrees:g}°"))


class Regions(Map):
    """Each region's polygons, filled by its effect. A region without one is left empty."""

    def draw(self, ax: Axes) -> None:
        outlines, regions = polygons(self.effect), self.scale(self.effect.axes[0]).values
        effects = dict(zip(regions, self.frame["estimate"], strict=True))
        shapes = PathCollection(
            list(map(_path, outlines.values())), edgecolors=ink(), linewidths=0.4, gid="regions"
        )
        shapes.set_array([effects.get(region, np.nan) for region in outlines])
        shapes.set_clim(self.heights[0], self.heights[-1])
        ax.add_collection(shapes)
        ax.autoscale_view()
        ax.set_aspect("equal")
        ax.figure.colorbar(shapes, ax=ax, label=self.name)
        self.title(ax)


def round_heights(values: pd.Series) -> Array:
    z = values.dropna()
    low, high = (z.min(), z.max()) if len(z) else (0, 0)
    return np.asarray(MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def contours(ax: Axes, x: Array, y: Array, z: Array, heights: Array, name: str) -> None:
    z = np.ma.masked_invalid(z)
    # The fill is pale enough for lines and labels to be read on its darkest part.
    ax.figure.colorbar(ax.contourf(x, y, z, heights, alpha=0.65), ax=ax, label=name)
    ax.clabel(ax.contour(x, y, z, heights, colors=ink(), linewidths=0.6), fontsize="small")


def polygons(effect: Effect) -> Mapping[str, Any]:
    """The outlines that the user gave for the levels of the effect's axis, if any."""
    for basis in effect.bases:
        if basis.variables == tuple(effect.axes):
            return basis.xt.get("polys", {})
    return {}


def _path(vertices: Any) -> Path:
    """Rows of NaN separate the rings. As in mgcv, a ring within another is a hole in it."""
    points = np.asarray(vertices, float)
    parts = np.split(points, np.flatnonzero(np.isnan(points).any(axis=1)))
    rings = [ring for part in parts if len(ring := part[~np.isnan(part).any(axis=1)])]
    paths = []
    for ring in rings:
        depth = sum(Path(other).contains_points(ring).all() for other in rings if other is not ring)
        # Matplotlib leaves a ring empty if it turns the other way from the one around it.
        x, y = (ring - ring[0]).T
        clockwise = x @ np.roll(y, -1) < y @ np.roll(x, -1)
        turned = ring if clockwise == depth % 2 else ring[::-1]
        paths.append(Path(np.vstack([turned, turned[:1]]), closed=True))
    return Path.make_compound_path(*paths)
