"""Correlation that a fit does not allow for, and the direction in which `check()` looks for it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation import Correlation
from gamncv.criteria.integration import random_terms
from gamncv.data.frames import find_column
from gamncv.errors import DataError, NeighbourhoodError
from gamncv.families import Elf, Gaussian
from gamncv.fit.model import Model
from gamncv.fit.rows import Partition
from gamncv.formula import as_frame
from gamncv.formula.parser import Call, Name
from gamncv.formula.variables import Variable
from gamncv.inference.correlogram import CLEAR, Absorbed, Correlogram
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds
from gamncv.nei.arguments import DAY
from gamncv.nei.automatic import Auto, LaggedPairs, LagMetric, directions
from gamncv.pilots.neighbourhoods import ResidualCorrelation
from gamncv.results.covariates import undone
from gamncv.results.spelling import is_factor_of

SLIGHT = 0.1
"""Correlation that adds less than this share to the variance of a mean does no harm."""


@dataclass(frozen=True)
class UnexplainedCorrelation:
    seen: ResidualCorrelation
    outside: Correlogram
    """Of the pilot's residuals, between rows that are not neighbours in the fit, and less
    any correlation that the fit was given."""

    @classmethod
    def of(
        cls, model: Model, metric: LagMetric, folds: Folds | None, C: Correlation | None
    ) -> Self:
        if isinstance(model.family, Elf):  # as in nei.auto(), the mean stands for its quantiles
            model = replace(model, family=Gaussian(), scale=None, data=model.data.derive(_plain))
        seen = ResidualCorrelation.of(model, metric)
        used, lags = model.data.whole.w > 0, len(seen.correlogram.pairs) - 1
        among = _outside(seen.pairs, folds)
        outside = Correlogram.of(seen.residuals, used, seen.pairs, lags, among, seen.absorbed)
        if C is not None:
            excess = outside.correlation - _by_lag(C, used, seen.pairs, lags)
            outside = replace(outside, correlation=excess)
        return cls(seen, outside)

    @property
    def found(self) -> bool:
        every, outside = self.seen.correlogram, self.outside
        if every.reach is None:
            return False
        lags = slice(every.reach + 1)
        added = every.neighbours * outside.correlation * outside.pairs / np.maximum(every.pairs, 1)
        matters = np.nansum(added[lags]) > SLIGHT * every.inflation
        return bool(matters and (outside.z[lags] > CLEAR).any())

    def table(self) -> pd.DataFrame:
        return lag_table(self.seen.correlogram, self.outside, self.seen.metric.step)

    def further(self, lags: int, used: Mask, folds: Folds | None) -> pd.DataFrame:
        """The table, carried on to so many lags."""
        seen, table = self.seen, self.table()
        if lags < len(seen.correlogram.pairs):
            return table
        pairs = seen.metric.pairs(lags)
        every, outside = (
            Correlogram.of(seen.residuals, used, pairs, lags, among, seen.absorbed)
            for among in (None, _outside(pairs, folds))
        )
        more = lag_table(every, outside, seen.metric.step)
        return pd.concat(
            [table, more[more["lag"] >= len(seen.correlogram.pairs)]], ignore_index=True
        )


def lag_table(every: Correlogram, outside: Correlogram, step: float) -> pd.DataFrame:
    lag = np.arange(len(every.pairs))
    columns = {
        "lag": lag,
        "distance": lag * step,
        "pairs": every.pairs,
        "correlation": every.correlation,
        "se": every.se,
        "pairs_outside": outside.pairs,
        "correlation_outside": outside.correlation,
        "se_outside": outside.se,
    }
    return pd.DataFrame(columns)[np.isfinite(every.correlation)].reset_index(drop=True)


def metric_for(model: Model, setting: Auto, data: Any) -> LagMetric:
    """Over the fit's complete rows, from `data` or else from the columns that the fit kept."""
    sample = model.data.whole.table
    if data is None:
        return LagMetric.of(setting, _kept(model, setting))
    frame = as_frame(data, setting.columns)
    if not frame.index.equals(sample.index):
        raise DataError(
            "data= must have the rows that the model was fitted to, in the same order and with "
            "the same index. Pass the frame that was given to gam()."
        )
    columns = {name: find_column(frame, name).array for name in setting.columns}
    return LagMetric.of(setting, pd.DataFrame(columns, pd.RangeIndex(len(frame)))[sample.complete])


