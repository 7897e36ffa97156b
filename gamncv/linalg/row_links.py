"""Sums and forms over the rows of a sparse Z whose rows link columns in no order.

A sparse product then waits on memory at every row. So where rows are short, the products of their
entries are written out once, and a pass over the rows reads them in sequence.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.linalg.sparse import (
    Sparse,
    at_links,
    csr_parts,
    ones_at,
    rows_of,
    same_entries,
)

TINY = 1e-100
"""Added at every link, since SciPy drops a sum that cancels and a pattern would lose it."""
MOST_PRODUCTS, MOST_IN_ROW = 5e6, 40


class RowLinks:
    def __init__(self, Z: Sequence[Sparse], transposed: Sequence[tuple[int, Sparse]]) -> None:
        """There is a Z for each predictor, and a transpose for those that have entries."""
        self.Z, self.transposed = Z, transposed
        reach = sum(map(ones_at, Z[1:]), ones_at(Z[0]))
        self.links = ones_at((reach.T @ reach).tocsr().sorted_indices())

    @cached_property
    def products(self) -> Sparse | None:
        """z_ia z_ib, with a row for each link (a, b) and a column for each i, if they are few."""
        Z, q = self.Z[0], self.links.shape[0]
        count = np.sum(np.diff(Z.indptr) ** 2.0)
        if len(self.Z) > 1 or not 0 < count <= min(MOST_PRODUCTS, MOST_IN_ROW * Z.shape[0]):
            return None
        Zt = self.transposed[0][1]
        rows = Z[Zt.indices]
        own, keys = rows_of(rows), rows_of(self.links) * q + self.links.indices
        places = keys.searchsorted(rows_of(Zt)[own] * q + rows.indices)
        shape = self.links.nnz, Z.shape[0]
        return sparse.csr_array((Zt.data[own] * rows.data, (places, Zt.indices[own])), shape)

    def gram(self, W: Array) -> Sparse:
        """The sum of Z_k' W_kj Z_j, with an entry at every link."""
        if self.products is not None:
            return at_links(self.links, self.products @ W[0, 0] + TINY)
        from gamncv.linalg.crossed_kernels import add_weighted

        D = at_links(self.links, np.full(self.links.nnz, TINY))
        for (k, Zt), (j, Z) in itertools.product(self.transposed, enumerate(self.Z)):
            w, zeros = np.ascontiguousarray(W[k, j], float), np.zeros(D.shape[0])
            add_weighted(csr_parts(Zt), w, csr_parts(Z), zeros, csr_parts(D))
        return D

    def forms(self, M: Sparse) -> Array | None:
        """The diagonal of Z M Z', if there are `products`."""
        if self.products is None:
            return None
        if not same_entries(M, self.links):
            M = (M.multiply(self.links) + self.links * TINY).tocsr().sorted_indices()
        return self.products.T @ M.data if M.nnz == self.links.nnz else None
