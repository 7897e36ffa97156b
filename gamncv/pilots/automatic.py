"""What `nei.auto()` does, and the warning that a user's own neighbourhoods are too narrow.

With plenty of independent rows for each degree of freedom, a pilot fit shows how far the
correlation reaches, and NCV with its sandwich is right. With few, the pilot absorbs part of the
noise. Then a model of the correlation gives the reach and the bands, if it describes the data.
"""

from contextlib import suppress
from dataclasses import replace
from math import ceil

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.correlation.error_model import WEAK, ErrorModel
from gamncv.correlation.new_sites import site_columns
from gamncv.correlation.structures import Structure
from gamncv.criteria.integration import random_coefficients
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, GamWarning, NeighbourhoodError
from gamncv.families import Elf, Gaussian, Poisson
from gamncv.families.exponential import Exponential
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.inference.averaging import Average, WorkingModel
from gamncv.inference.correlogram import Correlogram, score_residuals
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds
from gamncv.nei.automatic import Choice, LagMetric, directions
from gamncv.pilots.anisotropy import Scales
from gamncv.pilots.neighbourhoods import (
    ResidualCorrelation,
    affordable,
    confounding,
    with_neighbourhoods,
)
from gamncv.runtime import report_stage
from gamncv.specify import Specification

PLENTY = 60
"""Independent rows for each degree of freedom, from which NCV needs no model of the correlation."""
MOST_COEFFICIENTS, MOST_PENALTIES = 300, 12
"""Beyond these, averaging would cost many fits."""
MISFIT = 4.0
"""Standard errors of the normalized residuals' correlation, at any lag, that reject the model."""
NEGLIGIBLE = 0.05
"""The correlation that may be left outside the neighbourhoods."""
FEWEST = 1.5
"""Independent rows for each degree of freedom, below which signal and noise look alike."""
STRONG, CERTAIN = 0.2, 4.0
"""The correlation just outside the neighbourhoods that is warned of, and its standard errors."""


def choose(given: Specification, metric: LagMetric) -> tuple[Model, Average | None]:
    """The model with the neighbourhoods that its data call for, and any average to report."""
    # Quantiles share the neighbourhoods of the mean, on which their loss is calibrated.
    model = given.model
    mean = replace(model, family=Gaussian(), scale=None) if isinstance(model.family, Elf) else model
    seen = ResidualCorrelation.first(mean, metric)
    with model.cores():
        average = _average(mean, seen)
        if average is None:
            seen = seen.widened(mean)
            nei, reason, warning = seen.nei, seen.reason, seen.warning
        else:
            width = int(min(_width(mean, seen, average), seen.widest))
            nei, (reason, warning) = metric.builder(width), _finding(mean, seen, average, width)
    choice, warnings = Choice(metric.setting, reason, warning), (warning,) if warning else ()
    model = replace(with_neighbourhoods(model, nei, metric), choice=choice, pilot_warnings=warnings)
    model = replace(model, found_errors=_as_errors(model, metric, average))
    return model, average if mean.family is model.family and _may_replace(given) else None


def _as_errors(model: Model, metric: LagMetric, average: Average | None) -> ErrorModel:
    """An exponential process as `gamm()` would state it, from which new rows can be predicted."""
    setting, family, rows = metric.setting, model.family, model.data.whole.weighted
    structure = Structure(
        *("corExp", setting.coordinates, setting.by),
        nugget=family.quadratic or isinstance(family, Poisson),  # others have a dispersion, or none
        text=f"nei.{setting!r}",
        metric=setting.metric,
    )
    every = np.ones(len(metric.frame), bool)
    sites = structure.sites(metric.frame, every)
    columns = site_columns(structure, metric.frame, np.flatnonzero(every)[rows])
    errors = ErrorModel(structure, sites.take(rows), np.zeros(int(not family.quadratic)))
    errors = replace(errors, columns=columns, latent=not family.quadratic)
    if average is None or errors.latent:
        return errors.at(errors.start(WEAK, metric.step))
    gaps = (np.linalg.norm(np.diff(x.points[sites.order], axis=0), axis=1) for x in (sites, metric))
    units = np.divide(*(gap[np.isfinite(sites.gaps[1:])].sum() for gap in gaps))
    return errors.at(average.moments.t + [np.log(units), 0])


