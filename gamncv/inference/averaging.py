"""A fit averaged over the processes that its errors might follow, and over its smoothness.

When correlation is strong, the data say little about how much of what they show is signal, and any
one choice gives bands that are too narrow. So each is weighted by its restricted likelihood.

What is reported is still one model: the penalized fit under the most probable process, with the
degrees of freedom that each penalty leaves on average, if a curve has the benefit of the doubt. Its
covariance is the posterior mean of its squared error. docs/method.md states the whole method.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, logsumexp, softmax

from gamncv.arrays import Array, Index
from gamncv.control import Control
from gamncv.criteria.integration import random_coefficients
from gamncv.criteria.methods import Method
from gamncv.families import Elf
from gamncv.fit.criterion import Criterion
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, Problem
from gamncv.fit.search import Optimum, Score, optimize
from gamncv.inference.places import Places
from gamncv.inference.posterior import Posterior, Uncertainty
from gamncv.inference.significance import Test
from gamncv.inference.smoothness import LONGEST_PATH, Smoothness, with_shrinkage
from gamncv.inference.weighing import DOUBT, NEGLIGIBLE, Node, Weighing, Whitened, log_weights
from gamncv.inference.working import Component, Rows, standardized
from gamncv.linalg.dense import DenseCovariance
from gamncv.linalg.factorizations import Cholesky, positive_root, symmetric, unit_columns
from gamncv.linalg.interface import Symmetric

SETTLED, MOST_LINEARIZATIONS = 0.5, 4
"""The model is linearized again until the fit moves by less than this many standard errors."""
SLIGHT = 0.002
"""Nodes with less of the weight are left out of the moments."""
AT_BOUNDARY = 0.65
"""About how often REML finds a spline's variance to be zero, when it is. That is more than the
half of large sample theory, since only a few directions inform on the variance."""


@dataclass(frozen=True, eq=False)
class Linearized:
    """The ordinary fit at some sp, and the linear model that stands for it."""

    smoothness: Smoothness
    score: Score
    optimum: Optimum
    rows: list[Rows]

    @classmethod
    def at(
        cls, model: Model, smoothness: Smoothness, sp: Array, control: Control, near: Node | None
    ) -> Self:
        """A node of a like model says how uncertain the coefficients are."""
        problem = smoothness.problem  # QNCV, for any parameters of the family, always exists
        criterion = Method("NCV" if problem.quadratic else "QNCV").criterion(model, problem)
        optimum = optimize(problem, criterion, sp, control)
        V = near.smoothed.H.selected_inverse * near.smoothed.scale if near else None
        score = Score(problem, criterion, sp, control)
        return cls(smoothness, score, optimum, standardized(problem, optimum.fit.at, V))

    @cached_property
    def information(self) -> Symmetric:
        """If the rows were independent."""
        first, *rest = (rows.squares()[2] for rows in self.rows)
        return sum(rest, first)

    @cached_property
    def scale(self) -> float:
        return Posterior.of(self.smoothness.problem, self.optimum).scale

    @cached_property
    def _at_the_knee(self) -> dict[int, Symmetric]:
        """For each curve whose sp was given, a weight on the directions that it shrinks by half."""
        smoothness, G, sp = self.smoothness, self.information, self.optimum.fit.sp
        H = (G + smoothness.penalty.matrix(sp, G)).nearest_factor()
        held = np.flatnonzero((smoothness.given > 0) & ~smoothness.variances).tolist()
        return {j: H.sandwich(smoothness.penalty.matrix(sp, G, j)) for j in held}

    def held(self, G: Symmetric) -> Array:
        """The given sp, for whitened rows that have the information G. A curve keeps its degrees of
        freedom, and a random effect its variance."""
        given = self.smoothness.given
        if not (given > 0).any():
            return given
        found = given / self.scale
        for j, M in self._at_the_knee.items():
            found[j] = given[j] * M.trace_with(G) / (M.trace_with(self.information) or 1.0)
        return found

    def reported(self, best: Node, shrinkage: Array) -> "Reported":
        """The fit under one process whose penalties take these degrees of freedom."""
        smoothness, smoothed, problem = self.smoothness, best.smoothed, self.smoothness.problem
        penalty, given, curves = smoothness.penalty, smoothness.given, ~smoothness.variances
        G, G0 = smoothed.at.hessian, self.information
        own = with_shrinkage(penalty, G, smoothed.sp, shrinkage, (given < 0) & penalty.multiplies)
        scale = problem.scale or (self.variance(best) if problem.quadratic else self.scale)
        factor = scale / smoothed.scale
        sp = np.where(given < 0, own * factor, given)
        sp = with_shrinkage(penalty, G0, sp, shrinkage, (given < 0) & curves)
        least = np.zeros(len(sp)) if problem.min_sp is None else problem.min_sp
        if ((sp < least) | (given > 0)).any():
            sp = np.maximum(sp, least)
            H = (G0 + penalty.matrix(sp, G0)).nearest_factor()
            own, wanted = np.where(curves, own, sp / factor), penalty.traces(sp, H.selected_inverse)
            own = with_shrinkage(penalty, G, own, wanted, curves & (sp > 0))
        G, S = G * factor, penalty.matrix(own * factor, G)
        H, origin = (G + S).nearest_factor(), smoothed.at.beta
        gradient, active = factor * smoothed.at.gradient + S @ origin, None
        step = free = -H.solve(gradient)
        if problem.constraints is not None:
            step, active = problem.constraints.step(H, gradient, origin)
            active = active if len(active) else None
        known = problem.data.n, scale, problem.scale is None, active
        return Reported(Posterior(origin + step, S, G, H, *known), sp, origin + free)

    def distance(self, sp: Array, node: Node) -> float:
        """How far the ordinary fit would move at other sp, in standard errors on average."""
        fit, G = self.optimum.fit, self.information
        S = self.smoothness.penalty.matrix(sp, G)
        step = (G + S).nearest_factor().solve(fit.at.gradient + S @ fit.beta)
        variance = node.smoothed.scale * node.smoothed.H.selected_inverse.trace_with(G)
        return float(np.sqrt(step @ G @ step / variance))

    def variance(self, best: Node) -> float:
        """The posterior mean of the errors' mean square."""
        smoothed = best.smoothed
        residuals = self.rows[0].residuals(smoothed.move[:, None])
        hidden = smoothed.scale * smoothed.H.selected_inverse.trace_with(self.information)
        return float(np.sum(residuals**2) + hidden) / len(residuals)


