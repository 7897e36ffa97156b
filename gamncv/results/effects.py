"""The methods of a fit that show its effects, each as a tidy frame for `gamncv.draw`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from gamncv.errors import GamError, without_numpy_warnings
from gamncv.inference.estimate import Estimate
from gamncv.results.calls import check_switch, public_methods
from gamncv.results.conditional import Conditions, Samples
from gamncv.results.contrasts import derivatives, differences
from gamncv.results.predict import outputs
from gamncv.results.term_estimates import Band, Grid, effects_of, stacked

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@without_numpy_warnings
@public_methods
class Effects:
    """A base of `GAM`."""

    _estimate: Estimate

    def smooth_estimates(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        n: int | None = None,
        level: float = 0.95,
        too_far: float = 0.1,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: Any = 0,
        seWithMean: bool = False,
    ) -> pd.DataFrame:
        """Evaluate each smooth on a grid, with its standard error and confidence band.

        Estimates are on the scale of the link, with a numeric `by` set to 1. Covariates beyond the
        first two are held at a few of their quantiles. Parametric terms are included if `terms`
        names them.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. "s(x)" covers every level of a
            factor `by`. By default all the smooths are used.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.
        too_far : float, default 0.1
            A surface is left blank where no observation lies within this distance, once the axes
            are scaled to the unit square. Zero leaves nothing blank.
        simultaneous : bool, default False
            Whether each band is to hold the whole of its curve, rather than each point separately.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        seWithMean : bool, default False
            Whether the errors of a centred smooth include that of the overall mean, as in mgcv.
            The band then does not pinch to nothing where a straight line crosses zero.

        Returns
        -------
        pandas.DataFrame
            The columns `term`, `by_level`, `estimate`, `se`, `lower` and `upper`, and then one for
            each covariate, with "_" appended if its name is among those.

        See Also
        --------
        plot : Draws these rows.
        derivatives : The slopes of the smooths.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.smooth_estimates("s(temp)", n=50).shape
        (50, 7)
        """
        grid, band = Grid(n, too_far), Band(level, simultaneous, seed, with_mean=seWithMean)
        effects = effects_of(self._given(unconditional), terms, grid, band)
        return stacked(effect.frame for effect in effects)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        residuals: bool = False,
        rug: bool = True,
        n: int | None = None,
        level: float = 0.95,
        too_far: float = 0.1,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: Any = 0,
        seWithMean: bool = False,
        trans: Callable[[Any], Any] | None = None,
        shift: float = 0.0,
        uncertainty: bool = False,
        ax: Any = None,
        **line: Any,
    ) -> "Figure":
        """Draw each smooth: curves with their confidence bands, and surfaces as contours.

        Parametric terms are drawn if `terms` names them, or if the model has no smooths.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. "s(x)" covers every level of a
            factor `by`. By default all the smooths are used.
        residuals : bool, default False
            Whether to add partial residuals to the curves and factors of the first linear
            predictor, except where `by` is numeric. They are thinned if there are many.
        rug : bool, default True
            Whether to mark the positions of the data.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.
        too_far : float, default 0.1
            A surface is left blank where no observation lies within this distance, once the axes
            are scaled to the unit square. Zero leaves nothing blank.
        simultaneous : bool, default False
            Whether each band is to hold the whole of its curve, rather than each point separately.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        seWithMean : bool, default False
            Whether the errors of a centred smooth include that of the overall mean, as in mgcv.
            The band then does not pinch to nothing where a straight line crosses zero.
        trans : callable, optional
            A monotone function, such as `np.exp`. A term f is drawn as trans(shift + f), and so
            are its intervals and partial residuals.
        shift : float, default 0
            A constant to add before `trans`, such as the intercept.
        uncertainty : bool, default False
            Whether to put the standard errors beside each surface or map of regions, and hatch it
            where the interval of the term excludes zero.
        ax : Axes or list of Axes, optional
            One for each panel. By default a new figure is made.
        **line
            Keywords of matplotlib for the curves, such as `color`, `linestyle` and `label`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.

        See Also
        --------
        smooth_estimates : The numbers that are drawn.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> figure = fit.plot(residuals=True)
        >>> len(figure.axes)
        2
        """
        from gamncv.results.plots import Style, Transform, plot

        grid, band = Grid(n, too_far), Band(level, simultaneous, seed, with_mean=seWithMean)
        style = Style(residuals, rug, line, Transform(trans, shift), uncertainty)
        return plot(self._given(unconditional), terms, grid, band, style, ax)

    def plot_map(
        self,
        newdata: Any,
        columns: Sequence[str],
        by: str | Sequence[str] | Mapping[str, Any] | None = None,
        *,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        process: bool = False,
        uncertainty: bool = False,
        unconditional: bool = False,
        log: bool = False,
        limits: tuple[float, float] | None = None,
        aspect: str | float | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Map the predictions on a grid, with one colour scale for all its panels.

        A regular grid is drawn as cells, even if it is rotated or has holes, and nothing is painted
        where it has none. Scattered rows are drawn as points.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each cell, in any order, with its centre and the model's covariates.
        columns : list of str
            The horizontal and the vertical column. The model need not use them.
        by : str, list of str or dict, optional
            Columns with a map for each of their values. A dict, such as {"year": [2003, 2005]},
            repeats a grid that lacks them.
        type : {"response", "link"}, default "response"
            The scale of the predictions.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero. Their variables need not be in the data.
        process : bool, default False
            Whether to add the correlated process given the data, as in `predict`.
        uncertainty : bool, default False
            Whether to put a map of the standard errors beside each.
        unconditional : bool, default False
            Whether the errors allow for the uncertainty of the smoothing parameters.
        log : bool, default False
            Whether the colours are on a log scale, by default of at most four powers of ten.
        limits : pair of float, optional
            The ends of the colour scale of the predictions.
        aspect : {"equal", "auto"} or float, optional
            The length of a vertical unit over that of a horizontal one. By default it is true to
            scale for columns named like `lon` and `lat`, and otherwise equal, unless one range is
            over ten times the other.
        ax : Axes or list of Axes, optional
            One for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.

        See Also
        --------
        predict : The numbers that are drawn.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> ozone = datasets.load("ozone")
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", ozone, nei=nei.auto("doy"))
        >>> fit.plot_map(ozone, ["temp", "ibh"]).axes[1].get_ylabel()
        'O3'
        """
        from gamncv.results.plots.maps import plot_map

        for name, value in {"uncertainty": uncertainty, "log": log}.items():
            check_switch(name, value)
        if unconditional and not uncertainty:
            raise GamError("unconditional=True widens errors. Add uncertainty=True.")
        names = outputs(self._estimate, type)
        options = {"exclude": exclude, "process": process, "unconditional": unconditional}
        predict = partial(cast(Any, self).predict, type=type, se_fit=uncertainty, **options)
        return plot_map(predict, names, newdata, columns, by, uncertainty, log, limits, aspect, ax)

    def derivatives(
        self,
        terms: str | Sequence[str] | None = None,
        order: int = 1,
        *,
        along: str | None = None,
        n: int | None = None,
        level: float = 0.95,
        too_far: float = 0.1,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """Estimate the slope or the curvature of each smooth, with confidence intervals.

        They are per unit of the covariate, and per day for dates and durations.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. "s(x)" covers every level of a
            factor `by`. By default all the smooths are used.
        order : {1, 2}, default 1
            The order of the derivative.
        along : str, optional
            The covariate in which to differentiate. By default a surface has a derivative in each
            of its covariates.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.
        too_far : float, default 0.1
            A surface is left blank where no observation lies within this distance, once the axes
            are scaled to the unit square. Zero leaves nothing blank.
        simultaneous : bool, default False
            Whether each band is to hold the whole of its curve, rather than each point separately.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.

        Returns
        -------
        pandas.DataFrame
            The columns of `smooth_estimates`, and `along`.

        See Also
        --------
        draw : Plots the result.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> bool(fit.derivatives("s(temp)")["estimate"].mean() > 0)
        True
        """
        grid, band = Grid(n, too_far), Band(level, simultaneous, seed)
        effects = effects_of(self._given(unconditional), terms, grid, band)
        return stacked(d.frame for d in derivatives(effects, terms is not None, along, order))

    def differences(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        reference: Any = None,
        group_means: bool = False,
        n: int | None = None,
        level: float = 0.95,
        too_far: float = 0.1,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """Estimate the difference between the curves of two levels of a factor.

        This applies to smooths with a factor `by`, and to the bases "fs" and "sz".

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. "s(x)" covers every level of a
            factor `by`. By default all the smooths are used.
        reference : str, optional
            The level from which the others are measured. By default every pair is compared.
        group_means : bool, default False
            Whether to add the terms of the factor alone, such as the g of "g + s(x, by=g)", so that
            whole curves are compared and not only their shapes.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.
        too_far : float, default 0.1
            A surface is left blank where no observation lies within this distance, once the axes
            are scaled to the unit square. Zero leaves nothing blank.
        simultaneous : bool, default False
            Whether each band is to hold the whole of its curve, rather than each point separately.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.

        Returns
        -------
        pandas.DataFrame
            The columns of `smooth_estimates`, and `reference`. The `estimate` is the curve of
            `by_level` minus that of `reference`.

        See Also
        --------
        draw : Plots the result.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> ozone = datasets.load("ozone").assign(late=lambda d: d.doy > 182)
        >>> fit = gam("O3 ~ late + s(temp, by=late)", ozone, nei=nei.auto("doy"))
        >>> fit.differences("s(temp)", group_means=True).iloc[0, :3].tolist()
        ['s(temp):late', 'TRUE', 'FALSE']
        """
        check_switch("group_means", group_means)
        grid, band = Grid(n, too_far), Band(level, simultaneous, seed)
        found = differences(self._given(unconditional), terms, reference, group_means, grid, band)
        return stacked(difference.frame for difference in found)

    def conditional_values(
        self,
        along: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        n: int | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Predict along one or two columns of the data, holding the others fixed.

        Parameters
        ----------
        along : str or list of str
            The columns that vary. Each covers its range, unless `at` gives its values.
        at : dict, optional
            One value or several for any column. Other columns, and any offset, are held at their
            median or their commonest level. Nested or interacting factors take levels that occur
            together.
        type : {"response", "link"}, default "response"
            The scale of the result.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero. Their variables need not be in the data.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns `term` (what is predicted), `estimate`, `se`, `lower` and `upper`, and then
            the covariates. The intervals are the confidence intervals of `predict`.

        See Also
        --------
        draw : Plots the result.
        smooth_estimates : Single terms, on the scale of the link.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> list(fit.conditional_values("temp", at={"ibh": 2000}).columns)
        ['term', 'estimate', 'se', 'lower', 'upper', 'temp', 'ibh']
        """
        conditions = Conditions(self._given(unconditional), Grid(n, too_far=0))
        return conditions.frame(along, at, type, level, exclude)

    def coef_samples(
        self, draws: int = 100, *, seed: Any = 0, unconditional: bool = False
    ) -> pd.DataFrame:
        """Draw coefficients from their approximate posterior distribution, N(coef, vcov()).

        With the same seed, these are the draws behind `smooth_samples` and `fitted_samples`.

        Parameters
        ----------
        draws : int, default 100
            The number of draws.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns `term`, `draw`, `value` and `coefficient`.

        See Also
        --------
        fitted_samples : Draws of predictions.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> fit.coef_samples(5).pivot(index="draw", columns="coefficient", values="value").shape
        (5, 19)
        """
        return Samples.of(self._given(unconditional), draws, seed).coefficients()

    def smooth_samples(
        self,
        terms: str | Sequence[str] | None = None,
        draws: int = 100,
        *,
        n: int | None = None,
        too_far: float = 0.1,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Draw smooths from their approximate posterior distribution.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. "s(x)" covers every level of a
            factor `by`. By default all the smooths are used.
        draws : int, default 100
            The number of draws.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        too_far : float, default 0.1
            A surface is left blank where no observation lies within this distance, once the axes
            are scaled to the unit square. Zero leaves nothing blank.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns `term`, `by_level`, `draw` and `value`, and then the covariates, on the
            grids of `smooth_estimates`.

        See Also
        --------
        draw : Plots the result.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> list(fit.smooth_samples("s(temp)", 20).columns)
        ['term', 'by_level', 'draw', 'value', 'temp']
        """
        estimate = self._given(unconditional)
        effects = effects_of(estimate, terms, Grid(n, too_far), Band())
        return Samples.of(estimate, draws, seed).smooths(effects)

    def fitted_samples(
        self,
        newdata: Any = None,
        draws: int = 100,
        *,
        type: str = "response",
        exclude: str | Sequence[str] | None = None,
        seed: Any = 0,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Draw predictions from their approximate posterior distribution.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.
        draws : int, default 100
            The number of draws.
        type : {"response", "link"}, default "response"
            The scale of the result.
        exclude : str or list of str, optional
            The labels of terms that are to count as zero. Their variables need not be in the data.
        seed : int or numpy.random.Generator, default 0
            The seed of the random draws.
        unconditional : bool, default False
            Whether to allow for the uncertainty of the smoothing parameters. It needs REML or ML.

        Returns
        -------
        pandas.DataFrame
            The columns `term`, `row` (the index of the data), `draw` and `value`, and then the
            covariates.

        See Also
        --------
        simulate : Draws of the response, with its noise.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> list(fit.fitted_samples({"temp": [60, 80], "ibh": 2000}).columns)
        ['term', 'row', 'draw', 'value', 'temp', 'ibh']
        """
        return Samples.of(self._given(unconditional), draws, seed).fitted(newdata, type, exclude)

    def _given(self, unconditional: bool) -> Estimate:
        check_switch("unconditional", unconditional)
        return self._estimate.unconditional() if unconditional else self._estimate
