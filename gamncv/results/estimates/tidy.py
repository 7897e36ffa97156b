"""The layout of every frame: labels, then numbers, then covariates."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array

NUMBERS = ["estimate", "se", "lower", "upper"]
COLUMNS = ["term", "by_level", *NUMBERS]


def free_name(key: str, reserved: Container[str], covariates: Container[str]) -> str:
    """A covariate's name in a frame: one called "se", say, becomes "se_"."""
    name = key
    while name in reserved or (name != key and name in covariates):
        name += "_"
    return name


def tidy(own: Mapping[str, Any], covariates: Mapping[str, Any]) -> pd.DataFrame:
    """The frame's own columns, and then the covariates under names that differ from theirs."""
    named = {free_name(key, own, covariates): values for key, values in covariates.items()}
    return pd.DataFrame({**own, **named})


def by_draw(labels: Mapping[str, Any], values: Array, places: Mapping[str, Any]) -> pd.DataFrame:
    """Values (points, draws) in long form, one draw after another. A label may vary by point."""
    n, count = values.shape
    again = np.tile(np.arange(n), count)
    own = {key: v[again] if np.ndim(v) else v for key, v in labels.items()}
    own |= {"draw": np.repeat(np.arange(1, count + 1), n), "value": values.T.ravel()}
    return tidy(own, {key: v[again] for key, v in places.items()})


def stacked(frames: Iterable[pd.DataFrame], columns: Sequence[str] = COLUMNS) -> pd.DataFrame:
    frames = list(frames)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=list(columns))
