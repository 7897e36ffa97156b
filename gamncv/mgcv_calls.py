"""mgcv's `gamm()` and `bam()`: other ways to call `gam()`, with defaults of their own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

from gamncv.api import gam
from gamncv.correlation.structures import Structure, as_structure
from gamncv.criteria.methods import Method
from gamncv.errors import FormulaError, GamError, brief
from gamncv.families import Family
from gamncv.formula.parser import Name, split_list
from gamncv.results.gam import GAM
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
        As in `gam`. A `correlation` needs the Gaussian family with the identity link.
    correlation : str, optional
        A structure in the spelling of R's nlme. For series there are "corAR1", "corCAR1" and
        "corARMA"; for space, "corExp", "corGaus", "corMatern", "corSpher" and "corRatio". The
        `form` names the times or coordinates, and after a bar any independent groups:
        "corARMA(form=~t|id, p=1, q=1)", or "corExp(form=~x+y, nugget=TRUE)".
    method : {"ML", "REML"}, default "ML"
        The likelihood that is maximized.
    random : dict or str, optional
        Random effects by grouping factor, as {"Subject": "~age"} or in R's spelling,
        "list(Subject=~age)". The effects of a group are correlated, unless they are given as
        "pdDiag(~age)". As in nlme, each factor is nested in those before it, and a `correlation`
        that names no groups holds within the innermost. For crossed factors, write terms such as
        (1 | item) in the formula.
    **options
        Any other argument of `gam`.

    Returns
    -------
    GAM
        The fit. Its `scale` is the variance that `method` estimates.

    See Also
    --------
    GAM.correlation_parameters : The estimated correlation, with intervals.
    bam : A known first-order autocorrelation.

    Examples
    --------
    >>> from gamncv import datasets, gamm
    >>> weather = datasets.load("seattle")
    >>> fit = gamm("temp_max ~ s(doy, bs='cc')", weather, correlation="corAR1(form=~day)")
    >>> normalized = fit.residuals("normalized")
    >>> bool(abs(normalized.autocorr()) < 0.1)
    True
    """
    if not (isinstance(method, str) and method.upper() in ("ML", "REML")):
        raise GamError(
            f"gamm() fits by method='ML' or 'REML', not {brief(method)}. For others, use gam()."
        )
    if correlation is not None and as_structure(correlation) is None:
        raise GamError(
            "gamm() takes a correlation structure as text, such as 'corAR1(form=~t|id)', not "
            f"{brief(correlation)}. For a known correlation, use gam() with method='GCCV'."
        )
    structure = as_structure(correlation)
    if random is not None:
        groups = _read_random(random)
        formula = _with_terms(formula, groups)
        if structure and not structure.by:
            structure = replace(structure, by=tuple(name.strip("`") for name in groups))
    how: Any = Method(method, mixed=True)
    return gam(formula, data, family, how, correlation=structure, **options)


EFFECTS = re.compile(r"\s*(?:(?:nlme::)?(pd\w+)\(\s*(?:form\s*=\s*)?)?~([^|~]+?)(?(1)\))\s*")
BARS = {None: "|", "pdSymm": "|", "pdLogChol": "|", "pdNatural": "|", "pdDiag": "||"}


def _read_random(random: Any) -> dict[str, str]:
    """By grouping factor, its effects and the bar that follows them in a formula."""
    given = random
    if isinstance(random, str) and random.lstrip().startswith("~"):
        effects, bar, groups = random.partition("|")
        given = {name: effects for name in groups.split("/") if bar}
    elif isinstance(random, str):
        given = dict(part.partition("=")[::2] for part in split_list(random))
    elif isinstance(random, Mapping):
        given = {str(Name(str(name))): effects for name, effects in random.items()}
    found = {}
    for name, effects in given.items() if isinstance(given, Mapping) else ():
        match = EFFECTS.fullmatch(effects) if isinstance(effects, str) else None
        if match and (match[1] in BARS or (match[1], match[2].strip()) == ("pdIdent", "1")):
            found[name.strip()] = f"{match[2].strip()} {BARS.get(match[1], '|')}"
    if not found or len(found) < len(given):
        raise FormulaError(
            f"Cannot read random={brief(random)}. Give each grouping factor a formula, as in "
            "{'Subject': '~age'}, or 'pdDiag(~age)' for independent effects."
        )
    return found


def _with_terms(formula: Any, groups: dict[str, str]) -> Any:
    texts = split_list(formula) if isinstance(formula, str) else formula
    if not (isinstance(texts, Sequence) and texts and isinstance(texts[0], str)):
        return formula  # for gam() to refuse
    nested = accumulate(groups, lambda outer, inner: f"{outer}:{inner}")
    terms = [f"({effects} {name})" for effects, name in zip(groups.values(), nested, strict=True)]
    return [" + ".join([texts[0], *terms]), *texts[1:]]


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
    gamm : Estimates the correlation.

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
    if rho:
        if options.get("correlation") is not None:
            raise GamError("rho= and correlation= both describe the errors. Give only one.")
        text = f"AR(1) with rho={rho:g}"
        options["correlation"] = Structure(
            "corAR1", value=(float(rho),), fixed=True, text=text, restarts=AR_start
        )
    return gam(formula, data, family, method, **options)
