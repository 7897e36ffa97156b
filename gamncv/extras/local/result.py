"""`local_gam()` and the fit that it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.control import Control, as_control
from gamncv.data.table import Block
from gamncv.errors import (
    ConvergenceWarning,
    DataError,
    GamError,
    suggestion,
    warn,
    without_numpy_warnings,
)
from gamncv.extras.local.model import LocalMethod, LocalPredictor, LocalProblem, linearized
from gamncv.extras.local.scores import (
    AmongNeighbours,
    BandwidthSearch,
    Correlated,
    LocalCriterion,
    LocalGCCV,
    LocalNCV,
    LocalPoint,
    LocalUBRE,
    edf,
)
from gamncv.extras.local.smoother import KERNELS, NO_THETA
from gamncv.families import Family
from gamncv.families.exponential import Exponential
from gamncv.families.lookup import as_family
from gamncv.fit.rows import OMITTED, Partition
from gamncv.formula import Request, as_frame
from gamncv.formula.variables import columns_of
from gamncv.inference.quantity import critical_value
from gamncv.io import FilePath, save
from gamncv.io.schema import stored
from gamncv.results.calls import check_switch
from gamncv.results.draw import draw
from gamncv.results.predict import aligned, transformed
from gamncv.results.summary import Printout, coefficients, convergence, rows_used
from gamncv.results.term_estimates import CURVE_POINTS, NUMBERS, Grid, stacked, tidy
from gamncv.results.tests import coefficient_table
from gamncv.runtime import share_cores, show_progress
from gamncv.specify import refuse_others


@dataclass(frozen=True, repr=False, eq=False)
class LocalSummary(Printout):
    parametric: pd.DataFrame
    """By coefficient: estimate, se, statistic, p_value."""
    smooth: pd.DataFrame
    """By term: bandwidth, edf."""
    _scale_estimated: bool
    _head: list[tuple[str, str]]
    _foot: list[tuple[str, str]]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        smooth = self.smooth.map("{:.4g}".format).assign(**{"": ""})
        return [coefficients(self.parametric, self._scale_estimated), ("Smooth terms", smooth)]


if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored(
    "local gam",
    "family method kernel score edf n converged model=_predictor rows=_partition history=_history "
    "smooth_table=_smooth test_df=_test_df facts=_facts",
    fit=True,
)
@without_numpy_warnings
@dataclass(frozen=True, repr=False, eq=False)
class LocalGAM:
    """A fitted additive model of local-linear smoothers, as returned by `local_gam()`.

    >>> from gamncv import datasets, local_gam
    >>> fit = local_gam("O3 ~ lo(temp)", datasets.load("ozone"))
    >>> list(fit.history.columns), fit.predict({"temp": [60]}, interval="confidence").shape
    (['score', 'lo(temp)'], (1, 3))
    """

    family: Family
    """The family."""
    method: str
    """The criterion that was minimized."""
    kernel: str
    """The name of the kernel."""
    score: float
    """The criterion's value."""
    edf: float
    """The effective degrees of freedom: the parametric columns plus centred smoothers' traces."""
    n: int
    """The number of rows that took part."""
    converged: bool
    """Whether the search reached an optimum."""
    _predictor: LocalPredictor
    _partition: Partition | None
    _history: pd.DataFrame
    _smooth: pd.DataFrame
    _test_df: float
    _facts: list[tuple[str, str]]

    def __repr__(self) -> str:
        (formula,) = self._predictor.design.formulas
        state = "" if self.converged else ", not converged"
        return f"<LocalGAM {formula}: {self.family.name}, {self.method}, edf {self.edf:.2f}{state}>"

    @property
    def bandwidth(self) -> pd.Series:
        """Each term's bandwidth, in its variable's units. It is infinite for a straight line."""
        return self._smooth["bandwidth"].copy()

    @property
    def history(self) -> pd.DataFrame:
        """The `score` and each term's bandwidth, at the start (step 0) and after each step."""
        return self._history.copy()

    @property
    def scale(self) -> float:
        """For a Gaussian response, the residual variance."""
        return self._predictor.scale

    @property
    def fitted(self) -> pd.Series:
        """Fitted values on the response scale, on the data's index. Incomplete rows are NaN."""
        return self.predict().rename("fitted")

    def residuals(self) -> pd.Series:
        """The response less its fitted value."""
        fitted, sample = self.fitted, self._training().table
        y = aligned(self._training().y[:, None], sample.complete, sample.index, ["y"])
        return (y - fitted.to_numpy()).rename("residuals")

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """Predict for new rows, as `GAM.predict` does.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The rows at which to evaluate the fit. By default they are those that were fitted.
        type : {"response", "link", "terms"}, default "response"
            What to predict.
        se_fit : bool, default False
            Whether to return the standard errors too.
        interval : {"confidence"}, optional
            Whether to give confidence intervals.
        level : float, default 0.95
            The coverage of the confidence intervals.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With an `interval`, the columns are `fit`, `lower` and `upper`. With `se_fit`, the
            result is a pair of this and the standard errors.
        """
        if type not in ("response", "link", "terms") or interval not in (None, "confidence"):
            raise GamError(
                "A local fit predicts with type='response', 'link' or 'terms', and "
                f"interval='confidence' or none: not {type!r} and {interval!r}."
            )
        (block, complete, index), z = self._rows(newdata), critical_value(level)
        labels = self._predictor.labels if type == "terms" else {"": "fit"}
        found = [
            self._predictor.term(k, block) if k else self._predictor.link(block) for k in labels
        ]
        fit, variance = np.transpose(found, (1, 2, 0))
        se = np.sqrt(variance)
        lower, upper = fit - z * se, fit + z * se
        if type == "response":
            ends = transformed(self.family.mean, fit.T, NO_THETA, variance.T[None], z)
            fit, se, lower, upper = (x[:, None] for x in (self.family.mean(fit.T, NO_THETA), *ends))

        def framed(values: Array) -> Any:
            return aligned(values, complete, index, list(labels.values()), type != "terms")

        parts = {"fit": framed(fit), "lower": framed(lower), "upper": framed(upper)}
        result = pd.concat(parts, axis=1) if interval else parts["fit"]
        return (result, framed(se)) if se_fit else result

    def smooth_estimates(
        self, terms: Any = None, *, n: int | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Evaluate each smoother on a grid, with its confidence band.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. By default all are used.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `GAM.smooth_estimates`.
        """
        predictor, z, frames = self._predictor, critical_value(level), []
        count = Grid(n).n or CURVE_POINTS
        known = {
            t.label: (t.key, c) for t, c in zip(predictor.terms, predictor.curves, strict=True)
        }
        for label in known if terms is None else np.ravel(terms).tolist():
            if label not in known:
                raise GamError(f"There is no term {label!r}. {suggestion(str(label), known)}")
            key, curve = known[label]
            x = curve.origin + curve.span * np.linspace(curve.nodes[0], curve.nodes[-1], count)
            fit, variance = predictor.term(key, {key: x})
            numbers = fit, np.sqrt(variance), *(fit + s * z * np.sqrt(variance) for s in (-1, 1))
            own = {"term": label, "by_level": None} | dict(zip(NUMBERS, numbers, strict=True))
            frames.append(tidy(own, {key: predictor.design.variables[key].restore(x)}))
        return stacked(frames)

    def plot(
        self,
        terms: Any = None,
        *,
        n: int | None = None,
        level: float = 0.95,
        ax: Any = None,
        **line: Any,
    ) -> "Figure":
        """Draw each smoother in its confidence band.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels of the terms, as the summary shows them. By default all are used.
        n : int, optional
            The number of points along each axis. The default depends on the number of axes.
        level : float, default 0.95
            The coverage of the confidence intervals.
        ax : Axes or list of Axes, optional
            One for each panel. By default a new figure is made.
        **line
            Keywords of matplotlib for the curves, such as `color`, `linestyle` and `label`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        return draw(self.smooth_estimates(terms, n=n, level=level), ax=ax, **line)

    def summary(self) -> LocalSummary:
        """Parametric coefficients, bandwidths, and how the fit was reached."""
        predictor, j = self._predictor, self._predictor.parametric
        names, se = [predictor.design.names[k] for k in j], predictor.standard_errors()[j]
        head = [
            ("Family", self.family.name),
            ("Link function", self.family.link_names[0]),
            ("Formula", predictor.design.formulas[0]),
            ("Kernel", self.kernel),
        ]
        table = coefficient_table(predictor.beta[j], se, names, self._test_df)
        return LocalSummary(table, self._smooth.copy(), self._test_df < np.inf, head, self._facts)

    def save(self, path: FilePath, *, rows: bool = True) -> None:
        """Write the fit to a file for `load`.

        Even without its rows, a local fit keeps sums of residuals at each value of a covariate.

        Parameters
        ----------
        path : str or path
            The file.
        rows : bool, default True
            Whether to keep the training rows. Without them the loaded fit still predicts,
            summarizes and plots, but it has no residuals or other results by row.
        """
        check_switch("rows", rows)
        save(self if rows else replace(self, _partition=None), path)

    def _training(self) -> Partition:
        if self._partition is None:
            raise DataError(OMITTED)
        return self._partition

    def _rows(self, newdata: Any) -> tuple[Block, Mask, pd.Index]:
        if newdata is None:
            sample = self._training().table
            return sample.columns, sample.complete, sample.index
        frame = as_frame(newdata, self._predictor.design.encoder.types)
        table, complete = self._predictor.design.encode(frame)
        return table.columns, complete, frame.index


def report(
    problem: LocalProblem,
    method: str,
    criterion: LocalCriterion,
    point: LocalPoint,
    history: list[Array],
    failure: str | None,
) -> LocalGAM:
    model, fit, labels = problem.model, point.fit, [term.label for term in problem.terms]
    e, n = np.sqrt(fit.system.w) * fit.residuals, len(problem.X)
    C: Correlated | None = None
    spent, noise, details = edf(fit), "independent rows", []
    if isinstance(criterion, LocalGCCV):
        C, spent, noise = criterion.C, criterion.spent(fit), "that correlation"
        details = [("Correlation", criterion.C.label)]
    elif isinstance(criterion, LocalNCV):
        details = [("Neighbourhoods", repr(problem.nei))]
        if criterion.folds.correlated:
            eta = np.empty(n)
            eta[criterion.folds.predict_rows] = criterion.held_out(fit)
            w, residuals = model.working(eta)
            C = among = AmongNeighbours.of(criterion.folds, np.sqrt(w) * residuals)
            noise = f"a mean correlation of {among.mean:.2f} between neighbours"
    known, method = model.family.known_scale, "UBRE" if isinstance(criterion, LocalUBRE) else method
    scale = 1.0 if known else float(e @ e / (n - spent)) if spent < n else np.nan

    facts = [
        ("Fit", f"edf = {edf(fit):.2f}   Deviance = {fit.deviance:.5g}   Scale = {scale:.5g}"),
        ("Rows", rows_used(problem.data)),
        ("Criterion", f"{method} = {point.score:.6g}"),
        *details,
        ("Bands", f"for {noise}, with an allowance for smoothing bias"),
        ("Convergence", convergence(len(history) - 1, failure)),
    ]
    if failure:
        remedy = "Raise the limits in control=, fix larger bandwidths, or use fewer terms."
        facts.append(("Warning", f"The fit did not converge: {failure}. {remedy}"))
    columns = {"bandwidth": fit.h, "edf": [S.trace - 1 for S in fit.system.smoothers]}
    return LocalGAM(
        family=model.family,
        method=method,
        kernel=model.kernel,
        score=point.score,
        edf=edf(fit),
        n=n,
        converged=failure is None,
        _predictor=LocalPredictor.of(
            problem.design, problem.terms, problem.X, fit, model.kernel, scale, C
        ),
        _partition=problem.data.whole,
        _history=pd.DataFrame(history, columns=["score", *labels]).rename_axis("step"),
        _smooth=pd.DataFrame(columns, pd.Index(labels, name="term")),
        _test_df=np.inf if known else n - spent,
        _facts=facts,
    )


@without_numpy_warnings
def local_gam(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    method: str = "GCV",
    kernel: str = "tricube",
    correlation: Any = None,
    nei: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    gamma: float = 1.0,
    start: Any = None,
    control: Control | Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    **unknown: Any,
) -> LocalGAM:
    """Fit an additive model of local-linear smoothers, choosing all bandwidths together.

    Parameters
    ----------
    formula : str
        The model, such as "y ~ lo(x) + lo(z, h=0.2) + g". The option `h` fixes a bandwidth in the
        units of the variable, which for a date are days.
    data : DataFrame or dict
        A pandas or polars frame, an Arrow table or a dict. Incomplete rows are left out.
    family : str or Family, default "gaussian"
        An exponential family that has no parameters to estimate.
    method : str, default "GCV"
        The criterion. "GCV" is UBRE when the scale is known. "GCCV", "GCCV2" and "GCCV3" need a
        `correlation`, "NCV" uses `nei`, and "FCCV" leaves out three rows on either side.
    kernel : {"tricube", "epanechnikov", "gaussian"}, default "tricube"
        The weights of nearby rows. The bandwidth is the half-width of the window, or the standard
        deviation of the Gaussian kernel.
    correlation : str, matrix or Semivariogram, optional
        The correlation of the errors for GCCV, as in `gam`.
    nei : Neighbourhood, optional
        The rows that cross validation leaves out together, as in `gam`.
    weights : str or array, optional
        Prior weights, or the name of a column of them.
    offset : str or array, optional
        A column, or its name, that is added to the linear predictor.
    gamma : float, default 1.0
        Values above 1 give smoother fits.
    start : float or list of float, optional
        The first bandwidths, one for all or one for each. By default they are the standard
        deviations of the variables.
    control : Control or dict, optional
        Limits on iterations and memory.
    functions : dict of callable, optional
        Your own functions that the formula may call, by name.
    **unknown
        Any other keyword is an error, whose message suggests the nearest argument.

    Returns
    -------
    LocalGAM
        The fitted model.

    See Also
    --------
    gam : Fits penalized splines, which offer far more kinds of term.

    Examples
    --------
    >>> from gamncv import datasets, local_gam
    >>> fit = local_gam("O3 ~ lo(temp) + lo(ibh, h=2000)", datasets.load("ozone"))
    >>> fit.converged, float(fit.bandwidth["lo(ibh)"])
    (True, 2000.0)
    """
    refuse_others(local_gam, unknown)
    family, control = as_family(family), as_control(control)
    if not (isinstance(family, Exponential) and family.ordinary):
        raise GamError(
            f"Local scoring does not apply to the {family.name} family. Use one such as gaussian, "
            "poisson, Gamma or binomial, or fit with gam()."
        )
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise GamError(f"There is no kernel {kernel!r}. Use one of: {', '.join(KERNELS)}.")
    how = LocalMethod.of(method, gamma, correlation, nei)
    request = Request.of(formula, weights=weights, offset=offset, functions=functions)
    request, terms = linearized(request)

    with share_cores(0):
        neighbourhood = how.neighbourhood(terms)
        frame = as_frame(data, columns_of(request, neighbourhood.columns))
        problem = LocalProblem.of(request, terms, frame, family, kernel, neighbourhood, control)
    nodes = max(len(axis.nodes) for axis in problem.model.axes)
    with show_progress(control.progress), share_cores(nodes):
        criterion = how.criterion(problem)
        free = np.array([term.h is None for term in terms])
        search = BandwidthSearch(problem.model, criterion, free, control)
        point, failure = search.run(problem.first_bandwidths(start))
        fit = report(problem, how.name, criterion, point, search.history, failure)
    if failure:
        warn(dict(fit._facts)["Warning"], ConvergenceWarning)
    return fit
