"""What `check()` finds of the correlation between rows, and what it advises."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation.error_model import ErrorModel
from gamncv.errors import FitError, NeighbourhoodError
from gamncv.inference.correlogram import CLEAR, Correlogram, score_residuals
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.automatic import Auto, LagMetric, directions
from gamncv.nei.folds import LeaveOneOut
from gamncv.pilots.neighbourhoods import ResidualCorrelation
from gamncv.results.findings import Finding
from gamncv.results.patterns import Echoes, Pattern, Residuals, Ties, negative_correlation
from gamncv.results.residuals import residuals
from gamncv.results.unexplained import (
    UnexplainedCorrelation,
    absorbed_by,
    is_exact,
    lag_table,
    likeliest_metric,
    metric_for,
    own_directions,
    panels,
    times_of,
)


def is_averaged_over(estimate: Estimate, setting: Auto) -> bool:
    """Whether the fit allows for every kind of correlation in this direction.

    `nei.auto()` averages over processes that are seasonal, negative, of long reach, and shared
    between series. Such correlation is then described, but is no finding.
    """
    choice = estimate.model.choice
    return estimate.averaged and choice is not None and setting in directions(choice.asked)


@dataclass(frozen=True)
class CorrelationCheck:
    metric: LagMetric
    table: pd.DataFrame
    text: str
    findings: list[Finding]
    design_effect: float
    """What the correlation multiplies the variance of a mean of squared residuals by."""
    residuals: Array
    """For each predictor, (K, n)."""
    ties: Ties | None
    """If the rows at one time are correlated."""
    nei: Neighbourhood | None = None
    folds: Folds | None = None
    """Of the rows that the fit takes to be correlated."""
    unexplained: UnexplainedCorrelation | None = None


def by_pilot(estimate: Estimate, setting: Auto, data: Any) -> CorrelationCheck:
    """For a fit without a model of the correlation, whose smooths may have followed the noise."""
    model, method, partition = estimate.model, estimate.method, estimate.model.data.whole
    e = score_residuals(model.family, partition.chunk(), estimate.eta, estimate.theta)
    declared = partition.folds if partition.folds.correlated else None
    heeded = declared if method.cross_validates else None
    fitting = _fitting(estimate, estimate.posterior.edf.sum())
    own = Residuals(
        e[0] * (not is_exact(estimate)), partition.w > 0, fitting, heeded, method.correlation
    )
    searched: dict[Auto, Echoes | None] = {}

    def echoes(metric: LagMetric) -> Echoes | None:
        if metric.setting not in searched:
            searched[metric.setting] = Echoes.of(own, metric)
        return searched[metric.setting]

    def seasonal(metric: LagMetric) -> float:
        found = echoes(metric)
        return float(found.score.max()) if found and len(found.clear()) else 0.0

    if setting.columns:
        metric = metric_for(model, setting, data)
    else:
        metric = likeliest_metric(estimate, e[0], heeded, data, seasonal)
    ties = _between_series(estimate, own, metric)
    if ties and ties.setting.by and not (setting.columns or own_directions(model)):
        metric = metric_for(model, ties.setting, data)  # in row order it would pass for serial

    unexplained = None
    try:
        unexplained = UnexplainedCorrelation.of(model, metric, heeded, method.correlation)
    except (NeighbourhoodError, FitError) as error:
        text = f"not examined at short lags, because the pilot fit failed. {str(error).rstrip('.')}"
    if ties and unexplained and _is_serial(ties, unexplained.seen):
        ties = None
    shared = ties.pattern() if ties else None
    effect = shared.design_effect if shared else 1.0
    echo = found.pattern(own, effect, ties) if (found := echoes(metric)) else None

    negative, table, serial = None, pd.DataFrame(), 1.0
    if unexplained:
        seen, averaged = unexplained.seen, is_averaged_over(estimate, metric.setting)
        text = _describe(unexplained, heeded is not None, method.correlated, averaged)
        if method.correlated and not declared and seen.correlogram.reach:
            # Correlation that the fit allows for must not pass for a pattern that a basis missed.
            declared = seen.nei.resolve(metric.frame)
        given = seen.correlogram, seen.pairs, _fitting(estimate, seen.edf.sum()), effect
        negative = negative_correlation(own, metric, *given)
        if negative and echo and echo.lag <= ALTERNATING:
            echo = None
        table = unexplained.further(echo.lag + 2 if echo else 0, own.used, heeded)
        serial = _effect(seen.correlogram)

    present = [pattern for pattern in (shared, negative, echo) if pattern]
    findings, nei = _advise(estimate, unexplained, present)
    effect = serial * float(np.prod([pattern.design_effect for pattern in present]))
    effect = max(effect, _within_folds(own, declared))
    text = "; ".join([text, *(f"the residuals {pattern.text}" for pattern in present)])
    return CorrelationCheck(
        metric, table, text, findings, effect, e, ties, nei, declared, unexplained
    )


FLAT = 0.8
"""Noise that rows share correlates them all about as strongly as the nearest: by this share."""


def _is_serial(ties: Ties, seen: ResidualCorrelation) -> bool:
    """Whether rows at one value of a covariate are alike only because they are close in a series,
    as the days of a month are."""
    if ties.setting.by or ties.setting == seen.metric.setting or not seen.correlogram.reach:
        return False
    flat = ties.correlation() > FLAT * seen.correlogram.correlation[1]
    return not (flat or ties.correlation(seen.nei.resolve(seen.metric.frame)))


ALTERNATING = 4
"""The lags up to which a peak is put down to a negative correlation between neighbours."""
LAGS = {1: 10, 2: 4}
"""How many steps apart normalized residuals are compared, by dimension."""


def by_normalized_residuals(
    estimate: Estimate, errors: ErrorModel, setting: Auto, data: Any
) -> CorrelationCheck:
    """For a modelled correlation, which should leave the normalized residuals independent."""
    model, e = estimate.model, residuals(estimate, "normalized")
    e, used = e / (np.sqrt(e @ e / model.data.n) or 1.0), model.data.whole.w > 0
    rows = np.arange(len(e))
    if setting.columns:
        metric = metric_for(model, setting, data)
    else:
        setting, rows, sites = errors.structure.setting, rows[used], errors.sites
        frame = pd.DataFrame() if errors.columns is None else errors.columns
        metric = LagMetric(setting, frame, sites, sites.spacing(), "")
    whole = Residuals(e, used, _fitting(estimate, estimate.posterior.edf.sum()))
    own = replace(whole, e=e[rows], used=used[rows])
    ties = _between_series(estimate, whole, metric)
    shared = ties.pattern() if ties else None
    effect = shared.design_effect if shared else 1.0
    echo = echoes.pattern(own, effect) if (echoes := Echoes.of(own, metric)) else None
    absorbed = None if errors.latent else absorbed_by(estimate)  # a draw takes nothing from them

    @cache
    def correlogram(lags: int) -> Correlogram:
        pairs = metric.pairs(lags)
        pairs = pairs._replace(i=rows[pairs.i], j=rows[pairs.j])
        return Correlogram.of(e, used, pairs, lags, absorbed=absorbed)

    seen = correlogram(lags := LAGS.get(metric.dimension, 2))
    present = [pattern for pattern in (shared, echo) if pattern]
    said = [pattern.text for pattern in present]
    if (lag := seen.clearest(CLEAR * np.sqrt(effect))) is not None and not (
        echo and echo.lag == lag
    ):
        size = f"{seen.correlation[lag]:.2f} at {metric.length(lag)}"
        said.insert(0, f"are correlated {setting.direction}, by {size}")
    text = " and ".join(said) or f"show little or no correlation {setting.direction}"
    text, findings = f"the normalized residuals {text}", []
    if said:
        cause = f"{errors.structure!r} does not describe all the correlation, so bands may mislead"
        ncv = f"method='NCV', nei=nei.{present[0].setting if present else setting!r}, "
        ncv += "correlation=None" + ", weights=None" * bool(errors.variance)
        other = "another structure" if errors.structure.nugget else "a nugget or another structure"
        other = other if errors.correlated else "a correlation= too"
        remedy = f"Try {other}, or refit with {ncv}"
        if present:
            cause, remedy = f"{cause}: {text}", f"Refit with {ncv}\n{present[0].other}".strip()
        findings.append(Finding(f"{cause}.", remedy))
    effect = _effect(seen) * float(np.prod([pattern.design_effect for pattern in present]))
    shown = correlogram(max(lags, echo.lag + 2 if echo else 0))
    table = lag_table(shown, shown, metric.step)
    return CorrelationCheck(metric, table, text, findings, effect, e[None], ties)


def _fitting(estimate: Estimate, edf: float) -> float:
    return edf / max(estimate.posterior.n - edf, 1)


def _between_series(estimate: Estimate, own: Residuals, metric: LagMetric) -> Ties | None:
    """Times whose rows are correlated: those of the metric's series, or else of the formula."""
    model, setting = estimate.model, metric.setting
    if setting.by and setting.along in metric.frame:
        times = metric.frame[setting.along]
        if len(times) < len(own.e):  # a structure has only the rows that take part
            times = times.iloc[np.maximum(np.cumsum(own.used) - 1, 0)]
        candidates = [(setting, times)]
    else:
        candidates = [
            (each, times_of(model, each))
            for each in panels(model)
            if each.along not in setting.axes
        ]
    for each, times in candidates:
        if setting.by and not setting.axes and setting.along is None:  # series in row order
            each = replace(each, by=setting.by)
        elif each.along == setting.along:
            each = setting
        if (ties := Ties.of(own, each, times, len(candidates))).correlation():
            return ties
    return None


