"""Quantile regression with the ELF loss (Fasiolo et al. 2021), a smoothed pinball loss."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import entr, expit

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import MeanFamily, Start, Values
from gamncv.families.functions import softplus
from gamncv.families.jet import Value

RESAMPLED_VALUES = 100_000
"""How many residuals the bootstrap draws in all, within the limits on its number of samples."""
LARGEST_SAMPLE = 5_000


@dataclass(frozen=True)
class Elf(MeanFamily):
    """The `qu` quantile q of y: the loss is (qu - 1) z + lam log(1 + exp(z / lam)).

    Here z = (y - q) / sigma. `gam()` finds each row's sigma from pilot fits of the mean and the
    variance, and chooses the smoothing `lam`, unless it is given, by a bootstrap with this seed.
    The fitter's response has three columns: y, sigma and the pilot's quantile.

    >>> Elf(qu=0.95).parameters([])
    {'qu': 0.95}
    """

    qu: float = 0.5
    lam: float | None = None
    seed: int = 0
    link: str = field(default="identity", kw_only=True)

    name = "elf"
    links = ("identity",)
    has_likelihood = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.qu):
            raise GamError("elf takes one qu. For several, use gamncv.quantiles(..., qu=[...]).")
        self.require_between("qu", self.qu, 0, 1)
        self.require_between("seed", self.seed, -1, np.inf, whole=True)
        if self.lam is not None:
            self.require_between("lam", self.lam, 0, np.inf)

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        z = (y[:, 0] - eta[0]) / y[:, 1]
        return (self.qu - 1) * z + self.lam * softplus(z / self.lam)

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * (self.loss(y, eta, theta) - self.lam * (entr(self.qu) + entr(1 - self.qu)))

    def values(self, y: Array) -> Array:
        return y[:, 0]

    def start(self, y: Array, w: Array) -> Start:
        return [0.0], []

    def guess(self, y: Array, constant: Array) -> Array:
        return y[None, :, 2]

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"qu": self.qu} | ({} if self.lam is None else {"lam": self.lam})

    def calibrated(self, z: Array, w: Array, edf: float) -> tuple[Self, float]:
        """With `lam` chosen for the pilot's standardized residuals z; and their quantile.

        A smooth with k degrees of freedom estimates each of them from about n / k rows. So lam
        minimizes the mean squared error of the quantile of bootstrap samples of that size
        (Wood 2025, appendix A).
        """
        target = float(np.quantile(z, self.qu, weights=w, method="inverted_cdf"))
        if self.lam is not None:
            return self, target
        size = min(int(np.ceil(len(z) / max(edf, 1))), LARGEST_SAMPLE)
        count = int(np.clip(RESAMPLED_VALUES // size, 100, 1000))
        samples = np.random.default_rng(self.seed).choice(
            z[order := np.argsort(z)], (count, size), p=w[order] / w.sum()
        )
        # From wide to narrow, so that each Newton search starts close to its solution.
        lams, q, errors = (np.std(z) or 1.0) * 0.8 ** np.arange(24), np.full(count, target), []
        for lam in lams:
            q = _smoothed_quantiles(samples, self.qu, lam, q)
            errors.append(np.mean((q - target) ** 2))
            if len(errors) > np.argmin(errors) + 3:
                break
        return replace(self, lam=float(lams[np.argmin(errors)])), target


def _smoothed_quantiles(samples: Array, qu: float, lam: float, q: Array) -> Array:
    """The minimizer of each row's summed loss, by Newton steps of bounded length."""
    for _ in range(50):
        above = expit((samples - q[:, None]) / lam)
        density = np.mean(above * (1 - above), axis=1) + 1e-12
        step = lam * np.clip((above.mean(axis=1) - (1 - qu)) / density, -2, 2)
        q = q + step
        if np.abs(step).max() < 1e-3 * lam:
            break
    return q
