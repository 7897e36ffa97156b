"""Extremes: Seattle's windiest days.

How strong a wind should Seattle expect once in a hundred winter weeks, and how does that compare
with summer? We fit a generalized extreme value (GEV) distribution to weekly maxima of the daily
mean wind speed, from NOAA's records.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from gamncv import datasets, gam

weather = datasets.load("seattle")

# ## The model
#
# Four annual maxima are too few to fit, so the blocks are whole weeks, each dated by its middle.
# Seven days is short for the limit that gives the GEV, which makes the check below matter.
blocks = weather.groupby(weather["day"] // 7)
weeks = blocks.agg(wind=("wind", "max"), doy=("doy", "median"))[blocks.size() == 7]

# The location and the log scale follow the season, and the shape is constant. A step of plain NCV
# can put a week outside the GEV's support. QNCV, its quadratic approximation, stays finite there.
season = "s(doy, bs='cc')"
formulas = [f"wind ~ {season}", f"~ {season}", "~ 1"]
fit = gam(formulas, weeks, "gevlss", method="QNCV", knots={"doy": [0.5, 366.5]})
print(fit.summary())

# The shape is negative, so the fitted distribution has an upper limit.
print(f"\nShape: {fit.predict()['xi'].iloc[0]:.2f}")

# ## Checking the distribution and the neighbourhoods
#
# Quantile residuals are standard normal if the model is right, and these look it. One week's says
# next to nothing about the next, so it is enough to leave out one week at a time, the default.
residuals = fit.residuals("quantile")
print(f"Quantile residuals: mean {residuals.mean():.2f}, sd {residuals.std():.2f}")
print(f"Shapiro-Wilk p-value: {stats.shapiro(residuals).pvalue:.2f}")
print(f"Correlation between successive weeks: {residuals.autocorr():.2f}")

# ## Return levels
#
# A period counts blocks at one time of year: January's 100-week level is passed in one January
# week in 100. The intervals take the GEV's tail on trust, beyond the data as well as within it.
dates = pd.DataFrame({"doy": [15, 196]}, index=["15 January", "15 July"])
print("\nReturn levels (m/s), with 95% intervals:")
print(fit.return_level([10, 100], dates).round(2))

# ## What REML says
#
# The weeks are nearly independent, so REML is sound here too, and it should agree.
reml = gam(formulas, weeks, "gevlss", method="REML", knots={"doy": [0.5, 366.5]})
print(reml.return_level([10, 100], dates).round(2))

# The figure shows the levels through the year, the levels by return period, and the residuals.
BLUE, ORANGE, GREY = "#0b5cad", "#c2410c", "0.35"
figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 7), layout="constrained")


def draw(ax, x, levels, colour, label):
    ax.plot(x, levels["fit"], color=colour, label=label)
    ax.fill_between(x, levels["lower"], levels["upper"], color=colour, alpha=0.2, linewidth=0)


ax, year = axes["a"], pd.DataFrame({"doy": np.arange(1, 367)})
ax.scatter(weeks["doy"], weeks["wind"], s=10, color=GREY, linewidths=0, label="Weekly maximum")
for period, colour in [(100, "#6b21a8"), (10, "#0f766e"), (2, "#a16207")]:
    draw(ax, year["doy"], fit.return_level(period, year), colour, f"{period}-week level")
months = pd.date_range("2012-01-01", periods=12, freq="MS")
ax.set_xticks(months.day_of_year, months.strftime("%b"))
ax.set(xlim=(1, 366), ylabel="Daily mean wind (m/s)")
ax.set_title("(a) Return levels through the year, with 95% bands", loc="left")
ax.legend(frameon=False, loc="upper center", ncols=2)

ax, periods = axes["b"], np.geomspace(2, 200, 40)
levels = fit.return_level(periods, dates)
for date, colour in zip(dates.index, [BLUE, ORANGE], strict=True):
    draw(ax, periods, levels.xs(date, level=1), colour, date)
ax.set(xscale="log", xlim=(2, 200), xlabel="Return period (weeks)", ylabel="Return level (m/s)")
ax.set_xticks(ticks := [2, 5, 10, 20, 50, 100, 200], map(str, ticks))
ax.set_title("(b) Winter and summer", loc="left")
ax.legend(frameon=False, loc="upper left")

ax, rank = axes["c"], np.arange(1, fit.n + 1)
order = stats.beta(rank, fit.n + 1 - rank)  # the distribution of each sorted uniform value
lower, expected, upper = (stats.norm.ppf(order.ppf(p)) for p in (0.025, 0.5, 0.975))
ax.fill_between(expected, lower, upper, color="0.88", linewidth=0, label="95% envelope")
ax.plot(expected, expected, color="black", linewidth=0.7)
ax.scatter(expected, np.sort(residuals), s=10, color=GREY, linewidths=0, zorder=3)
ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
ax.set_title("(c) The residuals are close to normal", loc="left")
ax.legend(frameon=False, loc="upper left")

for ax in axes.values():
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("extremes.png", dpi=150)

# ## Conclusion
#
# One January week in a hundred has a day whose mean wind is above about 9.6 m/s, with a 95%
# confidence interval from 8.6 to 10.8. In July the same level is about 6.4 m/s. REML tells much the
# same story, as it should when the rows are independent.
