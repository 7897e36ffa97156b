"""The correlation that a fit's neighbourhoods, or its model of the errors, leave out of account."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.correlation import Correlation
from gamncv.errors import DataError, NeighbourhoodError
from gamncv.families import Elf, Gaussian
from gamncv.fitting.model import Model
from gamncv.fitting.observed import Observed
from gamncv.fitting.shard import Shard
from gamncv.formula import as_frame
from gamncv.formula.frames import find_column
from gamncv.formula.tree import Name
from gamncv.inference.basis_size import are_neighbours
from gamncv.inference.choice import Survey
from gamncv.inference.correlogram import Correlogram
from gamncv.nei import Folds
from gamncv.nei.automatic import Auto
from gamncv.nei.durations import DAY
from gamncv.nei.places import looks
from gamncv.nei.ruler import Pairs, Ruler

CLEAR = 3.0
"""Standard errors. Several lags and directions are looked at, so two would raise false alarms."""
SLIGHT = 0.1
"""Correlation that adds less than this share to the variance of a mean does no harm."""


@dataclass(frozen=True)
class Leftover:
    survey: Survey
    outside: Correlogram
    """Of the pilot's residuals, between rows that are not neighbours in the fit, and less
    any correlation that the fit was given."""

    @classmethod
    def of(cls, model: Model, ruler: Ruler, folds: Folds | None, C: Correlation | None) -> Self:
        if isinstance(model.family, Elf):  # as in nei.auto(), the mean stands for its quantiles
            model = replace(model, family=Gaussian(), scale=None, data=model.data.derive(_plain))
        survey = Survey.of(model, ruler)
        used, lags = model.data.whole.observed.w > 0, len(survey.correlogram.pairs) - 1
        among = _outside(survey.pairs, folds)
        outside = Correlogram.of(survey.residuals, used, survey.pairs, lags, among)
        if C is not None:
            excess = outside.correlation - _by_lag(C, used, survey.pairs, lags)
            outside = replace(outside, correlation=excess)
        return cls(survey, outside)

    @property
    def found(self) -> bool:
        every, outside = self.survey.correlogram, self.outside
        if every.reach is None:
            return False
        lags = slice(every.reach + 1)
        added = every.neighbours * outside.correlation * outside.pairs / np.maximum(every.pairs, 1)
        matters = np.nansum(added[lags]) > SLIGHT * every.inflation
        return bool(matters and (outside.z[lags] > CLEAR).any())

    def table(self) -> pd.DataFrame:
        every, outside = self.survey.correlogram, self.outside
        lag = np.arange(len(every.pairs))
        columns = {
            "lag": lag,
            "distance": lag * self.survey.ruler.step,
            "pairs": every.pairs,
            "correlation": every.correlation,
            "se": every.se,
            "pairs_outside": outside.pairs,
            "correlation_outside": outside.correlation,
            "se_outside": outside.se,
        }
        return pd.DataFrame(columns)[np.isfinite(every.correlation)].reset_index(drop=True)


def ruler_for(model: Model, look: Auto, data: Any) -> Ruler:
    """Over the fit's complete rows, from `data` or else from the columns that the fit kept."""
    sample = model.data.whole.sample
    if data is None:
        columns = {name: _remembered(model, name) for name in look.columns}
        return Ruler.of(look, pd.DataFrame(columns, pd.RangeIndex(sample.table.n)))
    frame = as_frame(data)
    if not frame.index.equals(sample.index):
        raise DataError(
            "data= must have the rows that the model was fitted to, in the same order and with "
            "the same index. Pass the frame that was given to gam()."
        )
    columns = {name: find_column(frame, name).array for name in look.columns}
    return Ruler.of(look, pd.DataFrame(columns, pd.RangeIndex(len(frame)))[sample.complete])


def likeliest_ruler(model: Model, e: Array, folds: Folds | None, data: Any) -> Ruler:
    """The direction of the fit's neighbourhoods. Without one: a smooth's covariates or row order.

    Among several, it is that in which the fit's own residuals look least independent. An overfit
    shrinks their correlation, or turns it negative, but seldom leaves none at every lag.
    """
    candidates = looks(model.choice.asked if model.choice else model.nei)
    rulers = [ruler_for(model, look, data) for look in candidates]
    rulers = rulers or [ruler_for(model, look, data) for look in [*_covariates(model), Auto()]]

    def evidence(ruler: Ruler) -> float:
        pairs, used = ruler.pairs(3), model.data.whole.observed.w > 0
        z = Correlogram.of(e, used, pairs, 3, _outside(pairs, folds)).z
        # Where the two agree, a column's name is the better advice: it survives sorting.
        return float(np.nansum(z**2)) * (1.01 if ruler.look.columns else 1)

    return max(rulers, key=evidence) if len(rulers) > 1 else rulers[0]


def _covariates(model: Model) -> list[Auto]:
    """Each smooth of one or two plain columns, unless ties are so many that they make groups."""
    found, table = [], model.data.whole.sample.table
    for keys in dict.fromkeys(term.variables for term in model.design.terms if term.smooth):
        variables = [model.design.variables[key] for key in keys]
        plain = all(isinstance(v.expression, Name) and not (v.levels or v.width) for v in variables)
        if not plain or len(table.distinct(keys)) < table.n / 4:
            continue
        if len(keys) == 1:
            found.append(Auto(variables[0].columns[0]))
        elif len(keys) == 2 and all(v.kind == "number" for v in variables):
            found.append(Auto(None, tuple(v.columns[0] for v in variables)))
    return found


def _remembered(model: Model, name: str) -> Any:
    if name in model.data.places:
        return model.data.places[name]
    for key, variable in model.design.variables.items():
        values = model.data.whole.sample.table.columns[key]
        if variable.expression == Name(name) and variable.width is None:
            if variable.kind in ("date", "duration"):  # held in days
                return np.round(values * (DAY / 1000)).astype("m8[ms]")
            return values
        if key in (f"factor({name})", f"C({name})"):
            return values
    raise NeighbourhoodError(
        f"The fit keeps only the columns of its formula and neighbourhoods, and {name!r} is not "
        "among them. Pass the frame too: check(..., data=frame)."
    )


def _outside(pairs: Pairs, folds: Folds | None) -> Mask | None:
    return None if folds is None else ~are_neighbours(folds, pairs.i, pairs.j)


def _by_lag(C: Correlation, used: Mask, pairs: Pairs, lags: int) -> Array:
    """The mean of C over the pairs at each lag."""
    both, place = used[pairs.i] & used[pairs.j], np.cumsum(used) - 1
    lag, r = pairs.lag[both], C.entries(place[pairs.i[both]], place[pairs.j[both]])
    return np.bincount(lag, r, lags + 1) / np.maximum(np.bincount(lag, minlength=lags + 1), 1)


def _plain(shard: Shard) -> Shard:
    return replace(shard, observed=Observed(shard.observed.y[:, 0], shard.observed.w))