class Reported(NamedTuple):
    posterior: Posterior
    sp: Array
    """Those at which an ordinary fit is as smooth, and its random effects have these variances."""
    unconstrained: Array


@dataclass(frozen=True, eq=False)
class Average:
    model: Model
    places: Places
    linearized: Linearized
    stages: list[dict[int, list[Node]]]
    """For each arrangement into components, the nodes for each of those."""
    independent: Node
    """What would be found if the rows were independent."""

    @classmethod
    def of(cls, model: Model, places: Places, gamma: float, control: Control) -> Self | None:
        """None if the model fits exactly, or its rows have no finite likelihood."""
        problem = model.problem()
        smoothness = Smoothness.of(model, problem, gamma)
        sp = np.exp(problem.penalty.balance(problem.start()[1]))
        sp = np.where(model.sp < 0, sp, model.sp)
        firsts: list[Node] = []
        for count in range(1, MOST_LINEARIZATIONS + 1):
            linearized = Linearized.at(model, smoothness, sp, control, next(iter(firsts), None))
            at = linearized.optimum.fit.at
            if not at.finite or (problem.quadratic and at.exact):
                return None
            weighing = Weighing(smoothness, at, linearized.held)
            independent, firsts = weighing.begin(places, linearized.rows)
            if not (independent and firsts):
                return None
            if problem.quadratic or count == MOST_LINEARIZATIONS:
                break
            sp = linearized.reported(firsts[0], firsts[0].smoothed.shrinkage).sp
            if count > 1 and linearized.distance(sp, firsts[0]) < SETTLED:
                break
        close = [x for x in firsts[:2] if x.log_weight > firsts[0].log_weight - 2 * NEGLIGIBLE]
        stages: list[dict[int, list[Node]]] = []
        for first in close:
            found = weighing.explore(first, _top(_last(stages[0])) if stages else None)
            stages += [found] if found else []
        return (
            cls(model, places, linearized, stages, independent) if stages and independent else None
        )

    @property
    def problem(self) -> Problem:
        return self.linearized.smoothness.problem

    @cached_property
    def probabilities(self) -> Array:
        """Of the arrangements."""
        return softmax([logsumexp(log_weights(_last(each))) for each in self.stages])

    def weighted(
        self, component: Component, least: float = SLIGHT
    ) -> list[tuple[float, Node, Whitened]]:
        """The nodes for a component of the most probable arrangement, and its part in each."""
        c = [part.component for part in self.best.parts].index(component)
        nodes = _weighted(self.stages[self.probabilities.argmax()][c], least)
        return [(w, node, node.parts[c]) for w, node in nodes]

    @cached_property
    def effective_n(self) -> float:
        """How many independent rows would say as much about the first predictor's level."""
        total, ones = 0.0, np.ones((self.problem.data.n, 1))
        for component in (x.component for x in self.best.parts if not x.component.predictor):
            v, log_information = component.mapped(ones), 0.0
            for w, node, part in self.weighted(component, 10 * SLIGHT):
                squares = np.sum(part.whitener.apply(v) ** 2) + 1e-300
                log_information += w * np.log(squares / part.scale / node.smoothed.scale)
            total += np.exp(log_information)
        return float(total * self.linearized.variance(self.best))

    @cached_property
    def edf(self) -> float:
        """Of all but the random effects."""
        random = random_coefficients(self.model, self.problem)
        return float(self.reported.posterior.edf[~random].sum())

    @cached_property
    def best(self) -> Node:
        return _top(_last(self.stages[self.probabilities.argmax()]))

    def _mixture(self, doubt: float) -> tuple[Array, list[Node]]:
        """Weights and nodes. Each component but the last adds its difference from its best node.
        The log weights of slow processes are lowered by the `doubt`."""
        found: list[tuple[float, Node]] = []
        for probability, stages in zip(self.probabilities, self.stages, strict=True):
            for k, (c, nodes) in enumerate(stages.items() if probability > SLIGHT else ()):
                doubted = [
                    x._replace(log_mass=x.log_mass - doubt * x.parts[c].kind.slow) for x in nodes
                ]
                found += [(probability * w, x) for w, x in _weighted(doubted, SLIGHT / probability)]
                found += [(-probability, _top(nodes))] * (k < len(stages) - 1)
        w = np.array([weight for weight, _ in found])
        return w / w.sum(), [node for _, node in found]

    @cached_property
    def reported(self) -> Reported:
        w, nodes = self._mixture(DOUBT)
        each = np.array([node.smoothed.shrinkage for node in nodes])
        return self.linearized.reported(self.best, np.clip(w @ each, each.min(0), each.max(0)))

    def scored(self, model: Model, method: Method) -> tuple[Problem, Criterion, Optimum]:
        """With the criterion's value at the reported coefficients, for a model that has folds."""
        if vars(self).get("_scored", [None])[0] is not model.data:
            problem = model.problem(self.problem.coordinates)
            criterion, optimum = method.criterion(model, problem), self._optimum(problem)
            found = criterion.partials(problem, optimum.fit, optimum.theta)
            optimum = replace(optimum, score=float(found.value) if found else np.nan)
            vars(self)["_scored"] = model.data, problem, criterion, optimum
        return vars(self)["_scored"][1:]

    def _optimum(self, problem: Problem) -> Optimum:
        """The ordinary loss there. A step that leaves its domain is halved."""
        ordinary, (posterior, sp, _) = self.linearized.optimum, self.reported
        origin = ordinary.fit.at
        trials = (origin.beta + (posterior.beta - origin.beta) / 2**k for k in range(30))
        at = next((x for b in trials if (x := problem.expand(b, origin.theta)).finite), origin)
        S = problem.penalty.matrix(sp, at.hessian)
        H = (at.hessian + S).nearest_factor()
        return replace(ordinary, fit=Fit(at, sp, S, H, ordinary.fit.converged, posterior.active))

    def results(self, beta: Array) -> tuple[Posterior, Uncertainty]:
        """For the coefficients that were `scored`."""
        (posterior, _, unconstrained), (w, nodes) = self.reported, self._mixture(0)
        border = self.linearized.smoothness.border
        means, V = map(np.array, zip(*(node.smoothed.moments for node in nodes), strict=True))
        mean, V = _mean_and_covariance(w, means[:, border], V)
        bias = (unconstrained + beta - posterior.beta)[border] - mean
        U, R = _directions(posterior, border)
        V = symmetric(R.T @ (V + np.outer(bias, bias)) @ R)
        if len(fixed := border[~random_coefficients(self.model, self.problem)[border]]):
            moved = _directions(posterior, fixed)[0]
            V += (B := R.T @ moved[border]) @ self._misfit(moved) @ B.T
        if isinstance(family := self.model.family, Elf):
            # The few independent rows beyond an extreme quantile make its scores skew. As in
            # Edgeworth's expansion, their squared skewness adds to the error.
            V *= 1 + (1 / (family.qu * (1 - family.qu)) - 4) * self.edf / self.effective_n
        plain = posterior.bayesian()
        if self.problem.layout is None:
            total: Any = DenseCovariance(U @ positive_root(V))
        else:
            total = plain.total.plus_outer(U @ positive_root(V - np.eye(len(V))))
        return replace(posterior, beta=beta), Uncertainty(total, plain.sampling)

    def _misfit(self, U: Array) -> Array:
        """What sandwiches on the whitened rows clearly add to the covariance of the directions U:
        for rows of unequal variance, and for series within which they are still correlated."""
        smoothed, found = self.best.smoothed, np.zeros((U.shape[1],) * 2)
        move = self.reported.unconstrained - smoothed.at.beta
        for part in self.best.parts:
            rows, group = part.component.whitened(part.whitener), part.component.domain.sites.group
            size = np.sqrt(part.scale * smoothed.scale)
            D, r = rows.times(U) / size, rows.residuals(move[:, None])[:, 0] / size
            squares = r**2 + np.vecdot(D, D)  # with the part of each error that the fit has taken
            squares /= squares.mean() or 1.0
            # Where events are rare, a stretch without any does not show a lesser variance.
            noisy = part.component.domain.noisy
            found += _clear_part((D.T * (squares - 1)) @ D, D, squares.var(), only_more=noisy)
            if group.any():
                sums, scores = sparse.csr_array((r**0, (group, np.arange(len(r))))), D * r[:, None]
                excess = (sums @ scores).T @ (sums @ scores) - scores.T @ scores
                found += _clear_part(excess, D, 2.0, only_more=True, sums=sums)
        return found

    def test(self, own: Index, predictor: int) -> Test | None:
        """That the smooth with these coefficients is zero.

        A Wald test would reject too often, since a smooth that follows the noise lowers the
        estimated correlation. The restricted likelihood ratio for its penalized part lets the
        correlation differ under the hypothesis. It is independent of the Wald statistic of the
        unpenalized part, which is added to it.
        """
        smoothness, best = self.linearized.smoothness, self.best.smoothed
        penalty = smoothness.penalty
        acting = penalty.acting_on(np.isin(np.arange(penalty.p), own))
        general = (acting & (penalty.couples | smoothness.variances)).any()
        if general or not acting.any() or len(own) > LONGEST_PATH[False]:
            return None
        sp, profiles = np.exp(penalty.balance(best.at.hessian)), []
        for probability, stages in zip(self.probabilities, self.stages, strict=True):
            c = [c for c, x in stages.items() if x[0].parts[c].component.predictor == predictor][-1]
            for w, node in _weighted(stages[c], SLIGHT / probability) * bool(probability > SLIGHT):
                log_likelihood, *moments = node.smoothed.profile(own, sp)
                log_mass = np.log(probability * w) - node.smoothed.log_evidence
                profiles.append((log_mass + log_likelihood, *moments))
        logs, means, V = map(np.array, zip(*profiles, strict=True))
        averaged, w = logsumexp(logs, axis=0), softmax(logs[:, -1])
        mean, V = _mean_and_covariance(w, means, V)
        T = float(2 * (np.nanmax(averaged) - averaged[-1]) + mean @ np.linalg.solve(V, mean))
        df, shares = len(mean) + np.arange(2), np.array([AT_BOUNDARY, 1 - AT_BOUNDARY])
        tails = np.where(df > 0, chdtrc(np.maximum(df, 1), T), T < 1e-6)
        return Test(float(shares @ df), T, float(shares @ tails))


