"""The nearest point of a polyhedron, by the dual active-set method of Goldfarb and Idnani.

Every strictly convex quadratic programme takes this form once its Hessian is whitened. The method
keeps the optimum of some of the constraints, taken as equalities, and adds a violated one at each
turn. The distance grows every time, so no set recurs, and it needs no feasible point to start from.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from gamncv.arrays import Array, Index
from gamncv.errors import FitError

DEPENDENT = 1e-10
"""The sine of the angle within which a row lies in the span of others."""
LOOSE = 1e5
"""How far nearly parallel rows may magnify the rounding error of one that depends on them."""


def project(N: Array, b: Array, rounding: Array, guess: Index) -> tuple[Array, Index]:
    """The shortest u with N u >= b - rounding, and independent rows that hold it there.

    N's rows have unit length. A good `guess` at those rows leaves nothing to iterate.
    """
    u, active, multipliers = _warm_start(N, b, guess)
    rounding = rounding.copy()
    for _ in range(100 + 20 * len(b)):
        violation = b - N @ u - rounding
        violation[active] = 0
        if violation[row := int(violation.argmax())] <= 0:
            return u, active
        if (added := _add(N, b, row, u, active, multipliers)) is not None:
            u, active, multipliers = added
        elif violation[row] < LOOSE * rounding[row]:
            rounding[row] = np.inf
        else:
            raise FitError(
                "No coefficients satisfy all the constraints. Look for two that contradict each "
                "other, remembering that an inequality (A, b) means A @ coef >= b."
            )
    raise FitError("The constraints are too nearly dependent to solve. Remove redundant ones.")


def _warm_start(N: Array, b: Array, guess: Index) -> tuple[Array, Index, Array]:
    """The optimum on as many of the guessed rows as push rather than pull."""
    while len(guess):
        Q, R, order = qr(N[guess].T, mode="economic", pivoting=True, check_finite=False)
        rank = int((np.abs(R.diagonal()) > LOOSE * DEPENDENT).sum())
        guess, R = guess[order[:rank]], R[:rank, :rank]
        z = solve_triangular(R, b[guess], trans="T", check_finite=False)
        multipliers = solve_triangular(R, z, check_finite=False)
        if multipliers.min() >= 0:
            return Q[:, :rank] @ z, guess, multipliers
        guess = guess[multipliers > 0]
    return np.zeros(N.shape[1]), guess, np.zeros(0)


def _add(
    N: Array, b: Array, row: int, u: Array, active: Index, multipliers: Array
) -> tuple[Array, Index, Array] | None:
    """Move until `row` holds, releasing any whose multiplier reaches zero. None if it cannot."""
    own = 0.0
    while True:
        Q, R = np.linalg.qr(N[active].T)
        inside = N[row] @ Q
        direction = N[row] - Q @ inside
        direction -= Q @ (direction @ Q)  # restores orthogonality lost to rounding
        relief = solve_triangular(R, inside, check_finite=False)
        squared = float(direction @ direction)
        full = (b[row] - N[row] @ u) / squared if squared > DEPENDENT**2 else np.inf
        limits = np.full(len(active), np.inf)
        np.divide(multipliers, relief, out=limits, where=relief > DEPENDENT)
        length = min(full, limits.min(initial=np.inf))
        if length == np.inf:
            return None
        if full < np.inf:
            u = u + length * direction
        multipliers, own = np.maximum(multipliers - length * relief, 0), own + length
        if length == full:
            return u, np.append(active, row), np.append(multipliers, own)
        released = limits.argmin()
        active, multipliers = np.delete(active, released), np.delete(multipliers, released)
