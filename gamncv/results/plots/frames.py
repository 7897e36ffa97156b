"""Panels for a frame of estimates, as `draw()` is given one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gamncv.arrays import Array
from gamncv.errors import GamError, some, suggestion, warn
from gamncv.plotting import literal
from gamncv.results.plots.panel import Scale, Style, dots, in_brief, ink, is_factor
from gamncv.results.plots.terms import (
    DASHES,
    MOST_NAMED,
    MOST_SLICES,
    band,
    contours,
    intervals,
    legend,
    round_heights,
)
from gamncv.results.spelling import respelt
from gamncv.results.term_estimates import NUMBERS

MARKERS = "os^Dv<>P"
NOTES_A_LINE = 3


@dataclass(frozen=True)
class FramePanel(ABC):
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


class Contours(FramePanel):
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
class Lines(FramePanel):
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
            return intervals(ax, x, rows, {"capsize": 3} | look | self.style.bars)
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


def sketches(frame: pd.DataFrame, x: str | None, style: Style) -> list[FramePanel]:
    labels, numbers, covariates = _layout(frame)
    x = respelt(x, covariates)
    if x is not None and x not in (known := covariates + ["row"] * ("row" in labels)):
        raise GamError(f"The frame has no covariate {x!r}. {suggestion(str(x), known)}")
    names = [key for key in labels if key not in ("draw", "row")]
    if "coefficient" in covariates and "by_level" not in labels and "row" not in labels:
        names = ["term"] if frame["coefficient"].nunique() > MOST_SLICES else []
    frame, found = frame.reset_index(drop=True), list[FramePanel]()
    for rows in _split(frame, names):
        present = [key for key in covariates if rows[key].notna().any()]
        found += _of_term(rows, names, numbers[0], present, "row" in labels, x, style)
    if len(found) > MOST_SLICES:
        warn(
            f"The frame makes {len(found):,} panels, and only the first {MOST_SLICES} are drawn. "
            "Filter it to see others."
        )
    return found[:MOST_SLICES]


def _layout(frame: pd.DataFrame) -> tuple[list[str], list[str], list[str]]:
    """The columns of labels, of numbers and of covariates."""
    columns = list(frame.columns) if isinstance(frame, pd.DataFrame) else []
    drawn = "draw" in columns and columns[columns.index("draw") :][:2] == ["draw", "value"]
    numbers = ["value"] if drawn else NUMBERS
    if not {"term", *numbers} <= set(columns):
        raise GamError(
            "draw() takes the frame of a method such as fit.smooth_estimates(), derivatives() or "
            "smooth_samples(), with its columns in order. For a fit itself, use fit.plot(). "
            + (
                f"This frame lacks {some(key for key in ['term', *numbers] if key not in columns)}."
                if isinstance(frame, pd.DataFrame)
                else f"It was given a {type(frame).__name__}."
            )
        )
    if twice := [key for key in columns if columns.count(key) > 1]:
        raise GamError(f"The frame has two columns named {twice[0]!r}. Drop or rename one.")
    if columns.index("term") > columns.index(numbers[0]) or numbers != [
        key for key in columns if key in numbers
    ]:
        raise GamError(f"The frame's columns {some(['term', *numbers])} must be in that order.")
    for key in numbers if len(frame) else ():
        if frame[key].dtype.kind not in "fiu":
            raise GamError(f"The frame's {key!r} holds {frame[key].dtype}. Convert it to numbers.")
    for key, other in ("order", "along"), ("reference", "by_level"):
        if key in columns[: columns.index(numbers[0])] and other not in columns:
            raise GamError(f"The frame has {key!r} without {other!r}. Keep both columns.")
    if frame.empty:
        raise GamError("The frame has no rows, so there is nothing to draw.")
    return columns[: columns.index(numbers[0])], numbers, columns[columns.index(numbers[-1]) + 1 :]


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
    if x is None and not covariates:
        raise GamError("The frame has no covariate to draw against. Keep those columns.")
    axes = [x] if x else fine[:2] or (numeric or varying or covariates)[:1]
    rest = [key for key in varying if key not in axes and not (scattered and key in fine)]
    rest = [] if x == "row" else rest
    fixed = [key for key in covariates if key not in varying + axes]
    if len(axes) == 1:
        notes = _notes(label, rows, fixed)
        yield Lines(rows.dropna(subset=axes), axes, height, _name(label), notes, style, rest)
        return
    rest += ["draw"] * (height == "value")
    for part in _split(rows, rest):
        yield Contours(part, axes, height, _name(label), _notes(label, part, rest + fixed), style)


def _split(frame: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    if not keys:
        return [frame]
    return [rows for _, rows in frame.groupby(keys, sort=False, dropna=False, observed=True)]


def _name(label: dict[str, Any]) -> str:
    term = label.get("term", "value")
    if pd.notna(label.get("order")):
        return f"{'slope' if label['order'] == 1 else 'curvature'} of {term} in {label['along']}"
    return f"difference in {term}" if pd.notna(label.get("reference")) else str(term)


def _notes(label: dict[str, Any], rows: pd.DataFrame, fixed: list[str]) -> list[str]:
    notes = [f"{key} = {in_brief(rows[key].dropna().iloc[0])}" for key in fixed]
    if pd.notna(label.get("reference")):
        notes.insert(0, f"{label['by_level']} minus {label['reference']}")
    return notes
