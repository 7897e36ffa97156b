"""A family from a loss alone: expectiles of ozone, and a fit that resists outliers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gamncv import datasets, families, gam, nei

ozone = datasets.load("ozone")
grid = pd.DataFrame({"temp": np.linspace(ozone["temp"].min(), ozone["temp"].max(), 200)})


def fit_with(family, data):
    """Smog lingers, so each day is predicted without the three days on either side."""
    return gam("O3 ~ s(temp)", data, family, nei=nei.window(3, along="doy"))


# An expectile is to the mean what a quantile is to the median: squared errors weigh tau above the
# curve and 1 - tau below it. The loss of one row is all there is to write. gamncv differentiates
# it, chooses the smoothness by NCV, and finds bands that need no likelihood.
def expectile(tau):
    def loss(y, mu):
        # With size = abs(error) this is twice the exact loss, whose curvature jumps at zero.
        # Rounding that corner keeps the NCV score smooth, and so easy to minimize.
        error = y - mu
        size = np.sqrt(error**2 + 0.5**2)
        return error**2 + (2 * tau - 1) * error * size

    return families.Loss(loss)


expectiles = {tau: fit_with(expectile(tau), ozone) for tau in (0.95, 0.5, 0.05)}

# Tau is close to the share of the total distance that lies below the curve, not that of the days.
print("tau    edf  days below  distance below")
for tau, fit in expectiles.items():
    error = fit.residuals("response")
    distance = error[error < 0].abs().sum() / error.abs().sum()
    print(f"{tau:.2f} {fit.edf:5.1f} {(error < 0).mean():11.3f} {distance:15.3f}")

# Now suppose that a faulty instrument read far too high on 15 of the cooler days.
rng = np.random.default_rng(1)
faulty = rng.choice(ozone.index[ozone["temp"].between(45, 60)], 15, replace=False)
spoilt = ozone.astype({"O3": float})
spoilt.loc[faulty, "O3"] += rng.uniform(25, 40, len(faulty))

# The pseudo-Huber loss is quadratic for errors well under 3 and linear for those well over, so a
# wild reading pulls little harder than one that is merely high.
pseudo_huber = families.Loss(lambda y, mu: np.sqrt(1 + ((y - mu) / 3) ** 2))
losses = {"Least squares": "gaussian", "Pseudo-Huber": pseudo_huber}
before = {name: fit_with(family, ozone) for name, family in losses.items()}
after = {name: fit_with(family, spoilt) for name, family in losses.items()}

print("\nThe furthest that the outliers move each curve:")
for name in losses:
    print(f"{name:14} {(after[name].predict(grid) - before[name].predict(grid)).abs().max():.2f}")


def draw(ax, fit, colour, label):
    band = fit.predict(grid, interval="confidence")
    ax.plot(grid["temp"], band["fit"], color=colour, label=label)
    ax.fill_between(grid["temp"], band["lower"], band["upper"], color=colour, alpha=0.2, lw=0)


BLUE, ORANGE = "#0b5cad", "#c2410c"
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
for (tau, fit), colour in zip(expectiles.items(), ["#6b21a8", "#262626", "#0f766e"], strict=True):
    draw(left, fit, colour, f"τ = {tau}")
left.set_title("(a) Expectiles, with 95% bands", loc="left")
left.legend(frameon=False, loc="upper left")

for name, colour in zip(losses, [ORANGE, BLUE], strict=True):
    draw(right, after[name], colour, name)
    right.plot(grid["temp"], before[name].predict(grid), "--", color=colour, linewidth=1)
right.plot([], [], "--", color="0.3", linewidth=1, label="Before the outliers")
outliers = spoilt.loc[faulty]
right.scatter(outliers["temp"], outliers["O3"], s=18, color="0.15", marker="x", label="Outliers")
right.set_title("(b) The pseudo-Huber fit resists outliers", loc="left")
right.legend(frameon=False, loc="upper right")

for ax, days in [(left, ozone), (right, ozone.drop(faulty))]:
    ax.scatter(days["temp"], days["O3"], s=8, color="0.6", linewidths=0, zorder=0)
    ax.set(xlabel="Temperature (°F)", ylabel="Daily maximum ozone")
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("own_loss.png", dpi=150)
