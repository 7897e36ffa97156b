"""The nested optimization: for each trial of rho = log sp and theta, a fit and its score."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.control import Control
from gamncv.errors import FitError
from gamncv.fit.bfgs import NEGLIGIBLE, Minimum, Point, bfgs, update
from gamncv.fit.criterion import Criterion, Gradient, Partials, gradient
from gamncv.fit.newton import Fit, Problem, TaylorExpansion, newton
from gamncv.fit.scoring import average_information, scoring
from gamncv.fit.singular import beyond_singular, searched_covariances
from gamncv.fit.surrogate import Candidate, GridSearch, SolutionPath
from gamncv.linalg.interface import Symmetric
from gamncv.runtime import report_stage

RANGE = 25.0
"""How far rho and theta may move from their starts: a term is long since flat or unpenalized."""
FLAT = 1e-4
"""A rho is flat once a unit of it moves beta by a squared standard error of less than this."""
GRID_ROUNDS = 6
SWEEPS, DEAR_SWEEPS = 4, 12
"""Through every rho, in one round."""
GRID_WIDTH = 800
"""Beyond so many coefficients, the grid search's eigendecompositions cost more than they save."""
MOST_ON_GRID = 20
DEAR_ROWS = 100_000
"""With more, any care in the grid search costs less than one more pass over the rows."""
CHEAP_ROWS = 5000
"""With fewer, a pass over the rows of a least squares problem costs less than a round of it."""
LEAST_GRID_GAIN = 0.05
"""Once the grid search expects to gain less log likelihood than this, BFGS does better."""
OFF_GRID_STEP = 1.5
"""The longest in rho that is taken beside the grid search, where no line search guards it."""
SLACK = 1.0
"""Another minimum is visited if the surrogate puts it at most this much log likelihood higher."""
FAR_ROUGHER = 8.0
"""Degrees of freedom, in one term, by which two minima must differ to count as different fits."""
LARGE_STEP = 4.0
"""In rho: it leaves a cubic spline with about a third of its degrees of freedom."""
PROBES = (0.1, 0.3, 0.6, 1.0, 1.5, 2.0, 3.0, 4.5, 7.0)
"""Moves in rho, each way, that look past the jumps which constraints put in a score."""
PROBING_ROUNDS = 20
SCAN = np.arange(-10.0, 8, 2)
"""In rho, from where a penalty balances the data: from almost no smoothing to almost a line."""
FAR_HIGHER = 5.0
"""In log likelihood. A constraint that turns active takes about one unit off a score."""


