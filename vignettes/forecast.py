"""A forecast with a backtest: next week in Seattle.

NOAA's daily records for Seattle here end on 31 December 2015. How warm will the next week be, and
how far can such a forecast be trusted?
"""

import matplotlib.pyplot as plt
import pandas as pd

from gamncv import backtest, datasets, gam, nei

weather = datasets.load("seattle")

# ## The model
#
# The mean is a season plus a trend, which is a straight line because it must be extrapolated. A
# forecast also needs to know how long a warm or cold spell lasts, so we model the correlation. In
# this autoregression each day keeps a share `Phi` of the last day's departure from the mean.
formula, knots = "temp_max ~ s(doy, bs='cc') + day", {"doy": [0.5, 366.5]}
fit = gam(formula, weather, method="REML", correlation="corAR1(form=~date)", knots=knots)
print(fit.correlation_parameters().round(2))
print(fit.check().verdict)

# ## The backtest
#
# Every 24 days from the start of 2014, `backtest()` fits the model again to the earlier days alone,
# and forecasts a week. We compare its root mean squared error with those of two simpler forecasts:
# the mean alone, and the naive forecast that repeats the last day seen.
weeks = nei.forecast("date", "7D", start="2014-01-01")
tested = backtest(fit, weeks, step="24D").dropna()
mean_alone = backtest(gam(formula, weather, method="REML", knots=knots), weeks, step="24D")
naive_error = tested["origin"].map(weather.set_index("date")["temp_max"]) - tested["observed"]

scores = tested.by_horizon()[["n", "coverage", "rmse"]]
scores["mean alone"] = mean_alone.by_horizon()["rmse"]
scores["naive"] = (naive_error**2).groupby(tested["horizon"]).mean() ** 0.5
print(scores.round(2))
print(f"The 95% prediction intervals cover {tested.overall()['coverage']:.1%} of the days.")

# The correlation helps on the first day, and after that the forecast is hardly better than the mean
# alone. The naive forecast is nearly as good on the first day, and much worse later. With so few
# forecasts at each horizon these figures are rough, and a shorter `step` would sharpen them.
#
# ## The forecast
#
# With `process=True`, the forecast starts from the cold end of December and returns to the mean.
dates = pd.date_range("2016-01-01", periods=7)
week = pd.DataFrame({"date": dates, "doy": dates.day_of_year, "day": range(1461, 1468)})
band = fit.predict(week, process=True, interval="prediction")

figure, ax = plt.subplots(figsize=(9, 4.2), layout="constrained")
shown = pd.concat([weather.tail(28), week], ignore_index=True)
ax.plot(shown["date"], shown["temp_max"], "k.-", label="Observed")
ax.plot(shown["date"], fit.predict(shown), "--", color="0.5", label="Mean")
ax.plot(dates, band["fit"], ".-", label="Forecast")
ax.fill_between(dates, band["lower"], band["upper"], alpha=0.2, label="95% prediction interval")
ax.set(xticks=shown["date"][::7], ylabel="Daily high (°C)")
ax.legend(loc="lower left")
figure.savefig("forecast.png", dpi=120)

# The errors of the seven days are correlated, so an interval for their mean needs whole paths.
means = fit.simulate(4000, week, seed=1, process=True, uncertainty=True).mean()
lower, upper = means.quantile([0.025, 0.975])
forecast = {"fit": band["fit"].mean(), "lower": lower, "upper": upper}
print(pd.DataFrame(forecast, index=["1 to 7 January"]).round(1))

# ## Conclusion
#
# The daily highs of the first week of 2016 are forecast to average **8.3 °C, with a 95% prediction
# interval from 3.8 to 12.8**. The backtest supports the model's intervals for single days. They
# are wide because past temperatures say little about the weather more than a day or two ahead.
