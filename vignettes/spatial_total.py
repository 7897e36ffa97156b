"""A map and a total: a survey of old houses.

Houses built before 1950 are the likeliest to have lead paint. Where are they, and how many are
there, if only some places can be visited? The data are the 25,357 houses that were sold from 1993
to 1998 in Lucas County, Ohio, around Toledo, counted in squares of 500 metres. The county's auditor
recorded the age of every one, so we can make a survey and then compare it with the truth.
"""

import matplotlib.pyplot as plt

from gamncv import datasets, gam

# ## The survey
#
# The number of houses is known in all 1,725 squares. The old ones are counted in 300, chosen at
# random.
squares = datasets.load("toledo")
survey = squares.sample(300, random_state=1)
unseen = squares.drop(survey.index)

# ## The model
#
# Districts were built at one time, so a square is like its neighbours. To predict the other squares
# from that, we [model the correlation](../correlation.md#counts-and-other-responses): the log odds
# that a house is old are a latent field, whose correlation falls exponentially with distance.
response = "cbind(old, houses - old)"
field = "corExp(form=~east+north)"
fit = gam(f"{response} ~ 1", survey, "binomial", method="REML", correlation=field)
print(fit.correlation_parameters().round(2))
print(fit.check().verdict)

# The field varies widely, and its range is about 3 km. The check finds no correlation or
# overdispersion that the field has left.
#
# ## The map
#
# With `process=True` the prediction for a square includes the field, as the survey shows it.
figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharex=True, sharey=True, layout="compressed")
axes[0].scatter("east", "north", c=survey.eval("old / houses"), s=12, marker="s", data=survey)
fit.plot_map(squares, ["east", "north"], process=True, limits=(0, 1), ax=axes[1])
axes[0].set(title="The survey", xlabel="East (km)", ylabel="North (km)", aspect="equal")
axes[1].set(title="The prediction", xlabel="East (km)", ylabel="")
figure.axes[-1].set_ylabel("Share of houses built before 1950")
figure.savefig("spatial_total.png", dpi=120)

# ## The total
#
# `average` gives the expected total, which sums each square's probability times its houses.
columns = ["estimate", "lower", "upper"]
print(fit.average(squares, total=True, weights="houses", process=True)[columns].round())

# A census would find the actual total. Part of that is known from the survey, and the rest has
# binomial noise as well as the field's. So we simulate the unseen squares, and add what was seen.
# A simulated binomial response is a proportion.
shares = fit.simulate(1000, unseen, seed=1, process=True, uncertainty=True)
totals = survey["old"].sum() + unseen["houses"] @ shares
lower, middle, upper = totals.quantile([0.025, 0.5, 0.975])
print(f"Survey: {middle:.0f}, from {lower:.0f} to {upper:.0f}. Census: {squares['old'].sum()}.")

# ## If the houses were independent
#
# A smooth surface in place of the field takes the houses to be independent about that surface. Its
# interval is less than half as wide, and the check objects.
smooth = gam(f"{response} ~ s(east, north, k=50)", survey, "binomial", method="REML")
print(smooth.average(squares, total=True, weights="houses")[columns].round())
print(smooth.check().verdict)

# One survey does not show which interval to trust. With `random_state` from 1 to 100, the smooth's
# interval held the census total 54 times, the field's interval for the expected total 94 times, and
# the simulated interval 99 times.
#
# ## Conclusion
#
# The old houses are concentrated in the centre of Toledo, and are few in the suburbs around it. The
# census counts 12,368 of them. From 300 of the 1,725 squares, the survey estimates that **12,300 of
# the houses were built before 1950, with a 95% prediction interval from 11,500 to 13,100**.
