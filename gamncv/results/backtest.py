"""Forecasts of a fit's own data, each from a refit to the rows before it."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arguments import MgcvArguments
from gamncv.arrays import Index, Mask
from gamncv.data.frames import as_frame, as_series, find_column
from gamncv.errors import DataError, GamError, GamWarning, brief, rows, warn
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import critical_value
from gamncv.nei.series import Forecast
from gamncv.results.calls import check_switch, public
from gamncv.results.outside import has_new_level
from gamncv.results.overlooked import intermediate_fits
from gamncv.results.predictive import Predictive, observed_responses
from gamncv.results.process import Rows, with_process
from gamncv.results.refitting import Call
from gamncv.results.term_estimates import free_name
from gamncv.specify import takes_process

MOST_WARNINGS = 3


class Backtest(pd.DataFrame):
    """The result of `backtest`: a frame on the index of the data, which `draw` can plot.

    Its columns are the forecast `fit`, the `lower` and `upper` ends of its prediction interval, its
    `origin` and `horizon`, the `observed` response, the `crps`, and last the time.

    Examples
    --------
    >>> from gamncv import backtest, datasets, gam, nei
    >>> fit = gam("temp_max ~ s(doy, bs='cc')", datasets.load("seattle"), method="REML")
    >>> list(backtest(fit, nei.forecast("date", "7D", start="2015-12-18")).columns)
    ['fit', 'lower', 'upper', 'origin', 'horizon', 'observed', 'crps', 'date']
    """

    @property
    def _constructor(self) -> Any:
        return Backtest

    @public
    def table(self, by: Any = "horizon") -> pd.DataFrame:
        """Score the forecasts that have an observed response.

        Parameters
        ----------
        by : str, array or None, default "horizon"
            What to group them by: a column such as "origin", or a value for each row. None gives
            one row for all of them.

        Returns
        -------
        pandas.DataFrame
            Their number `n`; the mean of the forecast less the response, which is the `bias`; the
            mean absolute error `mae`, the root mean square `rmse`, and `mape`, the mean absolute
            error as a percentage of the response, unless one is zero; the `coverage` and `width`
            of the intervals; and the mean `crps`.

        Examples
        --------
        >>> from gamncv import backtest, datasets, gam, nei
        >>> fit = gam("temp_max ~ s(doy, bs='cc')", datasets.load("seattle"), method="REML")
        >>> backtest(fit, nei.forecast("date", "7D", start="2015-12-18")).table()["n"].tolist()
        [2, 2, 2, 2, 2, 2, 2]
        """
        if isinstance(by, str):
            groups = find_column(self, by)
        else:
            groups = as_series(["all"] * len(self) if by is None else by, "by")
        if len(groups) != len(self):
            raise DataError(f"by= must be a column's name, or {len(self):,} values.")
        fit, lower, upper, y, crps = (
            find_column(self, key).to_numpy()
            for key in ("fit", "lower", "upper", "observed", "crps")
        )
        error = fit - y
        each = {
            "bias": error,
            "mae": np.abs(error),
            "rmse": error**2,
            "mape": np.where(y == 0, np.inf, 100 * np.abs(error / y)),
            "coverage": np.where(np.isnan(lower), np.nan, (lower <= y) & (y <= upper)),
            "width": upper - lower,
            "crps": crps,
        }
        scored = ~np.isnan(error)
        grouped = pd.DataFrame(each)[scored].groupby(groups.array[scored], observed=True)
        found = grouped.mean().rename_axis(groups.name)
        found["rmse"], found["mape"] = np.sqrt(found["rmse"]), found["mape"].replace(np.inf, np.nan)
        found.insert(0, "n", grouped.size())
        return found


@public
def backtest(
    fit: Any,
    nei: Any,
    data: Any = None,
    *,
    level: float = 0.95,
    process: bool | None = None,
    warm_start: bool = True,
) -> Backtest:
    """Forecast each period from a fit of the same model to the rows before it.

    Bases, transforms, smoothing parameters and any correlation are all learned again at each
    origin. The covariates of the rows that are forecast are taken as known.

    Parameters
    ----------
    fit : GAM
        The model, whose call is repeated.
    nei : Neighbourhood
        The periods, from `nei.forecast`. Each takes one refit.
    data : DataFrame or dict, optional
        By default those that the fit was given, as they are now. A loaded fit needs them again.
    level : float, default 0.95
        The coverage of the prediction intervals.
    process : bool, optional
        Whether forecasts include the correlated process. By default they do if the fit has one that
        can place new rows.
    warm_start : bool, default True
        Whether the search for smoothing parameters starts from those of the origin before.

    Returns
    -------
    Backtest
        A frame of the forecasts, which are NaN before the first period. Its `table` scores them.

    See Also
    --------
    GAM.cv_predictions : Needs no refits, but has seen the future and so is optimistic.

    Examples
    --------
    >>> from gamncv import datasets, gam, nei
    >>> fit = gam("temp_max ~ s(doy, bs='cc')", datasets.load("seattle"), method="REML")
    >>> found = backtest(fit, nei.forecast("date", "28D", start="2015-07-01"))
    >>> list(found.table().columns)
    ['n', 'bias', 'mae', 'rmse', 'mape', 'coverage', 'width', 'crps']
    """
    if not isinstance(getattr(fit, "_estimate", None), Estimate) or not hasattr(fit, "update"):
        raise GamError(f"backtest() takes a fit by gam(), gamm() or bam(), not {brief(fit)}.")
    if not isinstance(nei, Forecast):
        raise GamError(
            "backtest() takes its periods as nei.forecast('date', '7D', start=...), not "
            f"{brief(nei)}."
        )
    critical_value(level)
    check_switch("warm_start", warm_start)
    check_switch("process", False if process is None else process)
    refits = Refits.of(fit, data)
    frame, estimate = refits.frame, fit._estimate
    y = observed_responses(estimate, frame, "backtest()")
    process = _forecasts_with_process(estimate) if process is None else process
    timed = refits.counted & find_column(frame, nei.along).notna().to_numpy()
    folds, leads = nei.resolve(frame, timed), nei.leads(frame, timed)

    place, numbers, last = np.flatnonzero(timed), np.full((len(frame), 4), np.nan), None
    first = np.delete(place, folds.drop[0])
    doubts: dict[tuple[type, str], list[str]] = defaultdict(list)
    for dropped, predicted in zip(folds.drop, folds.predict, strict=True):
        origin, future = leads["origin"].iloc[predicted[0]], place[predicted]
        with warnings.catch_warnings(record=True) as caught, intermediate_fits():
            warnings.simplefilter("always")
            try:
                last = refits.fit(np.delete(place, dropped), first, last if warm_start else None)
                numbers[future] = _forecasts(
                    last._estimate, frame.iloc[future], y[future], level, process
                )
            except GamError as error:
                raise type(error)(
                    f"The forecast from {origin} failed. If too few rows precede it, use a later "
                    f"start. {error}"
                ) from None
        for key, text in {(w.category, str(w.message)[:30]): w.message for w in caught}.items():
            doubts[key].append(f"At {origin}: {text}")
    for (category, _), texts in sorted(doubts.items(), key=lambda x: -len(x[1]))[:MOST_WARNINGS]:
        kind = category if issubclass(category, GamWarning) else GamWarning
        warn(f"{len(texts):,} of {len(folds):,} refits gave a warning like this. {texts[0]}", kind)

    leads = leads.set_axis(place).reindex(range(len(frame)))
    own = dict(zip(["fit", "lower", "upper"], numbers.T, strict=False))
    own |= {key: leads[key].array for key in leads} | {"observed": y, "crps": numbers[:, 3]}
    time = {free_name(nei.along, own, ()): find_column(frame, nei.along).array.copy()}
    return Backtest(own | time, frame.index.copy())


@dataclass(frozen=True)
class Refits:
    """A fit's call, ready to be made again on some of its rows."""

    call: Call
    frame: pd.DataFrame
    """With a column for each argument that had a value for every row."""
    changes: dict[str, Any]
    counted: Mask
    """The rows of any `subset`."""

    @classmethod
    def of(cls, fit: Any, data: Any) -> Self:
        if (call := fit._call) is None:
            raise GamError("This fit does not hold the call that made it. Fit the model again.")
        given = call.arguments
        if lacking := [name for name in call.omitted if name != "data" or data is None]:
            remedy = "Pass data=." if lacking == ["data"] else "Fit the model again."
            raise GamError(f"A saved fit does not hold its {lacking[0]}. {remedy}")
        frame, changes = as_frame(given["data"] if data is None else data), dict[str, Any]()
        for name in "weights", "offset", "AR_start":
            if not isinstance(given.get(name), str | None):
                if len(values := as_series(given[name], name)) != len(frame):
                    raise DataError(
                        f"The fit's {name}= has {len(values):,} values, and the data have "
                        f"{rows(len(frame))}. Make it a column, and fit with its name."
                    )
                changes[name] = free_name(f"{name}_", frame.columns, ())
                frame = frame.assign(**{changes[name]: values.array})
        counted = np.ones(len(frame), bool)
        if given.get("subset") is not None:
            counted = MgcvArguments(given["subset"]).rows(frame, given.get("functions") or {})
            changes["subset"] = None
        return cls(call, frame, changes, counted)

    def fit(self, past: Index, first: Index, last: Any) -> Any:
        """From the smoothing parameters of the `last` fit, if there is one. Forecast folds of the
        model's own are moved back if they would score none of the `first` fit's rows."""
        changes = self.changes | {"data": self.frame.iloc[past]}
        rule = self.call.arguments.get("nei")
        if isinstance(rule, Forecast) and not rule.scores(self.frame.iloc[first]):
            changes["nei"] = rule.with_last_quarter(changes["data"])
        if last is not None and last.converged and len(last.sp):
            try:
                found = self.call.again(None, changes | {"in_out": {"sp": last.sp.to_numpy()}})
                if found.converged:
                    return found
            except GamError:  # a new level of a factor may have brought another sp
                pass
        return self.call.again(None, changes)


