"""Forecasts from rolling origins, each by a fit to the past alone, and their errors."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Index
from gamncv.data.frames import find_column
from gamncv.errors import (
    FitError,
    GamError,
    NeighbourhoodError,
    OutOfMemoryError,
    brief,
    rows,
    silenced,
    warn,
)
from gamncv.inference.quantity import critical_value
from gamncv.nei import Neighbourhood
from gamncv.nei.arguments import Duration, clock, is_time, quantity
from gamncv.nei.series import Forecast
from gamncv.results.calls import check_flag, public
from gamncv.results.gam import GAM
from gamncv.results.history import NUMBERS, History, has_process, rows_used, why_no_process
from gamncv.results.overlooked import intermediate_fits

MOST_MESSAGES = 3


class Backtest(pd.DataFrame):
    """The result of `backtest`: a frame of forecasts on the data's index, which `draw` can plot.

    Rows that are not forecast are NaN, and a row that is forecast several times is repeated.
    Its columns are the row's `time`; the `origin`, which is the last time that the refit saw; the
    `horizon` from one to the other; the `observed` response; the forecast, `fit`; the prediction
    interval, `lower` and `upper`; and the continuous ranked probability score, `crps`. A selection
    of its rows is a `Backtest` too.

    Examples
    --------
    >>> from gamncv import backtest, datasets, gam, nei
    >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), method="REML")
    >>> result = backtest(fit, nei.forecast("doy", 30, start=330))
    >>> list(result.columns)
    ['time', 'origin', 'horizon', 'observed', 'fit', 'lower', 'upper', 'crps']
    """

    @property
    def _constructor(self) -> type["Backtest"]:
        return Backtest

    @public
    def overall(self) -> pd.Series:
        """Score all the forecasts that have an observed response, each with the same weight.

        Returns
        -------
        pandas.Series
            Their number `n`; `bias`, the mean of the forecast less the response; `mae` and `rmse`;
            `mape`, in percent, which is NaN unless every response is positive; the `coverage` and
            mean `width` of the intervals; and the mean `crps`.

        Examples
        --------
        >>> from gamncv import backtest, datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), method="REML")
        >>> list(backtest(fit, nei.forecast("doy", 30, start=330)).overall().index)
        ['n', 'bias', 'mae', 'rmse', 'mape', 'coverage', 'width', 'crps']
        """
        scored = self._scored()
        return _scores(scored, np.zeros(len(scored))).iloc[0].rename("overall")

    @public
    def by_horizon(self, bins: int | None = None) -> pd.DataFrame:
        """Score the forecasts at each horizon.

        Parameters
        ----------
        bins : int, optional
            For irregular times, the number of equally long ranges in which to pool the horizons.
            Each is labelled with the longest horizon in it.

        Returns
        -------
        pandas.DataFrame
            A row for each horizon, with the scores of `overall` as its columns.

        Examples
        --------
        >>> from gamncv import backtest, datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), method="REML")
        >>> backtest(fit, nei.forecast("doy", 30, start=330)).by_horizon(bins=3).shape
        (3, 8)
        """
        scored = self._scored("horizon")
        horizon = scored["horizon"]
        if bins is not None:
            if not isinstance(bins, Integral) or bins < 1:
                raise GamError(f"bins must be a positive whole number, not {brief(bins)}.")
            ranges = pd.cut(horizon / horizon.max(), bins, labels=False)
            horizon = horizon.groupby(ranges).transform("max")
        return _scores(scored, horizon)

    def _scored(self, *also: str) -> pd.DataFrame:
        if lacking := [name for name in (*NUMBERS, *also) if name not in self.columns]:
            raise GamError(f"The column {lacking[0]!r} is needed. Select rows, and not columns.")
        scored = pd.DataFrame(self).dropna(subset=["observed", "fit"]).reset_index(drop=True)
        if scored.empty:
            raise GamError("No row has both a forecast and a response. Use an earlier start.")
        return scored


def _scores(scored: pd.DataFrame, groups: Any) -> pd.DataFrame:
    y, lower, upper = (scored[name] for name in ("observed", "lower", "upper"))
    error = scored["fit"] - y
    each = {
        "bias": error,
        "mae": error.abs(),
        "rmse": error**2,
        "mape": 100 * error.abs() / y if (y > 0).all() else np.nan,
        "coverage": y.between(lower, upper).astype(float).where(lower.notna()),
        "width": upper - lower,
        "crps": scored["crps"],
    }
    grouped = pd.DataFrame(each).groupby(groups)
    table = grouped.mean()
    table.insert(0, "n", grouped.size())
    return table.assign(rmse=np.sqrt(table["rmse"]))


@public
def backtest(
    fit: GAM,
    nei: Neighbourhood,
    data: Any = None,
    *,
    step: Any = None,
    level: float = 0.95,
    process: bool | None = None,
    warm_start: bool = True,
    **arguments: Any,
) -> Backtest:
    """Forecast each period from a fit to its past alone.

    The call that made the fit is repeated at each origin, so the bases, transforms, smoothing
    parameters and correlation are all learned again. Covariates are taken as known in advance.

    Parameters
    ----------
    fit : GAM
        The model. Its estimates are not used.
    nei : Neighbourhood
        The periods, from `nei.forecast`.
    data : DataFrame or dict, optional
        All the rows, past and future. By default they are the fit's. A saved fit needs them.
    step : float or duration, optional
        The time from the beginning of one period to that of the next, which by default is the
        horizon. A longer one makes fewer refits. A shorter one forecasts each row several times.
    level : float, default 0.95
        The coverage of the prediction intervals.
    process : bool, optional
        Whether to forecast the correlated process too, as `predict(process=True)` does. By default
        that is done if the fit has `correlation=` or `nei.auto()`.
    warm_start : bool, default True
        Whether, under REML and ML, the search for the smoothing parameters starts where that of
        the previous origin ended. Under other methods it always starts afresh.
    **arguments
        For other `data`, the arguments that have a value for each row, such as `weights`, `offset`
        and `subset`. Also any argument that a saved fit lacks, such as `functions`.

    Returns
    -------
    Backtest
        A frame of the forecasts, with methods that score them. It is NaN outside the periods, and
        with a warning where a forecast failed. A family without a distribution has no intervals
        or CRPS.

    See Also
    --------
    GAM.cv_predictions : Needs no refits, but is optimistic as a measure of forecasts.

    Examples
    --------
    >>> from gamncv import backtest, datasets, gam, nei
    >>> weather = datasets.load("seattle")
    >>> formula = "temp_max ~ s(doy, bs='cc')"
    >>> fit = gam(formula, weather, method="REML", correlation="corAR1(form=~date)")
    >>> result = backtest(fit, nei.forecast("date", "3D", start="2015-12-20"))
    >>> result.by_horizon()["n"].tolist()
    [4, 4, 4]
    """
    if not isinstance(fit, GAM):
        raise GamError(f"backtest() takes a fit from gam(), not {brief(fit)}.")
    if not isinstance(nei, Forecast):
        raise NeighbourhoodError(
            f"backtest() needs periods from nei.forecast(along, horizon, start), not {brief(nei)}."
        )
    critical_value(level)
    check_flag("process", process)
    check_flag("warm_start", warm_start)
    history, model = History.of(fit, nei.along, data, arguments), fit._estimate.model
    column = find_column(history.frame, nei.along).reset_index(drop=True)
    times = quantity(column.dropna())
    periods = nei.periods(times, step)
    if (cause := why_no_process(model)) and (has_process(model) or not model.choice):
        if process:
            raise GamError(f"process=True cannot be used, because {cause}.")
        if process is None and has_process(model):
            warn(f"The forecasts are of the mean alone, because {cause}, or give process=False.")

    refits, frames, dated = Refits(history, warm_start), [], times.index.to_numpy()
    for past, period in periods:
        past, period = np.sort(dated[past]), dated[period]
        if len(period := period[history.eligible[period]]):
            frames.append(refits.forecast(times, past, period, level, process is None or process))
    if not frames:
        raise GamError(f"No row in the periods of {nei!r} takes part in the fit. Start earlier.")
    table = pd.concat(frames).rename_axis("row").reset_index().drop_duplicates(["row", "origin"])
    refits.report(table)
    table.insert(3, "horizon", _horizons(nei, table["time"], table["origin"]))
    whole = {key: "Int64" for key in ("origin", "horizon") if table[key].dtype.kind in "iu"}
    every = pd.DataFrame({"row": column.index, "time": times.reindex(column.index)})
    table = every.merge(table.drop(columns="time").astype(whole), "left", "row")
    result = Backtest(table.set_axis(history.frame.index[table.pop("row").to_numpy()]))
    result.attrs = {"along": nei.along, "response": model.design.response, "level": level}
    return result


def _horizons(nei: Forecast, time: pd.Series, origin: pd.Series) -> Any:
    """Days are those of the calendar, and equal differences of floats are made exactly equal."""
    if is_time(time) and isinstance(nei.horizon, Duration):
        ticks = clock(time, nei.horizon.calendar) - clock(origin, nei.horizon.calendar)
        return ticks.astype("timedelta64[us]")
    if time.dtype.kind != "f":
        return time - origin
    horizon = time.astype(float) - origin.astype(float)
    rounding = max(8 * np.finfo(time.dtype).eps * time.abs().max(), 1e-12 * horizon.max())
    return horizon.round(-int(np.ceil(np.log10(rounding))) - 1)


class Refits:
    """One origin after another, with a record of what went wrong at each."""

    def __init__(self, history: History, warm_start: bool) -> None:
        self.history, self.warm_start = history, warm_start
        self.last: GAM | None = None
        self.size, self.count = 0, 0
        self.failures: list[tuple[Any, GamError]] = []
        self.warnings: dict[str, list[str]] = defaultdict(list)

    def forecast(
        self, times: pd.Series, past: Index, period: Index, level: float, process: bool
    ) -> pd.DataFrame:
        """On the positions of the period's rows."""
        numbers, seen = np.full((len(period), len(NUMBERS)), np.nan), past
        self.count += 1
        try:
            with silenced(), intermediate_fits():
                fit = self._fit(past)
                seen = past[rows_used(fit)]
                numbers = self.history.forecast(fit, period, level, process)
        except OutOfMemoryError:
            raise
        except GamError as error:
            self.failures.append((times.loc[seen].max(), error))
        table = pd.DataFrame(numbers, period, NUMBERS)
        table.insert(0, "time", times.loc[period])
        table.insert(1, "origin", times.loc[seen].max())
        return table

    def _fit(self, past: Index) -> GAM:
        """A warm start that fails, or does not converge, gives way to a cold one.

        Cross validation often has several minima, and a warm start may end in another than the
        user's own call would. So only the likelihood criteria have one.
        """
        if self.last is not None and len(past) == self.size:
            return self.last
        fit = None
        if self.warm_start and self.last is not None and self.last._estimate.method.marginal:
            with suppress(GamError):
                fit = self.history.refit(past, self.last.sp)
        if fit is None or not fit.converged:
            fit = self.history.refit(past, None)
        for message, _ in fit._estimate.warnings:
            self.warnings[re.sub(r"[-+.,\de]*\d", "", message)].append(message)
        self.last, self.size = fit, len(past)
        return fit

    def report(self, table: pd.DataFrame) -> None:
        if len(self.failures) == self.count:
            origin, error = self.failures[-1]
            raise FitError(f"No origin gave a forecast. At the last, {origin}: {error}") from error
        if messages := list(self._messages(table)):
            warn("\n".join(messages))

    def _messages(self, table: pd.DataFrame) -> Iterator[str]:
        if self.failures:
            origin, error = self.failures[-1]
            yield (
                f"{len(self.failures):,} of {self.count:,} origins gave no forecasts, so their "
                f"rows are NaN and are not scored. A later start may help. At {origin}: {error}"
            )
        failed = table["origin"].isin([origin for origin, _ in self.failures])
        if lost := int((table["fit"].isna() & table["observed"].notna() & ~failed).sum()):
            yield (
                f"There is no forecast for {rows(lost)}, because a covariate is missing or is at a "
                "level that the past lacks. They are NaN and are not scored. Fill in the "
                "covariate, or merge rare levels."
            )
        kinds = sorted(self.warnings.values(), key=len, reverse=True)
        for found in kinds[:MOST_MESSAGES]:
            yield f"{len(found):,} of {self.count:,} refits warned like this: {found[-1]}"
        if others := len(kinds[MOST_MESSAGES:]):
            yield f"There were {others} other kinds of warning. See them with fit.update(data=...)."
