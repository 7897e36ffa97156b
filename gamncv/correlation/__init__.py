"""Correlated errors and linear smoothers, after Carmack, Spence and Schucany (2011).

Nothing here knows of formulas or splines, so that any linear smoother can use it.
"""

from gamncv.correlation.given import as_correlation
from gamncv.correlation.matrices import Correlation
from gamncv.correlation.scores import VARIANTS, degrees_of_freedom, gccv

__all__ = ["VARIANTS", "Correlation", "as_correlation", "degrees_of_freedom", "gccv"]
