"""Response distributions. `gam(family=...)` takes one of these, or mgcv's name for it."""

from gamncv.families.base import Family
from gamncv.families.exponential import Binomial, Gamma, Gaussian, Poisson

__all__ = ["Binomial", "Family", "Gamma", "Gaussian", "Poisson"]
