"""The nodes at which a covariate's local lines are fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index

MOST_EXACT = 2500
"""Up to so many distinct values are the nodes themselves, and the smoother is exact."""
GRID = 1000
"""Nodes otherwise. Each row is then shared between the two around it (Fan and Marron 1994)."""


@dataclass(frozen=True)
class Axis:
    """Positions are measured from the median, in units of the range."""

    origin: float
    span: float
    nodes: Array
    x: Array
    left: Index
    share: Array
    """A row has this much at the node after `left`, and the rest at `left`."""
    exact: bool

    @classmethod
    def of(cls, values: Array) -> Self:
        origin, span = float(np.median(values)), float(np.ptp(values))
        x = (values - origin) / span
        nodes = np.unique(x)
        if not (exact := len(nodes) <= MOST_EXACT):  # close where the data are, and nowhere far
            even = np.linspace(0, 1, len(nodes)) + nodes - nodes[0]
            nodes = np.interp(np.linspace(0, 2, GRID), even, nodes)
        left = np.clip(nodes.searchsorted(x, "right") - 1, 0, len(nodes) - 2)
        return cls(origin, span, nodes, x, left, (x - nodes[left]) / np.diff(nodes)[left], exact)

    @cached_property
    def B(self) -> sparse.csr_array:
        """Interpolates from the nodes to the rows. Its transpose bins the rows."""
        n, columns = len(self.x), np.column_stack([self.left, self.left + 1]).ravel()
        shares = np.column_stack([1 - self.share, self.share]).ravel()
        return sparse.csr_array((shares, columns, 2 * np.arange(n + 1)), (n, len(self.nodes)))

    @cached_property
    def bins(self) -> sparse.csr_array:
        return self.B.T.tocsr()

    @cached_property
    def powers(self) -> Array:
        """1, x and x², (n, 3)."""
        return self.x[:, None] ** np.arange(3)

    @property
    def bulk(self) -> float:
        """The share of the range that most nodes span: small if there are far outliers."""
        low, high = np.quantile(self.nodes, [0.25, 0.75], method="nearest")
        return min(1.0, 10 * float(high - low)) or 1.0

    @property
    def floor(self) -> float:
        """Every row's weight everywhere, so that a window with one point still has a line."""
        return 1e-11 * self.bulk**2

    @property
    def narrowest(self) -> float:
        """The least bandwidth worth trying."""
        return self.span * float(np.median(np.diff(self.nodes))) * (0.5 if self.exact else 3)

    def gram(self, w: Array) -> sparse.csr_array:
        """B'W B, which is tridiagonal."""
        return self.bins @ sparse.diags_array(w) @ self.B
