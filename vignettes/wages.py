"""Repeated measures: how wages grow with experience.

How do a young man's wages grow with his years at work, and how much more does a union job pay? The
data follow 545 American men for eight years each (Vella and Verbeek 1998, from the National
Longitudinal Survey of Youth).
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import datasets, gam, nei

wages = datasets.load("wages")
formula = "log_wage ~ s(experience) + schooling + union + married"

# ## What REML says
#
# REML takes the 4,360 rows to be independent. But a man who earns more than expected in one year
# tends to do so in every year, and the check finds that when it looks along each man's series.
reml = gam(formula, wages, method="REML")
print(reml.check(along="year", by="person", data=wages))

# ## Choosing the neighbourhoods
#
# The correlation spans all eight years, so the neighbourhood of a row is the whole of that man's
# record. NCV then predicts each man from the other 544, and its standard errors count men rather
# than rows. They need no model of the correlation.
ncv = gam(formula, wages, nei=nei.groups("person"))
print(ncv.summary())

# The check no longer objects to the correlation. It still finds heavy tails, which matter for
# prediction intervals, but less for the mean and its standard errors.
print(ncv.check(along="year", by="person", data=wages).verdict)

# ## Random effects answer another question
#
# Those estimates compare all union jobs with all others. A random intercept for each man puts most
# of the weight on comparing a man with himself in other years. A window within each man's series
# allows for the correlation that the intercepts leave.
mixed = gam(f"{formula} + (1 | person)", wages, nei=nei.window(1, along="year", by="person"))
fits = {"REML": reml, "NCV": ncv, "NCV, random intercepts": mixed}
union = {name: fit.summary().parametric.loc["union"] for name, fit in fits.items()}
print(pd.DataFrame(union).T[["estimate", "se"]].round(3))

# The curves of REML and NCV are nearly the same, but their confidence bands are not.
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for name, colour in ("NCV", "#0b5cad"), ("REML", "#c2410c"):
    fits[name].plot("s(experience)", rug=False, ax=ax, color=colour, label=name)
ax.set(xlabel="Years of experience", ylabel="Effect on the log of the hourly wage")
figure.savefig("wages.png", dpi=120)

# ## Conclusion
#
# Wages rise quickly over the first few years at work, and more slowly after that. Few men have more
# than 13 years of experience, so the end of the curve says little. Union jobs pay about 19% more
# than others, with a 95% confidence interval from 12% to 25%. REML gives the same estimate with an
# interval that is about 40% shorter. With an intercept for each man the premium falls to about 12%,
# which suggests that union jobs go in part to men who would earn more anyway.
