"""Soap films (Wood, Bravington and Hedley 2008): smooths that do not reach across a boundary.

A film takes the values of a cyclic spline on the boundary and solves Laplace's equation within it.
Interior knots distort it: each adds the f for which Lap f = g and Lap g is a point source at the
knot, both zero on the boundary. That part is penalized by the integral of g². The equations are
solved on a square grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from gamncv.arrays import Array, Mask
from gamncv.data.table import Block, Table, stack
from gamncv.errors import DataError, FormulaError
from gamncv.runtime import require_room
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.checks import distinct_rows, given_points, is_finite
from gamncv.smooths.cubic import CyclicCubic

FINEST = 1000


def within(loops: tuple[Array, ...], points: Array) -> Mask:
    """Which points lie inside an odd number of the loops, or on one of them."""
    inside, on = np.zeros((2, len(points)), bool)
    x, y = points.T
    for loop in loops:
        for (x0, y0), (x1, y1) in zip(loop.tolist(), np.roll(loop, -1, 0).tolist(), strict=True):
            side = (x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)
            inside ^= ((y0 > y) != (y1 > y)) & (side * (y1 - y0) > 0)
            on |= (side == 0) & ((x - x0) * (x - x1) <= 0) & ((y - y0) * (y - y1) <= 0)
    return inside | on


@dataclass(frozen=True)
class Gridded:
    """Functions that are bilinear between the nodes of a grid, and NaN outside the loops."""

    variables: tuple[str, ...]
    loops: tuple[Array, ...]
    origin: Array
    step: float
    values: Array
    """(nodes along the first variable, along the second, functions)"""

    def __call__(self, block: Block) -> Array:
        points = stack(block, self.variables)
        place = (points - self.origin) / self.step
        i, j = corner = np.clip(place, 0, np.array(self.values.shape[:2]) - 2).astype(int).T
        (u, v), V = (place.T - corner)[:, :, None], self.values
        X = (1 - u) * ((1 - v) * V[i, j] + v * V[i, j + 1])
        X += u * ((1 - v) * V[i + 1, j] + v * V[i + 1, j + 1])
        X[~within(self.loops, points)] = np.nan
        return X

    def __matmul__(self, M: Array) -> "Gridded":
        return replace(self, values=self.values @ M)


class Grid:
    """Its nodes are numbered row by row. Those nearest to a loop stand for the boundary."""

    def __init__(self, loops: tuple[Array, ...], nodes: int) -> None:
        low, high = np.vstack(loops).min(axis=0), np.vstack(loops).max(axis=0)
        self.step = float((high - low).max() / (nodes - 1))
        self.origin = low - self.step
        self.shape = tuple(np.ceil((high - low) / self.step - 1e-9).astype(int) + 3)
        self.points = self.origin + self.step * np.indices(self.shape).reshape(2, -1).T
        self.loop, self.arc = np.full(len(self.points), -1), np.zeros(len(self.points))
        """For a node on the boundary: its loop, and how far along that it lies."""
        self.lengths = [self._trace(j, np.vstack([loop, loop[0]])) for j, loop in enumerate(loops)]
        self.interior = within(loops, self.points) & (self.loop < 0)

    def nearest(self, points: Array) -> Any:
        """A point half way between two nodes goes to the later, whatever the rounding."""
        place = np.round((points - self.origin) / self.step + 1e-6).astype(int)
        return np.ravel_multi_index(tuple(place.T), self.shape, mode="clip")

    def _trace(self, number: int, loop: Array) -> float:
        ends = np.r_[0, np.linalg.norm(np.diff(loop, axis=0), axis=1).cumsum()]
        arc = np.arange(0, ends[-1], self.step / 8)
        points = np.column_stack([np.interp(arc, ends, x) for x in loop.T])
        nodes = self.nearest(points)
        closest_last = np.argsort(-np.linalg.norm(points - self.points[nodes], axis=1))
        self.loop[nodes], self.arc[nodes[closest_last]] = number, arc[closest_last]
        return float(ends[-1])

    def solver(self) -> Any:
        """A function that solves Poisson's equation, given boundary values and sources."""
        from scipy.sparse.linalg import splu

        a, b = (
            sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in self.shape
        )
        laplacian = sparse.csr_array(sparse.kronsum(b, a))[self.interior]
        factor = splu(laplacian[:, self.interior].tocsc(), "MMD_AT_PLUS_A")

        def solve(boundary: Array, sources: Array) -> Array:
            found = boundary.copy()
            found[self.interior] = factor.solve(sources[self.interior] - laplacian @ boundary)
            return found

        return solve

    def extended(self, values: Array) -> Array:
        """With each node outside given the values of the nearest that is not."""
        from scipy.ndimage import distance_transform_edt

        outside = ~(self.interior | (self.loop >= 0)).reshape(self.shape)
        nearest = distance_transform_edt(outside, return_distances=False, return_indices=True)
        return values.reshape(*self.shape, -1)[tuple(nearest)]


