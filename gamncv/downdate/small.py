"""Small folds, solved in the space of their rows.

With A = X H^-1 X' on a fold's rows, Woodbury's identity gives

    u = (I - W A)^-1 g,    delta = A u,

and the adjoint has the same matrix: q = (I - W A)^-1 r, v = A q, and dV/dH = -H^-1 X'G X H^-1
where G sums q u' over the folds. A and G exist only at pairs of rows that share a fold.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.downdate import kernels
from gamncv.downdate.run import DROPPED, PREDICTED, Run, Steps
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.matrix import ModelMatrix, Pairs

LANES = 64
"""Folds in a batch: enough to fill the vector units, few enough to stay in cache."""
BATCH_ENTRIES = 65_536


@dataclass(frozen=True)
class SmallFolds(Run):
    batches: Index
    ptr: Index
    partner: Index
    slot: Index

    @classmethod
    def plan(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        sizes = np.diff(roles.indptr)
        by_size = np.argsort(-sizes, kind="stable")
        batches = _batches(sizes[by_size], K)
        m, F, first = batches[:, :3].T

        batch_of_fold = np.repeat(np.arange(len(F)), F)
        lane = np.arange(len(folds)) - (np.cumsum(F) - F)[batch_of_fold]
        origin, stride = np.empty((2, len(folds)), np.int64)
        origin[by_size], stride[by_size] = first[batch_of_fold] + lane, F[batch_of_fold]
        seats = np.repeat(origin - roles.indptr[:-1] * stride, sizes)
        seats += np.arange(roles.nnz) * np.repeat(stride, sizes)
        row, role = np.zeros(m @ F, np.int32), np.zeros(m @ F, np.int8)
        row[seats], role[seats] = roles.indices, roles.data

        by_row = sparse.csr_array((seats, roles.indices, roles.indptr), roles.shape).tocsc().data
        partner, slot = np.zeros((2, (m * (m + 1) // 2) @ F), np.uint32)
        ptr = np.zeros(roles.shape[1] + 1, np.int64)
        batch = np.repeat(np.arange(len(F)), m * F)
        kernels.list_pairs(batches, batch, row, by_row, ptr, partner, slot)
        return cls(
            *(folds[by_size], rows, row, role & DROPPED > 0, np.flatnonzero(role & PREDICTED)),
            *(batches, ptr, partner[: ptr[-1]].copy(), slot.copy()),
        )

    def seat_folds(self) -> Index:
        m, F = self.batches[:, :2].T
        lanes = np.split(np.arange(len(self.folds)), np.cumsum(F)[:-1])
        return np.concatenate([np.tile(lane, size) for lane, size in zip(lanes, m, strict=True)])

    def solve(self, X: ModelMatrix, H: Cholesky, g: Array, W: Array) -> Steps:
        K, (m, F) = X.K, self.batches[:, :2].T
        predictors = list(itertools.product(range(K), repeat=2))
        A, pairs = np.empty((K, K, len(self.partner))), Pairs(self.ptr, self.partner)
        for k, j in predictors:
            A[k, j] = X.at_pairs(H.inverse, k, j, pairs)
        blocks, pivots = np.empty((2, (m * m) @ F * K * K)), np.ones((2, len(self.folds)))
        kernels.factorize(self.batches, self.slot, A, W, blocks, pivots)
        u, delta = g.copy(), np.zeros_like(g)
        kernels.substitute(self.batches, blocks, u, delta)

        def adjoint(r: Array) -> tuple[Array, Array]:
            q, v, G = r.copy(), np.zeros_like(r), np.zeros_like(A)
            kernels.substitute(self.batches, blocks, q, v)
            kernels.scatter(self.batches, self.slot, q, u, G)
            XGX = np.zeros((X.p, X.p))
            for k, j in predictors:
                XGX[X.block(k, j)] += X.gram_at_pairs(G[k, j], k, j, pairs)
            return v, XGX

        return Steps(
            delta, pivots[0], lambda: self._indefinite(pivots[1] < 0, blocks[0], W), adjoint
        )

    def _indefinite(self, suspect: Mask, blocks: Array, W: Array) -> Mask:
        """With weights of both signs, dropping a further row can make a Hessian definite again."""
        K, fold = len(W), 0
        for m, F, first, _, start in self.batches if suspect.any() else ():
            if (lanes := np.flatnonzero(suspect[fold : fold + F])).size:
                A = blocks[start * K * K :][: (m * K) ** 2 * F].reshape(m, K, m * K, F)[..., lanes]
                weights = W[:, :, first : first + m * F].reshape(K, K, m, F)[..., lanes]
                WA = np.einsum("kjsf,sjcf->fskc", weights, A).reshape(-1, m * K, m * K)
                finite = np.nan_to_num(WA)
                suspect[fold + lanes] = np.linalg.eigvals(finite).real.max(axis=1) > 1
            fold += F
        return suspect


def _batches(sizes: Index, K: int) -> Index:
    """Cut folds of descending size into batches, each padded to the size of its first."""
    batches, fold, seat, slot, entry = [], 0, 0, 0, 0
    while fold < len(sizes):
        m = int(sizes[fold])
        F = min(LANES, len(sizes) - fold, max(1, BATCH_ENTRIES // (m * K) ** 2))
        batches.append((m, F, seat, slot, entry))
        fold, seat = fold + F, seat + m * F
        slot, entry = slot + m * (m + 1) // 2 * F, entry + m * m * F
    return np.array(batches, np.int64)
