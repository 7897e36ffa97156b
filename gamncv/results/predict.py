"""Predictions and their uncertainty, a block of rows at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Mask
from gamncv.data.table import Block, Table
from gamncv.errors import FormulaError, GamError, suggestion
from gamncv.families.jet import Derivatives
from gamncv.formula import OFFSET, Design, Term, as_frame
from gamncv.inference.degrees_of_freedom import t_quantile
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import Inference, Quantity, critical_value
from gamncv.linalg.mapped import ALL, Extended, MappedCovariance
from gamncv.linalg.sparse import Matrix
from gamncv.results.calls import check_flag, check_room, check_text
from gamncv.results.groups import between_groups
from gamncv.results.spelling import as_labels, terms_called, written_as
from gamncv.smooths.grouped import RandomCurves, RandomEffect
from gamncv.smooths.isotropic import ThinPlate
from gamncv.smooths.tensor import SeparableTensor, Tensor

TYPES = ("response", "link", "terms", "iterms", "lpmatrix")


def predict(
    estimate: Estimate,
    newdata: Any,
    type: str,
    se_fit: bool,
    interval: str | None,
    level: float,
    exclude: str | Sequence[str] | None,
    new_groups: bool = False,
) -> Any:
    design = estimate.model.design
    table, complete, index, excluded = encoded(estimate, newdata, exclude, new_groups)
    uncertain = se_fit or interval is not None
    predictor = Predictor(estimate, excluded, uncertain, level, new_groups)
    if type == "lpmatrix":
        check_room(f"An lpmatrix of {len(index):,} rows", 2 * len(index) * len(design.names))
    with estimate.model.cores():
        blocks = table.map(getattr(predictor, type))
    return assembled(blocks, predictor.labels(type), complete, index, type, se_fit, interval)


def assembled(
    blocks: list[dict[str, Array]],
    labels: list[str],
    complete: Mask,
    index: pd.Index,
    type: str,
    se_fit: bool,
    interval: str | None,
) -> Any:
    """What `predict` returns, from what a `Predictor` made of each block."""

    def gather(part: str) -> Any:
        values = [block[part] for block in blocks] or [np.empty((0, len(labels)))]
        return aligned(np.vstack(values), complete, index, labels, squeeze=type in TYPES[:2])

    if interval is not None:
        parts = ["fit", "lower", "upper"]
        result = pd.concat([gather(part) for part in parts], axis=1, keys=parts)
    else:
        result = gather("fit")
    return (result, gather("se")) if se_fit else result


def encoded(
    estimate: Estimate, newdata: Any, exclude: str | Sequence[str] | None, new_groups: bool = False
) -> tuple[Table, Mask, pd.Index, list[str]]:
    """The complete rows, which they are, the index of all rows, and the excluded terms' labels."""
    design = estimate.model.design
    excluded = excluded_labels(design, exclude)
    if newdata is None:
        sample = estimate.model.data.whole.table
        return sample, sample.complete, sample.index, excluded
    frame = as_frame(newdata, design.encoder.types)
    return *design.encode(frame, excluded, new_groups), frame.index, excluded


