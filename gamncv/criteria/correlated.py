"""REML and ML in the parameters t of a process, which are searched together with the sp.

Gaussian errors are whitened, so t acts on the loss, and the score's slope in it is

    (dL / phi + d log|C| / 2) / gamma + tr(H^-1 dH) / 2.

A latent process is penalized, and there t is among the sp. Either score may have several minima in
t, so this module also says where to start.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.control import Control
from gamncv.correlation.error_model import STRONG, WEAK, ErrorModel
from gamncv.correlation.structures import DISCRETE
from gamncv.criteria.reml import REML
from gamncv.errors import FitError, listing
from gamncv.families.tweedie import PowerVariance
from gamncv.fit.bfgs import NEGLIGIBLE, Point
from gamncv.fit.newton import Problem, TaylorExpansion
from gamncv.fit.search import Optimum, Score, optimize, resume
from gamncv.fit.whitened import LossSlopes, loss_slopes, whitened
from gamncv.linalg.factorizations import Cholesky, symmetric

T_RANGE = 12.0
"""How far t may move from its start: a correlation is then 1, or a nugget 0, to five digits."""
CURVATURE_STEP = 1e-3
FLAT = 1e-3
"""A smaller curvature of the score leaves a parameter without a useful interval."""
STAYED, VAGUE = 0.01, 5.0
"""An entry of t is stuck if it has moved less than the one, with a standard error of the other."""
MANY_ROWS, NO_NUGGET = 2000, 1e-4
"""With more rows, a smaller nugget is known to be none, however vague its logit."""
MOST_SITES, DOUBLINGS = 500, 2 ** np.arange(9)
"""The sites, and the numbers of their neighbours, that starting values are taken from."""
CLUSTERED = 8
"""Twice as many neighbours reach twice as far at most, unless they lie in another cluster."""
LEAST_SCALE = 0.005
"""As a share of that without the latent process."""
PROMISING = 3.0
"""A start is worth a search for its smoothing parameters if it is within this much of the best."""


@dataclass
class Whitened:
    """The problem at one t."""

    raw: Problem
    errors: ErrorModel
    whitener: Any

    @cached_property
    def problem(self) -> Problem:
        return whitened(self.raw, self.whitener, self.errors.sites.group)

    def expansion(self, beta: Array) -> TaylorExpansion:
        """The loss is quadratic, so one pass over the rows serves for every beta."""
        vars(self)["_at"] = at = self.problem.expand(beta, np.zeros(0), vars(self).get("_at"))
        return at

    def slopes(self, beta: Array) -> LossSlopes:
        if "_slopes" not in vars(self):
            group, slopes = self.errors.sites.group, self.whitener.slopes
            vars(self)["_slopes"] = loss_slopes(self.raw, self.problem, slopes, group, beta)
        return vars(self)["_slopes"]


@dataclass(kw_only=True)
class WhitenedScore(Score):
    """Its `problem` has the rows as they are, and its theta is the free part of t."""

    errors: ErrorModel
    _recent: dict[bytes, Whitened | None] = field(default_factory=dict)

    reach = T_RANGE

    def errors_at(self, theta: Array) -> ErrorModel:
        t = self.errors.t.copy()
        t[self.errors.free] = theta
        return self.errors.at(t)

    def given(self, theta: Array, slopes: bool = True) -> Whitened | None:
        """None where the correlation matrix is singular."""
        if not slopes or (key := theta.tobytes()) not in self._recent:
            whitener = (errors := self.errors_at(theta)).whitener_with(slopes)
            found = Whitened(self.problem, errors, whitener) if whitener else None
            if not slopes:
                return found
            if len(self._recent) > 1:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = found
        return self._recent[key]

    def evaluate(self, x: Array, start: TaylorExpansion) -> Point | None:
        rho, theta = np.split(x, [(self.sp < 0).sum()])
        if (given := self.given(theta)) is None:
            return None
        plain = Score(given.problem, self.criterion, self.sp, self.control)
        point = plain.evaluate(rho, given.expansion(start.beta))
        self.met_constraints |= plain.met_constraints
        if point is None:
            return None
        assert isinstance(self.criterion, REML)
        fit, V, gamma = point.state.fit, point.state.partials, self.criterion.gamma
        phi, slope = self.criterion.scale(given.problem, fit, np.zeros(0)), []
        for dL, of_root in zip(given.slopes(fit.beta).losses, given.whitener.slopes, strict=True):
            direct = (dL.moved_to(fit.beta).value / phi + of_root.log_det / 2) / gamma
            slope.append(direct + V.H_weight * V.H.trace_with(dL.hessian))
        if not np.isfinite(slope).all():
            return None
        gradient, flat = np.r_[point.gradient, slope], np.r_[point.flat, [False] * len(theta)]
        state = replace(point.state, theta=theta)
        return replace(point, x=x, gradient=gradient, flat=flat, state=state)

    def theta_curvature(self, point: Point) -> Array:
        given = self.given(point.state.theta)
        assert given is not None
        information = given.slopes(point.state.fit.beta).information
        return information + 1e-3 * np.eye(len(information))

    def best_sp(self, theta: Array) -> Optimum | None:
        if (given := self.given(theta, slopes=False)) is None:
            return None
        return replace(optimize(given.problem, self.criterion, self.sp, self.control), theta=theta)

    def value(self, theta: Array, near: Optimum) -> float:
        """At the smoothing parameters of another point."""
        if (given := self.given(theta, slopes=False)) is None:
            return np.inf
        plain = Score(given.problem, self.criterion, self.sp, self.control)
        point = plain.evaluate(np.log(near.fit.sp[self.sp < 0]), given.expansion(near.fit.beta))
        return np.inf if point is None else point.value


class End(NamedTuple):
    """Of the search from one start."""

    optimum: Optimum
    root: Array
    """Of theta's covariance."""
    stuck: Mask
    """Which entries stayed at their start, because the score does not depend on them there."""
    conclusive: bool
    """Whether another start is unlikely to end lower. A straight line under strong correlation can
    hide a curve under weaker correlation, and a poorly determined parameter may have another
    minimum."""

    @classmethod
    def of(cls, score: WhitenedScore, start: Optimum, optimum: Optimum) -> Self:
        x = np.r_[np.log(optimum.fit.sp[score.sp < 0]), optimum.theta]
        here, hessian = score.evaluate(x, optimum.fit.at), np.zeros((len(x), len(x)))
        for j, step in enumerate(CURVATURE_STEP * np.eye(len(x))):
            if here and (there := score(x + step, here)):
                hessian[j] = (there.gradient - here.gradient) / CURVATURE_STEP
        root = covariance_root(symmetric(hessian))[-len(start.theta) :]
        errors, stayed = np.linalg.norm(root, axis=1), np.abs(optimum.theta - start.theta) < STAYED
        settled = here is not None and not (optimum.failure or here.flat.any())
        doubts = errors.copy()
        if score.problem.data.n > MANY_ROWS and score.errors_at(optimum.theta).noise < NO_NUGGET:
            doubts[np.array([*score.errors.parameters()])[score.errors.free] == "nugget"] = 0
        return cls(optimum, root, stayed & (errors > VAGUE), settled and doubts.max() < 1)


