"""Rows that share a time or a place: which ties suit a nugget, and which look like a slip."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.structures import Structure
from gamncv.formula.parser import Name
from gamncv.nei.sites import Sites

COMMON = 0.2
"""The share of rows that must be tied before any column of the data is suspected."""
MOST_COLUMNS = 200


def doubtful_ties(
    structure: Structure,
    sites: Sites,
    y: Array,
    frame: pd.DataFrame,
    rows: Index,
    factors: Collection[str],
) -> str | None:
    """A warning about the `rows` of `frame` that the sites are of. `factors` are the model's."""
    if structure.kind == "corCompSymm" or sites.gaps.all():
        return None
    site, n = np.empty(len(y), int), len(y)
    site[sites.order] = np.cumsum(sites.gaps > 0) - 1
    what = "time" if sites.points.shape[1] == 1 else "place"
    tied, copies = n - site.max() - 1, _repeats(site, y)
    by_chance = np.mean(np.diff(y[sites.order])[sites.gaps[1:] > 0] == 0) if site.any() else 0
    if copies.sum() > tied * (1 + by_chance) / 2:
        return (
            f"{copies.sum():,} rows repeat both the {what} and the response of another, as at the "
            f"index {frame.index[rows[copies][0]]}, which shrinks the nugget of {structure!r} and "
            "can make the bands wrong. If they are duplicated, fit data.drop_duplicates()."
        )
    if structure.nugget:
        return None
    common = tied >= COMMON * n
    names = [*factors, *frame.columns[: MOST_COLUMNS * common]]
    if name := _separating(site, frame, rows, [x for x in names if x not in structure.columns]):
        form = "+".join(str(Name(x)) for x in structure.coordinates)
        form += "|" + "/".join(str(Name(x)) for x in (*structure.by, name))
        remedy = f"If each {name!r} is an independent group, write form=~{form}"
    elif common and (site.max() < n / 2.5 or _stacked(sites)):
        remedy = "If they belong to independent groups, name those after a |, as in form=~t|id"
    else:
        return None
    return (
        f"{tied:,} of the {n:,} rows share their {what} with an earlier one, so {structure!r} "
        f"takes them as repeated measurements of one process, with a nugget. {remedy}; and if they "
        "are such repeats, add nugget=TRUE."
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
