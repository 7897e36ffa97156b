"""Orders of a fit's rows in which rows that may be dependent come close together.

Each turns a direction, in time, in space or within groups, into one series that needs only a sort.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.criteria.integration import random_terms
from gamncv.data.frames import as_frame, find_column
from gamncv.errors import GamError
from gamncv.fit.model import Model
from gamncv.formula import RESPONSE, Term
from gamncv.formula.parser import Call, Name
from gamncv.formula.variables import Variable
from gamncv.nei.arguments import clock, is_time, quantity
from gamncv.nei.automatic import Auto
from gamncv.results.spelling import is_factor_of
from gamncv.results.term_estimates import free_name
from gamncv.reuse import Same, reused
from gamncv.specify import names_in_data

MOST_OF_A_KIND = 3
"""Dates, groupings and times within a grouping. Each further one costs time and power."""
FEWEST_VALUES = 10
"""A covariate with fewer is more like a factor, and a window along it would drop most rows."""
RUNS = 8
"""A sample of the rows is this many runs, so that no one stretch of the data decides."""
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Direction(NamedTuple):
    """Where to look, with the values at the rows in the fit. Without coordinates, in row order."""

    setting: Auto
    coordinates: tuple[Array, ...] = ()
    group: Index | None = None
    data: str | None = None
    """If the data lack a column that `setting` names, an expression for data that have it."""
    advice: Auto | None = None
    """What to refit with, if it takes in more than `setting`."""

    def within(self, by: tuple[str, ...], group: Index) -> "Direction":
        setting = Auto(self.setting.along, self.setting.axes, by)
        return Direction(setting, self.coordinates, group, self.data)


class Ordering(NamedTuple):
    """Some of the rows in order, as runs of adjacent ones."""

    direction: Direction
    rows: Index
    run: Index


def orderings(model: Model, data: Any, size: int, random: np.random.Generator) -> list[Ordering]:
    """Of about `size` rows each. Of two that are the same, the one that names columns is kept."""
    dates, part = list(islice(_dates(model, data), MOST_OF_A_KIND)), model.data.whole
    covariates = [Same(part.table.columns[key]) for key in model.design.variables]
    inputs = Same(model.design.terms), covariates, part.w != 0, dates, size
    found, random.bit_generator.state = reused(
        "orderings",
        (inputs, random.bit_generator.state),
        lambda: (_orderings(model, dates, size, random), random.bit_generator.state),
    )
    return found


def _orderings(
    model: Model, dates: list[Direction], size: int, random: np.random.Generator
) -> list[Ordering]:
    found: dict[Any, Ordering] = {}
    for direction in _directions(model, dates):
        setting, coordinates, group, *_ = direction
        if len(coordinates) == 1 and _ascends(coordinates[0]):
            coordinates = ()
        if (key := (setting.by, setting.coordinates if coordinates else ())) not in found:
            rows, run = _ordered(coordinates, group, model.data.n, size, random)
            found[key] = Ordering(direction, rows, run)
    return [each for each in found.values() if len(each.rows) > each.run[-1] + 1]


def _ascends(x: Array) -> bool:
    return bool(x[0] < x[1] < x[2] < x[-1] and (x[1:] > x[:-1]).all())


def _directions(model: Model, dates: list[Direction]) -> Iterator[Direction]:
    smooths = [term for term in model.design.terms if term.smooth and not term.groups]
    of_smooths = [_covariates(model, term) for term in smooths]
    planes = [plane for own in of_smooths if (plane := _plane(model, own))]
    for direction in *dates, *planes, *chain(*of_smooths):
        if _is_varied(direction.coordinates[0]):
            yield direction

    axes = {name for plane in planes for name in plane.setting.axes}
    lines = [each for each in chain(*of_smooths) if each.setting.along not in axes]
    for by, (keys, is_random) in islice(_groupings(model).items(), MOST_OF_A_KIND):
        inner = [*dates, *lines, *planes]
        if is_random:  # repeated measures, whose time may enter as a straight line
            inner += chain(*(_covariates(model, term) for term in model.design.terms))
        distinct = {d.setting: d for d in inner if not set(d.setting.columns) & set(by)}
        inner = [*islice(distinct.values(), MOST_OF_A_KIND), Direction(Auto())]
        # The levels of other factors are seldom series, except along any dates.
        inner = inner[:1] if dates and not is_random else inner
        group = group_codes(model, keys)
        yield from (direction.within(by, group) for direction in inner)

    # Stations that are measured again and again: each one's series, and each date's map.
    for plane, time in zip(planes[:1], dates, strict=False):
        both = Auto(time.setting.along, plane.setting.axes)
        if _repeats(site := plane.coordinates[0] + 1j * plane.coordinates[1]):
            yield time.within(plane.setting.axes, pd.factorize(site)[0])._replace(advice=both)
        if _repeats(time.coordinates[0]):
            by_date = plane.within(time.setting.columns, pd.factorize(time.coordinates[0])[0])
            yield by_date._replace(data=time.data, advice=both)
    yield Direction(Auto())


def _covariates(model: Model, term: Term) -> list[Direction]:
    """A function of one column, such as log(x), is taken to keep that column's order."""
    found, values = [], model.data.whole.in_fit.table.columns
    for key in term.variables:
        variable = model.design.variables[key]
        if len(variable.columns) == 1 and not (variable.levels or variable.width):
            column = model.design.encoder.types[variable.columns[0]]
            if column.kind in ("number", "date", "duration") and not column.width:
                found.append(Direction(Auto(variable.columns[0]), (values[key],)))
    return found


