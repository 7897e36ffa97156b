"""Residuals of the complete rows."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.derivatives import Derivatives
from gamncv.inference.estimate import Estimate

TYPES = ("deviance", "pearson", "scaled.pearson", "working", "response", "quantile")


def residuals(estimate: Estimate, type: str | None, seed: Any = 0) -> Array:
    if type not in (*TYPES, None):
        raise GamError(f"There are no residuals of type {type!r}. Use one of: {', '.join(TYPES)}.")
    if type == "quantile":
        return _quantile_residuals(estimate, seed)
    family, eta, theta = estimate.model.family, estimate.eta, estimate.theta
    observed = estimate.model.data.glimpse.observed
    y, w = observed.y, observed.w
    mean = Derivatives(family.mean, eta, theta, order=1)
    raw = family.values(y) - mean.value
    with np.errstate(all="ignore"):
        if type == "response":
            return raw
        if type == "working":
            return raw / mean.g[0]
        if type in ("deviance", None):
            squares = np.maximum(family.deviance(y, eta, theta), 0)
        else:
            scale = estimate.posterior.scale if type == "scaled.pearson" else 1.0
            squares = raw**2 / (scale * family.variance(eta, theta))
        if not np.isnan(squares).all():
            return np.where((w > 0) & (raw != 0), np.sign(raw) * np.sqrt(w * squares), 0.0)
    if type is None:
        return raw
    raise GamError(f"The {family.name} family has no {type} residuals. Use type='response'.")


def _quantile_residuals(estimate: Estimate, seed: Any) -> Array:
    """The normal quantile of the cdf at y, drawn at random across a jump (Dunn and Smyth 1996)."""
    family, observed = estimate.model.family, estimate.model.data.glimpse.observed
    y, w = observed.y, np.where(observed.w > 0, observed.w, np.nan)
    fitted = family.distribution(estimate.eta, estimate.theta, estimate.posterior.scale, w)
    upper = fitted.cdf(y)
    lower = fitted.cdf(y - 0.5 / np.maximum(w, 1) if family.discrete else np.nextafter(y, -np.inf))
    chance = np.random.default_rng(seed).uniform(size=len(y)) * (upper - lower) + lower
    return ndtri(np.clip(chance, 1e-300, 1 - 1e-16))
