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
from gamncv.fit.search import Optimum, Score, resume

ROUGH = 0.01
"""The tolerance of the search for the first anchor. The approximation errs by at least as much."""
MARGIN = 3
"""The next search is so much stricter than asked, so that its end passes at the next anchor."""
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


def exact_optimum(score: Score, start: Optimum) -> Optimum:
    """From that of the approximated problem."""
    problem, control, last = score.problem, score.control, np.inf
    for count in range(MOST_ANCHORS):
        if not start.fit.converged:
            break
        anchor = replace(start.fit, H=start.fit.H.exact)
        left = replace(
            control,
            tolerance=control.tolerance / (1 if count else MARGIN),
            max_iterations=max(control.max_iterations - start.iterations, 0),
        )
        found = resume(Score(approximated(problem, anchor), score.criterion, score.sp, left), start)
        move = found.fit.beta - anchor.beta
        squares = move @ anchor.at.hessian @ move + move @ anchor.S @ move
        distance = np.sqrt(max(squares, 0) / problem.rough_scale(anchor.at))
        if found.iterations == start.iterations and distance <= control.tolerance:
            return replace(found, fit=anchor)
        start, slow, last = found, distance > CONTRACTION * last, distance
        if slow or found.failure:
            break
    left = replace(control, max_iterations=max(control.max_iterations - start.iterations, 0))
    found = resume(replace(score, control=left), start)
    return replace(found, fit=replace(found.fit, H=found.fit.H.exact))