def _plane(model: Model, covariates: list[Direction]) -> Direction | None:
    """Of a smooth's first two columns of numbers."""
    values = {each.setting.coordinates[0]: each.coordinates[0] for each in covariates}
    axes = tuple(name for name in values if model.design.encoder.types[name].kind == "number")[:2]
    coordinates = tuple(values[name] for name in axes)
    return Direction(Auto(None, axes), coordinates) if len(axes) == 2 else None


def _groupings(model: Model) -> dict[tuple[str, ...], tuple[tuple[str, ...], bool]]:
    """By the columns that name the groups: the keys of their factors, and if they are random."""
    found: dict[tuple[str, ...], tuple[tuple[str, ...], bool]] = {}
    random, variables = random_groupings(model), model.design.variables
    for keys in *random, *((key,) for key in factors(model)):
        if all(_names_groups(model, variables[key]) for key in keys):
            by = tuple(dict.fromkeys(name for key in keys for name in variables[key].columns))
            found.setdefault(by, (keys, keys in random))
    return found


def random_groupings(model: Model) -> list[tuple[str, ...]]:
    """Those in which each row has one group, as it does not under a matrix of factors."""
    every, variables = (term.groups for term in random_terms(model)), model.design.variables
    return [keys for keys in dict.fromkeys(every) if not any(variables[k].width for k in keys)]


def factors(model: Model) -> list[str]:
    """The keys of those on the right of the formulas."""
    keys = dict.fromkeys(key for term in model.design.terms for key in term.inputs)
    variables = model.design.variables
    return [key for key in keys if variables[key].levels and not variables[key].width]


def group_codes(model: Model, keys: tuple[str, ...]) -> Index:
    first, *others = (model.data.whole.in_fit.table.columns[key] for key in keys)
    codes = first.codes
    for other in others:
        codes = pd.factorize(codes.astype(np.int64) * len(other.categories) + other.codes)[0]
    return codes


def _names_groups(model: Model, variable: Variable) -> bool:
    """Whether by= with the factor's columns makes the same groups, as it does not for cut(x)."""
    names = tuple(map(Name, variable.columns))
    if variable.width or not names:
        return False
    if variable.expression in (names[0], Call("interaction", names, ())):
        return True
    return is_factor_of(model.design.encoder, variable, variable.columns[0])


_SCATTERED = np.arange(100) * (5**0.5 - 1) / 2 % 1
"""Multiples of the golden ratio, which unlike a stride never keep in step with a panel."""


def _some(x: Array, count: int) -> Array:
    return x[(len(x) * _SCATTERED[:count]).astype(np.intp)]


def _is_varied(x: Array) -> bool:
    return len(set(_some(x, 100).tolist())) >= FEWEST_VALUES


def _repeats(x: Array) -> bool:
    """Whether most values come again. Some are sought in the whole, which is quick."""
    return bool(np.median([np.count_nonzero(x == each) for each in _some(x, 5)]) > 1)


