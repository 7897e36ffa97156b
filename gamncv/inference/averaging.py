"""A fit averaged over the errors' correlation and the smoothing parameters.

When correlation is strong, the data say little about how much of what they show is signal. Any one
choice of the correlation and of sp then gives bands that are too narrow. Here each choice is
weighted by its restricted likelihood, and the bands hold the spread between the choices too.

The correlation is exponential in distance, with a nugget. For a family other than the Gaussian it
is that of the working residuals, as in penalized quasi-likelihood. docs/method.md has the priors.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, expit, logsumexp, softmax

from gamncv.arrays import Array, Index
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.structures import Structure
from gamncv.families import Binomial
from gamncv.fit.newton import Problem, TaylorExpansion
from gamncv.fit.surrogate import PathPoints, SolutionPath
from gamncv.inference.posterior import Posterior, Uncertainty
from gamncv.inference.significance import Test
from gamncv.linalg.dense import DenseCovariance, DenseSymmetric
from gamncv.linalg.factorizations import Cholesky, positive_root, symmetric
from gamncv.nei.sites import Sites

EXPONENTIAL = Structure("corExp", nugget=True)
RHO_GRID = np.arange(-20, 20.1, 0.5)
"""About the log sp at which a penalty balances the data."""


class Moments(NamedTuple):
    """Of the posterior, for one correlation or for their average."""

    log_weight: float
    t: Array
    """The log of the range, and the logit of the nugget."""
    rho: Array
    scale: float
    information: Array
    beta: Array
    covariance: Array
    at: TaylorExpansion | None = None
    """For one correlation: the loss of the whitened rows."""
    log_factor: float = 0.0
    """And the part of its log weight that no term affects."""

    @classmethod
    def mixture(cls, points: list["Moments"]) -> Self:
        columns = map(np.array, zip(*(point[:7] for point in points), strict=True))
        log_weight, t, rho, scale, information, beta, V = columns
        w = np.exp(log_weight - np.logaddexp.reduce(log_weight))
        (mean, V), phi = _mean_and_covariance(w, beta, V), w @ scale
        # Each correlation has its own scale, and only ratios to it are comparable.
        information = phi * np.tensordot(w / scale, information, 1)
        rho = w @ (rho - np.log(scale)[:, None]) + np.log(phi)
        return cls(log_weight.max(), w @ t, rho, phi, information, mean, V)


def _mean_and_covariance(w: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Of a mixture with the weights w."""
    mean = w @ means
    return mean, np.tensordot(w, covariances, 1) + ((means - mean).T * w) @ (means - mean)


