"""A binary outcome in a panel: marriage and union jobs.

Are married men more likely to hold a union job than unmarried men of the same experience and
schooling? The data follow 545 young American men for eight years each (Vella and Verbeek 1998, from
the National Longitudinal Survey of Youth).
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import datasets, draw, gam, nei

wages = datasets.load("wages")
formula = "union ~ married + s(experience) + schooling"

# ## One man's odds
#
# A mixed model gives each man an intercept of his own. Its odds ratio is subject-specific: it
# compares a man's odds of a union job when he is married with his own odds when he is not.
mixed = gam(f"{formula} + (1 | person)", wages, "binomial", method="REML")
print(mixed.confint(exponentiate=True).loc[["married"], ["estimate", "lower", "upper"]].round(2))

# That interval assumes that a man's years are independent, given his intercept. They are not, since
# a job lasts from one year to the next. The check finds the serial correlation, so the interval is
# probably too narrow, and we should make nothing of how nearly it excludes 1. Neighbourhoods would
# not mend this model: NCV fits random effects at their joint mode, which is
# [biased](../mixed-models.md#counts-binary-and-other-responses) in a short binary panel.
print(mixed.check(along="year", by="person", data=wages).verdict)

# ## The share of all men
#
# Our question is population-averaged: it compares the shares of married and unmarried men who hold
# a union job. That needs no intercepts. With each man's whole record as a neighbourhood, the
# intervals allow for any correlation among his years, and the check passes. Every man has all
# eight years, which matters: [dropout](../which-method.md#2-know-what-it-assumes) can bias such
# a fit.
fit = gam(formula, wages, "binomial", nei=nei.groups("person"))
print(fit.check(along="year", by="person", data=wages).verdict)

# The two questions have different scales. Men differ so much that one with the median intercept
# seldom holds a union job, although about a quarter of all men do.
at = {"experience": [half / 2 for half in range(2, 25)], "married": [0, 1]}
figure, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(10, 4), layout="constrained")
draw(mixed.average(at=at, exclude="(1 | person)"), ax=left)
draw(fit.average(at=at), ax=right)
for ax, title in (left, "The median man, by the mixed model"), (right, "All men, by nei.groups()"):
    ax.set(title=title, xlabel="Years of experience", ylabel="Probability of a union job")
figure.savefig("binary_panel.png", dpi=120)

# ## The risk difference
#
# `contrast()` sets every row to married and then to unmarried, and compares the mean probabilities.
# The mixed model gives such a difference too, if `population=True` averages over its intercepts.
# These are in percentage points.
married, unmarried = {"married": 1}, {"married": 0}
differences = {
    "groups": fit.contrast(married, unmarried),
    "mixed": mixed.contrast(married, unmarried, population=True),
}
print((100 * pd.concat(differences).droplevel(1)[["estimate", "lower", "upper"]]).round(1))

# ## Conclusion
#
# The share of men in a union job is **3.4 percentage points higher among the married, with a 95%
# confidence interval from -1.7 to 8.5**, at the same experience and schooling. So the data do not
# show that the shares differ, although they allow a difference of several points.
#
# The mixed model's difference is similar, at 2.7 points (-0.1 to 5.4). Its interval is shorter
# because it draws mostly on changes within each man, and because it assumes an independence that
# the check rejected. We report the first, whose assumptions passed. Neither shows that marriage is
# a cause.
