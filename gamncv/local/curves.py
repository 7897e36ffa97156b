"""A fitted lo() term, as a function of any values of its variable."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gamncv.arrays import Array
from gamncv.local.backfit import Fit
from gamncv.local.kernels import kernel_matrix
from gamncv.local.noise import Correlated, binned_covariance
from gamncv.local.smoother import line_values, local_spread, multipliers

LOPSIDED = 25.0
"""A window whose data lie five of their standard deviations to one side gives a wild line."""
BLOCK = 2000


@dataclass(frozen=True)
class Curve:
    """Like its axis, it measures positions and h from `origin` in units of `span`."""

    origin: float
    span: float
    kernel: str
    h: float
    nodes: Array
    exact: bool
    floor: float
    binned: Array
    """The summands of t and u at each node."""
    level: float
    """The mean of the uncentred smooth, which belongs to the intercept."""
    wiggle: Array
    """At each node: the variance of the smooth less its straight line, and its squared bias."""

    @classmethod
    def of(cls, fit: Fit, k: int, kernel: str, scale: float, C: Correlated | None) -> Self:
        """The bias is the paper's plug-in estimate: what smoothing the smooth again does to it."""
        system, smoother = fit.system, fit.system.smoothers[k]
        axis, w, partial = smoother.axis, smoother.w, fit.F[1 + k] + fit.residuals
        f = smoother.at_nodes(partial)
        bias = smoother.at_nodes(axis.B @ f) - f
        G = smoother.node_matrix()
        G -= smoother.straight_part()
        if not system.lone:
            G -= (axis.bins @ w / w.sum()) @ G
            bias -= system.mean(axis.B @ bias)
        GM = G @ (axis.gram(w) if C is None else binned_covariance(smoother, C))
        return cls(
            *(axis.origin, axis.span, kernel, fit.h[k] / axis.span, axis.nodes, axis.exact),
            floor=axis.floor,
            binned=axis.bins @ smoother.summands(partial),
            level=system.mean(axis.B @ f),
            wiggle=scale * np.maximum(np.vecdot(GM, G), 0) + bias**2,
        )

    def __call__(self, values: Array) -> Array:
        """Across gaps in the data it is interpolated, and beyond them the end lines go on."""
        x, again = np.unique((values - self.origin) / self.span, return_inverse=True)
        nodes, sums = self.nodes, self._sums(self.nodes)
        f = np.interp(x, nodes, line_values(sums, nodes))
        if self.exact:
            local = self._sums(x)
            mean, variance = local_spread(local)
            f = np.where((x - mean) ** 2 < LOPSIDED * variance, line_values(local, x), f)
        for end, beyond in (0, x < nodes[0]), (-1, x > nodes[-1]):
            f[beyond] = line_values(sums[[end]], x[beyond])
        return f[again] - self.level

    def variance(self, values: Array) -> Array:
        """Beyond the data, the error of the end line's slope grows with the distance."""
        x, nodes = (values - self.origin) / self.span, self.nodes
        variance = np.interp(x, nodes, self.wiggle)
        for end, beyond in (0, x < nodes[0]), (-1, x > nodes[-1]):
            t = self._sums(nodes[[end]])
            b, at_end = (multipliers(t, at)[:, 1] for at in (x[beyond], nodes[[end]]))
            size, spread = t[:, 0], local_spread(t)[1]
            variance[beyond] *= (1 + (b * size) ** 2 * spread) / (1 + (at_end * size) ** 2 * spread)
        return variance

    def _sums(self, x: Array) -> Array:
        blocks = np.split(x, range(BLOCK, len(x), BLOCK))
        weights = (kernel_matrix(self.kernel, self.h, at, self.nodes, self.floor) for at in blocks)
        return np.vstack([K @ self.binned for K in weights])
