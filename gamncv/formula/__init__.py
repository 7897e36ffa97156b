"""Formulas and data, made into a model matrix and its penalties.

Text to terms: `parser` builds a `tree`, which `terms` sorts into parametric terms (multiplied out
by `interactions`), smooths (with their `options`) and offsets.

Data to checked variables: `frames`, `columns` and `matrices` reduce every dtype to a few kinds,
`expressions` applies the permitted `functions` and `transforms`, and `sample` learns from the
training rows the `variables` that the `encoder` replays on any others.

Terms and variables to a `design`: `layout` places the `parametric` terms and the smooths.
"""

from gamncv.formula.design import Design, PlacedPenalty, Term
from gamncv.formula.encoder import OFFSET, RESPONSE, WEIGHTS
from gamncv.formula.frames import as_frame, is_dask
from gamncv.formula.reading import read
from gamncv.formula.request import Request
from gamncv.formula.sample import Sample
from gamncv.formula.variables import Variable

__all__ = [
    "OFFSET",
    "RESPONSE",
    "WEIGHTS",
    "Design",
    "PlacedPenalty",
    "Request",
    "Sample",
    "Term",
    "Variable",
    "as_frame",
    "is_dask",
    "read",
]
