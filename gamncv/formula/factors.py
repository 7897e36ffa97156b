"""Factors as `pd.Categorical`s whose levels are text, so that they always match by label."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamncv.errors import DataError
from gamncv.formula.wording import some
from gamncv.levels import level_label

PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
WRITTEN_NUMBER = re.compile(r"[-+−<>$€£\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%€\s]*")
WRITTEN_DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4})([T\s].*)?")


def as_factor(values: Any) -> pd.Categorical:
    """Categories keep their order. Other values are sorted: numbers by size, text by code point."""
    factor = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
    labels = [level_label(level) for level in factor.categories.tolist()]
    ordered = bool(factor.ordered)
    return _recode(factor, labels, list(dict.fromkeys(labels)), ordered)


def with_levels(factor: pd.Categorical, levels: Sequence[str], ordered: bool) -> pd.Categorical:
    """The same values under other levels. A value that is not among them becomes missing."""
    return _recode(factor, factor.categories.tolist(), levels, ordered)


def used_levels(factor: pd.Categorical) -> tuple[str, ...]:
    return tuple(factor.categories[_counts(factor) > 0].tolist())


def check_is_words(name: str, text: pd.Categorical) -> None:
    """Refuse to make a factor of what are evidently numbers or dates."""
    if _is_mostly(text, WRITTEN_DATE):
        raise DataError(
            f"{name!r} holds dates as text, such as {some(text[:1])}. Convert it with "
            f"pd.to_datetime(), or write factor({name}) if each date is a category."
        )
    if _is_mostly(text, WRITTEN_NUMBER):
        raise DataError(
            f"{name!r} is text, but mostly numbers. {how_to_convert(text)} "
            f"If the values are categories, write factor({name})."
        )


def how_to_convert(text: pd.Categorical) -> str:
    """Sentences that show what keeps some text from being numbers, and the remedy."""
    levels = used_levels(text)
    if offending := [level for level in levels if not PLAIN_NUMBER.fullmatch(level)]:
        return (
            f"These values are not plain numbers: {some(offending)}. Mend them (read_csv has "
            "decimal=, thousands= and na_values=) and convert with pd.to_numeric()."
        )
    return f"Convert its values ({some(levels, 3)}) with pd.to_numeric()."


def _is_mostly(text: pd.Categorical, pattern: re.Pattern[str]) -> bool:
    """Distinct values count as well as rows, since one marker such as "n/a" may fill most rows."""
    counts = _counts(text)
    matches = np.array([bool(pattern.fullmatch(level)) for level in text.categories.tolist()])
    return bool(counts @ matches > counts.sum() / 2 or matches[counts > 0].mean() > 1 / 2)


def _counts(factor: pd.Categorical) -> Any:
    return np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.categories))


def _recode(
    factor: pd.Categorical, labels: Sequence[str], levels: Sequence[str], ordered: bool
) -> pd.Categorical:
    position = {level: code for code, level in enumerate(levels)}
    # The last entry is where the code of a missing value, -1, looks itself up.
    codes = np.array([position.get(label, -1) for label in labels] + [-1])
    dtype = pd.CategoricalDtype(pd.Index(levels, dtype=object), ordered)
    return pd.Categorical.from_codes(codes[factor.codes], dtype=dtype, validate=False)
