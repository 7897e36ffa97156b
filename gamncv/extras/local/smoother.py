"""Local-linear smoothers, and backfitting an additive model of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.families.exponential import Exponential
from gamncv.families.jet import Derivatives
from gamncv.fit.rows import Chunk

BLOCK = 1 << 15
"""Entries that are worked on at a time, which stay in cache."""


def _tricube(u: Array) -> Array:
    np.minimum(np.abs(u, out=u), 1, out=u)
    u *= u * u
    np.subtract(1, u, out=u)
    return np.multiply(u, u * u, out=u)


def _epanechnikov(u: Array) -> Array:
    u *= u
    return np.maximum(np.subtract(1, u, out=u), 0, out=u)


def _gaussian(u: Array) -> Array:
    u *= u
    u *= -0.5
    return np.exp(u, out=u)


KERNELS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "tricube": (_tricube, 1.0),
    "epanechnikov": (_epanechnikov, 1.0),
    "gaussian": (_gaussian, 8.0),
}
"""Each overwrites u. From its reach on, it is zero or lost beside an axis's floor."""


def kernel_matrix(kernel: str, h: float, at: Array, nodes: Array, floor: float) -> Array:
    """Between some points and the ascending nodes. It is quickest if the points ascend too."""
    function, reach = KERNELS[kernel]
    K, step = np.full((len(at), len(nodes)), floor), max(1, BLOCK // len(nodes))
    symmetric, at, nodes = at is nodes, at / h, nodes / h
    for start in range(0, len(at), step):
        rows = slice(start, start + step)
        first, last = nodes.searchsorted([at[rows].min() - reach, at[rows].max() + reach])
        near = slice(start if symmetric else first, last)
        K[rows, near] += function(at[rows, None] - nodes[near])
        if symmetric:
            K[near, rows] = K[rows, near].T
    return K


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


# The weighted local-linear smoother of one covariate.
#
# With kernel weights K, let t_k be the sum of K w x^k and u_k that of K w x^k z. The line fitted to
# z has the value a u_0 + b u_1 at a point, where a and b depend only on the point and on t.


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


SOLVED = 1e-9
"""Of the predictor's spread. Scores are differenced, so they need this many digits."""
NO_THETA = np.zeros(0)


@dataclass(frozen=True)
class Backfitting:
    """The equations f_k = S*_k (z - the other f), where S* is S less its weighted mean.

    Block 0 is the projection on the parametric columns, the intercept among them.
    """

    X: Array
    smoothers: tuple[Smoother, ...]
    w: Array

    @cached_property
    def projection(self) -> Array:
        """(X'W X)^-1 X'W"""
        root = np.sqrt(self.w)
        Q, R = np.linalg.qr(root[:, None] * self.X)
        return np.linalg.solve(R, Q.T * root)

    @property
    def lone(self) -> bool:
        """One smooth and an intercept need no centring: the fit is the smoother's own."""
        return len(self.smoothers) == 1 and self.X.shape[1] == 1

    def mean(self, f: Array) -> float:
        return float(self.w @ f / self.w.sum())

    def block(self, k: int, z: Array) -> Array:
        if k == 0:
            return self.X @ (self.projection @ z)
        f = self.smoothers[k - 1](z)
        return f - self.mean(f)

    def solve(
        self, z: Array, start: Array, tolerance: float = SOLVED, added: Array | None = None
    ) -> tuple[Array, bool]:
        """Every f, with `added` on the right of its equation, and whether they were found.

        Sweeps alone are slow under concurvity, so GMRES combines them.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        if added is None and self.lone:
            f = self.smoothers[0](z)
            return np.array([np.full(len(z), self.mean(f)), f - self.mean(f)]), True

        def sweep(F: Array, z: Array, added: Array | None = None) -> Array:
            F = F.reshape(start.shape).astype(float)
            left = z - F.sum(axis=0)
            for k, f in enumerate(F):
                left += f
                f[:] = self.block(k, left) + (0 if added is None else added[k])
                left -= f
            return F.ravel()

        A = LinearOperator((start.size,) * 2, lambda F: F - sweep(F, 0 * z), dtype=float)
        size = np.linalg.norm(z - self.mean(z)) + 1e-5 * np.linalg.norm(z)
        limits = {"rtol": tolerance, "atol": tolerance * size / 10, "restart": 40, "maxiter": 10}
        change, failed = gmres(A, sweep(start, z, added) - start.ravel(), **limits)
        return start + change.reshape(start.shape), not failed


@dataclass(frozen=True)
class LocalFit:
    h: Array
    system: Backfitting
    F: Array
    """The blocks at the rows, (1 + terms, n)."""
    residuals: Array
    """Working ones."""
    deviance: float
    converged: bool


@dataclass(frozen=True)
class Additive:
    """Over the rows that take part."""

    family: Exponential
    observed: Chunk
    offset: Array
    X: Array
    axes: tuple[Axis, ...]
    kernel: str
    max_iterations: int

    def deviance(self, eta: Array, rows: Array | slice = slice(None)) -> float:
        with np.errstate(all="ignore"):
            each = self.family.deviance(self.observed.y[rows], eta[None], NO_THETA)
        total = float(self.observed.w[rows] @ each)
        return total if np.isnan(total) else max(total, self.rounding)

    @cached_property
    def rounding(self) -> float:
        """The deviance of an exact fit. Among exact fits, the simplest then scores best."""
        y, w = self.observed.y, self.observed.w
        squares = 1e-18 * w @ (y - y.mean()) ** 2 + 1e-27 * w @ y**2
        return float(squares) if self.family.quadratic else 0.0

    def working(self, eta: Array) -> tuple[Array, Array]:
        """Fisher weights and working residuals."""
        mu = Derivatives(self.family.mean, eta[None], NO_THETA, order=1)
        with np.errstate(all="ignore"):
            w = self.observed.w * self.family.fisher(eta[None], NO_THETA)[0]
            return w, (self.observed.y - mu.value) / mu.g[0]

    def fit(self, h: Array, near: LocalFit | None = None) -> LocalFit:
        """By local scoring. Whatever a `near` fit shares with this one is not found again."""
        F, smoothers = self._start() if near is None else near.F, []
        w, residuals = self.working(F.sum(axis=0) + self.offset)
        for k, axis in enumerate(self.axes):
            if near is not None and near.h[k] == h[k]:
                smoothers.append(near.system.smoothers[k])
            else:
                K = kernel_matrix(self.kernel, h[k] / axis.span, axis.nodes, axis.nodes, axis.floor)
                smoothers.append(Smoother(axis, K, w))

        for _ in range(max(self.max_iterations, 1)):
            if not self.family.quadratic:
                smoothers = [replace(smoother, w=w) for smoother in smoothers]
            system = Backfitting(self.X, tuple(smoothers), w)
            z = F.sum(axis=0) + residuals
            target, solved = system.solve(z, F)
            step, spread = target - F, w @ (z - system.mean(z)) ** 2 + 1e-10 * w @ z**2
            if (moved := self._valid_step(F, step)) is None:
                solved = False
                break
            F, w, residuals = moved
            if self.family.quadratic or w @ step.sum(axis=0) ** 2 <= SOLVED**2 * spread:
                break
        else:
            solved = False
        return LocalFit(h, system, F, residuals, self.deviance(F.sum(axis=0) + self.offset), solved)

    def _start(self) -> Array:
        F = np.zeros((1 + len(self.axes), len(self.X)))
        constant = self.family.start(self.observed.y, self.observed.w)[0][0]
        F[0] = constant - self.offset.mean()
        if not np.isfinite(self.deviance(F[0] + self.offset)):
            F[0] = constant - self.offset
        return F

    def _valid_step(self, F: Array, step: Array) -> tuple[Array, Array, Array] | None:
        """Halved until the family allows the predictors. Backfitting minimizes nothing."""
        for halvings in range(4):
            moved = F + step / 8**halvings
            w, residuals = self.working(eta := moved.sum(axis=0) + self.offset)
            if np.isfinite(self.deviance(eta)) and np.isfinite(residuals).all() and (w > 0).all():
                return moved, w, residuals
        return None
