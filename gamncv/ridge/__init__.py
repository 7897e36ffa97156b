"""Penalized fits from matrices, without a formula (Wood 2000).

`problem` checks the arguments and `reduction` removes the equality constraints. What is left is
a model with one matrix term, which the fitter of `gam()` estimates. `nonlinear` does so repeatedly.
"""

from gamncv.ridge.linear import penalized_fit
from gamncv.ridge.nonlinear import nonlinear_fit
from gamncv.ridge.result import PenalizedFit

__all__ = ["PenalizedFit", "nonlinear_fit", "penalized_fit"]
