"""Degrees of freedom for AIC that allow for the smoothing parameters having been estimated."""

import numpy as np
from scipy.linalg import rq

from gamncv.arrays import Array
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.linalg import symmetric
from gamncv.fitting.newton import Fit
from gamncv.fitting.search import Optimum, Score
from gamncv.inference.posterior import Posterior

STEP = 1e-3
FLAT = 1e-7
"""A curvature of the score that cannot be told from zero."""


def corrected_df(
    score: Score, optimum: Optimum, posterior: Posterior, coordinates: Coordinates
) -> float:
    """tr(V_c I) / phi, for the covariance V_c of Wood, Pya and Säfken (2016, section 4).

    V_c adds to V_b the effects of uncertainty in rho and theta on the estimate of beta, and on
    the Cholesky factor of its covariance. The result is capped at tr(2F - F²).
    """
    free, fisher, tau = np.flatnonzero(score.sp < 0), posterior.information, posterior.edf.sum()
    if not len(free):
        return float(tau)
    Omega, J = curvature(score, optimum)
    curvatures, axes = np.linalg.eigh(Omega)
    curvatures = np.maximum(curvatures, 0)
    spread = (J @ axes)[:, curvatures > FLAT] / np.sqrt(curvatures[curvatures > FLAT])
    of_estimate = np.vdot(spread, fisher @ spread) / posterior.scale

    prior = 0.1 if score.problem.family.K == 1 else 0.02
    variance = ((axes / (curvatures + prior)) @ axes.T)[: len(free), : len(free)]
    B = _factor_slopes(score, optimum.fit, posterior, coordinates)
    of_factor = np.vdot(variance, np.einsum("jab,kab->jk", B, fisher @ B))
    return float(min(tau + of_estimate + of_factor, posterior.reference_df.sum()))


def curvature(score: Score, optimum: Optimum) -> tuple[Array, Array]:
    """The score's Hessian and d beta / dx, by central differences of exact gradients and fits."""
    x = np.concatenate([np.log(optimum.fit.sp[score.sp < 0]), optimum.theta])
    Omega, J = np.zeros((len(x), len(x))), np.zeros((len(optimum.fit.beta), len(x)))
    for j, step in enumerate(STEP * np.eye(len(x))):
        up, down = (score.evaluate(x + sign * step, optimum.fit.at) for sign in (1, -1))
        if up is not None and down is not None:
            Omega[j] = (up.gradient - down.gradient) / (2 * STEP)
            J[:, j] = (up.state.fit.beta - down.state.fit.beta) / (2 * STEP)
    return symmetric(Omega), J


def _factor_slopes(score: Score, fit: Fit, posterior: Posterior, coordinates: Coordinates) -> Array:
    """d R^-1 / d rho_j at fixed I, where R'R = I + S is triangular in mgcv's parameterization."""
    root = posterior.precision.inverse_root
    root = root @ rq(coordinates.restore(root)[coordinates.kept])[1].T
    slopes = []
    for j in np.flatnonzero(score.sp < 0):
        change = (
            root.T @ score.problem.penalty.matrix(fit.sp * (np.arange(len(fit.sp)) == j)) @ root
        )
        slopes.append(-root @ (np.triu(change) - np.diag(change.diagonal()) / 2))
    return np.array(slopes)
