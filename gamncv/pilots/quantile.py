"""The pilot fits that put the ELF loss on the scale of the data (Wood 2025, appendix A)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.criteria.methods import Method
from gamncv.errors import DataError
from gamncv.families import Elf, Gamma, Gaussian
from gamncv.fit.model import Model
from gamncv.fit.rows import Partition
from gamncv.formula import Design
from gamncv.inference.fit import fit_model


@dataclass(frozen=True)
class QuantilePilot:
    """A mean and a standard deviation, fitted by the model's own formula and neighbourhoods."""

    model: Model
    """With y, sigma and the mean as the columns of its response."""
    edf: float

    @classmethod
    def of(cls, model: Model) -> Self:
        design, free = (
            model.design,
            replace(model, sp=np.where(model.sp == 0, 0.0, -1.0), scale=None),
        )
        location = fit_model(replace(free, family=Gaussian()), Method("NCV"), Control())
        at, some = location.optimum.fit.at, model.data.sample.chunk()
        if not 2 * at.value > at.rounding:
            raise DataError(
                "The model fits the response exactly, so all its quantiles are the same. "
                "Use the gaussian family."
            )
        floor = 1e-3 * 2 * at.value / (location.posterior.n * some.w[some.w > 0].mean())
        squares = model.data.derive(_squared_residuals, design, location.beta, floor)
        # QNCV, because one large square can make NCV's exponential loss explode.
        gamma = replace(free, data=squares, family=Gamma(link="log"))
        spread = fit_model(gamma, Method("QNCV"), Control())
        data = model.data.derive(_with_pilot, design, location.beta, spread.beta)
        return cls(replace(model, data=data), float(location.posterior.edf.sum()))

    def model_for(self, family: Elf) -> Model:
        sample = self.model.data.sample
        rows = sample.in_fit
        y, sigma, mu = rows.y.T
        family, z_quantile = family.calibrated((y - mu) / sigma, rows.w, self.edf)
        return replace(
            self.model, family=family, data=self.model.data.derive(_with_quantile, z_quantile)
        )


def _squared_residuals(
    partition: Partition, design: Design, beta: Array, floor: float
) -> Partition:
    squares = (partition.y - partition.predictors(design, beta)[0]) ** 2 + floor
    return replace(_with_response(partition, squares), offset=np.zeros_like(partition.offset))


def _with_pilot(partition: Partition, design: Design, location: Array, spread: Array) -> Partition:
    sigma = np.exp((partition.predictors(design, spread) - partition.offset)[0] / 2)
    mu = partition.predictors(design, location)[0]
    return _with_response(partition, np.column_stack([partition.y, sigma, mu]))


def _with_quantile(partition: Partition, z_quantile: float) -> Partition:
    """With the pilot's quantile in place of its mean."""
    y, sigma, mu = partition.y.T
    return _with_response(partition, np.column_stack([y, sigma, mu + sigma * z_quantile]))


def _with_response(partition: Partition, y: Array) -> Partition:
    return replace(partition, y=y)
