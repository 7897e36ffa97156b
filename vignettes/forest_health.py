"""Defoliation of spruce over space and time: REML fits correlated noise, and NCV resists it.

The study is modelled on section 8.3 of Wood's "On Neighbourhood Cross Validation". Its survey is
not public, so these data are simulated, and the truth is known.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from gamncv import backward, nei

rng = np.random.default_rng(1)

# Stands lie on a grid with 8 km between them, and are followed for 24 years.
shape = (24, 12, 12)
year, row, column = np.indices(shape)
east, north = 8.0 * column, 8.0 * row


def noise(years, cells):
    """Of variance one, and correlated over about so many years and cells of the grid."""
    field = gaussian_filter(rng.normal(size=shape), (years, cells, cells), mode="wrap")
    return field / field.std()


# Age, drought and the wetness of the ground matter. The other three covariates do not.
covariates = {
    "age": rng.uniform(30, 130, shape[1:]) + year,
    "drought": noise(0, 2),
    "wetness": np.broadcast_to(rng.uniform(size=shape[1:]), shape),
    "slope": np.broadcast_to(rng.uniform(0, 30, shape[1:]), shape),
    "nitrate": noise(4, 0),
    "diversity": noise(8, 0),
}
damage = np.exp(-((east - 20 - 2 * year) ** 2 + (north - 55) ** 2) / 35**2)
truth = 22 + 14 * damage + 3 * np.sin(year / 4) + 9 * np.tanh((covariates["age"] - 80) / 40)
truth += 1.5 * covariates["drought"] + 16 * (covariates["wetness"] - 0.5) ** 2

# Needles last for years, so a stand's errors persist. Neighbours share each year's mishaps too.
defoliation = truth + 4 * noise(1.8, 0) + 2 * noise(0, 0.45)
survey = {"site": 12 * row + column, "year": 1997 + year, "east": east, "north": north}
survey |= covariates | {"truth": truth, "defoliation": defoliation}
forest = pd.DataFrame({name: values.ravel() for name, values in survey.items()})
forest = forest[rng.random(len(forest)) < 0.7]  # not every stand is visited every year

# A thin plate spline of space, times a cubic spline of time, and a smooth of each covariate.
formula = "defoliation ~ te(east, north, year, d=c(2, 1), bs=c('tp', 'cr'), k=c(30, 6))"
formula += "".join(f" + s({name}, bs='cr', k=8)" for name in covariates)

# Within 10 km in the same year, or the same site within 6 years.
near = nei.radius(["east", "north"], 10, by="year") | nei.radius("year", 6, by="site")

# Drop the least significant term, and refit, until all are significant at the 10% level.
fits, tests = {}, {}
for name, options in {"REML": {"method": "REML"}, "NCV": {"nei": near}}.items():
    fits[name], steps = backward(formula, forest, alpha=0.1, **options)
    gone = steps[1:].set_index("dropped")[["p_value"]]
    tests[name] = pd.concat([fits[name].anova()[["edf", "p_value"]], gone])
print(pd.concat(tests, axis=1).round(3).to_string(na_rep="dropped"), end="\n\n")

for name, fit in fits.items():
    band = fit.predict(interval="confidence")
    error = np.sqrt(np.mean((band["fit"] - forest["truth"]) ** 2))
    covered = forest["truth"].between(band["lower"], band["upper"]).mean()
    print(f"{name}: edf {fit.edf:.0f}, RMS error {error:.2f}, 95% bands cover {covered:.2f}")

# Above, the space-time effect in four years. Below, three real covariates and one that is noise.
# NCV too follows the chance pattern in nitrate, but in a wider band.
figure, axes = plt.subplots(3, 4, figsize=(14, 8.5), layout="constrained")
for (name, fit), maps, colour in zip(fits.items(), axes, ["#c2410c", "#0b5cad"], strict=False):
    fit.plot("te(east,north,year)", ax=maps, rug=False)
    for ax in maps:
        ax.set(title=f"{name}, {ax.get_title()}", aspect="equal")
    for ax, curve in zip(
        axes[2], ["s(age)", "s(drought)", "s(wetness)", "s(nitrate)"], strict=True
    ):
        if curve in fit.sp:
            fit.plot(curve, ax=ax, rug=False, color=colour, label=name)

figure.savefig("forest_health.png", dpi=100)
