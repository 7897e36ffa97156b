"""The easy way to write a basis: say what its columns and its penalty are."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Block, Table, stack
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.checks import (
    basis_size,
    checked_columns,
    checked_matrices,
    checked_rank,
    distinct_rows,
    given_points,
    require_distinct,
    some_rows,
)
from gamncv.smooths.cubic import quantile_knots
from gamncv.smooths.radial import r_sample

IN_SPAN = 1e-7
"""The error within which the columns are taken to reproduce a constant."""


@dataclass(frozen=True)
class SimpleBasis(Basis):
    """A basis given by two methods, `columns` and `penalty`.

    With one variable, `x` and `knots` are vectors. With several, they have a column for each. The
    knots are the user's, if given. Otherwise there are k: quantiles of the distinct values from
    the least to the greatest, or with several variables a fixed sample of the distinct rows.
    The methods may also read `self.k`, `self.m` and the keys of `self.xt` listed in `extras`.

    >>> import numpy as np
    >>> from gamncv.smooths import SimpleBasis, register
    >>> @register("broken")
    ... class BrokenStick(SimpleBasis):
    ...     def columns(self, x, knots):
    ...         return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])
    ...
    ...     def penalty(self, knots):
    ...         D = np.diff(np.eye(len(knots)), axis=0)
    ...         return D.T @ D
    >>> import gamncv
    >>> x = np.linspace(0, 1, 50)
    >>> data = {"x": x, "y": np.sin(4 * x) + np.random.default_rng(0).normal(0, 0.2, 50)}
    >>> fit = gamncv.gam("y ~ s(x, bs='broken', k=6)", data)
    >>> len(fit.coef)
    6
    """

    default_k: ClassVar[int] = 10
    """The `k` of a term whose formula gives none. It is 10 unless a subclass sets it."""

    @abstractmethod
    def columns(self, x: Array, knots: Array) -> Array:
        """Evaluate the basis functions.

        Parameters
        ----------
        x : numpy.ndarray
            Some rows of the variables.
        knots : numpy.ndarray
            The knots.

        Returns
        -------
        numpy.ndarray
            A column for each function, and a row for each row of x that depends on no other row.
        """

    @abstractmethod
    def penalty(self, knots: Array) -> Array | Sequence[Array]:
        """Give the penalty on the coefficients.

        Parameters
        ----------
        knots : numpy.ndarray
            The knots.

        Returns
        -------
        numpy.ndarray or list of numpy.ndarray
            The matrix S of the penalty beta' S beta, or one for each smoothing parameter.
        """

    def learn(self, table: Table, knots: Knots) -> Expansion:
        k = basis_size(self.term, self.k, default=self.default_k, least=2)
        basis, rows = replace(self, k=k), some_rows(self, table, 20 * k)
        functions = OwnColumns(basis, self._knots(table, knots, k))
        X = functions(rows)
        size = X.shape[1]
        matrices = checked_matrices(self, basis.penalty(functions.knots.copy()), size)
        penalties = tuple(Penalty("", S, checked_rank([S])) for S in matrices)
        # Without a constant among its functions, the term has no overlap with the intercept.
        X = X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny)
        centred = np.abs(X @ np.linalg.lstsq(X, np.ones(len(X)))[0] - 1).max() < IN_SPAN
        return Expansion(functions, penalties, size, size - checked_rank(matrices), bool(centred))

    def _knots(self, table: Table, knots: Knots, k: int) -> Array:
        if any(name in knots for name in self.variables):
            points = given_points(self.term, self.variables, knots)
            return points if points.shape[1] > 1 else points[:, 0]
        distinct = distinct_rows(self.term, self.variables, table)
        require_distinct(self.term, self.variables, len(distinct), k, 2)
        if len(self.variables) == 1:
            return quantile_knots(distinct, k)
        return distinct[np.sort(r_sample(len(distinct), k))]


@dataclass(frozen=True)
class OwnColumns:
    """The columns of a `SimpleBasis`, checked each time that they are asked for."""

    basis: SimpleBasis
    knots: Array
    combinations: Array | None = None

    def __call__(self, block: Block) -> Array:
        x, M = stack(block, self.basis.variables), self.combinations
        if not len(x) and M is not None:
            return np.empty((0, M.shape[1]))
        X = self.basis.columns(x if x.shape[1] > 1 else x[:, 0], self.knots.copy())
        X = checked_columns(self.basis, X, x, None if M is None else len(M))
        return X if M is None else X @ M

    def __matmul__(self, M: Array) -> "OwnColumns":
        return replace(self, combinations=M if self.combinations is None else self.combinations @ M)
