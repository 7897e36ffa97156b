"""Rows at which a fit is evaluated: its own or new ones, with some columns set to other values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.columns import Column, ColumnValues, read_column, read_column_as
from gamncv.data.frames import as_frame, as_series, find_column, from_matrix
from gamncv.data.table import Table
from gamncv.errors import DataError, GamError, brief, rows, some, suggestion, warn
from gamncv.formula import OFFSET, WEIGHTS, Variable
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import Name, Node
from gamncv.formula.variables import Encoder
from gamncv.inference.estimate import Estimate
from gamncv.results.covariates import original_columns
from gamncv.results.predictive import columns_read, new_frame
from gamncv.results.spelling import respelt


@dataclass(frozen=True)
class Terms:
    """Those of a fit that are to be evaluated."""

    estimate: Estimate
    excluded: tuple[str, ...]
    integrated: bool
    """Whether the excluded random effects are integrated over, which takes their covariates."""
    process: bool = False
    """Whether the process is added."""

    @property
    def encoder(self) -> Encoder:
        return self.estimate.model.design.encoder

    @cached_property
    def variables(self) -> dict[str, Variable]:
        keys: list[str] = []
        for term in self.estimate.model.design.terms:
            if term.label not in self.excluded:
                keys += term.inputs
            elif self.integrated and term.groups:
                keys += [key for key in term.inputs if key not in term.groups]
        return {key: self.encoder.variables[key] for key in keys}

    @cached_property
    def columns(self) -> list[str]:
        """Those of the data that they read."""
        own = [name for variable in self.variables.values() for name in variable.columns]
        return list(dict.fromkeys(own + self.encoder.offset_columns))

    def column(self, name: Any) -> str:
        """The one that is to be changed, which would be futile unless it is read."""
        errors = self.estimate.model.errors
        sites = (
            errors.structure.coordinates + errors.structure.by if errors and self.process else ()
        )
        name, known = respelt(name, self.encoder.types), [*self.columns, *sites]
        if isinstance(name, str) and name in known:
            return name
        if any(name in variable.columns for variable in self.encoder.variables.values()):
            raise GamError(
                f"{name!r} is read only by terms that are excluded or integrated over, so changing "
                "it changes nothing. Keep those terms, or change another column."
            )
        raise GamError(f"The model reads no column {name!r}. {suggestion(str(name), known)}")


@dataclass(frozen=True)
class Scenario:
    """The complete rows of some data."""

    terms: Terms
    table: Table
    kept: Mask
    """Which of all the data's rows they are."""
    index: pd.Index
    """That of all the rows."""
    frame: pd.DataFrame | None
    """The data, unless they are the fit's."""
    data: Any = None
    """The data as they were given. Those of a fit may have changed since, or be None."""
    changed: Mapping[str, Column] = field(default_factory=dict)
    """As expressions read them."""
    assigned: Mapping[str, pd.Series] = field(default_factory=dict)
    """As they were given, with one value or with one for each row."""
    known: dict[str, Any] = field(default_factory=dict)
    """What has been found out about these rows, which every scenario made from them shares."""

    @classmethod
    def fitted(cls, terms: Terms, data: Any) -> Self:
        """The fit's rows of positive prior weight. A process has only those that informed it."""
        whole = terms.estimate.model.data.whole
        table, kept = whole.table, whole.table.complete.copy()
        counted = (whole.w if terms.process else table.columns.get(WEIGHTS, whole.w)) > 0
        kept[whole.table.complete] = counted
        if not counted.all():
            table = Table(table.rows(np.flatnonzero(counted)), int(counted.sum()))
        return cls(terms, table, kept, whole.table.index, None, data, known={"table": table})

    @classmethod
    def of(cls, terms: Terms, newdata: Any, given: Mapping[str, Any] = {}) -> Self:
        """New rows. They need not have the columns for which values are `given`."""
        frame, design = new_frame(terms.estimate.model, newdata), terms.estimate.model.design
        filled = frame.copy(deep=False)
        for name, values in given.items():
            if name in terms.columns and not callable(values):
                filled[name] = _spread(values, name, frame.index, terms.encoder).array
        table, kept = design.encode(filled, terms.excluded, terms.integrated)
        if not table.n:
            raise DataError(
                f"None of the {len(frame):,} rows has all that the model reads. Give some that do."
            )
        if table.n < len(frame):
            lacking = [k for k in terms.columns if not _read(filled, k, terms).present.all()]
            warn(
                f"The result leaves out {rows(len(frame) - table.n)} with missing values in "
                f"{some(lacking)}, which lowers a total. Fill them in, or drop those rows."
            )
        own = [name for name in given if name in terms.columns and not callable(given[name])]
        changed = {name: _read(filled, name, terms)[kept] for name in own}
        return cls(terms, table, kept, frame.index, frame, newdata, changed)

    def column(self, name: str) -> Column:
        """As the model's expressions read it."""
        if name in self.changed:
            return self.changed[name]
        if self.frame is None and name in self._originals:
            type, values = self.terms.encoder.types[name], self._originals[name]
            exact = ColumnValues.of_values({name: values}, {name: type}).exact.get(name)
            return Column(type, values, np.ones(self.table.n, bool), exact)
        return _read(self._source(name), name, self.terms)[self.kept]

    def series(self, given: Any, argument: str) -> pd.Series:
        """A column as users have it, before any change; or an array with a value for each row."""
        index = self.index[self.kept]
        if not isinstance(given, str):
            series = as_series(given, argument)
            if len(series) != len(self.kept):
                raise DataError(
                    f"{argument}= has length {len(series):,}, but the data have "
                    f"{rows(len(self.kept))}. Give one value for each row, or a column's name."
                )
            return _aligned(series, given, self.index, argument)[self.kept].set_axis(index)
        name = respelt(given, self.terms.encoder.types) if self.frame is None else given
        if self.frame is not None or name not in self._originals:
            return find_column(self._source(name), name)[self.kept]
        values = self._originals[name]
        if np.ndim(values) == 2:
            return from_matrix(values).set_axis(index).rename(name)
        values = Variable.learn(Name(name), np.empty(0), self.terms.encoder.types).restore(values)
        whole = values.dtype == float and (np.abs(values) < 2**53).all() and not (values % 1).any()
        return pd.Series(values.astype(int) if whole else values, index, name=name)

    def set(self, values: Mapping[str, Any]) -> Self:
        """With each of these columns at one value, at one for each row, or at a function of it."""
        assigned, columns, encoder = dict(self.assigned), {}, self.terms.encoder
        for name, given in values.items():
            width = encoder.types[name].width if name in encoder.types else None
            if callable(given):
                series = _spread(given(self.current(name)), name, self.index[self.kept], encoder)
            elif np.ndim(given) == (2 if width else 1):
                series = _spread(given, name, self.index, encoder)[self.kept]
            else:
                series = _spread(given, name, pd.RangeIndex(1), encoder)
            assigned[name] = series
            if name in self.terms.columns:
                column = read_column_as(series, name, encoder.types[name])
                if not column.present.all():
                    raise DataError(f"{name!r} is set to a missing value. Give one for every row.")
                columns[name] = column[np.zeros(self.table.n, int)] if len(series) == 1 else column
        return replace(self.replaced(columns), assigned=assigned)

    def replaced(self, columns: Mapping[str, Column], factors: bool = True) -> Self:
        """With the offsets and variables that read these columns worked out again."""
        new, block = replace(self, changed={**self.changed, **columns}), dict(self.table.columns)
        for key, variable in self.terms.variables.items():
            if columns.keys() & variable.columns and (factors or not variable.levels):
                block[key] = variable.encode(new.evaluate(variable.expression))
        for k, nodes in enumerate(self.terms.encoder.offsets):
            if own := [node for node in nodes if columns.keys() & names_in(node)]:
                block[OFFSET] = offset = block[OFFSET].copy()
                offset[:, k] += sum(new.evaluate(node) - self.evaluate(node) for node in own)
        return replace(new, table=Table(block, self.table.n))

    def take(self, rows: Index, names: Sequence[str]) -> Self:
        """Some of the rows, which may repeat, without their labels and with only these columns."""
        changed, n = {name: self.column(name)[rows] for name in names}, len(rows)
        table = Table(self.table.rows(rows), n)
        return type(self)(
            self.terms, table, np.ones(n, bool), pd.RangeIndex(n), None, None, changed
        )

    def evaluate(self, node: Node, defined: bool = True) -> Any:
        """An expression in these rows. Unless it is to be `defined`, it may have NaN."""
        encoder, n = self.terms.encoder, self.table.n
        names = [name for name in names_in(node) if name in encoder.types]
        block = ColumnValues({name: self.column(name) for name in names})
        return (encoder.evaluator.evaluate if defined else encoder.evaluator.by_row)(node, block, n)

    def current(self, name: str) -> Any:
        """A copy of a column after any change: a Series, or for a matrix an array."""
        if name in self.terms.columns and self.terms.encoder.types[name].width:
            return self.column(name).values.copy()
        if name not in self.assigned:
            return self.series(name, name).copy()
        series = self.assigned[name]
        return series.take(np.arange(self.table.n) % len(series)).set_axis(self.index[self.kept])

    @property
    def _originals(self) -> dict[str, Any]:
        """The columns that the fit keeps, or can recover."""
        if "originals" not in self.known:
            data = self.terms.estimate.model.data
            found = original_columns(self.terms.encoder, self.known["table"].columns)
            for name, values in data.sources.items():
                if not _has_levels(found.get(name)):
                    found[name] = values[self.kept[data.whole.table.complete]]
            self.known["originals"] = found
        return self.known["originals"]

    def _source(self, name: str) -> pd.DataFrame:
        """A frame of all the rows that has this column, if the data do."""
        if self.frame is not None:
            converted = name in columns_read(self.terms.estimate.model)
            return self.frame if converted else as_frame(self.data, [name])
        if (key := f"data with {name}") not in self.known:
            self.known[key] = self._unchanged_data(name)
        if self.known[key] is None:
            state = "are not at hand" if self.data is None else "have changed since"
            raise DataError(
                f"The fit does not keep the column {name!r}, and the data that it was given "
                f"{state}. Pass the rows as newdata."
            )
        return self.known[key]

    def _unchanged_data(self, name: str) -> pd.DataFrame | None:
        """What the fit was given, if that still has the rows that were fitted."""
        if self.data is None:
            return None
        encoder, fitted = self.terms.encoder, self.known["table"]
        try:
            frame = as_frame(self.data, [*encoder.types, name])
            frame = frame if frame.index.equals(self.index) else frame.loc[self.index]
            if len(frame) != len(self.kept):
                return None
            now = encoder.encode(frame[self.kept], encoder.variables)[0]
        except (KeyError, GamError):
            return None
        same = (_same(now.columns[key], fitted.columns[key]) for key in encoder.variables)
        return frame if now.n == fitted.n and all(same) else None