@dataclass(frozen=True)
class WorkingModel:
    """The linear model that stands for a problem near some coefficients."""

    problem: Problem
    sites: Sites
    beta: Array
    theta: Array
    columns: Array
    """X and then the residuals, each times the root of the working weights."""
    scale: float | None

    @classmethod
    def of(cls, problem: Problem, sites: Sites, beta: Array, theta: Array) -> Self:
        rows, family = problem.data.whole.chunk(), problem.family
        eta, X = rows.eta(beta), rows.X.dense(0, np.ones(len(beta), bool))
        L, expected = rows.expand(problem.loss, eta, theta, 2), family.information(eta, theta)
        root = np.sqrt(np.maximum((L.W if expected is None else rows.w * expected)[0, 0], 1e-300))
        # Correlated noise adds to the variance of a count, but it cannot to that of a binary row.
        binary = isinstance(family, Binomial) and np.isin(rows.y, (0, 1)).all()
        scale = problem.scale if binary or not family.known_scale else None
        columns = np.column_stack([root[:, None] * X, -L.g[0] / root])
        return cls(problem, sites, beta, theta, columns, scale)

    def errors(self, t: Array) -> ErrorModel:
        return self._errors.at(t)

    @cached_property
    def _errors(self) -> ErrorModel:
        return ErrorModel(EXPONENTIAL, self.sites, np.zeros(2))

    def given(self, t: Array, rho: Array | None) -> Moments | None:
        """Averaged over each sp in turn, with the others at their posterior means."""
        if (whitener := self.errors(t).whitener) is None:
            return None
        white, penalty = whitener.apply(self.columns), self.problem.penalty
        G = white.T @ white
        information: Any = DenseSymmetric(G[:-1, :-1])
        at = TaylorExpansion(self.beta, self.theta, G[-1, -1] / 2, -G[-1, :-1], information, G[-1])
        centre = penalty.balance(information)
        sweeps = 3 if penalty.m > 1 and rho is None else 1
        rho, added = (centre if rho is None else rho).copy(), {}
        for j in [*range(penalty.m)] * sweeps:
            rho[j] = centre[j]
            if (path := SolutionPath.of(penalty, np.exp(rho), j, at)) is None:
                return None
            move, *added[j] = self._along(path)
            rho[j] += move
        shift, spread, log_width = (sum(each[k] for each in added.values()) for k in range(3))

        S = penalty.matrix(np.exp(rho), information)
        if (H := (information + S).factor()) is None:
            return None
        at = at.moved_to(self.beta - H.solve(at.gradient + S @ self.beta))
        score, scale = self._score(at.penalized(S))
        score += (H.log_det - penalty.log_det(np.exp(rho))[0] + whitener.log_det) / 2
        V = scale * H.selected_inverse.array + spread
        found = log_width - score, t, rho, scale, G[:-1, :-1], at.beta + shift, V
        return Moments(*found, at, -whitener.log_det / 2)

    def _score(self, loss: Any) -> tuple[Any, Any]:
        """REML apart from its determinants, and the scale's posterior mean."""
        if self.scale is not None:
            return loss / self.scale, self.scale + 0 * loss
        df = self.problem.data.n - self.problem.penalty.null_dim
        return df / 2 * np.log(loss), 2 * loss / max(df - 2, 1)

    def _along(self, path: SolutionPath) -> tuple[Any, ...]:
        """The mean of log sp, less the path's own; what averaging adds to the mean of beta and to
        its covariance there; and the log of the integral over its value there."""

        def at(rho: Array) -> tuple[PathPoints, Array, Array]:
            points = PathPoints(path, np.exp(rho))
            score, scale = self._score(points.penalized_loss)
            return (
                points,
                np.where(np.isnan(score := score + points.log_det / 2), np.inf, score),
                scale,
            )

        points, score, scale = at(RHO_GRID)
        # The prior is the square of the rate at which the term's degrees of freedom change. For a
        # cubic spline that is flat in its standard deviation, until the basis runs out.
        kept = (1 - path.c) / points.growth
        prior = np.maximum(np.nansum(kept * (1 - kept), axis=1), 1e-100) ** 2
        log_w = np.log(prior / prior.sum()) - score
        w = np.exp(log_w - (log_integral := np.logaddexp.reduce(log_w)))
        used, mean = w > 1e-12, float(w @ RHO_GRID)
        middle, middle_score, _ = at(np.array([mean]))
        moves, w = points.move[used] - middle.move, w[used]
        move = w @ moves
        narrowing = (w * scale[used]) @ (points.f[used] - middle.f)
        between = (moves.T * w) @ moves - np.outer(move, move) - np.diag(narrowing)
        return mean, path.U @ move, path.U @ between @ path.U.T, log_integral + middle_score[0]

    def profile(self, point: Moments, own: Index, rho: Array) -> tuple[Array, Array, Array]:
        """For the smooth with the coefficients `own`, and with the other terms as at the point:
        the log weight at each log sp of a grid about `rho`, and last at an infinite one; and there,
        the mean and covariance of its unpenalized coefficients."""
        assert point.at is not None
        penalty, G = self.problem.penalty, point.information
        j, S = own[penalty.penalized[own]], np.exp(point.rho) @ penalty.diagonals
        rest = np.setdiff1d(np.arange(penalty.p), j)
        H = Cholesky.of_nearest(G[np.ix_(rest, rest)] + np.diag(S[rest]))
        at = point.at.moved_to(np.where(np.isin(np.arange(penalty.p), j), 0, point.beta))
        step = H.solve(-(at.gradient + S * at.beta)[rest])
        at = at.moved_to(at.beta + np.bincount(rest, step, penalty.p))
        loss, cross = at.value + S @ at.beta**2 / 2, G[np.ix_(rest, j)]

        # With the rest eliminated, one eigendecomposition serves every sp.
        unit = (np.exp(rho) @ penalty.diagonals[:, j]) ** -0.5
        left = G[np.ix_(j, j)] - cross.T @ H.solve(cross)
        d, U = np.linalg.eigh(unit[:, None] * left * unit)
        d, z = np.maximum(d, 0), (unit * at.gradient[j]) @ U
        sp = np.append(np.exp(RHO_GRID), np.inf)[:, None]
        score, scale = self._score(loss - (z**2 / (d + sp)).sum(axis=1) / 2)
        log_det = np.log1p(d / sp).sum(axis=1) + H.log_det - np.log(S[rest][S[rest] > 0]).sum()
        free = np.isin(rest, own)
        V = scale[-1] * H.inverse[np.ix_(free, free)]
        return point.log_factor - score - log_det / 2, at.beta[rest[free]], V


