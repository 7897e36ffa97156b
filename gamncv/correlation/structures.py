"""Correlation structures as they are asked for, in nlme's spelling."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Index, Mask
from gamncv.correlation.processes import SHAPES
from gamncv.correlation.spelling import read_call
from gamncv.correlation.variances import VarianceFunction
from gamncv.data.frames import find_column
from gamncv.errors import DataError, FormulaError, NeighbourhoodError, brief
from gamncv.nei.automatic import Auto
from gamncv.nei.partitions import groups
from gamncv.nei.sites import Sites
from gamncv.nei.spatial import Radius

INDEPENDENT = "independent"
"""The kind of a structure that has only a variance function."""
DISCRETE = ("corAR1", "corARMA")
SERIAL = (*DISCRETE, "corCAR1")
ARGUMENTS = {
    "corAR1": "value form fixed nugget",
    "corCAR1": "value form fixed nugget",
    "corARMA": "value form p q fixed nugget",
    "corCompSymm": "value form fixed",
    **dict.fromkeys(SHAPES, "value form nugget metric fixed"),
    "corMatern": "value form nugget metric fixed nu",
}
"""In nlme's order, and then any of our own."""
NORMS = {"euclidean": 2.0, "manhattan": 1.0, "maximum": np.inf, "haversine": 2.0}


def as_structure(given: object) -> "Structure | None":
    """None for anything else that `correlation=` takes, which is for GCCV."""
    if isinstance(given, str) and re.match(r"\s*(nlme::)?cor[A-Z]", given):
        return Structure.parse(given)
    return given if isinstance(given, Structure) else None


@dataclass(frozen=True, repr=False)
class Structure:
    """What was asked for, such as corAR1(form=~t|id)."""

    kind: str
    coordinates: tuple[str, ...] = ()
    """Without any, a row's time is its position in its group."""
    by: tuple[str, ...] = ()
    value: tuple[float, ...] = ()
    fixed: bool = False
    nugget: bool = False
    p: int = 0
    q: int = 0
    nu: float = 1.5
    text: str = ""
    metric: str = "euclidean"
    restarts: Any = field(default=None, compare=False)
    """bam()'s AR_start: a column's name or an array, which is true where a new series begins."""
    variance: VarianceFunction | None = None

    def __repr__(self) -> str:
        return self.text or self.kind

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.coordinates + self.by + self.variance_columns))

    @property
    def variance_columns(self) -> tuple[str, ...]:
        return self.variance.columns if self.variance else ()

    def with_variance(self, variance: VarianceFunction) -> Self:
        return replace(self, variance=variance, text=self.text or variance.text)

    @property
    def setting(self) -> Auto:
        """The direction in which the errors are correlated."""
        if len(self.coordinates) > 1:
            metric = "haversine" if self.metric == "haversine" else "euclidean"
            return Auto(None, self.coordinates, self.by, metric)
        return Auto(next(iter(self.coordinates), None), (), self.by)

    @property
    def as_ncv(self) -> str:
        """The arguments that allow for the same dependence by NCV instead."""
        rule = groups(self.by) if self.kind == "corCompSymm" and self.by else self.setting
        return f"method='NCV', nei=nei.{rule!r}, correlation=None"

    def within(self, outer: tuple[str, ...]) -> Self:
        """With its own groups nested in these."""
        return replace(self, by=tuple(dict.fromkeys(outer + self.by)))

    def for_subset(self, frame: pd.DataFrame, kept: Mask) -> Self:
        """Series stay apart, even if the rows that began them are not kept."""
        if (series := self._series(frame)) is None:
            return self
        return replace(self, restarts=np.diff(series[kept], prepend=-1) > 0)

    def sites(self, frame: pd.DataFrame, complete: Mask) -> Sites:
        """Of the complete rows."""
        series = self._series(frame)
        series = None if series is None else series[complete]
        try:
            if self.metric == "haversine":
                return Radius(self.coordinates, self.by, 0, self.metric).sites(frame, complete)
            sites = Sites.read(frame, complete, self.coordinates, self.by, series)
        except NeighbourhoodError as error:
            raise DataError(f"Cannot use {self!r}. {error}") from None
        return replace(sites, norm=NORMS[self.metric])

    def _series(self, frame: pd.DataFrame) -> Index | None:
        if (given := self.restarts) is None:
            return None
        values = find_column(frame, given) if isinstance(given, str) else given
        if isinstance(values, pd.Series) and not values.index.equals(frame.index):
            raise DataError("AR_start has another index than the data. Pass a column of the data.")
        try:
            flags = np.asarray(values, float)
        except (TypeError, ValueError):
            flags = np.array(np.nan)
        if flags.shape != (len(frame),) or not np.isin(flags, (0, 1)).all():
            raise DataError(
                f"AR_start must be True or False for each of the {len(frame):,} rows, or name such "
                f"a column, and cannot be {brief(given)}."
            )
        return np.cumsum(flags > 0)

    @classmethod
    def parse(cls, text: str) -> Self:
        kind, coordinates, by, given = read_call(text, ARGUMENTS, "correlation structure")
        try:
            given["value"] = tuple(np.array(given.get("value", ()), float).ravel().tolist())
            self = cls(kind, coordinates, by, text=text.strip(), **given)
            sound = {self.fixed, self.nugget} <= {True, False} and 0 < self.nu <= 50
            sound &= self.p in range(21) and self.q in range(21)
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise FormulaError(
                f"In {text}, give numbers for value, TRUE or FALSE for fixed and nugget, whole "
                "numbers from 0 to 20 for p and q, and a number above 0 and up to 50 for nu."
            )
        if len(metrics := [name for name in NORMS if name.startswith(str(self.metric))]) != 1:
            raise FormulaError(f"In {text}, metric must be one of: {', '.join(NORMS)}.")
        if metrics == ["haversine"] and len(coordinates) != 2:
            raise FormulaError(f"{text} needs longitude and latitude, as in form=~lon+lat.")
        if kind == "corARMA" and not self.p + self.q:
            raise FormulaError(f"{text} has no orders. Give p= or q=, as in corARMA(p=1, q=1).")
        if kind in SERIAL and len(coordinates) > 1:
            raise FormulaError(f"{text} takes one time. For several coordinates, use corExp.")
        return replace(self, p=int(self.p), q=int(self.q), metric=metrics[0])
