"""The coordinates in which the fitter works, and the way back to mgcv's.

Users see coefficients in mgcv's parameterization, where a large sp would swamp the data in the
rounding error of its penalty. So each smooth is rotated until its penalties are diagonal and
their null space is a set of coordinates. The parametric columns are made orthonormal, which
removes any bad scaling, and unpenalized columns that repeat earlier ones are left out.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from gamncv.arrays import Array, Index, Mask
from gamncv.data.table import Block, Table
from gamncv.errors import FitError
from gamncv.fit.rows import Chunk
from gamncv.formula import Design
from gamncv.linalg.dense import CompressedMatrix, DenseMatrix
from gamncv.linalg.factorizations import triangular_factor
from gamncv.linalg.interface import ModelMatrix
from gamncv.linalg.penalty import Linked, TotalPenalty, Unstructured
from gamncv.linalg.sparse import Sparse, as_dense

ALIASED = 1e-7
"""A column repeats earlier ones if they explain all but this much of its spread."""


@dataclass(frozen=True)
class Coordinates:
    """A block-diagonal map from working coefficients to the design's."""

    blocks: tuple[tuple[slice | Index, Array], ...]
    kept: Mask
    log_det: float = 0.0
    """log |det| of the map on the unpenalized coordinates, by which REML's score shifts."""
    latent: int = 0
    """So many working coefficients come last, and are a process's and not the design's."""

    def matrix(self, X: Array) -> Array:
        """The design's columns, which are overwritten, as working columns."""
        for columns, T in self.blocks:
            X[:, columns] = X[:, columns] @ T
        return X if self.kept.all() else X[:, self.kept]

    def restore(self, beta: Array) -> Array:
        """Working coefficients, or a matrix with them as its columns, as the design's."""
        full = np.zeros((len(self.kept), *beta.shape[1:]))
        full[self.kept] = beta[: np.count_nonzero(self.kept)]
        for columns, T in reversed(self.blocks):
            full[columns] = T @ full[columns]
        return full

    def working(self, beta: Array) -> Array:
        """The inverse of `restore`, without the coefficients that are left out."""
        beta = beta.copy()
        for columns, T in self.blocks:
            beta[columns] = np.linalg.solve(T, beta[columns])
        return np.r_[beta[self.kept], np.zeros(self.latent)]

    @cached_property
    def sparse(self) -> Sparse:
        """The matrix that `restore` multiplies by."""
        p = len(self.kept)
        found = sparse.eye_array(p, format="csr")[:, np.flatnonzero(self.kept)]
        found.resize(p, found.shape[1] + self.latent)
        layers: list[list[tuple[Index, Array]]] = [[]]  # of blocks that do not overlap
        taken = np.zeros(p, bool)
        for columns, T in self.blocks:
            if taken[columns].any():
                layers, taken = [*layers, []], np.zeros(p, bool)
            layers[-1].append((np.r_[columns], T))
            taken[columns] = True
        for blocks in filter(None, reversed(layers)):
            moved = np.concatenate([j for j, _ in blocks])
            rest = np.flatnonzero(np.bincount(moved, minlength=p) == 0)
            parts, back = (
                [*(T for _, T in blocks), sparse.eye_array(len(rest))],
                np.argsort(np.r_[moved, rest]),
            )
            found = sparse.csr_array(sparse.block_diag(parts))[back][:, back] @ found
        return found

    @cached_property
    def _places(self) -> Index:
        return np.cumsum(self.kept) - 1

    def positions(self, columns: slice | Index) -> Index:
        """Where some of the design's columns lie among the working ones."""
        return self._places[columns][self.kept[columns]]

    def identified(self, design: Design, examined: Mask, R: Array) -> Self:
        """Finish the map, given the `unpenalized_factor` of some rotated columns."""
        K, free = len(design.predictors), np.flatnonzero(examined)
        R, spread = R[:, K:], np.linalg.norm(R[K:, K:], axis=0)
        independent = _independent(R, ALIASED * spread + 1e-13 * np.linalg.norm(R, axis=0))
        kept = ~examined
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
        return type(self)(tuple(blocks), kept, float(log_det))


