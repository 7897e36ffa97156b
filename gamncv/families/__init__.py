"""Response distributions. `gam(family=...)` takes one of these, or mgcv's name for it."""

from gamncv.families.base import Family
from gamncv.families.beta import Beta
from gamncv.families.categorical import Multinomial, Ordinal
from gamncv.families.elf import Elf
from gamncv.families.exponential import Binomial, Gamma, Gaussian, InverseGaussian, Poisson
from gamncv.families.gev import GEV
from gamncv.families.location_scale import GammaLSS, GaussianLSS, Shash
from gamncv.families.loss import Loss
from gamncv.families.negative_binomial import FixedNegativeBinomial, NegativeBinomial
from gamncv.families.quasi import QuasiBinomial, QuasiPoisson
from gamncv.families.scaled_t import ScaledT
from gamncv.families.tweedie import FixedTweedie, Tweedie
from gamncv.families.zero_inflated import ZeroInflatedPoisson

__all__ = [
    "GEV",
    "Beta",
    "Binomial",
    "Elf",
    "Family",
    "FixedNegativeBinomial",
    "FixedTweedie",
    "Gamma",
    "GammaLSS",
    "Gaussian",
    "GaussianLSS",
    "InverseGaussian",
    "Loss",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "ScaledT",
    "Shash",
    "Tweedie",
    "ZeroInflatedPoisson",
]
