"""Neighbourhoods in space: the rows within a radius, or the nearest few.

Rows of one group at one point form a *site*. The search is among sites, so repeated measurements
cost little, and its result does not depend on the order of the rows.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import Names, by_names, call, column_names, is_number, plain, whole_number
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import RELATIVE_SLACK, group_labels, is_time, numbers, quantity, read
from gamncv.nei.folds import Folds, Purpose, assemble
from gamncv.nei.rowsets import RowSets, check_room, pointers

if TYPE_CHECKING:
    from scipy.spatial import KDTree

EARTH_RADIUS = 6371.0
"""The mean radius, in kilometres."""


def radius(
    columns: Names, r: float, by: Names | None = None, metric: str = "euclidean"
) -> Neighbourhood:
    """To predict a row, leave out every row at distance `r` or less from it.

    Distance is Euclidean in `columns`, which are not rescaled. With `metric="haversine"` they are
    longitude and latitude in degrees, in that order, and `r` is in kilometres along a great
    circle. A distance that exceeds `r` only by rounding error counts. With `by`, a column or a
    list of them, only rows of the same group are neighbours.

    >>> radius(["lon", "lat"], 50, by="year", metric="haversine")
    radius(['lon', 'lat'], 50, by='year', metric='haversine')
    """
    axes = column_names(columns, "`columns`")
    if not (is_number(r) and r >= 0):
        raise NeighbourhoodError(f"The radius must be a finite number, 0 or more, not {r!r}.")
    if not isinstance(metric, str) or metric not in ("euclidean", "haversine"):
        raise NeighbourhoodError(f"There is no metric {metric!r}. Use 'euclidean' or 'haversine'.")
    if metric == "haversine" and len(axes) != 2:
        raise NeighbourhoodError(
            f"The haversine metric needs two columns, not {len(axes)}. "
            "Give longitude and then latitude."
        )
    return Radius(axes, by_names(by), plain(r), metric)


def nearest(columns: Names, k: int, by: Names | None = None) -> Neighbourhood:
    """To predict a row, leave out that row and the `k` others nearest to it.

    Distance is Euclidean in `columns`, which are not rescaled. Among rows equally far away the
    choice is arbitrary but fixed by the coordinates; row order decides only among rows at the very
    same point. With `by`, a column or a list of them, only rows of the same group are neighbours,
    and a group of `k` rows or fewer is left out whole.

    >>> [train.tolist() for train, _ in nearest("x", 1).split({"x": [0, 1, 5]})]
    [[2], [2], [0]]
    """
    k = whole_number(k, "The number of nearest rows", least=0)
    return Nearest(column_names(columns, "`columns`"), by_names(by), k)


@dataclass(frozen=True, repr=False)
class Spatial(Neighbourhood):
    axes: tuple[str, ...]
    by: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.axes + self.by))

    @property
    def within(self) -> tuple[str, ...]:
        return self.by

    def _points(self, frame: pd.DataFrame, complete: Mask) -> tuple[Array, float]:
        """The rows' coordinates, and how far rounding may have moved a distance."""
        columns = [quantity(read(frame, complete, name)) for name in self.axes]
        for name, column in zip(self.axes, columns, strict=True):
            if is_time(column):
                raise NeighbourhoodError(
                    f"{self!r} needs numbers, but {name!r} holds times. Convert it to numbers "
                    f"in the unit you mean, or use window(h, along={name!r})."
                )
        values, errors = zip(*map(numbers, columns), strict=True)
        return np.column_stack(values), float(np.linalg.norm(errors))