def diagonalize(
    design: Design, active: Mask, earlier: Coordinates | None = None
) -> tuple[Coordinates, TotalPenalty]:
    """Rotate each penalized term. Penalties whose sp is not `active` count as absent.

    Rounding chooses among eigenvectors, so those of an `earlier` fit, which may have been made on
    another machine, are not found again.
    """
    kept = earlier.blocks if earlier else ()
    given = {columns.start: T for columns, T in kept if isinstance(columns, slice)}
    by_term, correlated = defaultdict(list), design.unstructured()
    shared = {j for part in correlated for j in part.owners.tolist()}
    for penalty in design.penalties:
        if active[penalty.sp] and penalty.sp not in shared and penalty is not design.fixed_penalty:
            by_term[penalty.columns.start, penalty.columns.stop].append(penalty)
    blocks, known, nonlinear = [], {}, list[Unstructured | Linked](correlated)
    entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, int))]
    for (start, stop), penalties in by_term.items():
        m, key = penalties[0].repeats, tuple(id(penalty.S) for penalty in penalties)
        if key not in known:  # the levels of a factor `by` have the same penalties
            size = penalties[0].S.shape[0]
            own = given[start][:size, :size] if start in given else None
            known[key] = _rotate([(penalty.S, penalty.rank // m) for penalty in penalties], own)
        T, rotated = known[key]
        if T is not None:
            blocks.append((slice(start, stop), T if m == 1 else np.kron(np.eye(m), T)))
        if penalties[0].powers is not None:
            j = np.flatnonzero(sum(S.diagonal() for S in rotated))
            matrices, L = np.array(rotated)[:, j[:, None], j], [p.powers for p in penalties]
            nonlinear.append(Linked(start + j[None], matrices, np.array(L), penalties[0].owners))
            continue
        for penalty, S in zip(penalties, rotated, strict=True):
            i, j = S.nonzero()
            at = start + S.shape[0] * np.arange(m)[:, None]
            places = (at + i).ravel(), (at + j).ravel()
            entries.append((*places, np.tile(S[i, j], m), np.full(m * len(i), penalty.sp)))
    rows, columns, values, owner = map(np.concatenate, zip(*entries, strict=True))
    p = len(design.names)
    table = TotalPenalty(rows, columns, values, owner, len(active), p)
    rotation = Coordinates(tuple(blocks), np.ones(p, bool))
    if design.fixed_penalty:
        rotation, table = _with_fixed(design, rotation, table, nonlinear, earlier)
    return rotation, reduce(TotalPenalty.plus, nonlinear, table)


def _with_fixed(
    design: Design,
    rotation: Coordinates,
    table: TotalPenalty,
    nonlinear: Sequence[Unstructured | Linked],
    earlier: Coordinates | None,
) -> tuple[Coordinates, TotalPenalty]:
    """Add H. What it too leaves unpenalized is rotated into a set of coordinates."""
    assert design.fixed_penalty is not None
    free = np.flatnonzero(~reduce(TotalPenalty.plus, nonlinear, table).penalized)
    H = rotation.sparse.T @ design.fixed_penalty.S @ rotation.sparse
    values, vectors = np.linalg.eigh(H[np.ix_(free, free)])
    small = 1e-13 * H.diagonal().max()
    if (null := values <= small).sum() > (H.diagonal()[free] <= small).sum():
        if len(design.predictors) > 1:
            raise FitError(
                "With several linear predictors, H must be diagonal or positive definite."
            )
        block = earlier.blocks[len(rotation.blocks)] if earlier else (free, vectors)
        rotation = replace(rotation, blocks=(*rotation.blocks, block))
        H = rotation.sparse.T @ design.fixed_penalty.S @ rotation.sparse
        H[free[null], free[null]] = 0
    on = H.diagonal() > small
    i, j = np.nonzero(H * np.outer(on, on))
    old = table.rows, table.columns, table.values, table.owner
    new = i, j, H[i, j], np.full(len(i), design.fixed_penalty.sp)
    rows, columns, entries, owner = map(np.append, old, new)
    return rotation, TotalPenalty(rows, columns, entries, owner, table.m, table.p)


def _rotate(
    penalties: Sequence[tuple[Array, int]], given: Array | None
) -> tuple[Array | None, list[Array]]:
    """T, or None for the identity, and each T'S T. Unless it is given, T is orthonormal on the
    null space."""
    if sparse.issparse(penalties[0][0]):  # a large map, whose null space is some coordinates
        return None, [S for S, _ in penalties]
    if all(np.count_nonzero(S) == np.count_nonzero(S.diagonal()) == r for S, r in penalties):
        return None, [S for S, _ in penalties]
    spectra = [_leading_eigenpairs(S, rank) for S, rank in penalties]
    if len(penalties) == 1:
        values, T = spectra[0]
        return T if given is None else given, [np.diag(values)]

    # Whitening the sum and then diagonalizing a generic mixture diagonalizes every penalty,
    # wherever that is possible. Working with square roots keeps the zeros tiny and non-negative.
    roots = [(U * np.sqrt(values))[:, values > 0].T for values, U in spectra]
    units = [E / np.linalg.norm(E) for E in roots]
    _, sizes, Vt = np.linalg.svd(np.vstack(units))
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    white = Vt[:rank].T / sizes[:rank]
    mixture = np.vstack([np.log(j + 1) * E @ white for j, E in enumerate(units)])
    T = white @ np.linalg.eigh(mixture.T @ mixture)[1] if given is None else given[:, :rank]
    rotated = []
    for E in roots:
        S = (E @ T).T @ (E @ T)
        S[np.abs(S) < 1e-13 * S.max()] = 0
        rotated.append(S * np.outer(S.diagonal() > 0, S.diagonal() > 0))
    return np.hstack([T, Vt[rank:].T]) if given is None else given, rotated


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


SPARSE_FROM = 300
"""Coefficients. With fewer, dense products are too quick to beat."""
SPARSE_SHARE = 1 / 12
"""Of non-zeros in a row. BLAS does about the square of this many more operations a second."""


def storage(design: Design, table: Table) -> tuple[type[DenseMatrix], float]:
    """The kind of matrix that suits a design, and its bytes for each row, from a few rows."""
    width = sum(map(len, design.predictors))
    if len(design.names) >= SPARSE_FROM:
        X = design.matrix(table.rows(slice(0, table.n, -(-table.n // 100))))
        # A rotation fills its term's columns in any row where they are not all zero.
        dense = {p.columns.start for p in design.penalties if np.triu(as_dense(p.S), 1).any()}
        filled = 0.0
        for term in design.terms:
            used = X[:, term.columns] != 0
            if term.smooth is None:
                used[:] = True
            elif term.columns.start in dense:
                used[:] = used.any(axis=1, keepdims=True)
            filled += len(term.predictors) * used.sum(axis=1).mean()
        if filled < SPARSE_SHARE * width:
            return CompressedMatrix, 16 * filled
    return DenseMatrix, 8 * width


@dataclass(frozen=True)
class MatrixBuilder:
    """Builds working columns. A smooth's rotation is folded into it, and costs nothing per row."""

    design: Design
    rest: Coordinates
    predictors: tuple[Index, ...]
    kind: type[DenseMatrix] = DenseMatrix

    @classmethod
    def of(cls, design: Design, coordinates: Coordinates, kind: type[DenseMatrix]) -> Self:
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


def unpenalized_factor(chunk: Chunk, free: Mask) -> "TriangularFactor":
    """Of K constant columns and then the unpenalized ones, with the predictors' rows stacked.

    The constants let a column's spread be told from its size.
    """
    X, place = chunk.X, np.cumsum(free) - 1
    stacked = np.zeros((X.K, X.n, X.K + int(free.sum())))
    for k, columns in enumerate(X.columns):
        stacked[k, :, k] = 1
        stacked[k][:, X.K + place[columns][free[columns]]] = X.dense(k, free)
    return TriangularFactor(triangular_factor(stacked.reshape(X.K * X.n, -1)))


@dataclass(frozen=True)
class TriangularFactor:
    """R of some rows' QR decomposition. The sum of two is that of both sets of rows."""

    R: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(triangular_factor(np.vstack([self.R, other.R])))
