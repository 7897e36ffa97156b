"""`check()`: convergence, basis sizes, and correlation that the neighbourhoods leave out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation import Correlation
from gamncv.correlation.structures import ErrorModel
from gamncv.data.frames import find_column
from gamncv.errors import DataError, FitError, GamError, NeighbourhoodError
from gamncv.families import Elf, Gaussian
from gamncv.fit.model import Model
from gamncv.fit.rows import Partition
from gamncv.formula import as_frame
from gamncv.formula.parser import Name
from gamncv.inference.correlogram import CLEAR, Correlogram, score_residuals
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.arguments import DAY
from gamncv.nei.automatic import Auto, LaggedPairs, LagMetric, directions
from gamncv.pilots.neighbourhoods import ResidualCorrelation
from gamncv.results.calls import public_methods
from gamncv.results.covariates import undone
from gamncv.results.predictive import residuals
from gamncv.results.spelling import is_factor_of, respelt
from gamncv.results.summary import convergence, html_lines, text_columns, text_lines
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


def are_neighbours(folds: Folds, i: Index, j: Index) -> Mask:
    """Whether row j is left out to predict row i, in folds that predict each row once."""
    n = len(folds.predict_rows)
    fold = np.empty(n, dtype=np.int64)
    fold[folds.predict_rows] = folds.predict.owners
    listed, wanted = folds.drop.owners * n + folds.drop_rows, fold[i] * n + j
    return listed[np.minimum(listed.searchsorted(wanted), len(listed) - 1)] == wanted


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


SLIGHT = 0.1
"""Correlation that adds less than this share to the variance of a mean does no harm."""


@dataclass(frozen=True)
class UnexplainedCorrelation:
    seen: ResidualCorrelation
    outside: Correlogram
    """Of the pilot's residuals, between rows that are not neighbours in the fit, and less
    any correlation that the fit was given."""

    @classmethod
    def of(
        cls, model: Model, metric: LagMetric, folds: Folds | None, C: Correlation | None
    ) -> Self:
        if isinstance(model.family, Elf):  # as in nei.auto(), the mean stands for its quantiles
            model = replace(model, family=Gaussian(), scale=None, data=model.data.derive(_plain))
        seen = ResidualCorrelation.of(model, metric)
        used, lags = model.data.whole.w > 0, len(seen.correlogram.pairs) - 1
        among = _outside(seen.pairs, folds)
        outside = Correlogram.of(seen.residuals, used, seen.pairs, lags, among)
        if C is not None:
            excess = outside.correlation - _by_lag(C, used, seen.pairs, lags)
            outside = replace(outside, correlation=excess)
        return cls(seen, outside)

    @property
    def found(self) -> bool:
        every, outside = self.seen.correlogram, self.outside
        if every.reach is None:
            return False
        lags = slice(every.reach + 1)
        added = every.neighbours * outside.correlation * outside.pairs / np.maximum(every.pairs, 1)
        matters = np.nansum(added[lags]) > SLIGHT * every.inflation
        return bool(matters and (outside.z[lags] > CLEAR).any())

    def table(self) -> pd.DataFrame:
        return _lag_table(self.seen.correlogram, self.outside, self.seen.metric.step)


def _lag_table(every: Correlogram, outside: Correlogram, step: float) -> pd.DataFrame:
    lag = np.arange(len(every.pairs))
    columns = {
        "lag": lag,
        "distance": lag * step,
        "pairs": every.pairs,
        "correlation": every.correlation,
        "se": every.se,
        "pairs_outside": outside.pairs,
        "correlation_outside": outside.correlation,
        "se_outside": outside.se,
    }
    return pd.DataFrame(columns)[np.isfinite(every.correlation)].reset_index(drop=True)


def metric_for(model: Model, setting: Auto, data: Any) -> LagMetric:
    """Over the fit's complete rows, from `data` or else from the columns that the fit kept."""
    sample = model.data.whole.table
    if data is None:
        columns = {name: _remembered(model, name) for name in setting.columns}
        return LagMetric.of(setting, pd.DataFrame(columns, pd.RangeIndex(sample.n)))
    frame = as_frame(data, setting.columns)
    if not frame.index.equals(sample.index):
        raise DataError(
            "data= must have the rows that the model was fitted to, in the same order and with "
            "the same index. Pass the frame that was given to gam()."
        )
    columns = {name: find_column(frame, name).array for name in setting.columns}
    return LagMetric.of(setting, pd.DataFrame(columns, pd.RangeIndex(len(frame)))[sample.complete])


