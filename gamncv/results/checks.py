"""`check()`: convergence, basis sizes, and correlation that the neighbourhoods leave out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.correlation.error_model import ErrorModel
from gamncv.errors import DataError, FitError, GamError, NeighbourhoodError
from gamncv.fit.rows import Partition
from gamncv.inference.correlogram import Correlogram, score_residuals
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.automatic import Auto, LagMetric, directions
from gamncv.pilots.neighbourhoods import ResidualCorrelation
from gamncv.results.calls import public_methods
from gamncv.results.residuals import residuals
from gamncv.results.spelling import respelt
from gamncv.results.summary import convergence, html_lines, text_columns, text_lines
from gamncv.results.unexplained import (
    UnexplainedCorrelation,
    absorbed_by,
    are_neighbours,
    lag_table,
    likeliest_metric,
    metric_for,
)
from gamncv.smooths import Smooth

# Whether a smooth's basis has left a pattern in the residuals (Wood 2017, section 5.9).
#
# The k-index is half the mean squared difference between the residuals of rows that are close in
# the smooth's covariates, over the mean square. A missed pattern takes it below 1. So does
# autocorrelation, and therefore rows that are neighbours under `nei` are never compared.


SHUFFLES = 400
MOST_ROWS = 5000
FEWEST_ROWS = 10


def k_test(
    smooth: Smooth, partition: Partition, e: Array, folds: Folds | None
) -> tuple[float, float]:
    """The k-index and its p-value, which are NaN for a smooth of factors or of matrices."""
    columns, rng = partition.table.columns, np.random.default_rng(0)
    values = [columns[name] for name in smooth.variables]
    used = partition.w > 0
    if smooth.by is not None and smooth.level is not None:
        used = used & np.asarray(columns[smooth.by] == smooth.level)
    numeric = all(isinstance(x, np.ndarray) and x.ndim == 1 for x in values)
    if not numeric or np.count_nonzero(e[used]) < FEWEST_ROWS:
        return np.nan, np.nan

    # Shuffled, so that among ties the order of the data plays no part.
    rows = rng.permutation(np.flatnonzero(used))[:MOST_ROWS]
    i, j = _close_pairs(np.column_stack([x[rows] for x in values]), rows, folds)
    if len(i) < FEWEST_ROWS:
        return np.nan, np.nan
    e = e[rows] / np.sqrt(np.mean(e[rows] ** 2))

    def index(e: Array) -> float:
        return float(np.mean((e[i] - e[j]) ** 2) / 2)

    null = np.array([index(rng.permutation(e)) for _ in range(SHUFFLES)])
    if folds is not None:
        # Shuffling destroys the correlation that makes the index vary more.
        u = np.bincount(rows[i], e[i] * e[j] - np.mean(e[i] * e[j]), len(used))
        shared = (folds.predict.matrix(len(u)) @ u) @ (folds.drop.matrix(len(u)) @ u)
        null = null.mean() + (null - null.mean()) * np.sqrt(max(shared / (u @ u), 1))
    return index(e), float(np.mean(null <= index(e)))


def _close_pairs(x: Array, rows: Index, folds: Folds | None) -> tuple[Index, Index]:
    """As in mgcv, each row with the next along one covariate, or its nearest three in several."""
    n, d = x.shape
    wanted = 1 if d == 1 else 3
    width = min(wanted + (0 if folds is None else min(int(folds.drop.sizes.max()), 300)), n - 1)
    if d == 1:
        i = np.argsort(x[:, 0], kind="stable")
        later = np.arange(n)[:, None] + np.arange(1, width + 1)
        j, valid = i[later % n], later < n
    else:
        from scipy.spatial import KDTree

        x = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
        i, j = np.arange(n), KDTree(x).query(x, width + 1)[1]
        valid = j != i[:, None]
    if folds is not None:
        valid &= ~are_neighbours(folds, rows[i][:, None], rows[j])
    first, place = np.nonzero(valid & (valid.cumsum(axis=1) <= wanted))
    return i[first], j[first, place]


if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Finding(NamedTuple):
    cause: str
    remedy: str


@public_methods
@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """The result of `GAM.check`. Print it, plot it, or read its tables.

    Attributes
    ----------
    converged : bool
        Whether the fit converged.
    basis : pandas.DataFrame
        For each smooth, its number of coefficients `k`, and `edf`, `k_index`, `p_value` and
        `too_small`.
    correlation : pandas.DataFrame
        For each lag, the `distance`, and the `pairs`, `correlation` and `se` of the residuals. The
        last three are repeated for the pairs outside the neighbourhoods.
    residuals : pandas.DataFrame
        For each row, the `predictor`, `fitted`, `response`, `residual` and, if the family has them,
        `quantile_residual`. Under a modelled correlation the residuals are the normalized ones.
    nei : Neighbourhood or None
        Neighbourhoods that would hold the correlation, if those of the fit do not.

    Examples
    --------
    >>> from gamncv import datasets, gam
    >>> fit = gam("temp_max ~ s(day, k=60)", datasets.load("seattle"), method="REML")
    >>> found = fit.check()
    >>> found.ok, found.nei.along
    (False, 'day')
    """

    converged: bool
    basis: pd.DataFrame
    correlation: pd.DataFrame
    residuals: pd.DataFrame
    nei: Neighbourhood | None
    _problems: list[Finding]
    _convergence: str
    _correlation: str
    _direction: str
    _unit: str

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self._problems

    @property
    def verdict(self) -> str:
        """In plain words: what is wrong, if anything."""
        return " ".join(problem.cause for problem in self._problems) or "No problems found."

    @property
    def advice(self) -> list[str]:
        """What to try, the most pressing first."""
        return [problem.remedy for problem in self._problems if problem.remedy]

    def plot(self, ax: Any = None) -> "Figure":
        """Draw a Q-Q plot, the residuals, the response against the fit, and the correlogram.

        Parameters
        ----------
        ax : list of Axes, optional
            Four of them. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        from gamncv.results.plots.checks import draw

        return draw(self.residuals, self.correlation, self._direction, self._unit, ax)

    def __repr__(self) -> str:
        parts = [text_lines([("Convergence", self._convergence)])]
        if len(self.basis):
            parts.append(f"Basis sizes:\n{text_columns(self._basis())}")
        parts.append(text_lines([("Correlation", self._correlation)]))
        # Advice may end in code, which is easier to copy from one line.
        advice = [
            f"Next: {text}".replace("\n", "\n    ")
            if "nei=" in text[:40]
            else text_lines([("Next", text)])
            for text in self.advice
        ]
        return "\n\n".join([*parts, "\n".join([text_lines([("Verdict", self.verdict)]), *advice])])

    def _repr_html_(self) -> str:
        parts = [html_lines([("Convergence", self._convergence)])]
        if len(self.basis):
            parts.append(
                f"<p><b>Basis sizes</b></p>{self._basis().to_html(index_names=False, border=0)}"
            )
        facts = [("Correlation", self._correlation), ("Verdict", self.verdict)]
        parts.append(html_lines([*facts, *(("Next", text) for text in self.advice)]))
        return "<div>" + "\n".join(parts) + "</div>"

    def _basis(self) -> pd.DataFrame:
        formats = {"k'": "{:d}", "edf": "{:.2f}", "k-index": "{:.2f}", "p-value": "{:.3f}"}
        columns = {
            heading: self.basis[name].map(text.format).replace("nan", "NA")
            for name, (heading, text) in zip(self.basis, formats.items(), strict=False)
        }
        return pd.DataFrame(
            columns | {"": self.basis["too_small"].map({True: "too small", False: ""})}
        )


