"""A trend in a series: Seattle's daily temperatures.

How did the daily high move over four years, apart from passing spells of weather? And was Seattle
warmer in 2015 than in 2012? The data are daily records from NOAA.
"""

import matplotlib.pyplot as plt

from gamncv import datasets, gam, nei

weather = datasets.load("seattle")

# The trend is given far more freedom than four summers need. The criterion decides how much of that
# is used, and the result is the trend's effective degrees of freedom (edf).
formula = "temp_max ~ s(day, k=100) + s(wind) + wet"

# ## What REML says
#
# REML takes the days to be independent. But a warm day tends to follow a warm day, so each warm
# spell looks like strong evidence of a bump in the trend.
reml = gam(formula, weather, method="REML")
print(reml.summary())

# The check finds the correlation, and says how far it reaches.
print(reml.check().verdict, *reml.check().advice, sep="\n")

# ## Choosing the neighbourhoods
#
# A window that is too wide costs little, so we round that up to a week. NCV then predicts each day
# without the week on either side. A spell is no help in that, and a season is. The confidence bands
# allow for the correlation within those weeks too.
ncv = gam(formula, weather, method="NCV", nei=nei.window(7))
print(ncv.summary())

# This time the check passes.
print(ncv.check().verdict)

# Each trend is drawn through its partial residuals: the highs, less their mean, wind and rain.
figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(9, 5.6), layout="constrained")
stories = [(reml, "REML chases the weather", "#c2410c"), (ncv, "NCV finds the seasons", "#0b5cad")]
for ax, (fit, story, colour) in zip(axes, stories, strict=True):
    fit.plot("s(day)", residuals=True, rug=False, ax=ax, color=colour)
    edf = fit.summary().smooth.loc["s(day)", "edf"]
    ax.set_title(f"{story}: {edf:.0f} degrees of freedom", loc="left")
    ax.set(xlabel="", ylabel="Effect on the daily high (°C)")
    ax.spines[["top", "right"]].set_visible(False)

new_years = weather[weather["doy"] == 1]
axes[-1].set_xticks(new_years["day"], new_years["date"].dt.strftime("%b %Y"))
axes[-1].set_xlim(weather["day"].min(), weather["day"].max())

figure.savefig("seattle.png", dpi=120)

# ## Was 2015 warmer?
#
# Posterior draws of the trend give a confidence interval for any feature of it. Here that is its
# mean over 2015 less its mean over 2012, in degrees.
for name, fit in ("REML", reml), ("NCV", ncv):
    draws = fit.smooth_samples("s(day)", draws=1000, n=209)
    means = draws.groupby([draws["day"] // 365.25, "draw"])["value"].mean()
    lower, middle, upper = (means[3] - means[0]).quantile([0.025, 0.5, 0.975])
    print(f"{name}: {middle:.1f}, with a 95% interval from {lower:.1f} to {upper:.1f}")

# ## Conclusion
#
# The trend is four smooth seasonal cycles. The dozens of bumps that REML adds to them are spells of
# weather, which do not help to predict any day more than a week away. By both methods 2015 was
# about two degrees warmer than 2012, for the same wind and rain, but REML's interval is only about
# half as wide as NCV's.
