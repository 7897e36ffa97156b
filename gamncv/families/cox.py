"""Cox's proportional hazards. `fit.cox` maximizes its partial likelihood."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.data.factors import as_factor
from gamncv.errors import DataError
from gamncv.families.base import MeanFamily, Start, Values, with_learned
from gamncv.families.jet import Value
from gamncv.families.risk_sets import Baseline, RiskSets, entry
from gamncv.formula.survival import Lifetimes


@dataclass(frozen=True)
class CoxPH(MeanFamily):
    """Cox's proportional hazards model for survival times: mgcv's `cox.ph`.

    The response is Surv(time, event), or Surv(start, stop, event) for late entry and covariates
    that change with time. A term strata(g) gives each level of g its own baseline hazard, and
    `weights` count copies of rows. As in mgcv, the response may instead be the time, or
    cbind(time, stratum), with `weights` of 1 for an event and 0 for a censored time.

    The model has no intercept, treats ties as Breslow and Peto do, and is fitted by REML or ML.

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
    strata: tuple[str, ...] | None = field(default=None, init=False, repr=False, compare=False)
    """Their labels, in the order of their numbers from 1. Without, the data hold the numbers."""

    name = "cox.ph"
    support = (0, np.inf)
    links = ("identity",)
    one_mean = additive = False
    has_baseline = separable = True
    own_residuals = ("martingale", "schoenfeld", "score")
    separation = (
        "Monotone likelihood: {} can separate the events from the others at risk by growing "
        "without limit, as when a level has no events"
    )

    def for_lifetimes(self, times: Lifetimes, w: Array) -> tuple[Self, Array]:
        """The response has the columns time, stratum, event and start."""
        event = times.lower == times.upper
        if not (np.isfinite(times.lower) & (event | np.isinf(times.upper))).all():
            raise DataError(
                "cox.ph needs times that are exact or censored on the right. For left or interval "
                "censoring, give the logs of the times to family='cnorm' or 'clog'."
            )
        if not (w @ event):
            raise DataError("Every time is censored, or has no weight. Mark events with 1 or TRUE.")
        if not event.all() and (w == event).all():
            raise DataError(
                "Surv() gives the events, so these weights would only drop the censored rows. "
                "Remove them."
            )
        strata = as_factor(np.ones(len(w))) if times.strata is None else times.strata
        y = np.column_stack([times.lower, strata.codes + 1.0, event, times.start])
        return with_learned(self, strata=tuple(strata.categories), baseline=None), y

    def with_baseline(self, y: Array, w: Array, X: Array, eta: Array) -> Self:
        return with_learned(self, baseline=RiskSets.of(y, w).baseline(X, eta))

    def expected(self, y: Array, eta: Values) -> Value:
        """Each row's cumulative hazard while it is at risk."""
        assert self.baseline is not None
        since, until = (self.baseline.locate(t, y[:, 1]) for t in (entry(y), y[:, 0]))
        return np.exp(eta[0] + self.baseline.log_hazard(since, until))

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
        size[np.isinf(size)] = np.nan  # an event of no weight, where the baseline has none
        return (np.sign(martingale) * size if type == "deviance" else martingale)[:, None]

    def values(self, y: Array) -> Array:
        """The events. A censored time is no value to set against a fit."""
        return y[:, 2]

    def start(self, y: Array, w: Array) -> Start:
        return [0.0], []

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        """The response has been checked as survival times."""
        return y, w
