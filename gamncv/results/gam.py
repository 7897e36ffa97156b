"""The fitted model that `gam()` returns."""

from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation import Correlation
from gamncv.errors import GamError, without_numpy_warnings
from gamncv.families import Family
from gamncv.formula import is_dask
from gamncv.formula.design import axis_scales
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import critical_value
from gamncv.inference.random_effects import group_covariances
from gamncv.io import FilePath, save
from gamncv.io.archive import as_path
from gamncv.io.schema import stored
from gamncv.nei import Neighbourhood, auto
from gamncv.nei.automatic import Dependence
from gamncv.results.anova import compare_nested
from gamncv.results.calls import (
    check_count,
    check_flag,
    check_numbers,
    check_text,
    generator,
    public_methods,
)
from gamncv.results.checks import Check, check
from gamncv.results.distributed_lags import DistributedLags
from gamncv.results.extrapolation import marked, without_refused_levels
from gamncv.results.groups import require_groups
from gamncv.results.influence import influence_table
from gamncv.results.predict import (
    aligned,
    all_but,
    check_options,
    excluded_labels,
    predict,
)
from gamncv.results.predictive import Predictive, new_frame
from gamncv.results.process import predict_with_process, process_table, simulate, with_process
from gamncv.results.ratios import exponentiated
from gamncv.results.refitting import Call
from gamncv.results.residuals import residuals
from gamncv.results.saving import to_save
from gamncv.results.summary import Summary, summarize
from gamncv.results.survival import hazard_residuals, survival
from gamncv.results.tables import concurvity_table, correlation_table, variance_table
from gamncv.results.term_estimates import random_effects_table
from gamncv.results.tests import anova_table, interval_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("gam", "fit=_estimate call=_call", fit=True)
@without_numpy_warnings
@public_methods
class GAM(DistributedLags):
    """A fitted generalized additive model, as returned by `gam()`.

    >>> from gamncv import datasets, gam
    >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), method="REML")
    >>> fit.converged, list(fit.sp.index)
    (True, ['s(temp)', 's(ibh)'])
    """

    def __init__(self, estimate: Estimate, call: Call | None = None) -> None:
        self._estimate, self._call = estimate, call

    def __repr__(self) -> str:
        formulas = "; ".join(self._estimate.model.design.formulas)
        state = "" if self.converged else ", not converged"
        return f"<GAM {formulas}: {self.family.name}, {self.method}, edf {self.edf:.2f}{state}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def family(self) -> Family:
        """The family, with whatever it learned from the response, such as its categories."""
        return self._estimate.model.family

    @property
    def method(self) -> str:
        """The criterion that was minimized, such as "NCV" or "UBRE"."""
        return self._estimate.criterion_name

    @property
    def nei(self) -> Neighbourhood:
        """The neighbourhoods, as a description that can be given to another fit."""
        return self._estimate.model.nei

    @property
    def dependence(self) -> Dependence | None:
        """What `nei.auto()` found: the probability of each process, seasons, and more.

        It is None for other fits.

        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("temp_max ~ s(day, k=40)", datasets.load("seattle"), nei=nei.auto("date"))
        >>> fit.dependence.periods
        ()
        """
        choice = self._estimate.model.choice
        return deepcopy(choice.dependence) if choice else None

    @property
    def correlation(self) -> Correlation | None:
        """Under GCCV, the correlation of the fitted rows' errors. Another fit can be given it.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(doy)", datasets.load("ozone"), method="GCCV", correlation="estimate")
        >>> fit.correlation.toarray()[0, :3].round(2).tolist()
        [1.0, 0.55, 0.26]
        """
        return self._estimate.method.correlation

    @property
    def n(self) -> int:
        """The number of rows that took part: those that are complete and have a positive weight."""
        return self._estimate.posterior.n

    @property
    def coef(self) -> pd.Series:
        """The coefficients, in mgcv's parameterization and with its labels."""
        names = list(self._estimate.model.design.names)
        return pd.Series(self._estimate.beta, names, name="coef", copy=True)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, on mgcv's scale and with its labels."""
        labels = list(self._estimate.model.design.sp_labels)
        return pd.Series(self._estimate.optimum.fit.sp[: len(labels)], labels, name="sp", copy=True)

    @property
    def anisotropy(self) -> pd.Series:
        """By term and variable, the factor by which an anisotropic smooth stretches each axis.

        >>> from gamncv import datasets, gam, nei
        >>> ozone = datasets.load("ozone")
        >>> fit = gam("O3 ~ s(temp, ibh, anisotropic=c(1, 0.01))", ozone, nei=nei.auto("doy"))
        >>> fit.anisotropy.tolist()
        [1.0, 0.01]
        """
        found = axis_scales(self._estimate.model.design)
        index = pd.MultiIndex.from_tuples(found, names=["term", "variable"])
        return pd.Series(list(found.values()), index, float, "anisotropy")

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._estimate.posterior.edf.sum())

    @property
    def residual_df(self) -> float:
        """The residual degrees of freedom, n - edf.

        Under GCCV they are n - tr(2 A C - A C A'), for the smoother A and the correlation C.
        """
        return self._estimate.posterior.residual_df

    @property
    def score(self) -> float:
        """The criterion's value: mgcv's `gcv.ubre`."""
        return float(self._estimate.optimum.score)

    @property
    def lower_minimum(self) -> pd.Series | None:
        """The `score` and `edf` of a lower but far rougher minimum that was passed over, if any.

        `Control(prefer_smoother=False)` returns that minimum instead.
        """
        found = self._estimate.optimum.lower_minimum
        return found and pd.Series(found, ["score", "edf"], name="lower_minimum")

    @property
    def ncv_score(self) -> float:
        """The NCV score over `nei`, whether or not it was the criterion."""
        return float(self._estimate.validated().score)

    @property
    def indefinite_folds(self) -> int:
        """How many folds, once dropped, leave an indefinite Hessian."""
        return self._estimate.validated().indefinite

    @property
    def scale(self) -> float:
        """The scale parameter: for a Gaussian response, the residual variance."""
        return float(self._estimate.posterior.scale * self._estimate.reference_variance)

    @property
    def theta(self) -> pd.Series:
        """The family's own parameters on their natural scale, such as nb's theta or tw's power."""
        return pd.Series(self.family.parameters(self._estimate.theta), name="theta", dtype=float)

    @property
    def aic(self) -> float:
        """mgcv's conditional AIC.

        Under REML it allows for the estimation of `sp`, and under GCCV for the correlation.
        """
        return self._estimate.aic

    @property
    def loglik(self) -> float:
        """The log likelihood given all the coefficients. It is NaN for a quasi family or a loss."""
        return self._estimate.loglik

    @property
    def bic(self) -> float:
        """The conditional BIC, on the degrees of freedom that `aic` uses."""
        return float((self.aic / 2 + self.loglik) * np.log(self.n) - 2 * self.loglik)

    @property
    def marginal_loglik(self) -> float:
        """The log likelihood with random effects and smooths integrated out: lme4's `logLik`.

        Under REML it is the restricted one. It is NaN under other methods, or with a `gamma`.

        >>> from gamncv import datasets, gam
        >>> fit = gam("temp_max ~ wet + (1 | weather)", datasets.load("seattle"), method="ML")
        >>> fit.marginal_loglik == -fit.score, fit.marginal_loglik < fit.loglik
        (True, True)
        """
        return self._estimate.marginal.loglik

    @property
    def marginal_aic(self) -> float:
        """lme4's AIC, which counts unpenalized coefficients, variances and other parameters."""
        return self._estimate.marginal.aic

    @property
    def marginal_bic(self) -> float:
        """lme4's BIC, which counts the parameters as `marginal_aic` does."""
        return self._estimate.marginal.bic

    @property
    def nAGQ(self) -> int:
        """The nodes of the quadrature over random effects. It is 1 for the Laplace approximation,
        and 0 for the joint mode, which is exact for a Gaussian response."""
        return self._estimate.method.nodes or 0

    @property
    def singular(self) -> bool:
        """Whether a bar term has a variance of zero, or effects that are perfectly correlated."""
        return any(found.singular for found in group_covariances(self._estimate))

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals."""
        return self._estimate.goodness.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset, and any spread as it was fitted."""
        return self._estimate.goodness.null_deviance

    @property
    def formula(self) -> str | list[str]:
        """The formula as it was written: text, or a list if there are several."""
        first, *others = self._estimate.model.design.formulas
        return [first, *others] if others else first

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum. If not, the fit has warned."""
        return self._estimate.optimum.failure is None

    @property
    def fitted(self) -> Any:
        """Fitted values on the response scale, without any process. Incomplete rows are NaN."""
        if self.family.has_baseline:
            return self.survival()["fit"].rename("fitted")
        return self._responses(self._estimate.eta, "fitted")

    @property
    def cv_predictions(self) -> Any:
        """Each row as predicted without its neighbourhood, on the response scale.

        A row that no fold predicts is NaN, and one that several predict has the mean of their
        linear predictors. Any process takes part, as it is predicted from the other rows.

        As a measure of forecasts it is optimistic, even under `nei.forecast`. The bases, the
        smoothing parameters and any correlation come from all the rows, the predicted ones
        included. `backtest` fits the model again to the past alone.
        """
        return self._responses(self._estimate.held_out_eta, "cv_predictions")

    def residuals(self, type: str | None = None, seed: Any = 0) -> Any:
        """Give the residuals of the fitted rows.

        Parameters
        ----------
        type : str, optional
            One of "deviance", "pearson", "scaled.pearson", "working", "response", "quantile" and
            "normalized". The default is "deviance", or "response" for a loss that has no deviance.
            Quantile residuals are standard normal if the model is right. Normalized residuals are
            the scaled Pearson ones with any modelled correlation taken out. A latent process is
            part of the fit in all but the response residuals. `cox.ph` also has "martingale",
            "schoenfeld" and "score" residuals.
        seed : int or numpy.random.Generator, default 0
            The seed of random residuals: the quantile ones of a discrete response, and the quantile
            and normalized ones of a latent process, which are at one draw of it given the data.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The residuals, on the index of the data. `mvn` gives a column for each response, and
            Schoenfeld's and the score residuals have one for each coefficient.

        See Also
        --------
        check : Examines and plots the residuals.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> len(fit.residuals("quantile"))
        330
        """
        check_text("type", type, "deviance")
        generator(seed)
        if type in self.family.own_residuals:
            return hazard_residuals(self._estimate, str(type))
        found = residuals(self._estimate, type, seed)
        if found.ndim == 1:
            return self._aligned({"residuals": found})
        return self._aligned({f"residuals{k}": column for k, column in enumerate(found.T, 1)})

    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients.

        Parameters
        ----------
        kind : str, optional
            By default it is the one that the bands and tests use. The kinds are "bayesian",
            "frequentist", "jackknife" and "neighbourhood", of which all but the frequentist one
            allow for smoothing bias. Under REML and ML there is also "unconditional", which allows
            for the uncertainty of the smoothing parameters. The default is "correlated" under GCCV,
            and "averaged" where `nei.auto()` has averaged over the correlation.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient.

        See Also
        --------
        coef_samples : Draws with this covariance.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.vcov().shape
        (19, 19)
        """
        check_text("kind", kind, "bayesian")
        names = list(self._estimate.model.design.names)
        root = self._estimate.root(kind)
        return pd.DataFrame(root @ root.T, names, names)

    def confint(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Give confidence intervals for the parametric coefficients.

        They agree with the tests of `summary`, and have the same degrees of freedom.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.
        exponentiate : bool, default False
            Whether to give odds, rate or hazard ratios, with `se` by the delta method. It needs a
            predictor that is a logarithm, as under the logit, log and cloglog links and `cox.ph`.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with its `estimate`, `se`, `lower`, `upper` and `df`.

        See Also
        --------
        variance_components : Intervals for the standard deviations of random effects.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> fit = gam("temp_max ~ wet + (1 | weather)", datasets.load("seattle"), method="REML")
        >>> round(float(fit.confint().loc["(Intercept)", "df"]))
        4
        """
        check_flag("exponentiate", exponentiate)
        table = interval_table(self._estimate, level)
        return exponentiated(self._estimate.model, table)[0] if exponentiate else table

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        exclude: str | Sequence[str] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        weights: Any = None,
        unconditional: bool = False,
        between_groups: bool = False,
        process: bool = False,
        outside: bool = False,
    ) -> Any:
        """Predict for new rows, with standard errors or intervals if they are wanted.

        A random effect at a level that the fit never saw counts as zero, with a warning. A Dask
        frame gives lazy Dask results.

        Parameters
        ----------
        newdata : DataFrame, dict, list of records or Series, optional
            The rows at which to evaluate the fit. By default they are those that were fitted. A
            Series is one row, or the one column that is needed. Dates may be ISO 8601 text.
        type : {"response", "link", "terms", "iterms", "lpmatrix"}, default "response"
            What to predict. "response" is the mean, or for `cox.ph` the chance of surviving to the
            row's time. "link" is the linear predictor. "terms" has a column for each term, without
            the intercept and the offset, and "iterms" is the same with errors that include the
            intercept's. "lpmatrix" is the model matrix.
        se_fit : bool, default False
            Whether to return the standard errors too.
        interval : {"confidence", "prediction"}, optional
            A confidence interval is for the mean. A prediction interval is for a new response, and
            allows for both its noise and the error of the fit.
        level : float, default 0.95
            The coverage of the intervals.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero. Their variables need not be in the data.
        terms : str or list of str, optional
            The labels of the only terms to use. All others are excluded, as is "(Intercept)" unless
            it is listed.
        weights : str, float or array, optional
            The new rows' prior weights or numbers of trials, or the name of such a column. By
            default they come from the column that the fit used.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.
        between_groups : bool, default False
            Whether errors and intervals are for a new group. The variance of a random effect is
            then added wherever it is excluded or its level is new.
        process : bool, default False
            Whether to add the correlated process given the data, which is kriging in space and a
            forecast in time. It needs `correlation=` or `nei.auto()`, and the new rows' times or
            places. A nugget is left out, except from a prediction interval.
        outside : bool, default False
            Whether to add the columns `outside` and `reason`. They mark the rows that have a
            covariate beyond its range in the fit, a new level, or a place on a surface that is far
            from the data. A new level that has no prediction then gives NaN, and not an error.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A row for each row of the data, on its index, with NaN where an input is missing. With
            an `interval`, the columns are `fit`, `lower` and `upper`. With `se_fit`, the result is
            a pair of this and the standard errors.

        See Also
        --------
        conditional_values : Predictions along a covariate, without building the rows.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> found = fit.predict({"temp": [60, 80], "ibh": 2000}, interval="confidence")
        >>> list(found.columns)
        ['fit', 'lower', 'upper']
        """
        check_options(type, se_fit, interval, level)
        check_flag("unconditional", unconditional)
        check_flag("between_groups", between_groups)
        check_flag("process", process)
        check_flag("outside", outside)
        if outside and newdata is None:
            raise GamError("outside=True compares new rows with the fitted ones. Give newdata.")
        for name, given in {
            "unconditional": unconditional,
            "between_groups": between_groups,
        }.items():
            if given and not (se_fit or interval):
                raise GamError(f"{name}=True widens errors. Add se_fit=True or interval=.")
        if between_groups:
            require_groups(self._estimate.model.design, "between_groups=True")
            if type.endswith("terms"):
                raise GamError("between_groups=True is for type='response' or 'link', not 'terms'.")
        if terms is not None:
            exclude = all_but(self._estimate.model.design, terms, exclude)
        options = type, se_fit, interval, level, exclude
        others = {"weights": weights, "between_groups": between_groups, "process": process}
        if unconditional:
            wider = GAM(self._given(unconditional))
            return wider.predict(newdata, *options, **others, outside=outside)
        if is_dask(newdata):
            from gamncv.cluster.workers import by_partition

            if pd.api.types.is_list_like(weights):
                raise GamError("With a Dask frame, weights= must be a number or a column's name.")
            others["outside"] = outside
            return by_partition(lambda rows: self.predict(rows, *options, **others), newdata)
        if outside:
            model = self._estimate.model
            frame = new_frame(model, newdata, weights)
            excluded = excluded_labels(model.design, exclude)
            known = without_refused_levels(model.design, frame, excluded)
            return marked(self.predict(known, *options, **others), self._estimate, frame, excluded)
        if process:
            return predict_with_process(self._estimate, newdata, *options, weights, between_groups)
        if self.family.has_baseline and type == "response" and interval != "prediction":
            found = survival(self._estimate, newdata, None, level, exclude)
            result = found[["fit", "lower", "upper"]] if interval else found["fit"]
            return (result, found["se"].rename("fit")) if se_fit else result
        if interval == "prediction":
            return Predictive.at(self._estimate, newdata, exclude, between_groups).interval(
                level, weights
            )
        return predict(self._estimate, newdata, *options, between_groups)

    def simulate(
        self,
        nsim: int = 1,
        newdata: Any = None,
        *,
        seed: Any = None,
        weights: Any = None,
        process: bool | str = False,
        uncertainty: bool = False,
    ) -> pd.DataFrame:
        """Simulate responses from the fitted distribution.

        Parameters
        ----------
        nsim : int, default 1
            The number of simulated data sets.
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws.
        weights : str, float or array, optional
            The new rows' prior weights or numbers of trials, or the name of such a column. By
            default they come from the column that the fit used.
        process : {False, True, "new"}, default False
            By default the rows are independent. With True each data set is a correlated path or
            field given the data, and with "new" it is one that is drawn afresh.
        uncertainty : bool, default False
            Whether each data set has its own draw of the coefficients.

        Returns
        -------
        pandas.DataFrame
            A column for each data set, on the index of the data.

        See Also
        --------
        fitted_samples : Draws of the mean, which show the error of the fit.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.simulate(5, seed=1).shape
        (330, 5)
        """
        check_count("nsim", nsim, self.n if newdata is None else 1)
        generator(seed)
        check_flag("uncertainty", uncertainty)
        return simulate(self._estimate, nsim, newdata, seed, weights, process, uncertainty)

    def process_estimates(self, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the correlated process alone, on the scale of the linear predictor.

        It leaves out any nugget, and any weights or variance function.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Times or places, with their groups. By default they are the fit's distinct sites.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The groups and the coordinates, and then `estimate`, `se`, `lower` and `upper`.

        See Also
        --------
        predict : With `process=True`, the sum of the process and the rest of the model.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> ozone = datasets.load("ozone")
        >>> fit = gam("O3 ~ temp", ozone, method="REML", correlation="corAR1(form=~doy)")
        >>> list(fit.process_estimates({"doy": [391, 392]}).columns)
        ['doy', 'estimate', 'se', 'lower', 'upper']
        """
        return process_table(self._estimate, newdata, level)

    def plot_process(self, newdata: Any = None, level: float = 0.95, ax: Any = None) -> "Figure":
        """Draw the process: a series with its band, or a map beside that of its standard error.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Times or places, such as a grid, with their groups. By default they are the fit's.
        level : float, default 0.95
            The coverage of the bands.
        ax : Axes or list of Axes, optional
            One for each series, or two for each map. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels, for at most 12 groups.

        See Also
        --------
        process_estimates : The numbers that are drawn.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> ozone = datasets.load("ozone")
        >>> fit = gam("O3 ~ temp", ozone, "poisson", "REML", correlation="corAR1(form=~doy)")
        >>> len(fit.plot_process().axes)
        1
        """
        from gamncv.results.plots.process import plot_process

        errors = with_process(self._estimate, "plot_process()").model.errors
        assert errors is not None
        return plot_process(self.process_estimates(newdata, level), errors.structure, ax)

    def cdf(self, y: Any, newdata: Any = None, *, weights: Any = None) -> pd.Series:
        """Give the fitted probability that the response is at most `y`.

        Parameters
        ----------
        y : float or array
            One value for all the rows, or one for each.
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.
        weights : str, float or array, optional
            The new rows' prior weights or numbers of trials, or the name of such a column. By
            default they come from the column that the fit used.

        Returns
        -------
        pandas.Series
            The probabilities, on the index of the data.

        See Also
        --------
        quantile : The inverse of this function.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> above = 1 - fit.cdf(20, {"temp": [90], "ibh": [1000]})
        """
        return Predictive.at(self._estimate, newdata).cdf(y, weights)

    def quantile(self, p: Any, newdata: Any = None, *, weights: Any = None) -> Any:
        """Give quantiles of the fitted distribution of the response.

        Parameters
        ----------
        p : float or list of float
            The probabilities.
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.
        weights : str, float or array, optional
            The new rows' prior weights or numbers of trials, or the name of such a column. By
            default they come from the column that the fit used.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The quantile of each row. Several probabilities give a column for each.

        See Also
        --------
        quantiles : Estimates quantiles without assuming a distribution.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.quantile([0.1, 0.9]).shape
        (330, 2)
        """
        check_numbers("p", p, 0.9)
        return Predictive.at(self._estimate, newdata).quantile(p, weights)

    def return_level(self, period: Any, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """For `gevlss`, estimate the level that is exceeded once in so many blocks.

        Parameters
        ----------
        period : float or list of float
            The return period, as a number of blocks. Several become the outer level of the index.
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.
        level : float, default 0.95
            The coverage of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            The columns `fit`, `se`, `lower` and `upper`.

        See Also
        --------
        quantile : The same for any family, without intervals.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> weeks = datasets.load("seattle").resample("7D", on="date")[["wind"]].max()
        >>> fit = gam(["wind ~ 1", "~ 1", "~ 1"], weeks, "gevlss", method="REML")
        >>> list(fit.return_level(100, weeks.head(1)).columns)
        ['fit', 'se', 'lower', 'upper']
        """
        check_numbers("period", period, 100)
        critical_value(level)
        return Predictive.at(self._estimate, newdata).return_level(period, level)

    def survival(self, newdata: Any = None, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """For `cox.ph`, the chance of surviving beyond some times, with confidence intervals.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The subjects, with their strata if the model has any. By default, those of the fit.
        times : array of float, optional
            The times of each subject's curve. By default there is one, the row's own; and with
            Surv(start, stop, event), the chance is that of surviving from its start to its stop.
        level : float, default 0.95
            The coverage of the intervals, which are symmetric in the log of the cumulative hazard.

        Returns
        -------
        pandas.DataFrame
            The columns `fit`, `se`, `lower` and `upper`, on the index of the data. With `times`,
            each label is repeated, and `time` is the first column.

        See Also
        --------
        predict : With `type="link"`, the log of the hazard ratio.

        Examples
        --------
        >>> from gamncv import gam
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "died": [1, 1, 0, 1, 1, 0], "x": [1, 0, 1, 1, 0, 0]}
        >>> fit = gam("Surv(t, died) ~ x", data, "cox.ph", method="REML")
        >>> fit.survival({"x": [0]}, times=[1, 4])["fit"].round(2).tolist()
        [1.0, 0.82]
        """
        return survival(self._estimate, newdata, times, level)

    def update(self, formula: str | Sequence[str] | None = None, **changes: Any) -> "GAM":
        """Fit the model again with some changes. This fit stays as it is.

        Parameters
        ----------
        formula : str or list of str, optional
            The new formula, in which a dot stands for that side of the old one.
        **changes
            Other arguments of the function that made the fit. The rest are as they were given, and
            the data are as they are now. A loaded or pickled fit needs `data` again.

        Returns
        -------
        GAM
            The new fit.

        See Also
        --------
        anova : Compares the two.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), method="REML")
        >>> fit.update(". ~ . + s(ibh)", select=True).formula
        'O3 ~ s(temp) + s(ibh)'
        """
        if self._call is None:
            raise GamError(
                "This fit does not hold the call that made it, as files of formats 1 and 2 do not. "
                "Repeat that call with your changes. Its formula alone would lose such arguments "
                "as method=, knots=, weights= and correlation=."
            )
        return self._call.again(formula, changes)

    def summary(self, level: float | None = None, *, exponentiate: bool = False) -> Summary:
        """Test the terms, and report how the fit was reached.

        Parameters
        ----------
        level : float, optional
            The coverage of confidence intervals to show beside the parametric coefficients.
        exponentiate : bool, default False
            Whether to show those as odds, rate or hazard ratios, as `confint` does. They then have
            intervals, by default of 95%.

        Returns
        -------
        Summary
            It prints like mgcv's summary, and holds its tables as frames.

        See Also
        --------
        anova : Tests each factor as a whole.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> list(fit.summary().smooth.index)
        ['s(temp)', 's(ibh)']
        """
        check_flag("exponentiate", exponentiate)
        return summarize(self._estimate, level, exponentiate)

    def check(
        self,
        along: str | None = None,
        columns: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        metric: str = "euclidean",
        data: Any = None,
    ) -> Check:
        """Check convergence, the sizes of the bases, and the residuals.

        It looks for correlation that the fit does not allow for, whether between neighbours,
        seasonal, negative, or between the series of a panel. It also tests the dispersion, the
        zeros and the tails of the response against those of the family.

        Parameters
        ----------
        along : str, optional
            The column of times along which to look for correlation. By default the check follows
            the fit's neighbourhoods, or else the order of the rows and the covariates of the
            smooths.
        columns : str or list of str, optional
            The coordinates over which to look for spatial correlation.
        by : str or list of str, optional
            Columns that define separate series or fields.
        metric : {"euclidean", "haversine"}, default "euclidean"
            How distance is measured. For "haversine" the columns are longitude and latitude in
            degrees, in that order, and distances are in kilometres.
        data : DataFrame or dict, optional
            The fitted data. They are needed only if the other arguments name a column that neither
            the formula nor `nei` reads.

        Returns
        -------
        Check
            The findings, with a verdict and advice. Print it, or plot it.

        See Also
        --------
        residuals : The residuals themselves.
        influence : The rows that move the fit most.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.check().basis["too_small"].tolist()
        [False]
        """
        return check(self._estimate, auto(along, columns, by, metric), data)

    def anova(self, *others: "GAM") -> pd.DataFrame:
        """Test each whole term given the others, or compare several nested fits.

        Parameters
        ----------
        *others : GAM
            Further fits to the same rows, each of which is compared with the one before. If any
            has a bar term or a correlation structure, the tests are ratios of marginal likelihoods,
            and the models are refitted by ML unless REML can compare them. Otherwise they are
            mgcv's approximate tests of deviance, which assume that the rows are independent.

        Returns
        -------
        pandas.DataFrame
            For one fit, a row for each term with its `kind`, `edf`, `ref_df`, `statistic` and
            `p_value`, and with bar terms or clusters its `denominator_df`. The statistic is F if
            the scale is estimated, and otherwise chi-squared. For several fits, a row for each with
            its `residual_df` and `residual_deviance`, their changes `df` and `deviance`, a
            `statistic` and a `p_value`. Likelihood ratios add the number of `parameters`, the
            marginal `loglik`, `aic` and `bic`, and the `method` and `nAGQ` that gave them.

        See Also
        --------
        compare : Ranks fits that need not be nested, and allows for correlation.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("temp_max ~ s(doy) + weather", datasets.load("seattle"), nei=nei.auto("date"))
        >>> int(fit.anova().loc["weather", "ref_df"])
        4
        """
        if not all(isinstance(other, GAM) for other in others):
            raise GamError("anova() takes other fits, each as an argument of its own.")
        if others:
            return compare_nested([fit._estimate for fit in (self, *others)])
        return anova_table(self._estimate)

    def concurvity(self, full: bool = True) -> pd.DataFrame:
        """Measure how far the other terms of its linear predictor could mimic each term.

        Parameters
        ----------
        full : bool, default True
            Whether to set each term against all the others together. If False, there is a row for
            each `term` and each single `other`.

        Returns
        -------
        pandas.DataFrame
            Shares from 0 to 1, as in mgcv. `worst` is the most for any coefficients, `observed` is
            for the fitted ones, and `estimate` is over the whole basis.

        See Also
        --------
        check : Other diagnostics.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibt)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> print(fit.concurvity().loc["s(temp)", "worst"].round(1))
        0.8
        """
        return concurvity_table(self._estimate, full)

    def influence(self, by: str = "row") -> pd.DataFrame:
        """Measure what dropping each row, or each fold, does to the fit.

        Parameters
        ----------
        by : {"row", "fold"}, default "row"
            What is dropped. A fold has the label of the first row that it predicts.

        Returns
        -------
        pandas.DataFrame
            `leverage` is the dropped rows' share of the effective degrees of freedom.
            `cooks_distance` is the squared move of the whole fit over its variance. `dffits` is the
            largest move of a predicted row's linear predictors, in standard errors. The last two
            are NaN if a coefficient would be left without data.

        See Also
        --------
        cv_predictions : The predictions without each neighbourhood.

        Examples
        --------
        >>> import numpy as np
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> bool(np.isclose(fit.influence()["leverage"].sum(), fit.edf))
        True
        """
        return influence_table(self._estimate, by)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Express each smoothing parameter as a standard deviation, as mgcv's `gam.vcomp` does.

        That of a random effect is the spread of its coefficients.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            The columns `std_dev`, `lower` and `upper`. An estimated scale has the last row. The
            intervals need REML or ML and a smoothing parameter that was estimated, and are NaN
            otherwise.

        See Also
        --------
        random_effects : The effect of each group.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> ozone = datasets.load("ozone").assign(week=lambda d: d.doy // 7)
        >>> fit = gam("O3 ~ temp + s(factor(week), bs='re')", ozone, method="REML")
        >>> list(fit.variance_components().index)
        ['s(factor(week))', 'scale']
        """
        return variance_table(self._estimate, level)

    def correlation_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters of a process or variance function, and correlations of random effects.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with nlme's name, and the columns `estimate`, `lower` and
            `upper`. A latent process has its `std_dev` first. Fixed parameters have no interval.
            Without such a model there are no rows.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> weather = datasets.load("seattle")
        >>> fit = gam("temp_max ~ s(doy)", weather, method="REML", correlation="corAR1()")
        >>> print(fit.correlation_parameters().loc["Phi", "estimate"].round(1))
        0.7
        """
        return correlation_table(self._estimate, level, effects=True)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's random intercepts and slopes, with their standard errors.

        The errors include those of the rest of the model, which lme4's conditional ones do not.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each term and group, with the columns `term`, `group`, `estimate`, `se`,
            `lower` and `upper`.

        See Also
        --------
        variance_components : The standard deviations of the effects.
        smooth_estimates : Random curves.

        Examples
        --------
        >>> from gamncv import datasets, gam
        >>> weather = datasets.load("seattle")
        >>> fit = gam("temp_max ~ s(doy) + (1 | weather)", weather, method="REML")
        >>> fit.random_effects()["group"].tolist()
        ['drizzle', 'fog', 'rain', 'snow', 'sun']
        """
        return random_effects_table(self._estimate, level)

    def save(self, path: FilePath, *, rows: bool = True) -> None:
        """Write the fit to a file, which opens in every later release.

        If writing fails, any file that was there stays as it was.

        Parameters
        ----------
        path : str or path
            The file.
        rows : bool, default True
            Whether to keep the training rows. Without them the loaded fit still predicts,
            summarizes and plots, but it has no residuals or other results by row.

        See Also
        --------
        load : Opens the file.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.save("ozone.gam")  # doctest: +SKIP
        """
        as_path(path)
        save(self._to_save(rows), path)

    def _to_save(self, rows: bool) -> "GAM":
        estimate = to_save(self._estimate, rows)
        whole = rows and self._estimate is estimate
        return GAM(estimate, self._call and self._call.to_save(estimate, whole))

    def _local_fitted(self) -> pd.Series:
        """Fitted values at the rows in this process: all of them, or a sample of a Dask frame."""
        sample, estimate = self._estimate.model.data.sample.table, self._estimate
        fit = self.family.response(estimate.eta, estimate.theta)["fit"]
        return aligned(fit[:, None], sample.complete, sample.index, ["fit"])

    def _responses(self, eta: Array, name: str) -> Any:
        with np.errstate(all="ignore"):
            columns = self.family.response(eta, self._estimate.theta)
        return self._aligned({name: columns["fit"]} if list(columns) == ["fit"] else columns)

    def _aligned(self, columns: dict[str, Array]) -> Any:
        sample = self._estimate.model.data.whole.table
        values = np.column_stack(list(columns.values()))
        return aligned(values, sample.complete, sample.index, list(columns))
