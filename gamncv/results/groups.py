"""What the random effects of a group that the fit never saw add to a prediction's variance."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Block
from gamncv.errors import GamError
from gamncv.formula import OFFSET, Design, Term
from gamncv.inference.estimate import Estimate
from gamncv.smooths.views import Renamed


def between_groups(
    estimate: Estimate, block: Block, excluded: Collection[str], factors: Any = 1.0
) -> Array:
    """The covariance, (K, K, n), of the random effects that are excluded, or of a new group.

    The `factors` multiply the sp.
    """
    design, sp = estimate.model.design, estimate.optimum.fit.sp * factors
    terms, n = {term.label: term for term in design.terms if term.groups}, len(block[OFFSET])
    sets = [
        ([terms.pop(label) for label in own.terms], part.covariance(sp))
        for own, part in zip(design.correlated, design.unstructured(), strict=True)
    ]
    for term in terms.values():
        own = [penalty for penalty in design.penalties if penalty.columns == term.columns]
        precision = sum(sp[penalty.sp] * penalty.S.diagonal() for penalty in own)
        if not np.all(precision):
            raise GamError(f"{term.label} has an sp of zero, so its groups have no variance.")
        sets.append(([term], np.diag(1 / precision)))
    V = np.zeros((len(design.predictors),) * 2 + (n,))
    for together, covariance in sets:
        Z = np.hstack([_unknown(term, block, term.label in excluded) for term in together])
        k = together[0].predictors
        V[np.ix_(k, k)] += estimate.posterior.scale * np.vecdot(Z @ covariance, Z)
    return V


def _unknown(term: Term, block: Block, excluded: bool) -> Array:
    """The term's columns for one group, in the rows whose group it has no effects for."""
    assert term.smooth is not None
    factors = term.smooth.multiplier(block)
    functions: Any = term.smooth.functions
    if isinstance(functions, Renamed):
        block = {theirs: block[ours] for theirs, ours in functions.names.items()}
        functions = functions.functions
    new = excluded | (functions.level(block) < 0)
    return functions.within(block) * (new if factors is None else new * factors)[:, None]


def require_groups(design: Design, caller: str) -> None:
    if not any(term.groups for term in design.terms):
        raise GamError(
            f"{caller} needs random effects, and the model has none. Add a term such as (1 | g), "
            "s(g, bs='re') or s(x, g, bs='fs')."
        )
