"""Correlation structures that can be fitted as they stand, but are probably not what was meant."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.structures import Structure
from gamncv.data.table import Table
from gamncv.formula.design import Design
from gamncv.formula.parser import Name
from gamncv.nei.sites import Sites
from gamncv.smooths.grouped import RandomEffect

COMMON = 0.2
"""The share of rows that must be tied before any column of the data is suspected."""
MOST_COLUMNS = 200
DATE_CODES = {"%Y%m": 10**2, "%Y%m%d": 10**4}
"""Ways to write a date as a whole number, and how much a year then counts for."""


def slips_in_errors(
    structure: Structure,
    errors: ErrorModel,
    design: Design,
    table: Table,
    y: Array,
    frame: pd.DataFrame,
) -> tuple[str, ...]:
    """Warnings. `table` has those rows of `frame` that take part, and which the sites are of."""
    rows, sites = np.flatnonzero(table.complete), errors.sites
    if structure.kind == "corCompSymm":
        found = [_repeated_intercept(structure, sites, design, table)]
    else:
        factors = [name for v in design.variables.values() if v.levels for name in v.columns]
        found = [
            _doubtful_ties(structure, errors, y, frame, rows, factors),
            _coded_dates(structure, frame, rows),
        ]
    return tuple(filter(None, found))


def _repeated_intercept(
    structure: Structure, sites: Sites, design: Design, table: Table
) -> str | None:
    for term in () if structure.fixed else design.terms:
        smooth = term.smooth
        if smooth and isinstance(smooth.basis, RandomEffect) and not (smooth.by or smooth.slope):
            keys = pd.DataFrame({key: table.columns[key] for key in smooth.variables})
            cell = keys.groupby(list(keys), observed=True).ngroup().to_numpy()
            pairs = len(cell) - _repeats(sites.group, cell).sum()
            if pairs == cell.max() + 1 == len(np.unique(sites.group)):
                return (
                    f"{term.label} and {structure!r} describe the same correlation, so the split "
                    "between them is arbitrary, as are the effects and their test. Keep one."
                )
    return None


def _coded_dates(structure: Structure, frame: pd.DataFrame, rows: Index) -> str | None:
    if len(structure.coordinates) != 1:
        return None
    if not is_numeric_dtype(column := frame[name := structure.coordinates[0]]):
        return None
    times = np.unique(column.iloc[rows].to_numpy(float))
    for code, year in DATE_CODES.items():
        within = times[0] > 1800 * year and times[-1] < 2200 * year and not (times % 1).any()
        if within and times[0] // 100 != times[-1] // 100:
            texts = times.astype(int).astype(str)
            if pd.to_datetime(texts, format=code, errors="coerce").notna().all():
                return (
                    f"{name!r} looks like dates written as numbers, such as {texts[0]}, but "
                    f"{structure!r} takes their differences as they stand. Convert it with "
                    f"pd.to_datetime(data[{name!r}].astype(str), format={code!r})."
                )
    return None


def _doubtful_ties(
    structure: Structure,
    errors: ErrorModel,
    y: Array,
    frame: pd.DataFrame,
    rows: Index,
    factors: Collection[str],
) -> str | None:
    """Ties that look like duplicated rows or a forgotten group. `factors` are the model's."""
    if (sites := errors.sites).gaps.all():
        return None
    site, n, y = sites.merged()[1], len(y), y.reshape(len(y), -1)[:, 0]
    what = "time" if sites.points.shape[1] == 1 else "place"
    tied, copies = n - site.max() - 1, _repeats(site, y)
    by_chance = np.mean(np.diff(y[sites.order])[sites.gaps[1:] > 0] == 0) if site.any() else 0
    if not errors.latent and copies.sum() > tied * (1 + by_chance) / 2:
        return (
            f"{copies.sum():,} rows repeat both the {what} and the response of another, as at the "
            f"index {frame.index[rows[copies][0]]}, which shrinks the nugget of {structure!r} and "
            "can make the bands wrong. If they are duplicated, fit data.drop_duplicates()."
        )
    if structure.nugget or (errors.latent and (what == "place" or "|" in structure.text)):
        return None
    common = tied >= COMMON * n
    names = [*factors, *frame.columns[: MOST_COLUMNS * common]]
    if name := _separating(site, frame, rows, [x for x in names if x not in structure.columns]):
        form = "+".join(str(Name(x)) for x in structure.coordinates)
        form += "|" + "/".join(str(Name(x)) for x in (*structure.by, name))
        remedy = f"If each {name!r} is an independent group, write form=~{form}"
    elif common and not errors.latent and (site.max() < n / 2.5 or _stacked(sites)):
        remedy = "If they belong to independent groups, name those after a |, as in form=~t|id"
    else:
        return None
    cause = f"{tied:,} of the {n:,} rows share their {what} with an earlier one, so {structure!r}"
    if errors.latent:
        return (
            f"{cause} gives them the same value of the process. {remedy}; and if they do share it, "
            "end the form with |1."
        )
    return (
        f"{cause} takes them as repeated measurements of one process, with a nugget. {remedy}; and "
        "if they are such repeats, add nugget=TRUE."
    )


def _repeats(site: Index, values: Array) -> Mask:
    return pd.DataFrame({"site": site, "value": values}).duplicated().to_numpy()


def _separating(site: Index, frame: pd.DataFrame, rows: Index, names: list[str]) -> str | None:
    """The column with the fewest values that leaves hardly a tie within any of them."""
    levels, tied = {}, len(site) - site.max() - 1
    for name in dict.fromkeys(names):
        if isinstance(name, str) and (column := frame[name]).ndim == 1:
            try:
                codes, values = pd.factorize(column.iloc[rows])
            except (TypeError, ValueError, NotImplementedError):  # such as a column of lists
                continue
            if len(values) <= len(site) / 2 and _repeats(site, codes).sum() <= 0.02 * tied:
                levels[name] = len(values)
    return min(levels, key=levels.__getitem__, default=None)


def _stacked(sites: Sites) -> bool:
    """Whether the data hold a few long series, one after another."""
    moves = np.diff(sites.points[np.argsort(sites.group, kind="stable"), 0])
    return sites.points.shape[1] == 1 and max(np.mean(moves > 0), np.mean(moves < 0)) > 0.9
