"""A part as a worker holds it: with a size, by which Dask decides what to spill to disk."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from dask.sizeof import sizeof


@dataclass(frozen=True)
class Held:
    part: Any
    nbytes: int

    @classmethod
    def of(cls, part: Any, source: Any = None) -> Self:
        """What the part shares with its source has been counted already."""
        seen: set[int] = set()
        _new_bytes(source, seen)
        return cls(part, _new_bytes(part, seen))

    def __sizeof__(self) -> int:
        return self.nbytes


def _new_bytes(value: Any, seen: set[int]) -> int:
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | pd.Categorical):
        return value.nbytes
    if isinstance(value, pd.DataFrame | pd.Index):
        return sizeof(value)
    if isinstance(value, dict):
        value = list(value.values())
    elif type(value).__module__.startswith("gamncv") and hasattr(value, "__dict__"):
        value = list(vars(value).values())
    return sum(_new_bytes(item, seen) for item in value) if isinstance(value, list | tuple) else 0
