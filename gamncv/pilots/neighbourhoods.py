"""What the residuals of a pilot fit show of the correlation between rows.

A fit whose neighbourhoods are too narrow follows the noise, and so hides its correlation. Too
wide costs little. So the pilot's are generous, and are widened until they hold all that it finds.
"""

from bisect import bisect
from dataclasses import dataclass, replace
from functools import cache
from math import ceil
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.control import Control
from gamncv.correlation import Correlation, as_correlation
from gamncv.correlation.given import LAGS
from gamncv.criteria.empty_folds import unpredictable_effects
from gamncv.criteria.integration import random_coefficients, random_terms
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, NeighbourhoodError
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem, newton
from gamncv.fit.rows import Partition
from gamncv.fit.search import Optimum, optimize
from gamncv.inference.baseline import with_baseline
from gamncv.inference.correlogram import Absorbed, Correlogram, score_residuals
from gamncv.inference.posterior import Posterior
from gamncv.nei import Folds, Neighbourhood, groups
from gamncv.nei.automatic import Auto, LaggedPairs, LagMetric
from gamncv.nei.folds import LeaveOneOut, Purpose, assemble
from gamncv.nei.rowsets import MAX_ENTRIES
from gamncv.runtime import report_stage
from gamncv.smooths.grouped import RandomEffect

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
PILOT_CONTROL = Control(tolerance=0.03, max_iterations=30)
"""The residuals hardly depend on the last digits of the smoothing parameters."""


