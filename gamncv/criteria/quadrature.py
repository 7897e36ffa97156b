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
from scipy import sparse
from scipy.special import logsumexp

from gamncv.arrays import Array, Index
from gamncv.data.table import Parts, add_up
from gamncv.fit.criterion import Partials
from gamncv.fit.newton import Fit, Problem, WeightedLoss
from gamncv.fit.rows import Partition, cut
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
        """The rows and columns of each group's block of a p x p matrix."""
        rows, columns = np.broadcast_arrays(self.positions[:, :, None], self.positions[:, None])
        return rows.ravel(), columns.ravel()

    def value(self, problem: Problem, fit: Fit, phi: float) -> float:
        """What is added to the Laplace approximation."""
        return self._sums(problem, fit, phi, order=0).value

    def partials(self, problem: Problem, fit: Fit, phi: float) -> Partials:
        """The same with its derivatives, of which the last in theta is that in log phi."""
        sums, t, penalty = self._sums(problem, fit, phi, order=1), self._rule[0], problem.penalty
        shares, d = sums.shares, sums.steps
        in_beta, by_node = add_up(sums.rows.each(_Rows.slopes, shares))
        mean = np.zeros(penalty.p)
        mean[self.positions] = np.vecdot(d, shares[:, None])
        squares = fit.S.with_entries(*self._cells, (d * shares[:, None] @ d.mT).ravel())

        # The nodes move with R^-1, whose change is -R^-1 times the upper half of R^-T dH R^-1.
        slopes = (by_node + sums.penalty_slopes) * shares[:, None]
        G = sums.root.mT @ slopes @ t.T / np.sqrt(phi)
        half = np.triu(G) + np.triu(G, 1).mT
        in_H = fit.S.with_entries(*self._cells, (sums.root @ half @ sums.root.mT).ravel())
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
        d, u = np.sqrt(phi) * root @ t, fit.beta[self.positions][:, :, None]
        rows = problem.data.partitions.derive(
            _Rows.of, self.effects, problem.loss, fit.beta, fit.at.theta, d, order
        )
        rises = add_up(rows.each(_Rows.rises))
        rises[0] += np.vecdot(u + d / 2, S @ d, axis=1)
        inside = np.isfinite(rises).all(axis=0)  # a node may lie outside the link's domain
        logs = np.where(inside, log_weights - rises[0] / phi, -np.inf)
        totals = logsumexp(logs, axis=1, keepdims=True)
        shares, rises = np.exp(logs - totals), np.where(inside, rises, 0)
        return _Sums(-float(totals.sum()), shares, rises, root, d, S @ (u + d), rows)


class _Sums(NamedTuple):
    value: float
    shares: Array
    """Of each group's integral at each node, (m, k)."""
    rises: Array
    """f(u + d) - f(u), and then its derivative in each theta, (..., m, k)."""
    root: Array
    """R^-1, (m, q, q)."""
    steps: Array
    penalty_slopes: Array
    """d, and S (u + d), each (m, q, k)."""
    rows: "Parts[_Rows]"


class _Chunk(NamedTuple):
    rows: slice
    groups: Index
    z: Array
    """What multiplies each effect, (q, n)."""
    g: Array
    """The slope of each row's loss at the mode and then at each node, (n, 1 + k)."""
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
        def at_nodes(rows: slice) -> _Chunk:
            chunk, block = partition.chunk(rows), partition.table.rows(rows)
            groups, n = effects[0].functions.level(block), len(chunk.w)
            slopes = (effect.multiplier(block) for effect in effects)
            z = np.array([np.ones(n) if x is None else x for x in slopes])
            eta = np.zeros((1 + d.shape[2], n)) + chunk.eta(beta)
            eta[1:] += np.einsum("qn,nqk->kn", z, d[groups])
            found = np.zeros((2 + len(theta) * order, *eta.shape))
            for some in cut(slice(0, len(eta)), max(AT_ONCE // n, 1)):
                count = some.stop - some.start
                copies = chunk[np.tile(np.arange(n), count)] if count > 1 else chunk
                L = copies.expand(loss, eta[some].reshape(1, -1), theta, order)
                parts = [L.g[0], L.value, *(L.in_theta(0) if order else ())]
                found[:, some] = np.reshape(parts, (len(found), count, n))
            with np.errstate(invalid="ignore"):
                rises = [_by_group(groups, len(d), (x[1:] - x[0]).T) for x in found[1:]]
            g = np.where(np.isfinite(found[0]), found[0], 0).T
            return _Chunk(rows, groups, z, g, np.array(rises))

        return cls(
            partition, list(parallel_map(at_nodes, cut(partition.own, partition.chunk_rows)))
        )

    def rises(self) -> Array | None:
        return add_up(chunk.rises for chunk in self.chunks)

    def slopes(self, shares: Array) -> tuple[Array, Array] | None:
        """Of the loss: in beta, as the mean over the nodes less that at the mode; and in each
        group's effects at each node, (m, q, k)."""

        def of_chunk(own: _Chunk) -> tuple[Array, Array]:
            g = own.g[:, 1:]
            mean = np.vecdot(g, shares[own.groups]) - own.g[:, 0]
            by_node = [_by_group(own.groups, len(shares), g * z[:, None]) for z in own.z]
            return self.partition.matrix(own.rows).adjoint(mean[None]), np.stack(by_node, axis=1)

        return add_up(parallel_map(of_chunk, self.chunks))


def _by_group(groups: Index, count: int, values: Array) -> Array:
    n = len(groups)
    return sparse.csc_array((np.ones(n), groups, np.arange(n + 1)), (count, n)) @ values
