"""Tests that a smooth is zero, as mgcv makes them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from gamncv.arrays import Array, Index
from gamncv.inference.posterior import Posterior, Uncertainty
from gamncv.linalg.factorizations import Cholesky, positive_root, symmetric

EPS = np.finfo(float).eps

Operator: TypeAlias = Callable[[Array], Array]
"""Multiplies a matrix by one that is not formed."""


class Test(NamedTuple):
    ref_df: float
    statistic: float
    """On the chi-squared scale."""
    p_value: float
    df: float = np.inf
    """Of the denominator."""
    kind: str = "averaged"
    """Which test it is. The default serves saved fits, whose only tests were of that kind."""


def wald_test(posterior: Posterior, covariance: Uncertainty, j: Index, rank: float) -> Test:
    """For a smooth with an unpenalized part: a Wald test of its fitted values (Wood 2013).

    Their covariance is inverted at the `rank`, or reference degrees of freedom, which need
    not be whole: the last two directions then share the fraction.
    """
    R = positive_root(posterior.information.block(j)).T
    U, sizes, _ = np.linalg.svd(R @ covariance.total.root(j), full_matrices=False)
    usable = int((sizes**2 > sizes[0] ** 2 * EPS**0.9).sum())
    if not usable:
        return Test(0.0, np.nan, np.nan, kind="Wald")
    z = U[:, :usable].T @ R @ posterior.beta[j] / sizes[:usable]
    r = min(rank, usable)
    r = round(r) if abs(r - round(r)) < 1e-9 else r  # an unpenalized term's is whole
    k, fraction = int(r), r - int(r)
    contrasts = None
    if posterior.has_own_df(covariance):
        contrasts = np.zeros((max(int(np.ceil(r)), 1), len(posterior.beta)))
        contrasts[:, j] = U[:, : len(contrasts)].T @ R
    factor, df = posterior.reference(covariance, r, contrasts)

    if k == 0 or fraction == 0:
        k = max(k, 1)
        T = float(z[:k] @ z[:k])
        return Test(k, T, wald_probability(factor * T, k, df), df, "Wald")
    T = float(z[:k] @ z[:k] + fraction * z[k] ** 2)
    cross = np.sqrt(2 * fraction * (1 - fraction)) * z[k - 1] * z[k]  # its sign is arbitrary
    spread = np.sqrt(1 - fraction**2)
    weights = np.r_[np.ones(k - 1), (1 + fraction + spread) / 2, (1 + fraction - spread) / 2]
    tails = [tail_probability(weights, factor * t, _whole(df)) for t in (T + cross, T - cross)]
    return Test(r, T, float(np.mean(tails)), df, "Wald")


EXACT_SIZE = 300
"""For a larger term of a model with many groups, the statistic's moments are matched."""
PROBES = 16
DENSE_REST = 1500


def variance_test(
    posterior: Posterior, covariance: Uncertainty, j: Index, q: Index, prior: Operator
) -> Test:
    """For a fully penalized smooth, which is zero only on the boundary of its variance.

    The coefficients q, of the other random effects, are taken as drawn afresh with each sample
    (Wood 2013, Biometrika 100, 1005-1010), which adds their variance to that of the noise.
    `prior` multiplies by S^-. The statistic is b'A b, where the coefficients b have a variance V.
    """
    p, phi, information = len(posterior.beta), posterior.scale, posterior.information
    H, rest = information + posterior.S, np.setdiff1d(np.arange(p), np.r_[j, q])

    def placed(rows: Index, B: Array) -> Array:
        whole = np.zeros((p, B.shape[1]))
        whole[rows] = B
        return whole

    def drawn(B: Array) -> Array:
        """By the covariance, over phi, that the other effects give X'y."""
        if not len(q):
            return np.zeros(B.shape)
        return information @ placed(q, prior(placed(q, (information @ B)[q]))[q])

    solve: Operator
    coupling: Array | None = None
    if not H.affords(len(rest), DENSE_REST):
        factor = H.restricted(np.isin(np.arange(p), rest)).nearest_factor()
        solve = lambda B: factor.solve(placed(rest, B))[rest]  # noqa: E731
    elif len(rest):
        Q = H.block(rest)
        if len(q):
            added = drawn(placed(rest, np.eye(len(rest))))
            Q, coupling = Q + added[rest], H.block(j, rest) + added[j]
        solve = Cholesky.of_nearest(Q).solve

    def A(B: Array) -> Array:
        """The Schur complement of the rest, in H plus the covariance that is drawn."""
        B = placed(j, B)
        if coupling is not None and len(j) > EXACT_SIZE:
            B = H @ B + drawn(B)
            return (B[j] - coupling @ solve(B[rest])) / phi
        if len(rest):  # the second pass mends what rounding leaves of the first
            B[rest] = -solve((H @ B + drawn(B))[rest])
            B = H @ B + drawn(B)
            back = placed(rest, solve(B[rest]))
            return (B - H @ back - drawn(back))[j] / phi
        return (H @ B + drawn(B))[j] / phi

    def V(B: Array) -> Array:
        B = placed(j, B)
        moved = posterior.precision.solve(drawn(posterior.precision.solve(B))) if len(q) else 0 * B
        return (covariance.sampling @ B + phi * moved)[j]

    b, df = posterior.beta[j], _whole(posterior.reference(covariance)[1])
    if H.affords(len(j), EXACT_SIZE):
        R = Cholesky.of_nearest(symmetric(A(np.eye(len(j))))).R
        T, weights = float(np.sum((R @ b) ** 2)), np.linalg.eigvalsh(R @ V(R.T))
        rank = int((weights > weights.max() * EPS**0.8).sum())
        return Test(rank, T, tail_probability(weights, T, df), df or np.inf, "variance")
    # Hutchinson's traces of A V and of its square. Satterthwaite's chi-squared has those moments.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(j), PROBES))
    first = A(np.column_stack([b, signs]))
    of_signs, VA = np.hsplit(V(np.hstack([signs, first[:, 1:]])), 2)
    T, AV = float(b @ first[:, 0]), A(of_signs)
    mean, square = np.vdot(signs, AV) / PROBES, np.vdot(VA, AV) / PROBES
    rank, matched = int((information.diagonal()[j] > 0).sum()), mean**2 / square
    p_value = wald_probability(T / mean * matched, matched, df or np.inf)
    return Test(rank, T, p_value, df or np.inf, "variance")


