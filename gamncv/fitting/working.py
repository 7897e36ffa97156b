"""The model matrix in working coordinates, kept whole or built again for each chunk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.linalg import triangular_factor
from gamncv.fitting.matrix import ModelMatrix
from gamncv.fitting.rows import Chunk, Piece, cut
from gamncv.fitting.shard import Shard
from gamncv.fitting.sparse import SparseModelMatrix
from gamncv.formula import Design
from gamncv.table import Block, Table

SPARSE_FROM = 300
"""Coefficients. With fewer, dense products are too quick to beat."""
SPARSE_SHARE = 1 / 12
"""Of non-zeros in a row. BLAS does about the square of this many more operations a second."""


def storage(design: Design, table: Table) -> tuple[type[ModelMatrix], float]:
    """The kind of matrix that suits a design, and its bytes for each row, from a few rows."""
    width = sum(map(len, design.predictors))
    if len(design.names) >= SPARSE_FROM:
        X = design.matrix(table.rows(slice(0, table.n, -(-table.n // 100))))
        # A rotation fills its term's columns in any row where they are not all zero.
        dense = {p.columns.start for p in design.penalties if np.triu(p.S, 1).any()}
        filled = 0.0
        for term in design.terms:
            used = X[:, term.columns] != 0
            if term.smooth is None:
                used[:] = True
            elif term.columns.start in dense:
                used[:] = used.any(axis=1, keepdims=True)
            filled += len(term.predictors) * used.sum(axis=1).mean()
        if filled < SPARSE_SHARE * width:
            return SparseModelMatrix, 16 * filled
    return ModelMatrix, 8 * width


@dataclass(frozen=True)
class Builder:
    """Builds working columns. A smooth's rotation is folded into it, and costs nothing per row."""

    design: Design
    rest: Coordinates
    predictors: tuple[Index, ...]
    kind: type[ModelMatrix] = ModelMatrix

    @classmethod
    def of(cls, design: Design, coordinates: Coordinates, kind: type[ModelMatrix]) -> Self:
        terms, rest = list(design.terms), []
        smooths = {term.columns.start: j for j, term in enumerate(terms) if term.smooth}
        for columns, T in coordinates.blocks:
            if isinstance(columns, slice) and (j := smooths.get(columns.start)) is not None:
                terms[j] = replace(terms[j], basis=terms[j].basis @ T)  # type: ignore[operator]
            else:
                rest.append((columns, T))
        predictors = tuple(coordinates.positions(columns) for columns in design.predictors)
        rotated = replace(design, terms=tuple(terms))
        return cls(rotated, replace(coordinates, blocks=tuple(rest)), predictors, kind)

    def __call__(self, block: Block) -> ModelMatrix:
        return self.kind.split(self.rest.matrix(self.design.matrix(block)), self.predictors)


def open_piece(shard: Shard, build: Callable[[Block], ModelMatrix], store: bool) -> Piece:
    rows = shard.weighted
    observed = shard.observed[rows]
    table = Table(shard.sample.table.rows(rows), len(observed.w))
    piece = Piece(shard, table, observed, shard.offset[:, rows], build)
    if not (store and table.n):
        return piece
    blocks = cut(slice(0, table.n), piece.chunk_rows)
    return replace(piece, stored=piece.matrix(slice(0)).joined(blocks, piece.matrix))


def unpenalized_factor(chunk: Chunk, free: Mask) -> "Factor":
    """Of K constant columns and then the unpenalized ones, with the predictors' rows stacked.

    The constants let a column's spread be told from its size.
    """
    X, place = chunk.X, np.cumsum(free) - 1
    stacked = np.zeros((X.K, X.n, X.K + int(free.sum())))
    for k, columns in enumerate(X.columns):
        stacked[k, :, k] = 1
        stacked[k][:, X.K + place[columns][free[columns]]] = X.dense(k, free[columns])
    return Factor(triangular_factor(stacked.reshape(X.K * X.n, -1)))


@dataclass(frozen=True)
class Factor:
    """R of some rows' QR decomposition. The sum of two is that of both sets of rows."""

    R: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(triangular_factor(np.vstack([self.R, other.R])))