def own_directions(model: Model) -> list[Auto]:
    """Those of the fit's neighbourhoods."""
    return directions(model.choice.asked if model.choice else model.nei)


def likeliest_metric(
    estimate: Estimate,
    e: Array,
    folds: Folds | None,
    data: Any,
    seasonal: Callable[[LagMetric], float],
) -> LagMetric:
    """The direction of the fit's neighbourhoods. Without one: a smooth's covariates or row order,
    over all the rows or within the groups of a random term or the series of a panel.

    Among several, it is that in which the fit's own residuals look least independent. An overfit
    shrinks their correlation, or turns it negative, but seldom leaves none at every lag.
    `seasonal` gives the standard errors by which any later lag stands out.
    """
    model = estimate.model
    if not (candidates := own_directions(model)):
        series = [setting for setting in panels(model) if setting.by]
        candidates = [
            *dict.fromkeys([*_covariates(model), *_within_groups(model), *series, Auto()])
        ]
    metrics = []
    # Scattered rows make no series of stations, and no maps by date.
    for setting in candidates[:-1]:
        with suppress(NeighbourhoodError):
            metrics.append(metric_for(model, setting, data))
    metrics.append(metric_for(model, candidates[-1], data))
    absorbed = absorbed_by(estimate) if len(metrics) > 1 else None

    def evidence(metric: LagMetric) -> float:
        pairs, used = metric.pairs(3), model.data.whole.w > 0
        z = Correlogram.of(e, used, pairs, 3, _outside(pairs, folds), absorbed).z
        # Where the two agree, a column's name is the better advice: it survives sorting.
        return float(np.nansum(z**2) + seasonal(metric) ** 2) * 1.01 ** len(metric.setting.columns)

    return max(metrics, key=evidence) if len(metrics) > 1 else metrics[0]


def is_exact(estimate: Estimate) -> bool:
    """Whether the residuals are only rounding error, whose patterns mean nothing."""
    return estimate.model.family.quadratic and estimate.optimum.fit.at.exact


def absorbed_by(estimate: Estimate) -> Absorbed | None:
    if not random_terms(estimate.model):
        return None
    with estimate.problem() as problem:
        return Absorbed.of(estimate.model, problem, estimate.optimum.fit)


MOST_TIMES = 3
"""Covariates that are tried as the time within a group."""


def _within_groups(model: Model) -> list[Auto]:
    """For each grouping: row order, and the plain columns that tell its rows apart."""
    found, table, variables = [], model.data.whole.table, model.design.variables
    plain = [k for k, v in variables.items() if _is_plain(v) and k != model.design.response]
    for keys in dict.fromkeys(term.groups for term in random_terms(model)):
        by = tuple(dict.fromkeys(name for key in keys for name in variables[key].columns))
        if len(table.distinct(keys)) > table.n / 2:
            continue
        with suppress(NeighbourhoodError):  # the groups may be some function of their columns
            _kept(model, Auto(by=by))
            times = (key for key in plain if len(table.distinct((*keys, key))) == table.n)
            along = [variables[key].columns[0] for key in islice(times, MOST_TIMES)]
            found += [Auto(name, (), by) for name in [*along, None]]
    return found


FEWEST_TIMES = 5
"""A covariate with fewer values is more like a factor than a time."""


def panels(model: Model) -> list[Auto]:
    """Each plain column at whose values many rows are tied, with any factor that parts them."""
    found, table, variables = [], model.data.whole.table, model.design.variables
    others = {key: v for key, v in variables.items() if key != model.design.response}
    axes = {name for setting in _covariates(model) for name in setting.axes}
    factors = [key for key, v in others.items() if v.levels and not v.width]
    for key in filter(lambda key: _is_plain(others[key]), others):
        time, values = pd.factorize(table.columns[key])
        if not FEWEST_TIMES <= len(values) <= table.n / 2:
            continue
        along = others[key].columns[0]
        by: tuple[str, ...] = ()
        for factor in factors:
            if pd.Index(time + len(values) * table.columns[factor].codes.astype(int)).is_unique:
                with suppress(NeighbourhoodError):  # the levels may be some function of columns
                    metric_for(model, Auto(by=others[factor].columns), None)
                    by = others[factor].columns
                    break
        if by or along not in axes:  # the lines of a grid are not times
            found.append(Auto(along, (), by))
    return found


