"""A death rate that nobody can observe, recovered from counts of a population by stage.

In the manner of Wood (2000, section 5). Animals are born at an unknown rate, pass through six
stages of four days each, and die at an unknown rate that changes with the season. The data are
simulated, so the truth can be drawn beside the estimate.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline

from gamncv import nonlinear_fit

DAYS, STAGES, STAGE_DAYS, STEP, K = 80, 6, 4, 0.25, 14
t = np.arange(0, DAYS + STEP, STEP)
sampled = np.flatnonzero(t % 2 == 0)[1:]
ages = np.arange(int(STAGES * STAGE_DAYS / STEP))


def population(births: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """The number in each stage on each sampled day. The tank is empty on day 0."""
    hazard = cumulative_trapezoid(deaths, t, initial=0)
    born = sampled[:, None] - ages
    alive = np.where(born >= 0, births[born] * np.exp(hazard[born] - hazard[sampled, None]), 0)
    return STEP * alive.reshape(len(sampled), STAGES, -1).sum(axis=2).ravel()


true_births = 20 + 60 * np.exp(-(((t - 25) / 12) ** 2))
true_deaths = 0.03 + 0.09 * np.exp(-(((t - 48) / 10) ** 2))
expected = population(true_births, true_deaths)
counts = expected + 6 * np.random.default_rng(1).normal(size=len(expected))

# Each rate is a cubic spline with its own penalty. Positive coefficients keep it positive.
B = BSpline.design_matrix(t, DAYS * np.arange(-3, K + 1) / (K - 3), 3).toarray()
D = np.diff(np.eye(K), 2, axis=0)
fit = nonlinear_fit(
    lambda b: population(B @ b[:K], B @ b[K:]),
    counts,
    penalties={"births": (slice(K), D.T @ D), "deaths": (slice(K, 2 * K), D.T @ D)},
    start=np.r_[np.full(K, 30), np.full(K, 0.1)],
    inequality=np.eye(2 * K),
)
print(fit)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for stage, marker in (0, "o"), (2, "s"), (5, "^"):
    (line,) = axes[0].plot(t[sampled], fit.fitted[stage::STAGES])
    look = {"marker": marker, "color": line.get_color(), "label": f"stage {stage + 1}"}
    axes[0].scatter(t[sampled], counts[stage::STAGES], s=10, **look)
axes[0].set(xlabel="day", ylabel="animals")
axes[0].legend()

rates = {"births a day": ([B, 0 * B], true_births), "death rate": ([0 * B, B], true_deaths)}
for ax, (name, (columns, truth)) in zip(axes[1:], rates.items(), strict=True):
    band = fit.band(np.hstack(columns))
    error = np.sqrt(((band.estimate - truth) ** 2).mean()) / truth.mean()
    covered = ((band.lower < truth) & (truth < band.upper)).mean()
    print(f"{name}: relative error {error:.3f}, band covers {covered:.2f} of the days")
    ax.plot(t, band.estimate, label="estimate")
    ax.fill_between(t, band.lower, band.upper, alpha=0.25, linewidth=0)
    ax.plot(t, truth, "k--", linewidth=1, label="truth")
    ax.set(xlabel="day", ylabel=name)
axes[2].legend()
figure.savefig("death_rate.png", dpi=150)
