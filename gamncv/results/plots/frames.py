"""Panels for a frame of estimates, as `draw()` is given one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from gamncv.arrays import Array
from gamncv.errors import GamError, suggestion, warn
from gamncv.plotting import literal
from gamncv.results.layout import Layout, is_factor, null_value, split
from gamncv.results.plots.maps import Colours, Field
from gamncv.results.plots.panel import (
    LEVEL_CHARACTERS,
    MOST_TICKS,
    Scale,
    Style,
    dots,
    in_brief,
    ink,
)
from gamncv.results.plots.terms import (
    DASHES,
    MOST_NAMED,
    MOST_SLICES,
    band,
    intervals,
    legend,
)
from gamncv.results.spelling import respelt
from gamncv.results.stretches import runs

MARKERS = "os^Dv<>P"
NOTES_A_LINE = 3
MOST_APART = 12


@dataclass(frozen=True)
class FramePanel(ABC):
    frame: pd.DataFrame
    axes: list[str]
    height: str
    """The column of estimates, or of draws."""
    name: str
    notes: list[str]
    style: Style
    null: float | None
    """The value of no effect, if there is one."""

    @abstractmethod
    def draw(self, ax: Axes) -> None: ...

    def title(self, ax: Axes) -> None:
        starts = range(0, len(self.notes), NOTES_A_LINE)
        if lines := [", ".join(self.notes[j : j + NOTES_A_LINE]) for j in starts]:
            ax.set_title(literal("\n".join(lines)), fontsize="medium")


@dataclass(frozen=True)
class Surface(FramePanel):
    """Contours on a whole grid, and otherwise a map of cells."""

    colours: Colours

    def draw(self, ax: Axes) -> None:
        places, scales = self.frame[self.axes], [Scale.of(self.frame[key]) for key in self.axes]
        if places.nunique().min() < 2 or places.duplicated().any():
            raise GamError(f"The rows of {self.name} do not form one grid. Choose an axis with x=.")
        self.title(ax)
        name, hatched = literal(self.name), self.style.uncertainty and self.height != "value"
        field = Field(self.frame, scales, self.height, self.colours, name, hatched)
        (field.contours if places.nunique().prod() == len(places) else field.cells)(ax)


class Forest(FramePanel):
    """Points in intervals, one beneath another, for a few results with long names or none."""

    def draw(self, ax: Axes) -> None:
        rows, y = self.frame, np.arange(len(self.frame)) + 0.15 * len(ax.containers)
        reach = np.abs(rows[["lower", "upper"]].to_numpy().T - rows["estimate"].to_numpy())
        look = {"capsize": 3} | self.style.over(marker="o", gid="estimate") | self.style.bars
        ax.errorbar(rows["estimate"], y, xerr=reach, **look | {"linestyle": "none"})
        names = [literal(in_brief(x)) for key in self.axes for x in rows[key]]
        ax.set_yticks(range(len(names)), names)
        ax.set(xlabel=literal(self.name), ylim=(len(rows) - 0.5, -0.5))
        self.title(ax)
        if self.null is not None:
            ax.axvline(self.null, color=ink(), linewidth=0.6, zorder=1.6, gid="zero")
        if self.null == 1:
            _ratio_scale(ax.set_xscale, ax.xaxis, rows)
        if self.style.line.get("label"):
            ax.legend()


def _ratio_scale(set_scale: Any, axis: Axis, rows: pd.DataFrame) -> None:
    """A log scale, with plain numbers for its ticks."""
    low, high = min(rows["lower"].min(), 1), max(rows["upper"].max(), 1)
    if low > 0 and np.isfinite(high):
        set_scale("log")
        steps = (1, 2, 5) if high / low < 300 else (1,)
        axis.set_major_locator(MaxNLocator(6) if high / low < 6 else LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


@dataclass(frozen=True)
class Lines(FramePanel):
    """Curves in bands, or for a factor points in intervals, or a sheaf of draws of either."""

    groups: list[str]
    apart: bool
    """Whether numbers are few enough to be drawn as points."""

    def draw(self, ax: Axes) -> None:
        scale = Scale.of(self.frame[self.axes[0]])
        scale.mark(ax.xaxis)
        ax.set_ylabel(literal(self.name))
        self.title(ax)
        x = pd.Series(scale.positions(scale.values), self.frame.index)
        frame = self.frame.loc[x.sort_values(kind="stable").index]
        parts = list(frame.groupby(self.groups, observed=True)) if self.groups else [((), frame)]
        few, discrete = len(parts) <= MOST_NAMED, bool(scale.variable.levels) or self.apart
        step = np.diff(np.unique(x)).min() if self.apart and x.nunique() > 1 else 1

        # What is already on the axes has taken the first dashes and markers.
        taken = len(ax.containers) or sum(line.get_gid() == "estimate" for line in ax.lines)
        handles = []
        for j, (_, rows) in enumerate(parts):
            turn, at = (taken + j) % len(DASHES), x[rows.index].to_numpy()
            look: dict[str, Any] = {"linestyle": DASHES[turn]} if few else {"linewidth": 0.8}
            if discrete:
                look = {"marker": MARKERS[turn]}
                aside = min(0.15, 0.8 / len(parts)) * (j - (len(parts) - 1) / 2)
                at = at + step * (0.1 * taken + aside)
            look = self.style.over(gid="estimate", **look)
            if j:
                look.pop("label", None)
            handles.append(self._one(ax, at, rows, look, discrete, few))
        if (
            self.apart
            and x.dtype == float
            and not (x % 1).any()
            and scale.variable.kind == "number"
        ):
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if scale.variable.levels:
            ax.set_xlim(-0.5, len(scale.variable.levels) - 0.5)
        compared = {"order", "reference", "quantity"} & set(frame.loc[:, : self.height].columns)
        if self.null is not None and (compared or self.style.mark):
            ax.axhline(self.null, color=ink(), linewidth=0.6, zorder=1.6, gid="zero")
        if self.null == 1:
            _ratio_scale(ax.set_yscale, ax.yaxis, frame)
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
            return intervals(ax, x, rows, {"capsize": 3} | look | self.style.bars)
        (line,) = ax.plot(x, rows["estimate"], **look)
        if few:
            band(ax, line, rows, alpha=0.15 if self.groups else 0.25)
        if self.style.mark and self.null is not None:
            heavy = {"color": line.get_color(), "linewidth": 2.5 * line.get_linewidth()}
            for first, last, _ in zip(*runs(rows, self.null), strict=True):
                some = slice(first, last + 1)
                ax.plot(
                    x[some],
                    rows["estimate"].iloc[some],
                    solid_capstyle="round",
                    marker="." * bool(first == last),
                    gid="stretch",
                    **heavy,
                )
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


def sketches(frame: pd.DataFrame, x: str | None, style: Style) -> list[FramePanel]:
    labels, numbers, covariates = Layout.of(frame, "draw()")
    x = respelt(x, covariates)
    if x is not None and x not in (known := covariates + ["row"] * ("row" in labels)):
        raise GamError(f"The frame has no covariate {x!r}. {suggestion(str(x), known)}")
    names = [key for key in labels if key not in ("draw", "row")]
    if "coefficient" in covariates and "by_level" not in labels and "row" not in labels:
        names = ["term"] if frame["coefficient"].nunique() > MOST_SLICES else []
    frame, found = frame.reset_index(drop=True), list[FramePanel]()
    for rows in split(frame, names):
        present = [key for key in covariates if rows[key].notna().any()]
        found += _of_term(rows, names, numbers[0], present, "row" in labels, x, style)
    if len(found) > MOST_SLICES:
        warn(
            f"The frame makes {len(found):,} panels, and only the first {MOST_SLICES} are drawn. "
            "Filter it to see others."
        )
    return found[:MOST_SLICES]


def _of_term(
    rows: pd.DataFrame,
    names: list[str],
    height: str,
    covariates: list[str],
    scattered: bool,
    x: str | None,
    style: Style,
) -> Iterator[FramePanel]:
    """`scattered` rows are the user's own, and need not form a grid."""
    label, x = {key: rows[key].iloc[0] for key in names}, respelt(x, covariates)
    varying = [key for key in covariates if rows[key].nunique() > 1]
    numeric = [key for key in varying if not is_factor(rows[key])]
    fine = [key for key in numeric if rows[key].nunique() > MOST_NAMED]
    if x is None and scattered and (len(fine) > 1 or not varying):
        x = "row"
    if x is not None and x not in covariates and not scattered:
        raise GamError(f"{label.get('term')} has no covariate {x!r}. Filter the frame by term.")
    if x is None and not covariates and ("quantity" not in label or len(rows) > 1):
        raise GamError("The frame has no covariate to draw against. Keep those columns.")
    name, null, reported = _name(label), null_value(label), "quantity" in label
    if style.mark and (null is None or height == "value"):
        raise GamError(f"mark=True needs a band and a value of no effect, and {name} lacks one.")
    if reported and x is None and (len(rows) == 1 or _is_list(rows, varying)):
        notes = _notes(label, rows, [key for key in covariates if key not in varying])
        yield Forest(rows, varying, height, name, notes, style, null)
        return
    ordered = sorted(numeric, key=lambda key: -rows[key].nunique()) if reported else numeric
    axes = [x] if x else fine[:2] or (ordered or varying or covariates)[:1]
    rest = [key for key in varying if key not in axes and not (scattered and key in fine)]
    rest = [] if x == "row" else rest
    fixed = [key for key in covariates if key not in varying + axes]
    if len(axes) == 1:
        apart = reported and rows[axes[0]].nunique() <= MOST_APART and not style.mark
        notes, rows = _notes(label, rows, fixed), rows.dropna(subset=axes)
        yield Lines(
            rows,
            axes,
            height,
            name,
            notes,
            style,
            null,
            rest,
            apart and not is_factor(rows[axes[0]]),
        )
        return
    rest += ["draw"] * (height == "value")
    own = Colours.of_ratios(rows[height]) if null == 1 else Colours.of(rows[height], null)
    for part in split(rows, rest):
        notes = _notes(label, part, rest + fixed)
        yield Surface(part, axes, height, name, notes, style, null, own)
        if style.uncertainty and height != "value":
            yield Surface(
                part, axes, "se", "standard error", notes, style, None, Colours.of(rows["se"])
            )


def _is_list(rows: pd.DataFrame, varying: list[str]) -> bool:
    """Whether the rows differ in one factor, whose levels would not fit side by side."""
    if len(varying) != 1 or not is_factor(names := rows[varying[0]]) or not names.is_unique:
        return False
    return names.astype(str).str.len().sum() >= LEVEL_CHARACTERS and len(names) <= 2 * MOST_TICKS


def _name(label: dict[str, Any]) -> str:
    term = label.get("term", "value")
    if pd.notna(label.get("quantity")):
        along = f" in {label['along']}" if pd.notna(label.get("along")) else ""
        return f"{label['quantity']} {'in' if label['quantity'] == 'difference' else 'of'} {term}{along}"
    if pd.notna(label.get("order")):
        return f"{'slope' if label['order'] == 1 else 'curvature'} of {term} in {label['along']}"
    return f"difference in {term}" if pd.notna(label.get("reference")) else str(term)


def _notes(label: dict[str, Any], rows: pd.DataFrame, fixed: list[str]) -> list[str]:
    notes = [f"{key} = {in_brief(rows[key].dropna().iloc[0])}" for key in fixed]
    if pd.notna(label.get("reference")):
        notes.insert(0, f"{label['by_level']} minus {label['reference']}")
    return notes
