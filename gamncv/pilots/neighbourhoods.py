"""What the residuals of a pilot fit show of the correlation between rows.

A fit whose neighbourhoods are too narrow follows the noise, and so hides its correlation. Too
wide costs little. So the pilot's are generous, and are widened until they hold all that it finds.
"""

from bisect import bisect
from dataclasses import dataclass, replace
from functools import cache
from math import ceil
from typing import Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.correlation import Correlation, as_correlation
from gamncv.correlation.given import LAGS
from gamncv.criteria.empty_folds import unpredictable_effects
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, NeighbourhoodError
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, Problem
from gamncv.fit.rows import Partition
from gamncv.fit.search import optimize
from gamncv.inference.baseline import with_baseline
from gamncv.inference.correlogram import Correlogram, score_residuals
from gamncv.inference.posterior import Posterior
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.automatic import Auto, LaggedPairs, LagMetric
from gamncv.nei.folds import LeaveOneOut, Purpose, assemble
from gamncv.nei.rowsets import MAX_ENTRIES
from gamncv.runtime import report_stage

FIRST_WIDTH = {1: 12, 2: 4}
"""Of the pilot's neighbourhoods, in steps, by dimension: they hold 25 rows, and 49."""
MARGIN = 2.0
"""How many times more rows are left out than are seen to be correlated: the tail is not seen."""
LEAST_MARGIN = 1.2
"""With less than this, the correlation may well go on beyond the neighbourhoods."""
WORTH_WIDENING = 1.1
"""Neighbourhoods that fall short by a smaller factor do not justify another pilot."""
LARGEST_FOLD = 100
"""Rows that a pilot's fold may drop on average. Its cost is cubic in them."""
ROUGH = Control(tolerance=0.03, max_iterations=30)
"""The residuals hardly depend on the last digits of the smoothing parameters."""