def _directions(posterior: Posterior, j: Index) -> tuple[Array, Array]:
    """Independent moves of unit variance that make up the error of some coefficients, with what
    those imply for the others; and R, such that R' takes those coefficients to the moves."""
    P = posterior.scale * posterior.precision.solve(unit_columns(len(posterior.beta), j))
    R = Cholesky.of_nearest(symmetric(P[j])).inverse_root
    return P @ R, R


def _clear_part(
    excess: Array, D: Array, variance: float, only_more: bool, sums: Any = None
) -> Array:
    """Of a sum over the rows of D, or over some `sums` of them, of outer products whose weights
    have this variance: the eigenvalues that are beyond what chance would give the greatest."""
    values, vectors = np.linalg.eigh(excess)
    squares = (D @ vectors) ** 2
    squares = squares if sums is None else sums @ squares
    edge = 2 * np.sqrt(variance * squares.sum(axis=1) @ squares)
    return (
        vectors * np.where((values if only_more else np.abs(values)) > edge, values, 0)
    ) @ vectors.T


def _weighted(nodes: list[Node], least: float) -> list[tuple[float, Node]]:
    """Those that have at least this share of the weight."""
    w = softmax(log_weights(nodes))
    kept = np.flatnonzero(w >= min(least, w.max()))
    return [(w[k] / w[kept].sum(), nodes[k]) for k in kept]


def _last(stages: dict[int, list[Node]]) -> list[Node]:
    """The nodes of an arrangement's last component, which add up to its evidence."""
    return [*stages.values()][-1]


def _top(nodes: list[Node]) -> Node:
    return nodes[log_weights(nodes).argmax()]


def _mean_and_covariance(w: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Of a mixture with the weights w."""
    mean = w @ means
    return mean, np.tensordot(w, covariances, 1) + ((means - mean).T * w) @ (means - mean)
