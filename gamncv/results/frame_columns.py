"""What the columns of a tidy frame of estimates mean, for `draw` and `stretches`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Index
from gamncv.errors import GamError, some
from gamncv.results.term_estimates import NUMBERS

RATIOS = ("ratio", "odds ratio", "relative risk", "hazard ratio")
SIGNED = ("difference", "slope", "attributable number", "attributable fraction")
FEW_VALUES = 8
"""A number with no more values than this tells curves apart, as a factor does."""


def layout(frame: pd.DataFrame, caller: str) -> tuple[list[str], list[str], list[str]]:
    """The columns of labels, of numbers and of covariates."""
    columns = list(frame.columns) if isinstance(frame, pd.DataFrame) else []
    drawn = "draw" in columns and columns[columns.index("draw") :][:2] == ["draw", "value"]
    numbers = ["value"] if drawn else NUMBERS
    if not {"term", *numbers} <= set(columns):
        raise GamError(
            f"{caller}() takes the frame of a method such as fit.smooth_estimates(), derivatives() "
            "or contrast(), with its columns in order. For a fit itself, use fit.plot(). "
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
    labels, covariates = (
        columns[: columns.index(numbers[0])],
        columns[columns.index(numbers[-1]) + 1 :],
    )
    for key, other in ("order", "along"), ("reference", "by_level"):
        if key in labels and other not in columns:
            raise GamError(f"The frame has {key!r} without {other!r}. Keep both columns.")
    if "quantity" in labels:
        covariates = [key for key in covariates if key != "p_value"]
        # Stacking slopes beneath other quantities puts their label after the numbers.
        if "along" in covariates and frame["along"].notna().equals(frame["quantity"] == "slope"):
            labels.append(covariates.pop(covariates.index("along")))
    return labels, numbers, covariates


def split(frame: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    """The rows for each combination of the keys, in the order in which they first occur."""
    if not keys:
        return [frame]
    return [rows for _, rows in frame.groupby(keys, sort=False, dropna=False, observed=True)]


def is_factor(values: pd.Series) -> bool:
    return values.dtype.kind in "ObU"


def quantity_of(label: Mapping[str, Any]) -> str | None:
    return str(label["quantity"]) if pd.notna(label.get("quantity")) else None


def name_of(label: Mapping[str, Any]) -> str:
    """What the rows with these labels estimate."""
    term, quantity = label.get("term", "value"), quantity_of(label)
    if pd.notna(label.get("order")):
        return f"{'slope' if label['order'] == 1 else 'curvature'} of {term} in {label['along']}"
    if pd.notna(label.get("reference")) or quantity == "difference":
        return f"difference in {term}"
    if quantity is None or quantity == term or pd.isna(term):
        return quantity or str(term)
    return f"{quantity} of {term}" + (
        f" in {label['along']}" if pd.notna(label.get("along")) else ""
    )


def null_of(label: Mapping[str, Any], given: float | None) -> float | None:
    """The value that means no effect. A prediction has none, unless the user gives one."""
    if given is not None:
        return float(given)
    if quantity := quantity_of(label):
        return 1.0 if quantity in RATIOS else 0.0 if quantity in SIGNED else None
    return 0.0 if "by_level" in label else None


def check_null(null: Any) -> None:
    if null is not None and (
        isinstance(null, bool) or not (isinstance(null, Real) and np.isfinite(float(null)))
    ):
        raise GamError(f"null must be one finite number, such as 0, not {null!r:.80}.")


def lacks_null(label: Mapping[str, Any]) -> GamError:
    return GamError(
        f"{name_of(label)} has no value that means no effect. Give the one with which to compare "
        "its intervals, such as null=0."
    )


def sides(rows: pd.DataFrame, null: float) -> Index:
    """1 where the interval lies above the null value, -1 below it, and otherwise 0."""
    lower, upper = (rows[key].to_numpy(float, na_value=np.nan) for key in ("lower", "upper"))
    return ((lower > null).astype(int) - (upper < null)) * rows["estimate"].notna().to_numpy()


def runs(side: Index) -> list[tuple[int, int]]:
    """The first and last position of each run of ones, or of minus ones."""
    edges = np.flatnonzero(np.diff(side, prepend=0, append=0))
    return [(a, b - 1) for a, b in zip(edges[:-1], edges[1:], strict=True) if side[a]]
