"""Response distributions. `gam(family=...)` takes one of these, or mgcv's name for it."""

from gamncv.families.base import Family
from gamncv.families.beta import Beta
from gamncv.families.categorical import Multinomial, Ordinal
from gamncv.families.censored import (
    BoxCoxGaussian,
    CensoredLogistic,
    CensoredNormal,
    CensoredPoisson,
)
from gamncv.families.counts import (
    FixedNegativeBinomial,
    LinkedHurdle,
    NegativeBinomial,
    ZeroInflatedPoisson,
)
from gamncv.families.cox import CoxPH
from gamncv.families.exponential import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Poisson,
    QuasiBinomial,
    QuasiLikelihood,
    QuasiPoisson,
)
from gamncv.families.joint import GroupedFamilies, MultivariateNormal
from gamncv.families.location_scale import GEV, GammaLSS, GaussianLSS, GumbelLSS, Shash
from gamncv.families.loss import Elf, Loss
from gamncv.families.scaled_t import ScaledT
from gamncv.families.tweedie import FixedTweedie, Tweedie, TweedieLSS

__all__ = [
    "Beta",
    "Binomial",
    "BoxCoxGaussian",
    "CensoredLogistic",
    "CensoredNormal",
    "CensoredPoisson",
    "CoxPH",
    "Elf",
    "Family",
    "FixedNegativeBinomial",
    "FixedTweedie",
    "GEV",
    "Gamma",
    "GammaLSS",
    "Gaussian",
    "GaussianLSS",
    "GroupedFamilies",
    "GumbelLSS",
    "InverseGaussian",
    "LinkedHurdle",
    "Loss",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "QuasiBinomial",
    "QuasiLikelihood",
    "QuasiPoisson",
    "ScaledT",
    "Shash",
    "Tweedie",
    "TweedieLSS",
    "ZeroInflatedPoisson",
]
