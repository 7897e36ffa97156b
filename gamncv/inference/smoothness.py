"""A penalized linear model averaged over its smoothing parameters, by the restricted likelihood.

The errors are independent, with an unknown variance. Each sp is integrated along its path with
the others held at their means. docs/method.md has the prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.criteria.integration import random_coefficients
from gamncv.families import Gaussian
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem, TaylorExpansion
from gamncv.fit.scoring import scoring
from gamncv.fit.surrogate import PathPoints, SolutionPath
from gamncv.linalg.factorizations import unit_columns
from gamncv.linalg.interface import Factor, Symmetric
from gamncv.linalg.penalty import TotalPenalty

RHO_GRID = np.arange(-20, 20.1, 0.5)
"""About the log sp at which a penalty balances the data. The last is as good as infinite."""
MULTIPLES = np.exp(RHO_GRID)
MEDIAN_EDF = 10.0
"""Of a curve, under the prior. A much rougher one is as likely to be slow noise."""
ABSENT = 0.1
"""A smooth that can shrink to nothing does, unless some sp raises its log likelihood by this."""
LONGEST_PATH = {False: 400, True: 100}
"""The coefficients of a smooth, and of a random term, beyond which they determine their sp so well
that its estimate stands for its average."""


class Path(NamedTuple):
    """The posterior along one sp."""

    points: PathPoints
    weights: Array
    scales: Array
    """The posterior mean of the variance at each point."""
    rho: float
    """At which the degrees of freedom are their posterior mean."""

    def beside_mean(self, border: Index) -> tuple[Array, Array]:
        """What averaging adds to the fit at `rho`: to beta, and to the covariance of some."""
        path, used = self.points.of_sp, self.weights > 1e-9
        middle, w = PathPoints(path, np.exp([self.rho])), self.weights[used]
        moves = self.points.move[used] - middle.move
        move, narrowing = w @ moves, (w * self.scales[used]) @ (self.points.f[used] - middle.f)
        between = (moves.T * w) @ moves - np.outer(move, move) - np.diag(narrowing)
        return path.U @ move, path.U[border] @ between @ path.U[border].T


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The posterior of a linear model."""

    smoothness: "Smoothness"
    at: TaylorExpansion
    sp: Array
    log_evidence: float
    paths: list[Path]

    @cached_property
    def _fit(self) -> tuple[Factor, Array, float]:
        S = self.smoothness.penalty.matrix(self.sp, self.at.hessian)
        H = (self.at.hessian + S).nearest_factor()
        at = self.at.moved_to(self.at.beta - H.solve(self.at.gradient + S @ self.at.beta))
        return H, at.beta, float(self.smoothness.score(at.penalized(S))[1])

    @property
    def H(self) -> Factor:
        return self._fit[0]

    @property
    def scale(self) -> float:
        return self._fit[2]

    @cached_property
    def shrinkage(self) -> Array:
        """The degrees of freedom that each penalty takes away."""
        return self.smoothness.penalty.traces(self.sp, self.H.selected_inverse)

    @property
    def edf(self) -> Array:
        return self.H.selected_inverse.product_diagonal(self.at.hessian)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean of beta, and the covariance of the coefficients that are not eliminated."""
        border = self.smoothness.border
        beta, V = self._fit[1], self.scale * self.H.inverse_block(border)
        for move, spread in (path.beside_mean(border) for path in self.paths):
            beta, V = beta + move, V + spread
        return beta, V

    @property
    def move(self) -> Array:
        """From the point of expansion to the fit."""
        return self._fit[1] - self.at.beta

    def moves(self, count: int) -> Array:
        """That one, and some whose outer products add up to about the fit's covariance."""
        draws = self.H.covariance().draws(lambda rows: _normal(rows, count))
        return np.column_stack([self.move, draws * np.sqrt(self.scale / count)])

    def profile(self, own: Index, sp: Array) -> tuple[Array, Array, Array]:
        """For the smooth with the coefficients `own`: the log likelihood at multiples of its
        penalty at `sp`; and at the last, the mean and covariance of its unpenalized part."""
        smoothness, penalty = self.smoothness, self.smoothness.penalty
        inside, unpenalized = np.isin(penalty.rows, own), own[~penalty.penalized[own]]
        values = np.where(inside, penalty.values * sp[penalty.owner], penalty.values)
        owner = np.where(inside, penalty.m, penalty.owner)
        apart = replace(penalty, values=values, owner=owner, m=penalty.m + 1)
        path = SolutionPath.of(apart, together := np.append(self.sp, 1), penalty.m, self.at)
        assert path is not None
        points = PathPoints(path, MULTIPLES)
        score, scales = smoothness.scores(points, apart.log_det(together)[0])
        U, V = path.U[unpenalized], path.H.solve(unit_columns(penalty.p, unpenalized))[unpenalized]
        mean = path.at.beta[unpenalized] + U @ points.move[-1]
        return -score, mean, scales[-1] * (V - (U * points.f[-1]) @ U.T)


