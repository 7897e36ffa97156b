"""Predictions and their uncertainty, a block of rows at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gamncv.arrays import Array, Mask
from gamncv.errors import FormulaError, GamError
from gamncv.families.derivatives import Derivatives
from gamncv.fitting.linalg import triangular_factor
from gamncv.fitting.matrix import ModelMatrix
from gamncv.formula import OFFSET, Term, as_frame
from gamncv.formula.wording import suggestion
from gamncv.inference.estimate import Estimate
from gamncv.table import Block, Table
from gamncv.threads import share_cores

TYPES = ("response", "link", "terms", "lpmatrix")


def predict(
    estimate: Estimate,
    newdata: Any,
    type: str,
    se_fit: bool,
    interval: str | None,
    level: float,
    exclude: str | Sequence[str] | None,
) -> Any:
    _check(type, se_fit, interval)
    design = estimate.model.design
    table, complete, index, excluded = encoded(estimate, newdata, exclude)
    uncertain = se_fit or interval is not None
    root = estimate.root() if uncertain else None
    predictor = Predictor(estimate, excluded, root, critical_value(level))
    with share_cores(len(design.names)):
        blocks = table.map(getattr(predictor, type))
    labels = predictor.labels(type)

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
    estimate: Estimate, newdata: Any, exclude: str | Sequence[str] | None
) -> tuple[Table, Mask, pd.Index, list[str]]:
    """The complete rows, which they are, the index of all rows, and the excluded terms' labels."""
    design = estimate.model.design
    excluded = excluded_labels(design.terms, exclude)
    if newdata is None:
        sample = estimate.model.data.whole.sample
        return sample.table, sample.complete, sample.index, excluded
    frame = as_frame(newdata)
    return *design.encode(frame, excluded), frame.index, excluded


@dataclass(frozen=True)
class Predictor:
    """Each method maps a block to `fit` and, given a covariance root, `se`, `lower` and `upper`."""

    estimate: Estimate
    excluded: list[str]
    root: Array | None
    z: float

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
        return [term.label for term in self.shown] if type == "terms" else list(model.design.names)

    def lpmatrix(self, block: Block) -> dict[str, Array]:
        return {"fit": self.estimate.model.design.matrix(block, self.excluded)}

    def terms(self, block: Block) -> dict[str, Array]:
        design, shown = self.estimate.model.design, self.shown
        fit, se = np.zeros((2, len(block[OFFSET]), len(shown)))
        for j, term in enumerate(shown):
            X = design.term_matrix(term, block)
            fit[:, j] = X @ self.estimate.beta[term.columns]
            if self.root is not None:
                se[:, j] = _lengths(X @ triangular_factor(self.root[term.columns].T).T)
        return self._band(fit, se)

    def link(self, block: Block) -> dict[str, Array]:
        eta, V = self.moments(block)
        return self._band(eta.T, np.sqrt(V.diagonal()))

    def response(self, block: Block) -> dict[str, Array]:
        family, theta = self.estimate.model.family, self.estimate.theta
        eta, V = self.moments(block)
        with np.errstate(all="ignore"):
            fit = np.transpose(list(family.response(eta, theta).values()))
        if self.root is None:
            return {"fit": fit}
        se, lower, upper = np.empty((3, *fit.shape))
        for j, name in enumerate(self.labels("response")):
            f = lambda eta, theta, name=name: family.response(eta, theta)[name]  # noqa: E731
            se[:, j], lower[:, j], upper[:, j] = transformed(f, eta, theta, V, self.z)
        return {"fit": fit, "se": se, "lower": lower, "upper": upper}

    def moments(self, block: Block) -> tuple[Array, Array]:
        """eta (K, n), and its covariance at each row (K, K, n) if there is a root."""
        X = ModelMatrix.split(self.lpmatrix(block)["fit"], self.estimate.model.design.predictors)
        Z = [] if self.root is None else X.times_matrix(self.root)
        V = np.reshape([np.vecdot(a, b) for a in Z for b in Z], (len(Z), len(Z), X.n))
        return X.times(self.estimate.beta) + block[OFFSET].T, V

    def _band(self, fit: Array, se: Array) -> dict[str, Array]:
        if self.root is None:
            return {"fit": fit}
        return {"fit": fit, "se": se, "lower": fit - self.z * se, "upper": fit + self.z * se}


def outputs(estimate: Estimate, type: str) -> list[str]:
    """The names of what is predicted on either scale, as the `term` of a tidy frame."""
    if type not in TYPES[:2]:
        raise GamError(f"type must be 'response' or 'link', not {type!r}.")
    labels = Predictor(estimate, [], None, 0.0).labels(type)
    single = estimate.model.design.response if type == "response" else "eta"
    return [single] if labels == ["fit"] else labels


def transformed(f: Any, eta: Array, theta: Array, V: Array, z: float) -> tuple[Array, Array, Array]:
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


def critical_value(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise GamError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2))


def _lengths(Z: Array) -> Array:
    return np.sqrt(np.vecdot(Z, Z))


def excluded_labels(terms: Sequence[Term], exclude: str | Sequence[str] | None) -> list[str]:
    labels = [term.label for term in terms]
    known = {label.replace(" ", ""): label for label in labels}
    wanted = [] if exclude is None else [exclude] if isinstance(exclude, str) else list(exclude)
    for label in map(str, wanted):
        if label.replace(" ", "") not in known:
            raise FormulaError(
                f"There is no term {label!r} to exclude. {suggestion(label, labels)}"
            )
    return [known[label.replace(" ", "")] for label in wanted]


def _check(type: str, se_fit: bool, interval: str | None) -> None:
    if type not in TYPES:
        raise GamError(f"There is no prediction of type {type!r}. Use one of: {', '.join(TYPES)}.")
    if interval not in (None, "confidence"):
        raise GamError(f"There is no interval {interval!r}. Use 'confidence' or 'prediction'.")
    if type == "lpmatrix" and (se_fit or interval):
        raise GamError("The lpmatrix has no standard errors. Combine it with vcov() instead.")
