"""Neighbourhoods in space: within a radius, the nearest rows, and adjacent regions.

Rows of one group at one point share a site. The search is among distinct sites, so repeated
measurements cost little, and its result does not depend on the order of the rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Index, Mask
from gamncv.data.factors import adjacency, level_labels, read_neighbours
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import (
    RELATIVE_SLACK,
    Names,
    as_python,
    by_names,
    call,
    column_name,
    column_names,
    factorized,
    group_labels,
    is_number,
    read,
    whole_number,
)
from gamncv.nei.conditions import APART, Boxes, Condition
from gamncv.nei.folds import Counted, Folds, FoldSizes, Neighbourhood, Purpose, assemble
from gamncv.nei.rowsets import RowSets, check_room, pointers
from gamncv.nei.sites import Sites, count_within, kd_tree

EARTH_RADIUS = 6371.0
"""The mean radius, in kilometres."""


def radius(
    columns: Names, r: float, by: Names | None = None, metric: str = "euclidean"
) -> Neighbourhood:
    """To predict a row, leave out every row within a distance of it.

    Parameters
    ----------
    columns : str or list of str
        The coordinates. They are not rescaled.
    r : float
        The distance. A row at that distance, or beyond it only by rounding error, is left out.
    by : str or list of str, optional
        Columns that define groups. Only rows of the same group are neighbours.
    metric : {"euclidean", "haversine"}, default "euclidean"
        How distance is measured. For "haversine" the columns are longitude and latitude in degrees,
        in that order, and distances are in kilometres.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    auto : Chooses the radius from the data.

    Examples
    --------
    >>> from gamncv import nei
    >>> nei.radius(["lon", "lat"], 50, by="year", metric="haversine")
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
    return Radius(axes, by_names(by), as_python(r), metric)


def nearest(columns: Names, k: int, by: Names | None = None) -> Neighbourhood:
    """To predict a row, leave out that row and the `k` others nearest to it.

    Among rows that are equally far away the choice is arbitrary, but fixed by the coordinates. The
    order of the rows decides only among rows at the very same point.

    Parameters
    ----------
    columns : str or list of str
        The coordinates. Distance is Euclidean, and they are not rescaled.
    k : int
        The number of neighbours. A group of `k` rows or fewer is left out whole.
    by : str or list of str, optional
        Columns that define groups. Only rows of the same group are neighbours.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    radius : Treats all directions alike on a grid.

    Examples
    --------
    >>> from gamncv import nei
    >>> [train.tolist() for train, _ in nei.nearest("x", 1).split({"x": [0, 1, 5]})]
    [[2], [2], [0]]
    """
    k = whole_number(k, "The number of nearest rows", least=0)
    return Nearest(column_names(columns, "`columns`"), by_names(by), k)


@dataclass(frozen=True, repr=False)
class Spatial(Counted):
    axes: tuple[str, ...]
    by: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.axes + self.by))

    @property
    def within(self) -> tuple[str, ...]:
        return self.by

    def sites(self, frame: pd.DataFrame, complete: Mask) -> Sites:
        sites = Sites.read(frame, complete, self.axes, self.by, serial=False)
        for name, dated in zip(self.axes, sites.dated, strict=True):
            if dated:
                raise NeighbourhoodError(
                    f"{self!r} needs numbers, but {name!r} holds times. Convert it to numbers "
                    f"in the unit you mean, or use window(h, along={name!r})."
                )
        return sites


@dataclass(frozen=True, repr=False)
class Radius(Spatial):
    r: float
    metric: str

    @property
    def pairwise(self) -> bool:
        return True

    def _reach(self, given: Sites) -> float:
        """The straight distance between the points of neighbours is at most this."""
        reach = float(self.r)
        if self.metric == "haversine":
            # The straight chord through the globe grows with the arc, so it finds the same rows.
            reach = 2 * EARTH_RADIUS * np.sin(min(reach / EARTH_RADIUS, np.pi) / 2)
        return min(reach * (1 + RELATIVE_SLACK) + given.rounding, given.distinct.beyond)

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        given = self.sites(frame, complete)
        (sites, site), reach = given.merged(), self._reach(given)
        centres = np.column_stack([APART * sites.group, sites.points / (reach or 1)])

        def holds(fold: Index, row: Index) -> Mask:
            apart = np.linalg.norm(sites.points[fold] - given.points[row], axis=1)
            return (apart <= reach) & (sites.group[fold] == given.group[row])

        boxes = Boxes(centres[site], centres, RowSets.singletons(np.arange(len(centres))))
        return [[Condition(site, holds, boxes)]]

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        given = self.sites(frame, complete)
        reach, n, sites = self._reach(given), len(given.group), given.distinct
        tree = kd_tree(sites.points)
        order = tree.indices[np.argsort(sites.group[tree.indices], kind="stable")]
        predict, m = sites.members.take(order), len(order)
        rows = tree if m == n else kd_tree(sites.points[sites.members.owners])
        sizes = count_within(rows, sites.points[order], reach)

        def listed() -> Folds:
            pairs = tree.query_pairs(reach, output_type="ndarray").astype(np.int32)
            above = sparse.csr_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), (m, m))
            near = above + above.T + sparse.eye_array(m, dtype=bool, format="csr")
            drop = RowSets.from_matrix(near[order] @ sites.members.matrix(n))
            return assemble(drop, predict, n, Purpose.NEIGHBOURS)

        return FoldSizes(predict, sizes, listed)

    def sites(self, frame: pd.DataFrame, complete: Mask) -> Sites:
        sites = super().sites(frame, complete)
        return on_globe(sites, self.axes) if self.metric == "haversine" else sites

    def __repr__(self) -> str:
        metric = None if self.metric == "euclidean" else self.metric
        return call("radius", self.axes, self.r, by=self.by, metric=metric)


