"""`gam()`: from a formula and data to a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gamncv.arguments import as_scale, as_sp, check_predictors
from gamncv.criteria.methods import Method
from gamncv.errors import GamError, warn
from gamncv.families import Family
from gamncv.families.lookup import as_family
from gamncv.fitting.control import Control, as_control
from gamncv.fitting.model import Model
from gamncv.fitting.rows import Observed
from gamncv.fitting.search import optimize
from gamncv.fitting.threads import share_cores
from gamncv.formula import RESPONSE, WEIGHTS, as_frame, read
from gamncv.inference.doubts import doubts
from gamncv.inference.estimate import Estimate
from gamncv.nei.convert import as_neighbourhood
from gamncv.results.gam import GAM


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
) -> GAM:
    """Fit a generalized additive model, estimating its smoothness from the data.

    Args:
        formula: Such as "y ~ s(x, k=40) + te(x, z) + g", in R's or Python's spelling.
        data: A pandas or polars frame, or a dict of arrays. Incomplete rows are left out.
        family: An object from `gamncv.families`, or mgcv's spelling: "Gamma(link=log)".
        method: "NCV", "QNCV", "REML" or "GCV", which is UBRE when the scale is known.
        nei: What NCV leaves out to predict a row: a builder from `gamncv.nei`, mgcv's list as a
            dict, or a sparse adjacency matrix. By default, that row alone. Under other methods
            it only gives `ncv_score`.
        weights: Prior weights, as a column's name or an array.
        offset: Likewise. A named offset is used in prediction too.
        sp: Smoothing parameters on mgcv's scale, in order or by label. Negative ones are estimated.
        gamma: Above 1, it gives smoother fits.
        select: Whether to penalize each smooth's null space too.
        knots: By variable, such as {"hour": [0, 24]}.
        scale: If positive, the known scale parameter. If negative, it is estimated.
        control: A `Control`, or a dict of its fields.
        functions: Your own functions that the formula may call, by name.

    >>> from gamncv import datasets, gam, nei
    >>> weather = datasets.load("seattle")
    >>> fit = gam("temp_max ~ s(day, k=40) + wet", weather, nei=nei.window(7))
    >>> fit.predict(weather.head(2), interval="confidence").shape
    (2, 3)
    """
    # 1. Strings become objects.
    family, how, control = as_family(family), Method(method, gamma), as_control(control)
    frame, neighbourhood = as_frame(data), as_neighbourhood(nei)
    if select:
        raise GamError("select=True is not available. Judge terms by summary()'s tests instead.")

    with share_cores(0):
        # 2. The formula learns its bases and levels from the complete rows.
        design, sample = read(
            formula,
            frame,
            weights=weights,
            offset=offset,
            also=neighbourhood.columns,
            knots=knots,
            functions=functions,
        )
    check_predictors(len(design.predictors), family)
    columns = sample.table.columns
    model = Model(
        design=design,
        sample=sample,
        family=family,
        observed=Observed(*family.prepare(columns[RESPONSE], columns[WEIGHTS])),
        sp=as_sp(sp, design.sp_labels),
        scale=as_scale(scale, family, how),
        nei=neighbourhood,
        nei_given=nei is not None,
        neighbours=neighbourhood.resolve(frame, sample.complete),
    )

    with share_cores(len(design.names)):
        # 3. BFGS minimizes the criterion, with a Newton fit of the coefficients at each step.
        problem, coordinates = model.problem()
        model.warn_of_aliases(coordinates)
        criterion = how.criterion(model, problem, coordinates)
        optimum = optimize(problem, criterion, model.sp, control)

        # 4. Degrees of freedom and covariances, and any reason for doubt.
        estimate = Estimate.of(model, how, control, problem, coordinates, criterion, optimum)
        if model.nei_given and not how.cross_validates:
            estimate.cross_validate(problem)
        found = doubts(estimate, problem, criterion)

    for message, category in found:
        warn(message, category)
    return GAM(estimate, [message for message, _ in found])
