"""The search for a model with large crossed factors, where an exact determinant is dear.

The search runs on an approximate determinant. At the minimum, the exact one and its derivative are
found, and the approximation is corrected to agree with both at that *anchor*. That is repeated
until the search stays where it starts, which is then a minimum of the exact score.
"""

from dataclasses import replace

import numpy as np

from gamncv.arrays import Mask
from gamncv.control import Control
from gamncv.fit.newton import Fit, Problem
from gamncv.fit.search import RANGE, Optimum, Score, resume

ROUGH = 0.01
"""The tolerance of the search for the first anchor. The approximation errs by at least as much."""
MARGIN = 3
"""Later searches are so much stricter than asked, so that their ends pass at the next anchor."""
CONTRACTION = 0.3
"""Unless each move is at most this share of the last, BFGS on the exact score does better."""
MOST_ANCHORS = 10


def approximable(problem: Problem, integrated: Mask) -> bool:
    """Whether that pays, for a determinant over these coefficients."""
    layout = problem.layout
    return bool(layout and layout.pattern.is_dear and integrated[layout.leading].all())


def approximated(problem: Problem, anchor: Fit | None = None) -> Problem:
    known = None if anchor is None else anchor.H
    return replace(problem, approximation=lambda H: H.approximate(known))


def rough(control: Control) -> Control:
    return replace(control, tolerance=max(control.tolerance, ROUGH))


def exact_optimum(score: Score, start: Optimum) -> Optimum | None:
    """From that of the approximated problem. It is None if a search fails or runs away, since
    only one on the exact score can then say why."""
    control, last = score.control, np.inf
    if start.failure or _has_vast_variance(score, start):
        return None
    for count in range(MOST_ANCHORS):
        start = replace(start, fit=replace(start.fit, H=start.fit.H.exact))
        anchored = replace(score, problem=approximated(score.problem, start.fit))
        if count:  # a search would begin by leaving any singular covariance again
            found = _resumed(anchored, start, replace(control, max_iterations=0))
            if not found.failure and _distance(score.problem, start, found) <= control.tolerance:
                return replace(found, fit=start.fit)
        found = _resumed(anchored, start, replace(control, tolerance=control.tolerance / MARGIN))
        if found.failure:
            break
        distance = _distance(score.problem, start, found)
        if distance <= control.tolerance and found.iterations == start.iterations:
            return replace(found, fit=start.fit)
        start, slow, last = found, distance > CONTRACTION * last, distance
        if slow:
            break
    found = _resumed(score, start, control)
    return None if found.failure else found


def _has_vast_variance(score: Score, at: Optimum) -> bool:
    """As when the model fits exactly. Each further search would move the bound on it."""
    least = score.problem.penalty.balance(at.start_information) - RANGE + 1
    return bool((at.fit.sp < np.exp(least))[score.sp < 0].any())


def _resumed(score: Score, start: Optimum, control: Control) -> Optimum:
    """Within the iterations that earlier searches have left."""
    left = max(control.max_iterations - start.iterations, 0)
    return resume(replace(score, control=replace(control, max_iterations=left)), start)


def _distance(problem: Problem, start: Optimum, end: Optimum) -> float:
    """Between their coefficients, in standard errors."""
    fit, move = start.fit, end.fit.beta - start.fit.beta
    squares = move @ fit.at.hessian @ move + move @ fit.S @ move
    return float(np.sqrt(max(squares, 0) / problem.rough_scale(fit.at)))