FULL = 0.8
"""The share of its basis beyond which a smooth may be held back by it."""
LEVEL = 0.05


def check(estimate: Estimate, setting: Auto, data: Any) -> Check:
    model = estimate.model
    if not model.data.local:
        raise DataError(
            "check() needs the rows in memory, but this fit's stayed on the cluster. Fit the "
            "model to an unbroken part, such as data.partitions[0].compute(), and check that."
        )
    setting = replace(
        setting, by=tuple(respelt(name, model.design.encoder.types) for name in setting.by)
    )
    if model.errors is not None:
        return _check_normalized(estimate, model.errors, setting, data)
    partition = model.data.whole
    e = score_residuals(model.family, partition.chunk(), estimate.eta, estimate.theta)
    declared = partition.folds if partition.folds.correlated else None
    heeded = declared if estimate.method.cross_validates else None
    metric = metric_for(model, setting, data) if setting.columns else None
    metric = metric or likeliest_metric(estimate, e[0], heeded, data)
    unexplained: UnexplainedCorrelation | None = None
    try:
        unexplained = UnexplainedCorrelation.of(model, metric, heeded, estimate.method.correlation)
        said = _describe(unexplained, heeded is not None, estimate.method.correlated)
        if estimate.method.correlated and not declared and unexplained.seen.correlogram.reach:
            # Correlation that the fit allows for must not pass for a pattern that a basis missed.
            declared = unexplained.seen.nei.resolve(metric.frame)
    except (NeighbourhoodError, FitError) as error:
        said = f"not examined, because the pilot fit failed. {error}"

    basis, optimum = _basis_table(estimate, e, declared, unexplained), estimate.optimum
    problems = [*_warnings(estimate), *_small_bases(basis), *_correlation(estimate, unexplained)]
    steps = convergence(optimum.iterations, optimum.failure)
    return Check(
        converged=optimum.failure is None,
        basis=basis,
        correlation=unexplained.table() if unexplained else pd.DataFrame(),
        residuals=_residual_table(estimate),
        nei=unexplained.seen.nei if unexplained and unexplained.found else None,
        _problems=problems,
        _convergence=f"{estimate.criterion_name} {steps}",
        _correlation=said,
        _direction=metric.setting.direction,
        _unit=metric.unit,
    )