@dataclass(frozen=True)
class Predictor:
    """Each method maps a block to `fit` and, if `uncertain`, `se`, `lower` and `upper`."""

    estimate: Estimate
    excluded: list[str]
    uncertain: bool
    level: float = 0.95
    new_groups: bool = False
    """Whether new and excluded groups add the variance of their random effects."""

    @cached_property
    def V(self) -> MappedCovariance:
        return self.estimate.coefficient_covariance()

    @cached_property
    def _point_estimates(self) -> Callable[[Block], Array]:
        return self.estimate.model.matrix.times(self.estimate.beta, self.excluded)

    @cached_property
    def _with_means(self) -> dict[str, Extended]:
        return with_means(self.estimate, self.V, self.shown)

    @property
    def shown(self) -> list[Term]:
        terms = self.estimate.model.design.terms
        return [term for term in terms if term.variables and term.label not in self.excluded]

    def labels(self, type: str) -> list[str]:
        model, K = self.estimate.model, self.estimate.model.family.K
        if type == "response":
            return list(model.family.response(np.zeros((K, 0)), self.estimate.theta))
        if type == "link":
            return ["fit"] if K == 1 else [f"eta{k + 1}" for k in range(K)]
        return (
            [term.label for term in self.shown]
            if type.endswith("terms")
            else list(model.design.names)
        )

    def lpmatrix(self, block: Block) -> dict[str, Array]:
        return {"fit": self.estimate.model.design.matrix(block, self.excluded)}

    def terms(self, block: Block, with_mean: bool = False) -> dict[str, Array]:
        estimate, matrix, shown = self.estimate, self.estimate.model.matrix, self.shown
        found = np.zeros((4, len(block[OFFSET]), len(shown)))
        Z = matrix.sparse_part(block, self.excluded).tocsc()
        dense = {term.label for term in matrix.dense_terms}
        for j, term in enumerate(shown):
            own = term.label in dense
            X = matrix.design.term_matrix(term, block) if own else Z[:, term.columns].tocsr()
            if not self.uncertain:
                found[0, :, j] = X @ estimate.beta[term.columns]
                continue
            values = replace(
                Quantity.linear(estimate, X, np.r_[term.columns], self.V), tested=False
            )
            if with_mean and term.label in self._with_means:
                values = beside_mean(values, self._with_means[term.label])
            found[:, :, j] = values.numbers(Inference(self.level))
        return dict(zip(["fit", "se", "lower", "upper"], found, strict=True))

    def iterms(self, block: Block) -> dict[str, Array]:
        """A constrained smooth's error is taken together with that of its predictor's mean."""
        return self.terms(block, with_mean=True)

    def link(self, block: Block) -> dict[str, Array]:
        eta, V = self.moments(block)
        return self._band(eta.T, np.sqrt(V.diagonal()), self.multipliers(block).T)

    def response(self, block: Block) -> dict[str, Array]:
        family, theta = self.estimate.model.family, self.estimate.theta
        eta, V = self.moments(block)
        with np.errstate(all="ignore"):
            fit = np.transpose(list(family.response(eta, theta).values()))
        if not self.uncertain:
            return {"fit": fit}
        (se, lower, upper), z = np.empty((3, *fit.shape)), self.multipliers(block).max(axis=0)
        for j, name in enumerate(self.labels("response")):
            f = lambda eta, theta, name=name: family.response(eta, theta)[name]  # noqa: E731
            se[:, j], lower[:, j], upper[:, j] = transformed(f, eta, theta, V, z)
        return {"fit": fit, "se": se, "lower": lower, "upper": upper}

    def moments(self, block: Block) -> tuple[Array, Array]:
        """eta (K, n), and its covariance at each row (K, K, n) if that is wanted."""
        estimate, matrix, offset = self.estimate, self.estimate.model.matrix, block[OFFSET].T
        if not self.uncertain:
            eta = self._point_estimates(block)
            return eta + offset, np.zeros((0, 0, eta.shape[1]))
        parts = matrix.by_predictor(block, self.excluded)
        eta, V = np.array([X @ estimate.beta for X in parts]), self.V.forms(parts)
        if self.new_groups:
            V = V + between_groups(estimate, block, self.excluded)
        return eta + offset, V

    def multipliers(self, block: Block) -> Array:
        """Of each predictor's standard error: (K, n), or (K, 1) if the rows share them."""
        estimate, z = self.estimate, critical_value(self.level)
        if not (self.uncertain and estimate.has_own_df):
            return np.full((1, 1), z)
        parts = map(sparse.csr_array, estimate.model.matrix.by_predictor(block, self.excluded))
        return np.array([t_quantile(z, estimate.contrast_df(X, ALL, False)) for X in parts])

    def _band(self, fit: Array, se: Array, z: Array) -> dict[str, Array]:
        if not self.uncertain:
            return {"fit": fit}
        return {"fit": fit, "se": se, "lower": fit - z * se, "upper": fit + z * se}


def with_means(
    estimate: Estimate, V: MappedCovariance, terms: Sequence[Term]
) -> dict[str, Extended]:
    """For each constrained smooth, V with one more variable: the mean over the fit's rows of all
    the other terms."""
    matrix, (means, sizes), found = estimate.model.matrix, estimate.column_means, {}
    for term in terms:
        if _is_constrained(term, (abs(means) <= 1e-8 * sizes)[term.columns].all()):
            others = (means * matrix.in_predictor[term.predictors[0]])[:, None]
            others[term.columns] = 0
            cross = V.times(others)
            found[term.label] = Extended(V, cross, others.T @ cross)
    return found


def beside_mean(values: Quantity, V: Extended) -> Quantity:
    """A smooth's values, with the error of that mean added to their own."""
    own = values.gradient
    assert own is not None

    def longer(X: Matrix) -> Matrix:
        ones = np.ones((X.shape[0], 1))
        return sparse.hstack([X, ones], "csr") if sparse.issparse(X) else np.hstack([X, ones])

    columns = np.r_[values.columns, V.size - 1]
    return replace(values, V=V, columns=columns, gradient=lambda f: own(lambda X: f(longer(X))))


