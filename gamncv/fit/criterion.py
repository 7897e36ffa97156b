"""What the fitter asks of a criterion, and the implicit differentiation that all of them share.

A criterion V depends on rho = log sp and on theta in three ways: directly, through the
coefficients, and through H = X'WX + S. It reports its partial derivative along each, and
`gradient` follows the last two back to rho and theta in one reverse sweep, at a cost that does
not grow with the number of smoothing parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from gamncv.arrays import Array
from gamncv.fit.newton import Fit, Problem
from gamncv.fit.surrogate import PathPoints
from gamncv.linalg.interface import Symmetric

Surrogate: TypeAlias = Callable[[PathPoints], Array]
LINEAR = "value", "loss", "rho", "theta", "beta"


@dataclass(frozen=True)
class Partials:
    """V and its partial derivatives."""

    value: float
    unit: float
    """The change in V that one unit of log likelihood makes."""
    loss: float = 0.0
    """In L, as far as that depends on beta. `beta` holds any other dependence."""
    rho: Array | float = 0.0
    theta: Array | float = 0.0
    beta: Array | float = 0.0
    H: Symmetric | None = None
    """Symmetric, such that V changes by `H_weight` tr(this dH)."""
    H_weight: float = 1.0
    """Kept apart, since that matrix may be too large to copy in every evaluation."""
    meat: Symmetric | None = None
    """For a surrogate: M, if the derivative in H is -H^-1 M H^-1."""
    estimate: Fit | None = None
    """The coefficients to report, if they are not the mode that V was given."""

    def __add__(self, other: Self) -> Self:
        H, weight = self.H or other.H, self.H_weight if self.H else other.H_weight
        if self.H and other.H:
            H = self.H + other.H * (other.H_weight / weight)
        sums = {name: getattr(self, name) + getattr(other, name) for name in LINEAR}
        return replace(self, **sums, H=H, H_weight=weight)

    def __sub__(self, other: Self) -> Self:
        negated = {name: -getattr(other, name) for name in (*LINEAR, "H_weight")}
        return self + replace(other, **negated)


class Criterion(ABC):
    name: str

    estimates_scale: bool = False
    """Whether V has log phi as an argument, which is then the last entry of theta."""

    neighbours: float = 0.0
    """How many correlated rows, at most, V leaves out together."""

    extrapolates: bool = False
    """Whether V predicts far beyond the rows that it keeps, as forecasts do. A surrogate then holds
    only near the fit that it was made at."""

    undefined_remedy: str = "Use a smaller k, or another method."
    """What to try when V does not exist."""

    @property
    def integrates(self) -> bool:
        """Whether V is an integral over beta, and so has the Jacobian of its coordinates.

        An integral reaches to the feasible side of an active constraint, so it takes the whole of
        H. Other criteria ask how the fit responds to the data, which it does within the active set.
        """
        return hasattr(self, "log_jacobian")

    @abstractmethod
    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        """None where V does not exist."""

    def surrogate(self, problem: Problem, fit: Fit, theta: Array, V: Partials) -> Surrogate | None:
        """V along any one sp, with L frozen as a quadratic at `fit` and `V.beta` left out.

        It is optional. With one, the search needs fewer evaluations and sees other minima.
        """
        return None

    def unsettled(self, V: Partials) -> bool:
        """Whether V came from an inner search that was cut short, or was not the last."""
        return False

    def on_sample(self) -> "Criterion | None":
        """A cheap estimate of V, whose surrogate gives long data a start. It is optional too."""
        return None


@dataclass(frozen=True)
class Gradient:
    rho: Array
    theta: Array
    beta: Array
    """At fixed rho and theta, and other than through L."""


def gradient(problem: Problem, fit: Fit, theta: Array, V: Partials) -> Gradient:
    """Total derivatives, given that X'g + S beta stays zero (Wood 2025, section 2.2):

    d beta / d rho_j = -sp_j H^-1 S_j beta,    d beta / d theta = -H^-1 X' dg/d theta.

    Under constraints that holds for the moves that the active ones leave free.
    """
    penalty, q = problem.penalty, len(fit.at.theta)
    d_rho, d_beta = np.zeros(penalty.m) + V.rho, np.zeros(penalty.p) + V.beta
    d_theta, g_theta = np.zeros(len(theta)) + V.theta, np.zeros((q, penalty.p))
    if V.H is not None:
        d_rho += V.H_weight * penalty.traces(fit.sp, V.H)
        if not problem.quadratic:
            via_beta, via_theta, g_theta = problem.through_weights(fit, V.H)
            d_beta += V.H_weight * via_beta
            d_theta[:q] += V.H_weight * via_theta
    adjoint = fit.reduced(fit.H).solve(d_beta + V.loss * fit.at.gradient)
    d_rho -= penalty.slopes(fit.sp, fit.beta) @ adjoint
    d_theta[:q] -= g_theta @ adjoint
    return Gradient(d_rho, d_theta, d_beta)