class Pilot(NamedTuple):
    """A fit with generous neighbourhoods."""

    width: int
    """Of those, in steps."""
    problem: Problem
    optimum: Optimum
    residuals: Array
    narrowed: bool = False
    """Whether wider neighbourhoods left some coefficient without data."""

    @classmethod
    def first(
        cls,
        model: Model,
        metric: LagMetric,
        control: Control = PILOT_CONTROL,
        like: Problem | None = None,
    ) -> Self:
        width = affordable(metric, FIRST_WIDTH.get(metric.dimension, 2))
        return cls.at_most(width, model, metric, control, like)

    @classmethod
    def at_most(
        cls,
        width: int,
        model: Model,
        metric: LagMetric,
        control: Control = PILOT_CONTROL,
        like: Problem | None = None,
    ) -> Self:
        """With narrower neighbourhoods if these leave some coefficient without data."""
        try:
            pilot, problem, optimum = _pilot_fit(
                with_neighbourhoods(model, metric.builder(width), metric.frame), control, like
            )
        except (NeighbourhoodError, FitError):
            if not width:
                raise
            narrower = cls.at_most(min(width, ceil(metric.span)) // 2, model, metric, control, like)
            return narrower._replace(narrowed=True)
        partition, fit = model.data.whole, optimum.fit
        eta = partition.predictors(model.design, problem.coordinates.restore(fit.beta))
        e = score_residuals(pilot.family, partition.chunk(), eta, fit.at.theta)[0]
        exact = problem.quadratic and fit.at.exact
        return cls(width, problem, optimum, np.zeros_like(e) if exact else e)


@dataclass(frozen=True)
class ResidualCorrelation:
    """What a pilot fit shows of the correlation between rows."""

    metric: LagMetric
    width: int
    """Of the pilot's neighbourhoods, in steps."""
    edf: Array
    """Of each of the design's terms, but zero for a random one."""
    residuals: Array
    absorbed: Absorbed | None
    pairs: LaggedPairs
    correlogram: Correlogram
    widest: float
    """The most steps that leave NCV some rows from which to predict each group's effects."""
    narrowed: bool

    @classmethod
    def of(cls, model: Model, metric: LagMetric) -> Self:
        """From a pilot whose neighbourhoods hold all the correlation that it finds, if any can."""
        seen = cls._shown_by(Pilot.first(model, metric), model, metric)
        while not (seen.narrowed or seen.whole_groups or seen.confounded):
            width = affordable(metric, ceil(seen.wanted))
            if seen.wanted <= WORTH_WIDENING * seen.width or width <= seen.width:
                break
            seen = cls._shown_by(Pilot.at_most(width, model, metric), model, metric)
        return seen

    @classmethod
    def _shown_by(cls, pilot: Pilot, model: Model, metric: LagMetric) -> Self:
        width, problem, optimum, e, narrowed = pilot
        with model.cores():
            edf = _smooth_edf(model, problem, optimum)
            absorbed = Absorbed.of(model, problem, optimum.fit) if e.any() else None
        pairs = metric.pairs(lags := 2 * width + 1)
        seen = Correlogram.of(e, model.data.whole.w > 0, pairs, lags, absorbed=absorbed)
        return cls(metric, width, edf, e, absorbed, pairs, seen, widest(model, metric), narrowed)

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
        return self.metric.builder(min(self.wanted, self.width, self.widest))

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
        return confounding(self.metric.setting, cause)


def confounding(setting: Auto, cause: str) -> str:
    return (
        f"Signal and correlation {setting.direction} cannot be told apart, as with a "
        f"random walk: {cause}. The smooths may follow the noise, and their bands may be too "
        "narrow. Look for a missing term or too small a k, model the changes in the response, "
        "or set nei= from what you know of the noise."
    )


def room_for(n: int) -> float:
    """The rows that a fold may drop on average."""
    return min(max(n / 8, 5), LARGEST_FOLD, MAX_ENTRIES / (2 * n))


def affordable(metric: LagMetric, width: int) -> int:
    """So many steps, or as many as keep a fold within its limit."""
    room = room_for(len(metric.points))
    if metric.neighbour_count(width) <= room:
        return width
    return max(bisect(range(1, width), room, key=metric.neighbour_count), 1)


def widest(model: Model, metric: LagMetric) -> float:
    if not (metric.setting.by and random_terms(model)):
        return np.inf
    whole = with_neighbourhoods(model, groups(metric.setting.by), metric.frame)
    if not any(unpredictable_effects(replace(whole, sp=_freed(model)))):
        return np.inf
    return max(np.median(metric.spans[metric.group]) // 2, 1)


def _pilot_fit(
    model: Model, control: Control, like: Problem | None
) -> tuple[Model, Problem, Optimum]:
    """By NCV, but REML gives the variances of random effects: wide folds would hide those.

    A problem `like` its own, but for the folds, saves building the model matrix.
    """
    report_stage(f"pilot fit with {model.nei!r}")
    family, sp = model.family, _freed(model)
    method = Method("NCV" if family.quadratic else "QNCV")  # which exists for any folds
    by_reml = (sp < 0) & (_variances(model) if family.additive else True) & family.has_likelihood
    with model.cores():
        model = replace(model, data=model.data.derive(_with_fewer_folds))
        if like is None or model.errors or not family.additive:
            problem = model.problem()
        else:
            problem = replace(like, data=model.data.with_matrix_of(like.data), family=family)
        if by_reml.any() or not family.additive:
            found = optimize(problem, Method("REML").criterion(model, problem), sp, control)
            if ((sp := np.where(by_reml, found.fit.sp, sp)) < 0).any():
                sp = optimize(problem, method.criterion(model, problem), sp, control).fit.sp
                found = replace(found, fit=newton(problem, sp, found.fit.at, control.max_newton))
        else:
            found = optimize(problem, method.criterion(model, problem), sp, control)
        return with_baseline(model, problem.coordinates.restore(found.fit.beta)), problem, found


def _variances(model: Model) -> Mask:
    """Which sp are those of random effects. REML's curves would follow the noise, so theirs are
    left to NCV unless it cannot see them."""
    hidden, found = set(unpredictable_effects(model)), np.zeros(len(model.sp), bool)
    for term in random_terms(model):
        if term.label in hidden or isinstance(term.smooth and term.smooth.basis, RandomEffect):
            for penalty in model.design.penalties:
                found[penalty.owners] |= penalty.columns == term.columns
    for part in model.design.correlated:
        found[part.sp] = True
    return found


def _smooth_edf(model: Model, problem: Problem, optimum: Optimum) -> Array:
    edf, positions = Posterior.of(problem, optimum).edf, problem.coordinates.positions
    edf = edf * ~random_coefficients(model, problem)
    return np.array([edf[positions(term.columns)].sum() for term in model.design.terms])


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


def with_neighbourhoods(model: Model, nei: Neighbourhood, frame: pd.DataFrame) -> Model:
    return replace(model, nei=nei, data=model.data.derive(_with_folds, nei.resolve(frame)))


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
