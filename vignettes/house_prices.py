"""A spatial field: the price of a location.

How much more does the same house fetch in the north of Ames, Iowa, than in its south east? The data
are sales of detached houses from 2006 to 2010 (De Cock 2011).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gamncv import datasets, gam, nei

# We leave out the few houses of over 4,000 square feet, which are too sparse to fit a curve to. The
# correlation depends on distance, so the coordinates are put into kilometres.
houses = datasets.load("ames").query("area <= 4000")
houses = houses.eval("east = 82.6 * (lon + 93.65)").eval("north = 111.1 * (lat - 42.03)")

# ## The model
#
# Prices vary with location at every scale, from the street to the town, so there is no clear line
# between a smooth surface and correlated noise. A buyer pays for both. We therefore model the whole
# effect of location as one spatial process, with a nugget for what is peculiar to each sale.
formula = "log(price) ~ s(log(area)) + s(built) + log(lot) + air"
fit = gam(formula, houses, method="REML", correlation="corExp(form=~east+north, nugget=TRUE)")
print(fit.correlation_parameters().round(2))

# The range is poorly known, but the check finds no correlation that the process has missed. It does
# find heavy tails, which would matter for the prediction interval of a single sale.
print(fit.check())

# ## One house in every place
#
# We put one ordinary house at the site of each sale. With `process=True`, its predicted price
# includes what the sales nearby say of that site. The dashes mark the two districts to compare, and
# each has both dear streets and cheap ones.
sites = houses.assign(area=1500, built=1970, lot=10_000, air=1)
north, south_east = sites.query("north > 2"), sites.query("north < 0 and east > 2")

price = np.exp(fit.predict(sites, process=True)) / 1000
figure, ax = plt.subplots(figsize=(8, 6), layout="constrained")
dots = ax.scatter(sites["east"], sites["north"], c=price, s=9, vmin=120, vmax=220)
ax.plot([-1.2, 3, np.nan, 2, 2, 6.2], [2, 2, np.nan, -5, 0, 0], "k--", linewidth=1)
ax.set(xlabel="East (km)", ylabel="North (km)", aspect="equal")
figure.colorbar(dots, label="Price of the same house (thousands of dollars)", extend="both")
figure.savefig("house_prices.png", dpi=120)

# ## The difference between the districts
#
# `contrast()` gives the difference in the mean log price, which we turn into a percentage. To see
# how much it owes to the exponential correlation, we also fit location as a smooth surface, and
# predict each house without the sales within 250 metres.
nearby = nei.radius(["east", "north"], 0.25)
surface = gam(f"{formula} + s(east, north, k=100)", houses, nei=nearby)
differences = {
    "process": fit.contrast(north, south_east, process=True),
    "surface": surface.contrast(north, south_east),
}
logs = pd.concat(differences).droplevel(1)[["estimate", "lower", "upper"]]
print((100 * np.expm1(logs)).round().astype(int))

# ## Conclusion
#
# A house sells for **11% more in the north than in the south east, with a 95% confidence interval
# from 7% to 16%**, at the same size, age, lot and air conditioning. Location here includes whatever
# neighbouring houses share and the data do not record, such as the quality of their building.
#
# That result is for these very streets. The smooth surface counts what is particular to a few
# streets as noise, and asks only about the broad pattern. It gives 8% (0% to 17%), so the data say
# less about other streets that might be built in the two districts.
