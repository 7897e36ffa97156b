"""Estimating a correlation structure's parameters t, jointly with the smoothing parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise
from typing import Self

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.control import Control
from gamncv.correlation.structures import DISCRETE, STRONG, WEAK, ErrorModel
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, listing
from gamncv.fit.bfgs import NEGLIGIBLE, Minimum, Point, bfgs
from gamncv.fit.model import Model, whitened
from gamncv.fit.newton import Problem
from gamncv.fit.scoring import average_information
from gamncv.fit.search import RANGE, Score, optimize, suits_grid
from gamncv.inference.correlogram import score_residuals
from gamncv.linalg.factorizations import symmetric

T_RANGE = 12.0
"""How far t may move from its start: a correlation is then 1, or a nugget 0, to five digits."""
SLOPE_STEP, CURVATURE_STEP = 1e-6, 1e-2
FLAT = 1e-3
"""A smaller curvature of the score leaves a parameter without a useful interval."""
STAYED, VAGUE = 0.01, 5.0
"""An entry of t is stuck if it has moved less than the one, with a standard error of the other."""
MOST_SITES, DOUBLINGS = 500, 2 ** np.arange(9)
"""The sites, and the numbers of their neighbours, that starting values are taken from."""
CLUSTERED = 8
"""Twice as many neighbours reach twice as far at most, unless they lie in another cluster."""
PROMISING = 3.0
"""A start is worth a search for its smoothing parameters if it is within this much of the best."""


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
            if (whitener := self.errors.at(t).whitener) is not None:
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

    def value(self, t: Array, near: Point) -> float | None:
        """At the smoothing parameters of another point."""
        score, rho = self.given(t), near.x[: -len(t)]
        point = score and score.evaluate(rho, score.problem.expand(near.state, np.zeros(0)))
        return point.value if isinstance(point, Point) else None

    def residuals(self, point: Point) -> Array:
        """Not whitened, and with a mean square of one."""
        chunk = self.raw.data.whole.chunk(slice(None))
        return score_residuals(self.model.family, chunk, chunk.eta(point.state), np.zeros(0))[0]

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


@dataclass(frozen=True)
class Search:
    """Where the search from one start ended."""

    minimum: Minimum
    root: Array
    """Of t's covariance."""
    stuck: Mask
    """Which entries of t stayed at their start, because the score does not depend on them there."""

    @classmethod
    def of(cls, score: JointScore, start: Point, minimum: Minimum) -> Self:
        count = len(score.errors.t)
        root = _covariance_root(score, minimum.point)[-count:]
        stayed = np.abs(minimum.point.x - start.x)[-count:] < STAYED
        return cls(minimum, root, stayed & (np.linalg.norm(root, axis=1) > VAGUE))

    @property
    def conclusive(self) -> bool:
        """Whether another start is unlikely to end lower.

        A straight line under strong correlation can hide a curve under weaker correlation, and a
        parameter that is poorly determined may have another minimum.
        """
        settled = not (self.minimum.failure or self.minimum.point.flat.any())
        return settled and np.linalg.norm(self.root, axis=1).max() < 1


def with_estimated_errors(model: Model, method: Method, control: Control) -> Model:
    errors = model.errors
    if errors is None or not errors.estimated:
        return model
    with model.cores():
        score = JointScore(model, method, control, errors, model.unwhitened_problem())
        starts = _starts(score)
        found = Search.of(score, starts[0], score.minimum(starts[0]))
        for start in () if found.conclusive else starts[1:]:
            end = score.minimum(start)
            gain = found.minimum.point.value - end.point.value
            if gain > (-NEGLIGIBLE if found.stuck.any() else 1e-6):
                other = Search.of(score, start, end)
                found = found if other.stuck.any() and gain < NEGLIGIBLE else other
    failure, t = found.minimum.failure, found.minimum.point.x[-len(errors.t) :]
    failure = failure and f"{failure}, in the search for the correlation"
    if found.stuck.any():
        names = listing(list(compress(errors.parameters(), found.stuck)))
        failure = f"the search for {names} never left its start, where the likelihood is flat"
    return replace(model, errors=replace(errors, t=t, root=found.root, failure=failure))


def _starts(score: JointScore) -> list[Point]:
    """The best first.

    They are any given value, weak and strong correlation between neighbours, weak correlation
    between any clusters of sites, and what the residuals of the best of those suggest.
    """
    errors = score.errors
    rows, others, apart = errors.sites.nearest(DOUBLINGS[-1], MOST_SITES)
    spacing = _usual(apart[:, 0])
    tried = [errors.t] * bool(errors.structure.value)
    tried += [errors.start(WEAK, spacing), errors.start(STRONG, spacing)]
    reaches = [_usual(x) for x in apart.T[DOUBLINGS - 1] if np.isfinite(x).any()]
    tried += [errors.start(WEAK, far) for near, far in pairwise(reaches) if far > CLUSTERED * near]
    if errors.structure.kind in DISCRETE and spacing > 1:  # no slope then leads across zero
        tried.append(errors.start(-WEAK, spacing))
    if not (points := [point for t in tried if (point := score.profiled(t))]):
        raise FitError(
            f"The correlation matrix of {errors.structure!r} is singular at every start. Add "
            "nugget=TRUE."
        )
    e = score.residuals(best := min(points, key=lambda point: point.value))
    products = np.where(np.isfinite(apart), e[rows, None] * e[others], np.nan)
    for t in _suggested(errors, products, apart):
        value = score.value(t, best)
        if value is not None and value < best.value + PROMISING and (point := score.profiled(t)):
            points.append(point)
    return sorted(points, key=lambda point: point.value)


def _suggested(errors: ErrorModel, products: Array, apart: Array) -> Iterator[Array]:
    """Starts from the products of some sites' residuals with those of their nearest neighbours.

    The first matches the correlation between the very nearest. A nugget can hide that, and then the
    second matches the correlation among as many neighbours as show it most clearly.
    """
    if not (close := apart[:, 0] <= _usual(apart[:, 0])).any():
        return
    if abs(r := products[close, 0].mean()) > 0.05:
        yield errors.start(np.clip(r, -0.99, 0.99), _usual(apart[close, 0]))
    if errors.structure.nugget:
        sums, pairs = np.nansum(products, axis=0), np.isfinite(products).sum(axis=0)
        k = np.argmax(sums.cumsum() / np.sqrt(pairs.cumsum()))
        r = sums[: k + 1].sum() / pairs[: k + 1].sum()
        yield errors.start(0.5, _usual(apart[:, k]), nugget=np.clip(1 - r / 0.7, 0.05, 0.95))


def _usual(distances: Array) -> float:
    finite = distances[np.isfinite(distances)]
    return float(np.median(finite)) if len(finite) else 1.0


def _covariance_root(score: JointScore, point: Point) -> Array:
    """From the score's Hessian, by differences of its gradient."""
    hessian = np.zeros((len(point.x),) * 2)
    for j, step in enumerate(CURVATURE_STEP * np.eye(len(point.x))):
        up, down = (score(point.x + sign * step, point) for sign in (1, -1))
        if up is not None and down is not None:
            hessian[j] = (up.gradient - down.gradient) / (2 * CURVATURE_STEP)
    curvatures, axes = np.linalg.eigh(symmetric(hessian))
    return axes / np.sqrt(np.maximum(np.abs(curvatures), FLAT))
