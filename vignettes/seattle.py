"""Four years of Seattle's daily highs: REML chases the weather, and NCV finds the seasons.

Run as `python vignettes/seattle.py [output.png]`.
"""

import sys

import matplotlib.pyplot as plt

from gamncv import datasets, gam, nei

output = sys.argv[1] if len(sys.argv) > 1 else "seattle.png"
weather = datasets.load("seattle")

# A trend in time, with far more freedom than four summers need, and the effects of wind and rain.
# How much of that freedom is used is for the criterion to decide.
formula = "temp_max ~ s(day, k=100) + s(wind) + wet"

# REML takes the days to be independent. But a warm day tends to follow a warm day, so each warm
# spell looks like strong evidence of a bump in the trend.
reml = gam(formula, weather, method="REML")

# NCV predicts each day without the week on either side. A spell is no help in that, and a season
# is. Its bands allow for the correlation within those weeks too.
ncv = gam(formula, weather, method="NCV", nei=nei.window(7))

print(reml.summary(), ncv.summary(), sep="\n\n")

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

figure.savefig(output, dpi=120)
print(f"\nWrote {output}")
