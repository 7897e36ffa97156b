"""What the estimation of smoothing parameters adds to the covariance, and so to AIC."""

import numpy as np
from scipy.linalg import rq

from gamncv.arrays import Array
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.linalg import symmetric, triangular_factor
from gamncv.fitting.newton import Fit
from gamncv.fitting.search import Optimum, Score
from gamncv.inference.posterior import Posterior

STEP = 1e-3
FLAT = 1e-7
"""A curvature of the score that cannot be told from zero."""


def correction(
    score: Score, optimum: Optimum, posterior: Posterior, coordinates: Coordinates
) -> Array:
    """A root of V_c - V_b, for the covariance V_c of Wood, Pya and Säfken (2016, section 4).

    V_c adds to V_b the effects of uncertainty in rho and theta on the estimate of beta, and on
    the Cholesky factor of its covariance.
    """
    if not (free := int((score.sp < 0).sum())):
        return np.zeros((len(posterior.beta), 0))
    Omega, J = curvature(score, optimum)
    curvatures, axes = np.linalg.eigh(Omega)
    curvatures = np.maximum(curvatures, 0)
    of_estimate = (J @ axes)[:, curvatures > FLAT] / np.sqrt(curvatures[curvatures > FLAT])

    prior = 0.1 if score.problem.family.K == 1 else 0.02
    spread = axes[:free] * np.sqrt(posterior.scale / (curvatures + prior))
    B = _factor_slopes(score, optimum.fit, posterior, coordinates)
    return np.hstack([of_estimate, *np.tensordot(triangular_factor(spread.T), B, 1)])


def corrected_df(posterior: Posterior, correction: Array) -> float:
    """tr(V_c I) / phi, capped at tr(2F - F²)."""
    added = np.vdot(correction, posterior.information @ correction) / posterior.scale
    return float(min(posterior.edf.sum() + added, posterior.reference_df.sum()))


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
