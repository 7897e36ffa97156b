"""Smooth terms: from what the user wrote (`Spec`) to columns and penalties (`Smooth`).

Bases and the scale of their penalties follow mgcv, so that `sp` means the same in both.
"""

from gamncv.smooths.basis import Penalty
from gamncv.smooths.build import build_smooths
from gamncv.smooths.nesting import unnest
from gamncv.smooths.smooth import Smooth
from gamncv.smooths.spec import Spec

__all__ = ["Penalty", "Smooth", "Spec", "build_smooths", "unnest"]
