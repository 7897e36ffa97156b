"""Which coefficients a model with many groups eliminates, and its model matrix in that form.

`linalg.bordered` has the algebra. The terms of the factor with the most columns lead, together
with those of any factor that is nested with it. Crossed factors follow them if they have many
levels, and otherwise go into the border. Correlated errors link the levels that their series visit.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Index
from gamncv.correlation.error_model import ErrorModel
from gamncv.data.table import Block, Table
from gamncv.fit import rows
from gamncv.fit.coordinates import Coordinates
from gamncv.formula import Design
from gamncv.formula.compressed import DesignMatrix, Repeated, SparseTerms
from gamncv.linalg.bordered import BorderedMatrix, Layout
from gamncv.linalg.crossed import Crossed
from gamncv.linalg.sparse import (
    LARGEST_BLOCK,
    Blocks,
    Graph,
    Matrix,
    Sparse,
    by_block,
    fills_in,
    require_factor,
    rows_of,
)

FEWEST = 500
"""With fewer coefficients to eliminate, dense algebra is quick, and has the grid search."""
FEWEST_CROSSED = 500
"""With fewer coefficients in crossed random terms, dense algebra on them is quick."""
SPARSE_BORDER = 5
"""The border is compressed if its sparse terms have so many times the columns of its dense ones."""


@dataclass(frozen=True)
class Elimination:
    leading: Index
    """Columns of the design."""
    blocks: Index | None
    """A label for each of those, such that no row or penalty joins two labels. There are none for
    a map, or if correlated errors link too many levels."""
    crossed: Index | None = None
    """The columns of crossed random terms, if they are too many for the border."""
    crossed_blocks: Index | None = None
    """Their labels. Rows may join these."""

    @classmethod
    def of(cls, design: Design, table: Table, errors: ErrorModel | None = None) -> Self | None:
        """None for a small model."""
        candidates = sorted(
            DesignMatrix.of(design).sparse_terms, key=lambda t: (not t.linked, -len(t.columns))
        )
        if errors and errors.latent:
            return cls._beside_latent(design, candidates)
        if sum(len(terms.columns) for terms in candidates) < FEWEST:
            return None
        series = errors.sites.group if errors else None
        chosen, labels = _leading(candidates, table, series)
        linked = any(terms.linked for terms in chosen)
        if errors and not (chosen and chosen[0] is candidates[0]):
            mixing = errors.whitener and errors.whitener.matrix
            if mixing is not None:
                (chosen, labels), linked = _leading(candidates, table, None), True
                _require_links(chosen, table, mixing)
        if (labels >= 0).sum() < FEWEST:
            return None
        columns = np.concatenate([terms.columns for terms in chosen])
        if (leads := labels >= 0).sum() == len(design.names):
            leads[-1] = False  # so that there is a border
        if linked or errors:
            return cls(columns[leads], None if linked else labels[leads])
        others = [terms for terms in candidates if not any(terms is own for own in chosen)]
        crossed = _crossed(others, table, len(design.names) - leads.sum() - 1)
        return cls(columns[leads], labels[leads], *crossed)

    @classmethod
    def _beside_latent(cls, design: Design, candidates: list[SparseTerms]) -> Self | None:
        """A sparse factor is needed anyway, and each column of the border would cost a solve."""
        columns = [terms.columns[terms.column_levels >= 0] for terms in candidates]
        return cls(np.concatenate(columns)[: len(design.names) - 1], None) if columns else None

    def layout(self, coordinates: Coordinates) -> Layout:
        leading, p = coordinates.positions(self.leading), int(coordinates.kept.sum())
        crossed = coordinates.positions(self.leading[:0] if self.crossed is None else self.crossed)
        border = np.flatnonzero(np.bincount(np.r_[leading, crossed], minlength=p) == 0)
        if self.blocks is None:
            return Layout(np.r_[p + np.arange(coordinates.latent), leading], border, Graph())
        order, sizes = by_block(self.blocks[coordinates.kept[self.leading]])
        if self.crossed_blocks is None:
            return Layout(leading[order], border, Blocks(sizes))
        later, later_sizes = by_block(self.crossed_blocks[coordinates.kept[self.crossed]])
        pattern = Crossed(Blocks(sizes), Blocks(later_sizes))
        return Layout(np.r_[leading[order], crossed[later]], border, pattern)


def _leading(
    candidates: list[SparseTerms], table: Table, series: Index | None
) -> tuple[list[SparseTerms], Index]:
    """The terms that keep the blocks small, and their labels. `series` joins rows too."""
    chosen, labels, cost = list[SparseTerms](), np.zeros(0, int), 0.0
    for terms in candidates:
        wider = _block_labels([*chosen, terms], table, series)
        sizes, width = np.bincount(wider[wider >= 0]).astype(float), len(terms.columns)
        in_border = width * (len(labels) + width)
        small = sizes.max() <= LARGEST_BLOCK and sizes @ sizes - cost <= in_border
        if small or (terms.linked and series is None):
            chosen, labels, cost = [*chosen, terms], wider, sizes @ sizes
    return chosen, labels


def _crossed(others: list[SparseTerms], table: Table, most: int) -> tuple[Index, ...]:
    """The columns of the random terms among these and their labels, or nothing if they are few."""
    left: list[SparseTerms] = [
        terms for terms in others if isinstance(terms, Repeated) and not terms.smooth.null_dim
    ]
    if sum(len(terms.columns) for terms in left) < FEWEST_CROSSED:
        return ()
    columns, labels = np.zeros((2, 0), int)
    while left:
        chosen, own = _leading(left, table, None)
        if not chosen:
            return ()
        left = [terms for terms in left if not any(terms is taken for taken in chosen)]
        columns = np.concatenate([columns, *(terms.columns for terms in chosen)])
        labels = np.r_[labels, own + labels.max(initial=0) + 1]
    return columns[:most], labels[:most]  # so that there is a border


def _require_links(chosen: list[SparseTerms], table: Table, mixing: Sparse) -> None:
    """Refuse from the links between levels what would be far larger between coefficients."""
    for terms in chosen[:1]:
        own, count = np.concatenate(table.map(terms.row_levels)), terms.column_levels.max() + 1
        i, j = own[rows_of(mixing)], own[mixing.indices]
        both = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < count)
        links = sparse.csr_array((np.ones(both.sum()), (i[both], j[both])), (count, count))
        if fills_in(links := links + links.T):
            q = sum(len(terms.columns) for terms in chosen)
            require_factor(q, links.nnz * (q / count) ** 2)


def _block_labels(chosen: list[SparseTerms], table: Table, series: Index | None) -> Index:
    """For each column, the set of levels that rows link to its own; or -1 if it has no level."""
    from scipy.sparse.csgraph import connected_components

    levels = [terms.column_levels for terms in chosen]
    if len(chosen) == 1 and series is None:
        return levels[0]
    counts = [len(terms.columns) + 2 for terms in chosen]  # there are no more levels than that
    first = np.cumsum([0, *counts])
    nodes = np.vstack(table.map(partial(_nodes, chosen, first, series is None)))
    if series is not None:
        nodes = np.column_stack([nodes, first[-1] + series])
    used, hub = nodes >= 0, nodes.max(axis=1, keepdims=True)
    ends = nodes[used], np.broadcast_to(hub, nodes.shape)[used]
    links = sparse.coo_array((np.ones(used.sum()), ends), (max(first[-1], hub.max() + 1),) * 2)
    labels = connected_components(links, directed=False)[1]
    return np.concatenate(
        [np.where(own >= 0, labels[at + own], -1) for at, own in zip(first, levels, strict=False)]
    )


def _nodes(chosen: list[SparseTerms], first: Index, distinct: bool, block: Block) -> Index:
    """Each row's levels, in one numbering for all the terms."""
    levels = np.column_stack([terms.row_levels(block) for terms in chosen])
    nodes = np.where(levels >= 0, levels + first[:-1], -1)
    return nodes[np.r_[True, np.diff(nodes, axis=0).any(axis=1)]] if distinct else nodes


