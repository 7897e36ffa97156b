"""Formulas and data, made into a model matrix and its penalties.

`parser` turns text into a tree, which `terms` sorts into parametric terms, smooths, random effects
and offsets. `expressions` applies the permitted `functions` to the data's columns, and `variables`
learns from the training rows what it will replay on any others. `reading` puts those together as a
`design`, whose matrix `compressed` gives without its zeros.
"""

from gamncv.data.frames import as_frame, is_dask
from gamncv.formula.design import Design, PlacedPenalty, Term
from gamncv.formula.reading import read
from gamncv.formula.terms import Request
from gamncv.formula.variables import OFFSET, RESPONSE, WEIGHTS, Variable

__all__ = [
    "OFFSET",
    "RESPONSE",
    "WEIGHTS",
    "Design",
    "PlacedPenalty",
    "Request",
    "Term",
    "Variable",
    "as_frame",
    "is_dask",
    "read",
]
