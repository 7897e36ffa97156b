"""The pilot fits that put the ELF loss on the scale of the data (Wood 2025, appendix A)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.methods import Method
from gamncv.errors import DataError
from gamncv.families import Elf, Gamma, Gaussian
from gamncv.fitting.control import Control
from gamncv.fitting.model import Model
from gamncv.fitting.rows import Observed
from gamncv.inference.fit import fit_model


@dataclass(frozen=True)
class Pilot:
    """Each row's mean and standard deviation, by the model's own formula and neighbourhoods."""

    model: Model
    mu: Array
    sigma: Array
    edf: float

    @classmethod
    def of(cls, model: Model) -> Self:
        y, w = model.observed.y, model.observed.w
        free = replace(model, sp=np.where(model.sp == 0, 0.0, -1.0), scale=None)
        location = fit_model(replace(free, family=Gaussian()), Method("NCV"), Control())
        squares = (y - location.eta[0]) ** 2
        variance = np.average(squares, weights=w)
        if not variance > 1e-20 * np.average(y**2, weights=w):
            raise DataError(
                "The model fits the response exactly, so all its quantiles are the same. "
                "Use the gaussian family."
            )
        # QNCV, because one large square can make NCV's exponential loss explode.
        spread = replace(
            free,
            family=Gamma(link="log"),
            observed=Observed(squares + 1e-3 * variance, w),
            offset=np.zeros_like(model.offset),
        )
        log_variance = fit_model(spread, Method("QNCV"), Control()).eta[0]
        return cls(model, location.eta[0], np.exp(log_variance / 2), location.posterior.edf.sum())

    def model_for(self, family: Elf) -> Model:
        y, w = self.model.observed.y, self.model.observed.w
        z = (y - self.mu) / self.sigma
        family, z_quantile = family.calibrated(z[w > 0], w[w > 0], self.edf)
        columns = np.column_stack([y, self.sigma, self.mu + self.sigma * z_quantile])
        return replace(self.model, family=family, observed=Observed(columns, w))
