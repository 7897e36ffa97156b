"""Backward selection of a model's terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.api import gam
from gamncv.arguments import MgcvArguments
from gamncv.data.frames import find_column
from gamncv.errors import (
    DataError,
    FormulaError,
    GamError,
    suggestion,
    warn,
    without_numpy_warnings,
)
from gamncv.families import Family
from gamncv.formula import Request, as_frame
from gamncv.formula.design import Term
from gamncv.formula.parser import is_call, label, parse, walk
from gamncv.formula.terms import SMOOTHS, Formula
from gamncv.formula.variables import column_names, columns_of
from gamncv.results.gam import GAM
from gamncv.results.overlooked import intermediate_fits, note_last_fit
from gamncv.specify import names_in_data


@dataclass(frozen=True)
class WrittenTerm:
    """A term as a formula has it. With a factor `by`, it is several of the design's terms."""

    label: str
    text: str
    position: int
    """Which formula it is in."""
    inputs: tuple[str, ...]
    smooth: str | None = None
    """A smooth's label, without its `by`."""

    def covers(self, term: Term) -> bool:
        if term.smooth:
            named = self.smooth is not None and term.label.startswith(self.smooth)
            return named and term.inputs == self.inputs
        # An interaction's variables are ordered by first mention, which dropping may change.
        suffix = f".{self.position}" if self.position else ""
        same = set(term.inputs) == set(self.inputs) and term.label == term.basis.label + suffix
        return same and self.smooth is None


@dataclass(frozen=True)
class Remaining:
    """Some of the terms of a model's formulas, with all their intercepts, offsets and bars."""

    formulas: Sequence[Formula]
    terms: tuple[WrittenTerm, ...]

    @classmethod
    def of(cls, formulas: Sequence[Formula]) -> Self:
        return cls(formulas, tuple(t for j, f in enumerate(formulas) for t in _written(f, j)))

    def without(self, term: WrittenTerm) -> Self:
        return replace(self, terms=tuple(other for other in self.terms if other != term))

    def can_drop(self, term: WrittenTerm) -> bool:
        """Not if another term has all its variables and more, or a predictor has nothing else."""
        for k in self.formulas[term.position].predictors:
            rest = [t for t in self.terms if t != term and self._adds_to(t, k)]
            if any(set(term.inputs) < set(other.inputs) for other in rest):
                return False
            if not rest and not any(f.intercept and k in f.predictors for f in self.formulas):
                return False
        return True

    def _adds_to(self, term: WrittenTerm, k: int) -> bool:
        return k in self.formulas[term.position].predictors

    def texts(self) -> list[str]:
        texts = []
        for position, formula in enumerate(self.formulas):
            parts = [term.text for term in self.terms if term.position == position]
            parts += dict.fromkeys(call.text for call in formula.random)
            parts += [f"offset({offset})" for offset in formula.offsets]
            right = " + ".join(parts or ["1"]) if formula.intercept else " + ".join(["0", *parts])
            left = parse(formula.text)[0]
            texts.append(f"~ {right}" if left is None else f"{left} ~ {right}")
        return texts


def _written(formula: Formula, position: int) -> list[WrittenTerm]:
    terms, suffix = [], f".{position}" if position else ""
    for product in formula.parametric:
        keys = tuple(map(label, product))
        terms.append(
            WrittenTerm(":".join(keys) + suffix, ":".join(map(str, product)), position, keys)
        )
    calls = dict.fromkeys(node for node in walk(parse(formula.text)[1]) if is_call(node, *SMOOTHS))
    if len(calls) != len(formula.smooths):
        raise FormulaError(f"{formula.text!r} subtracts a smooth. Write only the ones that stay.")
    for call, smooth in zip(calls, formula.smooths, strict=True):
        spec, keys = smooth.spec, tuple(map(label, smooth.variables))
        name = spec.label if spec.by is None else f"{spec.label}:{spec.by}"
        terms.append(WrittenTerm(name, str(call), position, keys, spec.label))
    return terms


