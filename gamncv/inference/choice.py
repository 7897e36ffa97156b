"""Choosing neighbourhoods from the residuals of a pilot fit.

A fit whose neighbourhoods are too narrow follows the noise, and so hides its correlation. Too
wide costs little. So the pilot's are generous, and are widened until they hold all that it finds.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np

from gamncv import progress
from gamncv.arrays import Array
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, NeighbourhoodError
from gamncv.families import Elf, Gaussian
from gamncv.fitting.control import Control
from gamncv.fitting.model import Model
from gamncv.fitting.search import optimize
from gamncv.fitting.shard import Shard
from gamncv.inference.correlogram import Correlogram, score_residuals
from gamncv.inference.posterior import Posterior
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.automatic import Choice
from gamncv.nei.partitions import LeaveOneOut
from gamncv.nei.rowsets import MAX_ENTRIES
from gamncv.nei.ruler import Pairs, Ruler
from gamncv.threads import share_cores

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


def choose(model: Model, ruler: Ruler) -> Model:
    """The model with the neighbourhoods that its data call for."""
    # Quantiles share the neighbourhoods of the mean, on which their loss is calibrated.
    mean = replace(model, family=Gaussian(), scale=None) if isinstance(model.family, Elf) else model
    survey = Survey.of(mean, ruler)
    choice = Choice(ruler.look, survey.reason, survey.doubt)
    return replace(_with_neighbourhoods(model, survey.nei, ruler), choice=choice)


@dataclass(frozen=True)
class Survey:
    """What a pilot fit shows of the correlation between rows."""

    ruler: Ruler
    width: int
    """Of the pilot's neighbourhoods, in steps."""
    edf: Array
    """Of each of the design's terms."""
    residuals: Array
    pairs: Pairs
    correlogram: Correlogram

    @classmethod
    def of(cls, model: Model, ruler: Ruler) -> Self:
        n, d = len(ruler.points), ruler.dimension
        room = min(max(n / 8, 5), LARGEST_FOLD, MAX_ENTRIES / (2 * n))
        width = FIRST_WIDTH.get(d, 2)
        while width > 1 and ruler.crowd(width) > room:
            width -= 1
        survey = cls._at_most(model, ruler, width)
        while survey.width == width and survey.wanted > WORTH_WIDENING * width:
            if survey.whole_groups or survey.confounded:
                break
            wider = range(ceil(survey.wanted), width, -1)
            if not (width := next((w for w in wider if ruler.crowd(w) <= room), 0)):
                break
            survey = cls._at_most(model, ruler, width)
        return survey

    @classmethod
    def _at_most(cls, model: Model, ruler: Ruler, width: int) -> Self:
        """With narrower neighbourhoods if these leave some coefficient without data."""
        try:
            e, edf = _pilot(_with_neighbourhoods(model, ruler.builder(width), ruler))
        except (NeighbourhoodError, FitError):
            if not width:
                raise
            return cls._at_most(model, ruler, min(width, ceil(ruler.span)) // 2)
        lags, used = 2 * width + 1, model.data.whole.observed.w > 0
        pairs = ruler.pairs(lags)
        return cls(ruler, width, edf, e, pairs, Correlogram.of(e, used, pairs, lags))

    @property
    def wanted(self) -> float:
        return (self.correlogram.reach or 0) * MARGIN ** (1 / self.ruler.dimension)

    @property
    def cramped(self) -> bool:
        """Whether the correlation calls for wider neighbourhoods than the pilot had."""
        needed = (self.correlogram.reach or 0) * LEAST_MARGIN ** (1 / self.ruler.dimension)
        return self.width < needed and not self.whole_groups

    @property
    def whole_groups(self) -> bool:
        return bool(self.ruler.look.by) and self.width >= self.ruler.span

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
        limit = (0.1 + 1.6 / np.sqrt(len(self.residuals))) * np.sqrt(self.ruler.dimension)
        return self.correlogram.inflation > 2 and self.edf.sum() > limit * self.independent_rows

    @property
    def nei(self) -> Neighbourhood:
        if self.correlogram.reach is None:
            return LeaveOneOut()
        return self.ruler.builder(min(self.wanted, self.width))

    @property
    def finding(self) -> str:
        reach, where = self.correlogram.reach, self.ruler.look.direction
        if reach is None:
            return f"show no positive correlation {where}"
        first = self.correlogram.correlation[np.flatnonzero(self.correlogram.z > 2)[0]]
        extent = f"up to {self.ruler.length(reach)}" if reach else "among tied rows only"
        return f"are correlated {where} {extent} ({first:.2f} between the nearest)"

    @property
    def reason(self) -> str:
        text = (
            f"the residuals of a pilot fit with {self.ruler.builder(self.width)!r} {self.finding}"
        )
        margin = ", and a margin is added for weaker correlation beyond"
        return text + margin * (0 < (self.correlogram.reach or 0) < self.width)

    @property
    def doubt(self) -> str | None:
        if self.confounded:
            cause = (
                f"the residuals are worth about {self.independent_rows:.0f} independent rows, on "
                f"which a pilot fit spends {self.edf.sum():.0f} degrees of freedom"
            )
        elif self.cramped:
            cause = f"the correlation outruns {self.nei!r}, the widest neighbourhoods tried"
        else:
            return None
        return (
            f"Signal and correlation {self.ruler.look.direction} cannot be told apart, as with a "
            f"random walk: {cause}. The smooths may follow the noise, and their bands may be too "
            "narrow. Look for a missing term or too small a k, model the changes in the response, "
            "or set nei= from what you know of the noise."
        )


def _pilot(model: Model) -> tuple[Array, Array]:
    """The residuals in the first predictor, and each term's degrees of freedom."""
    progress.stage(f"pilot fit with {model.nei!r}")
    design, shard = model.design, model.data.whole
    method = Method("NCV" if model.family.quadratic else "QNCV")  # which exists for any folds
    with share_cores(len(design.names)):
        problem, coordinates = model.problem()
        criterion = method.criterion(model, problem, coordinates)
        optimum = optimize(problem, criterion, np.where(model.sp == 0, 0.0, -1.0), ROUGH)
        at, edf = optimum.fit.at, Posterior.of(problem, optimum).edf
        eta = shard.predictors(design, coordinates.restore(at.beta))
    e = score_residuals(model.family, shard.observed, eta, at.theta)[0]
    if problem.quadratic and 2 * at.value <= at.rounding:  # an exact fit leaves only rounding
        e = np.zeros_like(e)
    return e, np.array([edf[coordinates.positions(term.columns)].sum() for term in design.terms])


def _with_neighbourhoods(model: Model, nei: Neighbourhood, ruler: Ruler) -> Model:
    return replace(model, nei=nei, data=model.data.derive(_with_folds, nei.resolve(ruler.frame)))


def _with_folds(shard: Shard, folds: Folds) -> Shard:
    return replace(shard, neighbours=folds)
