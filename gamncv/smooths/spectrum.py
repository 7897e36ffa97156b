"""The two parts of a basis: what its penalty touches, and what it leaves alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array
from gamncv.smooths.basis import Penalty


class Spectrum(NamedTuple):
    values: Array
    """The positive eigenvalues, in descending order."""
    vectors: Array
    null: Array
    """An orthonormal basis of the rest."""


def spectrum(penalty: Penalty) -> Spectrum:
    """Rounding would choose the null basis, so we do: the unpenalized coefficients if there are
    such, and otherwise vectors that start with as many zeros as they can, the most first."""
    S, rank = penalty.S, penalty.rank
    values, vectors = np.linalg.eigh(S)
    values, vectors = values[::-1], vectors[:, ::-1]
    null, free = vectors[:, rank:], S.diagonal() == 0
    if free.sum() == len(S) - rank:
        null = np.eye(len(S))[:, free]
    else:
        null = null @ np.linalg.qr(null[: null.shape[1]].T)[0][:, ::-1]
    positive = np.maximum(values[:rank], values[0] * np.finfo(float).eps)
    return Spectrum(positive, vectors[:, :rank], null)


def null_space(penalties: Sequence[Penalty], size: int, null_dim: int) -> Array:
    """An orthonormal basis of what none of the penalties touches."""
    total = sum((penalty.S for penalty in penalties), np.zeros((size, size)))
    return np.linalg.eigh(total)[1][:, :null_dim]
