"""The inner optimization: minimize L(beta, theta) + beta'S beta / 2 over the feasible beta."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FitError
from gamncv.families.base import Family, Values
from gamncv.families.jet import Value
from gamncv.fit.coordinates import Coordinates
from gamncv.fit.rows import Chunk, Dataset
from gamncv.linalg.bordered import Layout
from gamncv.linalg.constraints import Constraints, ReducedFactor
from gamncv.linalg.interface import Factor, Symmetric
from gamncv.linalg.penalty import TotalPenalty


@dataclass(frozen=True)
class WeightedLoss:
    """A multiple of the family's loss, with the prior weights."""

    family: Family
    factor: float = 1.0

    def __call__(self, y: Array, w: Array, eta: Values, theta: Values) -> Value:
        return self.factor * w * self.family.loss(y, eta, theta)


@dataclass(frozen=True)
class TaylorExpansion:
    """L with its gradient X'g and Hessian X'WX, at beta."""

    beta: Array
    theta: Array
    value: float
    gradient: Array
    hessian: Symmetric
    dispersion: Array
    """The sums of g² and of |W| along its diagonal, whose ratio estimates phi for any loss."""

    def penalized(self, S: Symmetric) -> float:
        """L + beta'S beta / 2."""
        return self.value + float(self.beta @ S @ self.beta) / 2

    def moved_to(self, beta: Array) -> Self:
        """The same quadratic, seen from another point."""
        step = beta - self.beta
        change = self.hessian @ step
        value = self.value + float(step @ (self.gradient + change / 2))
        return replace(self, beta=beta, value=value, gradient=self.gradient + change)

    @cached_property
    def rounding(self) -> float:
        """A deviance below this is an exact fit."""
        return 1e-20 * abs(float(self.beta @ self.hessian @ self.beta)) + 1e-100

    @property
    def exact(self) -> bool:
        """For a quadratic L, whether only rounding error is left."""
        return bool(2 * self.value <= self.rounding)

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.hessian.diagonal().sum()))


@dataclass(frozen=True)
class Problem:
    data: Dataset
    family: Family
    penalty: TotalPenalty
    scale: float | None
    """phi, if it is known."""
    coordinates: Coordinates
    constraints: Constraints | None = None
    log_det_errors: float = 0.0
    """If the rows were whitened, log |C| of the errors' covariance phi C before that."""
    layout: Layout | None = None
    """If grouped terms are eliminated."""
    min_sp: Array | None = None
    first_sp: Array | None = None
    first_beta: Array | None = None
    """The user's lower bounds and starting values."""
    min_scale: float = 0.0
    """For a criterion that searches for phi."""
    approximation: Callable[[Factor], Factor] | None = None
    """What stands in for the factor of each fit's Hessian, during a search for a start."""

    def standing_for(self, H: Factor) -> Factor:
        return self.approximation(H) if self.approximation else H

    @property
    def loss(self) -> WeightedLoss:
        return WeightedLoss(self.family)

    @property
    def quadratic(self) -> bool:
        return self.family.quadratic

    def expand(
        self, beta: Array, theta: Array, near: TaylorExpansion | None = None
    ) -> TaylorExpansion:
        """L at beta. A quadratic L follows from an expansion `near` it in O(p²)."""
        if near is None or not self.quadratic:
            return TaylorExpansion(beta, theta, *self.data.total(_expand, self.loss, beta, theta))
        moved = near.moved_to(beta)
        if moved.value > 1e-4 * near.value:  # else too many digits cancelled
            return moved
        return self._with_hessian(beta, theta, near.hessian)

    def _with_hessian(self, beta: Array, theta: Array, hessian: Symmetric) -> TaylorExpansion:
        """For a quadratic L, whose Hessian is the same everywhere."""
        value, gradient, _, dispersion = self.data.total(_expand, self.loss, beta, theta, False)
        return TaylorExpansion(beta, theta, value, gradient, hessian, dispersion)

    def through_weights(self, fit: "Fit", d_H: Symmetric) -> tuple[Array, Array, Array]:
        """The derivatives of tr(d_H X'WX) in beta and in theta, and X' dg/d theta."""
        return self.data.total(_through_weights, self.loss, fit.beta, fit.at.theta, d_H)

    def rough_scale(self, at: TaylorExpansion) -> float:
        """phi to within a small factor: what makes tolerances independent of y's units."""
        if not self.family.has_likelihood:
            return float(at.dispersion[0] / (at.dispersion[1] + 1e-300)) + at.rounding / self.data.n
        if self.scale is not None and self.family.known_scale:
            return self.scale
        return max(2 * at.value, at.rounding) / self.data.n

    def start(self) -> tuple[TaylorExpansion, Symmetric]:
        """A valid and feasible first point, and the information about beta near it.

        The point is the closest that a well-penalized model comes to the family's constant
        starting predictor, with the offset allowed for if that leaves the loss finite.
        """
        sample = self.data.sample
        with np.errstate(all="ignore"):
            eta, theta = (np.array(x, float) for x in self.family.start(sample.y, sample.w))
        information, target, offset = self.data.total(_project, self.family, eta, theta)
        if np.isfinite(information.diagonal()).all():
            S = self.penalty.matrix(np.exp(self.penalty.balance(information)), information)
            factor = (information + S).nearest_factor()
            for beta in factor.solve(target - offset), factor.solve(target):
                if self.constraints is not None:
                    beta = beta + self.constraints.step(factor, np.zeros(len(beta)), beta)[0]
                if self.quadratic:
                    at = self._with_hessian(beta, theta, information)
                else:
                    at = self.expand(beta, theta)
                if at.finite:
                    return at, information
        raise FitError(
            f"No starting values keep the {self.family.name} family's loss finite. Give each "
            "formula an intercept, check the size of any offset, or use a link such as log "
            "that suits every value of the predictor."
        )


