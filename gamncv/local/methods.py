"""Where the name of a method for bandwidths becomes a criterion."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation import VARIANTS, as_correlation
from gamncv.criteria.methods import Method
from gamncv.errors import GamError, NeighbourhoodError
from gamncv.formula.tree import Name
from gamncv.inference.choice import ROUGH
from gamncv.local.problem import Problem
from gamncv.local.scores import GCCV, GCV, NCV, UBRE, Criterion
from gamncv.local.search import Search
from gamncv.local.terms import Lo
from gamncv.nei import Neighbourhood, window
from gamncv.nei.automatic import Auto
from gamncv.nei.convert import as_neighbourhood

NAMES = ("GCV", "GCCV", *VARIANTS, "FCCV", "NCV")
FAR = 3
"""Rows on either side that far casting leaves out, as Carmack et al. (2009) advise."""
PILOT_WIDTH = 12


@dataclass(frozen=True)
class LocalMethod:
    name: str
    gamma: float
    correlation: Any
    nei: Any

    @classmethod
    def of(cls, name: Any, gamma: float, correlation: Any, nei: Any) -> Self:
        if not isinstance(name, str) or name.upper() not in NAMES:
            raise GamError(f"local_gam() has no method {name!r}. Use one of: {', '.join(NAMES)}.")
        far = name.upper() == "FCCV"
        method = Method("NCV" if far else name, gamma)
        method.require_correlation(correlation is not None)
        if method.cross_validates and gamma != 1:
            raise GamError(f"In local_gam(), gamma applies to GCV and GCCV, not to {name}.")
        if nei is not None and not method.cross_validates:
            raise GamError(f"In local_gam(), {name} does not use nei=. Add method='NCV'.")
        if isinstance(nei, Auto):
            raise NeighbourhoodError(
                f"{nei!r} needs a spline model. Fit one with gam(), and pass on that fit.nei."
            )
        return cls("FCCV" if far else method.name, gamma, correlation, nei)

    def neighbourhood(self, terms: tuple[Lo, ...]) -> Neighbourhood:
        """Far casting runs along the covariate, if there is just one, and else in row order."""
        if self.name != "FCCV" or self.nei is not None:
            return as_neighbourhood(self.nei)
        alone = len(terms) == 1 and isinstance(terms[0].variable, Name)
        return window(FAR, along=terms[0].key if alone else None)

    def criterion(self, problem: Problem) -> Criterion:
        if self.name == "GCV":
            return (UBRE if problem.model.family.known_scale else GCV)(self.gamma)
        if self.name in VARIANTS:
            used = problem.data.whole.used
            C = as_correlation(self.correlation, used, lambda: _pilot_residuals(problem))
            return GCCV(self.name, self.gamma, C)
        folds = problem.data.whole.folds
        return NCV(problem.model, folds, 1 / len(folds.predict_rows) if self.name == "FCCV" else 1)


def _pilot_residuals(problem: Problem) -> Array:
    """Of a fit whose wide neighbourhoods keep it from following the noise."""
    model, n = problem.model, len(problem.X)
    folds = window(min(PILOT_WIDTH, n // 16)).resolve(pd.DataFrame(index=range(n)))
    search = Search(model, NCV(model, folds), np.ones(len(model.axes), bool), ROUGH)
    fit = search.run(problem.first_bandwidths(None))[0].fit
    return np.sqrt(fit.system.w) * fit.residuals
