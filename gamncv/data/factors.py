"""Factors: their levels as text, and lists of which levels are neighbours."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import OBJECT, Index
from gamncv.errors import DataError, GamError, some, warn

Neighbours: TypeAlias = dict[str, tuple[str, ...]]
"""For each region, the others that it touches."""


def level_label(value: object) -> str:
    """As a user would write it, which makes 2, 2.0 and "2" one level."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.float32 | np.float16) and not value.is_integer():
        value = float(str(value))  # the shortest decimal that rounds to it
    elif isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    elif isinstance(value, date | np.datetime64):
        return re.sub(r" 00:00:00([-+][\d:]+)?$", "", str(pd.Timestamp(value)))
    elif isinstance(value, timedelta | np.timedelta64):
        return re.sub(r" \+?00:00:00$", "", str(pd.Timedelta(value)))
    return printed(value)


def level_labels(values: pd.Index) -> list[str]:
    """An index would hand out its singles as doubles."""
    each = values.to_numpy() if values.dtype.kind == "f" else values.tolist()
    return [x if type(x) is str else str(x) if type(x) is int else level_label(x) for x in each]


def printed(value: object) -> str:
    """As R prints a boolean or a double, and as Python prints anything else."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return str(value)


def read_neighbours(nb: Any, what: str, error: type[GamError]) -> Neighbours:
    """Neighbours are given by name. Where the names are text, a number is a position from 1."""
    if not (isinstance(nb, Mapping) and nb):
        raise error(
            f"{what} must be a dict of each region's neighbours, such as "
            "{'a': ['b'], 'b': ['a', 'c'], 'c': ['b']}."
        )
    names = [level_label(region) for region in nb]
    known, by_position = set(names), all(isinstance(region, str) for region in nb)
    if len(known) < len(names):
        raise error(f"{what} has two keys for one region, such as 1 and '1'. Merge them.")

    def name_of(other: Any, region: str) -> str:
        if by_position and isinstance(other, Real):
            if other not in range(1, len(names) + 1):
                raise error(
                    f"{what} gives {region!r} the neighbour {other}. Positions run from 1 to "
                    f"{len(names)}, as in R. Add 1 if these count from 0, or give names."
                )
            return names[int(float(other)) - 1]
        if level_label(other) not in known:
            raise error(
                f"{what} gives {region!r} the neighbour {level_label(other)!r}, which is not one "
                f"of its keys. Give every region an entry.{note_on_form(level_label(other), names)}"
            )
        return level_label(other)

    found = {}
    for region, given in zip(names, nb.values(), strict=True):
        others = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        alone = len(others) == 1 and isinstance(others[0], Real) and others[0] == 0
        if by_position and alone:
            others = []  # how R's spdep marks an island
        found[region] = tuple(sorted({name_of(other, region) for other in others} - {region}))
    return found


def adjacency(nb: Neighbours) -> sparse.csr_array:
    """Row i has a one for each neighbour of the list's region i."""
    place = {region: i for i, region in enumerate(nb)}
    columns = np.array([place[other] for others in nb.values() for other in others], dtype=int)
    starts = np.cumsum([0, *map(len, nb.values())])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(nb), len(nb)))


PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
WRITTEN_NUMBER = re.compile(r"[-+−<>$€£\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%€\s]*")
WRITTEN_DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4})([T\s].*)?")
_MONTH = (
    "(jan(uary?|vier|v)?|feb(ruary?)?|mar(ch|s)?|apr(il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(ust)?"
    "|sep(t|tember|tembre)?|o[ck]t(ober|obre)?|nov(ember|embre)?|de[cz](ember)?|märz?|févr(ier)?"
    r"|avr(il)?|juin|juil(let)?|août|déc(embre)?|ene|abr|ago|dic)\.?"
)
_D, _M = r"(0?[1-9]|[12]\d|3[01])(st|nd|rd|th)?", "(0?[1-9]|1[0-2])"
_YYYY, _Y, _GAP = r"(1[6-9]|2[01])\d\d", r"(1[6-9]|2[01]|')?\d\d", r"([-/.,\s]+|\sof\s)"
_SPELLINGS = (
    rf"{_Y}[-/._]{_M}[-/._]{_D}|({_D}[-/._]{_M}|{_M}[-/._]{_D})[-/._]{_Y}",
    rf"({_D}{_GAP}?{_MONTH}|{_MONTH}{_GAP}?{_D}){_GAP}?{_Y}|{_YYYY}{_GAP}?{_MONTH}{_GAP}?{_D}",
    rf"{_D}{_GAP}{_MONTH}|{_MONTH}{_GAP}({_D}|{_Y})|{_MONTH}{_YYYY}|{_YYYY}{_GAP}?{_MONTH}",
    rf"{_YYYY}[-/m](0[1-9]|1[0-2])|{_M}[-/]{_YYYY}|{_YYYY}\d{{4}}(?=[T\s])|{_YYYY}年{_M}月({_D}日)?",
)
ANY_DATE = re.compile(
    rf"\s*((mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+)?({'|'.join(_SPELLINGS)})"
    r"((T|:|,?\s+(at\s)?)\d\d?([:.h]?\d\d|\s?[ap]m).*)?\s*",
    re.IGNORECASE,
)
"""A month's name alone is a category, and so is a code such as MAR1."""

