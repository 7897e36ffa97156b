"""Smooth terms: from what the user wrote (`Spec`) to columns and penalties (`Smooth`).

Bases and the scale of their penalties follow mgcv, so that `sp` means the same in both.
"""

from gamncv.smooths.adaptive import Adaptive
from gamncv.smooths.b_splines import BSpline, CyclicPSpline, PSpline
from gamncv.smooths.basis import BASES, BUILT_IN, Basis, Penalty, register
from gamncv.smooths.build import build_smooths, unnest
from gamncv.smooths.cubic import CubicRegression, CyclicCubic
from gamncv.smooths.grouped import Deviations, RandomCurves, RandomEffect
from gamncv.smooths.isotropic import Duchon, GaussianProcess, Sphere, ThinPlate
from gamncv.smooths.markov_field import MarkovField
from gamncv.smooths.own import SimpleBasis
from gamncv.smooths.shrinkage import ShrunkCubic, ShrunkThinPlate
from gamncv.smooths.smooth import Smooth
from gamncv.smooths.soap import BoundaryFilm, InteriorFilm, SoapFilm
from gamncv.smooths.spec import Spec

BASES.update(
    {
        "tp": ThinPlate,
        "cr": CubicRegression,
        "cc": CyclicCubic,
        "ts": ShrunkThinPlate,
        "cs": ShrunkCubic,
        "ps": PSpline,
        "cp": CyclicPSpline,
        "bs": BSpline,
        "ds": Duchon,
        "gp": GaussianProcess,
        "sos": Sphere,
        "ad": Adaptive,
        "re": RandomEffect,
        "fs": RandomCurves,
        "sz": Deviations,
        "mrf": MarkovField,
        "so": SoapFilm,
        "sf": BoundaryFilm,
        "sw": InteriorFilm,
    }
)
BUILT_IN.update(BASES)

__all__ = [
    "Basis",
    "Penalty",
    "SimpleBasis",
    "Smooth",
    "Spec",
    "build_smooths",
    "register",
    "unnest",
]