def wald_probability(T: float, rank: float, df: float) -> float:
    """By the F distribution, or by the chi-squared if the denominator's df are infinite."""
    return float(special.fdtrc(rank, df, T / rank) if np.isfinite(df) else special.chdtrc(rank, T))


def _whole(df: float) -> int | None:
    return max(1, round(df)) if np.isfinite(df) else None


TILT = np.pi / 8
STEP, REACH = 0.08, 60.0
HALVINGS = 8


def tail_probability(weights: Array, statistic: float, denominator_df: float | None) -> float:
    """Pr(sum of weights_j chi²_1 > statistic), or > statistic chi²_k / k for a denominator df k.

    As in Imhof's method, this inverts the moment generating function M: the probability is the
    integral of M(s) exp(-s x) / (2 pi i s) up a line to the right of zero. Moving the line to
    the integrand's saddle point makes small probabilities accurate relative to their size, and
    bending it to the right makes the integrand decay fast, for the trapezoidal rule.
    """
    weights = weights[weights > 0]
    if np.isnan(statistic):
        return np.nan
    if not len(weights) or statistic <= 1e-12 * weights.max():
        return 1.0
    c, df = np.unique(weights / weights.max(), return_counts=True)
    x = min(statistic / weights.max(), 1e12)
    if denominator_df is not None:
        c, df, x = np.append(c, -x / denominator_df), np.append(df, denominator_df), 0.0

    low, high = 0.0, 0.5
    for _ in range(50):
        saddle = (low + high) / 2
        rising = df @ (c / (1 - 2 * c * saddle)) - x - 1 / saddle > 0
        low, high = (low, saddle) if rising else (saddle, high)
        if high - low < 0.01 * min(low, 0.5 - high) / np.sqrt(df.sum()):  # any line near it will do
            break
    width = (2 * df @ (c / (1 - 2 * c * saddle)) ** 2 + saddle**-2) ** -0.5

    powers = np.append(-df / 2, -1)

    def log_integrand(s: Array) -> Array:
        z = np.vstack([1 - 2 * np.outer(c, s), s])  # np.log() is far slower on complex numbers
        return powers @ np.log(np.abs(z)) + 1j * (powers @ np.angle(z)) - s * x

    def path(u: Array, tilt: float) -> tuple[Array, Array]:
        s = saddle + width * (np.sin(tilt) * (np.cosh(u) - 1) + 1j * np.cos(tilt) * np.sinh(u))
        return s, width * (np.sin(tilt) * np.sinh(u) + 1j * np.cos(tilt) * np.cosh(u))

    # Many weights make M huge near its singularities, which the path must then give more room.
    tilt, u = TILT, np.arange(0, REACH, STEP)
    while (heights := log_integrand(path(u, tilt)[0]).real).max() > heights[0] + 1:
        tilt /= 2
    reach = u[heights + u > heights[0] - 40][-1] + STEP

    probability = np.inf
    for step in STEP / 2 ** np.arange(HALVINGS):
        s, ds = path(np.arange(step / 2, reach, step), tilt)
        coarser, probability = (
            probability,
            (np.exp(log_integrand(s)) * ds).imag.sum() * step / np.pi,
        )
        if abs(probability - coarser) <= 1e-8 * abs(probability):
            break
    return float(np.clip(probability, 0, 1))
