"""The terms that a user's labels stand for."""

from collections.abc import Sequence

import pandas as pd

from gamncv.errors import FormulaError, GamError
from gamncv.formula import Design, Term
from gamncv.formula.wording import suggestion


def choose_terms(design: Design, labels: str | Sequence[str] | None) -> list[Term]:
    """The terms with these labels, in the order given, or else the smooth and penalized ones."""
    if labels is None:
        penalized = [penalty.columns for penalty in design.penalties]
        return [term for term in design.terms if term.smooth or term.columns in penalized]
    wanted = labels if pd.api.types.is_list_like(labels) else [labels]
    chosen = [term for label in wanted for term in _called(design, str(label))]
    for term in chosen:
        if not term.variables:
            raise GamError(f"{term.label} has no covariate to lay out on a grid. See coef instead.")
    return chosen


def split_label(term: Term) -> tuple[str, str]:
    """The call and what `by` adds to it: s(x):ga is split before the colon."""
    by = term.smooth.by if term.smooth else None
    end = len(term.label) if by is None else term.label.index(f"):{by}") + 1
    return term.label[:end], term.label[end:]


def _called(design: Design, label: str) -> list[Term]:
    """Unless it is a term's own label, "s(x)" or "s(x):g" stands for every level of `by`."""

    def matches(*names: str) -> bool:
        return any(name.replace(" ", "") == label.replace(" ", "") for name in names)

    found = [term for term in design.terms if matches(term.label)] or [
        term
        for term in design.terms
        if term.smooth and matches(call := split_label(term)[0], f"{call}:{term.smooth.by}")
    ]
    if not found:
        labels = [term.label for term in design.terms if term.variables]
        raise FormulaError(f"There is no term {label!r}. {suggestion(label, labels)}")
    return found