def _has_levels(values: Any) -> bool:
    return isinstance(values, pd.Categorical)


def _same(a: Any, b: Any) -> bool:
    return bool(np.array_equal(a.codes, b.codes) if _has_levels(a) else np.allclose(a, b, 1e-10, 0))


def _read(frame: pd.DataFrame, name: str, terms: Terms) -> Column:
    return read_column_as(find_column(frame, name), name, terms.encoder.types[name])


def _aligned(series: pd.Series, given: Any, index: pd.Index, name: str) -> pd.Series:
    if series is given and not series.index.equals(index):
        raise DataError(
            f"The values for {name} are a Series whose index differs from the data's. Match it by "
            "label with .reindex(data.index), or by position with .to_numpy()."
        )
    return series


def _spread(values: Any, name: str, index: pd.Index, encoder: Encoder) -> pd.Series:
    """A value for each row. One for a matrix may be one number, or one row."""
    if name in encoder.types and (width := encoder.types[name].width) and np.ndim(values) < 2:
        if np.size(values) not in (1, width):
            raise DataError(f"{name!r} is a matrix. Set it to one number, or to a row of {width}.")
        return from_matrix(np.broadcast_to(values, (len(index), width)))
    if not pd.api.types.is_list_like(values):
        return as_series([values], name).take(np.zeros(len(index), int))
    if len(series := as_series(values, name)) == 1:
        return series.take(np.zeros(len(index), int))
    if len(series) != len(index):
        raise DataError(
            f"{name!r} is set to {len(series):,} values, but there are {rows(len(index))}. Give "
            "one value, or one for each row. For a result at each of them, use at=, and for rows "
            "of your own, a DataFrame."
        )
    return _aligned(series, values, index, repr(name))


