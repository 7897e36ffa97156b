"""The bases, by their `bs` names."""

from gamncv.errors import FormulaError
from gamncv.smooths.basis import Basis
from gamncv.smooths.cubic_regression import CubicRegression
from gamncv.smooths.cyclic_cubic import CyclicCubic
from gamncv.smooths.factor_smooths import Deviations, RandomCurves
from gamncv.smooths.markov_field import MarkovField
from gamncv.smooths.random_effect import RandomEffect
from gamncv.smooths.thin_plate import ThinPlate

BASES: dict[str, type[Basis]] = {
    "tp": ThinPlate,
    "cr": CubicRegression,
    "cc": CyclicCubic,
    "re": RandomEffect,
    "fs": RandomCurves,
    "sz": Deviations,
    "mrf": MarkovField,
}

NEAREST = {
    **dict.fromkeys(["ts", "ds", "gp", "sos", "so", "sf", "sw"], "bs='tp'"),
    **dict.fromkeys(["cs", "ps", "bs", "ad"], "bs='cr'"),
    "cp": "bs='cc'",
}
"""What to use in place of each of mgcv's other bases."""


def find_basis(term: str, bs: str) -> type[Basis]:
    if bs in BASES:
        return BASES[bs]
    if bs in NEAREST:
        raise FormulaError(
            f"In {term}, mgcv's bs='{bs}' is not available in gamncv. The nearest is {NEAREST[bs]}."
        )
    raise FormulaError(f"In {term}, there is no basis bs='{bs}'. Use one of {', '.join(BASES)}.")
