"""Where a method's name becomes a criterion."""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from gamncv.criteria.empty_folds import require_data
from gamncv.criteria.gcv import GCV, UBRE
from gamncv.criteria.held_out import HeldOut, Quadratic, Stabilized
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.criteria.ncv import NCV
from gamncv.criteria.reml import REML
from gamncv.downdate.plan import plan
from gamncv.errors import GamError
from gamncv.fitting.coordinates import Coordinates
from gamncv.fitting.criterion import Criterion
from gamncv.fitting.model import Model
from gamncv.fitting.problem import Problem, WeightedLoss

METHODS = {"NCV": "NCV", "QNCV": "QNCV", "GCV": "GCV", "GCV.CP": "GCV", "REML": "REML"}


@dataclass(frozen=True)
class Method:
    name: str
    gamma: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name.upper() not in METHODS:
            known = ", ".join(dict.fromkeys(METHODS.values()))
            raise GamError(f"There is no method {self.name!r}. Use one of: {known}.")
        if not isinstance(self.gamma, Real) or not 0 < self.gamma < np.inf:
            raise GamError(
                f"gamma must be a positive number, not {self.gamma!r}. "
                "Use 1, or a little more for a smoother fit."
            )
        object.__setattr__(self, "name", METHODS[self.name.upper()])

    @property
    def cross_validates(self) -> bool:
        return self.name in ("NCV", "QNCV")

    def criterion(self, model: Model, problem: Problem, coordinates: Coordinates) -> Criterion:
        if self.cross_validates:
            return self.ncv(model, problem, coordinates)
        if self.name == "GCV":
            return (GCV if model.scale is None else UBRE)(self.gamma)
        likelihood = NegativeLogLikelihood(model.family, model.scale)
        return REML(likelihood, self.gamma, coordinates.log_det)

    def ncv(self, model: Model, problem: Problem, coordinates: Coordinates) -> NCV:
        """As in mgcv, ordinary families score the deviance, and the others the likelihood."""
        family, rows = model.family, problem.rows
        form = Quadratic if self.name == "QNCV" else HeldOut if family.ordinary else Stabilized
        likelihood = NegativeLogLikelihood(family, model.scale)
        return NCV(
            runs=plan(model.folds, rows.n, rows.K, rows.p),
            held_out=form(WeightedLoss(family, 2.0) if family.ordinary else likelihood, self.gamma),
            require_data=partial(require_data, model, problem, coordinates),
            estimates_scale=not family.ordinary and model.scale is None,
        )