@dataclass(frozen=True)
class Groups:
    """The rows' groups, and their weights."""

    codes: Index
    labels: pd.DataFrame
    """A row for each group, in order."""
    weights: Array

    @classmethod
    def of(cls, rows: Scenario, by: Any, weights: Any) -> Self:
        return cls.from_columns(by_columns(rows, by), read_weights(rows, weights))

    @classmethod
    def from_columns(cls, columns: Mapping[str, pd.Series], weights: Array) -> Self:
        codes = np.zeros(len(weights), int)
        for name, series in columns.items():
            try:
                own, levels = pd.factorize(series, sort=True)
            except TypeError:
                raise DataError(
                    f"by= cannot group by {name!r}. Use a column of numbers, dates or labels."
                ) from None
            if lacking := int(np.sum(own < 0)):
                raise DataError(
                    f"{name!r} is missing in {rows(lacking)}, which then have no group. Fill it "
                    "in, or leave those rows out of newdata."
                )
            codes = pd.factorize(codes * len(levels) + own, sort=True)[0]
        first = np.empty(codes.max() + 1, int)
        first[codes] = np.arange(len(codes))
        labels = {name: series.array[first] for name, series in columns.items()}
        return cls(codes, pd.DataFrame(labels, pd.RangeIndex(len(first))), weights)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def totals(self) -> Array:
        return np.bincount(self.codes, self.weights, len(self)).astype(float)

    def normalized(self) -> Self:
        """With weights that sum to one in each group."""
        if not self.totals.all():
            raise DataError(
                "The weights of a group are all zero, so it has no mean. Leave out its rows."
            )
        return replace(self, weights=self.weights / self.totals[self.codes])


