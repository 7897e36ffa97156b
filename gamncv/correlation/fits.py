"""Semivariogram models fitted by Cressie's weighted least squares (the paper's section 5).

An empirical value from N pairs has variance near 2 gamma² / N, so each fit minimizes the misfit
sum N (empirical / gamma - 1)², which is equation 10.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation.curves import Curve
from gamncv.correlation.empirical import Empirical
from gamncv.correlation.scores import gccv

KAPPAS = (3, 4, 5, 6, 7, 9, 11, 13, 16, 20, 25)
ALPHAS = np.arange(20, 1, -1) / 20
"""Within the paper's bounds. The score jumps as basis functions come and go, so a grid is used."""
RANGES = 60
"""How many ranges a parametric fit tries before it refines the best."""
REWEIGHTINGS = 50
FLOOR = 1e-9
"""Of gamma over its largest empirical value, so that tied rows which agree have a finite weight."""


def fitted(curve: Curve, data: Empirical) -> Array:
    return np.maximum(curve.sill - curve.shared(data.distance), FLOOR * data.gamma.max())


def misfit(curve: Curve, data: Empirical) -> float:
    return float(data.pairs @ (data.gamma / fitted(curve, data) - 1) ** 2)


def parametric(shape: str, data: Empirical) -> Curve:
    """A nugget, a partial sill and a range, which may lie up to ten times beyond the data's."""
    from scipy.optimize import minimize_scalar

    def at(log_range: float) -> Curve:
        return _with_sills(Curve(shape, 0.0, np.ones(1), np.exp([log_range])), data)

    def profile(log_range: float) -> float:
        return misfit(at(log_range), data)

    h = data.distance[data.distance > 0]
    grid = np.linspace(np.log(h[0] / 4), np.log(10 * h[-1]), RANGES)
    best = int(np.argmin([profile(x) for x in grid]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, RANGES - 1)]
    return at(minimize_scalar(profile, bounds=around, method="bounded").x)


def nonparametric(data: Empirical, kappa: float, alpha: float) -> Curve:
    """With a nugget, and a basis function that reaches its sill at each distance but the least."""
    ranges = data.distance[data.distance > 0][1:]
    return _with_sills(Curve("nonparametric", 0, np.ones(len(ranges)), ranges, kappa, alpha), data)


def valid(kappa: float, alpha: float, dimension: int) -> bool:
    """Whether the nonparametric shape is a correlation function in so many dimensions.

    With alpha = 1 that is Schoenberg's theorem. Below 1, the shape's integral over space is
    positive only if kappa > d / alpha, and its ripples add to the spectrum near zero unless kappa
    is about twice that. The bound here leaves a margin, and the tests check it by eigenvalues.
    """
    return kappa >= (dimension if alpha == 1 else 2 * dimension / alpha + 1)


def smoothest(data: Empirical, C: Array, choices: Iterable[tuple[float, float]]) -> Curve:
    """The nonparametric fit whose kappa and alpha minimize GCCV."""
    curves = [nonparametric(data, kappa, alpha) for kappa, alpha in choices]
    return curves[int(np.argmin(np.nan_to_num([score(c, data, C) for c in curves], nan=np.inf)))]


def choices(kappa: float | None, alpha: float | None, dimension: int) -> list[tuple[float, float]]:
    """The valid pairs, with either held where it is given."""
    pairs = product(KAPPAS if kappa is None else [kappa], ALPHAS if alpha is None else [alpha])
    return [(float(k), float(a)) for k, a in pairs if valid(k, a, dimension)]


def score(curve: Curve, data: Empirical, C: Array) -> float:
    """Equation 11, where C is the correlation of the empirical values.

    Near a fit, the standardized values are projected on the gradients of its free parameters.
    """
    basis = _basis(curve, data)[:, np.r_[curve.nugget, curve.p] > 0]
    if curve.shape != "nonparametric" and curve.p.any():
        longer = replace(curve, ranges=curve.ranges * 1.0001)
        basis = np.column_stack([basis, 1e4 * (fitted(longer, data) - fitted(curve, data))])
    Q = np.linalg.qr((np.sqrt(data.pairs) / fitted(curve, data))[:, None] * basis)[0]
    trace, n = np.vdot(Q, C @ Q), len(C)  # of both S C and S C S', since S is a projection
    if Q.shape[1] == n:
        return np.nan
    return float(n * gccv("GCCV1", misfit(curve, data), n, trace, trace).value)


def _basis(curve: Curve, data: Empirical) -> Array:
    rises = 1 - curve.r(data.distance[:, None] / curve.ranges)
    return np.column_stack([np.ones(len(rises)), rises])


def _with_sills(curve: Curve, data: Empirical) -> Curve:
    """The nugget and p >= 0 of least misfit, by Gauss-Newton steps that are each an NNLS."""
    from scipy.optimize import nnls

    unit = data.gamma.max()
    B, y, root = _basis(curve, data), np.maximum(data.gamma / unit, FLOOR), np.sqrt(data.pairs)

    def loss(p: Array) -> float:
        return float(data.pairs @ (y / np.maximum(B @ p, FLOOR) - 1) ** 2)

    p, gamma = np.eye(B.shape[1])[0], y
    for _ in range(REWEIGHTINGS):
        slope = root * y / gamma**2
        target = slope * gamma + root * (y / gamma - 1)
        step, before = nnls(slope[:, None] * B, target, maxiter=50 * len(p))[0] - p, loss(p)
        p = next((p + t * step for t in 0.5 ** np.arange(20) if loss(p + t * step) <= before), p)
        gamma = np.maximum(B @ p, FLOOR)
        if before - loss(p) <= 1e-9 * before:
            break
    return replace(curve, nugget=float(unit * p[0]), p=unit * p[1:])