LAGS = {1: 10, 2: 4}
"""How many steps apart normalized residuals are compared, by dimension."""


def _check_normalized(estimate: Estimate, errors: ErrorModel, setting: Auto, data: Any) -> Check:
    """For a modelled correlation, which should leave the normalized residuals independent."""
    model, optimum, e = estimate.model, estimate.optimum, residuals(estimate, "normalized")
    e, sites = e / (np.sqrt(e @ e / model.data.n) or 1.0), errors.sites
    rows = np.arange(len(e))
    if setting.columns:
        metric = metric_for(model, setting, data)
    else:
        setting, rows = errors.structure.setting, rows[model.data.whole.weighted]
        metric = LagMetric(setting, pd.DataFrame(), sites, sites.spacing(), "")
    lags = LAGS.get(metric.dimension, 2)
    pairs = metric.pairs(lags)
    pairs = pairs._replace(i=rows[pairs.i], j=rows[pairs.j])
    absorbed = None if errors.latent else absorbed_by(estimate)  # a draw takes nothing from them
    seen = Correlogram.of(e, model.data.whole.w > 0, pairs, lags, absorbed=absorbed)
    basis = _basis_table(estimate, e[None], None, None)
    problems = [*_warnings(estimate), *_small_bases(basis)]
    steps = convergence(optimum.iterations, optimum.failure)
    said = f"the normalized residuals show little or no correlation {setting.direction}"
    if (lag := seen.clearest()) is not None:
        said = f"the normalized residuals are correlated {setting.direction}, by "
        said += f"{seen.correlation[lag]:.2f} at {metric.length(lag)}"
        cause = f"{errors.structure!r} does not describe all the correlation, so bands may mislead."
        other = "another structure" if errors.structure.nugget else "a nugget or another structure"
        other = other if errors.correlated else "a correlation= too"
        ncv = f"method='NCV', nei=nei.{setting!r}, correlation=None"
        ncv += ", weights=None" * bool(errors.variance)
        problems.append(Finding(cause, f"Try {other}, or refit with {ncv}"))
    return Check(
        converged=optimum.failure is None,
        basis=basis,
        correlation=lag_table(seen, seen, metric.step),
        residuals=_residual_table(estimate),
        nei=None,
        _problems=problems,
        _convergence=f"{estimate.criterion_name} {steps}",
        _correlation=said,
        _direction=setting.direction,
        _unit=metric.unit,
    )