def on_globe(sites: Sites, names: Sequence[str]) -> Sites:
    """Longitudes and latitudes as points in three dimensions, in kilometres."""
    for name, values, limit in zip(names, sites.points.T, (360, 90), strict=True):
        if np.abs(values).max() > limit:
            raise NeighbourhoodError(
                f"Column {name!r} goes beyond {limit} degrees either way. For the haversine "
                "metric give longitude and then latitude, both in degrees."
            )
    lon, lat = np.radians(sites.points.T)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    rounding = np.radians(sites.rounding) + 4 * np.finfo(float).eps
    return replace(sites, points=EARTH_RADIUS * unit, rounding=EARTH_RADIUS * rounding)


@dataclass(frozen=True, repr=False)
class Nearest(Spatial):
    k: int

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        given = self.sites(frame, complete)
        group, n = given.group, len(given.group)
        width = min(self.k + 1, int(np.bincount(group).max()))
        check_room(n * width)

        # The tree holds the rows site by site, which is the same however the data are sorted.
        sites = given.distinct
        rows, site = sites.members.rows, sites.members.owners
        tree = kd_tree(sites.points[site])
        order = tree.indices[np.argsort(group[rows[tree.indices]], kind="stable")]
        predict = RowSets.singletons(rows[order])

        def listed() -> Folds:
            ranks = range(1, width + 1)
            found = tree.query(sites.points, ranks, distance_upper_bound=sites.beyond)[1]
            found = found[site[order]]
            # At a site of more than k + 1 rows, a row may have been crowded out of its own list.
            crowded = (found != order[:, None]).all(axis=1)
            found[crowded, -1] = order[crowded]
            exists = found < n  # a small group runs out of rows, and the tree then answers n
            drop = RowSets.tidy(pointers(exists.sum(axis=1)), rows[found[exists]])
            return assemble(drop, predict, n, Purpose.NEIGHBOURS)

        return FoldSizes(
            predict, np.minimum(np.bincount(group), width)[group[predict.rows]], listed
        )

    def __repr__(self) -> str:
        return call("nearest", self.axes, self.k, by=self.by)


def adjacent(column: str, nb: Mapping[Any, Any], by: Names | None = None) -> Neighbourhood:
    """To predict a row, leave out every row of its region and of that region's neighbours.

    Parameters
    ----------
    column : str
        The column that names each row's region.
    nb : dict
        The neighbours of each region, as bs="mrf" takes them: by name or, if the names are text, by
        their positions in the dict from 1.
    by : str or list of str, optional
        Columns that define groups. Only rows of the same group are neighbours.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    radius : Neighbours by distance.

    Examples
    --------
    >>> from gamncv import nei
    >>> nei.adjacent("county", {"a": ["b"], "b": ["a", "c"], "c": ["b"]}, by="year")
    adjacent('county', <3 regions>, by='year')
    """
    neighbours = read_neighbours(nb, "`nb`", NeighbourhoodError)
    return Adjacent(column_name(column, "`column`"), tuple(neighbours.items()), by_names(by))


@dataclass(frozen=True, repr=False)
class Adjacent(Counted):
    column: str
    nb: tuple[tuple[str, tuple[str, ...]], ...]
    by: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.column, *self.by)))

    @property
    def within(self) -> tuple[str, ...]:
        return self.by

    @property
    def pairwise(self) -> bool:
        return True

    def _cells(self, frame: pd.DataFrame, complete: Mask) -> tuple[Index, RowSets]:
        """Each row's cell, which is one group in one region, and the cells that adjoin each."""
        count, region = len(self.nb), self._regions(read(frame, complete, self.column))
        keys = group_labels(frame, complete, self.by) * count + region
        cells, cell = np.unique(keys, return_inverse=True)
        near = (adjacency(dict(self.nb)) + sparse.eye_array(count)).tocsr()[cells % count].tocoo()
        other = pd.Index(cells).get_indexer(cells[near.row] // count * count + near.col)
        fold, other = near.row[other >= 0], other[other >= 0]
        links = sparse.csr_array((np.ones(len(fold), bool), (fold, other)), (len(cells),) * 2)
        return cell, RowSets.from_matrix(links)

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        return [[Condition.of_cells(*self._cells(frame, complete))]]

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        cell, near = self._cells(frame, complete)
        members, n = RowSets.from_labels(cell), len(cell)
        sizes = np.bincount(near.owners, members.sizes[near.rows]).astype(np.int64)
        check_room(sizes.sum())

        def listed() -> Folds:
            drop = RowSets.from_matrix(near.matrix(len(near)) @ members.matrix(n))
            return assemble(drop, members, n, Purpose.NEIGHBOURS)

        return FoldSizes(members, sizes, listed)

    def _regions(self, column: pd.Series) -> Index:
        codes, values = factorized(column)
        labels = level_labels(values)
        places = pd.Index([name for name, _ in self.nb]).get_indexer(pd.Index(labels))
        if (places < 0).any():
            raise NeighbourhoodError(
                f"{self.column!r} has the region {labels[places.argmin()]!r}, which `nb` lacks. "
                "Add it there, with an empty list if it has no neighbours."
            )
        return places[codes]

    def __repr__(self) -> str:
        shown = call("adjacent", self.column, ..., by=self.by)
        return shown.replace(", Ellipsis", f", <{len(self.nb):,} regions>", 1)
