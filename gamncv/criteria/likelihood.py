"""The negative log likelihood, with all its constants, as a row loss."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.families.base import Family, Values
from gamncv.families.jet import Value


@dataclass(frozen=True)
class NegativeLogLikelihood:
    family: Family
    scale: float | None
    """If None, log phi is the last entry of theta."""

    def phi(self, theta: Values) -> Value:
        return np.exp(theta[-1]) if self.scale is None else self.scale

    def __call__(self, y: Array, w: Array, eta: Values, theta: Values) -> Value:
        phi = self.phi(theta)
        return self.family.loss(y, eta, theta) * (w / phi) - self.family.constant(y, w, theta, phi)