@dataclass(frozen=True)
class Evaluation:
    """Everything found at one rho and theta."""

    fit: Fit
    theta: Array
    partials: Partials
    gradient: Gradient

    @property
    def estimate(self) -> Fit:
        return self.partials.estimate or self.fit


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
    start_information: Symmetric
    lower_minimum: tuple[float, float] | None = None
    """The score and edf of a lower but far rougher minimum, if one was passed over."""
    hessian: Array | None = None
    """As far as the search learned it."""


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

    reach: ClassVar[float] = RANGE
    """How far theta may move from its start."""

    def __call__(self, x: Array, near: Point) -> Point | None:
        return self.evaluate(x, near.state.fit.at)

    def fit(self, x: Array, start: TaylorExpansion) -> Fit | None:
        free = self.sp < 0
        sp, theta = self.sp.copy(), x[free.sum() :][: len(start.theta)]
        sp[free] = np.exp(x[: free.sum()])
        if not np.array_equal(theta, start.theta):
            start = self.problem.expand(start.beta, theta)
        return newton(self.problem, sp, start, self.control.max_newton) if start.finite else None

    def evaluate(self, x: Array, start: TaylorExpansion) -> Point | None:
        fit = self.fit(x, start)
        return self.point(x, fit) if fit is not None and fit.converged else None

    def point(self, x: Array, fit: Fit) -> Point | None:
        problem, free = self.problem, self.sp < 0
        theta = x[free.sum() :]
        self.met_constraints |= fit.active is not None
        V = self.criterion.partials(
            problem, fit if self.criterion.integrates else fit.with_equalities(), theta
        )
        if V is None or not np.isfinite(V.value):
            self.met_undefined = True
            return None
        self.evaluations, self.least = self.evaluations + 1, min(self.least, V.value)
        report_stage(f"{self.criterion.name} {self.least:.8g} after {self.evaluations} trials")
        dV = gradient(problem, fit, theta, V)
        slope = np.concatenate([dV.rho[free], dV.theta])
        if not np.isfinite(slope).all():
            return None
        # The test of Wood (2025, section 3): d beta' H d beta = sp² beta'S H^-1 S beta.
        slopes = problem.penalty.slopes(fit.sp, fit.beta)[free]
        moves = np.vecdot(slopes, fit.reduced(fit.H).solve(slopes.T).T) if len(slopes) else 0.0
        flat = np.zeros(len(x), bool)
        phi = problem.rough_scale(fit.at)
        flat[: free.sum()] = moves < FLAT * phi
        # Noise comes from the inner tolerance, and from rounding the predictors and the sum.
        noise = V.unit * (1e-7 + 1e-5 * np.sqrt(fit.at.rounding / phi)) + 1e-13 * abs(V.value)
        return Point(x, V.value, slope, V.unit, noise, flat, Evaluation(fit, theta, V, dV))

    def theta_curvature(self, point: Point) -> Array:
        """A first guess at it. Every row informs on theta."""
        return np.eye(len(point.state.theta)) * self.problem.data.n / 8


