"""The additive model at given bandwidths: backfitting, within local scoring."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gamncv.arrays import Array
from gamncv.families.derivatives import Derivatives
from gamncv.families.exponential import Exponential
from gamncv.fitting.observed import Observed
from gamncv.local.axis import Axis
from gamncv.local.kernels import kernel_matrix
from gamncv.local.smoother import Smoother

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
class Fit:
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
    observed: Observed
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

    def fit(self, h: Array, near: Fit | None = None) -> Fit:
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
        return Fit(h, system, F, residuals, self.deviance(F.sum(axis=0) + self.offset), solved)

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
