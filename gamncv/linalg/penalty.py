"""The total penalty S = sum of sp_j S_j, in coordinates where it is mostly diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.linalg.factorizations import Cholesky
from gamncv.linalg.interface import Symmetric
from gamncv.linalg.sparse import pattern_of

LARGEST_DENSE = 300
"""Coefficients that penalties couple. Beyond it, their part of S is factorized as a sparse one."""


class Unstructured(NamedTuple):
    """A precision matrix of any form for the q effects of a group, the same for all m groups.

    In the orthonormal effects c = `root` b, each c_k is regressed on the earlier c_i. The residual
    has precision sp_kk, and the coefficients are log(sp_ki / sp_kk). That is not linear in sp, but
    doubling every sp doubles it. So it is still the sum of sp_j S_j if S_j is its derivative.
    """

    positions: Index
    """Of the coefficients, (m, q)."""
    root: Array
    numbers: Index
    """Which sp each entry of the lower triangle is."""

    def derivatives(self, sp: Array) -> Array:
        """Each S_j, for the entries of the lower triangle in turn."""
        W, found = self.root, []
        for k, own in enumerate(sp[self.numbers]):
            r = W[k] - np.log(own[:k] / own[k]) @ W[:k]
            pairs = [np.outer(w, r) + np.outer(r, w) for w in W[:k]]
            found += [pair * -own[k] / other for pair, other in zip(pairs, own, strict=False)]
            found.append(sum(pairs, np.outer(r, r)))
        return np.array(found)

    @property
    def owners(self) -> Index:
        return self.numbers[np.tril_indices(len(self.root))]

    def covariance(self, sp: Array) -> Array:
        """The inverse of the precision."""
        own = sp[self.numbers]
        regression = np.eye(len(own)) - np.tril(np.log(own / own.diagonal()[:, None]), -1)
        root = np.linalg.inv(regression @ self.root) / np.sqrt(own.diagonal())
        return root @ root.T

    def balance(self, rho: Array, information: Array) -> Array:
        """Its effects are orthonormal, and start uncorrelated."""
        return np.full(len(self.owners), rho[self.owners[0]])

    @property
    def variances(self) -> Index:
        """The sp whose labels name the variances."""
        return self.numbers.diagonal()

    def unconstrained(self, sp: Array) -> Array:
        """The log standard deviations, and then Fisher's z of each correlation."""
        covariance = self.covariance(sp)
        size = np.sqrt(covariance.diagonal())
        correlations = (covariance / np.outer(size, size))[np.tril_indices(len(size), -1)]
        return np.r_[np.log(size), np.arctanh(np.clip(correlations, -1 + 1e-15, 1 - 1e-15))]


class CompoundSymmetric(NamedTuple):
    """The precision of q effects with one variance and one correlation, above -1 / (q - 1).

    Their contrasts have the precision of the first sp, and their scaled mean that of the second.
    """

    positions: Index
    """Of the coefficients, (m, q)."""
    owners: Index

    def derivatives(self, sp: Array) -> Array:
        """The projections on the contrasts and on the mean."""
        q = self.positions.shape[1]
        mean = np.full((q, q), 1 / q)
        return np.array([np.eye(q) - mean, mean])

    def covariance(self, sp: Array) -> Array:
        return np.tensordot(1 / sp[self.owners], self.derivatives(sp), 1)

    def balance(self, rho: Array, information: Array) -> Array:
        """Its effects start uncorrelated."""
        return np.full(2, rho[self.owners[0]])

    @property
    def variances(self) -> Index:
        return self.owners[:1]

    def unconstrained(self, sp: Array) -> Array:
        """The log standard deviation, and Fisher's z of the intraclass correlation."""
        of_contrasts, of_mean = sp[self.owners]
        return np.log([self.covariance(sp)[0, 0], of_contrasts / of_mean]) / 2


class Linked(NamedTuple):
    """Penalties whose multipliers have the logs L log sp, as in mgcv's `paraPen`.

    The last sp is fixed at one, and its column makes each row of L sum to one. So doubling every
    sp doubles the penalty, as for `Unstructured`.
    """

    positions: Index
    """Of the coefficients, (1, q)."""
    matrices: Array
    L: Array
    owners: Index

    def derivatives(self, sp: Array) -> Array:
        own = sp[self.owners]
        return np.tensordot((self.L / own).T * np.exp(self.L @ np.log(own)), self.matrices, 1)

    def balance(self, rho: Array, information: Array) -> Array:
        """The log sp that come nearest to balancing every penalty."""
        wanted = [_balance(S.diagonal(), information[self.positions[0]]) for S in self.matrices]
        return np.append(np.linalg.lstsq(self.L[:, :-1], wanted)[0], 0)


