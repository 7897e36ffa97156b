"""Counts in time with lags: rain and delayed flights.

For how long after it rains are flights more often delayed, and what share of long delays comes with
rain? The data count, for each hour from May to September 2013, the departures from New York's
LaGuardia Airport and those that left an hour or more late (US Bureau of Transportation Statistics).
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import datasets, draw, gam, lags, nei

# ## The model
#
# `lags` gives each hour its rain and that of the 12 hours before it. The hours without flights are
# dropped only afterwards, because rain at night is part of the morning's history.
hours = lags(datasets.load("laguardia"), "rain", 12, along="time").query("flights > 0")
clock = hours["time"].dt
hours = hours.assign(hour=clock.hour, weekday=clock.day_name(), day=clock.day_of_year)

# The effect of rain is a smooth surface over its amount and its lag. The amount is on a log scale,
# so that a few downpours do not decide the fit. The offset makes it a model of delays per flight.
# The smooth of `day` [controls confounding](../neighbourhoods.md#smooths-that-control-confounding)
# by the season, so it is fixed at one degree of freedom a month.
formula = """delayed ~ te(log1p(rain_lags), lag, k=c(4, 5)) + s(hour) + weekday
    + s(day, k=6, fx=TRUE) + offset(log(flights))"""

# Whatever causes a backlog, it tends to last until the night. So we know how far the correlation
# reaches, and predict each hour without the day on either side of it.
fit = gam(formula, hours, "nb", nei=nei.window("24h", along="time"))
print(fit.check())

# The check finds a strong correlation, and that the window holds it. It has no objection to the
# negative binomial distribution. That has no upper limit, though, and in 19 of the 2,631 hours the
# fitted delays outnumber the flights.
#
# ## How long the effect lasts
#
# The relative risks compare one wet hour with a dry one. The mean wet hour has about 2 mm of rain.
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
draw(fit.relative_risk("rain", 0, at=2, type="by_lag"), x="lag", ax=axes[0])
draw(fit.relative_risk("rain", 0, lag=0), ax=axes[1])
axes[0].set(title="After an hour with 2 mm", xlabel="Hours later", ylabel="Relative risk")
axes[1].set(title="In the hour of the rain", xlabel="Rain (mm)", ylabel="")
figure.savefig("lagged_counts.png", dpi=120)
print(fit.relative_risk("rain", 0, at=2, lag=[0, 6], type="by_lag").round(2))

# The dip and rise after seven hours are within the noise, and `k=c(4, 4)` smooths them away.
#
# ## The share of delays
#
# The attributable fraction compares each hour with the same hour after a dry half day. REML, which
# takes the hours to be independent, is shown for comparison. These are percentages.
fits = {"NCV": fit, "REML": gam(formula, hours, "nb", method="REML")}
shares = {name: each.attributable("rain", 0, fraction=True) for name, each in fits.items()}
print((100 * pd.concat(shares).droplevel(1)[["estimate", "lower", "upper"]]).round(1))

# ## Conclusion
#
# An hour with 2 mm of rain raises the risk of a long delay by about 40%, and the risk is still
# raised six hours later. Rain here stands for the storms that bring it, with their wind and
# lightning. Taking the hours to be independent gives the same share of delays, with an interval a
# quarter as wide. With the rain on its own scale, lags of up to 6 or 24 hours, or a quasibinomial
# family, the estimate stays between 15% and 22%, though the last two widen its interval. In all,
# **18% of the long delays are attributable to rain, with a 95% confidence interval from 12% to
# 24%**.
