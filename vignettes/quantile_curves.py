"""Quantiles: what counts as a hot day.

How warm must a day be, at each time of year, to be among Seattle's warmest 5%? We estimate
quantiles of the daily high as curves over the year, from NOAA's records for 2012 to 2015.
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import datasets, draw, gam, nei

weather = datasets.load("seattle")

# ## The model
#
# The family `elf` fits one quantile, with no distribution assumed, so each curve has a shape and a
# smoothness of its own. Hot days come in spells, and [the analysis of the trend](seattle.md) found
# that their correlation dies out within a week. So each day is predicted without the week on either
# side, and the bands allow for the correlation within those weeks.
formula, knots = "temp_max ~ s(doy, bs='cc', k=20)", {"doy": [0.5, 366.5]}
fits = {
    qu: gam(formula, weather, f"elf(qu={qu})", nei=nei.window(7), knots=knots)
    for qu in (0.95, 0.5, 0.05)
}

# ## Checking the curves
#
# The share of days below each curve should be near its probability, and it is. Those days helped to
# place the curve, so the sterner test predicts each one without its neighbourhood. `check()` finds
# no correlation beyond the window, and no basis that is too small.
high = weather["temp_max"]
for qu, fit in fits.items():
    below, held_out = (high < fit.fitted).mean(), (high < fit.cv_predictions).mean()
    print(f"{qu:.2f}: {below:.3f} below, {held_out:.3f} when held out. {fit.check().verdict}")

# The curves are fitted separately, and nothing holds them in order. Here they keep it anyway. They
# lie further apart in summer than in winter, which a model of the mean alone would miss.
figure, ax = plt.subplots(figsize=(9, 4.8), layout="constrained")
ax.scatter(weather["doy"], high, s=5, color="0.6", linewidths=0)
for qu, fit in fits.items():
    draw(fit.conditional_values("doy"), ax=ax, label=f"{qu:.0%} quantile")
ax.set(title="", xlabel="Day of the year", ylabel="Daily high (°C)")
figure.savefig("quantile_curves.png", dpi=120)

# ## The threshold
#
# A prediction of the first fit is the temperature that one day in twenty exceeds.
dates = pd.DataFrame({"doy": [196, 15]}, index=["15 July", "15 January"])
print(fits[0.95].predict(dates, interval="confidence")[["fit", "lower", "upper"]].round(1))

# ## Conclusion
#
# In mid July a day is among the warmest 5% for its season if its high is above **33.3 °C, with a
# 95% confidence interval from 31.6 to 35.0**. In mid January the threshold is 13.4 °C (12.0 to
# 14.8). These are thresholds for the four years together, over which Seattle grew warmer.
