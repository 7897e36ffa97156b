"""Predictions of the whole model over chosen covariates, and posterior draws."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.data.columns import ColumnValues, read_column_as
from gamncv.data.factors import as_factor
from gamncv.data.frames import as_series
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, GamError, suggestion
from gamncv.formula import OFFSET, Term, Variable
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import Name
from gamncv.formula.variables import Encoder
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import critical_value
from gamncv.results.calls import check_count, check_room, generator
from gamncv.results.covariates import Combinations, original_columns
from gamncv.results.predict import Predictor, encoded, excluded_labels, outputs
from gamncv.results.spelling import is_factor_of, respelt
from gamncv.results.term_estimates import (
    CURVE_POINTS,
    NUMBERS,
    POINTS_A_COEFFICIENT,
    SURFACE_POINTS,
    Effect,
    Grid,
    by_draw,
    crossed,
    stacked,
    tidy,
)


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
        partition = self.estimate.model.data.sample
        return partition.table.rows(np.flatnonzero(partition.w > 0))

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
        excluded = excluded_labels(estimate.model.design, exclude)
        critical_value(level)
        chosen, swept = self._chosen(along, at)
        kept = [term for term in estimate.model.design.terms if term.label not in excluded]
        read = self._columns(key for term in kept for key in term.inputs)
        held = {k: _typical(values) for k, values in self.originals.items() if k not in chosen}
        points = self._occurring(crossed(chosen | held), chosen, swept, kept)
        predictor = Predictor(estimate, excluded, True, level)
        blocks = self._table(points, chosen).map(getattr(predictor, type))
        parts = [np.vstack([block[key] for block in blocks]) for key in ("fit", *NUMBERS[1:])]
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

    def _occurring(
        self, points: Table, chosen: Collection[str], swept: Collection[str], terms: list[Term]
    ) -> Table:
        """With factors at levels that occur together, so that a subject stays in its group."""
        reads = [[n for k in t.inputs for n in self.encoder.variables[k].columns] for t in terms]
        used = set(chosen).union(*reads)
        names = [name for name in self.originals if name in used and self._is_discrete(name)]
        if len(names) < 2:
            return points
        codes, levels, at = {}, {}, pd.DataFrame(index=range(points.n))
        for name in names:
            codes[name], levels[name] = pd.factorize(self.originals[name], sort=True)
            if name in chosen:
                known = pd.Index(np.asarray(levels[name]))
                at[name] = known.get_indexer(np.asarray(points.columns[name]))
        combinations = Combinations(pd.DataFrame(codes), reads)
        rows = np.flatnonzero(combinations.occurring(at, swept))
        at, columns = at.iloc[rows].copy(), dict(points.rows(rows))
        # Groups are chosen before the subjects within them.
        for name in sorted(names, key=lambda name: len(levels[name])):
            if name not in chosen:
                at[name] = combinations.typical(name, at)
                columns[name] = levels[name][at[name].to_numpy()]
        return Table(columns, len(rows))

    def _chosen(self, along: Any, at: Any) -> tuple[dict[str, Any], list[str]]:
        """The values of the columns that are named, and which of those cover their range."""
        known = self._columns(self.encoder.variables)
        names = list(along) if pd.api.types.is_list_like(along) else [along]
        names = [respelt(name, known) for name in names]
        if len(names) not in (1, 2) or len(set(map(str, names))) < len(names):
            raise GamError(f"along must name one column of the data or two, not {along!r}.")
        if isinstance(along, Mapping) or not isinstance(at, Mapping | None):
            raise GamError(
                "Give names in along=, and values in a dict such as at={'x': [1, 2]}, not "
                f"along={along!r:.60} and at={at!r:.60}."
            )
        given, types = at or {}, self.encoder.types
        at = {respelt(name, known): values for name, values in given.items()}
        if len(at) < len(given):
            raise GamError(f"at= names one column twice, among {list(given)}. Keep one spelling.")
        for name in (*names, *at):
            if not isinstance(name, str) or name not in known:
                raise GamError(
                    f"The model reads no column {name!r}. {suggestion(str(name), known)}"
                )
            if types[name].width:
                raise GamError(f"{name!r} is a matrix. Give its rows to predict() instead.")
        swept = [name for name in names if name not in at]
        surface = sum(not self._is_discrete(name) for name in swept) == 2
        values = {
            name: self._given(name, at[name]) if name in at else self._range(name, surface)
            for name in (*names, *at)
        }
        return values, swept

    def _given(self, name: str, values: Any) -> Any:
        series = as_series(values if pd.api.types.is_list_like(values) else [values], name)
        column = read_column_as(series, name, self.encoder.types[name])
        if not len(series) or not column.present.all():
            raise DataError(f"at= must give {name!r} one value or more, and none that is missing.")
        is_long = column.exact is not None and column.exact.dtype.kind in "iuO"
        return as_factor(column.exact) if is_long and self._is_discrete(name) else column.values

    def _is_discrete(self, name: str) -> bool:
        return self.encoder.types[name].kind in ("text", "factor", "boolean") or any(
            is_factor_of(self.encoder, variable, name)
            for variable in self.encoder.variables.values()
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
        rows = ColumnValues.of_values(points.columns, encoder.types)

        def computable(names: Sequence[str]) -> bool:
            unknown = [name for name in names if name not in points.columns]
            if unknown and any(name in chosen for name in names):
                raise _not_kept(unknown[0])
            return not unknown

        for key, variable in encoder.variables.items():
            if computable(variable.columns):
                values = encoder.evaluator.evaluate(variable.expression, rows, n)
                block[key] = variable.encode(values)
            else:
                block[key] = _typical(self.data[key])[np.zeros(n, int)]
        offset = np.repeat(_typical(self.data[OFFSET]), n, axis=0)
        for k, (nodes, names) in enumerate(zip(encoder.offsets, self.offset_columns, strict=True)):
            if k == 0 and self.estimate.model.design.offset_is_array:
                if any(name in chosen for name in names):
                    raise DataError("Part of the offset was given as an array. Make it a column.")
            elif computable(names):
                offset[:, k] = sum(encoder.evaluator.evaluate(e, rows, n) for e in nodes)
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


NUMBERS_A_ROW = 12
"""About as many as a frame of draws and its working copies hold, apart from the covariates."""


@dataclass(frozen=True)
class Samples:
    estimate: Estimate
    count: int
    random: np.random.Generator

    @classmethod
    def of(cls, estimate: Estimate, draws: int, seed: Any) -> Self:
        check_count("draws", draws, len(estimate.beta))
        return cls(estimate, int(draws), generator(seed))

    @cached_property
    def B(self) -> Array:
        """The coefficients, with a column for each draw."""
        return self.estimate.beta[:, None] + self.estimate.draws(self.count, self.random)

    def _check_room(self, points: int, covariates: int) -> None:
        """For a frame with a row for each draw at each point, before anything is drawn."""
        frame = points * (NUMBERS_A_ROW + 2 * covariates)
        cause = f"draws={self.count} at {points:,} values each"
        check_room(cause, self.count * (frame + len(self.estimate.beta)))

    def coefficients(self) -> pd.DataFrame:
        self._check_room(len(self.estimate.beta), 0)
        design = self.estimate.model.design
        terms = np.empty(len(design.names), object)
        for term in design.terms:
            terms[term.columns] = term.label
        names = pd.Categorical(design.names, list(dict.fromkeys(design.names)))
        return by_draw({"term": terms}, self.B, {"coefficient": names})

    def smooths(self, effects: Sequence[Effect]) -> pd.DataFrame:
        covariates = {key for effect in effects for key in effect.variables}
        self._check_room(sum(effect.points.n for effect in effects), len(covariates))
        frames = [by_draw(e.labels, e.values(self.B), e.places) for e in effects]
        return stacked(frames, ["term", "by_level", "draw", "value"])

    def fitted(self, newdata: Any, type: str, exclude: str | Sequence[str] | None) -> pd.DataFrame:
        estimate, design, count = self.estimate, self.estimate.model.design, self.count
        names = outputs(estimate, type)
        table, complete, index, excluded = encoded(estimate, newdata, exclude)
        self._check_room(len(names) * len(index), len(design.variables))

        times = estimate.model.matrix.times(self.B, excluded)

        def at(block: Block) -> Array:
            eta = times(block) + block[OFFSET].T[:, :, None]
            if type == "link":
                return eta
            with np.errstate(all="ignore"):
                columns = estimate.model.family.response(eta.reshape(len(eta), -1), estimate.theta)
            return np.reshape(list(columns.values()), (len(names), -1, count))

        values = np.full((len(names), len(index), count), np.nan)
        if table.n:
            values[:, complete] = np.concatenate(table.map(at), axis=1)
        read = [key for term in design.terms if term.label not in excluded for key in term.inputs]
        source = np.where(complete, np.cumsum(complete) - 1, -1)
        places = {
            key: pd.Series(variable.restore(table.columns[key])).reindex(source).array
            for key, variable in design.variables.items()
            if key in read and variable.width is None
        }
        rows = index.to_flat_index()
        return stacked(
            by_draw({"term": name, "row": rows}, draws, places)
            for name, draws in zip(names, values, strict=True)
        )
