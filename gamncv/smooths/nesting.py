"""Make a smooth identifiable beside others of some of its variables, as in s(x) + te(x, z).

Only what no penalty touches can be confounded. As in mgcv, the larger term gives up as many of
its columns as it repeats unpenalized functions: those that a pivoted QR would come to last.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, lapack, pinvh

from gamncv.arrays import Array, Index
from gamncv.errors import FormulaError
from gamncv.smooths.factor_smooths import Curves
from gamncv.smooths.random_effect import RandomEffect
from gamncv.smooths.smooth import Smooth
from gamncv.table import Block, Table

REPEATED = 1e-7
"""The sine of the angle within which a function is taken to repeat others."""
APART = Curves, RandomEffect
"""Bases that take no part, as in mgcv: they are meant to go beside the terms that they repeat."""


def unnest(smooths: Sequence[Smooth], table: Table, constant: bool) -> list[Smooth]:
    """The smooths of one formula. `constant` says whether its parametric part spans a constant."""
    found, seen = list(smooths), list[Smooth]()
    for j in sorted(range(len(found)), key=lambda j: len(found[j].variables)):
        if (smooth := found[j]).null_dim and not isinstance(smooth.basis, APART):
            earlier = [other for other in seen if _related(smooth, other)]
            found[j] = _beside(earlier, smooth, table, constant) if earlier else smooth
            seen += [found[j]] * (found[j].null_dim > 0)
    return found


def _related(a: Smooth, b: Smooth) -> bool:
    return (a.by, a.level) == (b.by, b.level) and not set(a.variables).isdisjoint(b.variables)


def _beside(earlier: list[Smooth], smooth: Smooth, table: Table, constant: bool) -> Smooth:
    terms = [*earlier, smooth]
    N = block_diag(np.eye(int(constant)), *(term.null_space() for term in terms))

    def survey(block: Block) -> tuple[Array, Array, Array]:
        X = np.hstack([term.columns(block) for term in terms])
        X = np.column_stack([np.ones(len(X)), X]) if constant else X
        return _triangle(X @ N), X.T @ X, np.abs(X).sum(axis=0)

    factors, grams, sums = zip(*table.map(survey), strict=True)
    R = _triangle(np.vstack(factors))
    if not (repeated := _rank(R[:, : -smooth.null_dim]) + smooth.null_dim - _rank(R)):
        return smooth
    if repeated == smooth.size:
        raise FormulaError(f"{smooth.label} adds nothing to {earlier[0].label}. Remove it.")
    sizes = np.split(
        np.sum(sums, axis=0)[int(constant) :] / table.n, np.cumsum([t.size for t in earlier])
    )
    S = block_diag(np.zeros((int(constant),) * 2), *map(_balanced_penalty, terms, sizes))
    kept = _pivots(sum(grams) + S, smooth.size)[:-repeated]
    return smooth.restricted(np.sort(kept))


def _triangle(M: Array) -> Array:
    return np.asarray(np.linalg.qr(M, mode="r"))


def _rank(R: Array) -> int:
    lengths = np.linalg.norm(R, axis=0)
    return int(np.linalg.matrix_rank(R / np.where(lengths > 0, lengths, 1), REPEATED))


def _balanced_penalty(smooth: Smooth, sizes: Array) -> Array:
    """The sum of the penalties, each as large as the squares of the columns that it touches."""
    total = np.zeros((smooth.size, smooth.size))
    for penalty in smooth.penalties:
        on = np.abs(penalty.S).mean(axis=0) > 0
        total += penalty.S * (sizes[on].mean() ** 2 / np.abs(penalty.S[np.ix_(on, on)]).mean())
    return total


def _pivots(gram: Array, size: int) -> Index:
    """The last `size` columns, by how much each adds to all the columns before it."""
    lengths = np.sqrt(gram.diagonal()[:-size])
    cross = gram[:-size, -size:] / lengths[:, None]
    inverse = pinvh(gram[:-size, :-size] / np.outer(lengths, lengths))
    return lapack.dpstrf(gram[-size:, -size:] - cross.T @ inverse @ cross, tol=0)[1] - 1
