"""What the fitter asks of a criterion, and the implicit differentiation that all of them share.

A criterion V depends on rho = log sp and on theta in three ways: directly, through the
coefficients, and through H = X'WX + S. It reports its partial derivative along each, and
`gradient` follows the last two back to rho and theta in one reverse sweep, at a cost that does
not grow with the number of smoothing parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.fitting.line import Stops
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem, WeightedLoss
from gamncv.fitting.rows import Chunk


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
    H: Array | None = None
    """Symmetric, such that V changes by tr(this dH)."""


class Criterion(ABC):
    name: str

    estimates_scale: bool = False
    """Whether V has log phi as an argument, which is then the last entry of theta."""

    neighbours: float = 0.0
    """How many correlated rows, at most, V leaves out together."""

    undefined_remedy: str = "Use a smaller k, or another method."
    """What to try when V does not exist."""

    @property
    def integrates(self) -> bool:
        """Whether V is an integral over beta, and so has the Jacobian of its coordinates.

        An integral reaches to the feasible side of an active constraint, so it takes the whole of
        H. Other criteria ask how the fit responds to the data, which it does along its face.
        """
        return hasattr(self, "log_jacobian")

    @abstractmethod
    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        """None where V does not exist."""

    @abstractmethod
    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        """V along any one sp, with L frozen as a quadratic at `fit` and `V.beta` left out."""


@dataclass(frozen=True)
class Gradient:
    rho: Array
    theta: Array
    beta: Array
    """At fixed rho and theta, and other than through L."""


def gradient(problem: Problem, fit: Fit, theta: Array, V: Partials) -> Gradient:
    """Total derivatives, given that X'g + S beta stays zero (Wood 2025, section 2.2):

    d beta / d rho_j = -sp_j H^-1 S_j beta,    d beta / d theta = -H^-1 X' dg/d theta.

    Under constraints that holds along the face of the active ones, to which H^-1 is restricted.
    """
    penalty, q = problem.penalty, len(fit.at.theta)
    d_rho, d_beta = np.zeros(penalty.m) + V.rho, np.zeros(penalty.p) + V.beta
    d_theta, g_theta = np.zeros(len(theta)) + V.theta, np.zeros((q, penalty.p))
    if V.H is not None:
        d_rho += fit.sp * penalty.traces(V.H)
        if not problem.quadratic:
            via_beta, via_theta, g_theta = problem.rows.total(
                _through_weights, problem.loss, fit.beta, fit.at.theta, V.H
            )
            d_beta += via_beta
            d_theta[:q] += via_theta
    adjoint = fit.on_face(fit.H).solve(d_beta + V.loss * fit.at.gradient)
    d_rho -= fit.sp * (penalty.times(fit.beta) @ adjoint)
    d_theta[:q] -= g_theta @ adjoint
    return Gradient(d_rho, d_theta, d_beta)


def _through_weights(
    chunk: Chunk, loss: WeightedLoss, beta: Array, theta: Array, d_H: Array
) -> tuple[Array, Array, Array]:
    """V's derivatives in beta and theta by way of W, and X' dg/d theta."""
    L = chunk.observed.expand(loss, chunk.eta(beta), theta, order=3)
    d_W = chunk.X.diagonal(d_H)
    return (
        chunk.X.adjoint(np.einsum("abcn,bcn->an", L.T, d_W)),
        np.einsum("qbcn,bcn->q", L.in_theta(2), d_W),
        np.array([chunk.X.adjoint(g) for g in L.in_theta(1)]).reshape(L.q, chunk.X.p),
    )
