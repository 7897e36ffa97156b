"""Placing new rows among the sites of a fit, by the columns that its structure read."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.structures import DISCRETE, Structure
from gamncv.data.columns import read_column, read_column_as, read_dates
from gamncv.data.factors import as_factor
from gamncv.data.frames import find_column, plain, zone_name
from gamncv.errors import DataError, GamError, NeighbourhoodError, some, warn
from gamncv.nei.arguments import quantity
from gamncv.nei.sites import Sites, Step
from gamncv.nei.spatial import on_globe


def site_columns(structure: Structure, frame: pd.DataFrame, rows: Index) -> pd.DataFrame:
    """Some complete rows: numbers or times as such, and groups by their labels."""
    variance, found = structure.variance, {}
    measured = {*structure.coordinates, variance and variance.covariate}
    for name in structure.columns:
        column = find_column(frame, name).iloc[rows].reset_index(drop=True)
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        if name not in measured or (ordered and structure.coordinates == (name,)):
            found[name] = pd.Series(as_factor(plain(column).array))
            continue
        try:
            found[name] = quantity(column).copy()
        except NeighbourhoodError as error:
            raise DataError(f"Cannot use {structure!r}. {error}") from None
    return pd.DataFrame(found, pd.RangeIndex(len(rows)))


def has_sites(frame: pd.DataFrame, names: tuple[str, ...], structure: Structure) -> Mask:
    """Which rows have all these columns."""
    if lacking := [name for name in names if name not in frame.columns]:
        raise DataError(
            f"{structure!r} reads the column {lacking[0]!r}, which the new data lack. Add it."
        )
    return np.all([np.ones(len(frame), bool), *(find_column(frame, x).notna() for x in names)], 0)


class NewSites(NamedTuple):
    sites: Sites
    """Groups that the fit never saw are numbered after its own."""
    unseen: list[str]

    @classmethod
    def of(cls, errors: ErrorModel, frame: pd.DataFrame, rows: Index) -> "NewSites":
        structure, known = errors.structure, errors.columns
        if known is None:
            raise GamError(
                f"This fit was saved without the columns that {structure!r} reads, so new rows "
                "cannot be placed among its own. Fit it again."
            )
        if not structure.coordinates and structure.kind != "corCompSymm":
            raise GamError(
                f"{structure!r} follows the order of the rows, so new rows have no time in it. Fit "
                "with a column of times, as in corAR1(form=~t) or nei.auto('t')."
            )
        for name in structure.coordinates:
            if (
                known[name].dtype.kind == "M"
                and (given := find_column(frame, name)).dtype.kind == "O"
            ):
                zone = zone_name(pd.DatetimeIndex(known[name]))
                frame = frame.assign(**{name: read_dates(given, name, zone).array})
        new = site_columns(replace(structure, variance=None), frame, rows)
        group, unseen = _groups(errors, known[list(structure.by)], new[list(structure.by)])
        points = np.zeros((len(rows), 1))
        if structure.kind != "corCompSymm":
            pairs = [_numbers(known[name], new[name]) for name in structure.coordinates]
            old, points = map(np.column_stack, zip(*pairs, strict=True))
            points = _on_scale(errors, old, points, group)
        return cls(replace(errors.sites, points=points, group=group, counts=None), unseen)

    def warn_of_unseen(self, structure: Structure) -> None:
        if self.unseen:
            warn(
                f"{structure!r} has groups that the fit never saw: {some(self.unseen)}. The data "
                "say nothing of their process, so it is taken as zero, with its full variance. "
                "If they are not new, spell them as in the fitted data."
            )


def _groups(errors: ErrorModel, known: pd.DataFrame, new: pd.DataFrame) -> tuple[Index, list[str]]:
    first = np.unique(errors.sites.group, return_index=True)[1]
    codes = np.zeros(len(first) + len(new), int)
    for name in known:
        both = union_categoricals(
            [as_factor(x[name].array).as_unordered() for x in (known.iloc[first], new)]
        )
        codes = pd.factorize(codes * len(both.categories) + both.codes)[0]
    if len(np.unique(codes[: len(first)])) < len(first):
        raise GamError(
            "The series that AR_start begins have no labels, so new rows cannot be placed in them. "
            "Fit with a column of groups, as in corAR1(form=~t|id)."
        )
    codes = codes[len(first) :]
    unseen = new.loc[(codes >= len(first)) & ~pd.Series(codes).duplicated().to_numpy()]
    return codes, ["/".join(map(str, key)) for key in unseen.itertuples(index=False)]


def _numbers(known: pd.Series, new: pd.Series) -> tuple[Array, Array]:
    """Times are in days, and an ordered factor's levels count from zero."""
    name = str(known.name)
    if not isinstance(known.dtype, pd.CategoricalDtype):
        column = read_column(known, name)
        return column.values.astype(float), read_column_as(new, name, column.type).values * 1.0
    codes = known.cat.categories.get_indexer(pd.Index(as_factor(new.array).astype(str)))
    if (codes < 0).any():
        raise DataError(
            f"The ordered factor {name!r} has levels that the fit never saw, whose times are "
            "unknown. Fit with numbers or dates."
        )
    seen = np.unique(known.cat.codes)
    if not np.isin(codes, seen).all():
        raise DataError(f"No fitted row is at some of these levels of {name!r}. Fit with numbers.")
    return seen.searchsorted(known.cat.codes) * 1.0, seen.searchsorted(codes) * 1.0


