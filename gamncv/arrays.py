"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Float64 values."""

Index: TypeAlias = NDArray[Any]
"""Zero-based integer positions."""

Mask: TypeAlias = NDArray[Any]
"""Booleans."""
