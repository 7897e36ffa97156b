"""A column whose cells are lists or arrays, as a matrix with a row for each cell."""

from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array

ROWS = (np.ndarray, list, tuple, pd.Series)


class UnevenRows(ValueError):
    """The cells do not make a rectangle."""


def as_matrix(cells: Any) -> Array | None:
    """With NaN for a missing entry, or a missing cell. None if the cells are single values."""
    first: Any = next((cell for cell in cells if cell is not None), None)
    # Tuples of labels, such as ("north", 3), are the levels of a factor.
    if not isinstance(first, ROWS) or _is_label(first):
        return None
    width = len(first)
    blank = np.full(width, np.nan)
    rows = [blank if cell is None else cell for cell in cells]
    for row in rows:
        if (count := len(row) if isinstance(row, ROWS) else 1) != width or not count:
            raise UnevenRows(f"it has rows of length {width} and of length {count}")
    matrix = np.array(rows)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufO":
        raise TypeError("each row of a matrix must be a flat list of real numbers")
    if matrix.dtype == object:
        matrix = np.where(pd.isna(matrix), np.nan, matrix)
    return matrix.astype(float, copy=False)


def _is_label(cell: Any) -> bool:
    return isinstance(cell, tuple) and any(isinstance(part, str) for part in cell)