def _on_scale(errors: ErrorModel, old: Array, new: Array, group: Index) -> Array:
    """The points of the new rows. Those at a fitted row's get exactly its point."""
    structure, sites = errors.structure, errors.sites
    if structure.metric == "haversine":
        return on_globe(replace(sites, points=new), structure.coordinates).points
    if structure.kind in DISCRETE:
        return _in_steps(errors, old[:, 0], new[:, 0], group)[:, None]
    if not len(old):
        return new
    found = np.empty(new.shape)
    for k, (values, points) in enumerate(zip(old.T, sites.points.T, strict=True)):
        order = np.argsort(values)
        near = order[np.minimum(values[order].searchsorted(new[:, k]), len(order) - 1)]
        found[:, k] = points[near] + (new[:, k] - values[near])
    return found


def _in_steps(errors: ErrorModel, old: Array, new: Array, group: Index) -> Array:
    """Counted from the nearest fitted row of the group, since a series may drift."""
    step, name = errors.sites.step, errors.structure.coordinates[0]
    if step is None:  # which a file of format 2 lacks
        size = float(np.ptp(old) / np.ptp(errors.sites.points))
        step = Step(size, exact=size.is_integer())
    wanted = pd.DataFrame({"time": new, "group": group.astype(np.int64)}).sort_values("time")
    known = {"time": old, "group": errors.sites.group.astype(np.int64), "from": old}
    known["count"] = errors.sites.points[:, 0]
    near = pd.merge_asof(
        wanted, pd.DataFrame(known).sort_values("time"), "time", by="group", direction="nearest"
    ).set_axis(wanted.index)
    origin = near["from"].fillna(near.groupby("group")["time"].transform("min"))
    steps = ((near["time"] - origin) / step.size).sort_index().to_numpy()
    slack = (0.05 if step.dated else 1e-6) if step.exact else 0.5  # summer time moves a day's end
    between = np.abs(steps - np.round(steps)) > slack
    if between.any() and not (errors.structure.kind == "corAR1" and errors.own[0] > 0):
        raise DataError(
            f"{errors.structure!r} has a step of {step}, and {between.sum():,} new values of "
            f"{name!r} lie between steps. Round them, or fit with corCAR1."
        )
    counts = near["count"].fillna(0).sort_index().to_numpy()
    return counts + np.where(between, steps, np.round(steps))
