"""Explain a fold that cannot be dropped."""

import numpy as np
from scipy.linalg import eigh

from gamncv.arrays import Array
from gamncv.errors import NeighbourhoodError
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.model import Model, listing
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk


def require_data(model: Model, problem: Problem, coordinates: Coordinates, fold: int) -> None:
    """Raise if all that the data say of some unpenalized direction lies in the fold's rows."""
    free, dropped = ~problem.penalty.penalized, model.folds.drop[fold]
    if not free.any():
        return
    block = np.ix_(free, free)
    inside, everywhere = _gram(problem.rows.take(dropped))[block], problem.rows.total(_gram)[block]
    shares, directions = eigh(inside, everywhere)
    if shares[-1] < 1 - 1e-9:
        return
    direction = np.zeros(len(free))
    direction[free] = directions[:, -1]
    labels = model.sample.index[model.sample.complete][model.weighted]
    raise NeighbourhoodError(
        f"Under the neighbourhoods '{model.nei!r}', fold {fold} drops "
        f"{'row' if len(dropped) == 1 else 'rows'} {listing(list(map(str, labels[dropped])))}, "
        f"which leaves no data for the coefficient of {model.names_along(direction, coordinates)}. "
        "Merge rare levels or remove that term, use smaller neighbourhoods, or use method='REML'."
    )


def _gram(chunk: Chunk) -> Array:
    return chunk.X.gram(np.eye(chunk.X.K)[:, :, None] * np.ones(chunk.X.n))
