"""anisotropic=: a smooth whose axes have scales of their own (Wood 2000, section 7)."""

from dataclasses import replace

from gamncv.errors import FormulaError
from gamncv.smooths.basis import Basis
from gamncv.smooths.low_rank import LowRank
from gamncv.smooths.options import Options
from gamncv.smooths.sphere import Sphere


def stretched(basis: Basis, options: Options) -> Basis:
    """With the factors that `anisotropic` lists. TRUE leaves them at 1, for a search to replace."""
    d, given = len(basis.variables), options.values.get("anisotropic")
    if given is None or given is False:
        return basis
    if d == 1 or not isinstance(basis, LowRank) or isinstance(basis, Sphere):
        raise FormulaError(
            f"{basis.term} cannot be anisotropic: that takes two or more variables, and bs='tp', "
            "'ts', 'ds' or 'gp'. A te() term also gives each variable its own smoothness."
        )
    factors = (1.0,) * d if given is True else options.numbers("anisotropic")
    if len(factors) != d or not all(factor is not None and factor > 0 for factor in factors):
        raise options.invalid("anisotropic", "TRUE, or a positive factor for each variable")
    return replace(basis, stretch=tuple(map(float, factors)))