def _effect(seen: Correlogram) -> float:
    """The squares of normal variables are correlated by the square of their own correlation."""
    return 1 + float(np.sum((seen.neighbours * seen.correlation**2)[np.abs(seen.z) > 2]))


def _within_folds(own: Residuals, folds: Folds | None) -> float:
    """The same effect, of the mean correlation between neighbours, such as those in a cluster."""
    if folds is None:
        return 1.0
    n, used = len(own.e), own.used.astype(float)
    predict, drop = folds.predict.matrix(n), folds.drop.matrix(n)
    products, pairs = ((predict @ x) @ (drop @ x) - x @ x for x in (own.e, used))
    return 1 + float(products**2 / pairs / used.sum()) if pairs > 0 else 1.0


def _describe(
    unexplained: UnexplainedCorrelation, has_neighbours: bool, has_model: bool, averaged: bool
) -> str:
    text = f"the residuals of a pilot fit that cannot follow the noise {unexplained.seen.finding}"
    if unexplained.seen.correlogram.reach is None:
        return text
    if averaged:
        return f"{text}; the fit averages over the correlation in that direction"
    if not (has_neighbours or has_model):
        return text if unexplained.found else f"{text}, but too weakly to act on"
    share = "some" if unexplained.found else "little or none"
    where = "beyond the fit's correlation=" if has_model else "outside the neighbourhoods"
    return f"{text}; {share} of that lies {where}"


