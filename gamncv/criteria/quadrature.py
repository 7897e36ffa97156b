"""Adaptive Gauss-Hermite quadrature over the random effects of a single grouping factor.

Let f(u) be a group's loss plus its penalty, with the mode u and the Hessian H = R'R there. At the
nodes t_k of a rule for the standard normal, with weights w_k, the effects are u + d_k, where
d_k = sqrt(phi) R^-1 t_k (Liu and Pierce 1994). To the Laplace approximation of the negative log
likelihood, each group then adds

    -log of the sum of w_k exp(|t_k|²/2 - (f(u + d_k) - f(u)) / phi),

which is zero for a single node, or for a quadratic f.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from gamncv.arrays import Array, Index
from gamncv.data.table import Parts, add_up
from gamncv.families.jet import Derivatives
from gamncv.fit.criterion import Partials
from gamncv.fit.newton import Fit, Problem, WeightedLoss
from gamncv.fit.rows import Partition, cut
from gamncv.linalg.factorizations import block_cells
from gamncv.runtime import parallel_map
from gamncv.smooths import Smooth

AT_ONCE = 20_000
"""Losses that are evaluated together: enough to hide Python's overhead, and few for the cache."""


@dataclass(frozen=True)
class Quadrature:
    effects: tuple[Smooth, ...]
    positions: Index
    """Of their working coefficients, (m, q)."""
    nodes: int
    """Along each of the q axes."""

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """The nodes t, (q, k), and log w + |t|²/2."""
        t, w = hermegauss(self.nodes)
        grid = np.array(list(product(range(self.nodes), repeat=len(self.effects)))).T
        return t[grid], (np.log(w / w.sum()) + t**2 / 2)[grid].sum(axis=0)

    @cached_property
    def _cells(self) -> tuple[Index, Index]:
        return block_cells(self.positions)

    def value(self, problem: Problem, fit: Fit, phi: float) -> float:
        """What is added to the Laplace approximation."""
        return self._sums(problem, fit, phi, order=0).value

    def partials(self, problem: Problem, fit: Fit, phi: float) -> Partials:
        """The same with its derivatives, of which the last in theta is that in log phi."""
        sums, t, penalty = self._sums(problem, fit, phi, order=1), self._rule[0], problem.penalty
        shares, d = sums.shares, sums.steps
        in_beta, by_node = add_up(sums.rows.each(_Rows.slopes, shares))
        mean, weighted = np.zeros(penalty.p), d * shares
        mean[self.positions.T] = weighted.sum(axis=1)
        squares = fit.S.with_entries(*self._cells, np.einsum("akm,bkm->mab", weighted, d).ravel())

        # The nodes move with R^-1, whose change is -R^-1 times the upper half of R^-T dH R^-1.
        slopes = t @ ((by_node + sums.penalty_slopes) * shares)
        G = np.einsum("mac,abm->mcb", sums.root, slopes) / np.sqrt(phi)
        half = np.triu(G) + np.triu(G, 1).mT
        in_H = fit.S.with_entries(
            *self._cells, np.einsum("mab,mbc,mdc->mad", sums.root, half, sums.root).ravel()
        )
        in_rho = penalty.slopes(fit.sp, fit.beta) @ mean + penalty.traces(fit.sp, squares) / 2
        in_theta = np.tensordot(sums.rises, shares, 2) / phi
        in_log_phi = np.trace(G, axis1=1, axis2=2).sum() / 2 - in_theta[0]
        return Partials(
            sums.value,
            unit=1.0,
            rho=in_rho / phi,
            theta=np.r_[in_theta[1:], in_log_phi],
            beta=(in_beta + fit.S @ mean) / phi,
            H=in_H,
            H_weight=-0.5,
        )

    def _sums(self, problem: Problem, fit: Fit, phi: float, order: int) -> "_Sums":
        (m, q), (t, log_weights) = self.positions.shape, self._rule
        S, I = (M.entries(*self._cells).reshape(m, q, q) for M in (fit.S, fit.at.hessian))  # noqa: E741
        root = np.linalg.inv(np.linalg.cholesky(I + S)).mT if q > 1 else (I + S) ** -0.5
        d = np.sqrt(phi) * t.T @ root.transpose(1, 2, 0)
        u = fit.beta[self.positions.T][:, None]
        at_mode, change = (np.einsum("mab,bkm->akm", S, x) for x in (u, d))
        rows = problem.data.partitions.derive(
            _Rows.of, self.effects, problem.loss, fit.beta, fit.at.theta, d, order
        )
        rises = add_up(rows.each(_Rows.rises))
        rises[0] += np.sum(d * (at_mode + change / 2), axis=0)
        logs = log_weights[:, None] - rises[0] / phi
        if not (inside := np.isfinite(rises).all(axis=0)).all():  # of the link's domain
            logs, rises = np.where(inside, logs, -np.inf), np.where(inside, rises, 0)
        terms = np.exp(logs - (largest := logs.max(axis=0)))
        totals = terms.sum(axis=0)
        value = -float(np.sum(largest + np.log(totals)))
        return _Sums(value, terms / totals, rises, root, d, at_mode + change, rows)


