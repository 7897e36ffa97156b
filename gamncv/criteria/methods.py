"""Where a method's name becomes a criterion."""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from gamncv.correlation import VARIANTS, Correlation
from gamncv.criteria.empty_folds import require_data
from gamncv.criteria.gccv import GCCV
from gamncv.criteria.gcv import GCV, UBRE
from gamncv.criteria.held_out import HeldOut, Quadratic, Stabilized
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.criteria.ncv import NCV
from gamncv.criteria.reml import ML, REML
from gamncv.downdate.plan import Plan
from gamncv.errors import GamError
from gamncv.families import Family
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.criterion import Criterion
from gamncv.fitting.model import Model
from gamncv.fitting.problem import Problem, WeightedLoss

METHODS = {"NCV": "NCV", "QNCV": "QNCV", "GCV": "GCV", "GCV.CP": "GCV", "REML": "REML", "ML": "ML"}
METHODS |= {"GCCV": "GCCV1"} | {name: name for name in VARIANTS}
NEAREST = {"GACV.CP": "GCV", "P-REML": "REML", "P-ML": "ML", "FREML": "REML"}
"""What to use in place of mgcv's other methods."""


@dataclass(frozen=True)
class Method:
    name: str
    gamma: float = 1.0
    robust: str | None = None
    """How gamma acts on NCV (Wood 2025, section 4): on the "loss", on the "step", or as in mgcv."""
    correlation: Correlation | None = None
    """For GCCV, among the rows that take part."""

    def __post_init__(self) -> None:
        if nearest := NEAREST.get(str(self.name).upper()):
            raise GamError(
                f"mgcv's method {self.name!r} is not available in gamncv. The nearest is "
                f"method={nearest!r}."
            )
        if not isinstance(self.name, str) or self.name.upper() not in METHODS:
            known = ", ".join(dict.fromkeys(METHODS.values()))
            raise GamError(f"There is no method {self.name!r}. Use one of: {known}.")
        if not isinstance(self.gamma, Real) or not 0 < self.gamma < np.inf:
            raise GamError(
                f"gamma must be a positive number, not {self.gamma!r}. "
                "Use 1, or a little more for a smoother fit."
            )
        object.__setattr__(self, "name", METHODS[self.name.upper()])
        if self.robust is not None and not (
            self.robust in ("loss", "step") and self.cross_validates
        ):
            raise GamError(
                f"robust={self.robust!r} does not apply. With method NCV or QNCV, it may be 'loss' "
                "or 'step'."
            )

    def require_suitable(self, family: Family) -> None:
        if (self.name == "GCV" or self.correlated) and not family.ordinary:
            others = "'NCV' or 'REML'" if family.has_likelihood else "'NCV' or 'QNCV'"
            raise GamError(
                f"{self.name} does not apply to the {family.name} family. Use method={others}."
            )
        if not (self.cross_validates or family.has_likelihood):
            raise GamError(
                f"{self.name} needs a likelihood, and the {family.name} family has only a loss. "
                "Use method='NCV' or 'QNCV'."
            )

    def require_correlation(self, given: bool) -> None:
        """GCCV needs one, and no other method would heed it."""
        if self.correlated and not given:
            raise GamError(
                f"{self.name} needs the correlation of the errors. Give correlation='estimate' if "
                "the rows are in time order, 'ar1(0.6)', a matrix or a fitted semivariogram."
            )
        if given and not self.correlated:
            raise GamError(
                f"{self.name} does not use correlation=. Add method='GCCV', or leave it out and "
                "use method='NCV' with nei=, which needs no model of the correlation."
            )

    @property
    def correlated(self) -> bool:
        return self.name in VARIANTS

    @property
    def cross_validates(self) -> bool:
        return self.name in ("NCV", "QNCV")

    @property
    def marginal(self) -> bool:
        """Whether the score is a negative log marginal likelihood."""
        return self.name in ("REML", "ML")

    def criterion(self, model: Model, problem: Problem, coordinates: Coordinates) -> Criterion:
        if self.cross_validates:
            return self.ncv(model, problem, coordinates)
        self.require_correlation(self.correlation is not None)
        if self.correlation is not None:
            return GCCV(self.name, self.gamma, self.correlation, model.memory)
        if self.name == "GCV":
            return (GCV if model.scale is None else UBRE)(self.gamma)
        likelihood = NegativeLogLikelihood(model.family, model.scale)
        return (ML if self.name == "ML" else REML)(likelihood, self.gamma, coordinates.log_det)

    def ncv(self, model: Model, problem: Problem, coordinates: Coordinates) -> NCV:
        """As in mgcv, ordinary families score the deviance, and the others the likelihood."""
        family, census = model.family, model.data.census
        loss: WeightedLoss | NegativeLogLikelihood = NegativeLogLikelihood(family, model.scale)
        if family.ordinary or not family.has_likelihood:
            loss = WeightedLoss(family, 2.0 if family.ordinary else 1.0)
        on_step = self.robust == "step" or (self.robust is None and family.ordinary)
        if self.name == "QNCV":
            held_out: HeldOut = Quadratic(
                loss, self.gamma, self.gamma if self.robust == "step" else 1
            )
        else:
            held_out = (HeldOut if on_step or self.gamma == 1 else Stabilized)(loss, self.gamma)
        memory = model.memory * model.data.shards.hosts / model.data.shards.count
        return NCV(
            plans=problem.rows.pieces.derive(Plan.of, family.K, problem.penalty.p, memory),
            held_out=held_out,
            coverage=census.predicted / census.n,
            require_data=partial(require_data, model, problem, coordinates),
            estimates_scale=not family.ordinary and model.scale is None,
            neighbours=max(census.fold_sizes) if census.correlated else 0,
        )
