"""When did a series really change? With autocorrelated noise, REML and NCV disagree.

The series is simulated, so that each answer can be held against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from gamncv import compare, draw, gam, nei

# A thousand days of a level that rises once and falls once. Each day's noise keeps 0.7 of the last.
day = np.arange(1000)
rise, fall = np.tanh((day - 300) / 90), np.tanh((day - 720) / 110)
trend = 2 * rise - 1.5 * fall
truth = pd.DataFrame(
    {"curve": trend - trend.mean(), "slope": 2 * (1 - rise**2) / 90 - 1.5 * (1 - fall**2) / 110}
)
noise = lfilter([0.6], [1, -0.7], np.random.default_rng(0).normal(size=len(day)))
series = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=len(day)), "y": trend + noise})

# REML takes the days to be independent, and spends its freedom on the noise. The check finds the
# correlation, and says what to try.
formula = "y ~ s(date, k=60, bs='cr')"
reml = gam(formula, series, method="REML")
print("REML", reml.check(), sep="\n")

# nei.auto() finds how the days are correlated, and the fit and its bands allow for that.
ncv = gam(formula, series, nei=nei.auto("date"))
print(f"\nNCV, which chose {ncv.nei!r}", ncv.check(), sep="\n")

# Without the truth, one can still score both fits on the same held-out days.
print("", compare(REML=reml, NCV=ncv, nei=ncv.nei, data=series).round(1), "", sep="\n")

# A simultaneous band aims to hold the whole curve. So wherever that of the slope leaves zero, the
# series can be said to be changing, however many dates were looked at. No band is sure to hold:
# here a long low run of noise near the end takes even NCV's off the trend for some weeks.
figure, axes = plt.subplots(2, 2, sharex=True, sharey="row", figsize=(10, 6), layout="constrained")
fits = [("REML", reml, "#c2410c"), ("NCV", ncv, "#0b5cad")]
for (name, fit, colour), (above, below) in zip(fits, axes.T, strict=True):
    options = {"n": len(day), "simultaneous": True}
    curve, slope = fit.smooth_estimates(**options), fit.derivatives(**options)
    missed = ~truth["curve"].between(curve["lower"], curve["upper"])
    error = np.sqrt(np.mean((curve["estimate"] - truth["curve"]) ** 2))
    direction = 1 * (slope["lower"] > 0) - (slope["upper"] < 0)
    spells = ((direction != 0) & (direction.diff() != 0)).sum()
    print(f"{name}: error {error:.2f}, band misses {missed.sum()} days, {spells} spells of change")

    fit.plot(ax=above, residuals=True, rug=False, color=colour, **options)
    draw(slope, ax=below, color=colour)
    for ax, column in (above, "curve"), (below, "slope"):
        ax.plot(series["date"], truth[column], "k--", linewidth=1, label="truth")
        ax.set(xlabel="", ylabel="")
    changing = slope.loc[direction != 0, "date"]
    place = below.get_xaxis_transform()
    below.plot(changing, [0.03] * len(changing), "|", color=colour, transform=place)
    above.set_title(f"{name}: {fit.edf:.0f} degrees of freedom", loc="left")
    below.set_title(f"{spells} spells of change, marked below", loc="left")

axes[0, 0].set_ylabel("Trend, in a simultaneous 95% band")
axes[1, 0].set_ylabel("Change per day")
axes[0, 1].legend()
figure.savefig("autocorrelation.png", dpi=120)