MISSING_MARKER = re.compile(
    r"[-–—_.?]*|NA|na|NaN|nan|NAN|NaT|<NA>|\\N|(?i:#?n/a|n\.a\.?|\(?null\)?|#(value|div/0|ref)!)"
)
"""Not "none" or "unknown", which are often meant, nor "Na", which is sodium."""

MEANT_BESIDE = {
    **dict.fromkeys(["-", "--", "–"], frozenset(["+", "++"])),
    "NA": frozenset(["EU", "EMEA", "APAC", "LATAM", "SA", "AF", "AS", "OC", "ZA"]),
}
"""Beside one of these levels, a marker is a sign, North America or Namibia."""


def as_factor(values: Any, float_levels: bool = False) -> pd.Categorical:
    """Categories keep their order. Other values are sorted: numbers by size, text by code point.

    For `float_levels`, see `ColumnType`.
    """
    if isinstance(values, np.ndarray) and values.dtype == np.float16:  # which pandas cannot index
        values = values.astype(str).astype(float)
    if isinstance(getattr(values, "dtype", None), pd.StringDtype) and not float_levels:
        codes, texts = values.factorize()  # several times quicker than making a Categorical
        return _recode(codes, labels := level_labels(texts), sorted(labels), False)
    factor = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
    levels = factor.categories
    labels = list(map(printed, levels.tolist())) if float_levels else level_labels(levels)
    return _recode(factor.codes, labels, list(dict.fromkeys(labels)), bool(factor.ordered))


def matched(factor: pd.Categorical, levels: Sequence[str], ordered: bool) -> pd.Categorical:
    """As `with_levels`, but a label finds its level in another Unicode form too, and so does a
    single that was widened to a double."""
    known, labels = set(levels), factor.categories.tolist()
    if not known.issuperset(labels):
        forms = {composed(level): level for level in levels}
        labels = [x if x in known else forms.get(composed(x)) or _narrowed(x) for x in labels]
    return _recode(factor.codes, labels, levels, ordered)


def composed(label: str) -> str:
    """With each accent as part of its letter. It may also follow it, and the two print alike."""
    return unicodedata.normalize("NFC", label)


def spelt_as(label: str, known: Sequence[str]) -> str:
    """The label in the Unicode form that it has among the known ones, if it is there."""
    alike = (other for other in known if composed(other) == composed(label))
    return label if label in known else next(alike, label)


def _narrowed(label: str) -> str:
    if "." in label and PLAIN_NUMBER.fullmatch(label) and abs(float(label)) < 1e38:
        single = np.float32(float(label))
        if printed(float(single)) == label:
            return level_label(single)
    return label


def note_on_form(label: str, known: Iterable[object]) -> str:
    """For a message about a label that is not known, but may print like one that is."""
    if spelt_as(label, [*map(str, known)]) == label:
        return ""
    return (
        " It is there in another Unicode form, which prints alike. Give both the same with "
        "unicodedata.normalize('NFC', text)."
    )


def alphabetical(labels: Iterable[str]) -> list[str]:
    """Without regard to case or accents, as R sorts in most locales."""

    def letters(label: str) -> str:
        parts = unicodedata.normalize("NFD", label.casefold())
        return "".join(part for part in parts if not unicodedata.combining(part))

    return sorted(labels, key=letters)


def with_levels(factor: pd.Categorical, levels: Sequence[str], ordered: bool) -> pd.Categorical:
    """The same values under other levels. A value that is not among them becomes missing."""
    return _recode(factor.codes, factor.categories.tolist(), levels, ordered)


def used_levels(factor: pd.Categorical) -> tuple[str, ...]:
    return tuple(factor.categories[_counts(factor) > 0].tolist())


def check_is_words(name: str, text: pd.Categorical) -> None:
    """Refuse to make a factor of what are evidently numbers or dates."""
    if _is_mostly(text, WRITTEN_DATE):
        raise DataError(_dates_as_text(name, text))
    if _is_mostly(text, WRITTEN_NUMBER):
        if _is_mostly(text, ANY_DATE):
            raise DataError(_dates_as_text(name, text))
        raise DataError(
            f"{name!r} is text, but mostly numbers. {how_to_convert(text)} "
            f"If the values are categories, write factor({name})."
        )


def is_digits(text: pd.Categorical) -> bool:
    return _is_mostly(text, re.compile(r"\s*\d[\d\s]*"))


def is_padded(text: pd.Categorical) -> bool:
    """Whether any label has a leading zero, which no measurement has."""
    return any(re.match(r"0\d", level) for level in used_levels(text))


