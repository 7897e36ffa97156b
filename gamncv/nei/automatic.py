"""Neighbourhoods that are left to the data. `inference.choice` makes the choice."""

from dataclasses import dataclass

import pandas as pd

from gamncv.arrays import Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import Names, by_names, call, column_name, column_names
from gamncv.nei.base import Neighbourhood
from gamncv.nei.folds import Folds
from gamncv.nei.spatial import radius


def auto(
    along: str | None = None,
    columns: Names | None = None,
    by: Names | None = None,
    metric: str = "euclidean",
) -> "Auto":
    """A window or a radius that reaches as far as the residuals are correlated.

    For a series, `along` names the column of times; by default the rows are in order. For space,
    `columns` names the coordinates, with `metric` as in `radius`. With `by`, only rows of the
    same group are neighbours. The choice is `fit.nei`, and the summary gives the reason for it.

    >>> from gamncv import datasets, gam, nei
    >>> fit = gam("temp_max ~ s(day, k=40)", datasets.load("seattle"), nei=nei.auto("date"))
    >>> fit.nei.along, fit.nei.h > 2
    ('date', True)
    """
    if columns is None:
        if not isinstance(metric, str) or metric != "euclidean":
            raise NeighbourhoodError(f"metric={metric!r} needs coordinates. Name them in columns=.")
        along = None if along is None else column_name(along, "`along`")
        return Auto(along, (), by_names(by), metric)
    if along is not None:
        raise NeighbourhoodError(
            "Give along= for a series or columns= for space, not both. For data that have both, "
            "try each with by= naming the other, and join the two choices with |."
        )
    radius(columns, 0, by, metric)  # which checks the arguments
    return Auto(None, column_names(columns, "`columns`"), by_names(by), metric)


@dataclass(frozen=True, repr=False)
class Auto(Neighbourhood):
    """Where to look for correlation."""

    along: str | None = None
    axes: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    metric: str = "euclidean"

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.axes if self.along is None else (self.along,)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.coordinates + self.by))

    @property
    def direction(self) -> str:
        """In words, to follow "correlated"."""
        where = "in row order" if self.along is None else f"along {self.along}"
        where = f"over {', '.join(self.axes)}" if self.axes else where
        return f"{where} within {', '.join(self.by)}" if self.by else where

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        raise NeighbourhoodError(
            f"{self!r} is chosen from a model's residuals, so it has no folds of its own and "
            "cannot be joined with |. Fit with it alone, and then use the choice, fit.nei."
        )

    def __repr__(self) -> str:
        metric = None if self.metric == "euclidean" else self.metric
        return call("auto", along=self.along, columns=self.axes, by=self.by, metric=metric)


@dataclass(frozen=True)
class Choice:
    """How a fit came by its neighbourhoods."""

    asked: Auto
    reason: str
    doubt: str | None