def _may_replace(given: Specification) -> bool:
    """Whether the user has left the smoothness wholly to NCV."""
    request, method = given.request, given.method
    plain = method.cross_validates and method.gamma == 1 and not request.select
    plain &= given.model.min_sp is None
    return plain and not Scales.of(request, given.model.data.table).specs


def _average(model: Model, seen: ResidualCorrelation) -> Average | None:
    """None if it is not needed, cannot be had, or does not describe the residuals."""
    problem, metric, correlogram = seen.problem, seen.metric, seen.correlogram
    penalty = problem.penalty
    edf = max(seen.edf.sum(), np.sqrt(penalty.p))  # the pilot may have collapsed to a line
    if correlogram.reach is None or seen.whole_groups or seen.independent_rows > PLENTY * edf:
        return None
    small = penalty.p <= MOST_COEFFICIENTS and penalty.m <= MOST_PENALTIES and not problem.layout
    plain = problem.constraints is None and (penalty.rows == penalty.columns).all()
    if not (small and plain and isinstance(model.family, Exponential) and (model.sp < 0).all()):
        return None
    report_stage("averaging over the correlation")
    rows = model.data.whole.weighted
    working = WorkingModel.of(problem, metric.sites.take(rows), seen.fit.beta, seen.fit.at.theta)
    steps = max(correlogram.reach / 2, 1)
    nugget = np.clip(1 - np.nanmax(correlogram.correlation) * np.exp(0.5 / steps), 0.05, 0.9)
    if (average := Average.of(working, metric.step, steps, nugget)) is None:
        return None
    e, used = np.zeros(len(metric.points)), model.data.whole.w > 0
    e[rows] = average.whitened[0]
    left = Correlogram.of(e, used, seen.pairs, len(correlogram.pairs) - 1)
    return average if left.clearest(MISFIT) is None else None


def _width(model: Model, seen: ResidualCorrelation, average: Average) -> int:
    """The steps within which the modelled correlation is not negligible, as far as data allow."""
    metric, found = seen.metric, average.errors.parameters()
    steps = found["range"] / metric.step * np.log((1 - found["nugget"]) / NEGLIGIBLE)
    width = affordable(
        metric, ceil(np.clip(steps, max(seen.correlogram.reach or 0, 1), metric.span))
    )
    if width <= seen.width or seen.narrowed:
        return min(width, seen.width)
    with suppress(NeighbourhoodError, FitError):  # a fold may leave a coefficient without data
        wider = with_neighbourhoods(model, metric.builder(width), metric)
        problem = wider.problem()
        Method("NCV").ncv(wider, problem).by_fold(problem, seen.fit, problem.loss)
        return width
    return seen.width


def _finding(
    model: Model, seen: ResidualCorrelation, average: Average, width: int
) -> tuple[str, str | None]:
    """The reason for the choice, and any warning."""
    metric, found, worth = seen.metric, average.errors.parameters(), average.whitened[1]
    edf = average.posterior().edf[~random_coefficients(model, seen.problem)].sum()
    scarcity = (
        f"the data are worth about {worth:.0f} independent rows, for {edf:.0f} degrees of freedom"
    )
    reason = (
        f"the errors are correlated {metric.setting.direction} much as by an exponential with a "
        f"range of {found['range']:.3g} {metric.unit} and a nugget of {found['nugget']:.2f}, so "
    ).replace("  ", " ") + scarcity
    if worth < FEWEST * edf:
        return reason, confounding(metric, scarcity)
    beyond = (1 - found["nugget"]) * np.exp(-width * metric.step / found["range"])
    if beyond > STRONG and width < metric.span:
        cause = f"the correlation is still {beyond:.2f} beyond the widest neighbourhoods tried"
        return reason, confounding(metric, cause)
    return reason, None


