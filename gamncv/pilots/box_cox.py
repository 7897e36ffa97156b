"""The pilot fit that finds a Box-Cox power in units that put the response near one.

In units of c, a change of lambda multiplies sigma and the coefficients by a power of c. Unless c is
near one, a search from afar meets its bounds or rounding error before it meets the optimum.
"""

from dataclasses import replace

import numpy as np
from scipy.special import boxcox

from gamncv.control import Control
from gamncv.criteria.methods import Method
from gamncv.errors import DataError
from gamncv.families import BoxCoxGaussian
from gamncv.families.base import with_learned
from gamncv.fit.model import Model
from gamncv.fit.rows import Partition
from gamncv.fit.search import optimize

NEAR_ONE = 3.0
"""On the log scale."""
LEAST_SPREAD = 1e-8
"""As a share of the transformed response's size. With less, rounding error would stop the fit."""


def with_estimated_power(model: Model, method: Method, control: Control) -> Model:
    """With the same start as in any other units, unless an offset or a given sp depends on them."""
    family, rows = model.family, model.data.sample.in_fit
    assert isinstance(family, BoxCoxGaussian)
    unit = float(np.exp(np.log(family.values(rows.y)).mean()))
    tied = family.theta or family.link != "identity" or rows.offset.any() or (model.sp > 0).any()
    if tied or abs(np.log(unit)) < NEAR_ONE:
        return model

    scaled = with_learned(family, span=family.span and tuple(end / unit for end in family.span))
    pilot = replace(model, family=scaled, data=model.data.derive(_in_units_of, unit))
    with pilot.cores():
        problem = pilot.problem()
        found = optimize(problem, method.criterion(pilot, problem), pilot.sp, control)
    power, sigma = scaled.parameters(found.theta).values()
    spread = sigma * np.power(unit, power)
    if sigma > LEAST_SPREAD and not LEAST_SPREAD * abs(boxcox(unit, power)) < spread < 1e100:
        raise DataError(
            f"The Box-Cox power is about {power:.2g}, and in these units the transformed response "
            f"would be lost in rounding error. Divide the response by {unit:.0e}."
        )
    return replace(model, family=with_learned(family, pilot=(power, spread)))


def _in_units_of(partition: Partition, unit: float) -> Partition:
    return replace(partition, y=partition.y / [unit, unit, 1])
