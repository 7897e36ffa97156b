"""Deal rows out to numbered destinations."""

from collections.abc import Iterator

import numpy as np

from gamncv.arrays import Array, Index


def even_cuts(sample: Array, count: int) -> Array:
    """Values that cut a variable into at most `count` ranges with about as many rows in each."""
    return np.unique(np.sort(sample)[np.arange(1, count) * len(sample) // count])


def by_number(numbers: Index) -> Iterator[tuple[int, Index]]:
    """Each number that occurs, and its rows in their order."""
    order = np.argsort(numbers, kind="stable")
    found, starts = np.unique(numbers[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)
