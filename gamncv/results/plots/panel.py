"""What every panel of a plot shares: its style, and the scales of its axes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import normalize_kwargs
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gamncv.arrays import Array
from gamncv.data.columns import read_column
from gamncv.data.factors import as_factor
from gamncv.errors import GamError, suggestion
from gamncv.formula import Variable
from gamncv.formula.parser import Name
from gamncv.plotting import literal
from gamncv.results.calls import check_flag
from gamncv.results.layout import is_factor
from gamncv.results.term_estimates import Effect, split_label

UNITS_A_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}
MOST_TICKS = 25
LEVEL_CHARACTERS = 30
"""About as many as fit side by side beneath a small panel."""


@dataclass(frozen=True)
class Scale:
    """Maps a covariate's values, as the frame of estimates holds them, to an axis."""

    variable: Variable
    values: pd.Series

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        """For a column of a frame, with no fit at hand to say what it holds."""
        name = str(values.name)
        if is_factor(values):
            factor = as_factor(values.array).remove_unused_categories()
            variable = Variable(Name(name), (name,), "factor", tuple(factor.categories))
            return cls(variable, pd.Series(factor))
        column = read_column(values, name)
        variable = Variable.learn(Name(name), column.values, {name: column.type})
        return cls(variable, pd.Series(variable.restore(column.values)))

    @property
    def unit(self) -> str:
        """For a duration, which matplotlib cannot draw: the longest that is reached thrice."""
        days = self.values.abs().max() / pd.Timedelta(days=1)
        return next((unit for unit, count in UNITS_A_DAY.items() if days * count >= 3), "seconds")

    def positions(self, values: Any) -> Array:
        if self.variable.levels:
            return pd.Categorical(values).codes.astype(float)
        if self.variable.kind == "date":
            return date2num(pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_localize(None))
        if self.variable.kind == "duration":
            return np.asarray(values / pd.Timedelta(1, self.unit))
        return np.asarray(values)

    def observed(self, encoded: Any) -> Array:
        """The positions of values as a block holds them."""
        return self.positions(self.variable.restore(encoded))

    def mark(self, axis: Axis) -> None:
        """Give the axis its label and ticks."""
        kind, label = self.variable.kind, self.variable.label
        axis.set_label_text(literal(f"{label} ({self.unit})" if kind == "duration" else label))
        if kind == "date":
            zone = self.values.dt.tz
            locator = AutoDateLocator(zone, minticks=3, maxticks=7)
            axis.axis_date(zone)
            axis.set_major_locator(locator)
            axis.set_major_formatter(ConciseDateFormatter(locator, zone))
        elif levels := self.variable.levels:
            ticks = range(0, len(levels), 1 + (len(levels) - 1) // MOST_TICKS)
            names = [levels[j] for j in ticks]
            axis.set_ticks(ticks, [literal(name) for name in names])
            if len(names) * max(map(len, names)) >= LEVEL_CHARACTERS:
                axis.set_tick_params(labelrotation=90)


def in_brief(value: Any) -> str:
    """A value at which a covariate is held, for a title."""
    if isinstance(value, pd.Timestamp):
        return value.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.3g}"
    return str(value)


BARS = ("capsize", "capthick", "ecolor", "elinewidth", "errorevery", "barsabove", "fmt")
"""The keywords that style error bars, and that a curve has no use for."""
ARGUMENTS = """terms residuals rug n level too_far simultaneous unconditional seed ax trans shift
seWithMean uncertainty mark"""


@dataclass(frozen=True)
class Style:
    residuals: bool
    rug: bool
    line: Mapping[str, Any]
    """Matplotlib's properties for the estimate's line, such as color and label."""
    uncertainty: bool = False
    """Whether a surface has its standard error beside it."""
    mark: bool = False
    """Whether to mark where a band leaves out the value of no effect."""
    trans: Callable[[Array], Array] | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        check_flag("residuals", self.residuals)
        check_flag("rug", self.rug)
        check_flag("uncertainty", self.uncertainty)
        check_flag("mark", self.mark)
        if not (self.trans is None or callable(self.trans)):
            raise GamError(f"trans must be a function, such as np.exp, not {self.trans!r:.80}.")
        if not (isinstance(self.shift, Real) and np.isfinite(self.shift)):
            raise GamError(f"shift must be one number, not {self.shift!r:.80}.")
        label: Any = self.line.get("label")
        if label is pd.NA or np.array(label, object).size != 1 or np.ndim(label) > 1:
            raise GamError(f"label must be one piece of text for the legend, not {label!r:.80}.")
        for key, value in self.line.items():
            if key not in BARS and not hasattr(Line2D, f"set_{key}"):
                known = [name[4:] for name in dir(Line2D) if name.startswith("set_")]
                raise GamError(
                    f"{key!r} is neither an argument nor a property of a line. "
                    + suggestion(key, [*ARGUMENTS.split(), *known])
                )
            try:
                if key in BARS:
                    Figure().add_subplot().errorbar([0], [0], [1], **{key: value})
                else:
                    line = Line2D([], [])
                    line.set(**{key: value})
                    float(line.get_zorder() + 0)
            except (TypeError, ValueError, AttributeError, LookupError) as error:
                raise GamError(f"Matplotlib cannot use {key}={value!r:.80}: {error}") from None
        try:
            self.over()
        except TypeError as error:
            raise GamError(f"{error}. Give only one.") from None

    def transformed(self, values: Any) -> Array:
        values = np.asarray(values, float) + self.shift
        try:
            found = values if self.trans is None else np.asarray(self.trans(values), float)
        except TypeError:  # as from math.exp
            found = np.empty(0)
        if found.shape != values.shape:
            raise GamError("trans must give a number for each entry of an array, as np.exp does.")
        return found

    def shown(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A term's estimates as they are drawn."""
        if self.trans is None and not self.shift:
            return frame
        f, value, se = self.transformed, frame["estimate"], frame["se"]
        lower, upper = np.sort([f(frame["lower"]), f(frame["upper"])], axis=0)
        se = np.abs(f(value + 1e-4 * se) - f(value - 1e-4 * se)) / 2e-4
        return frame.assign(estimate=f(value), se=se, lower=lower, upper=upper)

    def named(self, term: str) -> str:
        """What is drawn for a term."""
        term += f" {'-' if self.shift < 0 else '+'} {abs(self.shift):.3g}" * bool(self.shift)
        name = getattr(self.trans, "__name__", "<lambda>").replace("<lambda>", "trans")
        return literal(term if self.trans is None else f"{name}({term})")

    @property
    def bars(self) -> dict[str, Any]:
        return {key: value for key, value in self.line.items() if key in BARS}

    def over(self, **defaults: Any) -> dict[str, Any]:
        """The user's properties, and these where the user gave none under any alias."""
        own = {key: value for key, value in self.line.items() if key not in BARS}
        return defaults | normalize_kwargs(own, Line2D)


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
            return self.style.named(f"effect of {term.label}")
        call, by = split_label(term)
        call, _, part = call.rpartition(")")
        return self.style.named(f"{call}, {estimate.edf_of(term):.1f}){part}{by}")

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
