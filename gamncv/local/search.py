"""The Newton method of Kauermann and Opsomer (2001, section 3), in log h.

As in the paper, the Hessian is that of the expected score, with plug-in biases. The paper also
estimates the gradient, and so stops short of the minimum. Here the gradient is differenced, the
Hessian is corrected by the last few steps, and a line search replaces the fixed damping.
"""

from dataclasses import dataclass, field

import numpy as np

from gamncv import progress
from gamncv.arrays import Array, Mask
from gamncv.errors import FitError
from gamncv.fitting.bfgs import update
from gamncv.fitting.control import Control
from gamncv.local.backfit import Additive, Fit
from gamncv.local.scores import Criterion

DIFFERENCE = 1e-3
LONGEST_STEP = 1.0
REMEMBERED = 4
"""Steps that correct the Hessian."""
NEARLY_STRAIGHT = 0.2
"""Degrees of freedom, beyond a line's, below which an infinite bandwidth is tried."""
LEAPS = (0.25, 0.5, 2.0, 4.0, np.inf)
"""Factors by which each bandwidth is moved at the end, in search of a lower minimum."""


@dataclass(frozen=True)
class Point:
    fit: Fit
    score: float
    d_deviance: float

    @property
    def unit(self) -> float:
        """The change in the score that one unit of log likelihood makes."""
        return 2 * self.d_deviance * self.fit.deviance / len(self.fit.residuals)


@dataclass
class Search:
    model: Additive
    criterion: Criterion
    free: Mask
    control: Control
    history: list[Array] = field(default_factory=list)
    """At the start and after each step: the score, and then the bandwidths."""

    def run(self, h: Array) -> tuple[Point, str | None]:
        """The minimum, and why the search stopped if it did not converge."""
        point, secants, last = self.first(h), list[tuple[Array, Array]](), None
        self.history.append(np.r_[point.score, point.fit.h])
        if not point.fit.converged:
            return point, "local scoring or backfitting did not settle"
        while len(self.history) <= self.control.max_iterations:
            progress.stage(f"score {point.score:.8g} after {len(self.history) - 1} steps")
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

    def gains(self, reached: Point, point: Point) -> bool:
        return point.score - reached.score > 10 * self.control.tolerance * point.unit

    def first(self, h: Array) -> Point:
        """At h or, if the score does not exist there, with wider windows."""
        for widening in (1, 4, 16, np.inf) if self.free.any() else (1,):
            fit = self.model.fit(np.where(self.free, h * widening, h))
            point = Point(fit, *self.criterion(fit))
            if fit.converged and np.isfinite(point.score):
                break
        if fit.converged and not np.isfinite(point.score):
            raise FitError(
                "The score does not exist: the smooths leave no degrees of freedom, or a held-out "
                "prediction lies outside the family's range. Use a larger h, or fewer terms."
            )
        return point

    def at(self, h: Array, near: Point) -> Point | None:
        narrowest = [axis.narrowest for axis in self.model.axes]
        fit = self.model.fit(np.where(self.free, np.maximum(h, narrowest), h), near.fit)
        point = Point(fit, *self.criterion(fit)) if fit.converged else None
        return point if point and np.isfinite(point.score) else None

    def lower(self, h: Array, point: Point) -> Point:
        trial = self.at(h, point)
        if trial is None:
            return point
        straighter = np.isinf(h).sum() > np.isinf(point.fit.h).sum()  # which settles a tie
        return trial if (trial.score, not straighter) < (point.score, True) else point

    def gradient(self, point: Point) -> Array:
        h, slopes = point.fit.h, np.zeros(len(self.free))
        for k in np.flatnonzero(self.free & np.isfinite(h)):
            if moved := self.at(_with(h, k, h[k] * np.exp(DIFFERENCE)), point):
                slopes[k] = (moved.score - point.score) / DIFFERENCE
        return slopes

    def newton_step(
        self, point: Point, gradient: Array, secants: list[tuple[Array, Array]]
    ) -> Point:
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

    def straightened(self, point: Point) -> Point:
        """The score flattens as h grows, so Newton steps alone would never get to infinity."""
        for k in np.flatnonzero(self.free & np.isfinite(point.fit.h)):
            if point.fit.system.smoothers[k].trace - 2 < NEARLY_STRAIGHT:
                point = self.lower(_with(point.fit.h, k, np.inf), point)
        return point

    def leap(self, point: Point) -> Point:
        for k in np.flatnonzero(self.free):
            h, axis = point.fit.h[k], self.model.axes[k]
            trials = h * np.array(LEAPS) if np.isfinite(h) else axis.span / 2.0 ** np.arange(4)
            if axis.bulk < 1:  # outliers leave the score flat from the range down to the bulk
                trials = np.r_[trials, axis.bulk * axis.span / np.array([8, 32])]
            for trial in trials:
                point = self.lower(_with(point.fit.h, k, trial), point)
        return point


def expected_hessian(point: Point, moving: Mask) -> Array:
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


def stretch(point: Point, gradient: Array, step: Array) -> float:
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