@dataclass
class Search:
    """BFGS on the score, with a grid search to find where to start it."""

    score: Score
    bounds: tuple[Array, Array]
    iterations: int = 0
    passed_over: Point | None = None
    paths: dict[bytes, SolutionPath] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.score.criterion.estimates_scale and (least := self.score.problem.min_scale):
            self.bounds[0][-1] = np.log(least)

    @property
    def n_rho(self) -> int:
        return int((self.score.sp < 0).sum())

    @cached_property
    def on_grid(self) -> list[int]:
        """The entries of rho that the grid search moves.

        In a large model they are those of a few small terms, unless scoring has settled them.
        """
        problem, criterion = self.score.problem, self.score.criterion
        if type(criterion).surrogate is Criterion.surrogate:
            return []
        if suits_grid(problem):
            return list(range(self.n_rho))
        dense = len(problem.layout.border) if problem.layout else problem.penalty.p
        if criterion.integrates or dense > GRID_WIDTH or self.n_rho > MOST_ON_GRID:
            return []
        small = np.count_nonzero(problem.penalty.diagonals, axis=1) <= dense
        return np.flatnonzero((small & problem.penalty.multiplies)[self.score.sp < 0]).tolist()

    @cached_property
    def off_grid(self) -> Mask:
        """The other entries of rho, among those of x."""
        others = np.arange(len(self.bounds[0])) < self.n_rho
        others[self.on_grid] = False
        return others

    @property
    def has_surrogate(self) -> bool:
        return bool(self.on_grid)

    @property
    def goes_on_in_roots(self) -> bool:
        return bool(searched_covariances(self.score.problem, self.score.sp < 0))

    @property
    def iterations_left(self) -> int:
        """For BFGS in rho, which may crawl towards a singular covariance, and so gets only half."""
        left = self.score.control.max_iterations - self.iterations
        return (left + 1) // 2 if self.goes_on_in_roots else left

    def run(self, point: Point) -> Minimum:
        found = self.descend(point)
        touched = self.score.problem.penalty.diagonals > 0
        if self.has_surrogate and not starts_by_scoring(self.score.problem) and _redundant(touched):
            # Moving one rho at a time ends in corners that only a joint move can leave.
            plain = self.quasi_newton(point)
            if plain.failure is None and plain.point.value < found.point.value:
                found = plain
        found = self.past_other_minima(found)
        if self.score.criterion.extrapolates:
            found = self.scanned(found)
        found = self.past_obstacles(found, point)
        # Scores grow false minima once a degree of freedom has under two neighbourhoods to itself.
        crowded = 2 * self.score.criterion.neighbours * found.point.state.fit.edf
        return self.smoothest(found) if crowded > self.score.problem.data.n else found

    def past_other_minima(self, found: Minimum) -> Minimum:
        for _ in range(self.n_rho * self.has_surrogate):
            if found.failure is not None or (better := self.better_minimum(found.point)) is None:
                break
            found = self.descend(better)
        return found

    def scanned(self, found: Minimum) -> Minimum:
        """Try the real score all along each rho, and descend again from any lower point."""
        score = replace(self.score)  # where it is undefined is then no obstacle to report
        for j in self.on_grid:
            if found.failure is not None or self.iterations_left <= 0:
                break
            here, lower, upper = found.point, self.bounds[0][j], self.bounds[1][j]
            best, x = here, here.x.copy()
            for rho in np.unique(np.maximum(upper - RANGE + SCAN, lower)):
                x[j] = rho
                if (reached := score(x.copy(), here)) and reached.value < best.value:
                    best = reached
            if here.value - best.value > NEGLIGIBLE * here.unit:
                other = self.descend(best)
                found = found if other.failure else other
        return found

    def past_obstacles(self, found: Minimum, origin: Point) -> Minimum:
        """BFGS stops where the active constraints change, and where a covariance turns singular."""
        score, problem = self.score, self.score.problem
        if score.met_constraints:
            found = self.across_active_sets(found)
        left = score.control.max_iterations - self.iterations
        if left <= 0 or not self.goes_on_in_roots:
            return found
        # Other criteria may have run far astray, so they begin again from what scoring gave.
        start = found.point if score.criterion.integrates else origin
        B = self.initial_hessian(start, np.zeros(self.n_rho)).diagonal()
        control = replace(score.control, max_iterations=left)
        moved = beyond_singular(score, problem, score.sp < 0, found, start, B, self.bounds, control)
        self.iterations += moved.iterations - found.iterations
        return moved

    def quasi_newton(self, point: Point, caution: float = 1) -> Minimum:
        """BFGS alone, from a first step that is `caution` times shorter than usual."""
        B, limits = caution * self.initial_hessian(point, np.zeros(self.n_rho)), self.score.control
        return bfgs(self.score, point, B, self.bounds, limits.tolerance, limits.max_iterations)

    def across_active_sets(self, found: Minimum) -> Minimum:
        """Probe the real score along each rho, and descend again from any lower point.

        A score jumps or bends where the active constraints change, which stops BFGS, and the
        grid search knows nothing of them. A point that no probe improves on counts as converged.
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
            found = self.quasi_newton(point)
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
                if point.value - best.value > FAR_HIGHER * point.unit:
                    break
        return best

    def smoothest(self, found: Minimum) -> Minimum:
        """A far smoother minimum, if it loses under a unit of log likelihood for each degree of
        freedom saved. The rougher one is then nearly always a run of correlated noise."""
        best = found.point

        def worth(other: Point, leeway: float = 1) -> bool:
            saved = best.state.fit.edf - other.state.fit.edf
            return saved >= FAR_ROUGHER and other.value - best.value < leeway * saved * other.unit

        for step in LARGE_STEP * np.eye(len(best.x))[: self.n_rho]:
            x = np.minimum(best.x + step, self.bounds[1])
            fit = self.score.fit(x, best.state.fit.at)
            if fit is None or not fit.converged or best.state.fit.edf - fit.edf < FAR_ROUGHER:
                continue
            if (start := self.score.point(x, fit)) is not None and worth(start, leeway=2):
                other = self.quasi_newton(start, caution=4)  # a shallow minimum is easily overshot
                if other.failure is not None or not worth(other.point):
                    continue
                if other.point.value <= best.value:
                    return other
                if self.score.control.prefer_smoother:
                    self.passed_over = best
                    return other
        return found

    def descend(self, point: Point) -> Minimum:
        """Follow the grid search for as long as that pays, and then leave the rest to BFGS."""
        problem, control, n_rho = self.score.problem, self.score.control, self.n_rho
        dear = problem.data.n > DEAR_ROWS
        cheap = problem.quadratic and not dear
        cheap &= self.score.criterion.integrates or problem.data.n <= CHEAP_ROWS
        curvature, steps = np.zeros(n_rho), list[tuple[Array, Array]]()
        rounds = min(GRID_ROUNDS, control.max_iterations - self.iterations)
        for _ in range(rounds * self.has_surrogate):
            candidate = self.grid_search(point, dear).descend(
                point.x[:n_rho], DEAR_SWEEPS if dear else SWEEPS
            )
            curvature = candidate.curvature
            if not candidate.gain > 0:
                break
            if self.off_grid.any():
                B = self.learned_hessian(point, curvature, steps)
                candidate = self.with_step_off_grid(candidate, point, B)
            if (reached := self.visit(candidate, point)) is None:
                break
            step, change = reached.x - point.x, reached.gradient - point.gradient
            steps.append((step * self.off_grid, change * self.off_grid))
            if not (gain := (point.value - reached.value) / point.unit) > 0:
                break
            # The surrogate's slopes fell to zero. How far the score's did corrects its curvatures.
            fall = -change[:n_rho] / point.gradient[:n_rho]
            curvature = curvature * np.where(np.abs(fall - 1) < 0.5, fall, 1)
            self.iterations, point = self.iterations + 1, reached
            if gain < LEAST_GRID_GAIN or (cheap and _settled(point, curvature)):
                break
        B = self.learned_hessian(point, curvature, steps)
        found = bfgs(self.score, point, B, self.bounds, control.tolerance, self.iterations_left)
        self.iterations += found.iterations
        return found

    def with_step_off_grid(self, candidate: Candidate, point: Point, B: Array) -> Candidate:
        """The entries of rho that the grid search leaves alone take a quasi-Newton step."""
        j, rho = np.flatnonzero(self.off_grid), candidate.rho.copy()
        step = np.linalg.lstsq(B[np.ix_(j, j)], -point.gradient[j])[0]
        step /= max(np.abs(step).max() / OFF_GRID_STEP, 1)
        rho[j] = np.clip(rho[j] + step, self.bounds[0][j], self.bounds[1][j])
        return candidate._replace(rho=rho)

    def better_minimum(self, point: Point) -> Point | None:
        correlated = self.score.criterion.neighbours > 0
        candidates = self.grid_search(point).other_minima(point.x[: self.n_rho], SLACK, correlated)
        for candidate in sorted(candidates, key=lambda candidate: -candidate.gain):
            if (reached := self.visit(candidate, point)) and reached.value < point.value:
                return reached
        return None

    def visit(self, candidate: Candidate, point: Point) -> Point | None:
        x = np.r_[candidate.rho, point.x[self.n_rho :]]
        return self.score.evaluate(x, point.state.fit.at)

    def grid_search(self, point: Point, precise: bool = False) -> GridSearch:
        problem, trial = self.score.problem, point.state
        surrogate = self.score.criterion.surrogate(problem, trial.fit, trial.theta, trial.partials)
        assert surrogate is not None
        return GridSearch(
            surrogate=lambda path: (surrogate(path) + path.along(trial.gradient.beta)) / point.unit,
            penalty=problem.penalty,
            at=trial.fit.at,
            sp=self.score.sp,
            bounds=(self.bounds[1][: self.n_rho] - 2 * RANGE, self.bounds[1][: self.n_rho]),
            least=self.bounds[0][: self.n_rho],
            searched=self.on_grid,
            precise=precise,
            paths=self.paths if problem.quadratic else {},
        )

    def learned_hessian(
        self, point: Point, curvature: Array, steps: list[tuple[Array, Array]]
    ) -> Array:
        """Updated by some steps in x, each with the change that it made in the gradient."""
        B = self.initial_hessian(point, curvature)
        for step, change in steps:
            B = update(B, step, change)
        return B

    def initial_hessian(self, point: Point, curvature: Array, near: bool = False) -> Array:
        """The surrogate's curvatures or else REML's, unless the slopes show more: scores are near
        exponential. `near` the optimum, REML's are good for any model."""
        problem, n_rho, fit = self.score.problem, self.n_rho, point.state.fit
        B = np.pad(self.score.theta_curvature(point), (n_rho, 0))
        if (suits_grid(problem) and not near) or not n_rho:
            B[:n_rho, :n_rho] = np.diag(np.where(curvature > 0, curvature, 0.05))
        else:
            B[:n_rho, :n_rho] = average_information(problem, fit, self.score.sp < 0)
            known = np.flatnonzero(curvature > 0)
            B[known] = B[:, known] = 0
            B[known, known] = curvature[known]
        B *= point.unit
        least = np.maximum(np.abs(point.gradient) / 2, 1e-8 * point.unit)
        return B + np.diag(np.maximum(least - B.diagonal(), 1e-8 * B.diagonal()))