def covariance_root(hessian: Array, flat: float = FLAT) -> Array:
    curvatures, axes = np.linalg.eigh(hessian)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), flat))


def with_errors(
    raw: Problem, errors: ErrorModel, criterion: REML, sp: Array, control: Control
) -> tuple[ErrorModel, Problem, Optimum]:
    """The estimated errors, the problem that they whiten, and the optimum in the sp."""
    score = WhitenedScore(raw, criterion, sp, control, errors=errors)
    first, *others = _starts(score)
    found = End.of(score, first, resume(score, first))
    for start in () if found.conclusive else others:
        end = resume(score, start)
        gain = found.optimum.score - end.score
        if gain > (-NEGLIGIBLE if found.stuck.any() else 1e-6):
            other = End.of(score, start, end)
            found = found if other.stuck.any() and gain < NEGLIGIBLE else other
    optimum, root = found.optimum, np.zeros((len(errors.t), found.root.shape[1]))
    failure = optimum.failure and f"{optimum.failure}, in the search for the correlation"
    if found.stuck.any():
        names = listing([*compress(compress(errors.parameters(), errors.free), found.stuck)])
        failure = f"the search for {names} never left its start, where the likelihood is flat"
    given, root[errors.free] = score.given(optimum.theta, slopes=False), found.root
    assert given is not None
    errors = given.errors.revised(root=root, failure=failure)
    vars(errors)["whitener"] = given.whitener
    return errors, given.problem, replace(optimum, theta=np.zeros(0), failure=None)


def _starts(score: WhitenedScore) -> list[Optimum]:
    """The best first, each with its best smoothing parameters."""
    errors, free = score.errors, score.errors.free
    near = Neighbours.of(errors) if errors.correlated and not errors.structure.fixed else None
    tried = near.usual_starts() if near else [errors.t]
    if not (found := [optimum for t in tried if (optimum := score.best_sp(t[free]))]):
        raise FitError(
            f"The correlation matrix of {errors.structure!r} is singular at every start. Add "
            "nugget=TRUE."
        )
    best = min(found, key=lambda optimum: optimum.score)
    for t in near.suggested(_residuals(score.problem, best.fit.at)) if near else ():
        promising = score.value(t[free], best) < best.score + PROMISING
        if promising and (optimum := score.best_sp(t[free])):
            found.append(optimum)
    return sorted(found, key=lambda optimum: optimum.score)


def latent_starts(errors: ErrorModel, problem: Problem) -> list[Array]:
    """The likeliest first, judged by the residuals of a fit without the process."""
    if errors.structure.fixed or errors.structure.kind == "corCompSymm":
        return [errors.t]
    near = Neighbours.of(errors)
    usual, given = near.usual_starts(), int(bool(errors.structure.value))
    return [
        *usual[:given],
        near.clearest(_residuals(problem, _without_process(problem))),
        *usual[given:],
    ]


