"""The fitted model that `gam()` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation import Correlation
from gamncv.errors import GamError
from gamncv.families import Family
from gamncv.formula import is_dask
from gamncv.inference.anisotropy import factors
from gamncv.inference.estimate import Estimate
from gamncv.nei import Neighbourhood, auto
from gamncv.results.check import Check, check
from gamncv.results.effects import Effects
from gamncv.results.influence import influence_table
from gamncv.results.predict import aligned, predict
from gamncv.results.predictive import Predictive
from gamncv.results.residuals import residuals
from gamncv.results.saving import to_save
from gamncv.results.summary import Summary, summarize
from gamncv.results.tables import variance_table
from gamncv.results.terms import anova_table, concurvity_table
from gamncv.storage import FilePath, save


class GAM(Effects):
    """A fitted generalized additive model, as returned by `gam()`.

    >>> from gamncv import datasets, gam
    >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), method="REML")
    >>> fit.converged, list(fit.sp.index)
    (True, ['s(temp)', 's(ibh)'])
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def __repr__(self) -> str:
        formulas = "; ".join(self._estimate.model.design.formulas)
        state = "" if self.converged else ", not converged"
        return f"<GAM {formulas}: {self.family.name}, {self.method}, edf {self.edf:.2f}{state}>"

    @property
    def family(self) -> Family:
        """With whatever it learned from the response, such as its categories."""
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
    def correlation(self) -> Correlation | None:
        """Under GCCV, that of the errors of the rows that took part. Another fit can be given it.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(doy)", datasets.load("ozone"), method="GCCV", correlation="ar1(0.5)")
        >>> fit.correlation.toarray()[0, :3].tolist()
        [1.0, 0.5, 0.25]
        """
        return self._estimate.method.correlation

    @property
    def n(self) -> int:
        """The rows that took part: those that are complete and have a positive weight."""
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
        return pd.Series(self._estimate.optimum.fit.sp, labels, name="sp", copy=True)

    @property
    def anisotropy(self) -> pd.Series:
        """By term and variable, the factor by which an anisotropic smooth stretches each axis.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp, ibh, anisotropic=c(1, 0.01))", datasets.load("ozone"))
        >>> fit.anisotropy.tolist()
        [1.0, 0.01]
        """
        found = factors(self._estimate.model.design)
        index = pd.MultiIndex.from_tuples(found, names=["term", "variable"])
        return pd.Series(list(found.values()), index, float, "anisotropy")

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._estimate.posterior.edf.sum())

    @property
    def residual_df(self) -> float:
        """n - edf; under GCCV, n - tr[2 A C - A C A'] for the smoother A and correlation C."""
        return self._estimate.posterior.residual_df

    @property
    def score(self) -> float:
        """The criterion's value: mgcv's `gcv.ubre`."""
        return float(self._estimate.optimum.score)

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
        return float(self._estimate.posterior.scale)

    @property
    def theta(self) -> pd.Series:
        """The family's own parameters on their natural scale, such as nb's theta or tw's power."""
        return pd.Series(self.family.parameters(self._estimate.theta), name="theta", dtype=float)

    @property
    def aic(self) -> float:
        """Akaike's criterion. It allows under REML for estimating `sp`, under GCCV for C."""
        return self._estimate.aic

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum. If not, the fit has warned."""
        return self._estimate.optimum.failure is None

    @property
    def fitted(self) -> Any:
        """Fitted values on the response scale, on the data's index. Incomplete rows are NaN."""
        return self._responses(self._estimate.eta, "fitted")

    @property
    def cv_predictions(self) -> Any:
        """Each row as predicted without its neighbourhood, on the response scale.

        A row that no fold predicts is NaN, and one that several predict has the mean of their
        linear predictors.
        """
        return self._responses(self._estimate.held_out_eta, "cv_predictions")

    def residuals(self, type: str | None = None, seed: Any = 0) -> pd.Series:
        """Of type "deviance", "pearson", "scaled.pearson", "working", "response" or "quantile".

        The default is "deviance", or "response" for a loss that has none. Quantile residuals are
        standard normal under the model. For a discrete response they are random, with this seed.
        """
        return self._aligned({"residuals": residuals(self._estimate, type, seed)})

    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `coef`: by default the one that bands and tests use.

        `kind` is "bayesian", "frequentist", "jackknife" or "neighbourhood". All but the
        frequentist one include an allowance for smoothing bias. Under REML and ML there is also
        "unconditional", mgcv's Vc, which allows for the uncertainty of `sp`. Under GCCV the
        default is "correlated", and the frequentist one allows for the correlation too.
        """
        root = self._estimate.root(kind)
        names = list(self._estimate.model.design.names)
        return pd.DataFrame(root @ root.T, names, names)

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        exclude: str | Sequence[str] | None = None,
        *,
        weights: Any = None,
        unconditional: bool = False,
    ) -> Any:
        """One row for each row of `newdata` (by default the fit's data), NaN where it has gaps.

        `type` is "response", "link", "terms" (without the intercept and the offset) or
        "lpmatrix". With `interval="confidence"` the result is a frame of `fit`, `lower` and
        `upper`. With `se_fit` it is a pair: that result, and the standard errors. Terms whose
        labels are in `exclude` count as zero, and need no data. So does a random effect at a level
        that the fit never saw, with a warning.

        `interval="prediction"` is for a new response, around its mean. It allows for the error
        in the linear predictors, and takes the new rows' prior `weights` as `simulate` does.

        Under REML and ML, `unconditional` errors and intervals allow for the uncertainty of `sp`.

        A Dask frame gives lazy Dask results, with the same partitions.
        """
        if unconditional:
            if not (se_fit or interval):
                raise GamError("unconditional=True widens errors. Add se_fit=True or interval=.")
            options = type, se_fit, interval, level, exclude
            return GAM(self._given(unconditional)).predict(newdata, *options, weights=weights)
        if is_dask(newdata):
            from gamncv.cluster.lazy import by_partition

            if np.ndim(weights):
                raise GamError("With a Dask frame, weights= must be a number or a column's name.")
            options = type, se_fit, interval, level, exclude
            return by_partition(lambda rows: self.predict(rows, *options, weights=weights), newdata)
        if interval == "prediction":
            if type != "response" or se_fit:
                raise GamError("A prediction interval is for type='response', without se_fit.")
            return Predictive.at(self._estimate, newdata, exclude).interval(level, weights)
        return predict(self._estimate, newdata, type, se_fit, interval, level, exclude)

    def simulate(
        self, nsim: int = 1, newdata: Any = None, *, seed: Any = None, weights: Any = None
    ) -> pd.DataFrame:
        """Independent draws of the response from the fitted distribution, a column for each set.

        `weights` are the new rows' prior weights or numbers of trials: a number, an array or a
        column's name. By default they come from the column that the fit took its own from.
        """
        return Predictive.at(self._estimate, newdata).simulate(nsim, seed, weights)

    def cdf(self, y: Any, newdata: Any = None, *, weights: Any = None) -> pd.Series:
        """The fitted Pr(Y <= y) at each row, for one y or one for each row."""
        return Predictive.at(self._estimate, newdata).cdf(y, weights)

    def quantile(self, p: Any, newdata: Any = None, *, weights: Any = None) -> Any:
        """The fitted distribution's p quantile at each row; for several p, a column for each."""
        return Predictive.at(self._estimate, newdata).quantile(p, weights)

    def return_level(self, period: Any, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """For `gevlss`, the level exceeded once in `period` blocks: `fit`, `se`, `lower`, `upper`.

        With several periods, the period is the outer level of the index.
        """
        return Predictive.at(self._estimate, newdata).return_level(period, level)

    def summary(self) -> Summary:
        """Tests of the terms, and how the fit was reached. It prints like mgcv's."""
        return summarize(self._estimate)

    def check(
        self,
        along: str | None = None,
        columns: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        metric: str = "euclidean",
        data: Any = None,
    ) -> Check:
        """Convergence, basis sizes and correlation outside the neighbourhoods, with a verdict.

        The arguments say where to look for correlation, as in `nei.auto`. If they name a column
        that neither the formula nor `nei` reads, pass the fit's frame as `data`.

        >>> from gamncv import datasets, gam
        >>> gam("O3 ~ s(temp)", datasets.load("ozone")).check().basis["too_small"].tolist()
        [False]
        """
        return check(self._estimate, auto(along, columns, by, metric), data)

    def anova(self) -> pd.DataFrame:
        """A test of each whole term, such as a factor, given all the others: mgcv's `anova(fit)`.

        The columns are `kind`, `edf`, `ref_df`, `statistic` and `p_value`. The statistic is F if
        the scale is estimated, and otherwise chi-squared. To compare fits, see `compare()`.

        >>> from gamncv import datasets, gam
        >>> fit = gam("temp_max ~ s(doy) + weather", datasets.load("seattle"))
        >>> int(fit.anova().loc["weather", "ref_df"])
        4
        """
        return anova_table(self._estimate)

    def concurvity(self, full: bool = True) -> pd.DataFrame:
        """The share of each term, from 0 to 1, that the rest of its linear predictor could mimic.

        As in mgcv, `worst` is the most for any coefficients, `observed` is for the fitted ones,
        and `estimate` is over the basis. With `full=False` there is a line for each `term` and
        each single `other` that mimics it.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp) + s(ibt)", datasets.load("ozone"))
        >>> print(fit.concurvity().loc["s(temp)", "worst"].round(1))
        0.8
        """
        return concurvity_table(self._estimate, full)

    def influence(self, by: str = "row") -> pd.DataFrame:
        """What dropping each "row" or "fold" does: `leverage`, `cooks_distance` and `dffits`.

        Leverage is the dropped rows' share of the edf. Cook's distance is the squared move of the
        whole fit over its variance, and `dffits` is the largest move of a predicted row's linear
        predictors, in standard errors. Both are NaN if a coefficient would be left without data.
        A fold has the data's label of the first row that it predicts.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"))
        >>> bool(np.isclose(fit.influence()["leverage"].sum(), fit.edf))
        True
        """
        return influence_table(self._estimate, by)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """Each smoothing parameter as a standard deviation: `std_dev`, `lower` and `upper`.

        As in mgcv's `gam.vcomp`, that of a random effect is the spread of its coefficients, and
        an estimated scale has the last row. Intervals need REML or ML and an `sp` that was
        estimated, and are NaN otherwise.

        >>> from gamncv import datasets, gam
        >>> ozone = datasets.load("ozone").assign(week=lambda d: d.doy // 7)
        >>> fit = gam("O3 ~ temp + s(factor(week), bs='re')", ozone, method="REML")
        >>> list(fit.variance_components().index)
        ['s(factor(week))', 'scale']
        """
        return variance_table(self._estimate, level)

    def save(self, path: FilePath, *, rows: bool = True) -> None:
        """Write a file for `gamncv.load`. If that fails, any file that was there stays whole.

        With `rows=False` the training rows are left out. The loaded fit still predicts,
        summarizes and plots, without a rug, but has no residuals or other results by row.
        """
        save(GAM(to_save(self._estimate, rows)), path)

    def _at_hand(self) -> pd.Series:
        """Fitted values at the rows in this process: all of them, or a sample of a Dask frame."""
        sample, estimate = self._estimate.model.data.glimpse.sample, self._estimate
        fit = self.family.response(estimate.eta, estimate.theta)["fit"]
        return aligned(fit[:, None], sample.complete, sample.index, ["fit"])

    def _responses(self, eta: Array, name: str) -> Any:
        with np.errstate(all="ignore"):
            columns = self.family.response(eta, self._estimate.theta)
        return self._aligned({name: columns["fit"]} if list(columns) == ["fit"] else columns)

    def _aligned(self, columns: dict[str, Array]) -> Any:
        sample = self._estimate.model.data.whole.sample
        values = np.column_stack(list(columns.values()))
        return aligned(values, sample.complete, sample.index, list(columns))
