"""The methods of a fit that show its effects, each as a tidy frame for `gamncv.draw`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from gamncv.inference.estimate import Estimate
from gamncv.results.estimates import Band, Grid, effects_of
from gamncv.results.estimates.band import check_switch
from gamncv.results.estimates.conditional import Conditions
from gamncv.results.estimates.derivatives import derivatives
from gamncv.results.estimates.differences import differences
from gamncv.results.estimates.samples import Samples
from gamncv.results.estimates.tidy import stacked

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    ) -> pd.DataFrame:
        """Each smooth on a grid, with its standard error and band, as one tidy frame.

        The columns are `term`, `by_level`, `estimate`, `se`, `lower` and `upper`, and then one
        for each covariate, with "_" appended if its name is among those. Estimates are on the
        link scale, with a numeric `by` set to 1.

        Bands are pointwise. If `simultaneous`, each holds the whole of its term with probability
        `level`, by a simulation with this `seed`. Under REML and ML, `unconditional` bands allow
        for the uncertainty of `sp`.

        `terms` takes labels as in the summary, parametric ones too; "s(x)" covers every level
        of a factor `by`. `n` is the number of points along each axis. A surface is NaN where no
        datum lies within `too_far` on the unit square, unless that is 0. Covariates beyond the
        first two are held at a few of their quantiles.
        """
        grid, band = Grid(n, too_far), Band(level, simultaneous, seed)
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
        ax: Any = None,
        **line: Any,
    ) -> "Figure":
        """Draw `smooth_estimates()`: curves with bands, and surfaces as contours.

        Parametric terms are drawn if `terms` names them, or if there are no smooths. `rug`
        marks the data's positions. `residuals` adds partial residuals to the curves and factors
        of the first linear predictor, except where `by` is numeric. Both are thinned if many.

        `ax` is an Axes for each panel; without it a figure is made. Other keywords style the
        lines of curves and factors, so that fits can be overlaid:
        `other.plot("s(x)", ax=ax, color="C1", linestyle="--", label="REML")`.
        """
        from gamncv.results.plots import Style, plot

        grid, band = Grid(n, too_far), Band(level, simultaneous, seed)
        return plot(self._given(unconditional), terms, grid, band, Style(residuals, rug, line), ax)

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
        """Slopes, or with `order=2` curvatures, laid out as by `smooth_estimates`.

        They are per unit of the covariate in the column `along`, and per day for dates and
        durations. A surface has one for each covariate, unless `along` chooses.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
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
        """The smooth of `by_level` minus that of `reference`, laid out as by `smooth_estimates`.

        It is for a factor `by`, and for the bases fs and sz. Every pair of levels is compared,
        unless `reference` names one. `group_means` adds the terms of the factor alone, such as
        the g of "g + s(x, by=g)", so that whole curves are compared and not only their shapes.

        >>> from gamncv import datasets, gam
        >>> ozone = datasets.load("ozone").assign(late=lambda d: d.doy > 182)
        >>> fit = gam("O3 ~ late + s(temp, by=late)", ozone)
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
        """Predictions along one or two columns of the data, on the response or link scale.

        `at` gives any column a value or several. Otherwise those of `along` cover their range in
        `n` points, and the rest are held at their median or commonest level, as is an offset.
        `term` names what is predicted, and the bands are the confidence intervals of `predict`.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
        >>> list(fit.conditional_values("temp", at={"ibh": 2000}).columns)
        ['term', 'estimate', 'se', 'lower', 'upper', 'temp', 'ibh']
        """
        conditions = Conditions(self._given(unconditional), Grid(n, too_far=0))
        return conditions.frame(along, at, type, level, exclude)

    def coef_samples(
        self, draws: int = 100, *, seed: Any = 0, unconditional: bool = False
    ) -> pd.DataFrame:
        """Draws from N(coef, vcov()), as `term`, `draw`, `value` and `coefficient`.

        With the same seed, they are the draws behind `smooth_samples` and `fitted_samples`.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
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
        """Posterior draws on the grids of `smooth_estimates`, with columns `draw` and `value`.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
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
        """Posterior draws of `predict`, where `row` is the data's index. `simulate` adds noise.

        >>> from gamncv import datasets, gam
        >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
        >>> list(fit.fitted_samples({"temp": [60, 80], "ibh": 2000}).columns)
        ['term', 'row', 'draw', 'value', 'temp', 'ibh']
        """
        return Samples.of(self._given(unconditional), draws, seed).fitted(newdata, type, exclude)

    def _given(self, unconditional: bool) -> Estimate:
        check_switch("unconditional", unconditional)
        return self._estimate.unconditional() if unconditional else self._estimate
