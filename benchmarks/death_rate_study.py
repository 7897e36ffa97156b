"""A death rate from counts by stage, after Wood (2000, section 5), for docs/constraints.md.

python benchmarks/death_rate_study.py

Simulated animals are born at an unknown rate, pass through six stages of four days each, and die at
an unknown rate that changes with the season. The error is the root mean square over the mean rate.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline

from gamncv import nonlinear_fit

DAYS, STAGES, STAGE_DAYS, STEP, K, SIGMA = 80, 6, 4, 0.25, 14, 6
TIMES = np.arange(0, DAYS + STEP, STEP)
SAMPLED = np.flatnonzero(TIMES % 2 == 0)[1:]
BIRTHS = 20 + 60 * np.exp(-(((TIMES - 25) / 12) ** 2))
DEATHS = 0.03 + 0.09 * np.exp(-(((TIMES - 48) / 10) ** 2))


def population(births: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """The number in each stage on each sampled day. The tank is empty on day 0."""
    hazard = cumulative_trapezoid(deaths, TIMES, initial=0)
    born = SAMPLED[:, None] - np.arange(int(STAGES * STAGE_DAYS / STEP))
    alive = np.where(born >= 0, births[born] * np.exp(hazard[born] - hazard[SAMPLED, None]), 0)
    return STEP * alive.reshape(len(SAMPLED), STAGES, -1).sum(axis=2).ravel()


def main() -> None:
    expected = population(BIRTHS, DEATHS)
    counts = expected + SIGMA * np.random.default_rng(1).normal(size=len(expected))

    # Each rate is a cubic spline with its own penalty. Positive coefficients keep it positive.
    B = BSpline.design_matrix(TIMES, DAYS * np.arange(-3, K + 1) / (K - 3), 3).toarray()
    D = np.diff(np.eye(K), 2, axis=0)
    fit = nonlinear_fit(
        lambda b: population(B @ b[:K], B @ b[K:]),
        counts,
        penalties={"births": (slice(K), D.T @ D), "deaths": (slice(K, 2 * K), D.T @ D)},
        start=np.r_[np.full(K, 30), np.full(K, 0.1)],
        inequality=np.eye(2 * K),
    )
    print(fit)
    print("| Rate | Relative error | Share of days that the band covers |")
    print("|---" * 3 + "|")
    for name, columns, truth in ("Births", [B, 0 * B], BIRTHS), ("Deaths", [0 * B, B], DEATHS):
        band = fit.band(np.hstack(columns))
        error = np.sqrt(((band.estimate - truth) ** 2).mean()) / truth.mean()
        covered = ((band.lower < truth) & (truth < band.upper)).mean()
        print(f"| {name} | {error:.3f} | {covered:.2f} |")


if __name__ == "__main__":
    main()
