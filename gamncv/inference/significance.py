"""Tests that a smooth is zero, as mgcv makes them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gamncv.arrays import Array, Index
from gamncv.fitting.linalg import Cholesky, positive_root
from gamncv.inference.chisq import tail_probability
from gamncv.inference.posterior import Covariance, Posterior

EPS = np.finfo(float).eps


class Test(NamedTuple):
    ref_df: float
    statistic: float
    """On the chi-squared scale."""
    p_value: float


def wald_test(posterior: Posterior, covariance: Covariance, j: Index) -> Test:
    """For a smooth with an unpenalized part: a Wald test of its fitted values (Wood 2013).

    Their covariance is inverted at the rank r of the reference degrees of freedom, which need
    not be whole: the last two directions then share the fraction.
    """
    R = positive_root(posterior.information[np.ix_(j, j)]).T
    U, sizes, _ = np.linalg.svd(R @ covariance.root[j], full_matrices=False)
    usable = int((sizes**2 > sizes[0] ** 2 * EPS**0.9).sum())
    if not usable:
        return Test(0.0, np.nan, np.nan)
    z = U[:, :usable].T @ R @ posterior.beta[j] / sizes[:usable]
    r = min(float(posterior.reference_df[j].sum()), usable)
    k, fraction = int(r), r - int(r)

    if k == 0 or fraction == 0:
        k = max(k, 1)
        T = float(z[:k] @ z[:k])
        if posterior.scale_estimated:
            return Test(k, T, special.fdtrc(k, posterior.residual_df, T / k))
        return Test(k, T, special.chdtrc(k, T))
    T = float(z[:k] @ z[:k] + fraction * z[k] ** 2)
    cross = np.sqrt(2 * fraction * (1 - fraction)) * z[k - 1] * z[k]  # its sign is arbitrary
    spread = np.sqrt(1 - fraction**2)
    weights = np.r_[np.ones(k - 1), (1 + fraction + spread) / 2, (1 + fraction - spread) / 2]
    tails = [tail_probability(weights, t, _df(posterior)) for t in (T + cross, T - cross)]
    return Test(r, T, float(np.mean(tails)))


def variance_test(posterior: Posterior, covariance: Covariance, j: Index, q: Index) -> Test:
    """For a fully penalized smooth, which is zero only on the boundary of its variance.

    The coefficients q, of the other random effects, are taken as drawn afresh with each sample
    (Wood 2013, Biometrika 100, 1005-1010), which adds their variance to that of the noise.
    """
    Q, rest = posterior.information + posterior.S, np.setdiff1d(np.arange(len(posterior.beta)), j)
    sampling_root = covariance.sampling_root[j]
    if len(q):
        drawn = _times_inverse_root(posterior.information[:, q], posterior.S[np.ix_(q, q)])
        Q, rest = Q + drawn @ drawn.T, np.setdiff1d(rest, q)
        moved = np.sqrt(posterior.scale) * posterior.precision.inverse[j] @ drawn
        sampling_root = np.hstack([sampling_root, moved])
    A = Q[np.ix_(j, j)]
    if len(rest):
        A = A - Q[np.ix_(j, rest)] @ Cholesky.of_nearest(Q[np.ix_(rest, rest)]).solve(
            Q[np.ix_(rest, j)]
        )
    R = Cholesky.of_nearest(A / posterior.scale).R
    T = float(np.sum((R @ posterior.beta[j]) ** 2))
    noise = R @ sampling_root
    weights = np.linalg.eigvalsh(noise @ noise.T)
    rank = int((weights > weights.max() * EPS**0.8).sum())
    return Test(rank, T, tail_probability(weights, T, _df(posterior)))


def _times_inverse_root(M: Array, S: Array) -> Array:
    """L such that L L' = M S^-1 M'. The S of a random effect is large, but usually diagonal."""
    if np.count_nonzero(S) == len(S):
        return M / np.sqrt(S.diagonal())
    return M @ Cholesky.of_nearest(S).inverse_root


def _df(posterior: Posterior) -> int | None:
    return max(1, round(posterior.residual_df)) if posterior.scale_estimated else None