def _settled(point: Point, curvature: Array) -> bool:
    """Whether the slopes in rho promise a negligible gain. Without a curvature, the score is taken
    to be an exponential."""
    slope = np.abs(point.gradient[: len(curvature)]) / point.unit
    return bool(np.sum(slope**2 / np.maximum(2 * curvature, slope + 1e-300)) < LEAST_GRID_GAIN)


def suits_grid(problem: Problem) -> bool:
    penalty = problem.penalty
    return problem.layout is None and penalty.p <= GRID_WIDTH and not penalty.nonlinear


def starts_by_scoring(problem: Problem) -> bool:
    """With many predictors the loss is far from quadratic, and the grid search would overshoot."""
    return problem.family.K > 2 or not suits_grid(problem)


def optimize(problem: Problem, criterion: Criterion, sp: Array, control: Control) -> Optimum:
    """Minimize the criterion over theta and the negative entries of `sp`."""
    score = Score(problem, criterion, sp, control)
    at, information = problem.start()
    balanced = rho = problem.penalty.balance(information)[free := sp < 0]
    fit, least = None, np.full(len(rho), -np.inf)
    if problem.first_beta is not None and problem.constraints is None:
        at = given if (given := problem.expand(problem.first_beta, at.theta)).finite else at
    if problem.first_sp is not None:
        rho = np.clip(np.log(problem.first_sp[free]), rho - RANGE, rho + RANGE)
    if problem.min_sp is not None:
        least = np.log(problem.min_sp[free])
        balanced, rho = np.maximum(balanced, least), np.maximum(rho, least)
    if free.any() and control.max_iterations and starts_by_scoring(problem):
        start = sp.copy()
        start[free] = np.exp(rho)
        if fit := scoring(problem, start, free, at, control.max_newton):
            if problem.family.multimodal:  # the first, heavy penalties may have led to a poor mode
                fresh = newton(problem, fit.sp, at, control.max_newton)
                if fresh.converged and fresh.at.penalized(fit.S) < fit.at.penalized(fit.S):
                    fit = fresh
            rho, at = np.maximum(np.log(fit.sp[free]), least), fit.at
            fit = fit if (rho > least).all() else None
    elif free.any() and control.max_iterations and problem.data.n > DEAR_ROWS:
        rho, at = _start_from_sample(score, rho, at, balanced, least)
    point = _first_point(score, np.r_[rho, at.theta], at, fit)
    centre = point.x + np.r_[balanced - rho, np.zeros(len(point.x) - len(rho))]
    search = Search(score, _bounds(centre, least))
    if point.state.fit.converged:
        found = search.run(point)
    else:
        found = Minimum(point, 0, "the coefficients did not converge")
    trial, lower = found.point.state, search.passed_over
    return Optimum(
        fit=trial.estimate,
        theta=trial.theta,
        score=found.point.value,
        iterations=search.iterations,
        failure=found.failure,
        met_undefined=score.met_undefined,
        start_information=information,
        lower_minimum=None if lower is None else (float(lower.value), lower.state.fit.edf),
        hessian=found.hessian,
    )