Precision = Unstructured | CompoundSymmetric
"""Of the correlated effects of a group."""


@dataclass(frozen=True)
class TotalPenalty:
    """The non-zero entries of all m matrices S_j in one table.

    Each operation is then one pass over the table, whatever the number of penalties. S is
    positive definite on the `penalized` coordinates and exactly zero on the others.
    """

    rows: Index
    columns: Index
    values: Array
    owner: Index
    """The j that each entry belongs to."""
    m: int
    p: int
    nonlinear: tuple[Precision | Linked, ...] = ()
    """Their entries come last, with the values that they have when every sp is one."""

    @classmethod
    def none(cls, p: int) -> Self:
        nowhere = np.zeros(0, int)
        return cls(nowhere, nowhere, np.zeros(0), nowhere, 0, p)

    def plus(self, added: Precision | Linked) -> Self:
        at, owners = added.positions[:, None], added.owners[:, None, None]
        parts = at[..., None], at[..., None, :], added.derivatives(np.ones(self.m)), owners
        old = self.rows, self.columns, self.values, self.owner
        new = (np.r_[a, b.ravel()] for a, b in zip(old, np.broadcast_arrays(*parts), strict=True))
        return type(self)(*new, self.m, self.p, (*self.nonlinear, added))  # type: ignore

    def without(self, kept: Mask) -> Self:
        """Without some unpenalized coordinates."""
        place = np.cumsum(kept) - 1
        moved = tuple(part._replace(positions=place[part.positions]) for part in self.nonlinear)
        rows, columns = place[self.rows], place[self.columns]
        return replace(self, rows=rows, columns=columns, p=int(kept.sum()), nonlinear=moved)

    @cached_property
    def _in_table(self) -> Mask:
        return np.bincount(self.rows, minlength=self.p) > 0

    @cached_property
    def penalized(self) -> Mask:
        return self._in_table

    @cached_property
    def multiplies(self) -> Mask:
        """Which sp multiply a matrix. The others are parameters of any kind."""
        general = [part.owners for part in self.nonlinear]
        return ~np.isin(np.arange(self.m), np.concatenate([[], *general]))

    def acting_on(self, coefficients: Mask) -> Mask:
        """The sp on which the penalty of these depends."""
        return np.bincount(self.owner[coefficients[self.rows]], minlength=self.m) > 0

    @cached_property
    def null_dim(self) -> int:
        return self.p - int(self.penalized.sum())

    @cached_property
    def diagonals(self) -> Array:
        """Of each S_j, (m, p)."""
        on = self.rows == self.columns
        cells = self.owner[on] * self.p + self.rows[on]
        return _sum_by(cells, self.values[on], self.m * self.p).reshape(self.m, self.p)

    @cached_property
    def _cells(self) -> tuple[Index, Index, Index]:
        """The rows and columns at which S has entries, and which of those each entry adds to."""
        cells, which = np.unique(self.rows * self.p + self.columns, return_inverse=True)
        return *np.divmod(cells, self.p), which

    def _derivatives(self, sp: Array) -> tuple[Any, Any]:
        """The S_j: each as a row over the cells; and one below another."""
        known, found = vars(self).get("_last_derivatives", (None, None))
        if found is None or (self.nonlinear and not np.array_equal(known, sp)):
            varying = [np.tile(u.derivatives(sp).ravel(), len(u.positions)) for u in self.nonlinear]
            values = np.concatenate(
                [self.values[: len(self.values) - sum(map(len, varying))], *varying]
            )
            (rows, _, cell), below = self._cells, self.owner * self.p + self.rows
            found = (
                _matrix(values, self.owner, cell, (self.m, len(rows))),
                _matrix(values, below, self.columns, (self.m * self.p, self.p)),
            )
            vars(self)["_last_derivatives"] = sp.copy(), found
        return found

    def matrix(self, sp: Array, like: Symmetric, j: int | None = None) -> Symmetric:
        """S, or sp_j S_j alone, stored as another matrix is."""
        weights = sp if j is None else sp * (np.arange(self.m) == j)
        return like.with_entries(*self._cells[:2], self._derivatives(sp)[0].T @ weights)

    def slopes(self, sp: Array, beta: Array) -> Array:
        """Each sp_j S_j beta, (m, p). It is the derivative of S beta in log sp_j."""
        return sp[:, None] * (self._derivatives(sp)[1] @ beta).reshape(self.m, self.p)

    def traces(self, sp: Array, M: Symmetric) -> Array:
        """Each sp_j tr(M S_j), (m,)."""
        return sp * (self._derivatives(sp)[0] @ M.entries(*self._cells[:2]))

    @cached_property
    def _coupled(self) -> Mask:
        """The coordinates at which S is not diagonal."""
        return np.bincount(self.rows[self.rows != self.columns], minlength=self.p) > 0

    @cached_property
    def _coupling(self) -> Index:
        """The sp that act there."""
        return np.unique(self.owner[self._coupled[self.rows]])

    @property
    def couples(self) -> Mask:
        """Which sp act where S is not diagonal."""
        return np.isin(np.arange(self.m), self._coupling) | ~self.multiplies

    def _parts(self, sp: Array) -> tuple[Array, "_Coupled | None"]:
        """S's diagonal where it has nothing else, and the factor of the rest."""
        rows, columns, _ = self._cells
        entries, linked = self._derivatives(sp)[0].T @ sp, self._coupled[rows]
        diagonal = _sum_by(rows[~linked], entries[~linked], self.p)
        if not len(own := sp[self._coupling]):
            return diagonal, None
        known, rest = vars(self).get("_last_factor", (None, None))
        if not np.array_equal(known, own / own[0]):  # under a single sp, one factor serves for all
            place = np.cumsum(self._coupled) - 1
            rest = _Coupled.of(
                place[rows[linked]], place[columns[linked]], entries[linked] / own[0]
            )
            vars(self)["_last_factor"] = own / own[0], rest
        return diagonal, rest._replace(multiple=own[0])

    def log_det(self, sp: Array) -> tuple[float, Array]:
        """The log of the product of S's positive eigenvalues, and its gradient in log sp."""
        (diagonal, rest), rows = self._parts(sp), self._cells[0]
        value = float(np.log(diagonal[self._in_table & ~self._coupled]).sum())
        inverse, linked = np.empty(len(rows)), self._coupled[rows]  # of S, at the cells
        inverse[~linked] = 1 / diagonal[rows[~linked]]
        if rest is not None:
            value += rest.factor.log_det + len(rest.order) * np.log(rest.multiple)
            inverse[linked] = rest.inverse / rest.multiple
        return value, sp * (self._derivatives(sp)[0] @ inverse)

    def solve(self, sp: Array, B: Array) -> Array:
        """S^- B for a matrix B. It is zero at the unpenalized coordinates."""
        diagonal, rest = self._parts(sp)
        found = B / np.where(diagonal > 0, diagonal, np.inf)[:, None]
        if rest is not None:
            j = np.flatnonzero(self._coupled)[rest.order]
            found[j] = rest.factor.solve(B[j]) / rest.multiple
        return found

    def balance(self, information: Symmetric) -> Array:
        """Each log sp_j at which S_j outweighs the data in about half of its directions."""
        d = information.diagonal()
        rho = np.array([_balance(s, d) for s in self.diagonals])
        for part in self.nonlinear:
            rho[part.owners] = part.balance(rho, d)
        return rho