def _dates(model: Model, data: Any) -> Iterator[Direction]:
    """The columns of dates that have a value at every row in the fit, and then any in the index."""
    rows = model.data.whole
    response = model.design.variables.get(model.design.response)

    def at_rows(column: pd.Series) -> Array | None:
        if len(column) != len(rows.table.complete):  # the fit was to a subset
            if not column.index.is_unique or not rows.table.index.isin(column.index).all():
                return None
            column = column.loc[rows.table.index]
        if model.data.n < len(column):
            column = column[rows.used]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
            ticks = column.to_numpy()
            return None if np.isnat(ticks).any() else ticks.view(np.int64)
        if column.isna().any():
            return None
        if column.dtype.kind == "M":
            return clock(column, local=False)
        # Dates in other forms are slow to read. Only their order matters, and they often repeat.
        text = column.array if isinstance(column.dtype, pd.StringDtype) else None
        if text is not None and _is_date(text[-1]) and (text[1:] > text[:-1]).all():
            return np.arange(len(text))
        codes, distinct = pd.factorize(column)
        times = reused("dates", distinct, lambda: quantity(pd.Series(distinct)))
        return clock(times, local=False)[codes] if is_time(times) else None

    for name in _date_names(data):
        times = None
        # A column that the model does not use must not stop the fit, whatever it holds.
        with suppress(GamError, TypeError, ValueError, OverflowError):
            if response is None or name not in response.columns:
                times = at_rows(find_column(as_frame(data, [name]), name))
        if times is not None:
            yield Direction(Auto(name), (times,))
    if isinstance(data, pd.DataFrame) and not isinstance(index := data.index, pd.RangeIndex):
        for j, level in enumerate(getattr(index, "levels", [index])):
            if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
                if (times := at_rows(pd.Series(index.get_level_values(j), index))) is None:
                    continue
                if _ascends(times):
                    yield Direction(Auto(), (times,))
                    continue
                name = free_name("time", [*data.columns, *index.names], data.columns)
                source = "data.index" + f".get_level_values({j})" * (index.nlevels > 1)
                yield Direction(Auto(name), (times,), data=f"data.assign({name}={source})")


def _date_names(data: Any) -> list[str]:
    """Judged by the first row alone, since the data may have many columns."""
    if isinstance(data, pd.DataFrame):
        kinds = zip(data.columns.tolist(), (each.kind for each in data.dtypes.values), strict=True)
        return [
            name
            for name, kind in kinds
            if isinstance(name, str)
            and (kind == "M" or (kind in "OU" and _is_date(_first(data[name]))))
        ]
    if isinstance(data, Mapping) and not isinstance(data, dict):
        return []  # it may load a column in order to show it
    return [name for name in names_in_data(data) if _is_date(_first(data[name]))]


def _first(column: Any) -> Any:
    try:
        value = column.array[0] if isinstance(column, pd.Series) else column[0]
        return value.as_py() if hasattr(value, "as_py") else value
    except (TypeError, LookupError, ValueError, OverflowError):  # it is no column, or no date
        return None


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(ISO_DATE.match(value))
    return isinstance(value, date | np.datetime64 | pd.Period)


def _ordered(
    coordinates: tuple[Array, ...],
    group: Index | None,
    n: int,
    size: int,
    random: np.random.Generator,
) -> tuple[Index, Index]:
    """The rows in order, and the number of the run that each is in."""
    rows, run = _sample(coordinates, group, n, size, random)
    if not coordinates:
        keys = []
    elif len(coordinates) == 2:
        keys = _in_strips(*(x[rows] for x in coordinates))
    else:
        keys = [coordinates[0][rows]]
    if group is not None:
        run = run + RUNS * group[rows].astype(np.int64)
    if keys:
        # Ties go in a random order, since the data's may be that of the response.
        order = random.permutation(len(rows))
        if len(keys) == 1 and group is None:
            order = order[keys[0][order].argsort()]  # which is much the quicker
        else:
            order = order[np.lexsort([key[order] for key in (*keys, run)])]
        rows, run = rows[order], run[order]
    elif group is not None:
        order = run.argsort(kind="stable")
        rows, run = rows[order], run[order]
    starts = np.zeros(len(rows), dtype=np.int64)
    starts[1:] = run[1:] != run[:-1]
    return rows, starts.cumsum()


