"""Tail probabilities of weighted sums of chi-squared variables."""

import numpy as np

from gamncv.arrays import Array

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
    width = (2 * df @ (c / (1 - 2 * c * saddle)) ** 2 + saddle**-2) ** -0.5

    def log_integrand(s: Array) -> Array:
        return -np.log(1 - 2 * np.outer(s, c)) @ df / 2 - s * x - np.log(s)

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
