"""Heavy-tailed errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import MeanFamily, Start, Values
from gamncv.families.distributions import Distribution, stats
from gamncv.families.jet import Derivatives, Value


@dataclass(frozen=True)
class ScaledT(MeanFamily):
    """Heavy-tailed errors, for which (y - mu) / sigma is Student's t: mgcv's `scat`.

    Parameters
    ----------
    theta : pair of float, optional
        The degrees of freedom nu, and sigma. By default they are estimated. Positive values fix
        them, and negative ones are minus the values to start from.
    link : str, default "identity"
        The link function.
    min_df : float, default 3.0
        The lower limit of nu.

    See Also
    --------
    Shash : Skewness too.

    Examples
    --------
    >>> ScaledT(theta=(4, 2)).parameters([])
    {'nu': 4.0, 'sigma': 2.0}
    """

    theta: tuple[float, float] | None = None
    link: str = "identity"
    min_df: float = 3.0

    name = "scat"
    links = ("identity", "log", "inverse")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_numbers("theta", 2)
        self.require_between("min_df", self.min_df, -1e-300, np.inf)
        nu, sigma = (-np.inf, -1) if self.theta is None else self.theta
        if not (self.fixed or (-nu > self.min_df and sigma < 0)):
            raise GamError(
                "scat's theta must be (nu, sigma) to fix them, or (-nu, -sigma) with nu above "
                "min_df to start from them."
            )

    @property
    def fixed(self) -> bool:
        return self.theta is not None and min(self.theta) > 0

    def nu_sigma(self, theta: Values) -> Sequence[Value]:
        if self.theta is not None and self.fixed:
            return self.theta
        return self.min_df + np.exp(theta[0]), np.exp(theta[1])

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        nu, sigma = self.nu_sigma(theta)
        return (nu + 1) / 2 * np.log1p((y - self.mean(eta, theta)) ** 2 / (nu * sigma**2))

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        nu, sigma = self.nu_sigma(theta)
        if nu < 1e4:
            excess = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu / 2) / 2
        else:  # Stirling's series, since near the normal limit those terms cancel
            excess = -1 / (4 * nu)
        return w * (excess - np.log(2 * np.pi) / 2 - np.log(sigma))

    def information(self, eta: Array, theta: Array) -> Array:
        (nu, sigma), slope = self.nu_sigma(theta), Derivatives(self.mean, eta, theta, order=1).g
        return (slope**2 * (nu + 1) / ((nu + 3) * sigma**2))[None]

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * self.loss(y, eta, theta)

    def variance(self, eta: Array, theta: Array) -> Array:
        nu, sigma = self.nu_sigma(theta)
        return np.full(eta.shape[1], sigma**2 * nu / (nu - 2) if nu > 2 else np.nan)

    def start(self, y: Array, w: Array) -> Start:
        nu, sigma = np.abs(self.theta or (self.min_df + 4, 0.8 * np.std(y) or 1.0))
        return super().start(y, w)[0], [] if self.fixed else np.log([nu - self.min_df, sigma])

    def parameters(self, theta: Array) -> dict[str, float]:
        return dict(zip(["nu", "sigma"], map(float, self.nu_sigma(theta)), strict=True))

    def harmless_limit(self, j: int, upwards: bool) -> bool:
        """nu may reach `min_df`, or the normal distribution at infinity."""
        return j == 0

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        nu, sigma = self.nu_sigma(theta)
        return stats().t(nu, self.mean(eta, theta), sigma)
