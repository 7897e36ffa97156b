"""Criteria for the bandwidths of local-linear smoothers, and the search that minimizes them."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Mask
from gamncv.control import Control
from gamncv.correlation import Correlation, degrees_of_freedom, gccv
from gamncv.errors import FitError
from gamncv.extras.local.smoother import Additive, LocalFit, Smoother, line_values
from gamncv.fit.bfgs import update
from gamncv.nei import Folds
from gamncv.runtime import report_stage

BLOCK = 1 << 22
"""The most numbers in a product with the correlation."""


class Correlated(Protocol):
    def times(self, B: Array) -> Array: ...


def binned_covariance(smoother: Smoother, C: Correlated) -> Array:
    """Of B'W z, for working responses z of variance 1 / w and correlation C."""
    Z = (sparse.diags_array(np.sqrt(smoother.w)) @ smoother.axis.B).tocsc()
    m, step = Z.shape[1], max(1, BLOCK // Z.shape[0])
    return np.hstack([Z.T @ C.times(Z[:, j : j + step].toarray()) for j in range(0, m, step)])


@dataclass(frozen=True)
class AmongNeighbours:
    """One correlation between all neighbours: the mean of their residuals' products.

    A smoother weights a row's neighbours much alike, so only the sum of their correlations counts.
    """

    drop: sparse.csr_array
    predict: sparse.csr_array
    mean: float

    @classmethod
    def of(cls, folds: Folds, e: Array) -> Self:
        """From standardized residuals, each found without its row's neighbours."""
        drop, predict = (sets.matrix(len(e)).astype(float) for sets in (folds.drop, folds.predict))
        products = (predict @ e) @ (drop @ e) / max(e @ e, 1e-300) - 1
        others = folds.predict.sizes @ folds.drop.sizes / len(e) - 1
        return cls(drop, predict, float(np.clip(products / others, 0, 1)))

    def times(self, B: Array) -> Array:
        both = self.predict.T @ (self.drop @ B) + self.drop.T @ (self.predict @ B)
        return (1 - self.mean) * B + self.mean * both / 2


class LocalScore(NamedTuple):
    score: float
    """NaN where it does not exist."""
    d_deviance: float
    """What the score gains with a unit of deviance."""


class LocalCriterion(Protocol):
    def __call__(self, fit: LocalFit) -> LocalScore: ...


def edf(fit: LocalFit) -> float:
    """Centring takes exactly one from a smoother's trace."""
    return fit.system.X.shape[1] + sum(smoother.trace - 1 for smoother in fit.system.smoothers)


@dataclass(frozen=True)
class LocalGCV:
    """n D / (n - gamma edf)²: the paper's equation 11, with the intercept counted."""

    gamma: float

    def __call__(self, fit: LocalFit) -> LocalScore:
        found = gccv("GCCV2", fit.deviance, len(fit.residuals), edf(fit), 0.0, self.gamma)
        return LocalScore(float(found.value), float(found.d_rss))


@dataclass(frozen=True)
class LocalUBRE(LocalGCV):
    """For a known scale, as in `gam()`. GCV often runs off to interpolate a binary response."""

    def __call__(self, fit: LocalFit) -> LocalScore:
        n = len(fit.residuals)
        return LocalScore((fit.deviance + 2 * self.gamma * edf(fit)) / n - 1, 1 / n)


@dataclass
class LocalGCCV:
    variant: str
    gamma: float
    C: Correlation
    _known: dict[int, tuple[Smoother, Array, Array]] = field(default_factory=dict)
    """By term: the last smoother, the covariance of its bins, and its traces."""

    def __call__(self, fit: LocalFit) -> LocalScore:
        SC, SCS = self.traces(fit)
        found = gccv(self.variant, fit.deviance, self.C.n, SC, SCS, self.gamma)
        return LocalScore(float(found.value), float(found.d_rss))

    def spent(self, fit: LocalFit) -> float:
        """How far the expected deviance, over the scale, is below n."""
        return float(degrees_of_freedom("GCCV1", *self.traces(fit)))

    def traces(self, fit: LocalFit) -> Array:
        """tr[S C] and tr[S C S']. For a projection the two are equal."""
        system, root = fit.system, np.sqrt(fit.system.w)
        Q = np.linalg.qr(root[:, None] * system.X)[0]
        constant = root @ self.C.times(root) / system.w.sum()
        smooths = [self._traces(k, S) - constant for k, S in enumerate(system.smoothers)]
        return np.vdot(Q, self.C.times(Q)) + np.sum(smooths, axis=0)

    def _traces(self, k: int, smoother: Smoother) -> Array:
        last, M, traces = self._known.get(k, (None, np.empty(0), np.empty(0)))
        if last is not smoother:
            if last is None or not np.array_equal(last.w, smoother.w):
                M = binned_covariance(smoother, self.C)
            G = smoother.node_matrix()
            traces = np.array([np.vdot(G, M), np.vdot(G @ M, smoother.axis.gram(smoother.w) @ G)])
            self._known[k] = smoother, M, traces
        return traces


@dataclass(frozen=True)
class LocalNCV:
    """The deviance of rows that are predicted without their neighbourhoods, times a `factor`.

    Each smoother is refitted to its partial residuals without the fold's rows, and their changes
    are added. For one smooth under least squares, that is the exact refit.
    """

    model: Additive
    folds: Folds
    factor: float = 1.0

    def __call__(self, fit: LocalFit) -> LocalScore:
        rows = self.folds.predict_rows
        score = self.factor * self.model.deviance(self.held_out(fit), rows)
        return LocalScore(score, self.factor * len(rows) / len(fit.residuals))

    def held_out(self, fit: LocalFit) -> Array:
        """eta at each fold's predicted rows."""
        from gamncv.extras.local.kernels import dropped_sums

        system, folds, rows = fit.system, self.folds, self.folds.predict_rows
        eta = (fit.F.sum(axis=0) + self.model.offset)[rows]
        for f, smoother in zip(fit.F[1:], system.smoothers, strict=True):
            axis, summands = smoother.axis, smoother.summands(f + fit.residuals)
            sums = (axis.B @ (smoother.K @ (axis.bins @ summands)))[rows]
            lost = dropped_sums(
                *(smoother.K, axis.left, axis.share, summands),
                *(folds.drop_ptr, folds.drop_rows, folds.predict_ptr, folds.predict_rows),
            )
            with np.errstate(all="ignore"):
                eta += line_values(sums - lost, axis.x[rows]) - line_values(sums, axis.x[rows])

        # To first order, the parametric block moves too. Only it may move the mean.
        drop, fold = folds.drop.matrix(len(system.w)), folds.predict.owners
        of_mean = drop @ (system.w * fit.residuals) / system.w.sum()
        of_coefficients = drop @ (system.projection * fit.residuals).T
        eta += len(system.smoothers) * of_mean[fold]
        return eta - np.vecdot(system.X[rows], of_coefficients[fold])


# The Newton method of Kauermann and Opsomer (2001, section 3), in log h.
#
# As in the paper, the Hessian is that of the expected score, with plug-in biases. The paper also
# estimates the gradient, and so stops short of the minimum. Here the gradient is differenced, the
# Hessian is corrected by the last few steps, and a line search replaces the fixed damping.


DIFFERENCE = 1e-3
LONGEST_STEP = 1.0
REMEMBERED = 4
"""Steps that correct the Hessian."""
NEARLY_STRAIGHT = 0.2
"""Degrees of freedom, beyond a line's, below which an infinite bandwidth is tried."""
LEAPS = (0.25, 0.5, 2.0, 4.0, np.inf)
"""Factors by which each bandwidth is moved at the end, in search of a lower minimum."""


@dataclass(frozen=True)
class LocalPoint:
    fit: LocalFit
    score: float
    d_deviance: float

    @property
    def unit(self) -> float:
        """The change in the score that one unit of log likelihood makes."""
        return 2 * self.d_deviance * self.fit.deviance / len(self.fit.residuals)


@dataclass
class BandwidthSearch:
    model: Additive
    criterion: LocalCriterion
    free: Mask
    control: Control
    history: list[Array] = field(default_factory=list)
    """At the start and after each step: the score, and then the bandwidths."""

    def run(self, h: Array) -> tuple[LocalPoint, str | None]:
        """The minimum, and why the search stopped if it did not converge."""
        point, secants, last = self.first(h), list[tuple[Array, Array]](), None
        self.history.append(np.r_[point.score, point.fit.h])
        if not point.fit.converged:
            return point, "local scoring or backfitting did not settle"
        while len(self.history) <= self.control.max_iterations:
            report_stage(f"score {point.score:.8g} after {len(self.history) - 1} steps")
            x, gradient = np.log(point.fit.h), self.gradient(point)
            if last is not None and (np.isfinite(x) == np.isfinite(last[0])).all():
                secants.append((np.nan_to_num(x) - np.nan_to_num(last[0]), gradient - last[1]))
            else:
                secants = []
            reached = self.straightened(self.newton_step(point, gradient, secants[-REMEMBERED:]))
            last = x, gradient
            if not self.gains(reached, point):
                reached, last = self.leap(reached), None
            if reached is not point:
                self.history.append(np.r_[reached.score, reached.fit.h])
            if not self.gains(reached, point):
                return reached, None
            point = reached
        return point, "the iteration limit was reached" if self.free.any() else None

    def gains(self, reached: LocalPoint, point: LocalPoint) -> bool:
        return point.score - reached.score > 10 * self.control.tolerance * point.unit

    def first(self, h: Array) -> LocalPoint:
        """At h or, if the score does not exist there, with wider windows."""
        for widening in (1, 4, 16, np.inf) if self.free.any() else (1,):
            fit = self.model.fit(np.where(self.free, h * widening, h))
            point = LocalPoint(fit, *self.criterion(fit))
            if fit.converged and np.isfinite(point.score):
                break
        if fit.converged and not np.isfinite(point.score):
            raise FitError(
                "The score does not exist: the smooths leave no degrees of freedom, or a held-out "
                "prediction lies outside the family's range. Use a larger h, or fewer terms."
            )
        return point

    def at(self, h: Array, near: LocalPoint) -> LocalPoint | None:
        narrowest = [axis.narrowest for axis in self.model.axes]
        fit = self.model.fit(np.where(self.free, np.maximum(h, narrowest), h), near.fit)
        point = LocalPoint(fit, *self.criterion(fit)) if fit.converged else None
        return point if point and np.isfinite(point.score) else None

    def lower(self, h: Array, point: LocalPoint) -> LocalPoint:
        trial = self.at(h, point)
        if trial is None:
            return point
        straighter = np.isinf(h).sum() > np.isinf(point.fit.h).sum()  # which settles a tie
        return trial if (trial.score, not straighter) < (point.score, True) else point

    def gradient(self, point: LocalPoint) -> Array:
        h, slopes = point.fit.h, np.zeros(len(self.free))
        for k in np.flatnonzero(self.free & np.isfinite(h)):
            if moved := self.at(_with(h, k, h[k] * np.exp(DIFFERENCE)), point):
                slopes[k] = (moved.score - point.score) / DIFFERENCE
        return slopes

    def newton_step(
        self, point: LocalPoint, gradient: Array, secants: list[tuple[Array, Array]]
    ) -> LocalPoint:
        if not (moving := gradient != 0).any():
            return point
        H = expected_hessian(point, moving)
        for s, y in secants:
            H = update(H, s[moving], y[moving])
        step = np.zeros(len(gradient))
        step[moving] = -np.linalg.lstsq(H, gradient[moving], rcond=1e-12)[0]
        step *= stretch(point, gradient, step)
        step /= max(1, np.abs(step).max() / LONGEST_STEP)
        for length in 1, 0.3, 0.1, 0.02:
            if (reached := self.lower(point.fit.h * np.exp(length * step), point)) is not point:
                return reached
        return point

    def straightened(self, point: LocalPoint) -> LocalPoint:
        """The score flattens as h grows, so Newton steps alone would never get to infinity."""
        for k in np.flatnonzero(self.free & np.isfinite(point.fit.h)):
            if point.fit.system.smoothers[k].trace - 2 < NEARLY_STRAIGHT:
                point = self.lower(_with(point.fit.h, k, np.inf), point)
        return point

    def leap(self, point: LocalPoint) -> LocalPoint:
        for k in np.flatnonzero(self.free):
            h, axis = point.fit.h[k], self.model.axes[k]
            trials = h * np.array(LEAPS) if np.isfinite(h) else axis.span / 2.0 ** np.arange(4)
            if axis.bulk < 1:  # outliers leave the score flat from the range down to the bulk
                trials = np.r_[trials, axis.bulk * axis.span / np.array([8, 32])]
            for trial in trials:
                point = self.lower(_with(point.fit.h, k, trial), point)
        return point


def expected_hessian(point: LocalPoint, moving: Mask) -> Array:
    """Equations 22 and 23, times the bandwidths.

    The variance's part counts only the degrees of freedom beyond a line's, which h can change.
    """
    fit, system, biases, wiggles = point.fit, point.fit.system, [], []
    for k in (1 + np.flatnonzero(moving)).tolist():
        added = np.zeros_like(fit.F)
        added[k] = system.block(k, fit.F[k]) - fit.F[k]  # the bias if the others were known
        biases.append(system.solve(0 * system.w, 0 * fit.F, 0.01, added)[0].sum(axis=0))
        wiggles.append(max(system.smoothers[k - 1].trace - 2, 1e-6))
    products = point.d_deviance * (np.array(biases) * system.w) @ np.array(biases).T
    own = point.unit * np.array(wiggles) + 4 * np.maximum(products.sum(axis=1), 0)
    return 8 * products + np.diag(own)


def stretch(point: LocalPoint, gradient: Array, step: Array) -> float:
    """A factor for a step down the wall of squared bias, where Newton's would be far too short.

    Along one log h the score is about B + v, with B growing as h^4 and v falling as 1 / h. Given v
    and the slope 4 B - v, the minimum lies log(4 B / v) / 5 below.
    """
    k = int(np.argmin(gradient * step))
    v = point.unit / 2 * (point.fit.system.smoothers[k].trace - 1)
    if gradient[k] < v or step[k] >= 0:
        return 1.0
    return float(np.clip(np.log1p(gradient[k] / v) / 5 / -step[k], 1, 4))


def _with(h: Array, k: int | np.integer, value: float) -> Array:
    return np.where(np.arange(len(h)) == k, value, h)
