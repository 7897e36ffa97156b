"""From a formula and data to a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gamncv import progress
from gamncv.criteria.methods import Method
from gamncv.errors import GamError, warn
from gamncv.families import Elf, Family
from gamncv.families.lookup import as_family
from gamncv.fitting.control import Control, as_control
from gamncv.inference.fit import fit_model
from gamncv.inference.pilot import Pilot
from gamncv.results.gam import GAM
from gamncv.results.quantiles import Quantiles
from gamncv.specify import specify
from gamncv.steps import announced, estimate_model


def gam(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    method: str = "NCV",
    nei: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    gamma: float = 1.0,
    select: bool = False,
    knots: Mapping[str, Sequence[Any]] | None = None,
    scale: float | None = None,
    control: Control | Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
    paraPen: Mapping[str, Any] | None = None,
    robust: str | None = None,
    correlation: Any = None,
    **unknown: Any,
) -> GAM:
    """Fit a generalized additive model, estimating its smoothness from the data.

    Args:
        formula: Such as "y ~ s(x, k=40) + te(x, z) + g", in R's or Python's spelling. For a
            family with several linear predictors, a list: ["y ~ s(x)", "~ s(z)"].
        data: A pandas, polars or Dask frame, or a dict of arrays. Incomplete rows are left out.
        family: An object from `gamncv.families`, or mgcv's spelling: "Gamma(link=log)".
        method: "NCV", "QNCV", "REML", "ML" or "GCV", which is UBRE when the scale is known.
            Or "GCCV", for errors with a `correlation`: it means "GCCV1", not "GCCV2" or "GCCV3".
        nei: What NCV leaves out to predict a row: a builder from `gamncv.nei`, mgcv's list as a
            dict, or a sparse adjacency matrix. By default, that row alone. Under other methods
            it only gives `ncv_score`. `nei.auto()` chooses from the data.
        weights: Prior weights, as a column's name or an array.
        offset: Likewise. A named offset is used in prediction too.
        sp: Smoothing parameters on mgcv's scale, in order or by label. Negative ones are estimated.
        gamma: Above 1, it gives smoother fits.
        select: Whether to penalize each smooth's null space too.
        knots: By variable, such as {"hour": [0, 24]}.
        scale: If positive, the known scale parameter. If negative, it is estimated.
        control: A `Control`, or a dict of its fields.
        functions: Your own functions that the formula may call, by name.
        objects: Values that the terms' options may name, as in s(region, bs='mrf', xt=xt).
        paraPen: Penalties on parametric terms: by label, a matrix or a list of them.
        robust: How `gamma` acts on NCV: it weights the change in "loss", or lengthens the "step".
        correlation: For GCCV: a dense or sparse matrix with a row for each of the data's, a fitted
            `semivariogram()`, or for rows in time order "ar1(0.6)" or "estimate".

    >>> from gamncv import datasets, gam, nei
    >>> weather = datasets.load("seattle")
    >>> fit = gam("temp_max ~ s(day, k=40) + wet", weather, nei=nei.window(7))
    >>> fit.predict(weather.head(2), interval="confidence").shape
    (2, 3)
    """
    how, control = Method(method, gamma, robust), as_control(control)
    with progress.shown(control.progress):
        model = specify(
            *(formula, data, as_family(family), how, nei, control),
            weights=weights,
            offset=offset,
            sp=sp,
            select=select,
            knots=knots,
            scale=scale,
            paraPen=paraPen,
            functions=functions,
            objects=objects,
            correlation=correlation,
            **unknown,
        )
        estimate = estimate_model(model, how, correlation, control)
    return GAM(announced(estimate))


def quantiles(
    formula: str,
    data: Any,
    qu: Sequence[float],
    method: str = "NCV",
    nei: Any = None,
    *,
    gamma: float = 1.0,
    robust: str | None = None,
    control: Control | Mapping[str, Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> Quantiles:
    """Fit several quantiles with the `elf` family, on one pilot. It warns if any of them cross.

    `qu` lists the probabilities, and `seed` is that of the bootstrap. The rest is as in `gam()`.

    >>> from gamncv import datasets, quantiles
    >>> fits = quantiles("O3 ~ s(temp)", datasets.load("ozone"), qu=[0.25, 0.75])
    >>> fits[0.75].converged, len(fits.crossings())
    (True, 0)
    """
    how, control = Method(method, gamma, robust), as_control(control)
    families = [Elf(p, seed=seed) for p in dict.fromkeys(np.ravel(qu).tolist())]
    if not families:
        raise GamError("qu is empty. List the probabilities to fit, such as [0.1, 0.5, 0.9].")
    with progress.shown(control.progress):
        pilot = Pilot.of(specify(formula, data, families[0], how, nei, control, **options))
        estimates = {elf.qu: fit_model(pilot.model_for(elf), how, control) for elf in families}
    fits = Quantiles({qu: GAM(announced(estimate)) for qu, estimate in estimates.items()})
    if len(crossings := fits.crossings()):
        warn(
            f"The fitted quantiles cross in {len(crossings)} places among the rows of the data: "
            "see crossings(). Fit probabilities further apart, or smooth more with gamma=1.4."
        )
    return fits
