"""The cells of a grid, found from their centres, which may come in any order and with holes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gamncv.arrays import Array, Index

SLACK = 0.15
"""The share of a cell by which a centre may be out of line, as when coordinates are rounded."""
ADJOINING = 0.6
"""Points make a grid if this share of them have a neighbour along each of its directions."""
MESH_CELLS = 50
"""For each point, the most cells of a mesh that is worth holding whole."""
SAMPLE, NEIGHBOURS = 200, 25
SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


@dataclass(frozen=True)
class Lines:
    """The columns or the rows of a grid that is parallel to the axes."""

    centres: Array
    index: Index
    """Of each point's line."""

    @classmethod
    def through(cls, x: Array, fill: bool) -> "Lines":
        """With `fill`, an even spacing is continued through lines that have no points."""
        values, index = np.unique(x, return_inverse=True)
        new = np.diff(values, prepend=-np.inf) > 1e-7 * np.ptp(values)
        values, index = values[new], (np.cumsum(new) - 1)[index]
        if fill and len(gaps := np.diff(values)):
            usual = gaps < 1.5 * gaps.min()
            counts = np.round(gaps / (step := gaps[usual].mean()))
            even = usual.mean() >= 0.5 and (np.abs(gaps / step - counts) < SLACK).all()
            if even and counts.sum() <= MESH_CELLS * len(x):
                places = np.r_[0, np.cumsum(counts)].astype(int)
                return cls(np.interp(np.arange(places[-1] + 1), places, values), places[index])
        return cls(values, index)

    @property
    def edges(self) -> Array:
        x = self.centres
        if len(x) == 1:
            return x + np.array([-0.5, 0.5])
        return np.r_[1.5 * x[0] - x[1] / 2, (x[:-1] + x[1:]) / 2, 1.5 * x[-1] - x[-2] / 2]


@dataclass(frozen=True)
class Mesh:
    """A grid that is parallel to the axes."""

    x: Lines
    y: Lines

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.centres), len(self.x.centres)

    def spread(self, values: Array) -> np.ma.MaskedArray:
        z = np.full(self.shape, np.nan)
        z[self.y.index, self.x.index] = values
        return np.ma.masked_invalid(z)

    @property
    def corners(self) -> Array:
        i, j = (SQUARE > 0).T
        x, y = self.x.edges[self.x.index[:, None] + i], self.y.edges[self.y.index[:, None] + j]
        return np.stack([x, y], axis=-1)


def mesh_of(x: Array, y: Array, fill: bool = True) -> Mesh | None:
    mesh = Mesh(Lines.through(x, fill), Lines.through(y, fill))
    if mesh.shape[0] * mesh.shape[1] > MESH_CELLS * len(x):
        return None
    held = ~np.ma.getmaskarray(mesh.spread(np.ones(len(x))))
    if held.sum() == held.any(axis=0).sum() * held.any(axis=1).sum():
        return mesh
    for cells in held, held.T:
        padded = np.pad(cells, ((1, 1), (0, 0)))
        if (cells & (padded[2:] | padded[:-2])).sum() < ADJOINING * held.sum():
            return None
    return mesh


def parallelograms(x: Array, y: Array) -> Array | None:
    """The (n, 4, 2) corners of the cells of a rotated or sheared grid. None for scattered points.

    The sides are the two shortest independent steps from a point to its neighbours.
    """
    points = np.column_stack([x, y])
    if len(points) < 4:
        return None
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    sample = points[np.random.default_rng(0).permutation(len(points))[:SAMPLE]]
    distances, near = tree.query(sample, min(NEIGHBOURS, len(points)))
    inner = distances.sum(axis=1).argmin()
    steps = (points[near[inner]] - sample[inner])[distances[inner] > 0]
    if not len(steps):
        return None
    lengths, a = np.linalg.norm(steps, axis=1), steps[0]
    across = np.abs(a[0] * steps[:, 1] - a[1] * steps[:, 0]) > 0.5 * lengths[0] * lengths
    if not across.any():
        return None
    sides = np.array([a, steps[across][0]])
    for side in sides:
        miss = np.minimum(tree.query(sample + side)[0], tree.query(sample - side)[0])
        if np.mean(miss < SLACK * lengths[0]) < ADJOINING:
            return None
    return points[:, None] + SQUARE @ sides
