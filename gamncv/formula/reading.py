"""From parsed formulas and a frame to a design: each term, its columns and its penalties."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.data.table import Table
from gamncv.errors import FormulaError, suggestion
from gamncv.formula.design import FIXED, Design, Parametric, PlacedPenalty, Term, code_terms
from gamncv.formula.parser import label
from gamncv.formula.random_effects import check_bars, correlated_effects, random_smooths
from gamncv.formula.slips import warn_of_slips
from gamncv.formula.terms import Formula, Request
from gamncv.formula.variables import Encoder, Variable, read_knots, read_sample
from gamncv.linalg.factorizations import penalty_rank
from gamncv.reuse import Same, reused
from gamncv.smooths import Penalty, Smooth, build_smooths, unnest


def read(
    request: Request,
    frame: pd.DataFrame,
    also: Sequence[str] = (),
    check: Callable[[str, Table], None] | None = None,
) -> tuple[Design, Table]:
    """Check the data against the formulas, and learn the model's columns from the complete rows.

    A row is complete only if it has the columns in `also` too. `check` gets the response's label
    and the sample before any basis is built.
    """
    encoder, sample = read_sample(request, frame, also)
    if check is not None:
        check(label(request.response), sample)
    design = learn_design(request, encoder, sample)
    warn_of_slips(request, design, sample, frame, sample.complete)
    return design, sample


def learn_design(request: Request, encoder: Encoder, table: Table) -> Design:
    """Only the labels depend on the response, so models of the same covariates share the rest."""
    right_sides = [replace(formula, text="") for formula in request.formulas]
    settings = request.select, request.drop_intercept, request.paraPen, Same(request.H)
    knots = read_knots(request.knots, request.formulas, encoder.variables)
    covariates = [table.columns[key] for key in encoder.variables]
    design = reused(
        "design",
        (right_sides, settings, knots, encoder.variables, covariates, table.n),
        lambda: _learn_design(request, encoder, table, knots),
    )
    return replace(
        design,
        formulas=tuple(part.text for part in request.formulas),
        response=label(request.response),
        encoder=encoder,
        offset_is_array=not isinstance(request.offset, str | None),
    )


def _learn_design(
    request: Request, encoder: Encoder, table: Table, knots: Mapping[str, Sequence[float]]
) -> Design:
    formulas, variables = request.formulas, encoder.variables
    terms, names = lay_out(formulas, variables, table, knots, request)
    penalties, sp = place_penalties(terms, request.paraPen)
    if request.H is not None:
        penalties += (_fixed_penalty(request.H, len(names), len(sp)),)
        sp[FIXED] = 1.0
    correlated = tuple(correlated_effects(formulas, variables, terms, table, sp))
    return Design(
        formulas=(),
        response="",
        names=names,
        terms=terms,
        predictors=predictor_columns(terms, request.predictors),
        penalties=penalties,
        sp_labels=tuple(sp),
        sp_in_terms=tuple(sp.values()),
        encoder=encoder,
        offset_is_array=False,
        correlated=correlated,
    )


def lay_out(
    formulas: Sequence[Formula],
    variables: Mapping[str, Variable],
    table: Table,
    knots: Mapping[str, Sequence[float]],
    request: Request,
) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """The terms and their coefficients' names: formula by formula, parametric before smooth."""
    dropped, parametric = np.resize(request.drop_intercept, len(formulas)).tolist(), []
    for formula, drop in zip(formulas, dropped, strict=True):
        check_bars(formula, variables)
        products = [[*map(label, product)] for product in formula.parametric]
        parametric.append(code_terms(products, formula.intercept or drop, variables)[drop:])
    specs = [call.spec for formula in formulas for call in formula.smooths]
    smooths = build_smooths(specs, table, knots, request.select)

    terms: list[Term] = []
    names: list[str] = []
    for position, formula in enumerate(formulas):
        suffix = f".{position}" if position else ""
        own = [smooth for smooth in smooths if smooth.predictor == position]
        constant = dropped[position] or any(
            _spans_constant(term, variables) for term in parametric[position]
        )
        bases: list[Parametric | Smooth] = [*parametric[position], *unnest(own, table, constant)]
        bases += [s for call in formula.random for s in random_smooths(call, variables, position)]
        for basis in bases:
            columns = slice(len(names), len(names) + basis.size)
            if isinstance(basis, Smooth):
                terms.append(Term(basis.label, columns, formula.predictors, basis))
                names += [f"{basis.label}.{j + 1}" for j in range(basis.size)]
            else:
                terms.append(Term(basis.label + suffix, columns, formula.predictors, basis))
                names += [name + suffix for name in basis.names]
    for text, count in Counter(term.label for term in terms).items():
        if count > 1 and any(formula.random for formula in formulas):
            raise FormulaError(f"The formula has {text} {count} times. Keep one.")
    return tuple(terms), tuple(names)


