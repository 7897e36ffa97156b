"""A panel for each kind of term: curves, levels, surfaces and maps."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter
from scipy.special import ndtri

from gamncv.arrays import Array, Index
from gamncv.data.table import Block
from gamncv.errors import warn
from gamncv.plotting import literal
from gamncv.results.plots.maps import Colours, Field
from gamncv.results.plots.panel import MOST_TICKS, Panel, Scale, Style, dots, ink
from gamncv.results.residuals import residuals
from gamncv.results.term_estimates import Effect

MOST_POINTS = 3000
RUG_CELLS = 1000


def thinned(count: int) -> Index:
    """At random, since every k-th row could fall in step with a cycle, but always the same."""
    if count <= MOST_POINTS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_POINTS, replace=False))


def rug_values(x: Array) -> Array:
    """One value from each narrow cell that has any. Unlike a sample, this keeps lone values."""
    x = np.unique(x)
    if len(x) <= RUG_CELLS:
        return x
    cells = np.floor(RUG_CELLS * (x - x[0]) / (x[-1] - x[0]))
    return x[np.unique(cells, return_index=True)[1]]


def has_partial_residuals(effect: Effect) -> bool:
    """Whether the data scatter about the curve: not if `by` scales it, or a row sums over it."""
    smooth = effect.term.smooth
    scaled = smooth is not None and smooth.by is not None and smooth.level is None
    summed = not all(covariate.one_a_row for covariate in effect.covariates)
    family = effect.estimate.model.family
    responses = 1 if family.one_mean else family.means
    return min(effect.term.predictors) < responses and not scaled and not summed


def partial_residuals(effect: Effect, which: Index) -> Array:
    """The term plus the working residual, at some of the effect's rows."""
    X = effect.matrix({key: values[which] for key, values in effect.data.items()})
    working = residuals(effect.estimate, "working")[effect.rows[which]]
    if working.ndim == 2:  # a column for each response
        working = working[:, min(effect.term.predictors)]
    return X @ effect.estimate.beta[effect.term.columns] + working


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
        ax.set_ylabel(self.style.named(self.effect.term.label) if overlaid else self.name)
        self.mark(ax, scale)
        self.title(ax)
        self.draw_estimate(ax, scale)
        whole = not self.sliced_by(self.effect)
        if self.style.residuals and whole and has_partial_residuals(self.effect):
            which = thinned(len(self.effect.rows))
            x = scale.observed(self.effect.data[key][which])
            y = self.style.transformed(partial_residuals(self.effect, which))
            self.draw_residuals(ax, x, y, which)
        if self.style.line.get("label"):
            ax.legend()

    def mark(self, ax: Axes, scale: Scale) -> None:
        scale.mark(ax.xaxis)

    @abstractmethod
    def draw_estimate(self, ax: Axes, scale: Scale) -> None: ...

    def draw_residuals(self, ax: Axes, x: Array, y: Array, which: Index) -> None:
        dots(ax, x, y, "residuals", size=8)


class CurvePanel(Profile):
    """A line within its band, above a rug."""

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        self.draw_lines(ax, scale.positions(scale.values))
        if self.style.rug and not self.effect.saved:
            ticks = scale.observed(rug_values(self.effect.data[self.effect.axes[0]]))
            look = {"color": ink(), "alpha": 0.5, "linewidth": 0.5}
            ax.vlines(ticks, 0, 0.025, transform=ax.get_xaxis_transform(), gid="rug", **look)

    def draw_lines(self, ax: Axes, x: Array) -> None:
        (line,) = ax.plot(x, self.frame["estimate"], **self.style.over(gid="estimate"))
        band(ax, line, self.frame, alpha=0.25)


MOST_CURVES = 200


