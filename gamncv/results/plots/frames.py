"""Panels for a frame of estimates, as `draw()` is given one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gamncv.arrays import Array
from gamncv.errors import GamError, suggestion, warn
from gamncv.plotting import literal
from gamncv.results.frame_columns import (
    RATIOS,
    is_factor,
    lacks_null,
    layout,
    name_of,
    null_of,
    quantity_of,
    runs,
    sides,
    split,
)
from gamncv.results.plots.colours import Colours, mark_ratios
from gamncv.results.plots.panel import LEVEL_CHARACTERS, Scale, Style, dots, in_brief, ink
from gamncv.results.plots.surfaces import Exclusion, Surface, error_colours, map_aspect
from gamncv.results.plots.terms import DASHES, MOST_NAMED, MOST_SLICES, band, intervals, legend
from gamncv.results.spelling import respelt
from gamncv.results.term_estimates import NUMBERS

MARKERS = "os^Dv<>P"
NOTES_A_LINE = 3
MOST_POINTS = 20
"""A quantity at more values of a number than this is a curve."""
MOST_ROWS = 120
"""Of a forest plot, that each have their name."""
FEWEST_LAGS = 4
"""That make a surface with their exposure."""


@dataclass(frozen=True)
class Subject:
    """What some rows of a frame estimate."""

    label: dict[str, Any]
    height: str
    """The column of estimates, or of draws."""
    given_null: float | None
    style: Style

    @property
    def name(self) -> str:
        return literal(name_of(self.label))

    @property
    def null(self) -> float | None:
        return null_of(self.label, self.given_null)

    @property
    def is_quantity(self) -> bool:
        """Whether it is reported at the user's own values, rather than on a fine grid."""
        return quantity_of(self.label) is not None

    @property
    def has_null_line(self) -> bool:
        """A centred smooth has none, as its zero is only a convention."""
        is_term = "by_level" in self.label and not {"order", "reference"} & set(self.label)
        asked = self.style.mark or self.given_null is not None
        return self.null is not None and (asked or not is_term)

    def is_ratio(self, values: Any) -> bool:
        """Whether the values belong on a log scale, and can be put on one."""
        positive = not (np.asarray(values, float) <= 0).any() and (self.null or 0) > 0
        return quantity_of(self.label) in RATIOS and positive

    def title(self, rows: pd.DataFrame, fixed: list[str]) -> str:
        notes = [f"{key} = {in_brief(rows[key].iloc[0])}" for key in fixed]
        if pd.notna(self.label.get("reference")):
            notes.insert(0, f"{self.label['by_level']} minus {self.label['reference']}")
        starts = range(0, len(notes), NOTES_A_LINE)
        return literal("\n".join(", ".join(notes[j : j + NOTES_A_LINE]) for j in starts))