def predictor_columns(terms: Sequence[Term], count: int) -> tuple[Index, ...]:
    predictors = []
    for k in range(count):
        slices = [term.columns for term in terms if k in term.predictors]
        if not slices:
            which = "The formula" if count == 1 else f"Linear predictor {k + 1}"
            raise FormulaError(f"{which} has no terms. Keep the intercept, or add a term.")
        predictors.append(np.concatenate([np.arange(part.start, part.stop) for part in slices]))
    return tuple(predictors)


def _spans_constant(term: Parametric, variables: Mapping[str, Variable]) -> bool:
    """The intercept does, and without one so does the first term that has only factors."""
    return all(variables[key].levels for key in term.variables)


class _TermPenalty(NamedTuple):
    term: Term
    penalty: Penalty
    owner: Hashable
    """Penalties with the same owner share a smoothing parameter."""
    sp: Mapping[str, float]
    """By label, the value given to that smoothing parameter, or to each of several."""
    powers: Array | None = None


def place_penalties(
    terms: Sequence[Term], paraPen: Mapping[str, Any] | None
) -> tuple[tuple[PlacedPenalty, ...], dict[str, float]]:
    """The penalties; and by label, the value that a term gave each sp, or else -1."""
    placed, numbers, sp = [], dict[Hashable, int](), dict[str, float]()
    for term, penalty, owner, values, powers in *_parametric(terms, paraPen), *_smooth(terms):
        if owner not in numbers:
            numbers[owner] = len(sp)
            sp |= values
        placed.append(
            PlacedPenalty(
                penalty.label,
                term.columns,
                penalty.S,
                penalty.rank,
                numbers[owner],
                penalty.repeats,
                powers,
            )
        )
    return tuple(placed), sp


def _smooth(terms: Sequence[Term]) -> Iterator[_TermPenalty]:
    for term in terms:
        if (smooth := term.smooth) is not None:
            owner = term.label if smooth.id is None else ("id", smooth.id)
            for j, (penalty, sp) in enumerate(zip(smooth.penalties, smooth.sp, strict=True)):
                yield _TermPenalty(term, penalty, (owner, j), {penalty.label: sp})


def _fixed_penalty(given: Any, p: int, number: int) -> PlacedPenalty:
    try:
        H = np.array(given.toarray() if sparse.issparse(given) else given, float)
    except (TypeError, ValueError, OverflowError):
        H = np.zeros(0)
    if H.shape != (p, p) or not np.isfinite(H).all() or not (rank := penalty_rank(H, 1e-10)):
        raise FormulaError(
            f"H must be a {p} x {p} matrix, to match the coefficients, that is symmetric, positive "
            "semi-definite and not zero. For a ridge penalty, give a multiple of the identity."
        )
    return PlacedPenalty(FIXED, slice(0, p), (H + H.T) / 2, rank, number)


