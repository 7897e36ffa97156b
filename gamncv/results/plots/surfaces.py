"""Values over two covariates: as contours, as the cells of a grid, or as scattered points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from gamncv.arrays import Array, Mask
from gamncv.errors import GamError, warn
from gamncv.results.frame_columns import sides
from gamncv.results.plots.cells import Mesh, mesh_of, parallelograms
from gamncv.results.plots.colours import ERRORS, Colours, plainly
from gamncv.results.plots.panel import Scale

LINES = "0.1"
"""They lie on the colours, and not on the user's background."""
HATCH = "///"
LONGITUDES, LATITUDES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
LONGEST = 10
"""Coordinates whose ranges differ by more than this factor are taken to have different units."""


@dataclass(frozen=True)
class Exclusion:
    """Where the intervals of some rows exclude a null value."""

    rows: pd.DataFrame
    null: float
    shown: float
    """The null value on the scale of the colours."""

    @property
    def where(self) -> Mask:
        return sides(self.rows, self.null) != 0

    def explain(self, ax: Axes, key: Any = None) -> None:
        """Above the panel, where it hides nothing."""
        key = key or Patch(facecolor="white", edgecolor=LINES, hatch=HATCH, linewidth=0.6)
        words = f"interval excludes {plainly(float(f'{self.shown:.4g}'))}"
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        ax.legend([key], [words], frameon=False, fontsize="small", borderpad=0.2, **place)
        if title := ax.get_title():
            ax.set_title(title, fontsize=ax.title.get_fontsize(), pad=18)


def hatch(ax: Axes, outline: Path) -> None:
    look: dict[str, Any] = {"fill": False, "edgecolor": LINES, "linewidth": 0, "hatch": HATCH}
    patch = PathPatch(outline, gid="excludes", **look)
    patch.set_in_layout(False)
    ax.add_artist(patch)  # unlike add_patch, this does not visit each vertex to find the limits


@dataclass(frozen=True)
class Surface:
    """Its texts are already escaped."""

    scales: tuple[Scale, Scale]
    values: Array
    colours: Colours
    name: str
    title: str = ""
    contoured: bool = False
    """Whether a grid that is parallel to the axes has contours in place of its cells."""
    exclusion: Exclusion | None = None
    aspect: Any = None
    remedy: str = "Keep one row for each position."
    """For rows that share a position."""
    beside: bool = False
    """Whether it belongs to the right of the panel before."""

    def errors(self, se: Any, colours: Colours) -> "Surface":
        """The panel of standard errors that goes beside this one."""
        values, name = np.asarray(se, float), "standard error"
        return replace(self, values=values, colours=colours, name=name, exclusion=None, beside=True)

    def draw(self, ax: Axes) -> None:
        self.colours.bar(self.paint(ax), ax, self.name)

    def paint(self, ax: Axes) -> Any:
        """Draw all but the colour bar, and return what that is to explain."""
        x, y = (np.asarray(scale.positions(scale.values), float) for scale in self.scales)
        for scale, axis in zip(self.scales, (ax.xaxis, ax.yaxis), strict=True):
            scale.mark(axis)
        if self.title:
            ax.set_title(self.title, fontsize="medium")
        if self.aspect is not None:
            ax.set_aspect(self.aspect)
        mesh = mesh_of(x, y, fill=not self.contoured)
        corners = None if mesh else parallelograms(x, y)
        self._check_positions(x, y, gridded=mesh is not None or corners is not None)
        if mesh and self.contoured and min(mesh.shape) > 1:
            return self._contours(ax, mesh)
        painted: Any
        for scale, axis in zip(self.scales, (ax.xaxis, ax.yaxis), strict=True):
            scale.keep_whole(axis)
        if mesh:
            z = mesh.spread(self.values)
            painted = ax.pcolormesh(mesh.x.edges, mesh.y.edges, z, **self.colours.look)
        elif corners is not None:
            painted = PolyCollection(corners, linewidths=0, antialiaseds=False, **self.colours.look)  # type: ignore[arg-type]
            painted.set_array(self.values)
            ax.add_collection(painted, autolim=False)
            ax.update_datalim(corners.reshape(-1, 2))
            ax.margins(0)
        else:
            return self._points(ax, x, y)
        painted.set(rasterized=True, gid="cells")
        if self.exclusion:
            cells: Any = mesh.corners if mesh else corners
            hatch(ax, Path.make_compound_path_from_polys(cells[self.exclusion.where]))
            self.exclusion.explain(ax)
        return painted

    def _check_positions(self, x: Array, y: Array, gridded: bool) -> None:
        rows = pd.DataFrame({"x": x, "y": y, "value": self.values}).drop_duplicates()
        if hidden := int(rows.duplicated(["x", "y"]).sum()):
            if gridded:
                raise GamError(
                    f"{hidden:,} rows have the position of another but not its value, so they do "
                    f"not form one grid. {self.remedy}"
                )
            if not self.beside:
                warn(
                    f"{hidden:,} rows have the position of another but not its value, and hide "
                    f"it. {self.remedy}"
                )

    def _contours(self, ax: Axes, mesh: Mesh) -> Any:
        x, y, z = mesh.x.centres, mesh.y.centres, mesh.spread(self.values)
        heights = self.colours.heights
        filled = ax.contourf(x, y, z, heights, colors=self.colours.fills)
        lines = ax.contour(x, y, z, heights, colors=LINES, linewidths=0.6)
        ax.clabel(lines, fontsize="small", fmt=self.colours.text)
        if found := self.exclusion:
            # Each side has its own contour, or two of opposite sign would join across the null.
            for margin in found.rows["lower"] - found.null, found.null - found.rows["upper"]:
                if (margin > 0).any():
                    levels = [0, 2 * margin.max()]
                    region = ax.contourf(x, y, mesh.spread(margin.to_numpy(float)), levels)
                    hatch(ax, region.get_paths()[0])
                    region.remove()
            found.explain(ax)
        return filled

    def _points(self, ax: Axes, x: Array, y: Array) -> Any:
        size = float(np.clip(8000 / len(x), 1, 30))
        painted = ax.scatter(x, y, size, self.values, linewidths=0, **self.colours.look)
        painted.set(rasterized=len(x) > 5000, gid="points")
        if self.exclusion:
            at = self.exclusion.where
            look: dict[str, Any] = {"facecolors": "none", "edgecolors": LINES, "linewidths": 0.6}
            self.exclusion.explain(ax, ax.scatter(x[at], y[at], size, gid="excludes", **look))
        return painted


def error_colours(se: Any, log: bool = False) -> Colours:
    return Colours.sequential(se, log, ERRORS)


def map_aspect(x: pd.Series, y: pd.Series) -> float | None:
    """Equal units, or for degrees a true scale at the middle latitude. None if neither suits."""
    if x.dtype.kind not in "fiu" or y.dtype.kind not in "fiu":
        return None
    names = str(x.name).lower(), str(y.name).lower()
    for (east, north), latitude, power in (names, y, -1), (names[::-1], x, 1):
        if east in LONGITUDES and north in LATITUDES and latitude.abs().max() < 90:
            return float(np.cos(np.radians(latitude.min() + latitude.max()) / 2) ** power)
    short, long = sorted([x.max() - x.min(), y.max() - y.min()])
    return 1.0 if long <= LONGEST * short else None
