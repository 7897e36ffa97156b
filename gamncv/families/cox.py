"""Cox's proportional hazards. `fit.cox` maximizes its partial likelihood."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.errors import DataError
from gamncv.families.base import MeanFamily, RowError, Start, Values
from gamncv.families.jet import Value


@dataclass(frozen=True)
class Baseline:
    """Breslow's cumulative hazard where the predictor is zero, at each stratum's distinct times.

    They are in ascending order. A first entry of zeros stands for any earlier time.
    """

    strata: Array
    times: Array
    hazard: Array
    variance: Array
    """Of the hazard, if the coefficients were known."""
    slopes: Array
    """Minus its derivatives in the coefficients."""

    def locate(self, times: Array, strata: Array) -> Index:
        """The last entry at or before each time."""
        if (unknown := ~np.isin(strata, self.strata)).any():
            raise DataError(f"The fit has no stratum {strata[unknown][0]:g}. Use one that it saw.")
        pair = np.dtype([("stratum", float), ("time", float)])
        known, wanted = (
            np.column_stack(x).view(pair)[:, 0]
            for x in ((self.strata, self.times), (strata, times))
        )
        place = known.searchsorted(wanted, "right")
        return np.where((place > 0) & (self.strata[place - 1] == strata), place, 0)


@dataclass(frozen=True)
class CoxPH(MeanFamily):
    """Cox's proportional hazards model for survival times: mgcv's `cox.ph`.

    The response is Surv(time, event). Or it is the time, or cbind(time, stratum), with `weights` of
    1 for an event and 0 for a censored time. The model has no intercept, treats ties as Breslow and
    Peto do, and is fitted by REML or ML.

    Parameters
    ----------
    link : {"identity"}, default "identity"
        The link function.

    See Also
    --------
    split_follow_up : Prepares the data for a Poisson model that NCV can fit.

    Examples
    --------
    >>> CoxPH().name
    'cox.ph'
    """

    link: str = "identity"
    baseline: Baseline | None = field(default=None, init=False, repr=False, compare=False)

    name = "cox.ph"
    links = ("identity",)
    one_mean = additive = False
    has_baseline = separable = True
    own_residuals = ("martingale", "schoenfeld", "score")

    def given(self, baseline: Baseline | None) -> Self:
        vars(found := replace(self))["baseline"] = baseline
        return found

    def expected(self, y: Array, eta: Values) -> Value:
        """Each row's cumulative hazard at its own time."""
        assert self.baseline is not None
        return self.baseline.hazard[self.baseline.locate(y[:, 0], y[:, 1])] * np.exp(eta[0])

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        """That of the full likelihood, once the baseline is known."""
        return self.expected(y, eta) - y[:, 2] * eta[0]

    def mean(self, eta: Values, theta: Values) -> Value:
        """The hazard ratio."""
        return np.exp(eta[0])

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        mu, event = self.expected(y, eta), y[:, 2]
        return 2 * (mu - event - np.log(np.where(event > 0, mu, 1)))

    def residuals(self, y: Array, eta: Array, theta: Array, type: str) -> Array:
        martingale = y[:, 2] - self.expected(y, eta)
        size = np.sqrt(np.maximum(self.deviance(y, eta, theta), 0))
        return (np.sign(martingale) * size if type == "deviance" else martingale)[:, None]

    def values(self, y: Array) -> Array:
        return y[:, 0]

    def start(self, y: Array, w: Array) -> Start:
        return [0.0], []

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        """The fitter's y has the columns time, stratum and event."""
        if isinstance(y, pd.Categorical) or np.shape(y)[1:] not in ((), (2,), (3,)):
            raise DataError("cox.ph needs numbers: a time, or cbind(time, stratum).")
        if np.shape(y)[1:] != (3,):
            y = np.column_stack([y, w] if y.ndim == 2 else [y, np.ones(len(y)), w])
        elif (w != 1).any():
            raise DataError(
                "Surv() gives the events, so cox.ph has no use for weights. Remove them."
            )
        if (bad := ~np.isin(y[:, 2], (0, 1)) | ~np.isfinite(y).all(axis=1)).any():
            remedy = "Give finite times, and 1 for an event or 0 for a censored time."
            raise RowError(
                f"Time, stratum and event cannot be {y[bad.argmax()].tolist()}", bad, remedy
            )
        if not y[:, 2].any():
            raise DataError("Every time is censored. Mark events with 1.")
        return y, np.ones(len(w))
