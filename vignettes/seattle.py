"""A trend in a series: Seattle's daily temperatures.

How much warmer was Seattle in 2015 than in 2012, apart from passing spells of weather? The data are
four years of daily highs, from NOAA's records.
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import datasets, gam, nei

weather = datasets.load("seattle")

# ## The model
#
# The daily high is a season, which repeats each year, plus a slow trend. The knots join the end of
# the year to its start.
formula = "temp_max ~ s(doy, bs='cc') + s(date)"
knots = {"doy": [0.5, 366.5]}

# REML takes the days to be independent. But a warm day tends to follow a warm day, and the check
# finds that.
reml = gam(formula, weather, method="REML", knots=knots)
print(reml.check().verdict)

# `nei.auto()` learns how the days are correlated, and the fit and its intervals allow for it. The
# summary's line "Chosen" says what it found.
fit = gam(formula, weather, nei=nei.auto("date"), knots=knots)
print(fit.summary())

# This time the check passes.
print(fit.check().verdict)

# REML takes some spells of weather for turns in the trend, and draws them in a narrow band.
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 3.8), layout="constrained")
for ax, model, title in zip(axes, [reml, fit], ["REML", "nei.auto()"], strict=True):
    model.plot("s(date)", rug=False, ax=ax)
    ax.set(title=title, xlabel="", ylabel="Trend in the daily high (°C)")
figure.savefig("seattle.png", dpi=120)

# ## The difference between the years
#
# `contrast()` compares the model's mean over the days of 2015 with its mean over those of 2012. To
# see how much the answer owes to what `auto` found, we also state the reach of the correlation
# ourselves, as a week and as a month.
fits = {
    "auto": fit,
    "window(7)": gam(formula, weather, nei=nei.window(7), knots=knots),
    "window(30)": gam(formula, weather, nei=nei.window(30), knots=knots),
    "REML": reml,
}
year = weather["date"].dt.year
late, early = weather[year == 2015], weather[year == 2012]
warming = pd.concat({name: model.contrast(late, early) for name, model in fits.items()})
print(warming.droplevel(1)[["estimate", "lower", "upper"]].round(1))

# ## Conclusion
#
# Seattle's daily highs were **2.1 °C warmer in 2015 than in 2012, with a 95% confidence interval
# from 1.0 to 3.1**. A window of a week agrees. A window of a month counts slower changes as noise
# and widens the interval, which still excludes zero. REML's interval is only about half as wide as
# ours. The result describes these four years, which are too few to speak of the climate.