def times_of(model: Model, setting: Auto) -> Any:
    """Of one of the `panels`."""
    return _kept(model, Auto(setting.along))[setting.along]


def places_of(model: Model) -> pd.DataFrame | None:
    """The two columns of the first smooth that has two."""
    return next((_kept(model, setting) for setting in _covariates(model) if setting.axes), None)


def _is_plain(variable: Variable) -> bool:
    return isinstance(variable.expression, Name) and not (variable.levels or variable.width)


def _covariates(model: Model) -> list[Auto]:
    """Each smooth of one or two plain columns, unless ties are so many that they make groups."""
    found, table = [], model.data.whole.table
    for keys in dict.fromkeys(term.variables for term in model.design.terms if term.smooth):
        variables = [model.design.variables[key] for key in keys]
        if not all(map(_is_plain, variables)) or len(table.distinct(keys)) < table.n / 4:
            continue
        if len(keys) == 1:
            found.append(Auto(variables[0].columns[0]))
        elif len(keys) == 2 and all(v.kind == "number" for v in variables):
            found.append(Auto(None, tuple(v.columns[0] for v in variables)))
    return found


def _kept(model: Model, setting: Auto) -> pd.DataFrame:
    """The interaction of the columns `by` makes the same groups as they do."""
    table, columns = model.data.whole.table, {}
    for key, variable in model.design.variables.items():
        names = tuple(map(Name, variable.columns))
        crossed = variable.levels and variable.expression == Call("interaction", names, ())
        if crossed and set(variable.columns) == set(setting.by) - set(setting.coordinates):
            columns = dict.fromkeys(variable.columns, table.columns[key])
    others = {name: _remembered(model, name) for name in setting.columns if name not in columns}
    return pd.DataFrame(columns | others, pd.RangeIndex(table.n))


def _remembered(model: Model, name: str) -> Any:
    if name in model.data.places:
        return model.data.places[name]
    for key, variable in model.design.variables.items():
        values = model.data.whole.table.columns[key]
        if variable.expression == Name(name) and variable.width is None:
            if variable.kind in ("date", "duration"):  # held in days
                return np.round(values * (DAY / 1000)).astype("m8[ms]")
            return values
    for key, variable in model.design.variables.items():
        if is_factor_of(model.design.encoder, variable, name):
            values = model.data.whole.table.columns[key]
            numbers = model.design.encoder.types[name].kind == "number"
            return undone(model.design.encoder, variable, values) if numbers else values
    raise NeighbourhoodError(
        f"The fit keeps only the columns of its formula and neighbourhoods, and {name!r} is not "
        "among them. Pass the frame too: check(..., data=frame)."
    )


def _outside(pairs: LaggedPairs, folds: Folds | None) -> Mask | None:
    return None if folds is None else ~are_neighbours(folds, pairs.i, pairs.j)


def _by_lag(C: Correlation, used: Mask, pairs: LaggedPairs, lags: int) -> Array:
    """The mean of C over the pairs at each lag."""
    both, place = used[pairs.i] & used[pairs.j], np.cumsum(used) - 1
    lag, r = pairs.lag[both], C.entries(place[pairs.i[both]], place[pairs.j[both]])
    return np.bincount(lag, r, lags + 1) / np.maximum(np.bincount(lag, minlength=lags + 1), 1)


def _plain(partition: Partition) -> Partition:
    return replace(partition, y=partition.y[:, 0])


def are_neighbours(folds: Folds, i: Index, j: Index) -> Mask:
    """Whether row j is left out to predict row i, in folds that predict each row once."""
    n = len(folds.predict_rows)
    fold = folds.predict.set_of_each_row()
    listed, wanted = folds.drop.owners * n + folds.drop_rows, fold[i] * n + j
    return listed[np.minimum(listed.searchsorted(wanted), len(listed) - 1)] == wanted
