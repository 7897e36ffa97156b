"""The residuals of a fit's rows."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.jet import Derivatives
from gamncv.inference.estimate import Estimate
from gamncv.inference.goodness import whitened_residuals
from gamncv.inference.process import process_variance, working_draws

TYPES = ("deviance", "pearson", "scaled.pearson", "working", "response", "quantile", "normalized")


def residuals(estimate: Estimate, type: str | None, seed: Any = 0) -> Array:
    if type not in (*TYPES, None):
        raise GamError(f"There are no residuals of type {type!r}. Use one of: {', '.join(TYPES)}.")
    if type == "quantile":
        return _quantile_residuals(estimate, seed)
    if type == "normalized":
        return _normalized_residuals(estimate, seed)
    family, eta, theta = estimate.model.family, estimate.eta, estimate.theta
    observed = estimate.model.data.sample.chunk()
    if estimate.model.latent and type != "response":  # the family describes the rows given it
        eta = eta + estimate.latent_effects()
    y, w = observed.y, observed.w * _precisions(estimate)
    if not family.one_mean:
        with np.errstate(all="ignore"):
            found = family.residuals(y, eta, theta, type or "deviance")  # type: ignore[attr-defined]
        return found if found.shape[1] > 1 else found[:, 0]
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
            squares = raw**2 * family.precision(y) / (scale * family.variance(eta, theta))
        if not np.isnan(squares).all():
            return np.where((w > 0) & (raw != 0), np.sign(raw) * np.sqrt(w * squares), 0.0)
    if type is None:
        return raw
    raise GamError(f"The {family.name} family has no {type} residuals. Use type='response'.")


def _precisions(estimate: Estimate) -> Any:
    """By any variance function."""
    if (errors := estimate.model.errors) is None or errors.variance is None:
        return 1.0
    rows = estimate.model.data.whole
    found = np.ones(len(rows.w))
    found[rows.weighted] = errors.spreads() ** -2
    return found


def _normalized_residuals(estimate: Estimate, seed: Any) -> Array:
    if estimate.model.errors is None:
        return residuals(estimate, "scaled.pearson")
    if estimate.model.latent:
        return _innovations(estimate, np.random.default_rng(seed))
    rows = estimate.model.data.whole
    found = np.zeros(len(rows.w))
    found[rows.weighted] = whitened_residuals(estimate.model, estimate.eta)
    return found / np.sqrt(estimate.posterior.scale)


def _quantile_residuals(estimate: Estimate, seed: Any) -> Array:
    random = np.random.default_rng(seed)
    eta = _drawn(estimate, random)[0] if estimate.model.latent else estimate.eta
    return _quantiles_at(estimate, eta, random)


def _quantiles_at(estimate: Estimate, eta: Array, random: np.random.Generator) -> Array:
    """The normal quantile of the cdf at y, drawn at random across a jump (Dunn and Smyth 1996)."""
    family, partition = estimate.model.family, estimate.model.data.sample
    y, w = partition.y, partition.spread_weights(family) * _precisions(estimate)
    lower, upper = family.chances(y, eta, estimate.theta, estimate.posterior.scale, w)
    chance = random.uniform(size=len(y)) * (upper - lower) + lower
    return ndtri(np.clip(chance, 1e-300, 1 - 1e-16))


def _drawn(estimate: Estimate, random: np.random.Generator) -> tuple[Array, Array]:
    """The predictor and the latent effects, at one draw from the posterior.

    If the model is right, such a draw is distributed as the truth is (Waagepetersen 2006). The
    estimate is not: it follows the noise, and is smoother than the process.
    """
    model, rows = estimate.model, estimate.model.data.whole
    beta = estimate.posterior.beta + working_draws(estimate, 1, random.spawn(1)[0])[:, 0]
    eta = rows.predictors(model.design, estimate.coordinates.restore(beta))
    effects = estimate.latent_effects(beta)
    return eta + effects, effects


def _innovations(estimate: Estimate, random: np.random.Generator) -> Array:
    """Those of the drawn process plus a multiple of the quantile residuals at that draw.

    The sum is Gaussian, with the process's correlation and a nugget. If the multiple is the usual
    noise of a row, the draw's own error nearly cancels in it.
    """
    errors, rows = estimate.model.errors, estimate.model.data.whole.weighted
    assert errors is not None
    (eta, effects), posterior = _drawn(estimate, random), estimate.posterior
    found = np.nan_to_num(_quantiles_at(estimate, eta, random))
    sites, site = errors.merged()
    at_sites = posterior.information.diagonal()[-posterior.latent :][: len(sites.group)]
    noise = posterior.scale / np.median(np.abs(at_sites) / np.bincount(site))
    total = noise + process_variance(estimate)
    whitener = errors.with_noise(noise / total).whitener
    assert whitener is not None
    sums = (effects + np.sqrt(noise) * found)[rows, None] / np.sqrt(total)
    found[rows] = whitener.apply(sums)[:, 0]
    return found