@dataclass(frozen=True)
class BorderedBuilder:
    """Builds working columns, given for each predictor the maps from the design's."""

    matrix: DesignMatrix
    layout: Layout
    maps: tuple[tuple[Sparse, Sparse, Matrix], ...]
    """From the sparse part to Z and to X, and from the dense part to X."""

    @classmethod
    def of(cls, matrix: DesignMatrix, coordinates: Coordinates, layout: Layout) -> Self:
        maps = []
        for own in matrix.in_predictor:
            T = sparse.diags_array(own, format="csr") @ coordinates.sparse
            border = T[:, layout.border]
            maps.append((T[:, layout.leading], border, border[matrix.dense_columns]))
        return cls(matrix, layout, tuple(maps))

    @property
    def compressed(self) -> bool:
        return len(self.layout.border) > max(
            (1 + SPARSE_BORDER) * len(self.matrix.dense_columns), 100
        )

    @property
    def chunk_rows(self) -> int:
        """They grow with the levels, so that a pass takes time in proportion to the rows. With few
        other columns, shorter chunks would spend their time in Python, where threads take turns."""
        times = 32 if len(self.layout.border) <= 8 else 20 if self.compressed else 8
        if self.layout.pattern.is_dear:  # each chunk's sum has about an entry for each of its rows
            times = max(times, 2000 // len(self.layout.border))
        return max(rows.CHUNK_ROWS * times, len(self.layout.leading) // 4)

    @property
    def row_bytes(self) -> float:
        """At most."""
        groups = self.matrix.sparse_terms
        entries = sum(np.bincount(terms.column_levels + 1).max() + 1 for terms in groups)
        width = 1.5 * len(self.matrix.dense_columns) if self.compressed else len(self.layout.border)
        return len(self.maps) * float(12 * entries + 8 * width)

    def __call__(self, block: Block) -> BorderedMatrix:
        Z, X = self.matrix.sparse_part(block), self.matrix.dense_part(block)
        border: list[Any] = []
        for _, from_sparse, from_dense in self.maps:
            if self.compressed:
                border.append(sparse.csr_array(X) @ from_dense + Z @ from_sparse)
            else:
                border.append(X @ from_dense.toarray())
                if from_sparse.nnz > from_dense.nnz:
                    border[-1] += (Z @ from_sparse).toarray()
        return BorderedMatrix.of(self.layout, [Z @ leading for leading, *_ in self.maps], border)
