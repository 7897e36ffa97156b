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
from gamncv.formula import Design
from gamncv.table import Block, Table
from gamncv.threads import parallel_map


@dataclass(frozen=True)
class Builder:
    """Builds working columns. A smooth's rotation is folded into it, and costs nothing per row."""

    design: Design
    rest: Coordinates
    predictors: tuple[Index, ...]

    @classmethod
    def of(cls, design: Design, coordinates: Coordinates) -> Self:
        terms, rest = list(design.terms), []
        smooths = {term.columns.start: j for j, term in enumerate(terms) if term.smooth}
        for columns, T in coordinates.blocks:
            if isinstance(columns, slice) and (j := smooths.get(columns.start)) is not None:
                terms[j] = replace(terms[j], basis=terms[j].basis @ T)  # type: ignore[operator]
            else:
                rest.append((columns, T))
        predictors = tuple(coordinates.positions(columns) for columns in design.predictors)
        rotated = replace(design, terms=tuple(terms))
        return cls(rotated, replace(coordinates, blocks=tuple(rest)), predictors)

    def __call__(self, block: Block) -> ModelMatrix:
        return ModelMatrix.split(self.rest.matrix(self.design.matrix(block)), self.predictors)


def open_piece(shard: Shard, build: Callable[[Block], ModelMatrix], store: bool) -> Piece:
    rows = shard.weighted
    observed = shard.observed[rows]
    table = Table(shard.sample.table.rows(rows), len(observed.w))
    piece = Piece(shard, table, observed, shard.offset[:, rows], build)
    if not store:
        return piece
    X = piece.matrix(slice(0)).blank(table.n)

    def fill(rows: slice) -> None:
        for whole, part in zip(X.parts, piece.matrix(rows).parts, strict=True):
            whole[rows] = part

    list(parallel_map(fill, cut(slice(0, table.n))))
    return replace(piece, stored=X)


def unpenalized_factor(chunk: Chunk, free: Mask) -> "Factor":
    """Of K constant columns and then the unpenalized ones, with the predictors' rows stacked.

    The constants let a column's spread be told from its size.
    """
    X, place = chunk.X, np.cumsum(free) - 1
    stacked = np.zeros((X.K, X.n, X.K + int(free.sum())))
    for k, (part, columns) in enumerate(zip(X.parts, X.columns, strict=True)):
        stacked[k, :, k] = 1
        stacked[k][:, X.K + place[columns][free[columns]]] = part[:, free[columns]]
    return Factor(triangular_factor(stacked.reshape(X.K * X.n, -1)))


@dataclass(frozen=True)
class Factor:
    """R of some rows' QR decomposition. The sum of two is that of both sets of rows."""

    R: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(triangular_factor(np.vstack([self.R, other.R])))
