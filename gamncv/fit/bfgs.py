"""The outer optimization: BFGS with Wolfe steps, bounds and a test for flat directions."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.linalg.factorizations import Cholesky

LONGEST_STEP = 4.0
"""On the log scale. A longer step could jump over a minimum onto the plateau beyond it."""
SUFFICIENT_DECREASE, CURVATURE = 1e-4, 0.9
MAX_TRIALS = 15
NEGLIGIBLE = 0.01
"""Rounding, or a loss whose curvature jumps, may hide a gain of this much log likelihood."""
SHORT_STEP = 1e-3
"""Over so short a step, a smooth score changes by no more than its slopes at the ends suggest."""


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
    hessian: Array | None = None
    """What the search had learned of it, if it converged."""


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

    If the loss's curvature jumps, as an expectile's does, then so does NCV. Its minimum may lie
    at the foot of a jump, where the gradient is not small. That counts as convergence once no
    other direction, and no entry alone, gains more than a negligible amount.
    """
    lower, upper = bounds
    first_B = B
    for iteration in range(max_iterations + 1):
        g = point.gradient
        # In a well-determined entry a gradient matters less: it promises a gain of g² / 2B.
        small = np.abs(g) <= tolerance * np.sqrt(point.unit * np.maximum(point.unit, B.diagonal()))
        pressing = np.where(g > 0, point.x <= lower, point.x >= upper)
        if (small | pressing).all():
            return Minimum(point, iteration, None, B)
        if iteration == max_iterations:
            break
        free = ~(pressing | (point.flat & small))
        plans = [(B, free), (np.diag(B.diagonal()), free), (np.diag(first_B.diagonal()), free)]
        blocked = False
        for trial_B, moving in plans:
            step = np.zeros(len(g))
            step[moving] = -_solve(trial_B[np.ix_(moving, moving)], g[moving])
            reached = _wolfe_step(objective, point, step, bounds)
            if reached is point and not blocked:
                # An entry alone may slide along the jump. Steps across jumps can distort B.
                blocked = True
                plans += product([B, first_B], np.eye(len(g), dtype=bool)[free & ~small])
            if reached and (not blocked or point.value - reached.value > NEGLIGIBLE * point.unit):
                break
        else:
            promise = np.sum(g[free] ** 2 / B.diagonal()[free]) / (2 * point.unit)
            failure = None if blocked or promise < NEGLIGIBLE else "no step reduces the score"
            return Minimum(point, iteration, failure)
        B = update(trial_B, reached.x - point.x, reached.gradient - g)
        point = reached
    return Minimum(point, max_iterations, "the iteration limit was reached")


def _solve(B: Array, g: Array) -> Array:
    """By least squares, which copes with any rounding, unless B is too large for that."""
    if len(g) > 100 and (factor := Cholesky.of(B)) is not None:
        return factor.solve(g)
    return np.linalg.lstsq(B, g, rcond=1e-15)[0]


def _wolfe_step(
    objective: Objective, origin: Point, step: Array, bounds: tuple[Array, Array]
) -> Point | None:
    """A point along `step` that meets the Wolfe conditions, or at least the first of them.

    It is `origin` itself if the objective jumps up within a negligible step from there.
    """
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
        elif _jumps(origin, point):
            return origin
        else:
            vertex = -slope * length / (2 * (gain - slope * length))  # of the fitted parabola
            long, length = length, length * float(np.clip(vertex, 0.1, 0.6))
    return best


def _jumps(origin: Point, point: Point) -> bool:
    """Whether the value rises by far more than the slopes explain, and too soon for any gain."""
    step = point.x - origin.x
    explained = max(abs(origin.gradient @ step), abs(point.gradient @ step))
    near = np.abs(step).max() < SHORT_STEP and explained < NEGLIGIBLE * origin.unit
    return bool(near and point.value - origin.value > 10 * explained + origin.noise)


def update(B: Array, s: Array, y: Array) -> Array:
    """The BFGS update, damped as by Powell so that B stays positive definite after any step."""
    Bs = B @ s
    curvature, expected = float(s @ y), float(s @ Bs)
    if not expected > 0:
        return B
    if curvature < 0.1 * expected:
        share = 0.9 * expected / (expected - curvature)
        y = share * y + (1 - share) * Bs
    return B + np.outer(y, y) / (s @ y) - np.outer(Bs, Bs) / expected