def _expand(
    chunk: Chunk, loss: WeightedLoss, beta: Array, theta: Array, curved: bool = True
) -> tuple[float, Array, Any, Array]:
    L = chunk.expand(loss, chunk.eta(beta), theta, order=2)
    with np.errstate(all="ignore"):
        dispersion = np.array([np.vdot(L.g, L.g), np.abs(L.W.trace()).sum()])
        hessian = chunk.X.gram(L.W) if curved else 0.0
        return float(L.value.sum()), chunk.X.adjoint(L.g), hessian, dispersion


def _through_weights(
    chunk: Chunk, loss: WeightedLoss, beta: Array, theta: Array, d_H: Symmetric
) -> tuple[Array, Array, Array]:
    L = chunk.expand(loss, chunk.eta(beta), theta, order=3)
    d_W = chunk.X.diagonal(d_H)
    return (
        chunk.X.adjoint(np.einsum("abcn,bcn->an", L.T, d_W)),
        L.through_W(d_W),
        np.array([chunk.X.adjoint(g) for g in L.in_theta(1)]).reshape(L.q, chunk.X.p),
    )


def _observed_weights(chunk: Chunk, family: Family, eta: Array, theta: Array) -> Array:
    return chunk.expand(WeightedLoss(family), eta, theta, order=2).W


def _project(
    chunk: Chunk, family: Family, constant: Array, theta: Array
) -> tuple[Symmetric, Array, Array]:
    """Weighted normal equations for a constant predictor and for the offset."""
    eta = family.guess(chunk.y, constant)
    with np.errstate(all="ignore"):
        W = family.information(eta, theta)
        W = W * chunk.w if W is not None else _observed_weights(chunk, family, eta, theta)
        weights = np.abs(np.einsum("kkn->kn", W))
        if family.takes_limits:  # a very wide interval has no curvature
            weights = np.maximum(weights, 1e-3 * np.median(weights))
        information = chunk.X.gram(np.eye(len(eta))[:, :, None] * weights)
        return information, chunk.X.adjoint(weights * eta), chunk.X.adjoint(weights * chunk.offset)


# The decrement g'H^-1 g / phi is the squared distance to the optimum in standard errors.
SOLVED = 1e-14
"""Criteria are not stationary in beta, so they err by the square root of this."""
CLOSE = 1e-6
"""From here full steps are safe, and what they gain may be lost in the rounding of L."""
MAX_HALVINGS = 40


