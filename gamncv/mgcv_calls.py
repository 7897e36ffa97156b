"""mgcv's `gamm()` and `bam()`: other ways to call `gam()`, with defaults of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gamncv.api import gam
from gamncv.correlation.structures import Structure, as_structure
from gamncv.criteria.methods import Method
from gamncv.errors import GamError, brief
from gamncv.families import Family
from gamncv.families.lookup import as_family
from gamncv.formula.bars import Bar
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import parse, split_list
from gamncv.formula.random_argument import read_random
from gamncv.formula.terms import summands
from gamncv.results.gam import GAM
from gamncv.results.refitting import Arguments, remembered
from gamncv.smooths.checks import is_finite


def gamm(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    correlation: str | None = None,
    method: str = "ML",
    *,
    random: str | Mapping[str, str] | None = None,
    **options: Any,
) -> GAM:
    """Fit an additive mixed model, whose errors may be correlated.

    The correlation is estimated together with the smoothing parameters.

    Parameters
    ----------
    formula : str or list of str
        As in `gam`.
    data : DataFrame or dict
        As in `gam`.
    family : str or Family, default "gaussian"
        As in `gam`. A `correlation` is that of the errors of a Gaussian response. In other families
        it is that of a latent Gaussian process, which is added to the linear predictor.
    correlation : str, optional
        A structure in the spelling of R's nlme, such as "corAR1(form=~t|id)". See `gam`.
    method : {"ML", "REML"}, default "ML"
        The likelihood that is maximized.
    random : dict or str, optional
        Random effects by grouping factor, as {"Subject": "~age"} or in R's spelling,
        "list(Subject=~age)". The effects of a group are correlated, unless they are given as
        "pdDiag(~age)", "pdIdent(~f - 1)" or "pdCompSymm(~f - 1)". As in mgcv, each factor is nested
        in those before it, and the groups of a `correlation` are nested in them all. For crossed
        factors, write terms such as (1 | item) in the formula.
    **options
        Any other argument of `gam`. As in nlme, `weights` may be a variance function, such as
        "varIdent(form=~1|g)", "varExp(form=~x)" or "varPower()".

    Returns
    -------
    GAM
        The fit. Its `scale` is the variance that `method` estimates.

    See Also
    --------
    GAM.correlation_parameters : The estimated correlation, with intervals.
    gam : Takes the same `correlation`, and random effects as terms of the formula.

    Examples
    --------
    >>> from gamncv import datasets, gamm
    >>> weather = datasets.load("seattle")
    >>> fit = gamm("temp_max ~ s(doy, bs='cc')", weather, correlation="corAR1(form=~day)")
    >>> normalized = fit.residuals("normalized")
    >>> bool(abs(normalized.autocorr()) < 0.1)
    True
    """
    if not _is_likelihood(method):
        formula = _with_random(formula, None, random)[0]
        raise GamError(
            f"gamm() fits by method='ML' or 'REML', not {brief(method)}. For others, give gam() "
            f"the formula {formula!r}."
        )
    if correlation is not None and as_structure(correlation) is None:
        raise GamError(
            "gamm() takes a correlation structure as text, such as 'corAR1(form=~t|id)', not "
            f"{brief(correlation)}. For a known correlation, use gam() with method='GCCV'."
        )
    return _mixed_model(formula, data, family, correlation, method, random=random, **options)


def _is_likelihood(method: Any) -> bool:
    return isinstance(method, str) and method.upper() in ("ML", "REML")


def _with_random(formula: Any, correlation: Any, random: Any) -> tuple[Any, Any]:
    """The formula with the effects as terms, and the correlation within their groups."""
    texts = split_list(formula) if isinstance(formula, str) else formula
    if random is None or not (isinstance(texts, Sequence) and texts and isinstance(texts[0], str)):
        return formula, correlation  # of which gam() refuses any that is malformed
    effects, structure = read_random(random), as_structure(correlation)
    written = {str(Bar.of(node)) for added, node in summands(parse(texts[0])[1]) if added}
    first = " + ".join([texts[0], *(term for term in effects.terms if term not in written)])
    formula = [first, *texts[1:]] if texts[1:] else first
    return formula, structure.within(effects.groups) if structure else correlation


def _revise_random(old: Arguments, formulas: Sequence[str], changes: Arguments) -> Arguments:
    """An effect of random= that a new formula takes away must first be a term of the old one."""
    if old["random"] is None or "random" in changes or not formulas:
        return old
    taken = [Bar.of(node) for added, node in summands(parse(formulas[0])[1]) if not added]
    groups = set(read_random(old["random"]).groups)
    if not any(bar and groups.issuperset(names_in(bar.groups)) for bar in taken):
        return old
    formula, correlation = _with_random(old["formula"], old["correlation"], old["random"])
    return old | {"formula": formula, "correlation": correlation, "random": None}


@remembered("gamm", _revise_random)
def _mixed_model(
    formula: Any, data: Any, family: Any, correlation: Any, method: Any, random: Any, **options: Any
) -> GAM:
    """`gamm()` with any method, as `update()` may ask for."""
    formula, correlation = _with_random(formula, correlation, random)
    how: Any = Method(method, mixed=True) if _is_likelihood(method) else method
    return gam(formula, data, family, how, correlation=correlation, **options)


def _revise_rho(old: Arguments, formulas: Sequence[str], changes: Arguments) -> Arguments:
    """Either of rho= and correlation= replaces the other."""
    if "correlation" in changes:
        return old | {"rho": 0.0}
    return old | {"correlation": None} if "rho" in changes else old


@remembered("bam", _revise_rho)
def bam(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    method: str = "fREML",
    *,
    rho: float = 0.0,
    AR_start: Any = None,
    **options: Any,
) -> GAM:
    """Fit an additive model by REML, with errors of known autocorrelation if there is a `rho`.

    Parameters
    ----------
    formula : str or list of str
        As in `gam`.
    data : DataFrame or dict
        As in `gam`.
    family : str or Family, default "gaussian"
        As in `gam`. A `rho` needs the Gaussian family with the identity link.
    method : str, default "fREML"
        As in `gam`, with "fREML" as another name for "REML". A `rho` needs that or "ML".
    rho : float, default 0
        The correlation between the errors of consecutive rows, in a first-order autoregression.
    AR_start : str or array of bool, optional
        True at the first row of each independent series, or the name of such a column.
    **options
        Any other argument of `gam`. Those of mgcv that only choose how to compute, such as
        `discrete` and `chunk_size`, are accepted, and the fit is exact whatever they are.

    Returns
    -------
    GAM
        The fit.

    See Also
    --------
    gam : Estimates the correlation, as with `correlation="corAR1()"` and `method="REML"`.

    Examples
    --------
    >>> from gamncv import bam, datasets
    >>> weather = datasets.load("seattle")
    >>> fit = bam("temp_max ~ s(day, k=40)", weather, rho=0.6, AR_start=weather["doy"] == 1)
    >>> fit.method
    'REML'
    """
    options = {key.replace(".", "_"): value for key, value in options.items()}
    AR_start = options.pop("AR_start", AR_start)
    if not (is_finite(rho) and abs(rho) < 1):
        raise GamError(f"rho must be a correlation between -1 and 1, not {brief(rho)}.")
    correlation = options.pop("correlation", None)
    if rho and correlation is not None:
        raise GamError("rho= and correlation= both describe the errors. Give only one.")
    if rho and not (given := as_family(family)).quadratic:
        form = "~1" if AR_start is None else "~1|series"
        raise GamError(
            f"rho= needs a Gaussian response with the identity link, and this one is {given.name}. "
            "Fit a latent autoregression with gam(formula, data, family, method='REML', "
            f"correlation='corAR1(form={form})'), or use gam() with method='NCV' and nei=."
        )
    if rho:
        text = f"AR(1) with rho={rho:g}"
        correlation = Structure("corAR1", value=(float(rho),), fixed=True, text=text)
    if structure := as_structure(correlation):
        correlation = replace(structure, restarts=AR_start)
    return gam(formula, data, family, method, correlation=correlation, **options)
