"""Levels as text, and lists of which levels are neighbours, as smooths and folds both read them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gamncv.errors import GamError

Neighbours: TypeAlias = dict[str, tuple[str, ...]]
"""For each region, the others that it touches."""


def level_label(value: object) -> str:
    """As R prints it, which makes 2, 2.0 and "2" one level."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return str(value)


def read_neighbours(nb: Any, what: str, error: type[GamError]) -> Neighbours:
    """Neighbours are given by name. Where the names are text, a number is a position from 1."""
    if not (isinstance(nb, Mapping) and nb):
        raise error(
            f"{what} must be a dict of each region's neighbours, such as "
            "{'a': ['b'], 'b': ['a', 'c'], 'c': ['b']}."
        )
    names = [level_label(region) for region in nb]
    known, by_position = set(names), all(isinstance(region, str) for region in nb)
    if len(known) < len(names):
        raise error(f"{what} has two keys for one region, such as 1 and '1'. Merge them.")

    def name_of(other: Any, region: str) -> str:
        if by_position and isinstance(other, Real):
            if other not in range(1, len(names) + 1):
                raise error(
                    f"{what} gives {region!r} the neighbour {other}. Positions run from 1 to "
                    f"{len(names)}, as in R. Add 1 if these count from 0, or give names."
                )
            return names[int(float(other)) - 1]
        if level_label(other) not in known:
            raise error(
                f"{what} gives {region!r} the neighbour {level_label(other)!r}, which is not one "
                "of its keys. Give every region an entry."
            )
        return level_label(other)

    found = {}
    for region, given in zip(names, nb.values(), strict=True):
        others = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if by_position and len(others) == 1 and np.array_equal(others, [0]):
            others = []  # how R's spdep marks an island
        found[region] = tuple(sorted({name_of(other, region) for other in others} - {region}))
    return found


def adjacency(nb: Neighbours) -> sparse.csr_array:
    """Row i has a one for each neighbour of the list's region i."""
    place = {region: i for i, region in enumerate(nb)}
    columns = np.array([place[other] for others in nb.values() for other in others], dtype=int)
    starts = np.cumsum([0, *map(len, nb.values())])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(nb), len(nb)))
