"""What the estimation of sp and of a family's parameters adds to the covariance and AIC."""

from dataclasses import replace

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.criteria.correlated import WhitenedScore, covariance_root
from gamncv.criteria.laplace import Integrated
from gamncv.criteria.reml import REML, PearsonScale
from gamncv.fit.newton import Fit
from gamncv.fit.scoring import average_information
from gamncv.fit.search import Optimum, Score
from gamncv.inference.posterior import Posterior
from gamncv.linalg.factorizations import symmetric, triangular_factor

STEP = 1e-3
FLAT = 1e-7
"""A curvature of the score that cannot be told from zero."""
MOST_DIFFERENCED = 30
"""With many groups and more smoothing parameters, the average information is their curvature."""


def correction(score: Score, optimum: Optimum, posterior: Posterior) -> Array:
    """A root of V_c - V_b, for the covariance V_c of Wood, Pya and Säfken (2016, section 4).

    V_c adds to V_b the effects of uncertainty in rho and theta on the estimate of beta, and on
    the Cholesky factor of its covariance.
    """
    free = int((score.sp < 0).sum())
    if not (free or len(optimum.fit.at.theta)):
        return np.zeros((len(posterior.beta), 0))
    Omega, J = curvature(score, optimum)
    curvatures, axes = np.linalg.eigh(Omega)
    curvatures = np.maximum(curvatures, 0)
    of_estimate = (J @ axes)[:, curvatures > FLAT] / np.sqrt(curvatures[curvatures > FLAT])

    if score.problem.layout or not free:  # with groups the factor is dense, and of second order
        return of_estimate
    prior = 0.1 if score.problem.family.K == 1 else 0.02
    spread = axes[:free] * np.sqrt(posterior.scale / (curvatures + prior))
    B = _factor_slopes(score, optimum.fit, posterior)
    return np.hstack([of_estimate, *np.tensordot(triangular_factor(spread.T), B, 1)])


def corrected_df(posterior: Posterior, correction: Array) -> float:
    """tr(V_c I) / phi, capped at tr(2F - F²)."""
    added = np.vdot(correction, posterior.information @ correction) / posterior.scale
    return float(min(posterior.edf.sum() + added, posterior.reference_df.sum()))


def curvature(
    score: Score, optimum: Optimum, among: Mask | None = None, central: bool = True
) -> tuple[Array, Array]:
    """The score's Hessian and d beta / dx, by differences of exact gradients and fits.

    They are in the free log sp, or those `among` them, and then in theta. Forward differences
    take half the work, and are good to three digits.
    """
    fit, free = optimum.fit, score.sp < 0
    x, among = np.r_[np.log(fit.sp[free]), optimum.theta], free if among is None else among
    chosen = np.r_[among[free], np.ones(len(optimum.theta), bool)]
    Omega, J = np.zeros((chosen.sum(),) * 2), np.zeros((len(fit.beta), chosen.sum()))
    first = 0
    if among.sum() > MOST_DIFFERENCED and score.problem.layout:
        first = int(among.sum())
        Omega[:first, :first] = average_information(score.problem, fit, among)
        J[:, :first] = -fit.H.solve(score.problem.penalty.slopes(fit.sp, fit.beta)[among].T)
    # An inner search that starts afresh stops short, with an error that would swamp a difference.
    inner = isinstance(score.criterion, Integrated)
    here = score.evaluate(x, fit.at) if inner or not central else None
    if here and score.criterion.unsettled(here.state.partials):
        here = score(x, here)
    for j, step in list(enumerate(STEP * np.eye(len(x))[chosen]))[first:]:
        up = score.evaluate(x + step, (here.state.fit if here else fit).at)
        down = score.evaluate(x - step, fit.at) if central else here
        if up is not None and down is not None:
            width = STEP * (1 + central)
            Omega[j] = (up.gradient - down.gradient)[chosen] / width
            J[:, j] = (up.state.estimate.beta - down.state.estimate.beta) / width
    Omega[:first, first:] = Omega[first:, :first].T
    return symmetric(Omega), J


def root_with_scale(score: Score, optimum: Optimum, among: Mask, hessian: Array) -> Array:
    """A root of the covariance of some log sp and then log phi, from a Hessian that starts with
    those sp, and has theta too if it is longer."""
    problem, criterion, fit = score.problem, score.criterion, optimum.fit
    root = covariance_root(hessian, FLAT)
    of_rho = root[: among.sum()]
    if criterion.estimates_scale and len(root) > len(of_rho):
        return np.vstack([of_rho, root[-1]])
    if problem.scale is not None or isinstance(criterion, PearsonScale):
        return np.vstack([of_rho, np.zeros(len(root))])

    # Here phi is profiled out. It follows rho, and has an error of its own besides.
    roughness = problem.penalty.slopes(fit.sp, fit.beta) @ fit.beta
    left = problem.data.n - problem.penalty.null_dim
    df = criterion.df(problem) if isinstance(criterion, REML) else left
    root = np.pad(of_rho, [(0, 1), (0, 1)])
    root[-1, :-1] = (
        roughness[among] / max(2 * fit.at.value + fit.roughness, fit.at.rounding) @ of_rho
    )
    root[-1, -1] = np.sqrt(2 / max(df, 1))
    return root


def root_with_errors(score: WhitenedScore, optimum: Optimum) -> tuple[Array, Array]:
    """The same for all the free sp, beside Gaussian errors whose parameters t are estimated; and
    the rows of that root for t. A stronger correlation goes with a larger phi."""
    t, fit = score.errors.t[score.errors.free], optimum.fit
    hessian, given = curvature(score, replace(optimum, theta=t))[0], score.given(t)
    assert given is not None
    root = root_with_scale(score, optimum, score.sp < 0, hessian)
    of_t = np.zeros((len(t), root.shape[1]))
    of_t[:, : len(hessian)] = covariance_root(hessian, FLAT)[-len(t) :]
    if score.problem.scale is None:
        slopes = [dL.moved_to(fit.beta).value for dL in given.slopes(fit.beta).losses]
        root[-1] += np.array(slopes) @ of_t / fit.at.penalized(fit.S)
    return root, of_t


def _factor_slopes(score: Score, fit: Fit, posterior: Posterior) -> Array:
    """d R^-1 / d rho_j at fixed I, where R'R = I + S is triangular in mgcv's parameterization."""
    penalty, coordinates = score.problem.penalty, score.problem.coordinates
    return posterior.precision.root_slopes(
        [penalty.matrix(fit.sp, fit.S, j) for j in np.flatnonzero(score.sp < 0).tolist()],
        lambda root: coordinates.restore(root)[coordinates.kept],
    )
