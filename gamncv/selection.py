"""Backward selection of terms, as in section 8.3 of Wood (2025)."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.api import gam
from gamncv.errors import DataError, FormulaError, GamError, warn
from gamncv.families import Family
from gamncv.formula import Request, as_frame
from gamncv.formula.dropping import Remaining, Written
from gamncv.formula.parser import parse
from gamncv.formula.sample import column_names
from gamncv.formula.wording import suggestion
from gamncv.results.gam import GAM


def backward(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    method: str = "NCV",
    nei: Any = None,
    *,
    alpha: float = 0.1,
    keep: str | Collection[str] = (),
    **options: Any,
) -> tuple[GAM, pd.DataFrame]:
    """Drop the least significant term and refit, until every p-value is at most `alpha`.

    It returns the final fit and a frame of the steps, of which step 0 is the full model. Every
    fit uses the rows that are complete for the full model. The p-values are those of `anova()`.
    A term stays if `keep` has its label, or while a term with its variables and more stays: `g`
    outlasts `g:x` and `s(x, by=g)`. The other arguments are those of `gam()`.

    >>> from gamncv import backward, datasets
    >>> fit, steps = backward("O3 ~ s(temp) + s(ibh) + wind", datasets.load("ozone"))
    >>> steps["dropped"].tolist()[1:]
    ['wind']
    """
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise GamError(f"alpha must lie between 0 and 1, such as 0.1, not {alpha!r}.")
    if options.get("sp") is not None:
        raise GamError(
            "sp= cannot follow a formula that changes. Fix a smoothing parameter within its term, "
            "as in s(x, sp=10)."
        )
    request = Request.of(formula, objects=options.get("objects"))
    remaining = Remaining.of(request.formulas)
    fit = gam(formula, data, family, method, nei, **options)
    kept = _kept(keep, remaining, fit)
    data = _on_rows_of(fit, data, request)
    nei = None if nei is None else fit.nei  # so that folds which were chosen stay as they are
    options["correlation"] = fit.correlation  # and likewise one that was estimated

    steps = [_step(fit, None, np.nan)]
    while True:
        free = [t for t in remaining.terms if t not in kept and remaining.can_drop(t)]
        p = _p_values(fit, free)
        if not (p > alpha).any():
            break
        worst = free[int(np.nanargmax(p))]
        remaining = remaining.without(worst)
        options = _without(options, worst, remaining)
        fit = gam(remaining.texts(), data, family, method, nei, **options)
        steps.append(_step(fit, worst.label, np.nanmax(p)))
    if untested := [term.label for term, value in zip(free, p, strict=True) if np.isnan(value)]:
        warn(f"{', '.join(untested)} had no p-value, and so stayed. Try a smaller model.")
    return fit, pd.DataFrame(steps).rename_axis("step")


def _step(fit: GAM, dropped: str | None, p_value: float) -> dict[str, Any]:
    formula = "; ".join(fit._estimate.model.design.formulas)
    after = {"edf": fit.edf, "score": fit.score, "converged": fit.converged, "formula": formula}
    return {"dropped": dropped, "p_value": p_value} | after


def _labels(fit: GAM, written: Written) -> list[str]:
    return [term.label for term in fit._estimate.model.design.terms if written.covers(term)]


def _p_values(fit: GAM, terms: Sequence[Written]) -> Any:
    """The levels of a factor `by` go together, at Bonferroni's bound for the best of them."""
    table = fit.anova()
    p = table["p_value"].mask(table["edf"] == 0, 1.0)  # a term that repeats others adds nothing
    levels = [p[_labels(fit, term)] for term in terms]
    return np.minimum([len(own) * own.min() for own in levels], 1.0)


def _kept(keep: str | Collection[str], remaining: Remaining, fit: GAM) -> list[Written]:
    spellings = {
        term: {name.replace(" ", "") for name in (term.label, term.text, *_labels(fit, term))}
        for term in remaining.terms
    }
    kept = []
    for name in map(str, keep if np.iterable(keep) and not isinstance(keep, str) else [keep]):
        bare = name.replace(" ", "")
        found = [term for term in spellings if term.label.replace(" ", "") == bare]
        found = found or [
            term for term, names in spellings.items() if names & {bare, _printed(name)}
        ]
        if not found and not bare.startswith("(Intercept)"):
            labels = [term.label for term in remaining.terms]
            raise FormulaError(f"There is no term {name!r} to keep. {suggestion(name, labels)}")
        kept += found
    return kept


def _printed(name: str) -> str:
    """A term in Python's spelling or R's, as `Written.text` has it but for spaces."""
    try:
        return str(parse(f"~ {name}")[1]).replace(" ", "")
    except FormulaError:
        return name


def _on_rows_of(fit: GAM, data: Any, request: Request) -> Any:
    """The data without a response where the fit left a row out, so that none can come back.

    Deleting those rows instead would change positions, and with them folds and array arguments.
    """
    rows = fit._estimate.model.data
    if not rows.incomplete:
        return data
    if not rows.local:
        raise DataError(
            f"{rows.incomplete:,} rows of the Dask frame are incomplete, and might come back as "
            f"terms go. Remove them first, with .dropna(subset={list(rows.missing)})."
        )
    frame = as_frame(data).copy(deep=False)
    name = column_names([request.response], frame.columns)[0]
    response = frame[name]
    if response.dtype.kind in "biu":  # which have no missing value of their own
        response = response.convert_dtypes()
    frame[name] = response.where(rows.whole.sample.complete).array
    return frame


def _without(options: dict[str, Any], dropped: Written, remaining: Remaining) -> dict[str, Any]:
    """The options, less the knots and penalties that only the dropped term had a use for."""
    smoothed = {key for term in remaining.terms if term.smooth for key in term.inputs}
    options = dict(options)
    if isinstance(knots := options.get("knots"), Mapping):
        options["knots"] = {key: value for key, value in knots.items() if key in smoothed}
    if isinstance(penalties := options.get("paraPen"), Mapping):
        options["paraPen"] = {key: S for key, S in penalties.items() if key != dropped.label}
    return options
