"""The methods of a fit for distributed lags."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gamncv.inference.quantity import Inference
from gamncv.results.calls import check_inference, check_switch, public_methods
from gamncv.results.exposures import Exposure, needs_all_terms
from gamncv.results.quantities import Quantities
from gamncv.results.scenarios import Groups


@public_methods
class DistributedLags(Quantities):
    """A base of `GAM`."""

    def relative_risk(
        self,
        exposure: str,
        reference: float | str,
        *,
        at: Any = None,
        lag: Any = None,
        type: str = "cumulative",
        given: Mapping[str, Any] | None = None,
        newdata: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate the effect of a lagged exposure against a reference value.

        It takes in every term that reads the exposure's matrix. A log link or a Cox model gives a
        relative risk (a ratio, for an amount), a logit an odds ratio, and the identity a
        difference.

        Parameters
        ----------
        exposure : str
            The matrix of histories, or the column from which `lags` made it.
        reference : float or "minimum"
            The exposure to compare with. "minimum" is that of least risk over all lags, between
            the 1st and 99th percentiles. The intervals take it as known.
        at : float or array, optional
            The exposures. By default they are 100 values across the range.
        lag : float, range or list, optional
            The lags that count, so that 3 is that lag alone and range(4) is 0 to 3. By default all.
        type : {"cumulative", "by_lag", "accumulated"}, default "cumulative"
            One effect over those lags, the effect at each, or the effect up to each.
        given : dict, optional
            One value or several for columns that modify the effect. By default a factor takes each
            level in turn.
        newdata : DataFrame or dict, optional
            Rows from which to read the lags, levels and range, as a fit without its rows needs.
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
            `term`, `quantity`, `estimate`, `se`, `lower` and `upper`; then the exposure, `lag`
            unless the type is cumulative, any modifiers, and `reference` if it was found.

        See Also
        --------
        lags : Makes the matrices.

        Examples
        --------
        >>> from gamncv import datasets, gam, lags, nei
        >>> weather = lags(datasets.load("seattle"), "wind", 3, along="date")
        >>> formula = "wet ~ s(lag, by=wind_lags, k=3) + s(doy, bs='cc')"
        >>> fit = gam(formula, weather, "binomial", nei=nei.auto("date"))
        >>> fit.relative_risk("wind", 3, at=5)["estimate"].round(1).tolist()
        [1.7]
        """
        check_inference(how := Inference(level, simultaneous, seed, draws))
        found = self._exposure(exposure, newdata, unconditional, whole=False)
        return found.relative_risk(reference, at, lag, type, {} if given is None else given, how)

    def attributable(
        self,
        exposure: str,
        reference: float | str,
        *,
        between: Any = None,
        lag: Any = None,
        fraction: bool = False,
        by: Any = None,
        weights: Any = None,
        cases: Any = None,
        newdata: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate the number or fraction of cases that are due to a lagged exposure.

        Of a row's y cases, y (1 - mu0 / mu) are attributable, where mu is its mean and mu0 the
        mean had its past exposures been at the reference. For an amount with the identity link,
        mu - mu0 is.

        Parameters
        ----------
        exposure : str
            The matrix of histories, or the column from which `lags` made it.
        reference : float or "minimum"
            The exposure to compare with, as in `relative_risk`.
        between : pair of float, "above" or "below", optional
            Only exposures in this range count: ends included, with None for no limit. The words
            mean either side of the reference.
        lag : float, range or list, optional
            The lags that count. By default all.
        fraction : bool, default False
            Whether to divide by the number of cases.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result.
        weights : str, float or array, optional
            What multiplies each row's cases, such as a sampling weight.
        cases : str or array, optional
            The number in each row. By default it is the response: for a count or a proportion
            times its prior weight, and for a Cox model the events.
        newdata : DataFrame or dict, optional
            The rows to add up. By default they are those that were fitted.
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
            `term`, `quantity`, `estimate`, `se`, `lower` and `upper`; then the columns of `by`,
            and `reference` if one was found for all rows.

        See Also
        --------
        contrast : Compares expected totals under any two sets of values.

        Examples
        --------
        >>> from gamncv import datasets, gam, lags, nei
        >>> weather = lags(datasets.load("seattle"), "wind", 3, along="date")
        >>> formula = "wet ~ s(lag, by=wind_lags, k=3) + s(doy, bs='cc')"
        >>> fit = gam(formula, weather, "binomial", nei=nei.auto("date"))
        >>> share = fit.attributable("wind", 3, between="above", fraction=True)
        >>> share["estimate"].round(2).tolist()
        [0.1]
        """
        check_inference(how := Inference(level, simultaneous, seed, draws))
        check_switch("fraction", fraction)
        found = self._exposure(exposure, newdata, unconditional, needs_all_terms(self._estimate))
        groups = Groups.of(found.rows, by, weights)
        return found.attributable(reference, between, lag, fraction, groups, cases, how)

    def _exposure(self, name: str, newdata: Any, unconditional: bool, whole: bool) -> Exposure:
        return Exposure.of(self._given(unconditional), self._data, name, newdata, whole)
