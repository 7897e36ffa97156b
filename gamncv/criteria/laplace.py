"""The marginal likelihood of a generalized mixed model, with its random effects integrated out.

Write u for the random effects and b for the other coefficients. By Laplace's approximation, and
up to a constant, the negative log posterior of b is

    M(b) = (L + beta'S beta / 2) / phi + log|H_uu| / 2,

with u at its mode given b. Quadrature may add to that. The joint mode of b and u overlooks the
determinant, which shrinks b when each group says little about its own effects.

Let G / phi be the slope in b of what the joint mode overlooks. Where M is least, beta minimizes
the penalized loss plus c'b, for the *tilt* c = G. So the one fitter finds it, at any size and under
any constraints, within a quasi-Newton search for c.

The score is the least M, plus what REML or ML adds for integrating over b. That part is taken at
the joint mode, and so the score's gradient is exact without any fourth derivative.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.control import Control
from gamncv.criteria.quadrature import Quadrature
from gamncv.criteria.reml import ML, REML
from gamncv.fit.anchoring import approximable, approximated
from gamncv.fit.criterion import Criterion, Gradient, Partials, gradient
from gamncv.fit.newton import CLOSE, Fit, Problem, TaylorExpansion, newton
from gamncv.linalg.factorizations import Cholesky, block_cells, symmetric, unit_columns
from gamncv.linalg.interface import Factor, Symmetric
from gamncv.runtime import parallel_map

SOLVED, REDUCTION = 1e-12, 1e-4
"""The search for c ends at so small a decrement, or at this share of its first. That shrinks with
the outer search's steps, so the error stays far below what those gain."""
SETTLED = 1e-9
"""The estimate that is reported is at least so close."""
MOST_STEPS, MOST_HALVINGS, MEMORY = 60, 8, 20
DIFFERENCE = 1e-3
"""In standard errors, or in log sp."""


class Block(NamedTuple):
    """H_uu, as a p x p matrix whose other rows and columns are those of the identity."""

    factor: Factor
    random: Mask

    @classmethod
    def of(cls, fit: Fit, random: Mask) -> "Block":
        return cls(fit.H.of_block(random, fit.at.hessian, fit.S), random)

    @property
    def log_det(self) -> tuple[float, Symmetric]:
        """With its derivative in H."""
        return self.factor.log_det, self.factor.selected_inverse.restricted(self.random, 0.0)

    def in_others(self, fit: Fit, slope: Array) -> Array:
        """A slope in beta as one in b, given that u follows its mode."""
        moved = self.factor.solve(slope * self.random)
        return (slope - fit.at.hessian @ moved - fit.S @ moved) * ~self.random

    def log_det_slope(self, problem: Problem, fit: Fit, phi: float) -> Array:
        """G, under Laplace's approximation."""
        return self.in_others(fit, phi / 2 * problem.through_weights(fit, self.log_det[1])[0])


def shift_from_joint_mode(
    problem: Problem, fit: Fit, random: Mask, phi: float
) -> tuple[Array, float]:
    """The first step towards the least M, and its length in standard errors."""
    G = Block.of(fit, random).log_det_slope(problem, fit, phi)
    step = -fit.reduced(fit.H).solve(G)
    return step, float(np.sqrt(max(-step @ G / phi, 0)))


class Trial(NamedTuple):
    """M at the fit that a tilt gives."""

    tilt: Array
    theta: Array
    fit: Fit
    value: float
    gradient: Gradient
    residual: Array
    """G - c."""
    approximation: object
    """That of the problem."""
    solved: bool = False


