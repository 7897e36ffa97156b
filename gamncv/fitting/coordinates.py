"""The coordinates in which the fitter works, and the way back to mgcv's.

Users see coefficients in mgcv's parameterization, where a large sp would swamp the data in the
rounding error of its penalty. So each smooth is rotated until its penalties are diagonal and
their null space is a set of coordinates. The parametric columns are made orthonormal, which
removes any bad scaling, and unpenalized columns that repeat earlier ones are left out.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from gamncv.arrays import Array, Index, Mask
from gamncv.fitting.linalg import triangular_factor
from gamncv.fitting.penalty import Penalty
from gamncv.formula import Design

ALIASED = 1e-7
"""A column repeats earlier ones if they explain all but this much of its spread."""


@dataclass(frozen=True)
class Coordinates:
    """A block-diagonal map from working coefficients to the design's."""

    blocks: tuple[tuple[slice | Index, Array], ...]
    kept: Mask
    log_det: float = 0.0
    """log |det| of the map on the unpenalized coordinates, by which REML's score shifts."""

    def matrix(self, X: Array) -> Array:
        """The design's columns, which are overwritten, as working columns."""
        for columns, T in self.blocks:
            X[:, columns] = X[:, columns] @ T
        return X if self.kept.all() else X[:, self.kept]

    def restore(self, beta: Array) -> Array:
        """Working coefficients, or a matrix with them as its columns, as the design's."""
        full = np.zeros((len(self.kept), *beta.shape[1:]))
        full[self.kept] = beta
        for columns, T in reversed(self.blocks):
            full[columns] = T @ full[columns]
        return full

    def positions(self, columns: slice | Index) -> Index:
        """Where some of the design's columns lie among the working ones."""
        return (np.cumsum(self.kept) - 1)[columns][self.kept[columns]]

    def identified(self, design: Design, penalty: Penalty, R: Array) -> tuple[Self, Penalty]:
        """Finish the map, given the `unpenalized_factor` of the rotated columns."""
        K, free = len(design.predictors), np.flatnonzero(~penalty.penalized)
        R, spread = R[:, K:], np.linalg.norm(R[K:, K:], axis=0)
        independent = _independent(R, ALIASED * spread + 1e-13 * np.linalg.norm(R, axis=0))
        kept = penalty.penalized.copy()
        kept[free[independent]] = True

        parametric: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for term in design.terms:
            if term.smooth is None:
                parametric[term.predictors] += range(len(kept))[term.columns]
        blocks, log_det = list(self.blocks), 0.0
        for candidates in parametric.values():
            inside = independent & np.isin(free, candidates)
            if inside.sum() > 1:
                U = triangular_factor(R[:, inside])
                blocks.append((free[inside], solve_triangular(U, np.eye(len(U)))))
                log_det -= np.log(np.abs(U.diagonal())).sum()
        place = np.cumsum(kept) - 1
        penalty = replace(
            penalty, rows=place[penalty.rows], columns=place[penalty.columns], p=int(kept.sum())
        )
        return type(self)(tuple(blocks), kept, float(log_det)), penalty


def diagonalize(design: Design, active: Mask) -> tuple[Coordinates, Penalty]:
    """Rotate each penalized term. Penalties whose sp is not `active` count as absent."""
    by_term = defaultdict(list)
    for penalty in design.penalties:
        if active[penalty.sp]:
            by_term[penalty.columns.start, penalty.columns.stop].append(penalty)
    blocks = []
    entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, int))]
    for (start, stop), penalties in by_term.items():
        T, rotated = _rotate([(penalty.S, penalty.rank) for penalty in penalties])
        if T is not None:
            blocks.append((slice(start, stop), T))
        for penalty, S in zip(penalties, rotated, strict=True):
            i, j = np.nonzero(S)
            entries.append((start + i, start + j, S[i, j], np.full(len(i), penalty.sp)))
    rows, columns, values, owner = map(np.concatenate, zip(*entries, strict=True))
    p = len(design.names)
    table = Penalty(rows, columns, values, owner, len(active), p)
    return Coordinates(tuple(blocks), np.ones(p, bool)), table


def _rotate(penalties: Sequence[tuple[Array, int]]) -> tuple[Array | None, list[Array]]:
    """T, or None for the identity, and each T'S T. T is orthonormal on the null space."""
    if all(np.count_nonzero(S) == np.count_nonzero(S.diagonal()) == r for S, r in penalties):
        return None, [S for S, _ in penalties]
    spectra = [_leading_eigenpairs(S, rank) for S, rank in penalties]
    if len(penalties) == 1:
        values, T = spectra[0]
        return T, [np.diag(values)]

    # Whitening the sum and then diagonalizing a generic mixture diagonalizes every penalty,
    # wherever that is possible. Working with square roots keeps the zeros tiny and non-negative.
    roots = [(U * np.sqrt(values))[:, values > 0].T for values, U in spectra]
    units = [E / np.linalg.norm(E) for E in roots]
    _, sizes, Vt = np.linalg.svd(np.vstack(units))
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    white = Vt[:rank].T / sizes[:rank]
    mixture = np.vstack([np.log(j + 1) * E @ white for j, E in enumerate(units)])
    T = white @ np.linalg.eigh(mixture.T @ mixture)[1]
    rotated = []
    for E in roots:
        S = (E @ T).T @ (E @ T)
        S[np.abs(S) < 1e-13 * S.max()] = 0
        rotated.append(S * np.outer(S.diagonal() > 0, S.diagonal() > 0))
    return np.hstack([T, Vt[rank:].T]), rotated


def _leading_eigenpairs(S: Array, rank: int) -> tuple[Array, Array]:
    """Descending eigenvalues, those beyond the rank exactly zero, and all the eigenvectors."""
    values, vectors = np.linalg.eigh(S)
    values, vectors = values[::-1], vectors[:, ::-1].copy()  # laid out as a saved fit has it
    values = np.maximum(values, values[0] * np.finfo(float).eps)
    return np.where(np.arange(len(values)) < rank, values, 0), vectors


def _independent(R: Array, tolerance: Array) -> Mask:
    """Which columns add more than their tolerance to the span of those before them."""
    Q, rank = np.zeros((R.shape[1], len(R))), 0
    independent = np.zeros(R.shape[1], bool)
    for j, column in enumerate(R.T):
        for _ in range(2):  # the second sweep restores orthogonality lost to rounding
            column = column - (Q[:rank] @ column) @ Q[:rank]
        if (size := np.linalg.norm(column)) > tolerance[j]:
            Q[rank], independent[j] = column / size, True
            rank += 1
    return independent
