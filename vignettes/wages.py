"""Repeated measures: what a union job pays.

How much more does a union job pay than another, for men of the same experience and schooling? The
data follow 545 young American men for eight years each (Vella and Verbeek 1998, from the National
Longitudinal Survey of Youth).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gamncv import datasets, draw, gam, nei

wages = datasets.load("wages")

# ## The model
#
# A man who earns more than expected in one year tends to do so in every year, so the neighbourhood
# of a row is that man's whole record. NCV then predicts each man from all the others, and the
# standard errors count men rather than rows. They need no model of the correlation.
formula = "log_wage ~ s(experience) + schooling + union + married"
fit = gam(formula, wages, nei=nei.groups("person"))
print(fit.summary())

# The check looks along each man's series. It finds correlation over all eight years, which the
# neighbourhoods hold. It objects to heavy tails, which would matter for a prediction of one wage,
# but matter little for a mean over so many men.
print(fit.check(along="year", by="person", data=wages))

# Wages rise quickly in the first years at work, and more slowly after that. The men gain experience
# as the years pass, so these curves also hold any general rise in wages.
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
draw(fit.average(at={"experience": [half / 2 for half in range(27)], "union": [0, 1]}), ax=ax)
ax.set(title="", xlabel="Years of experience", ylabel="Mean log of the hourly wage")
figure.savefig("wages.png", dpi=120)

# ## The union premium
#
# The response is a log, so we turn the coefficient into a percentage. Two other fits stand beside
# this one. REML takes the rows to be independent. A random intercept for each man puts most of the
# weight on comparing a man with himself in other years, and there `nei.auto()` allows for the
# correlation that the intercepts leave.
fits = {
    "groups": fit,
    "REML": gam(formula, wages, method="REML"),
    "intercepts": gam(f"{formula} + (1 | person)", wages, nei=nei.auto("year", by="person")),
}
logs = pd.DataFrame({name: model.confint().loc["union"] for name, model in fits.items()}).T
print((100 * np.expm1(logs[["estimate", "lower", "upper"]])).round(1))

# ## Conclusion
#
# Union jobs pay **18.6% more than others, with a 95% confidence interval from 12.2% to 25.3%**, for
# men of the same experience, schooling and marital status. REML has nearly the same estimate, in an
# interval that is too short.
#
# That is a comparison of jobs, and not the gain from joining a union. With an intercept for each
# man the premium is 9.9% (6.1% to 13.9%), which suggests that union jobs go in part to men who
# would earn more anyway.