SPACING = np.array([0.6, 0.9])
NEGLIGIBLE = 3.0
"""The lattice is not followed beyond a point whose log weight is this far below the greatest."""
SHARP = 6.0
"""The second difference of the log weight beyond which the spacing along an axis is halved."""
MOST_POINTS = 45


@dataclass
class Lattice:
    """Correlations, evenly spaced in the log of the range and in the log of the nugget over the
    variance that is new at each step. The data inform on those two nearly independently."""

    model: WorkingModel
    step: float
    """The distance between neighbouring rows."""
    origin: Array
    found: dict[tuple[float, float], Moments | None] = field(default_factory=dict)

    def explore(self) -> list[Moments]:
        """From the point of greatest weight outwards."""
        self._visit((0, 0), None)
        spacing = np.ones(2)
        expanded: set[tuple[float, float]] = set()
        while len(self.found) < MOST_POINTS:
            weights = {place: point.log_weight for place, point in self.found.items() if point}
            place = max(set(weights) - expanded, key=weights.__getitem__, default=None)
            if place is None or weights[place] < max(weights.values()) - NEGLIGIBLE:
                break
            expanded.add(place)
            moves = np.array([np.diag(spacing), -np.diag(spacing)])
            around = np.array(
                [[self._visit(tuple(place + x), self.found[place]) for x in side] for side in moves]
            )
            sharp = 2 * weights[place] - around.sum(axis=0) > SHARP
            if weights[place] >= max(around.max(), *weights.values()) and sharp.any():
                spacing, expanded = np.where(sharp, spacing / 2, spacing), set()
        return [point for point in self.found.values() if point]

    def _visit(self, place: Any, near: Moments | None) -> float:
        """The log weight."""
        if place not in self.found:
            log_range, log_ratio = self.origin + SPACING * place
            t = np.array([log_range + np.log(self.step), log_ratio + _log_innovation(log_range)])
            if point := self.model.given(t, near.rho if near else None):
                # The range has the penalized complexity prior of Fuglstad and others (2019), on the
                # scale of one step, and the nugget a uniform one.
                rate = np.exp(-log_range * self.model.sites.points.shape[1] / 2)
                prior = np.log(rate * expit(t[1]) * expit(-t[1])) - rate
                point = point._replace(
                    log_weight=point.log_weight + prior, log_factor=point.log_factor + prior
                )
            self.found[place] = point if point and np.isfinite(point.log_weight) else None
        return known.log_weight if (known := self.found[place]) else -np.inf


def _log_innovation(log_range: float) -> float:
    return float(np.log(-np.expm1(-2 * np.exp(-log_range))))


SETTLED = 0.25
"""If the second linearization moves the predictor further, the working model is not trusted."""
AT_BOUNDARY = 0.65
"""About how often REML finds a spline's variance to be zero, when it is. That is more than the
half of large sample theory, since only a few directions inform on the variance."""