def by_columns(rows: Scenario, by: Any) -> dict[str, pd.Series]:
    """From a name, an array with a value for each row, or a list of either."""
    if by is None:
        return {}
    several = isinstance(by, list | tuple) and (
        len(by) != len(rows.kept)
        or all(
            pd.api.types.is_list_like(x) or (rows.frame is not None and x in rows.frame) for x in by
        )
    )
    found = {}
    for given in by if several else [by]:
        if not isinstance(given, str) and not pd.api.types.is_list_like(given):
            raise GamError(f"by= takes columns' names, or a value for each row, not {brief(by)}.")
        name = given if isinstance(given, str) else getattr(given, "name", None) or "group"
        if name in found:
            raise GamError(f"by= has {name!r} twice. Give it once, and name any Series.")
        found[str(name)] = rows.series(given, "by")
    return found


def read_weights(rows: Scenario, weights: Any) -> Array:
    if weights is None or isinstance(weights, int | float | np.number):
        w = np.full(rows.table.n, 1.0 if weights is None else float(weights))
    elif (
        isinstance(weights, str)
        and rows.frame is None
        and weights == rows.terms.estimate.model.weights_column
        and WEIGHTS in rows.table.columns
    ):
        w = rows.table.columns[WEIGHTS]
    else:
        column = read_column(rows.series(weights, "weights"), "weights=")
        if column.type.kind not in ("number", "boolean") or column.type.width:
            raise DataError(f"weights= must be numbers, and these are {column.type}.")
        w = np.where(column.present, column.values, np.nan)
    if (bad := ~(np.isfinite(w) & (w >= 0))).any():
        raise DataError(
            f"weights= must be finite and not negative, but {int(bad.sum()):,} are not (such as "
            f"{w[bad][0]:g}). Use 0 for a row that should not count."
        )
    return w
