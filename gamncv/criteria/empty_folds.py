"""Explain a fold that cannot be dropped."""

import numpy as np
from scipy.linalg import eigh

from gamncv.arrays import Array
from gamncv.errors import NeighbourhoodError
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.model import Model, listing
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk, Piece


def require_data(
    model: Model, problem: Problem, coordinates: Coordinates, suspects: list[int | None]
) -> None:
    """Raise if all that the data say of some unpenalized direction lies in one fold's rows.

    `suspects` has a fold of each piece, or None.
    """
    free = ~problem.penalty.penalized
    if not free.any():
        return
    place, fold = next((j, fold) for j, fold in enumerate(suspects) if fold is not None)
    inside, rows = problem.rows.pieces.each(_dropped, fold)[place]
    block = np.ix_(free, free)
    shares, directions = eigh(inside[block], problem.rows.total(_gram)[block])
    if shares[-1] < 1 - 1e-9:
        return
    direction = np.zeros(len(free))
    direction[free] = directions[:, -1]
    raise NeighbourhoodError(
        f"Under the neighbourhoods '{model.nei!r}', fold {fold} drops {rows}, which leaves no data "
        f"for the coefficient of {model.names_along(direction, coordinates)}. Merge rare levels or "
        "remove that term, use smaller neighbourhoods, or use method='REML'."
    )


def _dropped(piece: Piece, fold: int) -> tuple[Array, str]:
    """X'X of the rows that the piece's fold of this number drops, and their labels."""
    folds = piece.shard.folds
    if fold >= len(folds):
        return np.zeros(0), ""
    rows = folds.drop[fold]
    labels = listing(list(map(str, piece.shard.labels(rows))))
    return _gram(Chunk(piece, rows)), f"row{'s' * (len(rows) > 1)} {labels}"


def _gram(chunk: Chunk) -> Array:
    return chunk.X.gram(np.eye(chunk.X.K)[:, :, None] * np.ones(chunk.X.n))
