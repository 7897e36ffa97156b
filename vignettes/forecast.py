"""Smoothness chosen for forecasting: tomorrow's temperature in Seattle, scored on a held-out year.

The model follows the one for electricity load in section 8.1 of Wood's "On Neighbourhood Cross
Validation": yesterday's value, the time of year and a trend. It is fitted to 2012-2014, and
forecasts each day of 2015 from the day before. The data are NOAA's.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gamncv import compare, datasets, gam, nei

weather = datasets.load("seattle")
weather["yesterday"] = weather["temp_max"].shift()
weather["last_night"] = weather["temp_min"].shift()
weather = weather.dropna()
past, future = weather[weather["date"] < "2015"], weather[weather["date"] >= "2015"]

formula = (
    "temp_max ~ s(yesterday, bs='cr') + s(last_night, bs='cr')"
    " + s(doy, bs='cc', k=20) + s(day, bs='cr', k=20)"
)
knots = {"doy": [0.5, 366.5]}

# Each period of the last year is predicted from the days before it, and from none after.
weeks = nei.forecast("date", "7D", start="2014-01-01")
quarters = nei.forecast("date", "92D", start="2014-01-01")
fits = {
    "REML": gam(formula, past, method="REML", knots=knots),
    "GCV": gam(formula, past, method="GCV", knots=knots),
    "NCV window": gam(formula, past, nei=nei.window(9), knots=knots),
    "NCV weeks": gam(formula, past, nei=weeks, knots=knots),
    "NCV quarters": gam(formula, past, nei=quarters, knots=knots),
}

print("What could be known at the end of 2014, from forecasts of its weeks:")
print(compare(**fits, nei=weeks)[["edf", "ncv", "difference", "se"]].round(1), end="\n\n")

errors, scores = {}, {}
for name, fit in fits.items():
    band = fit.predict(future, interval="prediction")
    errors[name] = future["temp_max"] - band["fit"]
    scores[name] = {
        "trend edf": fit.anova().loc["s(day)", "edf"],
        "RMSE fitted": np.sqrt(np.mean(fit.residuals("response") ** 2)),
        "RMSE 2015": np.sqrt(np.mean(errors[name] ** 2)),
        "95% cover": future["temp_max"].between(band["lower"], band["upper"]).mean(),
    }
print("What happened in 2015, in degrees Celsius:")
print(pd.DataFrame(scores).T.round(2).to_string())
naive = np.sqrt(np.mean((future["temp_max"] - future["yesterday"]) ** 2))
print(f"Repeating yesterday's temperature has RMSE {naive:.2f}")

# Every method makes the trend a straight line, so there is little overfitting for NCV to cure. One
# year of forecasts is a noisy guide: it chooses more degrees of freedom, and does slightly worse.
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
for name, fit in fits.items():
    left.plot(future["doy"], fit.predict(future, type="terms")["s(doy)"], label=name)
    right.plot(future["doy"], errors[name].rolling(28, center=True).mean())
left.set(title="The seasonal effect", xlabel="Day of the year", ylabel="°C")
left.legend()
right.axhline(0, color="0.5", linewidth=0.8)
right.set(title="Observed less forecast, as a mean of 28 days", xlabel="Day of 2015", ylabel="°C")

figure.savefig("forecast.png", dpi=100)
