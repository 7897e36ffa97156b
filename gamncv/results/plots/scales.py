"""Covariates as positions on an axis, and users' names as text."""

import re
from dataclasses import dataclass
from typing import Any, Self

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from gamncv.arrays import Array
from gamncv.formula import Variable
from gamncv.formula.columns import read_column
from gamncv.formula.factors import as_factor
from gamncv.formula.tree import Name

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


def is_factor(values: pd.Series) -> bool:
    return values.dtype.kind in "ObU"


def literal(text: str) -> str:
    """Escaped, so that neither mathtext nor TeX reads it as markup."""
    if mpl.rcParams["text.usetex"]:
        text = re.sub(r"[\\^~]", lambda found: rf"\char{ord(found[0])} ", text)
        return re.sub(r"([#$%&_{}])", r"\\\1", text)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def in_brief(value: Any) -> str:
    """A value at which a covariate is held, for a title."""
    if isinstance(value, pd.Timestamp):
        return value.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.3g}"
    return str(value)