@dataclass(frozen=True)
class SoapFilm(Basis):
    """bs="so". `xt` has the boundary's loops as `bnd`, and may have the grid's side as `nmax`.

    k is the size of each loop's spline, and the interior knots come from `knots`.
    """

    extras = ("bnd", "nmax", "k")
    cardinal = True
    film: ClassVar[bool] = True
    wiggly: ClassVar[bool] = True

    def __post_init__(self) -> None:
        nodes = self.xt.get("nmax", 200)
        if len(self.variables) != 2 or "bnd" not in self.xt or self.m:
            raise FormulaError(
                f"The soap film {self.term} needs two variables and a boundary, and takes no m. "
                "Write xt=list(bnd=bnd), and pass objects={'bnd': [loop, ...]}."
            )
        if not (is_finite(nodes) and 10 <= nodes <= FINEST):
            raise FormulaError(
                f"In {self.term}, xt's nmax must be from 10 to {FINEST}, not {nodes!r}."
            )
        given = self.xt["bnd"]
        loops = tuple(map(self._loop, given if isinstance(given, list | tuple) else [given]))
        sizes = np.ravel(self.xt.get("k", self.k or 10)).tolist()
        if (
            not loops
            or len(sizes) not in (1, len(loops))
            or not all(is_finite(k) and k >= 4 for k in sizes)
        ):
            raise FormulaError(
                f"{self.term} has {len(loops)} loops in its boundary. Give at least one, and one k "
                "of 4 or more for them all, or one for each."
            )
        sizes = tuple(map(int, sizes * (len(loops) // len(sizes))))
        object.__setattr__(self, "xt", {"bnd": loops, "nmax": int(nodes), "k": sizes})

    def _loop(self, given: Any) -> Array:
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            if "f" in given and "f" not in self.variables:
                raise FormulaError(
                    f"In {self.term}, a loop has known values f, which are not available. Remove "
                    "them; where they are all zero, use bs='sw'."
                )
            named = all(name in given for name in self.variables)
            given = np.transpose([given[name] for name in (self.variables if named else given)])
        try:
            loop = np.array(given, float)
        except (TypeError, ValueError):
            loop = np.zeros(0)
        if (
            loop.shape[1:] != (2,)
            or len(loop) < 3
            or not (np.ptp(loop, axis=0) > 0).all()
            or np.isinf(loop).any()
        ):
            raise FormulaError(
                f"In {self.term}, each loop of bnd must have three or more finite vertices, as a "
                f"frame or a dict of {' and '.join(self.variables)}, or an array of two columns."
            )
        return loop

    def learn(self, table: Table, knots: Knots) -> Expansion:
        distinct_rows(self.term, self.variables, table)
        loops = self.xt["bnd"]
        self._require_inside(table, loops)
        grid = Grid(loops, self.xt["nmax"])
        solve = grid.solver()
        parts = [self._of_loop(grid, solve, j) for j in range(len(loops) * self.film)]
        parts += [self._of_knots(grid, solve, knots)] if self.wiggly else []
        blocks = [S for _, S, _ in parts]
        penalties = tuple(
            Penalty("", block_diag(*(S * (S is own) for S in blocks)), len(own) - null)
            for _, own, null in parts
        )
        values = grid.extended(np.hstack([columns for columns, _, _ in parts]))
        functions = Gridded(self.variables, loops, grid.origin, grid.step, values)
        null_dim = sum(null for _, _, null in parts)
        return Expansion(functions, penalties, values.shape[2], null_dim, centred=self.film)

    def _require_inside(self, table: Table, loops: tuple[Array, ...]) -> None:
        def outside(block: Block) -> Array:
            points = stack(block, self.variables)
            return points[~within(loops, points)]

        if len(points := np.vstack(table.map(outside))):
            where = f"the point {points[0].tolist()}"
            if getattr(table, "index", None) is not None:
                rows = (stack(table.columns, self.variables) == points[0]).all(axis=1)
                where = f"row {table.index[table.complete][rows.argmax()]}, at {points[0].tolist()}"
            raise DataError(
                f"The boundary of {self.term} leaves out {len(points):,} of the rows, first "
                f"{where}. Drop those rows, or move the boundary."
            )

    def _of_loop(self, grid: Grid, solve: Any, j: int) -> tuple[Array, Array, int]:
        """The functions at the nodes, their penalty, and how many of them it leaves alone."""
        k, on = self.xt["k"][j], grid.loop == j
        require_room(self.term, k, beside=len(on) // 4)
        places = np.linspace(0, grid.lengths[j], k)
        spline = CyclicCubic(self.term, ("arc",), k).learn(Table({"arc": places}, k), {})
        boundary = np.zeros((len(on), spline.size))
        boundary[on] = spline.functions({"arc": grid.arc[on]})
        return solve(boundary, 0 * boundary), spline.penalties[0].S, 1

    def _of_knots(self, grid: Grid, solve: Any, knots: Knots) -> tuple[Array, Array, int]:
        if not any(name in knots for name in self.variables):
            raise FormulaError(
                f"{self.term} needs knots inside its boundary. Give their coordinates as knots="
                f"{{{self.variables[0]!r}: ..., {self.variables[1]!r}: ...}}, or use bs='sf'."
            )
        points = given_points(self.term, self.variables, knots)
        nodes = grid.nearest(points)
        if not grid.interior[nodes].all():
            given = np.column_stack([knots[name] for name in self.variables])
            places = np.flatnonzero(~grid.interior[grid.nearest(given)]).tolist()
            raise FormulaError(
                f"{len(places):,} of the {len(given):,} knots of {self.term} lie on or outside its "
                f"boundary, to within a cell of the grid, first {given[places[0]].tolist()}. Move "
                f"them inwards, or drop them from each variable with np.delete(values, {places})."
            )
        nodes = np.unique(nodes)
        require_room(self.term, len(nodes), beside=len(grid.points) // 4)
        sources = np.zeros((len(grid.points), len(nodes)))
        sources[nodes, np.arange(len(nodes))] = 1
        g = solve(0 * sources, sources)
        f = solve(0 * sources, g)
        g, f = g / f.max(axis=0), f / f.max(axis=0)
        return f, g.T @ g / grid.step**2, 0


class BoundaryFilm(SoapFilm):
    """bs="sf": the film of the boundary alone."""

    wiggly = False


class InteriorFilm(SoapFilm):
    """bs="sw": the part that is zero on the boundary."""

    film = False
