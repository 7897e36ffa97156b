"""A spatial field: the price of a location.

How much does its location add to the price of a house, once its size and age are allowed for? The
data are 2,425 sales of detached houses in Ames, Iowa (De Cock 2011).
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import GamWarning, compare, datasets, gam

houses = datasets.load("ames")

# An isotropic smooth measures distance, so the coordinates are put into kilometres.
houses = houses.eval("east = 82.6 * (lon + 93.65)").eval("north = 111.1 * (lat - 42.03)")
formula = "log(price) ~ s(east, north, k=100) + s(log(area)) + s(built) + log(lot) + air"

# ## What REML says
#
# Houses on one street were often built together, and share much that the data do not record. The
# check looks for such correlation over space.
reml = gam(formula, houses, method="REML")
found = reml.check(columns=["east", "north"])
print(found)

# ## Choosing the neighbourhoods
#
# The check proposes a radius that holds the correlation it found. Each house is then predicted
# without any sale within about 240 metres, so the surface can describe only those differences in
# price that carry beyond a few streets.
ncv = gam(formula, houses, nei=found.nei)
print(ncv.summary())

# The second check finds only that the residuals have heavy tails, which would matter for the
# prediction interval of a single sale.
print(ncv.check().verdict)

# ## Does location matter?
#
# The summary's test of the surface is inconclusive. It tests dozens of degrees of freedom at once,
# with a covariance that rests on few independent neighbourhoods, and such a test has little power.
# A sharper question is whether the surface helps to predict houses whose neighbours were left out.
# A fit without the surface warns that its residuals are correlated beyond the neighbourhoods. That
# is to be expected, since they then hold the whole effect of location.
with warnings.catch_warnings(action="ignore", category=GamWarning):
    without = ncv.update(". ~ s(log(area)) + s(built) + log(lot) + air")
print(compare(location=ncv, without=without)[["edf", "ncv", "difference", "se"]].round(1))

# ## The two fits side by side
#
# These are the effective degrees of freedom of each smooth, and the effect of air conditioning on
# the log of the price.
fits = {"REML": reml, "NCV": ncv}
edf = {name: fit.summary().smooth["edf"] for name, fit in fits.items()}
air = {name: fit.summary().parametric.loc["air", ["estimate", "se"]] for name, fit in fits.items()}
print(pd.DataFrame(edf).round(1), pd.DataFrame(air).round(3), sep="\n\n")

# The maps show the effect of location on the log of the price, and are blank far from any house.
# Each has its own scale of colours.
figure, axes = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    fit.plot("s(east,north)", too_far=0.04, n=120, rug=False, ax=ax)
    ax.set(title=name, xlabel="East (km)", ylabel="North (km)", aspect="equal")
figure.savefig("house_prices.png", dpi=120)

# ## Conclusion
#
# Location helps to predict prices. The same house sells for about 30% more than average in the
# dearest district, to the north west, and for about 25% less in the cheapest, to the south east.
# Price is close to a power of the living area, and the bends that REML puts in that curve do not
# survive cross validation. Both methods value air conditioning at a little over 20%, but REML's
# standard error is less than half of NCV's.