def _advise(
    estimate: Estimate, unexplained: UnexplainedCorrelation | None, patterns: list[Pattern]
) -> tuple[list[Finding], Neighbourhood | None]:
    """The findings, and the neighbourhoods that they advise."""
    model = estimate.model
    patterns = [p for p in patterns if p.unexplained and not is_averaged_over(estimate, p.setting)]
    if unexplained and is_averaged_over(estimate, unexplained.seen.metric.setting):
        unexplained = None
    leading = list(_leading_lags(estimate, unexplained)) if unexplained else []
    nei = unexplained.seen.nei if unexplained and unexplained.found else None
    if not patterns:
        return leading, nei

    wanted: Neighbourhood = patterns[0].setting
    if model.choice and wanted in directions(
        model.choice.asked
    ):  # it was asked for, and did not average
        wanted = nei or model.nei
        for pattern in patterns:
            wanted = pattern.nei if isinstance(wanted, LeaveOneOut) else wanted | pattern.nei
    others = (pattern.other for pattern in patterns if pattern.other)
    remedy = "\n".join([_refit(estimate, "nei." + repr(wanted).replace(" | ", " | nei.")), *others])
    causes = [f"The residuals {pattern.text}: expect {pattern.harm}." for pattern in patterns]
    causes = [*(finding.cause for finding in leading), *causes]
    return [Finding(" ".join(causes), remedy)], wanted


def _refit(estimate: Estimate, nei: str) -> str:
    if estimate.method.cross_validates:
        return f"Refit with nei={nei}"
    return f"Refit with method='NCV', nei={nei}{', correlation=None' * estimate.method.correlated}"


def _leading_lags(estimate: Estimate, unexplained: UnexplainedCorrelation) -> Iterator[Finding]:
    model, seen = estimate.model, unexplained.seen
    if unexplained.found:
        code, setting = f"nei.{seen.nei!r}", seen.metric.setting
        if model.data.counts.correlated and directions(model.nei) != [setting]:
            code = f"fit.nei | {code}"
        cause = f"The residuals are correlated {setting.direction}, beyond what the fit allows for"
        remedy = _refit(estimate, code)
        if estimate.method.correlated:
            remedy += "\nOr else give GCCV a stronger correlation."
        if seen.warning:
            remedy += "\nIt may be signal instead: look too for a missing term or too small a k."
        yield Finding(f"{cause}: expect rough smooths and narrow bands.", remedy)
    elif seen.confounded and model.data.counts.correlated and not model.choice:
        cause, _, remedy = str(seen.warning).partition(". ")
        yield Finding(f"{cause}.", remedy)