def likeliest_metric(model: Model, e: Array, folds: Folds | None, data: Any) -> LagMetric:
    """The direction of the fit's neighbourhoods. Without one: a smooth's covariates or row order.

    Among several, it is that in which the fit's own residuals look least independent. An overfit
    shrinks their correlation, or turns it negative, but seldom leaves none at every lag.
    """
    candidates = directions(model.choice.asked if model.choice else model.nei)
    metrics = [metric_for(model, setting, data) for setting in candidates]
    metrics = metrics or [
        metric_for(model, setting, data) for setting in [*_covariates(model), Auto()]
    ]

    def evidence(metric: LagMetric) -> float:
        pairs, used = metric.pairs(3), model.data.whole.w > 0
        z = Correlogram.of(e, used, pairs, 3, _outside(pairs, folds)).z
        # Where the two agree, a column's name is the better advice: it survives sorting.
        return float(np.nansum(z**2)) * (1.01 if metric.setting.columns else 1)

    return max(metrics, key=evidence) if len(metrics) > 1 else metrics[0]


def _covariates(model: Model) -> list[Auto]:
    """Each smooth of one or two plain columns, unless ties are so many that they make groups."""
    found, table = [], model.data.whole.table
    for keys in dict.fromkeys(term.variables for term in model.design.terms if term.smooth):
        variables = [model.design.variables[key] for key in keys]
        plain = all(isinstance(v.expression, Name) and not (v.levels or v.width) for v in variables)
        if not plain or len(table.distinct(keys)) < table.n / 4:
            continue
        if len(keys) == 1:
            found.append(Auto(variables[0].columns[0]))
        elif len(keys) == 2 and all(v.kind == "number" for v in variables):
            found.append(Auto(None, tuple(v.columns[0] for v in variables)))
    return found


def _remembered(model: Model, name: str) -> Any:
    if name in model.data.places:
        return model.data.places[name]
    for key, variable in model.design.variables.items():
        values = model.data.whole.table.columns[key]
        if variable.expression == Name(name) and variable.width is None:
            if variable.kind in ("date", "duration"):  # held in days
                return np.round(values * (DAY / 1000)).astype("m8[ms]")
            return values
    for key, variable in model.design.variables.items():
        if is_factor_of(model.design.encoder, variable, name):
            values = model.data.whole.table.columns[key]
            numbers = model.design.encoder.types[name].kind == "number"
            return undone(model.design.encoder, variable, values) if numbers else values
    raise NeighbourhoodError(
        f"The fit keeps only the columns of its formula and neighbourhoods, and {name!r} is not "
        "among them. Pass the frame too: check(..., data=frame)."
    )


def _outside(pairs: LaggedPairs, folds: Folds | None) -> Mask | None:
    return None if folds is None else ~are_neighbours(folds, pairs.i, pairs.j)


def _by_lag(C: Correlation, used: Mask, pairs: LaggedPairs, lags: int) -> Array:
    """The mean of C over the pairs at each lag."""
    both, place = used[pairs.i] & used[pairs.j], np.cumsum(used) - 1
    lag, r = pairs.lag[both], C.entries(place[pairs.i[both]], place[pairs.j[both]])
    return np.bincount(lag, r, lags + 1) / np.maximum(np.bincount(lag, minlength=lags + 1), 1)


def _plain(partition: Partition) -> Partition:
    return replace(partition, y=partition.y[:, 0])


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
        `quantile_residual`. Under a modelled correlation both residuals are the normalized ones.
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
    metric = metric or likeliest_metric(model, e[0], heeded, data)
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
    if setting.columns:
        metric, values, used = metric_for(model, setting, data), e, model.data.whole.w > 0
    else:
        setting, values = errors.structure.setting, e[model.data.whole.weighted]
        metric = LagMetric(setting, pd.DataFrame(), sites, sites.spacing(), "")
        used = np.ones(len(values), bool)
    lags = LAGS.get(metric.dimension, 2)
    seen = Correlogram.of(values, used, metric.pairs(lags), lags)
    basis = _basis_table(estimate, e[None], None, None)
    problems = [*_warnings(estimate), *_small_bases(basis)]
    steps = convergence(optimum.iterations, optimum.failure)
    said = f"the normalized residuals show little or no correlation {setting.direction}"
    if (lag := seen.clearest()) is not None:
        said = f"the normalized residuals are correlated {setting.direction}, by "
        said += f"{seen.correlation[lag]:.2f} at {metric.length(lag)}"
        cause = f"{errors.structure!r} does not describe all the correlation, so bands may mislead."
        other = "another structure" if errors.structure.nugget else "a nugget or another structure"
        ncv = f"method='NCV', nei=nei.{setting!r}, correlation=None"
        problems.append(Finding(cause, f"Try {other}, or refit with {ncv}"))
    return Check(
        converged=optimum.failure is None,
        basis=basis,
        correlation=_lag_table(seen, seen, metric.step),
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
        columns["residual"] = columns["quantile_residual"] = residuals(estimate, "normalized")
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