@dataclass(frozen=True)
class Average:
    model: WorkingModel
    points: list[Moments]
    moments: Moments

    @classmethod
    def of(cls, model: WorkingModel, step: float, steps: float, nugget: float) -> Self | None:
        """From a first guess at the range, in steps, and at the nugget."""
        ratio = np.log(nugget / (1 - nugget)) - _log_innovation(np.log(steps))
        points = Lattice(model, step, np.array([np.log(steps), ratio])).explore()
        if points and not model.problem.quadratic:
            mean = Moments.mixture(points)
            model = WorkingModel.of(model.problem, model.sites, mean.beta, model.theta)
            points = [
                again._replace(log_weight=point.log_weight, log_factor=point.log_factor)
                for point in points
                if point.log_weight > mean.log_weight - NEGLIGIBLE
                and (again := model.given(point.t, point.rho))
            ]
        if not points:
            return None
        self = cls(model, points, Moments.mixture(points))
        return self if model.problem.quadratic or self._last_move() < SETTLED else None

    def _last_move(self) -> float:
        """The root mean square change in the linear predictor since it was linearized."""
        X = self.model.problem.data.whole.chunk().X
        return float(np.sqrt(np.mean(X.times(self.moments.beta - self.model.beta) ** 2)))

    @property
    def errors(self) -> ErrorModel:
        """At the posterior mean of its parameters."""
        return self.model.errors(self.moments.t)

    @cached_property
    def whitened(self) -> tuple[Array, float]:
        """The normalized residuals, and how many independent rows the data are worth for a mean."""
        residuals = self.model.columns @ np.r_[self.model.beta - self.moments.beta, 1]
        whitener = self.errors.whitener
        assert whitener is not None
        e, ones = whitener.apply(np.column_stack([residuals, np.ones(len(residuals))])).T
        return e / np.sqrt(np.mean(e**2)), float(ones @ ones)

    def posterior(self, scale: float | None = None) -> Posterior:
        """At the mean information and the mean log sp, in units of any given `scale`."""
        problem, found = self.model.problem, self.moments
        factor = (scale or found.scale) / found.scale
        information: Any = DenseSymmetric(factor * found.information)
        S = problem.penalty.matrix(factor * np.exp(found.rho), information)
        precision, n, phi = (information + S).nearest_factor(), problem.data.n, factor * found.scale
        return Posterior(found.beta, S, information, precision, n, phi, problem.scale is None)

    def test(self, own: Index) -> Test:
        """That the smooth with these coefficients is zero.

        A Wald test would reject too often, since a smooth that follows the noise lowers the
        estimated correlation. The restricted likelihood ratio for its penalized part lets the
        correlation differ under the hypothesis. It is independent of the Wald statistic of the
        unpenalized part, which is added to it.
        """
        rho = self.model.problem.penalty.balance(DenseSymmetric(self.moments.information))
        profiles = (self.model.profile(point, own, rho) for point in self.points)
        log_weights, beta, V = map(np.array, zip(*profiles, strict=True))
        averaged, w = logsumexp(log_weights, axis=0), softmax(log_weights[:, -1])
        mean, V = _mean_and_covariance(w, beta, V)
        T = float(2 * (np.nanmax(averaged) - averaged[-1]) + mean @ np.linalg.solve(V, mean))
        share = AT_BOUNDARY if len(mean) < len(own) else 1.0
        df, shares = len(mean) + np.arange(2), np.array([share, 1 - share])
        tails = np.where(df > 0, chdtrc(np.maximum(df, 1), T), T < 1e-6)
        return Test(float(shares @ df), T, float(shares @ tails))

    def results(self, plain: Posterior, sandwich: Uncertainty) -> tuple[Posterior, Uncertainty]:
        """To stand in for those of the NCV fit.

        A working model only approximates another family's variances and correlations. So there
        the covariance is raised to the sandwich in any direction in which that is larger.
        """
        exact = self.model.problem.quadratic
        posterior: Any = self.posterior(None if exact else plain.scale)
        R = posterior.precision.R
        root = positive_root(V := R @ symmetric(self.moments.covariance) @ R.T)
        if not exact:
            other = R @ sandwich.total.root()
            root = np.hstack([root, positive_root(other @ other.T - V)])
        total = DenseCovariance(posterior.precision.inverse_root @ root)
        return posterior, Uncertainty(total, posterior.bayesian().sampling)
