"""Estimating a correlation structure's parameters t, jointly with the smoothing parameters."""

from dataclasses import dataclass, field, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.correlation.structures import ErrorModel
from gamncv.criteria.methods import Method
from gamncv.errors import FitError
from gamncv.fit.bfgs import Minimum, Point, bfgs
from gamncv.fit.model import Model, whitened
from gamncv.fit.newton import Problem
from gamncv.fit.scoring import average_information
from gamncv.fit.search import RANGE, Score, optimize, suits_grid
from gamncv.linalg.factorizations import symmetric

T_RANGE = 12.0
"""How far t may move from its start: a correlation is then 1, or a nugget 0, to five digits."""
SLOPE_STEP, CURVATURE_STEP = 1e-6, 1e-2
FLAT = 1e-3
"""A smaller curvature of the score leaves a parameter without a useful interval."""


@dataclass
class JointScore:
    """REML or ML as a function of x, which holds the free log sp and then t.

    The gradient in log sp is exact. That in t is a difference, at the cost of whitening the model
    matrix once for each entry.
    """

    model: Model
    method: Method
    control: Control
    errors: ErrorModel
    raw: Problem
    _scores: dict[bytes, Score | None] = field(default_factory=dict)

    def given(self, t: Array) -> Score | None:
        """The score of the smoothing parameters alone."""
        if (key := t.tobytes()) not in self._scores:
            if len(self._scores) > len(t):
                del self._scores[next(iter(self._scores))]
            self._scores[key] = None
            if (whitener := replace(self.errors, t=t).whitener) is not None:
                problem = whitened(self.raw, whitener, self.errors.sites.group)
                criterion = self.method.criterion(self.model, problem)
                self._scores[key] = Score(problem, criterion, self.model.sp, self.control)
        return self._scores[key]

    def __call__(self, x: Array, near: Point) -> Point | None:
        return self.evaluate(x, near.state)

    def evaluate(self, x: Array, beta: Array) -> Point | None:
        rho, t = np.split(x, [len(x) - len(self.errors.t)])
        points = []
        for there in t, *(t + SLOPE_STEP * np.eye(len(t))):
            score = self.given(there)
            point = score and score.evaluate(rho, score.problem.expand(beta, np.zeros(0)))
            if not isinstance(point, Point):
                return None
            points.append(replace(point, state=point.state.fit.beta))
        here, *others = points
        gradient = np.r_[
            here.gradient, [(other.value - here.value) / SLOPE_STEP for other in others]
        ]
        return replace(here, x=x, gradient=gradient, flat=np.r_[here.flat, [False] * len(t)])

    def profiled(self, t: Array) -> Point | None:
        """At the best smoothing parameters for t."""
        if (score := self.given(t)) is None:
            return None
        fit = optimize(score.problem, score.criterion, score.sp, self.control).fit
        return self.evaluate(np.r_[np.log(fit.sp[score.sp < 0]), t], fit.beta)

    def minimum(self, point: Point) -> Minimum:
        """By BFGS. If another minimum in sp has become the lower, it goes on from there."""
        count, control = len(self.errors.t), self.control
        reach = np.r_[np.full(len(point.x) - count, RANGE), np.full(count, T_RANGE)]
        bounds = point.x - reach, point.x + reach
        B = np.diag(np.r_[np.ones(len(point.x) - count), np.full(count, self.model.data.n / 8)])
        if (
            not suits_grid(self.raw)
            and len(point.x) > count
            and (score := self.given(point.x[-count:]))
        ):
            fit = score.fit(point.x[:-count], score.problem.expand(point.state, np.zeros(0)))
            assert fit is not None
            B[:-count, :-count] += average_information(score.problem, fit, score.sp < 0)
        for _ in range(3):
            found = bfgs(self, point, B, bounds, control.tolerance, control.max_iterations)
            again = self.profiled(found.point.x[-count:])
            if found.failure or again is None or again.value > found.point.value - 1e-3:
                break
            point = replace(again, x=np.clip(again.x, *bounds))
        return found


def with_estimated_errors(model: Model, method: Method, control: Control) -> Model:
    errors = model.errors
    if errors is None or not errors.estimated:
        return model
    with model.cores():
        score = JointScore(model, method, control, errors, model.unwhitened_problem())
        starts = [errors.t] * bool(errors.structure.value) + errors.starts()
        if not (points := [point for t in starts if (point := score.profiled(t))]):
            raise FitError(
                f"The correlation matrix of {errors.structure!r} is singular at every start. Add "
                "nugget=TRUE."
            )
        best, *others = sorted(points, key=lambda point: point.value)
        found, count = score.minimum(best), len(errors.t)
        if found.failure or found.point.flat.any():
            # A straight line under strong correlation can hide a curve under weaker correlation.
            found = min([found, *map(score.minimum, others)], key=lambda end: end.point.value)
        root = _covariance_root(score, found.point)[-count:]
    failure = found.failure and f"{found.failure}, in the search for the correlation"
    return replace(
        model, errors=replace(errors, t=found.point.x[-count:], root=root, failure=failure)
    )


def _covariance_root(score: JointScore, point: Point) -> Array:
    """From the score's Hessian, by differences of its gradient."""
    hessian = np.zeros((len(point.x),) * 2)
    for j, step in enumerate(CURVATURE_STEP * np.eye(len(point.x))):
        up, down = (score(point.x + sign * step, point) for sign in (1, -1))
        if up is not None and down is not None:
            hessian[j] = (up.gradient - down.gradient) / (2 * CURVATURE_STEP)
    curvatures, axes = np.linalg.eigh(symmetric(hessian))
    return axes / np.sqrt(np.maximum(np.abs(curvatures), FLAT))