def least_scale(problem: Problem) -> float:
    """Where some responses are exactly zero, Laplace's approximation can rise without limit as the
    scale falls and the process takes its place. The likelihood does not, so the search stops."""
    if not isinstance(problem.family, PowerVariance) or problem.scale or problem.data.whole.y.all():
        return 0.0
    return LEAST_SCALE * problem.rough_scale(_without_process(problem))


def _without_process(problem: Problem) -> TaylorExpansion:
    """One Newton step on the dense terms, under penalties that balance the data."""
    at, information = problem.start()
    assert problem.layout is not None
    beta, j = np.zeros(len(at.beta)), problem.layout.border
    beta[j] = at.beta[j]
    at = problem.expand(beta, at.theta)
    S = problem.penalty.matrix(np.exp(problem.penalty.balance(information)), information)
    beta = beta.copy()
    if at.finite:
        beta[j] -= Cholesky.of_nearest((at.hessian + S).block(j)).solve((at.gradient + S @ beta)[j])
    return moved if (moved := problem.expand(beta, at.theta)).value < at.value else at


def is_conclusive(errors: ErrorModel, own: Array) -> bool:
    """Whether a latent process's neighbours have some correlation, and not so much that it is a
    constant. On few sites, a correlation that ends abruptly often gives several minima."""
    sites = errors.merged()[0]
    if errors.structure.kind in ("corGaus", "corSpher") and len(sites.group) < MOST_SITES:
        return False
    far = float(np.ptp(sites.points, axis=0).max())
    near, across = errors.process.correlations(own, np.round([sites.spacing(1), far], 12))[0]
    return abs(near) > 0.05 and across < 0.99


def _residuals(problem: Problem, at: TaylorExpansion) -> Array:
    """Not whitened, and with a mean square of one."""
    rows = problem.data.whole.chunk()
    L = rows.expand(problem.loss, rows.eta(at.beta), at.theta, order=2)
    expected = problem.family.information(rows.eta(at.beta), at.theta)
    W = np.abs(L.W).mean() if expected is None else rows.w * expected[0, 0]
    e = -L.g[0] / np.sqrt(np.maximum(W, 1e-300))
    return e / (np.sqrt(np.mean(e**2)) or 1.0)


class Neighbours(NamedTuple):
    """Some sites, each with those that are nearest to it, as `Sites.nearest` gives them."""

    errors: ErrorModel
    rows: Array
    others: Array
    apart: Array

    @classmethod
    def of(cls, errors: ErrorModel) -> Self:
        return cls(errors, *errors.sites.nearest(DOUBLINGS[-1], MOST_SITES))

    def usual_starts(self) -> list[Array]:
        """Any given value, weak and strong correlation between neighbours, and weak correlation
        between any clusters of sites."""
        errors, spacing = self.errors, _usual(self.apart[:, 0])
        found = [errors.t] * bool(errors.structure.value)
        found += [errors.start(WEAK, spacing), errors.start(STRONG, spacing)]
        reaches = [_usual(x) for x in self.apart.T[DOUBLINGS - 1] if np.isfinite(x).any()]
        found += [errors.start(WEAK, b) for a, b in pairwise(reaches) if b > CLUSTERED * a]
        if errors.structure.kind in DISCRETE and spacing > 1:  # no slope then leads across zero
            found.append(errors.start(-WEAK, spacing))
        return found

    def _products(self, e: Array) -> Array:
        return np.where(np.isfinite(self.apart), e[self.rows, None] * e[self.others], np.nan)

    def suggested(self, e: Array) -> Iterator[Array]:
        """By residuals. The first matches their correlation between the very nearest sites. A
        nugget can hide that, and then the second is the `clearest`."""
        if not (close := self.apart[:, 0] <= _usual(self.apart[:, 0])).any():
            return
        if abs(r := self._products(e)[close, 0].mean()) > 0.05:
            yield self.errors.start(np.clip(r, -0.99, 0.99), _usual(self.apart[close, 0]))
        if self.errors.structure.nugget:
            yield self.clearest(e)

    def clearest(self, e: Array) -> Array:
        """It matches the correlation among as many neighbours as show it most clearly."""
        products = self._products(e)
        sums, pairs = np.nansum(products, axis=0).cumsum(), np.isfinite(products).sum(0).cumsum()
        z = sums / np.sqrt(np.maximum(pairs, 1))
        if self.errors.structure.kind in DISCRETE and -z[0] > max(z.max(), 2):
            return self.errors.start(-0.5, _usual(self.apart[:, 0]))
        r = sums[k := np.argmax(z)] / max(pairs[k], 1)
        return self.errors.start(0.5, _usual(self.apart[:, k]), np.clip(1 - r / 0.7, 0.05, 0.95))


def _usual(distances: Array) -> float:
    finite = distances[np.isfinite(distances)]
    return float(np.median(finite)) if len(finite) else 1.0
