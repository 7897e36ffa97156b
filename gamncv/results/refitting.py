"""A fit's call, to be made again with changes; and the table that compares nested fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamncv.errors import GamError, brief, warn
from gamncv.formula.parser import Call as Node
from gamncv.formula.parser import parse, split_list
from gamncv.formula.terms import with_dot
from gamncv.inference.estimate import Estimate


@dataclass(frozen=True)
class Call:
    """A copy leaves out the data, which may be large or private."""

    function: Callable[..., Any]
    arguments: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {name: value for name, value in self.arguments.items() if name != "data"}
        return type(self), (self.function, kept)

    def again(self, old: Sequence[str], formula: Any, changes: Mapping[str, Any]) -> Any:
        arguments = {**self.arguments, **changes}
        if "data" not in arguments:
            raise GamError("A copy of a fit does not hold its data. Pass them again as data=.")
        texts = split_list(formula) if isinstance(formula, str) else formula or ()
        if not (isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts)):
            raise GamError(
                f"The formula must be text such as '. ~ . + s(z)', not {brief(formula)}."
            )
        changed = [*map(_updated, old, texts), *texts[len(old) :], *old[len(texts) :]]
        return self.function(**arguments | {"formula": changed})


def _updated(old: str, new: str) -> str:
    """With each dot standing for that side of the old formula."""
    (left, right), (new_left, new_right) = parse(old), parse(new)
    left = new_left if left is None else with_dot(new_left, left) if new_left else left
    as_written = isinstance(new_right, Node) and new_right.function in "+-"
    terms = with_dot(
        new_right, right if as_written and _starts_with_dot(new_right) else Node("(", (right,))
    )
    return f"{left or ''} ~ {terms}".strip()


def _starts_with_dot(node: Any) -> bool:
    """Whether its only dot is its first term, where the old terms need no brackets."""
    first, *others = node.arguments
    if any(with_dot(other, node) != other for other in others) or not others:
        return False
    return str(first) == "." or (
        getattr(first, "function", "") in ("+", "-") and _starts_with_dot(first)
    )


def analysis_of_deviance(estimates: Sequence[Estimate]) -> pd.DataFrame:
    """Each fit against the one before it, on the scale of the largest."""
    first, rows = estimates[0], []
    for estimate in estimates:
        model, posterior = estimate.model, estimate.posterior
        same = type(model.family) is type(first.model.family) and posterior.n == first.posterior.n
        if not same or model.design.response != first.model.design.response:
            raise GamError("anova() compares fits of one family to the same rows of one response.")
        if model.errors or not model.family.has_likelihood or np.isnan(estimate.goodness.deviance):
            raise GamError(
                "These fits have no deviance of independent rows. Use compare(), or their aic."
            )
        spent = posterior.reference_df.sum() + estimate.corrected_edf - posterior.edf.sum()
        deviance = estimate.goodness.deviance if model.family.ordinary else -2 * estimate.loglik
        rows.append((posterior.n - spent, deviance))
    if any(e.model.data.counts.correlated or e.method.correlated for e in estimates):
        warn(
            "anova() of several fits takes the rows as independent, so with correlated ones it "
            "finds differences too readily. Use compare(), or the tests in summary()."
        )
    table = pd.DataFrame(
        rows, pd.RangeIndex(1, len(rows) + 1, name="fit"), ["residual_df", "residual_deviance"]
    )
    df, drop = -table.diff().to_numpy().T
    largest = estimates[int(table["residual_df"].to_numpy().argmin())]
    posterior, ordinary = largest.posterior, largest.model.family.ordinary
    scaled = np.where(drop * df > 0, np.abs(drop) / (posterior.scale if ordinary else 1), np.nan)
    if ordinary and posterior.scale_estimated:
        statistic = scaled / np.abs(df)
        p = special.fdtrc(np.abs(df), posterior.residual_df, statistic)
    else:
        statistic, p = scaled, special.chdtrc(np.abs(df), scaled)
    return table.assign(df=df, deviance=drop, statistic=statistic, p_value=p)
