"""Predictions along one or two columns of the data, with the others held fixed."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gamncv.errors import DataError, GamError
from gamncv.formula import OFFSET, Variable
from gamncv.formula.columns import read_column_as
from gamncv.formula.encoder import Encoder
from gamncv.formula.expressions import names_in
from gamncv.formula.frames import as_series
from gamncv.formula.tree import Name
from gamncv.formula.wording import suggestion
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.effect import CURVE_POINTS, POINTS_A_COEFFICIENT, SURFACE_POINTS
from gamncv.results.estimates.grid import Grid, crossed
from gamncv.results.estimates.originals import is_made_factor, original_columns
from gamncv.results.estimates.tidy import NUMBERS, stacked, tidy
from gamncv.results.predict import Predictor, critical_value, excluded_labels, outputs
from gamncv.table import Block, Table


@dataclass(frozen=True)
class Conditions:
    """Values for the data's columns, so that x and I(x^2) move together."""

    estimate: Estimate
    grid: Grid

    @property
    def encoder(self) -> Encoder:
        return self.estimate.model.design.encoder

    @cached_property
    def data(self) -> Block:
        """The variables, at the rows that count."""
        shard = self.estimate.model.data.glimpse
        return shard.sample.table.rows(np.flatnonzero(shard.observed.w > 0))

    @cached_property
    def originals(self) -> dict[str, Any]:
        return original_columns(self.encoder, self.data)

    @cached_property
    def offset_columns(self) -> list[list[str]]:
        """Those that each linear predictor's offset reads."""
        names = [[n for node in nodes for n in names_in(node)] for nodes in self.encoder.offsets]
        return [[name for name in own if name in self.encoder.types] for own in names]

    def frame(self, along: Any, at: Any, type: str, level: float, exclude: Any) -> pd.DataFrame:
        estimate, names = self.estimate, outputs(self.estimate, type)
        excluded = excluded_labels(estimate.model.design.terms, exclude)
        predictor = Predictor(estimate, excluded, estimate.root(), critical_value(level))
        chosen = self._chosen(along, at)
        held = {k: _typical(values) for k, values in self.originals.items() if k not in chosen}
        points = crossed(chosen | held)
        blocks = self._table(points, chosen).map(getattr(predictor, type))
        parts = [np.vstack([block[key] for block in blocks]) for key in ("fit", *NUMBERS[1:])]
        kept = [term for term in estimate.model.design.terms if term.label not in excluded]
        read = self._columns(key for term in kept for key in term.inputs)
        shown = {
            name: Variable.learn(Name(name), np.empty(0), self.encoder.types).restore(values)
            for name in chosen | held
            if (values := points.columns[name]).ndim == 1 and (name in read or name in chosen)
        }
        return stacked(
            tidy({"term": name} | dict(zip(NUMBERS, numbers, strict=True)), shown)
            for name, numbers in zip(names, np.transpose(parts, (2, 0, 1)), strict=True)
        )

    def _columns(self, keys: Iterable[str]) -> list[str]:
        """Those that these variables and the offsets read."""
        uses = [self.encoder.variables[key].columns for key in keys]
        return list(dict.fromkeys(name for own in (*uses, *self.offset_columns) for name in own))

    def _chosen(self, along: Any, at: Any) -> dict[str, Any]:
        names = list(along) if pd.api.types.is_list_like(along) else [along]
        if len(names) not in (1, 2) or len(set(map(str, names))) < len(names):
            raise GamError(f"along must name one column of the data or two, not {along!r}.")
        if isinstance(along, Mapping) or not isinstance(at, Mapping | None):
            raise GamError("Give names in along=, and values in a dict such as at={'x': [1, 2]}.")
        at, types = at or {}, self.encoder.types
        known = self._columns(self.encoder.variables)
        for name in (*names, *at):
            if name not in known:
                raise GamError(
                    f"The model reads no column {name!r}. {suggestion(str(name), known)}"
                )
            if types[name].width:
                raise GamError(f"{name!r} is a matrix. Give its rows to predict() instead.")
        swept = [name for name in names if name not in at]
        surface = sum(not self._is_discrete(name) for name in swept) == 2
        return {
            name: self._given(name, at[name]) if name in at else self._range(name, surface)
            for name in (*names, *at)
        }

    def _given(self, name: str, values: Any) -> Any:
        series = as_series(values if pd.api.types.is_list_like(values) else [values], name)
        column = read_column_as(series, name, self.encoder.types[name])
        if not len(series) or not column.present.all():
            raise DataError(f"at= must give {name!r} one value or more, and none that is missing.")
        return column.values

    def _is_discrete(self, name: str) -> bool:
        return self.encoder.types[name].kind in ("text", "factor", "boolean") or any(
            is_made_factor(variable, name) for variable in self.encoder.variables.values()
        )

    def _range(self, name: str, surface: bool) -> Any:
        if (values := self.originals.get(name)) is None:
            raise _not_kept(name)
        if self._is_discrete(name):
            return pd.Series(values).drop_duplicates().sort_values().values
        design = self.estimate.model.design
        sizes = [
            term.basis.size
            for term in design.terms
            if [design.variables[key].columns for key in term.variables] == [(name,)]
        ]
        curve = max(CURVE_POINTS, POINTS_A_COEFFICIENT * max(sizes, default=0))
        n = self.grid.n or (SURFACE_POINTS if surface else curve)
        return np.linspace(values.min(), values.max(), n)

    def _table(self, points: Table, chosen: Collection[str]) -> Table:
        """A variable or offset whose columns are unknown is held at its own typical value."""
        encoder, n, block = self.encoder, points.n, {}

        def computable(names: Sequence[str]) -> bool:
            unknown = [name for name in names if name not in points.columns]
            if unknown and any(name in chosen for name in names):
                raise _not_kept(unknown[0])
            return not unknown

        for key, variable in encoder.variables.items():
            if computable(variable.columns):
                values = encoder.evaluator.evaluate(variable.expression, points.columns, n)
                block[key] = variable.encode(values)
            else:
                block[key] = _typical(self.data[key])[np.zeros(n, int)]
        offset = np.repeat(_typical(self.data[OFFSET]), n, axis=0)
        for k, (nodes, names) in enumerate(zip(encoder.offsets, self.offset_columns, strict=True)):
            if k == 0 and self.estimate.model.design.offset_is_array:
                if any(name in chosen for name in names):
                    raise DataError("Part of the offset was given as an array. Make it a column.")
            elif computable(names):
                offset[:, k] = sum(encoder.evaluator.evaluate(e, points.columns, n) for e in nodes)
        return Table(block | {OFFSET: offset}, n)


def _typical(values: Any) -> Any:
    """As one row: the commonest level, or else the lower median, which is a value that occurs."""
    if isinstance(values, pd.Categorical):
        return values[values.codes == np.bincount(values.codes).argmax()][:1]
    return np.sort(values, axis=0)[[(len(values) - 1) // 2]]


def _not_kept(name: str) -> GamError:
    return GamError(
        f"The fit keeps only what the formula makes of {name!r}, and not the column's own values. "
        f"Give some, as in at={{{name!r}: [1, 2, 3]}}."
    )
