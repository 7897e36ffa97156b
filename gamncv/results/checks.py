"""`check()`: convergence, basis sizes, and the correlation and distribution of the residuals."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.errors import DataError, GamError
from gamncv.fit.rows import Partition
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds, Neighbourhood, groups
from gamncv.nei.automatic import Auto, LagMetric
from gamncv.pilots.neighbourhoods import ResidualCorrelation
from gamncv.results.calls import public_methods
from gamncv.results.correlation_checks import CorrelationCheck, by_normalized_residuals, by_pilot
from gamncv.results.distribution import DistributionCheck, empty_table
from gamncv.results.findings import Finding
from gamncv.results.residuals import residuals
from gamncv.results.spelling import respelt
from gamncv.results.summary import convergence, html_lines, text_columns, text_lines
from gamncv.results.unexplained import are_neighbours, is_exact, places_of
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
    distribution : pandas.DataFrame
        For each of the `dispersion`, `zeros`, `skewness`, `kurtosis` and `outliers` that applies,
        its `observed` and `expected` values, a `p_value`, and whether it `departs` both clearly and
        by enough to matter. It has no rows if the family states no distribution.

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
    distribution: pd.DataFrame
    _problems: list[Finding]
    _convergence: str
    _correlation: str
    _direction: str
    _unit: str
    _distribution: DistributionCheck | None
    _places: pd.DataFrame | None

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

    def plot(self, ax: Any = None, *, panels: str | Sequence[str] | None = None) -> "Figure":
        """Draw a Q-Q plot, the residuals, the response against the fit, and the correlogram.

        A new figure also has a rootogram of counts, and a map of the residuals of a spatial fit.

        Parameters
        ----------
        ax : list of Axes, optional
            Four of them, or one for each of `panels`. By default a new figure is made.
        panels : str or list of str, optional
            Which to draw, from "qq", "residuals", "response", "correlogram", "rootogram" and "map".

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        from gamncv.results.plots.checks import Pictures

        shown = self.residuals, self.correlation, self._direction, self._unit
        return Pictures(*shown, self._distribution, self._places).draw(panels, ax)

    def __repr__(self) -> str:
        parts = [text_lines([("Convergence", self._convergence)])]
        if len(self.basis):
            parts.append(f"Basis sizes:\n{text_columns(self._basis())}")
        parts.append(text_lines(self._facts()))
        # Advice may end in code, which is easier to copy from one line.
        advice = [
            f"Next: {text}".replace("\n", "\n    ")
            if "nei=" in text[:40] or text.startswith("Refit with ")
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
        facts = [*self._facts(), ("Verdict", self.verdict)]
        parts.append(html_lines([*facts, *(("Next", text) for text in self.advice)]))
        return "<div>" + "\n".join(parts) + "</div>"

    def _facts(self) -> list[tuple[str, str]]:
        facts, found = [("Correlation", self._correlation)], self._distribution
        return [*facts, ("Distribution", found.describe())] if found else facts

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
    model, optimum = estimate.model, estimate.optimum
    if not model.data.local:
        raise DataError(
            "check() needs the rows in memory, but this fit's stayed on the cluster. Fit the "
            "model to an unbroken part, such as data.partitions[0].compute(), and check that."
        )
    setting = replace(
        setting, by=tuple(respelt(name, model.design.encoder.types) for name in setting.by)
    )
    if model.errors is None:
        dependence = by_pilot(estimate, setting, data)
    else:
        dependence = by_normalized_residuals(estimate, model.errors, setting, data)
    basis = _basis_table(estimate, dependence)
    effect = dependence.design_effect
    distribution = None if is_exact(estimate) else DistributionCheck.of(estimate, effect)
    problems = [*_warnings(estimate), *_small_bases(basis), *dependence.findings]
    if distribution:
        problems += distribution.findings(estimate, overfitted=bool(dependence.findings))
    steps = convergence(optimum.iterations, optimum.failure)
    return Check(
        converged=optimum.failure is None,
        basis=basis,
        correlation=dependence.table,
        residuals=_residual_table(estimate),
        nei=dependence.nei,
        distribution=distribution.table if distribution else empty_table(),
        _problems=problems,
        _convergence=f"{estimate.criterion_name} {steps}",
        _correlation=dependence.text,
        _direction=dependence.metric.setting.direction,
        _unit=dependence.metric.unit,
        _distribution=distribution,
        _places=_places(estimate, dependence.metric),
    )


def _places(estimate: Estimate, metric: LagMetric) -> pd.DataFrame | None:
    """Two coordinates of the rows in the fit, if the check or a smooth has two."""
    axes, model = metric.setting.axes, estimate.model
    named = len(axes) == 2 and set(axes) <= set(metric.frame)
    found = metric.frame[list(axes)] if named else places_of(model)
    used = model.data.whole.w > 0
    return found if found is None or len(found) < len(used) else found[used]


def _basis_table(estimate: Estimate, dependence: CorrelationCheck) -> pd.DataFrame:
    e, unexplained = dependence.residuals, dependence.unexplained
    rows, partition = {}, estimate.model.data.whole
    for place, term in enumerate(estimate.model.design.terms):
        if term.smooth is None:
            continue
        size, test = (
            term.smooth.size,
            partial(k_test, term.smooth, partition, e[term.predictors[0]]),
        )
        edf = estimate.edf_of(term)
        index, p = test(dependence.folds)
        small = bool(p < LEVEL and edf > FULL * size)
        if small and unexplained and unexplained.found and _is_noise(unexplained.seen, place, size):
            small = test(unexplained.seen.nei.resolve(unexplained.seen.metric.frame))[1] < LEVEL
        if small and dependence.ties:  # rows at one time share their noise
            times = pd.DataFrame({"time": dependence.ties.time})
            small = test(groups("time").resolve(times))[1] < LEVEL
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
