"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Float64 values."""

Index: TypeAlias = NDArray[Any]
"""Zero-based integer positions."""

Mask: TypeAlias = NDArray[Any]
"""Booleans."""


OBJECT = np.dtype(object)
"""Given plain `object`, pandas swaps the warning filters, which is not safe between threads."""


def as_slice(index: Index) -> slice | Index:
    """Consecutive positions as a slice, which NumPy takes without a copy."""
    if len(index) and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index
