"""From a formula and data to a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gamncv.arguments import MgcvArguments
from gamncv.control import Control, as_control
from gamncv.criteria.methods import Method
from gamncv.criteria.own import SimpleCriterion
from gamncv.errors import GamError, warn, without_numpy_warnings
from gamncv.families import Elf, Family
from gamncv.families.lookup import as_family
from gamncv.inference.fit import infer, minimize, with_warnings
from gamncv.pilots import run_pilots, with_structure
from gamncv.pilots.automatic import reported
from gamncv.pilots.quantile import QuantilePilot
from gamncv.results.gam import GAM
from gamncv.results.overlooked import note_dependence
from gamncv.results.quantiles import Quantiles
from gamncv.results.refitting import Call, remembered
from gamncv.runtime import show_progress
from gamncv.specify import as_probabilities, specify


@without_numpy_warnings
@remembered("gam")
def gam(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    method: str | SimpleCriterion = "NCV",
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
    nAGQ: int | None = None,
    **others: Any,
) -> GAM:
    """Fit a generalized additive model, estimating its smoothness from the data.

    Parameters
    ----------
    formula : str or list of str
        The model, such as "y ~ s(x, k=40) + te(x, z) + g", in R's or Python's spelling. Random
        effects are written with a bar, as in "y ~ s(x) + (1 | id)". A family with several linear
        predictors takes a list, such as ["y ~ s(x)", "~ s(z)"].
    data : DataFrame or dict
        A pandas, polars or Dask frame, or a dict of arrays. Incomplete rows are left out.
    family : str or Family, default "gaussian"
        The distribution of the response and its link: an object from `gamncv.families`, or text in
        mgcv's spelling, such as "poisson" or "Gamma(link=log)".
    method : str or SimpleCriterion, default "NCV"
        The criterion that chooses the smoothing parameters. "NCV" is neighbourhood cross
        validation, and "QNCV" is its quadratic approximation. "REML" and "ML" suit independent
        rows, random effects and a modelled `correlation`. For independent rows there is also "GCV",
        which is UBRE when the scale is known. "GCCV", "GCCV2" and "GCCV3" need a `correlation`.
        mgcv's "fREML", "P-REML", "P-ML" and "GACV.Cp" are accepted too.
    nei : Neighbourhood, dict or sparse matrix, optional
        The rows that NCV leaves out to predict a row: a rule from `gamncv.nei`, mgcv's list as a
        dict, or an adjacency matrix. By default only the row itself is left out, which suits
        independent rows, and the fit says so if its residuals are correlated. `nei.auto()` chooses
        from the data. Under other methods it serves only to give `ncv_score`.
    weights : str or array, optional
        Prior weights, or the name of a column of them. For REML or ML and a Gaussian response it
        may be a variance function to estimate, such as "varIdent(form=~1|g)".
    offset : str or array, optional
        A column, or its name, that is added to the first linear predictor. An offset that is given
        by name is used in prediction too.
    sp : list or dict of float, optional
        Smoothing parameters to hold fixed, on mgcv's scale, in order or by label. Negative ones are
        estimated.
    gamma : float, default 1.0
        Values above 1 give smoother fits.
    select : bool, default False
        Whether to penalize the straight-line part of each smooth too, so that terms can vanish.
    knots : dict of array, optional
        The positions of knots by variable. For a cyclic smooth the two ends of the period are
        enough, as in {"hour": [0, 24]}.
    scale : float, optional
        If positive, the known scale parameter. If negative, the scale is estimated even for a
        family that fixes it by default.
    control : Control or dict, optional
        Limits on iterations and memory.
    functions : dict of callable, optional
        Your own functions that the formula may call, by name.
    objects : dict, optional
        Values that the options of terms may name, as `xt` is in s(region, bs="mrf", xt=xt).
    paraPen : dict, optional
        Penalties on parametric terms. Each key is a term's label. Its value is a matrix, a list of
        matrices, or a dict of those as "S" with any of "sp", "rank" and "L".
    robust : {"step", "loss"}, optional
        How `gamma` acts on NCV. It lengthens the "step" to the held-out fit, or weights the change
        in the "loss". The default is "step" for ordinary families.
    correlation : str, matrix or Semivariogram, optional
        For REML or ML, a structure to estimate, in the spelling of R's nlme. For series there are
        "corAR1", "corCAR1" and "corARMA"; for space, "corExp", "corGaus", "corMatern", "corSpher"
        and "corRatio"; and for groups, "corCompSymm". The `form` names the times or coordinates,
        and after a bar any independent groups: "corARMA(form=~t|id, p=1, q=1)", or
        "corExp(form=~x+y, nugget=TRUE)". It describes the errors of a Gaussian response, and in
        other families a latent process that is added to the linear predictor. For GCCV, it is a
        matrix with a row for each row of the data, a fitted `semivariogram`, or for rows in time
        order "ar1(0.6)" or "estimate".
    nAGQ : int, optional
        How REML and ML integrate over bar terms such as (1 | g) if the response is not Gaussian: 1
        for the Laplace approximation, more for adaptive quadrature with so many nodes for each
        effect of a single grouping factor, or 0 for the joint mode, which is quick but biased in
        small groups. By default one effect gets as many nodes as it needs, and several get 1.
    **others
        Further arguments of mgcv, with "_" in place of ".": `subset` (a mask, or a condition such
        as "x > 0"), `na_action`, `min_sp`, `in_out`, `start`, `H`, `drop_unused_levels`,
        `drop_intercept` and `nthreads`. Those that only choose how to compute, such as `discrete`
        and `optimizer`, are accepted and change nothing.

    Returns
    -------
    GAM
        The fitted model.

    See Also
    --------
    nei.auto : Finds how the errors are correlated, and allows for that.
    quantiles : Fits quantiles of the response.

    Examples
    --------
    >>> from gamncv import datasets, gam, nei
    >>> ozone = datasets.load("ozone")
    >>> fit = gam("O3 ~ s(temp) + wind", ozone, nei=nei.auto("doy"))
    >>> fit.predict(ozone.head(2), interval="confidence").shape
    (2, 3)
    """
    how, control = Method.of(method, gamma, robust, nAGQ), as_control(control)
    with show_progress(control.progress), MgcvArguments.of(others).threads():
        # 1. Parse the formulas, read the data, learn the bases and list the folds.
        given = specify(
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
            **others,
        )
        # 2. Settle by pilot fits whatever was left to the data, such as nei.auto().
        model, how, average = run_pilots(given, control)
        with model.cores():
            # 3. Build the model matrix and the penalties. Minimize the criterion over log sp and
            # the parameters of any process, with a Newton fit of beta at each trial.
            found = minimize(model, how, control, average)
            # 4. Find the degrees of freedom and the covariance, and check the fit.
            estimate = infer(found, control, average)
            note_dependence(estimate, found.problem, data)
    return GAM(with_warnings(estimate))


@without_numpy_warnings
def quantiles(
    formula: str,
    data: Any,
    qu: Sequence[float],
    method: str | SimpleCriterion = "NCV",
    nei: Any = None,
    *,
    gamma: float = 1.0,
    robust: str | None = None,
    control: Control | Mapping[str, Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> Quantiles:
    """Fit several quantiles of the response, each as an additive model.

    The fits use the `elf` family and share one pilot fit. There is a warning if any of them cross.

    Parameters
    ----------
    formula : str
        The model for each quantile, as in `gam`.
    data : DataFrame or dict
        The data, as in `gam`.
    qu : list of float
        The probabilities of the quantiles, between 0 and 1.
    method : str, default "NCV"
        The criterion that chooses the smoothness, as in `gam`.
    nei : Neighbourhood, optional
        The rows that cross validation leaves out together, as in `gam`.
    gamma : float, default 1.0
        Values above 1 give smoother fits.
    robust : {"step", "loss"}, optional
        How `gamma` acts on NCV, as in `gam`.
    control : Control or dict, optional
        Limits on iterations and memory.
    seed : int, default 0
        The seed of the bootstrap that chooses how much the loss is smoothed.
    **options
        Any other argument of `gam`.

    Returns
    -------
    Quantiles
        A mapping from each probability to its fit.

    See Also
    --------
    GAM.quantile : The quantiles of a fitted distribution.

    Examples
    --------
    >>> from gamncv import datasets, nei, quantiles
    >>> ozone = datasets.load("ozone")
    >>> fits = quantiles("O3 ~ s(temp)", ozone, qu=[0.25, 0.75], nei=nei.auto("doy"))
    >>> fits[0.75].converged, len(fits.crossings())
    (True, 0)
    """
    how, control = Method.of(method, gamma, robust), as_control(control)
    if "family" in options:
        raise GamError("quantiles() always uses the elf family. Remove family=, or use gam().")
    families = [Elf(p, seed=seed) for p in as_probabilities(qu)]
    with show_progress(control.progress):
        given = specify(formula, data, families[0], how, nei, control, **options)
        model, first = with_structure(given, control)
        pilot = QuantilePilot.of(model)
        # The quantile nearest the median shows dependence best, and speaks for them all.
        estimates, middle = [], min(families, key=lambda elf: abs(elf.qu - 0.5))
        for elf in families:
            model, average = reported(given, pilot.model_for(elf), first, control)
            with model.cores():
                found = minimize(model, how, control, average)
                estimates.append(infer(found, control, average))
                if elf is middle:
                    note_dependence(estimates[-1], found.problem, data)
                del found  # and its model matrix with it
    call = dict(formula=formula, data=data, method=method, nei=nei, control=control, **options)
    call |= {"gamma": gamma, "robust": robust}
    fits = Quantiles(
        {
            elf.qu: GAM(with_warnings(estimate), Call.of("gam", call | {"family": elf}))
            for elf, estimate in zip(families, estimates, strict=True)
        }
    )
    if len(crossings := fits.crossings()):
        warn(
            f"The fitted quantiles cross in {len(crossings)} places among the rows of the data: "
            "see crossings(). Fit probabilities further apart, or smooth more with gamma=1.4."
        )
    return fits
