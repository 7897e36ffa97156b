"""The correlation that GCCV is to use, among the rows that take part in a model."""

from functools import cache

import numpy as np
import pandas as pd

from gamncv.correlation import Correlation, as_correlation
from gamncv.correlation.serial import LAGS
from gamncv.fitting.model import Model
from gamncv.inference.choice import Survey
from gamncv.nei.automatic import Auto
from gamncv.nei.ruler import Ruler

SHORTFALL = 1.5
"""In the variance of a mean. Bands of nominal 95% coverage then have under 90%."""


def correlation_for(model: Model, given: object) -> tuple[Correlation, str | None]:
    """The correlation, and any reason to doubt it.

    The paper detrends by a loess of fixed span, which knows of no covariate but time. Here
    "estimate" takes the residuals of the model itself, fitted so that it cannot follow the noise.
    """
    shard = model.data.whole

    @cache
    def pilot() -> Survey:
        rows = pd.DataFrame(index=pd.RangeIndex(shard.sample.table.n))
        return Survey.of(model, Ruler.of(Auto(), rows))

    C = as_correlation(given, shard.used, lambda: pilot().residuals[shard.weighted])
    return C, _doubt(C, pilot()) if pilot.cache_info().currsize else None


def _doubt(C: Correlation, survey: Survey) -> str | None:
    seen, allowed = survey.correlogram, C.times(np.ones(C.n)).mean()
    if (seen.reach or 0) <= LAGS or seen.inflation < SHORTFALL * allowed:
        return None
    return (
        f"correlation='estimate' reads only {LAGS} lags, but the residuals of a pilot fit "
        f"{survey.finding}, so the smooths may be rough and their bands narrow. Look for a missing "
        "term or too small a k, pass a semivariogram() that reaches further, or use method='NCV' "
        "with nei=nei.auto()."
    )
