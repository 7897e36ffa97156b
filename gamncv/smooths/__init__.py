"""Smooth terms: from what the user wrote (`Spec`) to columns and penalties (`Smooth`).

Bases and the scale of their penalties follow mgcv, so that `sp` means the same in both.
"""

from gamncv.smooths.basis import Basis, Penalty
from gamncv.smooths.build import build_smooths
from gamncv.smooths.nesting import unnest
from gamncv.smooths.own import SimpleBasis
from gamncv.smooths.registry import register
from gamncv.smooths.smooth import Smooth
from gamncv.smooths.spec import Spec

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
