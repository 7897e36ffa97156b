"""The methods of a fit for distributed lags, each of which gives a tidy frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gamncv.errors import without_numpy_warnings
from gamncv.inference.quantity import Inference
from gamncv.results.calls import public_methods
from gamncv.results.estimands import check_inference
from gamncv.results.exposures import Exposure
from gamncv.results.quantities import Quantities
from gamncv.results.scenarios import Terms


@without_numpy_warnings
@public_methods
class DistributedLags(Quantities):
    """A base of `GAM`."""

    def relative_risk(
        self,
        exposure: str,
        reference: float | str,
        at: Any = None,
        *,
        by_lag: bool | str = False,
        lags: int | Sequence[int] | None = None,
        given: Mapping[str, Any] | None = None,
        newdata: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate the risk at some values of a lagged exposure, relative to a reference value.

        Parameters
        ----------
        exposure : str
            The matrix column of its history, such as "temp_lags" from `gamncv.lags`, or "temp".
        reference : float or "minimum"
            The value with which others are compared. "minimum" is that of least cumulative risk
            between the exposure's 1st and 99th percentiles, and is then taken as known.
        at : float or list of float, optional
            The values of the exposure. By default they cover its range.
        by_lag : {False, True, "cumulative"}, default False
            By default the risk is cumulative over all the lags. True gives that of each lag, and
            "cumulative" that of all the lags up to each.
        lags : int or list of int, optional
            The only lags that are to count.
        given : dict, optional
            Values of other columns that share a term with the exposure. By default each level of
            a factor has its own results, and a number is at its median.
        newdata : DataFrame or dict, optional
            Rows to take the place of the fitted ones, for a fit that was saved without them.
        level : float, default 0.95
            The coverage of the confidence intervals.
        simultaneous : bool, default False
            Whether all the intervals are to hold together.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns `term`, `quantity`, `estimate`, `se`, `lower` and `upper`, and then the
            exposure, any `lag`, and the `reference`. The quantity is a relative risk, an odds
            ratio, a hazard ratio or a difference, as the link has it.

        See Also
        --------
        attributable : The number of cases that are due to the exposure.

        Examples
        --------
        >>> from gamncv import datasets, gam, lags, nei
        >>> ozone = lags(datasets.load("ozone"), "temp", 3, along="doy")
        >>> fit = gam("O3 ~ te(temp_lags, lag, k=c(5, 3))", ozone, "poisson", nei=nei.window(2))
        >>> fit.relative_risk("temp", 60, at=80, by_lag=True)["lag"].tolist()
        [0.0, 1.0, 2.0, 3.0]
        """
        check_inference(how := Inference(level, simultaneous, seed))
        found = self._exposure(exposure, newdata, unconditional)
        return found.risks(reference, at, lags, by_lag, given, how)

    def attributable(
        self,
        exposure: str,
        reference: float | str,
        between: tuple[float | None, float | None] | None = None,
        *,
        fraction: bool = False,
        newdata: Any = None,
        by: Any = None,
        weights: Any = None,
        level: float = 0.95,
        draws: int | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate how many of the observed cases are due to a lagged exposure.

        Each row's cases are attributed to its own history, against one that is at the reference
        throughout. That is the backward perspective of Gasparrini and Leone (2014).

        Parameters
        ----------
        exposure : str
            The matrix column of its history, such as "temp_lags" from `gamncv.lags`, or "temp".
        reference : float or "minimum"
            As in `relative_risk`.
        between : pair of float, optional
            The range of exposures that count, such as (25, None) for heat. By default all do.
        fraction : bool, default False
            Whether to give the share of all the cases, rather than their number.
        newdata : DataFrame or dict, optional
            The rows, with their observed cases. By default they are those that were fitted.
        by : str, array or list of them, optional
            Columns whose groups of rows each have a result.
        weights : str, float or array, optional
            What each row's response is multiplied by to give its cases.
        level : float, default 0.95
            The coverage of the confidence intervals.
        draws : int, optional
            The number of draws of the coefficients. By default the delta method is used instead.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns of `average`, and the `reference`.

        See Also
        --------
        relative_risk : The risk at each value of the exposure.

        Examples
        --------
        >>> from gamncv import datasets, gam, lags, nei
        >>> ozone = lags(datasets.load("ozone"), "temp", 3, along="doy")
        >>> fit = gam("O3 ~ te(temp_lags, lag, k=c(5, 3))", ozone, "poisson", nei=nei.window(2))
        >>> fit.attributable("temp", 60, (60, None), fraction=True)["quantity"].tolist()
        ['attributable fraction']
        """
        check_inference(how := Inference(level, False, seed, draws))
        found = self._exposure(exposure, newdata, unconditional)
        return found.attributable(reference, between, fraction, by, weights, how)

    def _exposure(self, name: str, newdata: Any, unconditional: bool) -> Exposure:
        return Exposure.of(Terms(self._given(unconditional), (), False), name, newdata, self._data)