def warn_of_dates(name: str, text: pd.Categorical) -> None:
    """For the spellings that are too ambiguous to refuse."""
    if _is_mostly(text, ANY_DATE):
        warn(_dates_as_text(name, text))


def _dates_as_text(name: str, text: pd.Categorical) -> str:
    levels = used_levels(text)
    example = next(filter(ANY_DATE.fullmatch, levels), levels[0])
    return (
        f"{name!r} holds dates as text, such as {example!r}. Convert it with "
        f"pd.to_datetime(), or write factor({name}) if each date is a category."
    )


def warn_of_slips(name: str, factor: pd.Categorical) -> None:
    """Of levels that are probably one level typed in two ways, or no level at all."""
    levels = used_levels(factor)
    meant = "If that is meant, list the levels, as in factor(x, levels=c('a', 'b'))."
    markers = [
        level
        for level in levels
        if MISSING_MARKER.fullmatch(level.strip())
        and MEANT_BESIDE.get(level, frozenset()).isdisjoint(levels)
    ]
    # Numbers among such markers are refused, with the markers shown, unless a factor is asked for.
    if markers and not _is_mostly(factor, WRITTEN_NUMBER):
        warn(
            f"{name!r} has levels that look like missing values, but are fitted as categories: "
            f"{some(markers)}. Make them missing with .replace(), or with na_values= in "
            f"read_csv. {meant}"
        )
    # With thousands of levels it pays to see first, from one long text, whether any are alike.
    bare = composed(_unpadded("\0".join(levels)).replace(" ", "")).casefold().split("\0")
    if len(set(bare)) == len(bare) == len(levels):
        return
    forms = {composed(level): level for level in levels}
    if twice := [level for level in levels if forms[composed(level)] != level]:
        warn(
            f"{name!r} has levels that print alike but differ in their Unicode form, as when an "
            f"accent is stored apart from its letter, and are fitted apart: {some(twice)}. Merge "
            "them with .str.normalize('NFC')."
        )
    spellings = defaultdict(list)
    for level in forms:
        if level not in markers:
            spellings[_unpadded(level).casefold()].append(level)
    alike = [
        level
        for key, group in spellings.items()
        if len(group) > 1 and not _are_alleles(key, group, len(spellings))
        for level in group
    ]
    if alike:
        warn(
            f"{name!r} has levels that differ only in case or padding, but are fitted apart: "
            f"{some(alike)}. Merge them with .str.strip().str.lower(). {meant}"
        )


def _unpadded(level: str) -> str:
    return " ".join(level.replace("\u200b", "").replace("\ufeff", "").split())


def _are_alleles(key: str, group: Sequence[str], kinds: int) -> bool:
    """Case is the whole point in AA, Aa and aa, and in a column of only A and a."""
    genetic = re.fullmatch(r"(([a-z])/?\2)+", key) or (len(key) == 1 and kinds == 1)
    return bool(genetic) and all(level == _unpadded(level) for level in group)


def how_to_convert(text: pd.Categorical) -> str:
    """Sentences that show what keeps some text from being numbers, and the remedy."""
    # The value that made a column text, such as a unit, may be in a row that is not used.
    if offending := not_numbers(text.categories):
        return (
            f"These values are not plain numbers: {some(offending)}. Mend them (read_csv has "
            "decimal=, thousands= and na_values=) and convert with pd.to_numeric()."
        )
    return f"Convert its values ({some(used_levels(text), 3)}) with pd.to_numeric()."


def not_numbers(labels: Iterable[str]) -> list[str]:
    """Those that are not plain numbers: first words such as "kg", and last the likes of "1,5"."""
    return sorted(
        (label for label in labels if not PLAIN_NUMBER.fullmatch(label)),
        key=lambda label: (bool(WRITTEN_NUMBER.fullmatch(label)), any(map(str.isdigit, label))),
    )


def _is_mostly(text: pd.Categorical, pattern: re.Pattern[str]) -> bool:
    """Distinct values count as well as rows, since one marker such as "n/a" may fill most rows."""
    counts = _counts(text)
    matches = np.array([bool(pattern.fullmatch(level)) for level in text.categories.tolist()])
    return bool(counts @ matches > counts.sum() / 2 or matches[counts > 0].mean() > 1 / 2)


def _counts(factor: pd.Categorical) -> Any:
    return np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.categories))


def _recode(
    old: Index, labels: Sequence[str], levels: Sequence[str], ordered: bool
) -> pd.Categorical:
    position = {level: code for code, level in enumerate(levels)}
    # The last entry is where the code of a missing value, -1, looks itself up.
    codes = np.array([position.get(label, -1) for label in labels] + [-1])
    dtype = pd.CategoricalDtype(pd.Index(levels, dtype=OBJECT), ordered)
    return pd.Categorical.from_codes(codes[old], dtype=dtype, validate=False)