@dataclass(frozen=True, eq=False)
class Smoothness:
    """What is known of a model's smoothing parameters before its rows are whitened."""

    problem: Problem
    given: Array
    """The user's sp, which are negative where they are free."""
    variances: Mask
    """Those that state the variance of some coefficients, and not the stiffness of a curve."""
    along_path: Mask
    """The free ones that are averaged over. The others are estimated."""
    shrinks: Mask
    """Those of smooths that can shrink to nothing, as under select=."""
    gamma: float

    @classmethod
    def of(cls, model: Model, problem: Problem, gamma: float) -> Self:
        penalty = problem.penalty
        variances = penalty.acting_on(random_coefficients(model, problem)) | ~penalty.multiplies
        variances[model.design.constant_sp] = True
        sizes = np.count_nonzero(penalty.diagonals, axis=1)
        short = sizes <= np.where(variances, LONGEST_PATH[True], LONGEST_PATH[False])
        along_path = (model.sp < 0) & short & ~penalty.couples
        wholly = np.zeros(penalty.p, bool)
        for term in model.design.terms:
            own = problem.coordinates.positions(term.columns)
            wholly[own] = penalty.penalized[own].all()
        shrinks = penalty.acting_on(wholly) & ~variances
        return cls(problem, model.sp, variances, along_path, shrinks, gamma)

    @property
    def penalty(self) -> TotalPenalty:
        return self.problem.penalty

    @cached_property
    def border(self) -> Index:
        layout = self.problem.layout
        return np.arange(self.penalty.p) if layout is None else layout.border

    @cached_property
    def df(self) -> float:
        return max(self.problem.data.n * self.problem.family.K - self.penalty.null_dim, 1)

    def score(self, loss: Any) -> tuple[Any, Any]:
        """REML apart from its determinants, and the variance's posterior mean."""
        return self.df / 2 * np.log(loss) / self.gamma, 2 * loss / max(self.df - 2, 1)

    def scores(self, points: PathPoints, log_det_S: float) -> tuple[Array, Array]:
        """The same with its determinants, along a path at whose reference the penalty has this."""
        path = points.of_sp
        score, scales = self.score(points.penalized_loss)
        log_det = path.H.log_det - log_det_S + points.log_det + np.log(path.own + path.others).sum()
        return np.where(np.isnan(score := score + log_det / 2), np.inf, score), scales

    def averaged(self, at: TaylorExpansion, near: Array | None, held: Array) -> Smoothed | None:
        """From the sp of a like model, if there is one. `held` has those that are not free."""
        penalty, free = self.penalty, self.given < 0
        centre = np.exp(penalty.balance(at.hessian))
        sp = np.where(free, centre if near is None else near, held)
        along = np.flatnonzero(self.along_path).tolist()
        paths: dict[int, Path] = {}
        widths = np.zeros(penalty.m)
        log_evidence = None
        for _ in range(2 if near is None and free.sum() > 1 else 1):
            if (free & ~self.along_path).any():
                if not (fit := scoring(self._linear, sp, free & ~self.along_path, at, 3)):
                    return None
                sp = fit.sp
            for j in along:
                sp[j] = centre[j]
                if (path := SolutionPath.of(penalty, sp, j, at)) is None:
                    return None
                paths[j], log_evidence, widths[j] = self._along(path, j, penalty.log_det(sp)[0])
                sp[j] *= np.exp(paths[j].rho)
        found = Smoothed(self, at, sp, 0.0, list(paths.values()))
        if log_evidence is None:
            score = self.score(found.scale * max(self.df - 2, 1) / 2)[0]
            log_evidence = -score - (found.H.log_det - penalty.log_det(sp)[0]) / 2
        log_evidence += widths[along[:-1]].sum()
        return replace(found, log_evidence=log_evidence) if np.isfinite(log_evidence) else None

    @cached_property
    def _linear(self) -> Problem:
        """For steps that need only an expansion. Several predictors' rows come with their scale."""
        scale = None if self.problem.family.K == 1 else 1.0
        problem = self.problem
        return _Expanded(problem.data, Gaussian(), self.penalty, scale, problem.coordinates)

    def _along(self, path: SolutionPath, j: int, log_det_S: float) -> tuple[Path, float, float]:
        """Then the log of the integral, and the log of that over the likelihood at `rho`."""
        points = PathPoints(path, MULTIPLES)
        score, scales = self.scores(points, log_det_S)
        # The prior is the rate at which the degrees of freedom change, which makes them uniform.
        # A curve's standard deviation grows as their square, and is half-Cauchy.
        kept = np.nan_to_num((1 - path.c) / points.growth)
        prior, edf = np.maximum((kept * (1 - kept)).sum(axis=1), 1e-100), kept.sum(axis=1)
        if not self.variances[j] and len(path.c) > 2:  # or else it is only a slope or two
            prior = prior**2 / (1 + (edf / MEDIAN_EDF) ** 4)
        log_w = np.log(prior / prior.sum()) - score
        w = np.exp(log_w - log_w.max())
        log_integral, w = np.log(w.sum()) + log_w.max(), w / w.sum()
        absent = self.shrinks[j] and score[-1] < score.min() + ABSENT
        rho = RHO_GRID[-1] if absent else np.interp(-w @ edf, -edf, RHO_GRID)
        width = log_integral + np.interp(rho, RHO_GRID, score)
        return Path(points, w, scales, float(rho)), log_integral, width