@dataclass
class Integrated(Criterion):
    """It keeps its last trial and the curvature that it has seen, to start the next search from."""

    score: REML
    random: Mask
    quadrature: Quadrature | None
    last: Trial | None = None
    secants: list[tuple[Array, Array]] = field(default_factory=list)
    """Steps in c, each with the fall in G - c that it made."""

    undefined_remedy = "Look for separation, simplify the random effects, or give nAGQ=0."

    def __post_init__(self) -> None:
        self.name, self.log_jacobian = self.score.name, self.score.log_jacobian
        self.estimates_scale = self.score.estimates_scale

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        if (least := self.minimum(problem, fit, theta)) is None:
            return None
        V = Partials(least.value, 1.0, rho=least.gradient.rho, theta=least.gradient.theta)
        added = self._over_others(problem, fit, theta)
        return added and replace(V + added, estimate=least.fit)

    def _over_others(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        """What REML or ML adds for integrating over b."""
        if isinstance(self.score, ML) and (self.random == problem.penalty.penalized).all():
            return Partials(0.0, 1.0)
        if approximable(problem, self.random):  # the dear part is in both, and cancels
            fit = replace(fit, H=fit.H.approximate())
        whole = self.score.partials(problem, fit, theta)
        part = self.score.over(problem, fit, theta, Block.of(fit, self.random).log_det)
        return whole and whole - part

    def unsettled(self, V: Partials) -> bool:
        return not (self.last and self.last.solved and self.last.fit is V.estimate)

    def phi(self, theta: Array) -> float:
        """`gamma` tempers the likelihood as a larger scale would."""
        return float(self.score.loss.phi(theta)) * self.score.gamma

    def minimum(self, problem: Problem, joint: Fit, theta: Array) -> Trial | None:
        """Of M, by limited-memory BFGS."""
        here = self._known(problem, joint.sp, theta)
        if here is None and self.last is not None:
            start = self.last.fit.at
            if not np.array_equal(start.theta, joint.at.theta):
                start = problem.expand(start.beta, joint.at.theta)
            here = self._tilted(problem, joint.sp, theta, self.last.tilt, start, self.last.fit.H)
        here = here or self._trial(problem, joint, theta, np.zeros(len(joint.beta)))
        enough, previous = None, np.inf
        for _ in range(MOST_STEPS):
            if here is None:
                return None
            step, decrement = self._direction(here, self.phi(theta))
            enough = enough or max(SOLVED, REDUCTION * decrement)
            if decrement <= enough or previous < decrement < CLOSE:  # only rounding error is left
                self.last = here._replace(solved=decrement <= SETTLED)
                return self.last
            here, previous = self._descend(problem, theta, here, step, decrement), decrement
        return None

    def _known(self, problem: Problem, sp: Array, theta: Array) -> Trial | None:
        last = self.last
        same = last and np.allclose(np.r_[sp, theta], np.r_[last.fit.sp, last.theta], 1e-13, 0)
        return last if last and same and last.approximation is problem.approximation else None

    def _direction(self, here: Trial, phi: float) -> tuple[Array, float]:
        """The two-loop recursion. As c moves b by -H^-1 c, that matrix gives the inner product."""
        solve = here.fit.reduced(here.fit.H).solve
        vectors = np.array([here.residual, *(x for pair in self.secants for x in pair)])
        solved = solve(vectors.T).T
        pairs = zip(vectors[1::2], vectors[2::2], solved[1::2], solved[2::2], strict=True)
        usable = [(s, y, Ps, Py) for s, y, Ps, Py in pairs if s @ Py > 1e-3 * (s @ Ps) > 0]
        step, shares = here.residual.copy(), []
        for s, y, Ps, Py in reversed(usable):
            shares.append(Ps @ step / (s @ Py))
            step -= shares[-1] * y
        for s, y, _, Py in usable[-1:]:
            step *= s @ Py / (y @ Py)
        for (s, _, _, Py), share in zip(usable, reversed(shares), strict=True):
            step += (share - Py @ step / (s @ Py)) * s
        return step, float(here.residual @ solved[0]) / phi

    def _descend(
        self, problem: Problem, theta: Array, here: Trial, step: Array, decrement: float
    ) -> Trial | None:
        for halvings in range(MOST_HALVINGS):
            tilt = here.tilt + step / 2**halvings
            there = self._tilted(problem, here.fit.sp, theta, tilt, here.fit.at, here.fit.H)
            if there and (there.value < here.value or decrement < CLOSE):
                secant = tilt - here.tilt, here.residual - there.residual
                self.secants = [*self.secants[1 - MEMORY :], secant]
                return there
        return None

    def _tilted(
        self,
        problem: Problem,
        sp: Array,
        theta: Array,
        tilt: Array,
        start: TaylorExpansion,
        H: Factor,
    ) -> Trial | None:
        """H is the factor of a nearby fit."""
        fit = newton(problem, sp, start, Control().max_newton, tilt, H) if start.finite else None
        return self._trial(problem, fit, theta, tilt) if fit and fit.converged else None

    def _trial(self, problem: Problem, fit: Fit, theta: Array, tilt: Array) -> Trial | None:
        block, phi = Block.of(fit, self.random), self.phi(theta)
        V = replace(self.score.over(problem, fit, theta, block.log_det), beta=-tilt / phi)
        if self.quadrature is not None:
            added = self.quadrature.partials(problem, fit, phi)
            V += replace(added, theta=np.asarray(added.theta)[: len(theta)])
        if not np.isfinite(V.value + np.sum(V.beta)):
            return None
        dV = gradient(problem, fit, theta, V)
        residual = block.in_others(fit, phi * dV.beta)
        return Trial(tilt, theta, fit, V.value, dV, residual, problem.approximation)

    def _overlooked(self, problem: Problem, fit: Fit, theta: Array) -> Array:
        """G."""
        if self.quadrature is None:
            return Block.of(fit, self.random).log_det_slope(problem, fit, self.phi(theta))
        trial = self._trial(problem, fit, theta, np.zeros(len(fit.beta)))
        return trial.residual if trial else np.full(len(fit.beta), np.nan)

    def near(self, problem: Problem, fit: Fit) -> Problem:
        """The problem for differences about a fit, with any dear determinant anchored there."""
        return approximated(problem, fit) if approximable(problem, self.random) else problem

    def hessian(self, problem: Problem, fit: Fit, theta: Array, j: Index) -> Symmetric:
        """H plus the derivative of G, by differences along the coefficients j."""
        H, columns = fit.at.hessian + fit.S, fit.H.solve(unit_columns(len(fit.beta), j))
        root = Cholesky.of_nearest(symmetric(columns[j])).inverse_root
        directions, size = columns @ root, DIFFERENCE * np.sqrt(self.phi(theta))  # orthonormal in H

        def along(v: Array) -> Array:
            at = problem.expand(fit.beta + size * v, fit.at.theta)
            if not at.finite:  # as under separation, where a standard error is vast
                return np.full(len(v), np.nan)
            moved = at.hessian + fit.S
            factor = problem.standing_for(moved.factor_beside(fit.H) or moved.nearest_factor())
            return self._overlooked(problem, replace(fit, at=at, H=factor), theta)

        here = self._overlooked(problem, fit, theta)
        slopes = np.array([*parallel_map(along, list(directions.T))]) - here
        if not np.isfinite(slopes).all():
            return H
        added = root @ symmetric(slopes @ directions) @ root.T / size
        return H + H.with_entries(*block_cells(j[None]), added.ravel())

    def curvature(
        self, problem: Problem, fit: Fit, theta: Array, among: Mask, H: Factor
    ) -> tuple[Array, Array] | None:
        """The score's Hessian in some log sp and in theta, and the derivatives of beta in those.

        They are differences at a fixed tilt. H is the `hessian`, by which the search for the tilt
        would then move beta, and lower the curvature.
        """
        known = self._known(problem, fit.sp, theta)
        tilt = known.tilt if known else -(fit.at.gradient + fit.S @ fit.beta) * ~self.random
        chosen = np.r_[among, np.ones(len(theta), bool)]

        def at(step: Array) -> Array | None:
            sp, moved = fit.sp * np.exp(step[: len(among)]), theta + step[len(among) :]
            start, own = fit.at, moved[: len(fit.at.theta)]
            start = start if np.array_equal(own, start.theta) else problem.expand(fit.beta, own)
            trial = None if step.any() else known
            trial = trial or self._tilted(problem, sp, moved, tilt, start, fit.H)
            if not (trial and (added := self._over_others(problem, trial.fit, moved))):
                return None
            more = gradient(problem, trial.fit, moved, added)
            slope = np.r_[trial.gradient.rho + more.rho, trial.gradient.theta + more.theta]
            return np.r_[trial.fit.beta, trial.residual, slope[chosen]]

        steps = np.vstack([np.zeros(len(chosen)), DIFFERENCE * np.eye(len(chosen))[chosen]])
        found = [x for x in parallel_map(at, list(steps)) if x is not None]
        if len(found) < len(steps):
            return None
        p = len(fit.beta)
        J, R, hessian = np.split((np.array(found)[1:] - found[0]).T / DIFFERENCE, [p, 2 * p])
        back = fit.reduced(H).solve(R)
        return symmetric(hessian - R.T @ back / self.phi(theta)), J - back