@without_numpy_warnings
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

    Every fit uses the rows that are complete for the full model, and the p-values are those of
    `GAM.anova`. A term stays while a term with its variables and more stays, so `g` outlasts `g:x`
    and `s(x, by=g)`.

    Parameters
    ----------
    formula : str or list of str
        The full model, as in `gam`.
    data : DataFrame or dict
        The data, as in `gam`.
    family : str or Family, default "gaussian"
        The distribution of the response and its link, as in `gam`.
    method : str, default "NCV"
        The criterion that chooses the smoothness, as in `gam`.
    nei : Neighbourhood, optional
        The rows that cross validation leaves out together, as in `gam`.
    alpha : float, default 0.1
        The largest p-value that a term may have and stay.
    keep : str or list of str, default ()
        The labels of terms that stay whatever their p-values.
    **options
        Any other argument of `gam`.

    Returns
    -------
    GAM
        The final fit.
    pandas.DataFrame
        A row for each step, with the term that was `dropped` and its `p_value`. Step 0 is the full
        model.

    See Also
    --------
    compare : Ranks models by how well they predict.

    Examples
    --------
    >>> from gamncv import backward, datasets, nei
    >>> ozone = datasets.load("ozone")
    >>> fit, steps = backward("O3 ~ s(temp) + s(ibh) + wind", ozone, nei=nei.window(5))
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
    given = {key: options.get(key) for key in ("objects", "functions", "weights", "offset")}
    request = Request.of(formula, columns=names_in_data(data), **given)
    remaining = Remaining.of(request.formulas)
    with intermediate_fits():
        fit = gam(formula, data, family, method, nei, **options)
    kept = _kept(keep, remaining, fit)
    kept += [term for term in remaining.terms if not _labels(fit, term)]  # as strata() are
    data = _on_rows_of(fit, data, request, options.get("subset"))
    if nei is not None and not (fit.dependence and fit.dependence.averaged):
        nei = fit.nei  # so that folds which were chosen stay as they are
    if fit.correlation is not None:
        options["correlation"] = fit.correlation  # and likewise one that was estimated for GCCV

    steps = [_step(fit, None, np.nan)]
    while True:
        free = [t for t in remaining.terms if t not in kept and remaining.can_drop(t)]
        p = _p_values(fit, free)
        if not (p > alpha).any():
            break
        worst = free[int(np.nanargmax(p))]
        remaining = remaining.without(worst)
        options = _without(options, worst, remaining)
        with intermediate_fits():
            fit = gam(remaining.texts(), data, family, method, nei, **options)
        steps.append(_step(fit, worst.label, np.nanmax(p)))
    if untested := [term.label for term, value in zip(free, p, strict=True) if np.isnan(value)]:
        warn(f"{', '.join(untested)} had no p-value, and so stayed. Try a smaller model.")
    note_last_fit(fit._estimate, data)
    return fit, pd.DataFrame(steps).rename_axis("step")


def _step(fit: GAM, dropped: str | None, p_value: float) -> dict[str, Any]:
    formula = "; ".join(fit._estimate.model.design.formulas)
    after = {"edf": fit.edf, "score": fit.score, "converged": fit.converged, "formula": formula}
    return {"dropped": dropped, "p_value": p_value} | after


def _labels(fit: GAM, written: WrittenTerm) -> list[str]:
    return [term.label for term in fit._estimate.model.design.terms if written.covers(term)]


def _p_values(fit: GAM, terms: Sequence[WrittenTerm]) -> Any:
    """The levels of a factor `by` go together, at Bonferroni's bound for the best of them."""
    table = fit.anova()
    p = table["p_value"].mask(table["edf"] == 0, 1.0)  # a term that repeats others adds nothing
    levels = [p[_labels(fit, term)] for term in terms]
    return np.minimum([len(own) * own.min() for own in levels], 1.0)


def _kept(keep: str | Collection[str], remaining: Remaining, fit: GAM) -> list[WrittenTerm]:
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
    """A term in Python's spelling or R's, as `WrittenTerm.text` has it but for spaces."""
    try:
        return str(parse(f"~ {name}")[1]).replace(" ", "")
    except FormulaError:
        return name


def _on_rows_of(fit: GAM, data: Any, request: Request, subset: Any) -> Any:
    """The data without a response where the fit left a row out, so that none can come back.

    Deleting those rows instead would change positions, and with them folds and array arguments.
    """
    model = fit._estimate.model
    rows = model.data
    if not rows.incomplete:
        return data
    if not rows.local:
        raise DataError(
            f"{rows.incomplete:,} rows of the Dask frame are incomplete, and might come back as "
            f"terms go. Remove them first, with .dropna(subset={list(rows.missing)})."
        )
    chosen = MgcvArguments.of({"subset": subset})
    also = (
        *model.nei.columns,
        *chosen.columns,
        *(model.errors.structure.columns if model.errors else ()),
    )
    frame = as_frame(data, columns_of(request, also)).copy(deep=False)
    complete = np.ones(len(frame), bool)
    within = slice(None) if subset is None else chosen.rows(frame, request.functions)
    complete[within] = rows.whole.table.complete
    name = column_names([request.response], frame.columns)[0]
    response = find_column(frame, name)
    if response.dtype.kind in "biu":  # which have no missing value of their own
        response = response.convert_dtypes()
    frame[name] = response.where(complete).array
    return frame


def _without(options: dict[str, Any], dropped: WrittenTerm, remaining: Remaining) -> dict[str, Any]:
    """The options, less the knots and penalties that only the dropped term had a use for."""
    smoothed = {key for term in remaining.terms if term.smooth for key in term.inputs}
    options = dict(options)
    if isinstance(knots := options.get("knots"), Mapping):
        options["knots"] = {key: value for key, value in knots.items() if key in smoothed}
    if isinstance(penalties := options.get("paraPen"), Mapping):
        options["paraPen"] = {key: S for key, S in penalties.items() if key != dropped.label}
    return options
