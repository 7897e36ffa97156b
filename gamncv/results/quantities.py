"""The methods of a fit that give the numbers of a report, each as a tidy frame."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from gamncv.errors import without_numpy_warnings
from gamncv.inference.quantity import Inference
from gamncv.results.calls import public_methods
from gamncv.results.derived import derived
from gamncv.results.effects import Effects
from gamncv.results.estimands import Estimands
from gamncv.results.refitting import Call
from gamncv.results.slopes import slopes


@without_numpy_warnings
@public_methods
class Quantities(Effects):
    """A base of `GAM`."""

    _call: Call | None

    def average(
        self,
        newdata: Any = None,
        total: bool = False,
        *,
        by: Any = None,
        weights: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        population: bool = False,
        process: bool | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean or the total of the predictions, with a confidence interval.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows over which to average. By default they are those that were fitted.
        total : bool, default False
            Whether to add up the weighted predictions, rather than take their weighted mean.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result. With the fitted rows, they may be any
            columns of the data that the fit was given.
        weights : str, float or array, optional
            The weight of each row, such as the area of a cell or a number of trials. By default
            all are 1, whatever prior weights the fit had.
        at : dict, optional
            One value or several for some columns. Every row is set to each combination in turn.
        type : {"response", "link"}, default "response"
            The scale of the predictions.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero.
        population : bool, default False
            Whether to integrate over the random effects and any latent process, allowing for the
            errors of their variances. By default each row has its own group's effects.
        process : bool, optional
            Whether to add the correlated process given the data, as `predict` does. The intervals
            are then by draws. If it is not given, a latent process is left out with a warning.
        level : float, default 0.95
            The coverage of the confidence intervals.
        simultaneous : bool, default False
            Whether all the intervals are to hold together.
        draws : int, optional
            The number of draws of the coefficients. By default the delta method is used instead.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns `term` (what is predicted), `quantity`, `estimate`, `se`, `lower` and
            `upper`, and then those of `at` and `by`. A response with categories has a `term` for
            the probability of each.

        See Also
        --------
        contrast : The difference or ratio of two of these.
        draw : Plots the result.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> weather = datasets.load("seattle").assign(year=lambda d: d.date.dt.year)
        >>> formula = "wet ~ factor(year) + s(doy, bs='cc') + s(wind)"
        >>> fit = gam(formula, weather, "binomial", nei=nei.window(3))
        >>> fit.average(total=True, by="year")["estimate"].round().tolist()  # wet days
        [177.0, 152.0, 150.0, 144.0]
        """
        which, how = (at, type, exclude, population, process), (level, simultaneous, seed, draws)
        estimands = self._estimands(unconditional, *which, Inference(*how))
        return estimands.average(newdata, by, weights, total)

    def contrast(
        self,
        a: Any,
        b: Any,
        ratio: bool | str = False,
        *,
        newdata: Any = None,
        total: bool = False,
        by: Any = None,
        weights: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        population: bool = False,
        process: bool | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Compare the mean prediction under `a` with that under `b`.

        Parameters
        ----------
        a : DataFrame or dict
            Some rows, or values to set in every row. A value may also be an array with one entry
            for each row, or a function of the column. An empty dict leaves the rows as they are.
        b : DataFrame or dict
            The same, for what is subtracted or divided by. If only one of the two is a frame, the
            other's values are set in its rows.
        ratio : {False, True, "odds"}, default False
            Whether to give the difference of the two means, their ratio, or their odds ratio.
        newdata : DataFrame or dict, optional
            The rows in which two dicts set their values. By default they are the fitted ones.
        total : bool, default False
            Whether to add up the weighted predictions, rather than take their weighted mean.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result. With the fitted rows, they may be any
            columns of the data that the fit was given.
        weights : str, float or array, optional
            The weight of each row, such as the area of a cell or a number of trials. By default
            all are 1, whatever prior weights the fit had.
        at : dict, optional
            One value or several for some columns. Every row is set to each combination in turn.
        type : {"response", "link"}, default "response"
            The scale of the predictions.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero.
        population : bool, default False
            Whether to integrate over the random effects and any latent process, allowing for the
            errors of their variances. By default each row has its own group's effects.
        process : bool, optional
            Whether to add the correlated process given the data, as `predict` does. The intervals
            are then by draws. If it is not given, a latent process is left out with a warning.
        level : float, default 0.95
            The coverage of the confidence intervals.
        simultaneous : bool, default False
            Whether all the intervals are to hold together. The p-values are then adjusted too.
        draws : int, optional
            The number of draws of the coefficients. By default the delta method is used instead.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns of `average`, with a `p_value` for no difference after `upper`.

        See Also
        --------
        pairwise : Every pair of a factor's levels.
        slopes : The effect of a small change.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> weather = datasets.load("seattle").assign(year=lambda d: d.date.dt.year)
        >>> formula = "wet ~ factor(year) + s(doy, bs='cc') + s(wind)"
        >>> fit = gam(formula, weather, "binomial", nei=nei.window(3))
        >>> windier = fit.contrast({"wind": lambda wind: wind + 1}, {})
        >>> windier[["estimate", "lower", "upper"]].round(2).iloc[0].tolist()
        [0.08, 0.06, 0.1]
        """
        which, how = (at, type, exclude, population, process), (level, simultaneous, seed, draws)
        estimands = self._estimands(unconditional, *which, Inference(*how))
        return estimands.contrast(a, b, ratio, newdata, by, weights, total)

    def pairwise(
        self,
        factor: str,
        ratio: bool | str = False,
        *,
        reference: Any = None,
        newdata: Any = None,
        by: Any = None,
        weights: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        population: bool = False,
        process: bool | None = None,
        level: float = 0.95,
        simultaneous: bool = True,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Contrast the levels of a factor in pairs, with intervals that hold together.

        Parameters
        ----------
        factor : str
            The column, which is set to each of its levels in every row.
        ratio : {False, True, "odds"}, default False
            Whether to give the difference of the two means, their ratio, or their odds ratio.
        reference : str or number, optional
            The level with which the others are compared. By default every pair is.
        newdata : DataFrame or dict, optional
            The rows over which to average. By default they are those that were fitted.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result. With the fitted rows, they may be any
            columns of the data that the fit was given.
        weights : str, float or array, optional
            The weight of each row, such as the area of a cell or a number of trials. By default
            all are 1, whatever prior weights the fit had.
        at : dict, optional
            One value or several for some columns. Every row is set to each combination in turn.
        type : {"response", "link"}, default "response"
            The scale of the predictions.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero.
        population : bool, default False
            Whether to integrate over the random effects and any latent process, allowing for the
            errors of their variances. By default each row has its own group's effects.
        process : bool, optional
            Whether to add the correlated process given the data, as `predict` does. The intervals
            are then by draws. If it is not given, a latent process is left out with a warning.
        level : float, default 0.95
            The coverage of the confidence intervals.
        simultaneous : bool, default True
            Whether all the intervals are to hold together. The p-values are then adjusted too.
        draws : int, optional
            The number of draws of the coefficients. By default the delta method is used instead.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns of `contrast`, with the name of each `contrast` before those of `at`.

        See Also
        --------
        differences : The same for whole smooths, on the scale of the link.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> weather = datasets.load("seattle").assign(year=lambda d: d.date.dt.year)
        >>> formula = "wet ~ factor(year) + s(doy, bs='cc') + s(wind)"
        >>> fit = gam(formula, weather, "binomial", nei=nei.window(3))
        >>> fit.pairwise("year", reference=2012)["contrast"].tolist()
        ['2013 - 2012', '2014 - 2012', '2015 - 2012']
        """
        which, how = (at, type, exclude, population, process), (level, simultaneous, seed, draws)
        estimands = self._estimands(unconditional, *which, Inference(*how))
        return estimands.pairwise(factor, ratio, reference, newdata, by, weights)

    def slopes(
        self,
        along: str | Sequence[str],
        newdata: Any = None,
        *,
        by: Any = None,
        weights: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        population: bool = False,
        process: bool | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean slope of the predictions in a column of the data.

        It is per unit of the column, or per day, through every term, transform and offset that
        reads it.

        Parameters
        ----------
        along : str or list of str
            The column. With several, each has its own results.
        newdata : DataFrame or dict, optional
            The rows over which to average. By default they are those that were fitted.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result. With the fitted rows, they may be any
            columns of the data that the fit was given.
        weights : str, float or array, optional
            The weight of each row, such as the area of a cell or a number of trials. By default
            all are 1, whatever prior weights the fit had.
        at : dict, optional
            One value or several for some columns. Every row is set to each combination in turn.
        type : {"response", "link"}, default "response"
            The scale of the predictions.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero.
        population : bool, default False
            Whether to integrate over the random effects and any latent process, allowing for the
            errors of their variances. By default each row has its own group's effects.
        process : bool, optional
            Whether to add the correlated process given the data, as `predict` does. The intervals
            are then by draws. If it is not given, a latent process is left out with a warning.
        level : float, default 0.95
            The coverage of the confidence intervals.
        simultaneous : bool, default False
            Whether all the intervals are to hold together. The p-values are then adjusted too.
        draws : int, optional
            The number of draws of the coefficients. By default the delta method is used instead.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns of `contrast`, with `along` after `quantity`.

        See Also
        --------
        derivatives : The slopes of single smooths, on the scale of the link.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> weather = datasets.load("seattle").assign(year=lambda d: d.date.dt.year)
        >>> formula = "wet ~ factor(year) + s(doy, bs='cc') + s(wind)"
        >>> fit = gam(formula, weather, "binomial", nei=nei.window(3))
        >>> fit.slopes("wind")["estimate"].round(2).tolist()
        [0.08]
        """
        which, how = (at, type, exclude, population, process), (level, simultaneous, seed, draws)
        estimands = self._estimands(unconditional, *which, Inference(*how))
        return slopes(estimands, along, newdata, by, weights)

    def derived(
        self,
        function: Callable[[Any], Any],
        newdata: Any = None,
        *,
        total: bool = False,
        by: Any = None,
        weights: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        population: bool = False,
        process: bool | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        draws: int = 1000,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate any function of the predictions, with an interval from draws of them.

        Parameters
        ----------
        function : callable
            It is given a Series of predictions on the index of the rows. With `by` or `at`, the
            Series has their means, and is indexed by those columns. A response with categories
            gives a frame. It returns a number or a date, or a list, dict or Series of them.
        newdata : DataFrame or dict, optional
            The rows over which to average. By default they are those that were fitted.
        total : bool, default False
            Whether to add up the weighted predictions, rather than take their weighted mean.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result. With the fitted rows, they may be any
            columns of the data that the fit was given.
        weights : str, float or array, optional
            The weight of each row, such as the area of a cell or a number of trials. By default
            all are 1, whatever prior weights the fit had.
        at : dict, optional
            One value or several for some columns. Every row is set to each combination in turn.
        type : {"response", "link"}, default "response"
            The scale of the predictions.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero.
        population : bool, default False
            Whether to integrate over the random effects and any latent process, allowing for the
            errors of their variances. By default each row has its own group's effects.
        process : bool, optional
            Whether to add the correlated process given the data, as `predict` does. The intervals
            are then by draws. If it is not given, a latent process is left out with a warning.
        level : float, default 0.95
            The coverage of the confidence intervals.
        simultaneous : bool, default False
            Whether all the intervals are to hold together.
        draws : int, default 1000
            The number of draws of the coefficients.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns of `average`, with the function's name as the `quantity`, and then the
            labels of its results. The `estimate` is its value at the fitted coefficients.

        See Also
        --------
        fitted_samples : The draws themselves.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> weather = datasets.load("seattle").assign(year=lambda d: d.date.dt.year)
        >>> formula = "wet ~ factor(year) + s(doy, bs='cc') + s(wind)"
        >>> fit = gam(formula, weather, "binomial", nei=nei.window(3))
        >>> driest = fit.derived(lambda wet: wet.idxmin(), at={"doy": range(150, 260, 5)})
        >>> driest["estimate"].tolist()
        [205.0]
        """
        which, how = (at, type, exclude, population, process), (level, simultaneous, seed, draws)
        estimands = self._estimands(unconditional, *which, Inference(*how))
        return derived(estimands, function, newdata, by, weights, total)

    @property
    def _data(self) -> Any:
        """What the fit was given, if it still has that."""
        return self._call.arguments.get("data") if self._call else None

    def _estimands(self, unconditional: bool, *options: Any) -> Estimands:
        return Estimands.of(self._given(unconditional), self._data, *options)