def _in_strips(x: Array, y: Array) -> list[Array]:
    """Sort keys for a path up and down strips of the plane, each about two sites wide."""
    ordered = np.sort(x)
    sites = len(np.unique(x + 1j * y))
    strip = ordered[:: int(len(x) / np.sqrt(sites / 2)) + 1].searchsorted(x, "right")
    return [x, np.where(strip % 2, y, -y), strip]


def _sample(
    coordinates: tuple[Array, ...],
    group: Index | None,
    n: int,
    size: int,
    random: np.random.Generator,
) -> tuple[Index, Index]:
    """About `size` rows that keep their neighbours, and the part of the data that each is from.

    They are some whole groups or, within large groups, some intervals of the coordinates.
    """
    rows = None
    if n > size and group is not None and (count := int(group.max()) + 1) > RUNS:
        # Groups are met in proportion to their size.
        met = group[random.integers(n, size=max(RUNS, size * count // n))]
        chosen = np.zeros(count, dtype=bool)
        chosen[met] = True
        rows = np.flatnonzero(chosen.take(group))
        coordinates, n = tuple(x[rows] for x in coordinates), len(rows)
    if n <= size:
        some, part = np.arange(n), np.zeros(n, dtype=np.int64)
    elif not coordinates:
        part, place = np.divmod(np.arange(size - size % RUNS), size // RUNS)
        some = part * (n // RUNS) + place
    elif len(coordinates) == 1:
        some, part = _in_intervals(coordinates[0], size / n, RUNS, random)
    else:  # two intervals on each axis
        some, column = _in_intervals(coordinates[0], np.sqrt(size / n), 2, random)
        inner, part = _in_intervals(coordinates[1][some], size / len(some), 2, random)
        some, part = some[inner], 2 * column[inner] + part
    if len(some) > 2 * size:  # an interval holds all the rows that are tied at its ends
        kept = np.sort(random.choice(len(some), size, replace=False))
        some, part = some[kept], part[kept]
    return (some if rows is None else rows[some]), part


def _in_intervals(
    x: Array, share: float, count: int, random: np.random.Generator
) -> tuple[Index, Index]:
    """The rows in evenly spread intervals that hold this share of them, and each one's interval."""
    # Ten draws to an interval set its length well enough, and are few enough to sort.
    width, share = 10, min(share, 1)
    apart = int(width / share) + 1
    drawn = np.sort(x[random.integers(len(x), size=apart * count)])
    lows, highs = drawn[(apart - width) // 2 :: apart], drawn[(apart + width) // 2 :: apart]
    rows = np.flatnonzero(((x >= lows[:, None]) & (x <= highs[:, None])).any(axis=0))
    return rows, highs.searchsorted(x[rows])


SORTED = 0.1
"""In sorted rows at most this share of the response's moves go the other way. Under any stationary
noise about half do."""


def sorted_by_response(model: Model) -> bool:
    """Over all the rows, or within the levels of a factor by which they are sorted first."""
    rows = model.data.whole.in_fit
    given = rows.table.columns[RESPONSE]
    responses: list[Any] = [getattr(given, "codes", given), *[rows.y] * (rows.y.ndim < given.ndim)]
    # Of each column, whether it rises and whether it falls from one row to the next.
    columns = [column for y in responses for column in y.reshape(len(y), -1).T]
    moves = [(y[1:] > y[:-1], y[1:] < y[:-1]) for y in columns]
    codes = (group_codes(model, (key,)) for key in factors(model))
    together = [code[1:] == code[:-1] for code in codes]
    # A factor by which the rows are sorted, even in pairs, is the same in half the adjacent rows.
    together = [same for same in together if np.count_nonzero(same) > len(same) / 3]
    masks = [True, *together, *[np.all(together, axis=0)] * (len(together) > 1)]
    for rises, falls in moves:
        for same in masks if rises.any() or falls.any() else ():
            up, down = np.count_nonzero(rises & same), np.count_nonzero(falls & same)
            if min(up, down) <= SORTED * (up + down):
                return True
    return False
