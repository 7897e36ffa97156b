"""The bases, by their `bs` names."""

from collections.abc import Callable
from inspect import isabstract
from typing import TypeVar

from gamncv.errors import FormulaError
from gamncv.smooths.adaptive import Adaptive
from gamncv.smooths.b_spline import BSpline
from gamncv.smooths.basis import Basis
from gamncv.smooths.cubic_regression import CubicRegression
from gamncv.smooths.cyclic_cubic import CyclicCubic
from gamncv.smooths.cyclic_p_spline import CyclicPSpline
from gamncv.smooths.duchon import Duchon
from gamncv.smooths.factor_smooths import Deviations, RandomCurves
from gamncv.smooths.gaussian_process import GaussianProcess
from gamncv.smooths.markov_field import MarkovField
from gamncv.smooths.p_spline import PSpline
from gamncv.smooths.random_effect import RandomEffect
from gamncv.smooths.shrinkage import ShrunkCubic, ShrunkThinPlate
from gamncv.smooths.sphere import Sphere
from gamncv.smooths.thin_plate import ThinPlate

B = TypeVar("B", bound=Basis)

BASES: dict[str, type[Basis]] = {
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
}

NEAREST = {
    **dict.fromkeys(["so", "sf", "sw"], "bs='tp'"),
}
"""What to use in place of each of mgcv's other bases."""

BUILT_IN = frozenset(BASES)


def register(bs: str) -> Callable[[type[B]], type[B]]:
    """A class decorator that lets formulas ask for a basis by this name.

    Registering a name again replaces the earlier class, but the built-in names are kept.

    >>> import numpy as np
    >>> from gamncv.smooths import SimpleBasis, register
    >>> @register("bumps")
    ... class Bumps(SimpleBasis):
    ...     def columns(self, x, knots):
    ...         return np.exp(-(((x[:, None] - knots) / np.diff(knots).mean()) ** 2))
    ...
    ...     def penalty(self, knots):
    ...         return np.eye(len(knots))
    """
    if not isinstance(bs, str) or not bs:
        raise FormulaError("register needs the name that bs= is to use, as in @register('mine').")
    if bs in BUILT_IN:
        raise FormulaError(f"bs='{bs}' is built in. Register your basis under another name.")

    def add(basis: type[B]) -> type[B]:
        if not (isinstance(basis, type) and issubclass(basis, Basis)):
            raise FormulaError(f"bs='{bs}' must be a subclass of SimpleBasis, not {basis!r}.")
        if isabstract(basis):
            missing = " and ".join(sorted(basis.__abstractmethods__))
            raise FormulaError(f"{basis.__name__} must define {missing} to serve as bs='{bs}'.")
        BASES[bs] = basis
        return basis

    return add


def find_basis(term: str, bs: str) -> type[Basis]:
    if bs in BASES:
        return BASES[bs]
    if bs in NEAREST:
        raise FormulaError(
            f"In {term}, mgcv's bs='{bs}' is not available in gamncv. The nearest is {NEAREST[bs]}."
        )
    raise FormulaError(f"In {term}, there is no basis bs='{bs}'. Use one of {', '.join(BASES)}.")
