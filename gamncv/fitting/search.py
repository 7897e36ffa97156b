"""The nested optimization: for each trial of rho = log sp and theta, a fit and its score."""

from dataclasses import dataclass, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FitError
from gamncv.fitting.bfgs import Minimum, Point, bfgs
from gamncv.fitting.control import Control
from gamncv.fitting.criterion import Criterion, Gradient, Partials, gradient
from gamncv.fitting.newton import Fit, newton
from gamncv.fitting.problem import Expansion, Problem

REACH = 25.0
"""How far rho and theta may move from their starts: a term is long since flat or unpenalized."""
FLAT = 1e-4
"""A rho is flat once a unit of it moves beta by a squared standard error of less than this."""
WARM_UPS = 8


@dataclass(frozen=True)
class Trial:
    """Everything found at one rho and theta."""

    fit: Fit
    theta: Array
    partials: Partials
    gradient: Gradient


@dataclass(frozen=True)
class Optimum:
    fit: Fit
    theta: Array
    """The family's parameters, then log phi if the criterion estimates it."""
    score: float
    iterations: int
    failure: str | None
    """Why the search did not converge, if it did not."""
    met_undefined: bool
    """Whether the search had to avoid points where the score does not exist."""
    start_information: Array


@dataclass
class Score:
    """A criterion as a function of x, which holds the free entries of rho and then theta."""

    problem: Problem
    criterion: Criterion
    sp: Array
    """Negative where free."""
    control: Control
    met_undefined: bool = False

    def __call__(self, x: Array, near: Point) -> Point | None:
        return self.evaluate(x, near.state.fit.at)

    def fit(self, x: Array, start: Expansion) -> Fit | None:
        free = self.sp < 0
        sp, theta = self.sp.copy(), x[free.sum() :][: len(start.theta)]
        sp[free] = np.exp(x[: free.sum()])
        if not np.array_equal(theta, start.theta):
            start = self.problem.expand(start.beta, theta)
        return newton(self.problem, sp, start, self.control.max_newton) if start.finite else None

    def evaluate(self, x: Array, start: Expansion) -> Point | None:
        fit = self.fit(x, start)
        return self.point(x, fit) if fit is not None and fit.converged else None

    def point(self, x: Array, fit: Fit) -> Point | None:
        problem, free = self.problem, self.sp < 0
        theta = x[free.sum() :]
        V = self.criterion.partials(problem, fit, theta)
        if V is None or not np.isfinite(V.value):
            self.met_undefined = True
            return None
        dV = gradient(problem, fit, theta, V)
        slope = np.concatenate([dV.rho[free], dV.theta])
        if not np.isfinite(slope).all():
            return None
        # The test of Wood (2025, section 3): d beta' H d beta = sp² beta'S H^-1 S beta.
        pull = (fit.sp[:, None] * problem.penalty.times(fit.beta))[free] @ fit.H.inverse_root
        flat = np.zeros(len(x), bool)
        flat[: free.sum()] = (pull**2).sum(axis=1) < FLAT * problem.rough_scale(fit.at)
        return Point(x, V.value, slope, V.unit, flat, Trial(fit, theta, V, dV))

    def first_hessian(self, point: Point) -> Array:
        """A guess: scores are roughly exponential in rho, and every row informs on theta."""
        curvature = np.maximum(point.unit, np.abs(point.gradient)) / 2
        n_rho, n = (self.sp < 0).sum(), self.problem.rows.n
        curvature[n_rho:] = np.maximum(curvature[n_rho:], point.unit * n / 8)
        return np.diag(curvature)

    def minimize(self, point: Point, bounds: tuple[Array, Array], B: Array) -> Minimum:
        return bfgs(self, point, B, bounds, self.control.tolerance, self.control.max_iterations)


def optimize(problem: Problem, criterion: Criterion, sp: Array, control: Control) -> Optimum:
    """Minimize the criterion over theta and the negative entries of `sp`."""
    score = Score(problem, criterion, sp, control)
    at, information = problem.start()
    x = np.concatenate([problem.penalty.balance(information)[sp < 0], at.theta])
    point = _first_point(score, x, at)
    bounds = point.x - REACH, point.x + REACH
    if point.state.fit.converged:
        found = score.minimize(point, bounds, score.first_hessian(point))
    else:
        found = Minimum(point, 0, "the coefficients did not converge")
    trial = found.point.state
    return Optimum(
        fit=trial.fit,
        theta=trial.theta,
        score=found.point.value,
        iterations=found.iterations,
        failure=found.failure,
        met_undefined=score.met_undefined,
        start_information=information,
    )


def _first_point(score: Score, x: Array, at: Expansion) -> Point:
    """The score at x or, if it does not exist there, with heavier penalties."""
    problem, n_rho = score.problem, (score.sp < 0).sum()
    unconverged = None
    for extra in (0, 4, 8, 16) if n_rho else (0,):
        heavier = x + extra * (np.arange(len(x)) < n_rho)
        fit = score.fit(heavier, at)
        if fit is None:
            continue
        if score.criterion.estimates_scale:
            heavier = np.append(heavier, np.log(problem.rough_scale(fit.at)))
        point = score.point(heavier, fit)
        if point is not None and fit.converged:
            return point
        unconverged = unconverged or point
    if unconverged is None:
        criterion = score.criterion
        raise FitError(f"The {criterion.name} score does not exist. {criterion.undefined_remedy}")
    return unconverged