@dataclass(frozen=True)
class Fit:
    """The minimizer of a penalized loss."""

    at: TaylorExpansion
    sp: Array
    S: Symmetric
    H: Factor
    """Of the penalized Hessian X'WX + S."""
    converged: bool
    active: Array | None = None
    """The rows of the constraints that hold beta back, if any do."""

    @property
    def beta(self) -> Array:
        return self.at.beta

    @cached_property
    def roughness(self) -> float:
        """beta'S beta."""
        return float(self.beta @ self.S @ self.beta)

    def reduced(self, H: Factor) -> Factor:
        """A Hessian, for the moves that the active constraints leave free."""
        return H if self.active is None else ReducedFactor(H, self.active)

    def with_equalities(self) -> "Fit":
        """The same fit, as that of a model in which the active constraints are equalities."""
        if self.active is None:
            return self
        reduced = ReducedFactor(self.H, self.active)
        return replace(self, S=self.S + reduced.as_penalty, H=reduced, active=None)

    @property
    def edf(self) -> float:
        """With the observed weights."""
        return self.reduced(self.H).selected_inverse.trace_with(self.at.hessian)


def newton(
    problem: Problem,
    sp: Array,
    start: TaylorExpansion,
    max_iterations: int,
    tilt: Value = 0.0,
    near: Factor | None = None,
) -> Fit:
    """Minimize L + beta'S beta / 2 + tilt'beta by Newton steps, halved until they descend.

    A step that leaves the loss's domain does not descend. Where the Hessian is indefinite,
    its negative curvatures are reversed, which keeps the step downhill.

    Under constraints each step solves a quadratic programme. They are linear and `start` is
    feasible, so every part of a step is feasible too.

    `near` is the factor of any earlier fit, which may save work on the first.
    """
    S, constraints = problem.penalty.matrix(sp, start.hessian), problem.constraints
    at, H, active, previous = start, None, None, np.inf
    for iteration in range(max_iterations + 1):
        if H is None or not problem.quadratic:
            definite = (at.hessian + S).factor_beside(H or near)
            if definite is None and constraints is not None:
                definite = constraints.curved(at.hessian + S, at.beta)
            H = problem.standing_for(definite or (at.hessian + S).nearest_factor())
        gradient = at.gradient + S @ at.beta + tilt
        if constraints is None:
            step = -H.solve(gradient)
            decrement = -float(step @ gradient) / problem.rough_scale(at)
        else:
            step, rows = constraints.step(H, gradient, at.beta)
            active = rows if len(rows) else None
            decrement = constraints.squared_length(H, step) / problem.rough_scale(at)
        stalled = previous / 2 < decrement < CLOSE  # only rounding error is left
        if decrement < SOLVED or stalled:
            return Fit(at, sp, S, H, converged=definite is not None, active=active)
        if iteration == max_iterations:
            break
        trial = _descend(problem, S, tilt, at, step, safe=decrement < CLOSE or problem.quadratic)
        if trial is None:
            break
        at, previous = trial, decrement
    assert H is not None
    return Fit(at, sp, S, H, converged=False, active=active)


def _descend(
    problem: Problem, S: Symmetric, tilt: Value, at: TaylorExpansion, step: Array, safe: bool
) -> TaylorExpansion | None:
    for halvings in range(MAX_HALVINGS):
        trial = problem.expand(at.beta + step / 2**halvings, at.theta, near=at)
        tilted = np.sum(tilt * step) / 2**halvings
        if trial.finite and (safe or trial.penalized(S) + tilted < at.penalized(S)):
            return trial
    return None


def information(problem: Problem, fit: Fit) -> Symmetric:
    """X'WX with expected weights if the family has them; else the fit's own Hessian."""
    family, theta = problem.family, fit.at.theta
    if problem.quadratic or family.information(np.zeros((family.K, 0)), theta) is None:
        return fit.at.hessian
    return problem.data.total(_expected, family, fit.beta, theta)


def _expected(chunk: Chunk, family: Family, beta: Array, theta: Array) -> Symmetric:
    return chunk.X.gram(chunk.w * family.information(chunk.eta(beta), theta))
