"""Give each penalty its columns and its smoothing parameter, in mgcv's order."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.formula.design import PlacedPenalty, Term
from gamncv.formula.wording import suggestion
from gamncv.smooths import Penalty


class _Claim(NamedTuple):
    term: Term
    penalty: Penalty
    owner: Hashable
    """Penalties with the same owner share a smoothing parameter."""
    sp: float


def place_penalties(
    terms: Sequence[Term], paraPen: Mapping[str, Any] | None
) -> tuple[tuple[PlacedPenalty, ...], dict[str, float]]:
    """The penalties; and by label, the value that a term gave each sp, or else -1."""
    placed, numbers, sp = [], dict[Hashable, int](), {}
    for term, penalty, owner, value in *_parametric(terms, paraPen), *_smooth(terms):
        if owner not in numbers:
            numbers[owner], sp[penalty.label] = len(numbers), value
        placed.append(
            PlacedPenalty(penalty.label, term.columns, penalty.S, penalty.rank, numbers[owner])
        )
    return tuple(placed), sp


def _smooth(terms: Sequence[Term]) -> Iterator[_Claim]:
    for term in terms:
        if (smooth := term.smooth) is not None:
            owner = term.label if smooth.id is None else ("id", smooth.id)
            for j, (penalty, sp) in enumerate(zip(smooth.penalties, smooth.sp, strict=True)):
                yield _Claim(term, penalty, (owner, j), sp)


def _parametric(terms: Sequence[Term], paraPen: Mapping[str, Any] | None) -> Iterator[_Claim]:
    """As in mgcv, these penalties are used as they are given, without scaling."""
    if paraPen is None:
        return
    if not isinstance(paraPen, Mapping):
        raise FormulaError("paraPen must be a dict of penalty matrices by term, such as {'g': S}.")
    known = {term.label: term for term in terms if term.smooth is None}
    for label in paraPen:
        if label not in known:
            raise FormulaError(
                f"paraPen names {label!r}, which is not a parametric term. "
                f"{suggestion(str(label), list(known))}"
            )
    for label in filter(paraPen.__contains__, known):
        matrices, sp = _matrices_and_sp(label, paraPen[label], known[label].basis.size)
        for j, S in enumerate(matrices):
            name = label + (str(j + 1) if len(matrices) > 1 else "")
            yield _Claim(known[label], Penalty(name, S, _rank(label, S)), (label, j), sp[j])


def _matrices_and_sp(label: str, given: Any, size: int) -> tuple[Array, Array]:
    form = (
        f"paraPen[{label!r}] must be a {size} x {size} matrix, to match the term's columns, a list "
        "of such matrices, or a dict of those as 'S' with one 'sp' for each."
    )
    settings = dict(given) if isinstance(given, Mapping) else {"S": given}
    if not {"S"} <= set(settings) <= {"S", "sp"}:
        raise FormulaError(f"{form} Ranks are found for you, and there is no 'L'.")
    listed = settings["S"] if isinstance(settings["S"], list | tuple) else [settings["S"]]
    try:
        matrices = np.array([S.toarray() if sparse.issparse(S) else S for S in listed], float)
        matrices = matrices[None] if matrices.ndim == 2 else matrices
        sp = np.array(settings.get("sp", [-1] * len(matrices)), float, ndmin=1)
    except (TypeError, ValueError):
        raise FormulaError(form) from None
    if matrices.shape != (len(sp), size, size) or not np.isfinite(matrices.sum() + sp.sum()):
        raise FormulaError(form)
    return matrices, sp


def _rank(label: str, S: Array) -> int:
    values = np.linalg.eigvalsh(S)
    rounding = 10 * len(S) * np.finfo(float).eps * np.abs(values).max()
    if np.abs(S - S.T).max() > rounding or values[0] < -rounding or not values[-1] > 0:
        raise FormulaError(
            f"A penalty in paraPen[{label!r}] is zero, asymmetric or has a negative eigenvalue. "
            "Give D.T @ D, where the rows of D are the contrasts to shrink."
        )
    return int((values > rounding).sum())