@dataclass(frozen=True)
class ResidualCorrelation:
    """What a pilot fit shows of the correlation between rows."""

    metric: LagMetric
    width: int
    """Of the pilot's neighbourhoods, in steps."""
    edf: Array
    """Of each of the design's terms."""
    residuals: Array
    pairs: LaggedPairs
    correlogram: Correlogram
    problem: Problem
    fit: Fit
    narrowed: bool = False
    """Whether wider neighbourhoods left some coefficient without data."""

    @classmethod
    def of(cls, model: Model, metric: LagMetric) -> Self:
        return cls.first(model, metric).widened(model)

    @classmethod
    def first(cls, model: Model, metric: LagMetric) -> Self:
        return cls._at_most(model, metric, affordable(metric, FIRST_WIDTH.get(metric.dimension, 2)))

    def widened(self, model: Model) -> Self:
        """From a pilot whose neighbourhoods hold all the correlation that it finds, if any can."""
        if self.narrowed or self.whole_groups or self.confounded:
            return self
        width = affordable(self.metric, ceil(self.wanted))
        if self.wanted <= WORTH_WIDENING * self.width or width <= self.width:
            return self
        return self._at_most(model, self.metric, width).widened(model)

    @classmethod
    def _at_most(cls, model: Model, metric: LagMetric, width: int) -> Self:
        """With narrower neighbourhoods if these leave some coefficient without data."""
        try:
            e, edf, problem, fit = _pilot_fit(
                with_neighbourhoods(model, metric.builder(width), metric)
            )
        except (NeighbourhoodError, FitError):
            if not width:
                raise
            narrower = cls._at_most(model, metric, min(width, ceil(metric.span)) // 2)
            return replace(narrower, narrowed=True)
        lags, used = 2 * width + 1, model.data.whole.w > 0
        pairs = metric.pairs(lags)
        return cls(metric, width, edf, e, pairs, Correlogram.of(e, used, pairs, lags), problem, fit)

    @property
    def wanted(self) -> float:
        return (self.correlogram.reach or 0) * MARGIN ** (1 / self.metric.dimension)

    @property
    def too_narrow(self) -> bool:
        """Whether the correlation calls for wider neighbourhoods than the pilot had."""
        needed = (self.correlogram.reach or 0) * LEAST_MARGIN ** (1 / self.metric.dimension)
        return self.width < needed and not self.whole_groups

    @property
    def whole_groups(self) -> bool:
        return bool(self.metric.setting.by) and self.width >= self.metric.span

    @property
    def independent_rows(self) -> float:
        """What the correlated rows are worth."""
        return np.count_nonzero(self.residuals) / self.correlogram.inflation

    @property
    def confounded(self) -> bool:
        """Whether the smooths vary on much the same scale as the residuals.

        A random walk looks alike at every scale, so whatever the smoothness, the fit spends a
        fifth of a degree of freedom on each independent row's worth of residuals. With stationary
        noise that share falls as n grows. The limit lies between the two in simulations.
        """
        if not self.correlogram.reach or self.whole_groups:
            return False
        limit = (0.1 + 1.6 / np.sqrt(len(self.residuals))) * np.sqrt(self.metric.dimension)
        return self.correlogram.inflation > 2 and self.edf.sum() > limit * self.independent_rows

    @property
    def nei(self) -> Neighbourhood:
        if self.correlogram.reach is None:
            return LeaveOneOut()
        return self.metric.builder(min(self.wanted, self.width))

    @property
    def finding(self) -> str:
        reach, where = self.correlogram.reach, self.metric.setting.direction
        if reach is None:
            return f"show no positive correlation {where}"
        first = self.correlogram.correlation[np.flatnonzero(self.correlogram.z > 2)[0]]
        extent = f"up to {self.metric.length(reach)}" if reach else "among tied rows only"
        return f"are correlated {where} {extent} ({first:.2f} between the nearest)"

    @property
    def reason(self) -> str:
        text = (
            f"the residuals of a pilot fit with {self.metric.builder(self.width)!r} {self.finding}"
        )
        margin = ", and a margin is added for weaker correlation beyond"
        return text + margin * (0 < (self.correlogram.reach or 0) < self.width)

    @property
    def warning(self) -> str | None:
        if self.confounded:
            cause = (
                f"the residuals are worth about {self.independent_rows:.0f} independent rows, on "
                f"which a pilot fit spends {self.edf.sum():.0f} degrees of freedom"
            )
        elif self.too_narrow:
            cause = f"the correlation outruns {self.nei!r}, the widest neighbourhoods tried"
        else:
            return None
        return confounding(self.metric, cause)


def confounding(metric: LagMetric, cause: str) -> str:
    return (
        f"Signal and correlation {metric.setting.direction} cannot be told apart, as with a "
        f"random walk: {cause}. The smooths may follow the noise, and their bands may be too "
        "narrow. Look for a missing term or too small a k, model the changes in the response, "
        "or set nei= from what you know of the noise."
    )


def affordable(metric: LagMetric, width: int) -> int:
    """So many steps, or as many as keep a fold within its limit."""
    n = len(metric.points)
    room = min(max(n / 8, 5), LARGEST_FOLD, MAX_ENTRIES / (2 * n))
    if metric.neighbour_count(width) <= room:
        return width
    return max(bisect(range(1, width), room, key=metric.neighbour_count), 1)


def _pilot_fit(model: Model) -> tuple[Array, Array, Problem, Fit]:
    """The residuals in the first predictor, each term's degrees of freedom, and the fit."""
    report_stage(f"pilot fit with {model.nei!r}")
    design, partition = model.design, model.data.whole
    method = Method("NCV" if model.family.quadratic else "QNCV")  # which exists for any folds
    if model.elimination and model.family.has_likelihood and any(unpredictable_effects(model)):
        method = Method("REML")  # since NCV would search long for variances that it cannot see
    method = method if model.family.additive else Method("REML")
    with model.cores():
        model = replace(model, data=model.data.derive(_with_fewer_folds))
        problem = model.problem()
        criterion = method.criterion(model, problem)
        optimum = optimize(problem, criterion, _freed(model), ROUGH)
        at, edf = optimum.fit.at, Posterior.of(problem, optimum).edf
        eta = partition.predictors(design, beta := problem.coordinates.restore(at.beta))
        model = with_baseline(model, beta)
    e = score_residuals(model.family, partition.chunk(), eta, at.theta)[0]
    if problem.quadratic and 2 * at.value <= at.rounding:  # an exact fit leaves only rounding
        e = np.zeros_like(e)
    by_term = [edf[problem.coordinates.positions(term.columns)].sum() for term in design.terms]
    return e, np.array(by_term), problem, optimum.fit


def _freed(model: Model) -> Array:
    """The pilot chooses every sp, apart from those that are zero or stand for a constant."""
    sp, constant = np.where(model.sp == 0, 0.0, -1.0), model.design.constant_sp
    sp[constant] = model.sp[constant]
    return sp


ENOUGH_FOLDS = 2000


def _with_fewer_folds(partition: Partition) -> Partition:
    """Wide folds overlap so much that a few to each neighbourhood give nearly the same score."""
    folds = partition.folds
    step = int(folds.drop.sizes.mean() / 5) if len(folds) > ENOUGH_FOLDS else 1
    if step < 2:
        return partition
    some = np.arange(0, len(folds), step)
    fewer = assemble(
        folds.drop.take(some), folds.predict.take(some), partition.table.n, Purpose.VALIDATION
    )
    return replace(partition, folds=fewer)


def with_neighbourhoods(model: Model, nei: Neighbourhood, metric: LagMetric) -> Model:
    return replace(model, nei=nei, data=model.data.derive(_with_folds, nei.resolve(metric.frame)))


def _with_folds(partition: Partition, folds: Folds) -> Partition:
    return replace(partition, folds=folds)


SHORTFALL = 1.5
"""In the variance of a mean. Bands of nominal 95% coverage then have under 90%."""


def correlation_for(model: Model, given: object) -> tuple[Correlation, str | None]:
    """The correlation, and any reason to doubt it.

    The paper detrends by a loess of fixed span, which knows of no covariate but time. Here
    "estimate" takes the residuals of the model itself, fitted so that it cannot follow the noise.
    """
    partition = model.data.whole

    @cache
    def pilot() -> ResidualCorrelation:
        rows = pd.DataFrame(index=pd.RangeIndex(partition.table.n))
        return ResidualCorrelation.of(model, LagMetric.of(Auto(), rows))

    C = as_correlation(given, partition.used, lambda: pilot().residuals[partition.weighted])
    return C, _warning(C, pilot()) if pilot.cache_info().currsize else None


def _warning(C: Correlation, seen: ResidualCorrelation) -> str | None:
    correlogram, allowed = seen.correlogram, C.times(np.ones(C.n)).mean()
    if (correlogram.reach or 0) <= LAGS or correlogram.inflation < SHORTFALL * allowed:
        return None
    return (
        f"correlation='estimate' reads only {LAGS} lags, but the residuals of a pilot fit "
        f"{seen.finding}, so the smooths may be rough and their bands narrow. Look for a missing "
        "term or too small a k, pass a semivariogram() that reaches further, or use method='NCV' "
        "with nei=nei.auto()."
    )