def resume(score: Score, start: Optimum) -> Optimum:
    """Minimize by BFGS from the optimum of a score that approximates this one."""
    problem, free, control = score.problem, score.sp < 0, score.control
    x = np.r_[np.log(start.fit.sp[free]), start.theta]
    if (point := score.evaluate(x, start.fit.at)) is None:
        failure = (
            f"the {score.criterion.name} score does not exist where its approximation is least"
        )
        return replace(start, failure=start.failure or failure, met_undefined=True)
    least = np.zeros(0) if problem.min_sp is None else np.log(problem.min_sp[free])
    reach = np.where(np.arange(len(x)) < free.sum(), RANGE, score.reach)
    search = Search(score, _bounds(x, least, reach))
    B = search.initial_hessian(point, np.zeros(search.n_rho), near=True)
    if problem.coordinates.latent and start.hessian is not None:
        B = start.hessian
    found = bfgs(score, point, B, search.bounds, control.tolerance, search.iterations_left)
    search.iterations = found.iterations
    found = search.past_obstacles(search.past_other_minima(found), point)
    end = found.point
    if score.criterion.unsettled(end.state.partials):  # an inner search goes on from there
        end = score(end.x, end) or end
    return replace(
        start,
        fit=end.state.estimate,
        theta=end.state.theta,
        score=end.value,
        iterations=start.iterations + search.iterations,
        failure=found.failure,
        met_undefined=score.met_undefined,
    )


