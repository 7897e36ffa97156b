"""Extremes: Seattle's windiest days.

How strong a wind should Seattle expect once in a hundred winter weeks, and how does that compare
with summer? We fit a generalized extreme value (GEV) distribution to weekly maxima of the daily
mean wind speed, from NOAA's records.
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import datasets, gam

weather = datasets.load("seattle")

# ## The model
#
# Four annual maxima are too few to fit, so the blocks are whole weeks, each dated by its middle.
blocks = weather.groupby(weather["day"] // 7)
weeks = blocks.agg(wind=("wind", "max"), doy=("doy", "median"))[blocks.size() == 7]

# The location and the log scale follow the season, and the shape is constant. A step of plain NCV
# can put a week outside the GEV's support. QNCV, its quadratic approximation, stays finite there.
season = "s(doy, bs='cc')"
formulas = [f"wind ~ {season}", f"~ {season}", "~ 1"]
fit = gam(formulas, weeks, "gevlss", method="QNCV", knots={"doy": [0.5, 366.5]})
print(fit.summary())

# Seven days is short for the limit that gives the GEV, so the check matters. The quantile residuals
# look normal, as they should. Successive weeks show no correlation, so it is enough to leave out
# one week at a time, which is the default.
print(fit.check())

# ## Return levels
#
# A period counts blocks at one time of year: January's 100-week level is passed in one January
# week in 100.
year = pd.DataFrame({"doy": range(1, 367)})
figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
ax.scatter(weeks["doy"], weeks["wind"], s=10, color="0.4", label="Weekly maximum")
for period in 100, 10:
    level = fit.return_level(period, year)
    ax.plot(year["doy"], level["fit"], label=f"{period}-week level")
    ax.fill_between(year["doy"], level["lower"], level["upper"], alpha=0.2)
ax.set(xlabel="Day of the year", ylabel="Daily mean wind (m/s)")
ax.legend()
figure.savefig("extremes.png", dpi=120)

# These are the 100-week levels in metres per second. The weeks are nearly independent, so REML is
# sound here too, and it should agree.
dates = pd.DataFrame({"doy": [15, 196]}, index=["15 January", "15 July"])
fits = {"QNCV": fit, "REML": fit.update(method="REML")}
levels = pd.concat({name: model.return_level(100, dates) for name, model in fits.items()})
print(levels[["fit", "lower", "upper"]].round(1))

# ## Conclusion
#
# One mid-January week in a hundred has a day whose mean wind is above **9.6 m/s, with a 95%
# confidence interval from 8.6 to 10.8**. In mid July that level is 6.4 m/s (5.7 to 7.3). REML gives
# much the same. Four years hold few January weeks, so the intervals take the GEV's tail on trust.
