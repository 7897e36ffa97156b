"""Exponentiated coefficients: odds, rate and hazard ratios."""

import re

import numpy as np
import pandas as pd

from gamncv.errors import GamError, listing, warn
from gamncv.fit.model import Model
from gamncv.formula.parser import is_call, parse

BY_LINK = {"log": "Ratio", "logit": "Odds ratio"}
BY_FAMILY = {
    "ocat": ("Odds ratio",),
    "gammals": ("Ratio",),
    "ziP": ("Rate ratio",),
    "ziplss": ("Rate ratio", "Hazard ratio"),
}
"""Their links are called "identity", but these predictors are logs."""


def ratio_names(model: Model) -> list[str | None]:
    """What exp(coefficient) is in each linear predictor, or None where it is no ratio."""
    family, link = model.family, model.family.link_names[0]
    name, response = re.split(r"\W", family.name)[0], parse(model.design.formulas[0])[0]
    first = BY_LINK.get(link)
    if name == "multinom":
        return ["Odds ratio"] * family.K
    if family.has_baseline or link == "cloglog":
        first = "Hazard ratio"
    elif name.endswith("binomial") and link == "log":
        first = "Risk ratio"
    elif (family.discrete or name == "quasipoisson") and link == "log":
        first = "Rate ratio"
    elif link == "identity" and response is not None and is_call(response, "log"):
        first = "Ratio"
    return [*BY_FAMILY.get(name, (first,)), *[None] * family.K][: family.K]


def exponentiated(model: Model, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A table of the parametric coefficients as ratios, and a heading for those.

    The ends of an interval are exponentiated, and se(exp b) = exp(b) se(b) by the delta method.
    """
    names, family = ratio_names(model), model.family
    if not any(names):
        raise GamError(
            f"exponentiate=True gives ratios under a log, logit or cloglog link, but {family.name} "
            f"has the {family.link_names[0]} link here. Leave it out, or fit with such a link."
        )
    terms = [term for term in model.design.terms if term.smooth is None]
    kinds = [names[term.predictors[0]] for term in terms for _ in range(term.basis.size)]
    is_ratio = np.array([kind is not None for kind in kinds], bool)
    if not is_ratio.all():
        warn(
            f"Under the links of {family.name}, {listing(list(table.index[~is_ratio]))} cannot be "
            "read as ratios, and are NaN. See them without exponentiate=True."
        )
    ratios = {
        column: np.where(is_ratio, np.exp(table[column]), np.nan)
        for column in ("estimate", "lower", "upper")
    }
    heading, *others = {kind for kind in kinds if kind} or {"Ratio"}
    found = table.assign(**ratios, se=ratios["estimate"] * table["se"])
    found.attrs["null"] = 1.0
    return found, "Ratio" if others else heading
