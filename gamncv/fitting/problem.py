"""A penalized loss: minimize L(beta, theta) + beta' S beta / 2 over the feasible beta."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FitError
from gamncv.families.base import Family, Values
from gamncv.families.jet import Value
from gamncv.fitting.constraints import Constraints
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.penalty import Penalty
from gamncv.fitting.rows import Chunk, Rows


@dataclass(frozen=True)
class WeightedLoss:
    """A multiple of the family's loss, with the prior weights."""

    family: Family
    factor: float = 1.0

    def __call__(self, y: Array, w: Array, eta: Values, theta: Values) -> Value:
        return self.factor * w * self.family.loss(y, eta, theta)


@dataclass(frozen=True)
class Expansion:
    """L with its gradient X'g and Hessian X'WX, at beta."""

    beta: Array
    theta: Array
    value: float
    gradient: Array
    hessian: Array
    dispersion: Array
    """The sums of g² and of |W| along its diagonal, whose ratio estimates phi for any loss."""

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

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.hessian.trace()))


@dataclass(frozen=True)
class Problem:
    rows: Rows
    family: Family
    penalty: Penalty
    scale: float | None
    """phi, if it is known."""
    constraints: Constraints | None = None

    @property
    def loss(self) -> WeightedLoss:
        return WeightedLoss(self.family)

    @property
    def quadratic(self) -> bool:
        return self.family.quadratic

    def expand(self, beta: Array, theta: Array, near: Expansion | None = None) -> Expansion:
        """L at beta. A quadratic L follows from an expansion `near` it in O(p²)."""
        if near is None or not self.quadratic:
            return Expansion(beta, theta, *self.rows.total(_expand, self.loss, beta, theta))
        moved = near.moved_to(beta)
        if moved.value > 1e-4 * near.value:  # else too many digits cancelled
            return moved
        return self._with_hessian(beta, theta, near.hessian)

    def _with_hessian(self, beta: Array, theta: Array, hessian: Array) -> Expansion:
        """For a quadratic L, whose Hessian is the same everywhere."""
        value, gradient, _, dispersion = self.rows.total(_expand, self.loss, beta, theta, False)
        return Expansion(beta, theta, value, gradient, hessian, dispersion)

    def rough_scale(self, at: Expansion) -> float:
        """phi to within a small factor: what makes tolerances independent of y's units."""
        if not self.family.has_likelihood:
            return float(at.dispersion[0] / (at.dispersion[1] + 1e-300)) + at.rounding / self.rows.n
        if self.scale is not None and self.family.known_scale:
            return self.scale
        return max(2 * at.value, at.rounding) / self.rows.n

    def start(self) -> tuple[Expansion, Array]:
        """A valid and feasible first point, and the information about beta near it.

        The point is the closest that a well-penalized model comes to the family's constant
        starting predictor, with the offset allowed for if that leaves the loss finite.
        """
        observed = self.rows.some
        with np.errstate(all="ignore"):
            eta, theta = (np.array(x, float) for x in self.family.start(observed.y, observed.w))
        information, target, offset = self.rows.total(_project, self.family, eta, theta)
        if np.isfinite(information).all():
            S = self.penalty.matrix(np.exp(self.penalty.balance(information)))
            factor = Cholesky.of_nearest(information + S)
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
    L = chunk.observed.expand(loss, chunk.eta(beta), theta, order=2)
    with np.errstate(all="ignore"):
        dispersion = np.array([np.vdot(L.g, L.g), np.abs(L.W.trace()).sum()])
        hessian = chunk.X.gram(L.W) if curved else 0.0
        return float(L.value.sum()), chunk.X.adjoint(L.g), hessian, dispersion


def _project(
    chunk: Chunk, family: Family, constant: Array, theta: Array
) -> tuple[Array, Array, Array]:
    """Weighted normal equations for a constant predictor and for the offset."""
    eta = family.guess(chunk.observed.y, constant)
    with np.errstate(all="ignore"):
        W = family.information(eta, theta)
        if W is None:
            W = chunk.observed.expand(WeightedLoss(family), eta, theta, order=2).W
        else:
            W = W * chunk.observed.w
        weights = np.abs(np.einsum("kkn->kn", W))
        information = chunk.X.gram(np.eye(len(eta))[:, :, None] * weights)
        return information, chunk.X.adjoint(weights * eta), chunk.X.adjoint(weights * chunk.offset)
