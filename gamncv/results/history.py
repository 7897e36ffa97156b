"""A fit's data and call, from which it is fitted again to some rows and forecasts others."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arguments import MgcvArguments
from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.structures import as_structure
from gamncv.correlation.variances import as_variance
from gamncv.data.columns import read_column, read_column_as
from gamncv.data.factors import as_factor, matched
from gamncv.data.frames import as_frame, as_series, find_column
from gamncv.errors import DataError, GamError, listing
from gamncv.families import Binomial, Multinomial
from gamncv.fit.model import Model
from gamncv.fit.rows import OmittedRows
from gamncv.formula import RESPONSE
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import is_call, parse
from gamncv.formula.variables import all_present, select
from gamncv.inference.estimate import Estimate
from gamncv.nei.arguments import as_python, quantity
from gamncv.nei.folds import Adjacency, Combination, Folds, MgcvList, as_neighbourhood
from gamncv.nei.series import Forecast
from gamncv.results.extrapolation import without_refused_levels
from gamncv.results.gam import GAM
from gamncv.results.predictive import Predictive
from gamncv.results.process import Rows, with_process
from gamncv.results.refitting import BY_ROW, Call
from gamncv.specify import takes_process

NUMBERS = ["observed", "fit", "lower", "upper", "crps"]
SUPPLIED = "functions", "objects"
"""A file may hold these arguments only in part."""


@dataclass(frozen=True)
class History:
    call: Call
    frame: pd.DataFrame
    by_row: dict[str, pd.Series]
    """The arguments that were given with a value for each row."""

    @classmethod
    def of(cls, fit: GAM, along: str, data: Any, given: Mapping[str, Any]) -> Self:
        model, call = fit._estimate.model, _complete_call(fit, data, given)
        arguments = call.arguments
        _require_one_response(model)
        _require_rules(arguments)
        wanted = [
            *(along, *model.design.encoder.types),
            *as_neighbourhood(arguments.get("nei")).columns,
            *(model.errors.structure.columns if model.errors else ()),
            *MgcvArguments(subset=arguments.get("subset")).columns,
            *(x for name in BY_ROW if isinstance(x := arguments.get(name), str)),
        ]
        frame = as_frame(arguments["data"], None if given else wanted)
        if data is None:
            _require_unchanged(model, frame, arguments)
        by_row = {}
        for name in BY_ROW:
            if isinstance(values := arguments.get(name), str | None) or as_variance(values):
                continue
            column = as_series(values, name)
            if len(column) != len(frame) or (
                column is values and not column.index.equals(frame.index)
            ):
                raise DataError(
                    f"The fit's {name}= does not match the {len(frame):,} rows of these data. Give "
                    f"backtest() {name}= again, with a value for each row or as a column's name."
                )
            by_row[name] = column.set_axis(frame.index)
        return cls(call, frame, by_row)

    def numbers(self, name: str) -> Array | None:
        """The weights or the offset of every row."""
        given = self.call.arguments.get(name)
        if isinstance(given, str) and not as_variance(given):
            return read_column(find_column(self.frame, given), given).values.astype(float)
        if name in self.by_row:
            return read_column(self.by_row[name], name).values.astype(float)
        return None

    @cached_property
    def weights(self) -> Array | None:
        return self.numbers("weights")

    @cached_property
    def eligible(self) -> Mask:
        """The rows that are in any subset, and have a positive weight."""
        subset = _in_subset(self.frame, self.call.arguments)
        return subset if self.weights is None else subset & (self.weights > 0)

    def refit(self, rows: Index, sp: pd.Series | None) -> GAM:
        """To these rows alone, with the search starting from `sp` if that is given."""
        past = self.frame.iloc[rows]
        changes: dict[str, Any] = {name: x.iloc[rows] for name, x in self.by_row.items()}
        start = None if sp is None or sp.empty else {"sp": sp.to_dict()}
        changes |= {"data": past, "start": None, "in_out": start}
        if isinstance(rule := self.call.arguments.get("nei"), Forecast):
            changes["nei"] = self._moved_back(rule, past)
        return self.call.again(None, changes)

    def _moved_back(self, rule: Forecast, past: pd.DataFrame) -> Forecast:
        """So that it predicts the same share of the past as it did of all the rows."""
        every, times = (quantity(find_column(x, rule.along).dropna()) for x in (self.frame, past))
        share = sum(len(rows) for _, rows in rule.periods(every)) / len(every)
        first = min(int(len(times) * (1 - share)), len(times) - 1)
        return replace(rule, start=as_python(times.sort_values().iloc[first]))

    def forecast(self, fit: GAM, rows: Index, level: float, process: bool) -> Array:
        """The `NUMBERS` of these rows, with NaN for any that they cannot have."""
        estimate, future = fit._estimate, self.frame.iloc[rows]
        model, found = estimate.model, np.full((len(rows), len(NUMBERS)), np.nan)
        given = None if self.weights is None else self.weights[rows]
        found[:, 0], weights = _observed(model, future, given)
        future = without_refused_levels(model.design, future, ())
        if process and why_no_process(model) is None:
            estimate = with_process(estimate, "process=True")
        else:
            process = False
        offset = self.numbers("offset") if model.design.offset_is_array else None
        known = _predictive(
            estimate, future, weights, process, None if offset is None else offset[rows]
        )
        if not known.complete.any():
            return found
        found[known.complete, 1] = model.family.mean(known.eta, known.estimate.theta)
        if has_distribution(estimate):
            found[:, 2:4] = known.interval(level, weights)[["lower", "upper"]]
            found[:, 4] = known.crps(found[:, 0], weights)
        return found


def _complete_call(fit: GAM, data: Any, given: Mapping[str, Any]) -> Call:
    if fit._call is None:
        raise GamError(
            "This fit does not hold the call that made it, as files of formats 1 and 2 do not. "
            "Fit it again, and give backtest() the new fit."
        )
    if unknown := [name for name in given if name not in (*BY_ROW, *fit._call.omitted, *SUPPLIED)]:
        raise GamError(
            f"backtest() has no argument {unknown[0]!r}. To change the model, use fit.update()."
        )
    given = {**given, **({} if data is None else {"data": data})}
    if lacking := [f"{name}=" for name in fit._call.omitted if name not in given]:
        raise GamError(
            "A saved or pickled fit does not hold its data, nor any argument that could not be "
            f"kept with it. Give backtest() {listing(lacking)} again."
        )
    return replace(fit._call, arguments=fit._call.arguments | given, omitted=())


def _require_one_response(model: Model) -> None:
    family, response = model.family, parse(model.design.formulas[0])[0]
    column = model.design.encoder.types.get(model.design.response.strip("`"))
    paired = (response and is_call(response, "cbind", "Surv")) or (column and column.width)
    unordered = isinstance(family, Multinomial)
    if unordered or not family.one_mean or (paired and not isinstance(family, Binomial)):
        raise GamError(
            f"backtest() scores forecasts of one known number a row, and {model.design.response} "
            f"under {family.name} is not that. Loop over nei.forecast(...).split(data) with "
            "fit.update(data=...), and score the predictions as suits them."
        )


def _require_rules(arguments: Mapping[str, Any]) -> None:
    """Arguments that list rows, or were estimated from all of them, cannot be cut to the past."""

    def lists_rows(rule: Any) -> bool:
        if isinstance(rule, Combination):
            return lists_rows(rule.left) or lists_rows(rule.right)
        return isinstance(rule, Folds | MgcvList | Adjacency)

    if lists_rows(as_neighbourhood(arguments.get("nei"))):
        raise GamError(
            "The fit's nei= lists rows of the whole data, so it cannot be applied to the past "
            "alone. Fit with a rule such as nei.window(...)."
        )
    correlation = arguments.get("correlation")
    if not (isinstance(correlation, str | None) or as_structure(correlation)):
        raise GamError(
            "The fit's correlation= is that of the whole data, so it cannot be learned from the "
            "past alone. Fit with text, such as 'estimate' or 'corAR1(form=~t)'."
        )


def _in_subset(frame: pd.DataFrame, arguments: Mapping[str, Any]) -> Mask:
    if (subset := arguments.get("subset")) is None:
        return np.ones(len(frame), bool)
    return MgcvArguments(subset=subset).rows(frame, arguments.get("functions") or {})


def rows_used(fit: GAM) -> Index:
    """Their positions in the frame that a refit was given."""
    assert fit._call is not None
    subset = _in_subset(fit._call.arguments["data"], fit._call.arguments)
    return np.flatnonzero(subset)[fit._estimate.model.data.whole.used]


def _require_unchanged(model: Model, frame: pd.DataFrame, arguments: Mapping[str, Any]) -> None:
    """A fit shares its data with the user, who may have gone on to change them."""
    if isinstance(model.data, OmittedRows):
        return
    table, encoder = model.data.whole.table, model.design.encoder
    try:
        rows = frame[_in_subset(frame, arguments)]
        if same := rows.index.equals(table.index):
            rows = rows[table.complete]
            now = dict(encoder.encode(rows, encoder.variables)[0].columns)
            now = {key: now[key] for key in encoder.variables}
            now[RESPONSE] = _response(model, rows)[0]
            same = all(_alike(values, table.columns[key]) for key, values in now.items())
    except DataError:
        same = False
    if not same:
        raise DataError(
            "The data have changed since the fit. Give backtest() the rows to use, as data=."
        )


def _alike(a: Any, b: Any) -> bool:
    a, b = (getattr(x, "codes", x) for x in (a, b))
    return a.shape == b.shape and np.allclose(a, b, 1e-12, 1e-12 * np.nanmax(np.abs(b)), True)


def _response(model: Model, frame: pd.DataFrame) -> tuple[Any, Mask]:
    """As this model transforms it, in the rows that have one, and which rows those are."""
    encoder, node = model.design.encoder, parse(model.design.formulas[0])[0]
    assert node is not None
    columns = {
        name: read_column_as(find_column(frame, name), name, encoder.types[name])
        for name in names_in(node)
        if name in encoder.types
    }
    present = all_present((column.present for column in columns.values()), len(frame))
    if not present.any():
        return np.empty(0), present
    y = encoder.evaluator.evaluate(node, select(columns, present), int(present.sum()))
    if not isinstance(fitted := model.data.whole.table.columns[RESPONSE], pd.Categorical):
        return np.asarray(y, float), present
    y = matched(as_factor(y), tuple(fitted.categories), fitted.ordered)
    present[present] = y.codes >= 0
    return y[y.codes >= 0], present


def _observed(model: Model, frame: pd.DataFrame, weights: Array | None) -> tuple[Array, Any]:
    """The responses on the scale of the fitted mean, and the weights that set their spread."""
    (y, present), found = _response(model, frame), np.full(len(frame), np.nan)
    if y.ndim == 2:
        found[present] = y[:, 0] / y.sum(axis=1)
    elif isinstance(y, pd.Categorical):
        found[present] = model.family.prepare(y, np.ones(len(y)))[0]
    else:
        found[present] = y
    counted = model.data.whole.table.columns[RESPONSE].ndim == 2
    return found, None if counted else weights


def _predictive(
    estimate: Estimate, future: pd.DataFrame, weights: Any, process: bool, offset: Array | None
) -> Predictive:
    """A group that the past lacks has the variance of its random effects. An `offset` is added."""
    model = estimate.model
    new_groups = any(term.groups for term in model.design.terms)
    if offset is not None:
        estimate = copy(estimate)
        estimate.model = replace(model, design=replace(model.design, offset_is_array=False))

    def shifted(mean: Predictive) -> Predictive:
        if offset is None:
            return mean
        return replace(mean, eta=np.vstack([mean.eta[0] + offset[mean.complete], mean.eta[1:]]))

    with model.cores():
        if not process:
            return shifted(Predictive.at(estimate, future, None, new_groups))
        rows = Rows.of(estimate, future, None, new_groups, weights)
        return replace(rows, mean=shifted(rows.mean)).given_data(weights, True)


def has_distribution(estimate: Estimate) -> bool:
    family = estimate.model.family
    try:
        family.distribution(estimate.eta[:, :1], estimate.theta, 1.0, np.ones(1))
    except GamError:
        return False
    return True


def has_process(model: Model) -> bool:
    return bool(model.errors and model.errors.correlated) or model.found_errors is not None


def why_no_process(model: Model) -> str | None:
    """The cause and the remedy, if the model cannot forecast with a process."""
    if not has_process(model):
        return "the fit has none. Fit with correlation= or nei=nei.auto(...)"
    errors = model.errors if model.errors and model.errors.correlated else model.found_errors
    assert errors is not None
    if not errors.structure.coordinates and errors.structure.kind != "corCompSymm":
        return (
            "its process follows the order of the rows, so new rows have no time in it. Fit with "
            "a column of times, as in corAR1(form=~t) or nei.auto('t')"
        )
    if not takes_process(model.family):
        return f"{model.family.name} cannot have one. Use a family with one linear predictor"
    return None
