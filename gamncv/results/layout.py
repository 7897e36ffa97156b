"""Reading a tidy frame of results: which columns are what, and what its estimates are set against."""

from typing import Any, NamedTuple, Self

import pandas as pd

from gamncv.errors import GamError, some
from gamncv.results.term_estimates import NUMBERS

NULLS = dict.fromkeys(["difference", "slope", "attributable number", "attributable fraction"], 0.0)
NULLS |= dict.fromkeys(["ratio", "odds ratio", "relative risk", "hazard ratio"], 1.0)


class Layout(NamedTuple):
    labels: list[str]
    numbers: list[str]
    covariates: list[str]

    @classmethod
    def of(cls, frame: Any, caller: str) -> Self:
        columns = list(frame.columns) if isinstance(frame, pd.DataFrame) else []
        drawn = "draw" in columns and columns[columns.index("draw") :][:2] == ["draw", "value"]
        numbers = ["value"] if drawn else NUMBERS
        if not {"term", *numbers} <= set(columns):
            lacking = some(key for key in ["term", *numbers] if key not in columns)
            raise GamError(
                f"{caller} takes the frame of a method such as fit.smooth_estimates(), "
                "derivatives() or contrast(), with its columns in order. For a fit itself, use "
                "fit.plot(). "
                + (
                    f"This frame lacks {lacking}."
                    if isinstance(frame, pd.DataFrame)
                    else f"It was given a {type(frame).__name__}."
                )
            )
        if twice := [key for key in columns if columns.count(key) > 1]:
            raise GamError(f"The frame has two columns named {twice[0]!r}. Drop or rename one.")
        first, last = columns.index(numbers[0]), columns.index(numbers[-1])
        if columns.index("term") > first or numbers != [key for key in columns if key in numbers]:
            raise GamError(f"The frame's columns {some(['term', *numbers])} must be in that order.")
        for key in numbers if len(frame) else ():
            if frame[key].dtype.kind not in "fiu":
                raise GamError(
                    f"The frame's {key!r} holds {frame[key].dtype}. Convert it to numbers."
                )
        for key, other in ("order", "along"), ("reference", "by_level"):
            if key in columns[:first] and other not in columns:
                raise GamError(f"The frame has {key!r} without {other!r}. Keep both columns.")
        if frame.empty:
            raise GamError(f"The frame has no rows, so {caller} has nothing to draw or list.")
        tested = "quantity" in columns[:first] and columns[last + 1 :][:1] == ["p_value"]
        return cls(columns[:first], numbers, columns[last + 1 + tested :])


def null_value(label: dict[str, Any]) -> float | None:
    """That of no effect, given some rows' labels. Predictions and means have none."""
    if pd.notna(label.get("quantity")):
        return NULLS.get(label["quantity"])
    return 0.0 if "by_level" in label else None


def split(frame: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    if not keys:
        return [frame]
    return [rows for _, rows in frame.groupby(keys, sort=False, dropna=False, observed=True)]


def is_factor(values: pd.Series) -> bool:
    return values.dtype.kind in "ObU"
