"""Gauss-Newton steps, each of which is a penalized fit of the linearized model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import ConvergenceWarning, FitError, GamError
from gamncv.inference.estimate import Estimate
from gamncv.ridge.arguments import numbers
from gamncv.ridge.problem import Ridge
from gamncv.ridge.result import PenalizedFit
from gamncv.steps import announced

SETTLED = 1e-5
"""The squared length, in standard errors, of a step that ends the iteration."""
MAX_HALVINGS = 30
DIFFERENCE = 6e-6
"""The cube root of the rounding error, which balances it with that of a central difference."""


def nonlinear_fit(
    model: Callable[[Array], Any],
    y: Any,
    penalties: Any,
    start: Any,
    *,
    jacobian: Callable[[Array], Any] | None = None,
    **options: Any,
) -> PenalizedFit:
    """Fit y = model(b) + noise, where b holds the coefficients of unknown smooth functions.

    Each step estimates the smoothing parameters on the model as linearized at the current b
    (Wood 2000, section 2). Degrees of freedom and bands are those of the last linearization.

    Args:
        model: From b to one value for each row: the mean, or a family's linear predictor. It may
            return NaN for a b that makes no sense.
        y: The response.
        penalties: As in `penalized_fit`, whose keywords apply too.
        start: A first b, which satisfies any constraints.
        jacobian: From b to the n x p derivatives of `model`. By default they are differenced.

    >>> import numpy as np
    >>> t = np.linspace(0, 4, 30)
    >>> y = 2 * np.exp(-0.5 * t) + 0.01 * np.sin(20 * t)
    >>> nonlinear_fit(lambda b: b[0] * np.exp(-b[1] * t), y, [], [1, 1]).coef.round(1).tolist()
    [2.0, 0.5]
    """
    if not callable(model) or not (jacobian is None or callable(jacobian)):
        raise GamError("model and jacobian must be functions of the coefficients.")
    beta = numbers(start, "start", (None,))
    ridge = Ridge.of(y, len(beta), penalties, **options)
    if not ridge.satisfies(beta):
        raise GamError("start does not satisfy the constraints. Give coefficients that do.")
    f = Function(model, jacobian, len(ridge.y), np.where(beta != 0, np.abs(beta), 1.0))
    numbers(f(beta), "model(start)", (f.n,))

    estimate, steps, failure = _iterate(ridge, f, beta)
    optimum = replace(estimate.optimum, iterations=steps)
    estimate.optimum = replace(optimum, failure=failure or optimum.failure)
    if failure:
        text = f"The fit did not converge: {failure}. Try another start, or check the Jacobian."
        estimate.doubts.append((text, ConvergenceWarning))
    eta = f(ridge.coefficients(estimate))
    return PenalizedFit.of(ridge, announced(estimate), eta, linear=False)


@dataclass(frozen=True)
class Function:
    """The user's model. It gets copies, so that it cannot change the coefficients."""

    model: Callable[[Array], Any]
    jacobian: Callable[[Array], Any] | None
    n: int
    typical: Array
    """The size of each coefficient."""

    def __call__(self, beta: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.model(beta.copy()))
        finite = np.where(np.isinf(values), np.nan, values) if values.dtype.kind == "f" else values
        return numbers(finite, "The model's result", (self.n,), gaps=True)

    def derivatives(self, beta: Array, eta: Array) -> Array:
        if self.jacobian is not None:
            return numbers(self.jacobian(beta.copy()), "The Jacobian", (self.n, len(beta)))
        columns = []
        for step in np.diag(DIFFERENCE * np.maximum(np.abs(beta), self.typical)):
            sides = [(self(beta + sign * step) - eta) / (sign * step.sum()) for sign in (1, -1)]
            if not (sides := [side for side in sides if np.isfinite(side).all()]):
                raise FitError(
                    f"The model is not finite on either side of coefficient {step.argmax()}, so it "
                    "has no derivative there. Give jacobian=, or bounds with inequality=."
                )
            columns.append(np.mean(sides, axis=0))
        return np.column_stack(columns)


def _iterate(ridge: Ridge, f: Function, beta: Array) -> tuple[Estimate, int, str | None]:
    """The last linear fit, the number of steps, and why they stopped if not by converging.

    The smoothing parameters can swing between two values for ever. So once a step is no shorter
    than the one before, they move only part of the way to each new estimate.
    """
    eta, sp, pace, before = f(beta), ridge.sp, 1.0, np.inf
    for steps in range(1, max(ridge.control.max_newton, 1) + 1):
        J = f.derivatives(beta, eta)
        estimate = ridge.estimate(J, eta - J @ beta, ridge.sp)
        if pace < 1:
            sp = sp ** (1 - pace) * estimate.optimum.fit.sp**pace
            estimate = ridge.estimate(J, eta - J @ beta, sp)
        sp, step = estimate.optimum.fit.sp, ridge.coefficients(estimate) - beta

        here = ridge.objective(estimate, beta, eta)
        promised = here - ridge.objective(estimate, beta + step, eta + J @ step)
        length = 2 * promised / estimate.posterior.scale
        if length < SETTLED or promised < estimate.optimum.fit.at.rounding:
            return estimate, steps, None
        if steps > 10 and length >= before:
            pace /= 2
        for trial in beta + step / 2 ** np.arange(MAX_HALVINGS)[:, None]:
            moved = f(trial)
            if np.isfinite(moved).all() and ridge.objective(estimate, trial, moved) < here:
                break
        else:
            return estimate, steps, "no step reduces the penalized loss"
        beta, eta, before = trial, moved, length
    return estimate, steps, "the iteration limit was reached"