def _basis_table(
    estimate: Estimate, e: Array, folds: Folds | None, unexplained: UnexplainedCorrelation | None
) -> pd.DataFrame:
    rows, partition = {}, estimate.model.data.whole
    for place, term in enumerate(estimate.model.design.terms):
        if term.smooth is None:
            continue
        size, test = (
            term.smooth.size,
            partial(k_test, term.smooth, partition, e[term.predictors[0]]),
        )
        edf = estimate.edf_of(term)
        index, p = test(folds)
        small = bool(p < LEVEL and edf > FULL * size)
        if small and unexplained and unexplained.found and _is_noise(unexplained.seen, place, size):
            small = test(unexplained.seen.nei.resolve(unexplained.seen.metric.frame))[1] < LEVEL
        rows[term.label] = size, edf, index, p, small
    columns = ["k", "edf", "k_index", "p_value", "too_small"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def _is_noise(seen: ResidualCorrelation, place: int, size: int) -> bool:
    """Whether the correlation cannot be a pattern that the term at this place has missed.

    Such a pattern would fill the pilot's basis too, and span about a basis function's rows.
    """
    metric = seen.metric
    spacing = len(metric.group) / (metric.group.max() + 1) / size
    short = metric.neighbour_count(seen.correlogram.reach or 0) < spacing / 4
    return seen.warning is None and bool(short or seen.edf[place] < FULL * size)


def _residual_table(estimate: Estimate) -> pd.DataFrame:
    family, partition = estimate.model.family, estimate.model.data.whole
    columns = {
        "predictor": estimate.eta[0],
        "fitted": family.mean(estimate.eta, estimate.theta),
        "response": family.values(partition.y),
        "residual": residuals(estimate, None).reshape(len(partition.w), -1)[:, 0],
    }
    with suppress(GamError):  # some families state no distribution
        columns["quantile_residual"] = residuals(estimate, "quantile")
    if estimate.model.errors:
        columns["residual"] = residuals(estimate, "normalized")
        if not estimate.model.latent:
            columns["quantile_residual"] = columns["residual"]
    return pd.DataFrame(columns, partition.table.index[partition.table.complete])[partition.w > 0]


def _describe(unexplained: UnexplainedCorrelation, has_neighbours: bool, has_model: bool) -> str:
    text = f"the residuals of a pilot fit that cannot follow the noise {unexplained.seen.finding}"
    if unexplained.seen.correlogram.reach is None:
        return text
    if not (has_neighbours or has_model):
        return text if unexplained.found else f"{text}, but too weakly to act on"
    share = "some" if unexplained.found else "little or none"
    where = "beyond the fit's correlation=" if has_model else "outside the neighbourhoods"
    return f"{text}; {share} of that lies {where}"


def _warnings(estimate: Estimate) -> Iterator[Finding]:
    """The fit's warnings, each of which has a sentence of cause and then its remedy."""
    for warning, _ in estimate.warnings:
        cause, stop, remedy = warning.partition(". ")
        yield Finding(cause + stop.strip(), remedy)


def _small_bases(basis: pd.DataFrame) -> Iterator[Finding]:
    for label in basis.index[basis["too_small"].astype(bool)]:
        yield Finding(
            f"The basis of {label} looks too small.",
            f"Double k in {label}, and keep the larger basis if its edf rises much.",
        )


def _correlation(
    estimate: Estimate, unexplained: UnexplainedCorrelation | None
) -> Iterator[Finding]:
    if unexplained is None:
        return
    model, seen = estimate.model, unexplained.seen
    if unexplained.found:
        code, setting = f"nei=nei.{seen.nei!r}", seen.metric.setting
        if model.data.counts.correlated and directions(model.nei) != [setting]:
            code = f"nei=fit.nei | nei.{seen.nei!r}"
        if not estimate.method.cross_validates:
            code = f"method='NCV', {code}{', correlation=None' * estimate.method.correlated}"
        cause = f"The residuals are correlated {setting.direction}, beyond what the fit allows for"
        remedy = f"Refit with {code}"
        if estimate.method.correlated:
            remedy += "\nOr else give GCCV a stronger correlation."
        if seen.warning:
            remedy += "\nIt may be signal instead: look too for a missing term or too small a k."
        yield Finding(f"{cause}: expect rough smooths and narrow bands.", remedy)
    elif seen.confounded and model.data.counts.correlated and not model.choice:
        cause, _, remedy = str(seen.warning).partition(". ")
        yield Finding(f"{cause}.", remedy)