@dataclass(frozen=True, repr=False)
class Radius(Spatial):
    r: float
    metric: str

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        points, rounding = self._points(frame, complete)
        reach, n = float(self.r), len(points)
        if self.metric == "haversine":
            # The straight chord through the globe grows with the arc, so it finds the same rows.
            points = self._on_globe(points)
            reach = 2 * np.sin(min(reach / EARTH_RADIUS, np.pi) / 2)
            rounding = np.radians(rounding) + 4 * np.finfo(float).eps
        sites = Sites.gather(points, group_labels(frame, complete, self.by))
        reach = min(reach * (1 + RELATIVE_SLACK) + rounding, sites.beyond)

        tree = _tree(sites.points)
        check_room(tree.count_neighbors(tree, reach, weights=(None, sites.members.sizes)))
        pairs = tree.query_pairs(reach, output_type="ndarray").astype(np.int32)
        m = len(sites.points)
        above = sparse.csr_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), (m, m))
        near = above + above.T + sparse.eye_array(m, dtype=bool, format="csr")

        order = tree.indices[np.argsort(sites.group[tree.indices], kind="stable")]
        drop = RowSets.from_matrix(near[order] @ sites.members.matrix(n))
        return assemble(drop, sites.members.take(order), n, Purpose.NEIGHBOURS)

    def _on_globe(self, degrees: Array) -> Array:
        """Longitudes and latitudes as points on the unit sphere."""
        for name, values, limit in zip(self.axes, degrees.T, (360, 90), strict=True):
            if np.abs(values).max() > limit:
                raise NeighbourhoodError(
                    f"Column {name!r} goes beyond {limit} degrees either way. For the haversine "
                    "metric give longitude and then latitude, both in degrees."
                )
        lon, lat = np.radians(degrees.T)
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def __repr__(self) -> str:
        metric = None if self.metric == "euclidean" else self.metric
        return call("radius", self.axes, self.r, by=self.by, metric=metric)


@dataclass(frozen=True, repr=False)
class Nearest(Spatial):
    k: int

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        points, _ = self._points(frame, complete)
        group = group_labels(frame, complete, self.by)
        n = len(points)
        width = min(self.k + 1, int(np.bincount(group).max()))
        check_room(n * width)

        # The tree holds the rows site by site, which is the same however the data are sorted.
        sites = Sites.gather(points, group)
        rows, site = sites.members.rows, sites.members.owners
        tree = _tree(sites.points[site])
        _, found = tree.query(sites.points, range(1, width + 1), distance_upper_bound=sites.beyond)

        order = tree.indices[np.argsort(group[rows[tree.indices]], kind="stable")]
        found = found[site[order]]
        # At a site of more than k + 1 rows, a row may have been crowded out of its own list.
        crowded = (found != order[:, None]).all(axis=1)
        found[crowded, -1] = order[crowded]
        exists = found < n  # a small group runs out of rows, and the tree then answers n
        drop = RowSets.tidy(pointers(exists.sum(axis=1)), rows[found[exists]])
        return assemble(drop, RowSets.singletons(rows[order]), n, Purpose.NEIGHBOURS)

    def __repr__(self) -> str:
        return call("nearest", self.axes, self.k, by=self.by)


@dataclass(frozen=True)
class Sites:
    """The distinct points of each group, in lexicographic order, and the rows at each.

    So that one tree serves all groups, an extra coordinate sets them apart: sites of one group
    are closer than `beyond`, and sites of different groups are further.
    """

    points: Array
    group: Index
    members: RowSets
    beyond: float

    @classmethod
    def gather(cls, points: Array, group: Index) -> "Sites":
        beyond = 2 * float(np.linalg.norm(np.ptp(points, axis=0))) + 1
        if group.any():
            points = np.column_stack([2 * beyond * group, points])
        order = np.lexsort(points.T[::-1])
        moved = (points[order[1:]] != points[order[:-1]]).any(axis=1)
        ptr = np.flatnonzero(np.r_[True, moved, True])
        leader = order[ptr[:-1]]
        return cls(points[leader], group[leader], RowSets(ptr, order), beyond)


def _tree(points: Array) -> "KDTree":
    from scipy.spatial import KDTree  # slow to import, and most models never need it

    return KDTree(points)