class SomeCurves(Effect):
    """A sample of the levels of a term that has too many curves to draw."""

    @cached_property
    def every(self) -> Any:
        return Effect(self.estimate, self.term, self.grid, self.band).combinations

    @cached_property
    def combinations(self) -> Index:  # type: ignore[override]
        chosen = np.random.default_rng(0).choice(len(self.every), MOST_CURVES // 2, replace=False)
        return self.every[np.sort(chosen)]

    def informs(self, columns: Block) -> Index:
        rows = super().informs(columns)
        codes = pd.MultiIndex.from_arrays(self._codes(columns)[rows].T)
        return rows[codes.isin(pd.MultiIndex.from_arrays(self.combinations.T))]

    def _margin(self, key: str) -> Any:
        every = super()._margin(key)
        if key not in self.grouping:
            return every
        return every[np.unique(self.combinations[:, self.grouping.index(key)])]


class CurvesPanel(CurvePanel):
    """A line for each level of the term's factors."""

    @classmethod
    def sliced_by(cls, effect: Effect) -> list[str]:
        return []

    def draw_lines(self, ax: Axes, x: Array) -> None:
        factors = self.effect.factors
        if isinstance(self.effect, SomeCurves):
            ax.set_title(f"{len(self.effect.combinations)} of {len(self.effect.every):,} curves")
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
        shown = [self.frame[self.effect.column(key)].cat.codes for key in self.effect.factors]
        drawn = np.unique(np.ravel_multi_index(shown, shape))
        lines = ax.lines[-len(drawn) :]
        levels = np.searchsorted(drawn, np.ravel_multi_index([f.codes for f in factors], shape))
        dots(ax, x, y, "residuals", size=8, colour=[lines[j].get_color() for j in levels])


class LevelsPanel(Profile):
    """A point and an interval for each level of a factor, or each column of a matrix."""

    def mark(self, ax: Axes, scale: Scale) -> None:
        scale.mark(ax.xaxis)
        if not self.effect.term.smooth and not all(c.one_a_row for c in self.effect.covariates):
            ax.set_xlabel(literal(f"column of {scale.variable.label}"))

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        # Each fit that is already there moves this one aside.
        x = scale.positions(scale.values) + 0.1 * len(ax.containers)
        self.draw_points(ax, x, self.frame)
        ax.set_xlim(-0.5, len(scale.variable.levels) - 0.5)

    def draw_points(self, ax: Axes, x: Array, frame: pd.DataFrame) -> None:
        crowded = {"markersize": 3, "elinewidth": 0.5}
        look = self.style.over(marker="o", **(crowded if len(x) > MOST_TICKS else {"capsize": 3}))
        intervals(ax, x, frame, look | self.style.bars)

    def draw_residuals(self, ax: Axes, x: Array, y: Array, which: Index) -> None:
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
        super().draw_residuals(ax, x + jitter, y, which)


MOST_EFFECTS = 1000


class NormalScores(LevelsPanel):
    """Random effects, with their intervals, against the quantiles of a standard normal."""

    @classmethod
    def sliced_by(cls, effect: Effect) -> list[str]:
        return []

    def mark(self, ax: Axes, scale: Scale) -> None:
        ax.set_xlabel("normal quantile")

    def draw_estimate(self, ax: Axes, scale: Scale) -> None:
        frame = self.frame.sort_values("estimate")
        x = ndtri((np.arange(len(frame)) + 0.5) / len(frame))
        # Of very many, a few are drawn from the crowded middle and all from the tails.
        cells = np.floor(x * (MOST_EFFECTS / 8) if len(x) > MOST_EFFECTS else np.arange(len(x)))
        shown = np.unique(cells, return_index=True)[1]
        self.draw_points(ax, x[shown], frame.iloc[shown])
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


@dataclass(frozen=True)
class Map(Panel):
    column: str = "estimate"
    """Or else "se"."""

    @property
    def colours(self) -> Colours:
        frame, style = self.effect.frame, self.style
        values = style.shown(frame)[self.column]
        if self.column == "se":
            return Colours.of(values)
        ends = style.transformed(frame["estimate"].abs().max() * np.array([-1, 1]))
        centre = style.transformed([0.0])[0]
        return Colours.of(values, centre if np.isfinite(centre) else None, ends)

    @property
    def name(self) -> str:
        return "standard error" if self.column == "se" else super().name


class Surface(Map):
    """Filled and labelled contours, blank where the data are far away."""

    def draw(self, ax: Axes) -> None:
        scales, hatched = [self.scale(key) for key in self.effect.axes], self.style.uncertainty
        self.title(ax)
        Field(self.frame, scales, self.column, self.colours, self.name, hatched).contours(ax)
        if self.style.rug and not self.effect.saved:
            data = [self.effect.data[key] for key in self.effect.axes]
            which = thinned(len(data[0]))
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


class RegionsPanel(Map):
    """Each region's polygons, filled by its effect. A region without one is left empty."""

    def draw(self, ax: Axes) -> None:
        outlines, regions = polygons(self.effect), self.scale(self.effect.axes[0]).values
        effects = dict(zip(regions, self.frame[self.column], strict=True))
        shapes = PathCollection(
            list(map(_path, outlines.values())), edgecolors=ink(), linewidths=0.4, gid="regions"
        )
        shapes.set(array=[effects.get(region, np.nan) for region in outlines], **self.colours.look)
        ax.add_collection(shapes)
        ax.autoscale_view()
        ax.set_aspect("equal")
        ax.figure.colorbar(shapes, ax=ax, label=self.name)
        self.title(ax)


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


MOST_SLICES = 36


def panels_of(effect: Effect, style: Style) -> list[Panel]:
    """One panel for each slice of the effect, of the kind that suits its term."""
    kind, levels = _kind(effect), effect.combinations
    if (
        kind is CurvesPanel
        and type(effect) is Effect
        and levels is not None
        and len(levels) > MOST_CURVES
    ):
        effect = SomeCurves(effect.estimate, effect.term, effect.grid, effect.band)
    keys, whole = [effect.column(key) for key in kind.sliced_by(effect)], style.shown(effect.frame)
    slices = [frame for _, frame in whole.groupby(keys, observed=True)] if keys else [whole]
    if len(slices) > MOST_SLICES:
        warn(
            f"{effect.term.label} has {len(slices):,} slices, and only the first {MOST_SLICES} "
            "are drawn. Draw others from smooth_estimates()."
        )
    if issubclass(kind, Map) and style.uncertainty:
        return [
            kind(effect, x, style, key) for x in slices[:MOST_SLICES] for key in ("estimate", "se")
        ]
    return [kind(effect, frame, style) for frame in slices[:MOST_SLICES]]


def _kind(effect: Effect) -> type[Panel]:
    if effect.is_random:
        return NormalScores
    if len(effect.axes) == 2:
        return Globe if effect.on_sphere(effect.axes[0]) else Surface
    if effect.axes[0] in effect.factors:
        return RegionsPanel if polygons(effect) else LevelsPanel
    return CurvesPanel if effect.factors else CurvePanel
