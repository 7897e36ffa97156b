"""The nested optimization: for each trial of rho = log sp and theta, a fit and its score."""

from dataclasses import dataclass

import numpy as np

from gamncv import progress
from gamncv.arrays import Array, Mask
from gamncv.errors import FitError
from gamncv.fitting.bfgs import NEGLIGIBLE, Minimum, Point, bfgs
from gamncv.fitting.control import Control
from gamncv.fitting.criterion import Criterion, Gradient, Partials, gradient
from gamncv.fitting.newton import Fit, newton
from gamncv.fitting.problem import Expansion, Problem
from gamncv.fitting.scout import Proposal, Scout

REACH = 25.0
"""How far rho and theta may move from their starts: a term is long since flat or unpenalized."""
FLAT = 1e-4
"""A rho is flat once a unit of it moves beta by a squared standard error of less than this."""
SCOUTING_ROUNDS = 6
SCOUT_WIDTH = 800
"""Beyond so many coefficients, the scout's eigendecompositions cost more than they save."""
WORTH_SCOUTING = 0.05
"""Once the scout expects to gain less log likelihood than this, BFGS does better."""
SLACK = 1.0
"""Another valley is visited if the scout puts it no more than this much log likelihood higher."""
FAR_ROUGHER = 8.0
"""Degrees of freedom, in one term, between two minima that tell different stories."""
LEAP = 4.0
"""In rho: it leaves a cubic spline with about a third of its degrees of freedom."""
PROBES = (0.1, 0.3, 0.6, 1.0, 1.5, 2.0, 3.0, 4.5, 7.0)
"""Moves in rho, each way, that look past the jumps which constraints put in a score."""
PROBING_ROUNDS = 20
HOPELESS = 5.0
"""In log likelihood. A constraint that turns active takes about one unit off a score."""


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
    met_constraints: bool = False
    evaluations: int = 0
    least: float = np.inf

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
        self.met_constraints |= fit.active is not None
        V = self.criterion.partials(
            problem, fit if self.criterion.integrates else fit.held(), theta
        )
        if V is None or not np.isfinite(V.value):
            self.met_undefined = True
            return None
        self.evaluations, self.least = self.evaluations + 1, min(self.least, V.value)
        progress.stage(f"{self.criterion.name} {self.least:.8g} after {self.evaluations} trials")
        dV = gradient(problem, fit, theta, V)
        slope = np.concatenate([dV.rho[free], dV.theta])
        if not np.isfinite(slope).all():
            return None
        # The test of Wood (2025, section 3): d beta' H d beta = sp² beta'S H^-1 S beta.
        pull = (fit.sp[:, None] * problem.penalty.times(fit.beta))[free]
        pull = pull @ fit.on_face(fit.H).inverse_root
        flat = np.zeros(len(x), bool)
        phi = problem.rough_scale(fit.at)
        flat[: free.sum()] = (pull**2).sum(axis=1) < FLAT * phi
        # Noise comes from the inner tolerance, and from rounding the predictors and the sum.
        noise = V.unit * (1e-7 + 1e-5 * np.sqrt(fit.at.rounding / phi)) + 1e-13 * abs(V.value)
        return Point(x, V.value, slope, V.unit, noise, flat, Trial(fit, theta, V, dV))


