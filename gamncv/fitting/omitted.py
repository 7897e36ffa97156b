"""What takes the place of a model's rows when it is saved without them."""

from dataclasses import dataclass
from typing import Any, NoReturn

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError
from gamncv.fitting.shard import Census

OMITTED = (
    "This needs the training rows, and the model was saved without them. Pass new data to "
    "predict(), or fit in memory and save with rows=True."
)


@dataclass(frozen=True)
class Outline:
    """As much of a term's covariates as it takes to draw the term."""

    values: dict[str, Any]
    """A curve's ends, a surface's occupied grid points, the values held, or the groups seen."""
    projection: Array | None
    """For a smooth of matrices."""
    far: Mask
    """The points of the default grid that are far from the data."""


@dataclass(frozen=True)
class Omitted:
    """Stands in for `Data`."""

    incomplete: int
    missing: dict[str, int]
    census: Census
    has_weights: bool
    outlines: dict[str, Outline]
    """By the terms' labels."""

    def _refuse(self) -> NoReturn:
        raise DataError(OMITTED)

    glimpse = whole = shards = local = table = places = derive = rows = property(_refuse)