def _forecasts_with_process(estimate: Estimate) -> bool:
    model = estimate.model
    if not (errors := model.errors or model.found_errors) or not errors.correlated:
        return False
    placed = bool(errors.structure.coordinates) or errors.structure.kind == "corCompSymm"
    if model.errors and not placed:
        warn(
            f"{errors.structure!r} follows the order of the rows, so the forecasts leave out the "
            "process. Fit with a column of times, as in corAR1(form=~t), or give process=False."
        )
    return placed and takes_process(model.family)


def _forecasts(estimate: Estimate, frame: pd.DataFrame, y: Any, level: float, process: bool) -> Any:
    """The forecast, the ends of its interval and its CRPS, as four columns."""
    model, found = estimate.model, np.full((len(frame), 4), np.nan)
    terms = model.design.terms
    fixed = {key for term in terms for key in term.inputs if term.new_levels(key) == "refused"}
    if (new := has_new_level(model.design, frame, fixed)).any():
        warn(f"A factor has a level that the past lacks, so {rows(new.sum())} had no forecast.")
    known = ~new
    if model.weights_column:
        known &= (find_column(frame, model.weights_column).fillna(0) > 0).to_numpy(bool)
    if not known.any():
        return found
    if process:
        given = Rows.of(with_process(estimate, "process=True"), frame[known])
        predictive = given.given_data(None, True)
    else:
        predictive = Predictive.at(estimate, frame[known])
    if predictive.has_distribution:
        found[known, :3] = predictive.interval(level, None)
        found[known, 3] = predictive.crps(y[known])
    else:
        warn(f"The {model.family.name} family has no distribution, so no intervals and no CRPS.")
        mean = model.family.mean(predictive.eta, estimate.theta)
        found[np.flatnonzero(known)[predictive.complete], 0] = mean
    return found