@dataclass
class Search:
    """BFGS on the score, with a scout to find where to start it."""

    score: Score
    bounds: tuple[Array, Array]
    iterations: int = 0

    @property
    def n_rho(self) -> int:
        return int((self.score.sp < 0).sum())

    @property
    def scouting(self) -> bool:
        return self.score.problem.penalty.p <= SCOUT_WIDTH

    def run(self, point: Point) -> Minimum:
        found = self.descend(point)
        if self.scouting and _redundant(self.score.problem.penalty.diagonals > 0):
            # Moving one rho at a time ends in corners that only a joint move can leave.
            plain = self.settle(point)
            if plain.failure is None and plain.point.value < found.point.value:
                found = plain
        for _ in range(self.n_rho * self.scouting):
            if found.failure is not None or (better := self.better_valley(found.point)) is None:
                break
            found = self.descend(better)
        if self.score.met_constraints:
            found = self.across_faces(found)
        # Scores grow false minima once a degree of freedom has under two neighbourhoods to itself.
        crowded = 2 * self.score.criterion.neighbours * found.point.state.fit.edf
        return self.smoothest(found) if crowded > self.score.problem.rows.n else found

    def settle(self, point: Point, caution: float = 1) -> Minimum:
        """BFGS alone, from a first step that is `caution` times shorter than usual."""
        B, limits = caution * self.first_hessian(point, np.zeros(self.n_rho)), self.score.control
        return bfgs(self.score, point, B, self.bounds, limits.tolerance, limits.max_iterations)

    def across_faces(self, found: Minimum) -> Minimum:
        """Probe the real score along each rho, and descend again from any lower point.

        A score jumps or bends where the active constraints change, which stops BFGS, and the
        scout knows nothing of them. A point that no probe improves on counts as converged.
        """
        problem, limit = self.score.problem, self.score.control.max_iterations
        assert problem.constraints is not None
        bound = (problem.penalty.diagonals[self.score.sp < 0] > 0) @ problem.constraints.A.any(0)
        for _ in range(PROBING_ROUNDS):
            if self.iterations >= limit:
                return found
            point = found.point
            for j in range(len(point.x)) if found.failure else np.flatnonzero(bound):
                point = self.probe(point, int(j))
            if found.point.value - point.value < NEGLIGIBLE * point.unit:
                return Minimum(found.point, found.iterations, None)
            found = self.settle(point)
            self.iterations += 1 + found.iterations
        return Minimum(found.point, found.iterations, "the active constraints kept changing")

    def probe(self, origin: Point, j: int) -> Point:
        """The lowest point found along entry j. Each way ends where the score is far higher."""
        best = origin
        for sign in 1, -1:
            point = origin
            for move in PROBES:
                x = np.clip(origin.x + sign * move * np.eye(len(origin.x))[j], *self.bounds)
                if (reached := self.score(x, point)) is None:
                    break
                point, best = reached, reached if reached.value < best.value else best
                if point.value - best.value > HOPELESS * point.unit:
                    break
        return best

    def smoothest(self, found: Minimum) -> Minimum:
        """A far smoother minimum, if it loses under a unit of log likelihood for each degree of
        freedom saved. The rougher one is then nearly always a run of correlated noise."""
        best = found.point

        def worth(other: Point, leeway: float = 1) -> bool:
            saved = best.state.fit.edf - other.state.fit.edf
            return saved >= FAR_ROUGHER and other.value - best.value < leeway * saved * other.unit

        for step in LEAP * np.eye(len(best.x))[: self.n_rho]:
            x = np.minimum(best.x + step, self.bounds[1])
            fit = self.score.fit(x, best.state.fit.at)
            if fit is None or not fit.converged or best.state.fit.edf - fit.edf < FAR_ROUGHER:
                continue
            if (start := self.score.point(x, fit)) is not None and worth(start, leeway=2):
                other = self.settle(start, caution=4)  # a shallow valley is easily overshot
                if other.failure is None and worth(other.point):
                    return other
        return found

    def descend(self, point: Point) -> Minimum:
        """Follow the scout for as long as that pays, and then leave the rest to BFGS."""
        control, curvature = self.score.control, np.zeros(self.n_rho)
        rounds = min(SCOUTING_ROUNDS, control.max_iterations - self.iterations)
        for _ in range(rounds * self.scouting):
            proposal = self.scout(point).descend(point.x[: self.n_rho], sweeps=4)
            curvature = proposal.curvature
            if not proposal.gain > 0 or (reached := self.visit(proposal, point)) is None:
                break
            self.iterations += 1
            gain, point = (point.value - reached.value) / point.unit, reached
            if gain < WORTH_SCOUTING:
                break
        B, left = self.first_hessian(point, curvature), control.max_iterations - self.iterations
        found = bfgs(self.score, point, B, self.bounds, control.tolerance, left)
        self.iterations += found.iterations
        return found

    def better_valley(self, point: Point) -> Point | None:
        proposals = self.scout(point).other_valleys(point.x[: self.n_rho], SLACK)
        for proposal in sorted(proposals, key=lambda proposal: -proposal.gain):
            if (reached := self.visit(proposal, point)) is not None:
                return reached
        return None

    def visit(self, proposal: Proposal, point: Point) -> Point | None:
        """The score at a proposal, if it is lower there."""
        reached = self.score.evaluate(
            np.r_[proposal.rho, point.x[self.n_rho :]], point.state.fit.at
        )
        return reached if reached is not None and reached.value < point.value else None

    def scout(self, point: Point) -> Scout:
        problem, trial = self.score.problem, point.state
        sketch = self.score.criterion.sketch(problem, trial.fit, trial.theta, trial.partials)
        return Scout(
            sketch=lambda stops: (sketch(stops) + stops.along(trial.gradient.beta)) / point.unit,
            penalty=problem.penalty,
            at=trial.fit.at,
            sp=self.score.sp,
            bounds=(self.bounds[0][: self.n_rho], self.bounds[1][: self.n_rho]),
        )

    def first_hessian(self, point: Point, curvature: Array) -> Array:
        """The scout's curvatures, unless the slopes show more: scores are near exponential in rho.

        Every row informs on theta.
        """
        of_rho = np.where(curvature > 0, curvature, 0.05)
        of_theta = np.full(len(point.x) - self.n_rho, self.score.problem.rows.n / 8)
        return np.diag(np.maximum(point.unit * np.r_[of_rho, of_theta], np.abs(point.gradient) / 2))


def optimize(problem: Problem, criterion: Criterion, sp: Array, control: Control) -> Optimum:
    """Minimize the criterion over theta and the negative entries of `sp`."""
    score = Score(problem, criterion, sp, control)
    at, information = problem.start()
    x = np.concatenate([problem.penalty.balance(information)[sp < 0], at.theta])
    point = _first_point(score, x, at)
    search = Search(score, (point.x - REACH, point.x + REACH))
    if point.state.fit.converged:
        found = search.run(point)
    else:
        found = Minimum(point, 0, "the coefficients did not converge")
    trial = found.point.state
    return Optimum(
        fit=trial.fit,
        theta=trial.theta,
        score=found.point.value,
        iterations=search.iterations,
        failure=found.failure,
        met_undefined=score.met_undefined,
        start_information=information,
    )


def _redundant(touched: Mask) -> bool:
    """Whether some penalty touches no coordinate that the others do not, as in bs="sz"."""
    alone = touched & (touched.sum(axis=0) == 1)
    return bool((touched.any(axis=1) & ~alone.any(axis=1)).any())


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