def _parametric(terms: Sequence[Term], paraPen: Mapping[str, Any] | None) -> Iterator[_TermPenalty]:
    """As in mgcv, these penalties are used as they are given, without scaling."""
    if paraPen is None:
        return
    known = {term.label: term for term in terms if term.smooth is None}
    for name in paraPen:
        if name not in known:
            raise FormulaError(
                f"paraPen names {name!r}, which is not a parametric term. "
                f"{suggestion(str(name), list(known))}"
            )
    for key in filter(paraPen.__contains__, known):
        matrices, L, sp, ranks = _settings(key, paraPen[key], known[key].basis.size)
        only_shares = np.isin(L, (0, 1)).all() and L.sum(axis=1).max() <= 1
        linked = dict(zip(_numbered(key, len(sp)), sp, strict=True)) | {f"{key} constant": 1.0}
        for name, S, row, rank in zip(_numbered(key, len(L)), matrices, L, ranks, strict=True):
            term, penalty, j = known[key], Penalty(name, S, _rank(key, S, rank)), int(row.argmax())
            if not only_shares:
                yield _TermPenalty(term, penalty, key, linked, np.append(row, 1 - row.sum()))
            elif row.any():
                yield _TermPenalty(term, penalty, (key, j), {name: sp[j]})
            else:
                yield _TermPenalty(term, penalty, (key, name), {name: 1.0})


def _numbered(label: str, count: int) -> list[str]:
    return [label] if count == 1 else [f"{label}{j + 1}" for j in range(count)]


def _settings(label: str, given: Any, size: int) -> tuple[Array, Array, Array, Array]:
    """The matrices, L, the sp of each column of L, and the ranks or else zeros."""
    form = (
        f"paraPen[{label!r}] must be a {size} x {size} matrix, to match the term's columns, a list "
        "of such matrices, or a dict of those as 'S' with one 'sp' for each."
    )
    settings = dict(given) if isinstance(given, Mapping) else {"S": given}
    if not {"S"} <= set(settings) <= {"S", "sp", "rank", "L"}:
        raise FormulaError(f"{form} The dict may also have 'rank' and 'L'.")
    listed = settings["S"] if isinstance(settings["S"], list | tuple) else [settings["S"]]
    try:
        matrices = np.array([S.toarray() if sparse.issparse(S) else S for S in listed], float)
        matrices = matrices[None] if matrices.ndim == 2 else matrices
        L = np.array(settings.get("L", np.eye(len(matrices))), float).reshape(len(matrices), -1)
        sp = np.array(settings.get("sp", [-1] * L.shape[1]), float).reshape(L.shape[1])
        ranks = np.array(settings.get("rank", [0] * len(L)), float).reshape(len(L))
    except (TypeError, ValueError, OverflowError):
        raise FormulaError(form) from None
    if (
        matrices.shape != (len(L), size, size)
        or not np.isfinite([matrices.sum(), *sp, *L.flat]).all()
    ):
        raise FormulaError(form)
    if not L.size or np.linalg.matrix_rank(L) < L.shape[1]:
        raise FormulaError(
            f"In paraPen[{label!r}], L needs a row for each penalty, and an independent column for "
            "each smoothing parameter. Remove any column that is zero or that others add up to."
        )
    return matrices, L, sp, ranks


def _rank(label: str, S: Array, given: float) -> int:
    if (rank := penalty_rank(S, 10 * len(S) * float(np.finfo(float).eps))) is None:
        raise FormulaError(
            f"A penalty in paraPen[{label!r}] is zero, asymmetric or has a negative eigenvalue. "
            "Give D.T @ D, where the rows of D are the contrasts to shrink."
        )
    values = np.linalg.eigvalsh(S)[::-1] if given else np.zeros(0)
    if given and (given not in range(1, rank + 1) or values[int(given) :].sum() > 1e-6 * values[0]):
        raise FormulaError(
            f"A penalty in paraPen[{label!r}] has rank {rank}, not {given:g}. Correct or "
            "remove 'rank'."
        )
    return int(given) or rank
