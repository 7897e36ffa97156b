"""The weighted local-linear smoother of one covariate.

With kernel weights K, let t_k be the sum of K w x^k and u_k that of K w x^k z. The line fitted to
z has the value a u_0 + b u_1 at a point, where a and b depend only on the point and on t.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamncv.arrays import Array
from gamncv.local.axis import Axis


def local_spread(t: Array) -> tuple[Array, Array]:
    """The mean and the variance of x in each window."""
    mean, square = t[:, 1] / t[:, 0], t[:, 2] / t[:, 0]
    return mean, np.maximum(square - mean**2, 1e-14 * square + 1e-100)  # less is rounding error


def multipliers(t: Array, at: Array) -> Array:
    """a and b, (points, 2)."""
    mean, variance = local_spread(t)
    b = (at - mean) / (variance * t[:, 0])
    return np.column_stack([1 / t[:, 0] - b * mean, b])


def line_values(sums: Array, at: Array) -> Array:
    """From t and u side by side."""
    return np.vecdot(multipliers(sums, at), sums[:, 3:])


@dataclass(frozen=True)
class Smoother:
    axis: Axis
    K: Array
    """Between the nodes."""
    w: Array

    @cached_property
    def t(self) -> Array:
        return self.K @ (self.axis.bins @ (self.w[:, None] * self.axis.powers))

    @cached_property
    def ab(self) -> Array:
        return multipliers(self.t, self.axis.nodes)

    def summands(self, z: Array) -> Array:
        """What each row adds to t and u, before the kernel, (n, 5)."""
        weighted = self.w[:, None] * self.axis.powers
        return np.column_stack([weighted, z[:, None] * weighted[:, :2]])

    def __call__(self, z: Array) -> Array:
        """S z, at the rows."""
        return self.axis.B @ self.at_nodes(z)

    def at_nodes(self, z: Array) -> Array:
        axis, wz = self.axis, self.w * z
        return np.vecdot(self.ab, self.K @ (axis.bins @ np.column_stack([wz, wz * axis.x])))

    @cached_property
    def trace(self) -> float:
        axis, total = self.axis, 0.0
        sides = (axis.left, 1 - axis.share), (axis.left + 1, axis.share)
        for g, share in sides:
            own = sum(other * self.K[g, j] for j, other in sides)
            total += (self.w * share * own) @ (self.ab[g, 0] + self.ab[g, 1] * axis.x)
        return float(total)

    def node_matrix(self) -> Array:
        """G such that S = B G B'W. For binned rows that holds to second order in the bins."""
        G = self.ab @ np.vander(self.axis.nodes, 2, increasing=True).T
        return np.multiply(G, self.K, out=G)

    def straight_part(self) -> Array:
        """The same for an infinite bandwidth."""
        ab = multipliers((self.w @ self.axis.powers)[None], self.axis.nodes)
        return ab @ np.vander(self.axis.nodes, 2, increasing=True).T