def _bounds(centre: Array, least: Array, reach: Array | float = RANGE) -> tuple[Array, Array]:
    """`least` bounds the first entries, which are rho."""
    lower = centre - reach
    lower[: len(least)] = np.maximum(lower[: len(least)], least)
    return lower, centre + reach


def _redundant(touched: Mask) -> bool:
    """Whether some penalty touches no coordinate that the others do not, as in bs="sz"."""
    alone = touched & (touched.sum(axis=0) == 1)
    return bool((touched.any(axis=1) & ~alone.any(axis=1)).any())


def _start_from_sample(
    score: Score, rho: Array, at: TaylorExpansion, centre: Array, least: Array
) -> tuple[Array, TaylorExpansion]:
    """A round of the grid search on an estimate of the score, which saves a pass over the data."""
    criterion = score.criterion.on_sample()
    if criterion is None or criterion.estimates_scale or score.problem.constraints is not None:
        return rho, at
    rough = replace(score, criterion=criterion)
    search = Search(rough, _bounds(centre, least))
    if not search.has_surrogate or (point := rough.evaluate(np.r_[rho, at.theta], at)) is None:
        return rho, at
    return search.grid_search(point).descend(rho, DEAR_SWEEPS).rho, point.state.fit.at


def _first_point(score: Score, x: Array, at: TaylorExpansion, known: Fit | None) -> Point:
    """The score at x, whose fit may be known; or if it does not exist, with heavier penalties."""
    problem, n_rho = score.problem, (score.sp < 0).sum()
    unconverged = None
    for extra in (0, 4, 8, 16) if n_rho else (0,):
        heavier = x + extra * (np.arange(len(x)) < n_rho)
        fit = known if known and not extra else score.fit(heavier, at)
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