@dataclass(frozen=True)
class Lines:
    """Curves in bands, or points in intervals, or a sheaf of draws of either."""

    subject: Subject
    frame: pd.DataFrame
    along: str
    groups: list[str]
    title: str

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(self.frame[self.along])

    @property
    def levels(self) -> tuple[str, ...]:
        return self.scale.variable.levels or ()

    @property
    def sideways(self) -> bool:
        """Whether it is a forest plot, since the names would not fit side by side."""
        room = len(self.levels) * max(map(len, self.levels), default=0)
        return self.subject.is_quantity and len(self.levels) > 1 and room >= LEVEL_CHARACTERS

    @property
    def inches(self) -> tuple[float, float]:
        if not self.sideways:
            return 0, 0
        em = mpl.rcParams["font.size"] / 72
        lines = max(1.5 * min(len(self.levels), MOST_ROWS), min(len(self.frame), MOST_ROWS))
        return 3.5 + 0.6 * em * min(80, max(map(len, self.levels))), 1 + em * lines

    def draw(self, ax: Axes) -> None:
        style, discrete = self.subject.style, bool(self.levels)
        x = pd.Series(self.scale.positions(self.scale.values), self.frame.index)
        frame, places = self.frame.loc[x.sort_values(kind="stable").index], np.unique(x)
        parts = list(frame.groupby(self.groups, observed=True)) if self.groups else [((), frame)]
        few = len(parts) <= MOST_NAMED
        dot = discrete or (self.subject.is_quantity and few and len(places) <= MOST_POINTS)
        spacing = np.diff(places).min() if len(places) > 1 else 1
        self._mark_covariate(ax, dot)

        # What is already on the axes has taken the first dashes and markers.
        taken = len(ax.containers) or sum(line.get_gid() == "estimate" for line in ax.lines)
        handles = []
        for j, (_, rows) in enumerate(parts):
            turn, at = (taken + j) % len(DASHES), x[rows.index].to_numpy()
            look: dict[str, Any] = {"linestyle": DASHES[turn]} if few else {"linewidth": 0.8}
            if dot:
                look = {"marker": MARKERS[turn]}
                aside = 0.1 * taken + min(0.15, 0.8 / len(parts)) * (j - (len(parts) - 1) / 2)
                at = at + spacing * aside
            look = style.over(gid="estimate", **look)
            if j:
                look.pop("label", None)
            if self.subject.height == "value":
                handles.append(_sheaf(ax, at, rows, look, dot))
            elif dot:
                handles.append(self._points(ax, at, rows, look))
            else:
                handles.append(self._curve(ax, at, rows, look, few))
        self._mark_values(ax)
        if self.title:
            ax.set_title(self.title, fontsize="medium")
        if style.line.get("label"):
            ax.legend()
        elif self.groups and few:
            names = [literal(", ".join(map(in_brief, key))) for key, _ in parts]
            legend(ax, handles, names, literal(", ".join(self.groups)))

    def _mark_covariate(self, ax: Axes, dot: bool) -> None:
        count = len(self.levels)
        if self.sideways:
            ticks = range(0, count, 1 + (count - 1) // MOST_ROWS)
            ax.set_yticks(ticks, [literal(self.levels[j]) for j in ticks])
            ax.set(ylabel=literal(self.along), ylim=(count - 0.5, -0.5))
            return
        self.scale.mark(ax.xaxis)
        if count:
            ax.set_xlim(-0.5, count - 0.5)
            if not self.along:
                ax.set_xticks([])
        elif dot:
            self.scale.keep_whole(ax.xaxis)

    def _mark_values(self, ax: Axes) -> None:
        subject, axis = self.subject, ax.xaxis if self.sideways else ax.yaxis
        axis.set_label_text(subject.name)
        if subject.height == "estimate" and subject.is_ratio(self.frame[["estimate", "lower"]]):
            (ax.set_xscale if self.sideways else ax.set_yscale)("log")
            mark_ratios(axis)
        elif self.sideways and ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=5)
        if subject.has_null_line and subject.null is not None:
            rule = ax.axvline if self.sideways else ax.axhline
            rule(subject.null, color=ink(), linewidth=0.6, zorder=1.6, gid="zero")
            ax.autoscale_view()

    def _points(self, ax: Axes, x: Array, rows: pd.DataFrame, look: dict[str, Any]) -> Any:
        style, null, y = self.subject.style, self.subject.null, rows["estimate"].to_numpy()
        bars = intervals(ax, x, rows, {"capsize": 3} | look | style.bars, self.sideways)
        points = bars.lines[0]
        if not self.levels:
            ax.plot(x, y, color=points.get_color(), linewidth=0.8, alpha=0.5, gid="joins")
        if style.mark and null is not None:
            at = np.array(points.get_data(), float)[:, sides(rows, null) != 0]
            (solid,) = ax.plot(*at, color=points.get_color())
            solid.update_from(points)
            solid.set(gid="excludes", label="_excludes", zorder=points.get_zorder() + 0.1)
            points.set_markerfacecolor(ax.get_facecolor())
        return bars

    def _curve(
        self, ax: Axes, x: Array, rows: pd.DataFrame, look: dict[str, Any], few: bool
    ) -> Any:
        null, y = self.subject.null, rows["estimate"].to_numpy()
        (line,) = ax.plot(x, y, **look)
        if few:
            band(ax, line, rows, alpha=0.15 if self.groups else 0.25)
        if self.subject.style.mark and null is not None:
            width = 2.5 * line.get_linewidth()
            for first, last in runs(sides(rows, null)):
                thick: dict[str, Any] = {
                    "marker": "o" if first == last else "",
                    "markersize": width,
                }
                thick |= {"color": line.get_color(), "linewidth": width, "linestyle": "-"}
                at = slice(first, last + 1)
                ax.plot(x[at], y[at], solid_capstyle="butt", gid="excludes", **thick)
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


def sketches(
    frame: pd.DataFrame, x: str | None, null: float | None, style: Style
) -> list[Lines | Surface]:
    if isinstance(frame, pd.DataFrame) and list(frame.columns) == [*NUMBERS, "df"]:
        frame, null = _coefficients(frame), null or frame.attrs.get("null", 0)
    labels, numbers, covariates = layout(frame, "draw")
    if frame.empty:
        raise GamError("The frame has no rows, so there is nothing to draw.")
    if numbers != NUMBERS and (style.mark or style.uncertainty):
        raise GamError("Draws have no intervals, so leave out mark= and uncertainty=.")
    x = respelt(x, covariates)
    if x is not None and x not in (known := covariates + ["row"] * ("row" in labels)):
        raise GamError(f"The frame has no covariate {x!r}. {suggestion(str(x), known)}")
    names = [key for key in labels if key not in ("draw", "row")]
    if "coefficient" in covariates and not {"by_level", "row", "quantity"} & set(labels):
        names = ["term"] if frame["coefficient"].nunique() > MOST_SLICES else []
    frame = frame.reset_index(drop=True).astype(dict.fromkeys(numbers, float))
    found = list[Lines | Surface]()
    for rows in split(frame, names):
        label = {key: rows[key].iloc[0] for key in names}
        subject = Subject(label, numbers[0], null, style)
        if style.mark and subject.null is None:
            raise lacks_null(label)
        present = [key for key in covariates if rows[key].notna().any()]
        found += _panels(subject, rows, present, "row" in labels, x)
    if len(found) > MOST_SLICES:
        warn(
            f"The frame makes {len(found):,} panels, and only the first {MOST_SLICES} are drawn. "
            "Filter it to see others."
        )
    return found[:MOST_SLICES]


