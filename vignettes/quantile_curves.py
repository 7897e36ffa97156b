"""Quantiles: what counts as a hot day.

How warm must a day be, at each time of year, to be among Seattle's warmest 5%? We estimate five
quantiles of the daily high as curves over the year, from NOAA's records.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gamncv import datasets, gam, nei, quantiles

weather = datasets.load("seattle")
year = pd.DataFrame({"doy": np.arange(1, 367)})

# ## The model and its neighbourhoods
#
# Each quantile gets a curve and a smoothness of its own, with no distribution assumed. Hot days
# come in spells, so each day is predicted without the week on either side, and the bands allow
# for the correlation within those weeks.
fits = quantiles(
    "temp_max ~ s(doy, bs='cc', k=20)",
    weather,
    qu=[0.05, 0.25, 0.5, 0.75, 0.95],
    nei=nei.window(7),
    knots={"doy": [0.5, 366.5]},
)

# ## Checking the curves
#
# The share of days below each curve should be near its probability. Those days helped to place
# the curve, so the sterner check predicts each one without its neighbourhood.
high = weather["temp_max"]
checks = {
    qu: {
        "edf": fit.edf,
        "below": (high < fit.fitted).mean(),
        "below when held out": (high < fit.cv_predictions).mean(),
    }
    for qu, fit in fits.items()
}
print(pd.DataFrame(checks).T.rename_axis(columns="qu").round(3))

dates = pd.DataFrame({"doy": [15, 196]}, index=["15 January", "15 July"])
print("\nQuantiles of the daily high (°C):")
print(fits.predict(dates).round(1))

# The curves are fitted separately, and nothing holds them in order. Here they keep it anyway.
print(f"\nCrossings in the {len(year)} days of the year: {len(fits.crossings(year))}")

# ## What REML says
#
# The loss of a quantile is not a likelihood, so REML cannot fit it. The usual alternative is a
# Gaussian model by REML, whose quantiles lie at fixed distances from its mean all year.
reml = gam("temp_max ~ s(doy, bs='cc', k=20)", weather, method="REML", knots={"doy": [0.5, 366.5]})
print(reml.quantile(list(fits), dates).round(1))

# The lower panel shows how far those distances really are from being fixed.
figure, (top, bottom) = plt.subplots(
    2, sharex=True, figsize=(9, 6.6), height_ratios=[2.2, 1], layout="constrained"
)
top.scatter(weather["doy"], high, s=5, color="0.6", linewidths=0)
median = fits[0.5].predict(year)
colours = ["#1e3a8a", "#0e8fb5", "#262626", "#d97706", "#b91c1c"]
for (qu, fit), colour in zip(fits.items(), colours, strict=True):
    band = fit.predict(year, interval="confidence")
    top.plot(year["doy"], band["fit"], color=colour, label=f"{qu:.0%}")
    top.fill_between(year["doy"], band["lower"], band["upper"], color=colour, alpha=0.17, lw=0)
    bottom.plot(year["doy"], band["fit"] - median, color=colour)

top.set_title("(a) Quantiles of the daily high, with 95% bands", loc="left")
top.set_ylabel("Daily high (°C)")
top.legend(title="Quantile", frameon=False, reverse=True, loc="upper left")
bottom.set_title("(b) The same curves, less the median", loc="left")
bottom.set(xlim=(1, 366), ylabel="Difference (°C)")
months = pd.date_range("2012-01-01", periods=12, freq="MS")
bottom.set_xticks(months.day_of_year, months.strftime("%b"))

for ax in (top, bottom):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("quantile_curves.png", dpi=150)

# ## Conclusion
#
# A day is among the warmest 5% for its season above about 13 °C in mid January, and above 33 °C in
# mid July. Summer's highs vary more than winter's, and in late spring they are skewed towards heat.
# The Gaussian model misses both, and puts July's threshold more than a degree too low.
