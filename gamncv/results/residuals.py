"""Residuals of the complete rows."""

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.derivatives import Derivatives
from gamncv.inference.estimate import Estimate

TYPES = ("deviance", "pearson", "scaled.pearson", "working", "response")


def residuals(estimate: Estimate, type: str) -> Array:
    if type not in TYPES:
        raise GamError(f"There are no residuals of type {type!r}. Use one of: {', '.join(TYPES)}.")
    family, eta, theta = estimate.model.family, estimate.eta, estimate.theta
    y, w = estimate.model.observed.y, estimate.model.observed.w
    mean = Derivatives(family.mean, eta, theta, order=1)
    raw = y - mean.value
    with np.errstate(all="ignore"):
        if type == "response":
            return raw
        if type == "working":
            return raw / mean.g[0]
        if type == "deviance":
            squares = np.maximum(family.deviance(y, eta, theta), 0)
        else:
            scale = estimate.posterior.scale if type == "scaled.pearson" else 1.0
            squares = raw**2 / (scale * family.variance(eta, theta))
        return np.where((w > 0) & (raw != 0), np.sign(raw) * np.sqrt(w * squares), 0.0)