def _is_constrained(term: Term, centred: bool) -> bool:
    """Whether a smooth had a constant to give up. A numeric `by` takes it only if `centred`."""
    if (smooth := term.smooth) is None:
        return False
    basis = smooth.basis
    parts = basis.margins if isinstance(basis, Tensor | SeparableTensor) else [basis]
    has_none = (
        any(isinstance(part, RandomEffect | RandomCurves) for part in parts)
        or (isinstance(basis, Tensor) and basis.centred is not None)  # ti()
        or (isinstance(basis, ThinPlate) and basis.m[1:] == (0,))
    )
    return not has_none and (centred or smooth.by is None or smooth.level is not None)


def outputs(estimate: Estimate, type: str) -> list[str]:
    """The names of what is predicted on either scale, as the `term` of a tidy frame."""
    if not isinstance(type, str) or type not in TYPES[:2]:
        raise GamError(f"type must be 'response' or 'link', not {type!r}.")
    labels = Predictor(estimate, [], False).labels(type)
    single = estimate.model.design.response if type == "response" else "eta"
    return [single] if labels == ["fit"] else labels


def transformed(f: Any, eta: Array, theta: Array, V: Array, z: Any) -> tuple[Array, Array, Array]:
    """The standard error of f(eta) by the delta method, and an interval for it.

    The interval is f's range on the segment z standard errors either side of eta, in the
    direction that changes f most. For one predictor that is the image of its own interval. An
    inverse link is monotone except at zero, where it may turn (sqrt) or have a pole (inverse).
    The segment stops at a pole, which leaves that end of the interval unbounded.
    """
    at = Derivatives(f, eta, theta, order=1)
    size = np.abs(at.g).max(axis=0)
    slope = np.divide(at.g, size, out=np.ones_like(at.g), where=size > 0)
    towards = np.einsum("abn,bn->an", V, slope)
    spread = np.sqrt(np.maximum(np.einsum("an,an->n", slope, towards), 0))
    step = z * towards / np.where(spread > 0, spread, 1)
    lower = upper = at.value
    for reach in -step, step:
        end = Derivatives(f, eta + reach, theta, order=0).value
        for k in range(len(eta)):
            if (crosses := eta[k] * (eta[k] + reach[k]) < 0).any():
                zero = eta - reach * eta[k] / np.where(crosses, reach[k], np.inf)
                zero[k] = np.copysign(0, eta[k])  # a pole's sign depends on the side
                there = np.where(crosses, Derivatives(f, zero, theta, order=0).value, np.nan)
                end = np.where(np.isinf(there), there, end)
                lower, upper = np.fmin(lower, there), np.fmax(upper, there)
        lower, upper = np.fmin(lower, end), np.fmax(upper, end)
    defined = ~np.isnan(at.value + spread)
    return size * spread, np.where(defined, lower, np.nan), np.where(defined, upper, np.nan)


def aligned(
    values: Array, complete: Mask, index: pd.Index, labels: list[str], squeeze: bool = True
) -> Any:
    """Values of the complete rows on the data's index, as a Series if there is one column."""
    if not complete.all():
        values, known = np.full((len(complete), len(labels)), np.nan), values
        values[complete] = known
    frame = pd.DataFrame(values, index, labels, copy=False)
    return frame[labels[0]] if squeeze and len(labels) == 1 else frame


def excluded_labels(
    design: Design, exclude: str | Sequence[str] | None, argument: str = "exclude"
) -> list[str]:
    names, excluded = [(term, term.label) for term in design.terms], []
    names += written_as(design)
    for label in [] if exclude is None else as_labels(argument, exclude):
        if not (found := terms_called(design, label, names)):
            known = [name for _, name in names]
            verb = "exclude" if argument == "exclude" else "predict"
            raise FormulaError(f"There is no term {label!r} to {verb}. {suggestion(label, known)}")
        excluded += [term.label for term in found]
    return excluded


def all_but(design: Design, terms: str | Sequence[str], exclude: Any) -> list[str]:
    """The labels of the other terms, and of those that are excluded too."""
    kept = set(excluded_labels(design, terms, "terms")) - set(excluded_labels(design, exclude))
    return [term.label for term in design.terms if term.label not in kept]


def check_options(type: str, se_fit: bool, interval: str | None, level: float) -> None:
    check_text("type", type, "response")
    check_text("interval", interval, "confidence")
    check_flag("se_fit", se_fit)
    critical_value(level)
    if type not in TYPES:
        raise GamError(f"There is no prediction of type {type!r}. Use one of: {', '.join(TYPES)}.")
    if interval not in (None, "confidence", "prediction"):
        raise GamError(f"There is no interval {interval!r}. Use 'confidence' or 'prediction'.")
    if interval == "prediction" and (type != "response" or se_fit):
        raise GamError(
            "A prediction interval is for type='response', without se_fit, and not for "
            f"type={type!r} with se_fit={se_fit!r}."
        )
    if type == "lpmatrix" and (se_fit or interval):
        raise GamError("The lpmatrix has no standard errors. Combine it with vcov() instead.")
