"""The outer optimization: BFGS with Wolfe steps, bounds and a test for flat directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gamncv.arrays import Array, Mask

LONGEST_STEP = 4.0
"""On the log scale. A longer step could jump over a minimum onto the plateau beyond it."""
SUFFICIENT_DECREASE, CURVATURE = 1e-4, 0.9
MAX_TRIALS = 15
NEGLIGIBLE = 0.01
"""Rounding, or a loss whose curvature jumps, may hide a gain of this much log likelihood."""


@dataclass(frozen=True)
class Point:
    """The objective at x."""

    x: Array
    value: float
    gradient: Array
    unit: float
    """The change in value that one unit of log likelihood makes. Tolerances are in these."""
    noise: float
    """A change in value that could be rounding error."""
    flat: Mask
    """Which entries of x no longer move the fit."""
    state: Any
    """Whatever the objective wants back, to start from."""


Objective: TypeAlias = Callable[[Array, Point], Point | None]
"""Evaluates at x, starting from a nearby point. None where the value does not exist."""


@dataclass(frozen=True)
class Minimum:
    point: Point
    iterations: int
    failure: str | None
    """Why the search stopped, if it did not converge."""


def bfgs(
    objective: Objective,
    point: Point,
    B: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
    max_iterations: int,
) -> Minimum:
    """Minimize from `point`, with B as the first approximation to the Hessian.

    An entry is held while it presses on a bound, or while it is flat and its gradient is
    negligible (Wood 2025, section 3). The step in the others is still a descent direction.
    """
    lower, upper = bounds
    first_B = B
    for iteration in range(max_iterations + 1):
        g = point.gradient
        # In a well-determined entry a gradient matters less: it promises a gain of g² / 2B.
        small = np.abs(g) <= tolerance * np.sqrt(point.unit * np.maximum(point.unit, B.diagonal()))
        pressing = np.where(g > 0, point.x <= lower, point.x >= upper)
        if (small | pressing).all():
            return Minimum(point, iteration, None)
        if iteration == max_iterations:
            break
        free = ~(pressing | (point.flat & small))
        for trial_B in B, np.diag(B.diagonal()), np.diag(first_B.diagonal()):
            step = np.zeros(len(g))
            step[free] = -np.linalg.lstsq(trial_B[np.ix_(free, free)], g[free], rcond=1e-15)[0]
            if (reached := _wolfe_step(objective, point, step, bounds)) is not None:
                break
        else:
            promise = np.sum(g[free] ** 2 / B.diagonal()[free]) / (2 * point.unit)
            failure = None if promise < NEGLIGIBLE else "no step reduces the score"
            return Minimum(point, iteration, failure)
        B = _update(trial_B, reached.x - point.x, reached.gradient - g)
        point = reached
    return Minimum(point, max_iterations, "the iteration limit was reached")


def _wolfe_step(
    objective: Objective, origin: Point, step: Array, bounds: tuple[Array, Array]
) -> Point | None:
    """A point along `step` that meets the Wolfe conditions, or at least the first of them."""
    step = np.where(np.where(step < 0, origin.x <= bounds[0], origin.x >= bounds[1]), 0, step)
    slope = float(origin.gradient @ step)
    if not slope < 0:
        return None
    room = np.minimum(np.abs(np.where(step < 0, *bounds) - origin.x), LONGEST_STEP)
    longest = float(np.min(room[step != 0] / np.abs(step[step != 0])))

    best, short, long, length = None, 0.0, np.inf, min(1.0, longest)
    for _ in range(MAX_TRIALS):
        x = origin.x + length * step
        for bound in bounds:  # land on a bound exactly, so that the entry is seen to press on it
            x = np.where(np.abs(x - bound) < 1e-10, bound, x)
        point = objective(x, best or origin)
        if point is None:
            long, length = length, short + (length - short) / 4
            continue
        gain, new_slope = point.value - origin.value, float(point.gradient @ step)
        # Where rounding hides the decrease, the exact slopes still show it.
        hidden = gain <= origin.noise and new_slope < -slope
        if gain <= SUFFICIENT_DECREASE * length * slope or hidden:
            if new_slope >= CURVATURE * slope or length >= longest or best is not None:
                return point
            best, short = point, length
            length = min(4 * length, longest, (length + long) / 2)
        elif best is not None:
            return best
        else:
            vertex = -slope * length / (2 * (gain - slope * length))  # of the fitted parabola
            long, length = length, length * float(np.clip(vertex, 0.1, 0.6))
    return best


def _update(B: Array, s: Array, y: Array) -> Array:
    """The BFGS update, damped as by Powell so that B stays positive definite after any step."""
    Bs = B @ s
    curvature, expected = float(s @ y), float(s @ Bs)
    if not expected > 0:
        return B
    if curvature < 0.1 * expected:
        share = 0.9 * expected / (expected - curvature)
        y = share * y + (1 - share) * Bs
    return B + np.outer(y, y) / (s @ y) - np.outer(Bs, Bs) / expected