def _balance(s: Array, d: Array) -> float:
    """From the diagonals of a penalty and of the information."""
    real = (s > 1e-12 * abs(s).max()) & (d > 0)
    ratios = np.sort(np.log(d[real] / s[real]))  # np.median() would take several times as long
    return float(ratios[len(ratios) // 2] + ratios[~(len(ratios) // 2)]) / 2 if real.any() else 0.0


class _Coupled(NamedTuple):
    """A multiple of a positive definite matrix, which is factorized in some order of its rows."""

    order: Index
    factor: Any
    inverse: Array
    """At the entries that it was given by."""
    multiple: float = 1.0

    @classmethod
    def of(cls, i: Index, j: Index, entries: Array) -> "_Coupled":
        if (size := int(i.max()) + 1) <= LARGEST_DENSE or len(entries) > size**2 / 10:
            dense = Cholesky.of_nearest(_sum_by(i * size + j, entries, size**2).reshape(size, size))
            return cls(np.arange(size), dense, dense.inverse[i, j])
        order, pattern = pattern_of(sparse.csr_array((np.ones(len(i)), (i, j))))
        i, j = np.argsort(order)[[i, j]]
        S = sparse.csr_array((entries, (i, j)))
        factor: Any = pattern.factor(S) or pattern.factor(pattern.nearest(S))
        return cls(order, factor, factor.inverse[i, j])


def _sum_by(cells: Index, values: Array, size: int) -> Array:
    return np.bincount(cells, values, size).astype(float, copy=False)


def _matrix(values: Array, rows: Index, columns: Index, shape: tuple[int, int]) -> Any:
    """Dense if it is small or full enough for that to be quicker."""
    if shape[0] * shape[1] > max(2 * len(values), 50_000):
        return sparse.csr_array((values, (rows, columns)), shape)
    return _sum_by(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)