class _Sums(NamedTuple):
    value: float
    shares: Array
    """Of each group's integral at each node, (k, m)."""
    rises: Array
    """f(u + d) - f(u), and then its derivative in each theta, (..., k, m)."""
    root: Array
    """R^-1, (m, q, q)."""
    steps: Array
    penalty_slopes: Array
    """d, and S (u + d), each (q, k, m)."""
    rows: "Parts[_Rows]"


class _Chunk(NamedTuple):
    rows: slice
    groups: Index
    z: Array
    """What multiplies each effect, (q, n)."""
    at_mode: Array
    g: Array
    """The slope of each row's loss at the mode, and at each node, (k, n)."""
    rises: Array


class _Rows(NamedTuple):
    """A partition's losses at the nodes. They are kept until the nodes' shares are known."""

    partition: Partition
    chunks: list[_Chunk]

    @classmethod
    def of(
        cls,
        partition: Partition,
        effects: tuple[Any, ...],
        loss: WeightedLoss,
        beta: Array,
        theta: Array,
        d: Array,
        order: int,
    ) -> Self:
        k, m = d.shape[1:]

        def values(L: Derivatives) -> list[Array]:
            return [L.value, *(L.in_theta(0) if order else ())]

        def at_nodes(rows: slice) -> _Chunk:
            chunk, block = partition.chunk(rows), partition.table.rows(rows)
            groups, n = effects[0].functions.level(block), len(chunk.w)
            slopes = (effect.multiplier(block) for effect in effects)
            z = np.array([np.ones(n) if x is None else x for x in slopes])
            mode = chunk.expand(loss, eta := chunk.eta(beta), theta, order)
            g, rises = np.empty((k * order, n)), np.empty((1 + len(theta) * order, k, m))
            for some in cut(slice(0, k), max(AT_ONCE // n, 1)):
                count, moves = some.stop - some.start, d[:, some].take(groups, axis=2)
                copies = chunk[np.tile(np.arange(n), count)] if count > 1 else chunk
                moved = eta + np.einsum("qn,qkn->kn", z, moves)
                L = copies.expand(loss, moved.reshape(1, -1), theta, order)
                if order:
                    g[some] = L.g.reshape(count, n)
                with np.errstate(invalid="ignore"):
                    for into, there, here in zip(rises, values(L), values(mode), strict=True):
                        into[some] = _by_group(groups, m, there.reshape(count, n) - here)
            if not np.isfinite(g.sum()):
                g[~np.isfinite(g)] = 0
            return _Chunk(rows, groups, z, mode.g[0], g, rises)

        return cls(
            partition, list(parallel_map(at_nodes, cut(partition.own, partition.chunk_rows)))
        )

    def rises(self) -> Array | None:
        return add_up(chunk.rises for chunk in self.chunks)

    def slopes(self, shares: Array) -> tuple[Array, Array] | None:
        """Of the loss: in beta, as the mean over the nodes less that at the mode; and in each
        group's effects at each node, (q, k, m)."""

        def of_chunk(own: _Chunk) -> tuple[Array, Array]:
            mean = np.einsum("kn,kn->n", own.g, shares.take(own.groups, axis=1)) - own.at_mode
            by_node = [_by_group(own.groups, shares.shape[1], own.g * z) for z in own.z]
            return self.partition.matrix(own.rows).adjoint(mean[None]), np.array(by_node)

        return add_up(parallel_map(of_chunk, self.chunks))


def _by_group(groups: Index, count: int, values: Array) -> Array:
    """The sums along each row of `values`."""
    if len(groups) > AT_ONCE / 10:
        return np.array([np.bincount(groups, row, count) for row in values])
    cells = count * np.arange(len(values))[:, None] + groups
    return np.bincount(cells.ravel(), values.ravel(), count * len(values)).reshape(-1, count)
