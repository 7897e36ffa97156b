"""bs="fs" and bs="sz": a curve for each level, as a random effect or as a deviation."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import DataError, FitError, FormulaError
from gamncv.memory import capacity, require_room
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.grouped import ByLevel, Factor, Grouped, cells
from gamncv.smooths.spectrum import spectrum
from gamncv.table import Block, Table


@dataclass(frozen=True)
class Curves(Grouped):
    """One basis of the numeric variables, which `xt` names, repeated for each level."""

    extras = ("bs",)

    def __post_init__(self) -> None:
        self._kind()

    def _kind(self) -> type[Basis]:
        from gamncv.smooths.registry import find_basis  # which lists this class

        bs = self.xt.get("bs", "tp")
        if not isinstance(bs, str) or issubclass(kind := find_basis(self.term, bs), Grouped):
            raise FormulaError(f"In {self.term}, xt's bs must name a basis of numbers, like 'cr'.")
        return kind

    def parts(self, table: Table, knots: Knots) -> tuple[tuple[Factor, ...], Expansion]:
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
        require_room(self.term, cells(factors) * curve.size)
        return factors, curve


@dataclass(frozen=True)
class RandomCurves(Curves):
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
        owner = np.tile(owner, cells(factors))
        penalties = tuple(
            Penalty("", np.diag(weight * (owner == j)), int((owner == j).sum()))
            for j, weight in enumerate([wiggliness] + [1.0] * curve.null_dim)
        )
        functions = ByLevel(factors, curve.functions @ natural)
        return Expansion(functions, penalties, len(owner), null_dim=0, centred=False)


@dataclass(frozen=True)
class Deviations(Curves):
    """Curves that sum to zero over the levels of each factor, to go beside a main effect.

    Each has its own smoothing parameter, unless the term has an `id`.
    """

    def learn(self, table: Table, knots: Knots) -> Expansion:
        factors, curve = self.parts(table, knots)
        count, (penalty,) = cells(factors), curve.penalties
        size = count * curve.size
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

    def _contrasts(self, factor: Factor) -> Array:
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