@lru_cache(8)
def _normal(rows: int, count: int) -> Array:
    return np.random.default_rng(rows).standard_normal((rows, count))


class _Expanded(Problem):
    """A quadratic loss without its rows."""

    def expand(
        self, beta: Array, theta: Array, near: TaylorExpansion | None = None
    ) -> TaylorExpansion:
        assert near is not None
        return near.moved_to(beta)


def with_shrinkage(
    penalty: TotalPenalty, G: Symmetric, sp: Array, wanted: Array, free: Mask
) -> Array:
    """The sp at which the `free` penalties take the `wanted` degrees of freedom from the
    information G. They minimize log |G + S| - wanted' log sp, which is convex."""
    j, sp = np.flatnonzero(free), sp.copy()
    for _ in range(40 * bool(len(j))):
        H = (G + penalty.matrix(sp, G)).nearest_factor()
        taken = penalty.traces(sp, H.selected_inverse)[j]
        if np.abs(taken - wanted[j]).max() < 1e-5:
            break
        bend = np.diag(taken + 1e-8)
        bend -= [penalty.traces(sp, H.sandwich(penalty.matrix(sp, G, int(k))))[j] for k in j]
        step = np.linalg.solve(bend + np.diag(np.abs(taken - wanted[j]) / 3), wanted[j] - taken)
        sp[j] *= np.exp(np.clip(step, -2, 2))
    return sp