def _coefficients(table: pd.DataFrame) -> pd.DataFrame:
    """The result of `confint`, laid out as other frames are."""
    names = pd.Categorical(table.index, table.index.unique())
    kind = "ratio" if table.attrs.get("null") else "estimate"
    labels = pd.DataFrame({"term": kind, "quantity": kind}, range(len(table)))
    return labels.join(table[NUMBERS].reset_index(drop=True)).assign(coefficient=names)


def _panels(
    subject: Subject, rows: pd.DataFrame, covariates: list[str], scattered: bool, x: str | None
) -> Iterator[Lines | Surface]:
    """`scattered` rows are the user's own, and need not form a grid."""
    x, counts = respelt(x, covariates), {key: rows[key].nunique() for key in covariates}
    varying = [key for key in covariates if counts[key] > 1]
    numeric = [key for key in varying if not is_factor(rows[key])]
    fine = [key for key in numeric if counts[key] > MOST_NAMED]
    if x is None and scattered and (len(fine) > 1 or not varying):
        x = "row"
    if x is not None and x not in covariates and not scattered:
        term = subject.label.get("term")
        raise GamError(f"{term} has no covariate {x!r}. Filter the frame by term.")
    if x is None and len(rows) == 1 and (subject.is_quantity or not covariates):
        yield Lines(subject, rows.assign(**{"": "all"}), "", [], subject.title(rows, covariates))
        return
    if x is None and not covariates:
        raise GamError("The frame has no covariate to draw against. Keep those columns.")
    if subject.is_quantity:
        numeric, varying = (sorted(keys, key=lambda k: -counts[k]) for keys in (numeric, varying))
        if fine and "lag" in numeric and counts["lag"] >= FEWEST_LAGS:
            fine = [key for key in fine if key != "lag"] + ["lag"]
    finest = sorted(fine, key=lambda key: -counts[key])[:2]
    axes = [x] if x else [k for k in fine if k in finest] or (numeric or varying or covariates)[:1]
    rest = [key for key in varying if key not in axes and not (scattered and key in fine)]
    rest = [] if x == "row" else rest
    fixed = [key for key in covariates if key not in varying + axes]
    rows = rows.dropna(subset=axes)
    if len(axes) == 2:
        yield from _surfaces(
            subject, rows, axes, rest + ["draw"] * (subject.height == "value"), fixed
        )
        return
    # Too many lines for a legend would be anonymous, so a factor's levels get a panel each.
    many = subject.is_quantity and len(split(rows, rest)) > MOST_NAMED
    apart = [key for key in rest if many and is_factor(rows[key])][:1]
    for part in split(rows, apart):
        groups = [key for key in rest if key not in apart]
        yield Lines(subject, part, axes[0], groups, subject.title(part, apart + fixed))


def _surfaces(
    subject: Subject, rows: pd.DataFrame, axes: list[str], rest: list[str], fixed: list[str]
) -> Iterator[Surface]:
    style, null, every = subject.style, subject.null, rows[subject.height]
    if null is None:
        colours = Colours.sequential(every)
    else:
        colours = Colours.diverging(every, null, subject.is_ratio(every))
    errors = error_colours(rows["se"]) if style.uncertainty else None
    is_map = str(axes[0]).lower().startswith(("lon", "east")) or axes == ["X", "Y"]
    aspect = map_aspect(rows[axes[0]], rows[axes[1]]) if is_map else None
    for part in split(rows, rest):
        x, y = (Scale.of(part[key]) for key in axes)
        counts = part[axes].nunique()
        fine = counts.min() > MOST_NAMED and len(part) == counts.prod() and not is_map
        panel = Surface(
            (x, y),
            part[subject.height].to_numpy(),
            colours,
            subject.name,
            subject.title(part, rest + fixed),
            contoured=not subject.is_quantity or fine,
            aspect=aspect,
            remedy="Choose an axis with x=.",
        )
        if null is not None and (style.uncertainty or style.mark):
            panel = replace(panel, exclusion=Exclusion(part, null, null))
        yield panel
        if errors:
            yield panel.errors(part["se"], errors)
