"""Bases that repeat some functions for each level of a factor: bs="re", "fs" and "sz"."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FitError, FormulaError, warn
from gamncv.linalg.factorizations import penalty_rank
from gamncv.runtime import capacity, require_room
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty, find_basis, spectrum
from gamncv.smooths.by_level import ByLevel, Levels, Slope, cells
from gamncv.smooths.smooth import Smooth

NewLevels: TypeAlias = Literal["refused", "zero", "looked up"]
"""What a term makes of a level that the data did not have."""


@dataclass(frozen=True)
class Grouped(Basis):
    """A basis that has factors among its variables."""

    new_levels: ClassVar[NewLevels] = "refused"

    def factors(self, table: Table, knots: Knots) -> tuple[Levels, ...]:
        head = table.head()
        names = [name for name in self.variables if isinstance(head[name], pd.Categorical)]
        for name in filter(knots.__contains__, names):
            raise FormulaError(f"There are knots for '{name}', which is a factor. Remove them.")
        return tuple(Levels(name, tuple(head[name].categories)) for name in names)

    def needs_factor(self) -> DataError:
        *others, last = self.variables
        found = "all its variables are numbers" if others else f"'{last}' holds numbers"
        return DataError(
            f"{self.term} needs a factor, but {found}. Write factor() around the one that labels "
            f"the groups, as in factor({last}), or convert it with .astype('category')."
        )

    def given_penalty(self, key: str, S: Any, size: int) -> Penalty:
        """A matrix from `xt`, checked."""
        S, what = self.matrix(key, S), f"In {self.term}, xt's {key}"
        if S.shape != (size, size):
            raise FormulaError(
                f"{what} is {len(S)} x {S.shape[1]}, but the term has {size} coefficients. "
                "Give a row and a column for each."
            )
        # A matrix that was computed, or read from a file, is exact only to some digits.
        if (rank := penalty_rank(S, float(np.finfo(float).eps) ** 0.8)) is None:
            raise FormulaError(
                f"{what} is zero, asymmetric or has a negative eigenvalue. Give a precision matrix."
            )
        return Penalty("", (S + S.T) / 2, rank)

    def matrix(self, key: str, given: Any) -> Array:
        problem = f"In {self.term}, xt's {key} must be a matrix of finite numbers."
        try:
            S = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
        except (TypeError, ValueError):
            raise FormulaError(problem) from None
        if S.ndim != 2 or not np.isfinite(S).all():
            raise FormulaError(problem)
        return S


def new_levels(smooth: Smooth, key: str) -> NewLevels:
    """For one of a smooth's inputs. In a tensor product, that variable's margin decides."""
    margins: Any = getattr(smooth.basis, "margins", (smooth.basis,))
    owners = dict(zip(smooth.variables, (m for m in margins for _ in m.variables), strict=True))
    owner = None if key == smooth.by else owners.get(key)
    return owner.new_levels if isinstance(owner, Grouped) else "refused"


@dataclass(frozen=True)
class RandomEffect(Grouped):
    """A coefficient for each combination of the factors' levels, times the numeric variables.

    The penalty is the identity, which makes the coefficients independent normal draws, unless
    `xt` gives the matrices S of their precision.
    """

    extras = ("S", "rank")
    cardinal = True
    new_levels = "zero"

    def __post_init__(self) -> None:
        if "S" in self.xt:
            given = self.xt["S"]
            several = isinstance(given, tuple | list) and given and np.ndim(given[0]) == 2
            matrices = tuple(self.matrix("S", S) for S in (given if several else [given]))
            object.__setattr__(self, "xt", {**self.xt, "S": matrices})
        elif self.xt:
            raise FormulaError(f"In {self.term}, xt has a rank but no S. Remove it.")

    def learn(self, table: Table, knots: Knots) -> Expansion:
        factors = self.factors(table, knots)[::-1]  # as in R, the first varies fastest
        size = cells(factors)
        self._check(table, {factor.name for factor in factors}, size)
        penalties, null_dim = self._given(size) if self.xt else (_ridge(size), 0)
        functions = ByLevel(factors, Slope(self.variables))
        return Expansion(functions, penalties, size, null_dim, centred=False)

    def _check(self, table: Table, factors: set[str], size: int) -> None:
        for name in self.variables:
            if name not in factors and table.range(name) == (0, 0):
                raise DataError(f"{self.term} is zero, because '{name}' is. Remove the term.")
        # A tensor product hands k and m to all its margins, whether or not they were meant.
        if self.term.startswith("s") and (self.m or self.k not in (None, size)):
            warn(f"k and m have no effect on the random effect {self.term}. Remove them.")

    def _given(self, size: int) -> tuple[tuple[Penalty, ...], int]:
        penalties = tuple(self.given_penalty("S", S, size) for S in self.xt["S"])
        ranks = [penalty.rank for penalty in penalties]
        if np.ravel(self.xt.get("rank", ranks)).tolist() != ranks:
            raise FormulaError(f"In {self.term}, the ranks of xt's S are {ranks}. Remove its rank.")
        total = sum(penalty.S / np.abs(penalty.S).max() for penalty in penalties)
        return penalties, size - self.given_penalty("S", total, size).rank


def _ridge(size: int) -> tuple[Penalty]:
    return (Penalty("", np.eye(1), size, repeats=size),)


@dataclass(frozen=True)
class CurvesByLevel(Grouped):
    """One basis of the numeric variables, which `xt` names, repeated for each level."""

    extras = ("bs",)

    def __post_init__(self) -> None:
        self._kind()

    def _kind(self) -> type[Basis]:
        bs = self.xt.get("bs", "tp")
        if not isinstance(bs, str) or issubclass(kind := find_basis(self.term, bs), Grouped):
            raise FormulaError(f"In {self.term}, xt's bs must name a basis of numbers, like 'cr'.")
        return kind

    def parts(self, table: Table, knots: Knots) -> tuple[tuple[Levels, ...], Expansion]:
        """The factors, and the raw basis of the other variables."""
        if not (factors := self.factors(table, knots)):
            raise self.needs_factor()
        names = [factor.name for factor in factors]
        if not (numbers := tuple(name for name in self.variables if name not in names)):
            raise DataError(
                f"{self.term} has only factors, and so no curve. Add a numeric variable, or use "
                "bs='re' for an effect of each level."
            )
        curve = self._kind()(self.term, numbers, self.k, self.m).learn(table, knots)
        if len(curve.penalties) != 1 or curve.constraint is not None:
            raise FormulaError(
                f"In {self.term}, xt's bs must have a single penalty. Use 'tp', 'cr' or 'ps'."
            )
        return factors, curve


@dataclass(frozen=True)
class RandomCurves(CurvesByLevel):
    """Curves that share one smoothing parameter, and another for each unpenalized function."""

    new_levels = "zero"

    def learn(self, table: Table, knots: Knots) -> Expansion:
        factors, curve = self.parts(table, knots)
        if len(factors) > 1:
            raise DataError(
                f"{self.term} has {len(factors)} factors, and bs='fs' takes one. Combine them "
                "into one column, or use bs='sz'."
            )
        natural, wiggliness = _natural(curve, table)
        # Penalty 0 has the wiggly columns, and each of the rest has a penalty to itself.
        owner = np.r_[np.zeros(curve.size - curve.null_dim), 1 : curve.null_dim + 1]
        m = cells(factors)
        penalties = tuple(
            Penalty("", np.diag(weight * (owner == j)), m * int((owner == j).sum()), repeats=m)
            for j, weight in enumerate([wiggliness] + [1.0] * curve.null_dim)
        )
        functions = ByLevel(factors, curve.functions @ natural)
        return Expansion(functions, penalties, m * len(owner), null_dim=0, centred=False)


@dataclass(frozen=True)
class Deviations(CurvesByLevel):
    """Curves that sum to zero over the levels of each factor, to go beside a main effect.

    Each has its own smoothing parameter, unless the term has an `id`.
    """

    def learn(self, table: Table, knots: Knots) -> Expansion:
        factors, curve = self.parts(table, knots)
        count, (penalty,) = cells(factors), curve.penalties
        size = count * curve.size
        require_room(self.term, size)
        # The penalties are held as they are made, as they are scaled and as they are constrained.
        if not self.linked and 3 * count * 8 * size**2 > capacity():
            raise FitError(
                f"{self.term} has too many levels ({count:,}) for each to have its own penalty. "
                "Add id=1 to give them one between them, or use bs='fs'."
            )
        contrasts = reduce(np.kron, map(self._contrasts, factors))
        free, Z = contrasts.shape[1], np.kron(contrasts, np.eye(curve.size))
        # The ranks and the null space are counted so as to be right once Z has been applied.
        groups, rank = (np.ones((1, count)), free) if self.linked else (np.eye(count), 1)
        penalties = tuple(
            Penalty("", np.kron(np.diag(on), penalty.S), rank * penalty.rank) for on in groups
        )
        null_dim = size - free * penalty.rank
        return Expansion(ByLevel(factors, curve.functions), penalties, size, null_dim, False, Z)

    def _contrasts(self, factor: Levels) -> Array:
        if (free := len(factor.levels) - 1) == 0:
            raise DataError(
                f"'{factor.name}' has one level, so {self.term} has no others to compare it "
                "with. Remove the term."
            )
        return np.vstack([np.eye(free), -np.ones(free)])


def _natural(curve: Expansion, table: Table) -> tuple[Array, float]:
    """The coefficients of functions that are orthogonal over the data, and a number c.

    First come the penalized ones, whose penalty is c I. They have mean square one, as do the rest.
    """

    def squares(block: Block) -> Array:
        X = curve.functions(block)
        return X.T @ X

    G = np.sum(table.map(squares), axis=0) / table.n
    values, vectors, N = spectrum(curve.penalties[0])
    N = N @ np.linalg.inv(np.linalg.cholesky(N.T @ G @ N)).T
    # mgcv leaves the rotation to rounding. It tends to start with the first column's projection.
    N = N @ np.linalg.qr(N.T @ G)[0]
    W = vectors / np.sqrt(values)
    W -= N @ (N.T @ G @ W)
    sizes, rotation = np.linalg.eigh(W.T @ G @ W)
    return np.hstack([W @ rotation / np.sqrt(sizes.mean()), N]), 1 / sizes.mean()
