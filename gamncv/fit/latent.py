"""A latent process as further coefficients: their columns of the model matrix, and their penalty.

They come last. First is the process at each distinct site, and then any nugget's effect on each
row. The last sp are exp(t), except that the first of them multiplies the process's precision.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.conditioning import Root
from gamncv.correlation.error_model import ErrorModel
from gamncv.data.table import Block, Table
from gamncv.fit.elimination import BorderedBuilder
from gamncv.fit.rows import Partition
from gamncv.linalg.bordered import BorderedMatrix
from gamncv.linalg.penalty import TotalPenalty
from gamncv.linalg.sparse import Sparse, rows_of

EFFECTS = "(latent effects)"
"""The key, in a table, of each row's latent coefficients."""


def latent_effects(errors: ErrorModel) -> Index:
    """Those that each row has, (n, 1) or with a nugget (n, 2), counted from the first."""
    sites, site = errors.merged()
    own = len(sites.group) + np.arange(len(site))
    return np.column_stack([site, own] if errors.noise else [site])


def with_effects(rows: Partition, effects: Index) -> Partition:
    rows = rows.in_fit
    table = rows.table
    table = Table({**table.columns, EFFECTS: effects}, table.n, table.complete, table.index)
    return replace(rows, table=table)


class LatentBuilder(BorderedBuilder):
    """The effects are the first of the leading columns."""

    def __call__(self, block: Block) -> BorderedMatrix:
        X, effects = super().__call__(block), block[EFFECTS]
        starts = np.arange(0, effects.size + 1, effects.shape[1])
        Z = sparse.csr_array((np.ones(effects.size), effects.ravel(), starts), X.Z[0].shape)
        return replace(X, Z=(X.Z[0] + Z,))


class Precision(NamedTuple):
    """Of the latent effects, when their variance is one."""

    root: Root
    noise: float
    matrices: list[Sparse]
    log_dets: Array
    """Each with its derivatives in the process's parameters after it."""

    @classmethod
    def of(cls, errors: ErrorModel, t: Array, rows: int) -> Self:
        """With so many effects of the nugget."""
        root = errors.process.root(t, errors.conditioning(), slopes=True)
        matrices, log_dets = root.precisions(), -root.log_dets
        if not rows:
            return cls(root, 0.0, matrices, log_dets)
        noise, slopes = errors.process.noise(t), errors.process.noise_slopes(t)
        Q, *others = (M.data / (1 - noise) for M in matrices)
        others += [0 * Q] * (len(t) - len(others))
        blocks = [(Q, 1 / noise)]
        blocks += [
            (dQ + Q * d / (1 - noise), -d / noise**2) for dQ, d in zip(others, slopes, strict=True)
        ]
        sites = matrices[0].shape[0]
        log_dets = np.pad(log_dets, (0, len(blocks) - len(log_dets)))
        log_dets[0] -= sites * np.log1p(-noise) + rows * np.log(noise)
        log_dets[1:] += slopes * (sites / (1 - noise) - rows / noise)
        return cls(root, noise, [_beside(matrices[0], *pair, rows) for pair in blocks], log_dets)

    def solve(self, B: Array, sites: int) -> Array:
        process = self.root.times(self.root.times(B[:sites], transposed=True))
        return np.vstack([(1 - self.noise) * process, self.noise * B[sites:]])


def _differ(A: Sparse, B: Sparse) -> bool:
    """In the places of their stored entries."""
    return not (np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices))


def _beside(A: Sparse, values: Array, multiple: float, n: int) -> Sparse:
    """The block diagonal matrix of A with other values, and a multiple of the identity."""
    values, columns = (
        np.r_[values, np.full(n, multiple)],
        np.r_[A.indices, A.shape[0] + np.arange(n)],
    )
    return sparse.csr_array((values, columns, np.r_[A.indptr, A.nnz + 1 + np.arange(n)]))


@dataclass(frozen=True, kw_only=True)
class LatentPenalty(TotalPenalty):
    """A table of penalties on the other coefficients, and the precision of the latent ones."""

    errors: ErrorModel
    size: int
    """How many of the coefficients are latent."""
    _recent: dict[bytes, Precision] = field(default_factory=dict)

    @classmethod
    def beside(cls, others: TotalPenalty, errors: ErrorModel, size: int) -> Self:
        table: dict[str, Any] = {item.name: getattr(others, item.name) for item in fields(others)}
        table["p"] += size
        return cls(**table, errors=errors, size=size)

    @property
    def first(self) -> int:
        """The sp that multiplies the precision."""
        return self.m - len(self.errors.t)

    @property
    def _sites(self) -> int:
        return len(self.errors.merged()[0].group)

    def _precision(self, sp: Array) -> Precision:
        t, recent = np.log(sp[self.first + 1 :]), self._recent
        if (found := recent.get(key := t.tobytes())) is None:
            for old in list(recent)[:-2]:
                recent.pop(old, None)  # another thread may have been first
            found = recent[key] = Precision.of(self.errors, t, self.size - self._sites)
        return found

    @cached_property
    def penalized(self) -> Mask:
        return self._in_table | (np.arange(self.p) >= self.p - self.size)

    @cached_property
    def multiplies(self) -> Mask:
        return super().multiplies & (np.arange(self.m) <= self.first)

    def acting_on(self, coefficients: Mask) -> Mask:
        latent = coefficients[-self.size :].any() & (np.arange(self.m) >= self.first)
        return super().acting_on(coefficients) | latent

    def matrix(self, sp: Array, like: Any, j: int | None = None) -> Any:
        known, S = vars(self).get("_last_matrix", (None, None))
        if not np.array_equal(known, sp) or S.layout is not like.layout:
            own = like.with_corner(sp[self.first] * self._precision(sp).matrices[0])
            vars(self)["_last_matrix"] = sp.copy(), (S := super().matrix(sp, like) + own)
        return S

    def slopes(self, sp: Array, beta: Array) -> Array:
        *known, found = vars(self).get("_last_slopes", (None, None, None))
        if known[1] is not beta or not np.array_equal(known[0], sp):
            found, u = super().slopes(sp, beta), sp[self.first] * beta[-self.size :]
            found[self.first :, -self.size :] = [Q @ u for Q in self._precision(sp).matrices]
            vars(self)["_last_slopes"] = sp.copy(), beta, found
        return found

    def traces(self, sp: Array, M: Any) -> Array:
        found, corner = super().traces(sp, M), M.corner(self.size)
        matrices = self._precision(sp).matrices  # which all store the same entries
        entries = (
            corner[rows_of(matrices[0]), matrices[0].indices]
            if _differ(corner, matrices[0])
            else corner.data
        )
        products = [entries @ Q.data for Q in matrices]
        found[self.first :] = sp[self.first] * np.array(products)
        return found

    def log_det(self, sp: Array) -> tuple[float, Array]:
        (value, slopes), (own, *in_t) = super().log_det(sp), self._precision(sp).log_dets
        slopes[self.first :] = self.size, *in_t
        return value + own + self.size * np.log(sp[self.first]), slopes

    def solve(self, sp: Array, B: Array) -> Array:
        found, own = super().solve(sp, B), B[-self.size :]
        found[-self.size :] = self._precision(sp).solve(own, self._sites) / sp[self.first]
        return found

    def balance(self, information: Any) -> Array:
        """The process starts with about the variance of a site's working response."""
        rho, at_sites = super().balance(information), information.diagonal()[-self.size :]
        usual = np.median(np.abs(at_sites[: self._sites])) or 1.0
        rho[self.first :] = np.log(usual), *self.errors.own
        return rho
