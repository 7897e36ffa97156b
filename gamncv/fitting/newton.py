"""The inner optimization: coefficients at given smoothing parameters."""

from dataclasses import dataclass, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.fitting.constraints import Face
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.problem import Expansion, Problem

# The decrement g'H^-1 g / phi is the squared distance to the optimum in standard errors.
SOLVED = 1e-14
"""Criteria are not stationary in beta, so they err by the square root of this."""
CLOSE = 1e-6
"""From here full steps are safe, and what they gain may be lost in the rounding of L."""
MAX_HALVINGS = 40


@dataclass(frozen=True)
class Fit:
    """The minimizer of a penalized loss."""

    at: Expansion
    sp: Array
    S: Array
    H: Cholesky
    """Of the penalized Hessian X'WX + S."""
    converged: bool
    active: Array | None = None
    """The rows of the constraints that hold beta back, if any do."""

    @property
    def beta(self) -> Array:
        return self.at.beta

    def on_face(self, H: Cholesky) -> Cholesky:
        """A Hessian, for the moves that the active constraints leave free."""
        return H if self.active is None else Face(H, self.active)

    def held(self) -> "Fit":
        """The same fit, as that of a model in which the active constraints are equalities."""
        if self.active is None:
            return self
        face = Face(self.H, self.active)
        return replace(self, S=self.S + face.wall, H=face, active=None)

    @property
    def edf(self) -> float:
        """With the observed weights."""
        return float(np.vdot(self.on_face(self.H).inverse, self.at.hessian))


def newton(problem: Problem, sp: Array, start: Expansion, max_iterations: int) -> Fit:
    """Minimize L + beta'S beta / 2 by Newton steps, halved until they descend.

    A step that leaves the loss's domain does not descend. Where the Hessian is indefinite,
    its negative curvatures are reversed, which keeps the step downhill.

    Under constraints each step solves a quadratic programme. They are linear and `start` is
    feasible, so every part of a step is feasible too.
    """
    S, constraints = problem.penalty.matrix(sp), problem.constraints
    at, H, active, previous = start, None, None, np.inf
    for iteration in range(max_iterations + 1):
        if H is None or not problem.quadratic:
            definite = Cholesky.of(at.hessian + S)
            if definite is None and constraints is not None:
                definite = constraints.curved(at.hessian + S, at.beta)
            H = definite or Cholesky.of_nearest(at.hessian + S)
        gradient = at.gradient + S @ at.beta
        if constraints is None:
            step = -H.solve(gradient)
            decrement = -float(step @ gradient) / problem.rough_scale(at)
        else:
            step, rows = constraints.step(H, gradient, at.beta)
            active = rows if len(rows) else None
            decrement = float(np.sum((H.R @ step) ** 2)) / problem.rough_scale(at)
        stalled = previous / 2 < decrement < CLOSE  # only rounding error is left
        if decrement < SOLVED or stalled:
            return Fit(at, sp, S, H, converged=definite is not None, active=active)
        if iteration == max_iterations:
            break
        trial = _descend(problem, S, at, step, safe=decrement < CLOSE or problem.quadratic)
        if trial is None:
            break
        at, previous = trial, decrement
    assert H is not None
    return Fit(at, sp, S, H, converged=False, active=active)


def _descend(
    problem: Problem, S: Array, at: Expansion, step: Array, safe: bool
) -> Expansion | None:
    def penalized(point: Expansion) -> float:
        return point.value + float(point.beta @ S @ point.beta) / 2

    for halvings in range(MAX_HALVINGS):
        trial = problem.expand(at.beta + step / 2**halvings, at.theta, near=at)
        if trial.finite and (safe or penalized(trial) < penalized(at)):
            return trial
    return None