MOST_FOLDS, MOST_PRODUCTS = 1000, 1e6
MOST_ROWS = 20_000
"""With more, or with several linear predictors, a pilot fit is too dear to run unasked."""


def too_narrow(estimate: Estimate, problem: Problem) -> list[tuple[str, type[GamWarning]]]:
    """A warning, if rows that are not quite neighbours have correlated residuals.

    A fit that has followed the noise hides that. So a rough one is judged by a pilot's residuals.
    """
    model, counts, fit = estimate.model, estimate.model.data.counts, estimate.optimum.fit
    own = estimate.method.cross_validates and model.choice is None and model.data.local
    if not (own and counts.correlated and counts.folds == counts.n and model.family.has_likelihood):
        return []
    rows = problem.data.whole
    i, j = _just_outside(rows.folds, counts.n)
    if len(i) < 50:
        return []
    both, places = np.unique(np.r_[i, j], return_inverse=True)
    chunk, edf = rows.chunk(both), estimate.posterior.edf.sum()
    e = score_residuals(model.family, chunk, chunk.eta(fit.beta), fit.at.theta)[0]
    r = _strong_correlation(e[places].reshape(2, -1))
    rough = edf > max(problem.penalty.p / 2, 15) and 10 * edf * max(counts.fold_sizes) > counts.n
    cheap = counts.n <= MOST_ROWS and not problem.layout and model.family.K == 1
    if r is None and rough and cheap and len(found := directions(model.nei)) == 1:
        with suppress(NeighbourhoodError, FitError):
            frame = pd.DataFrame(model.data.places, pd.RangeIndex(model.data.whole.table.n))
            seen = ResidualCorrelation.first(model, LagMetric.of(found[0], frame))
            r = _strong_correlation(seen.residuals[model.data.whole.weighted][np.array([i, j])])
    if r is None:
        return []
    wider = f"nei.{directions(model.nei)[0]!r}" if directions(model.nei) else "nei.auto()"
    message = (
        f"The neighbourhoods '{model.nei!r}' look too narrow: residuals just outside them have a "
        f"correlation of {r:.2f}, so the smooths may be rough and their bands narrow. Widen them, "
        f"or use nei={wider}; and look for a missing term or too small a k."
    )
    return [(message, GamWarning)]


def _just_outside(folds: Folds, n: int) -> tuple[Index, Index]:
    """Some rows, each with the row that shares most of its neighbours without being one."""
    count = min(MOST_FOLDS, int(MOST_PRODUCTS / folds.drop.sizes.mean() ** 2))
    if count < 1:
        return np.zeros(0, int), np.zeros(0, int)
    some = np.arange(0, n, -(-n // count))
    fold = np.empty(n, int)
    fold[folds.predict_rows] = folds.predict.owners
    near = folds.drop.take(fold[some])
    reached, places = np.unique(near.rows, return_inverse=True)
    first = sparse.csr_array((np.ones(len(places)), places, near.ptr), (len(some), len(reached)))
    shared = first @ folds.drop.take(fold[reached]).matrix(n).astype(float)
    shared = (shared - shared * near.matrix(n)).tocoo()
    order = np.lexsort((shared.col, shared.data, shared.row))
    last = order[np.diff(shared.row[order], append=-1) != 0]
    last = last[shared.data[last] > 0]
    return some[shared.row[last]], shared.col[last]


def _strong_correlation(e: Array) -> float | None:
    """Of pairs of residuals, (2, pairs). Its standard error is from 20 runs of adjacent pairs."""
    products = e[0] * e[1] / (np.mean(e**2) or 1.0)
    means = [run.mean() for run in np.array_split(products, 20)]
    r, se = np.mean(means), np.std(means, ddof=1) / np.sqrt(len(means))
    return float(r) if r > max(STRONG, CERTAIN * se) else None
