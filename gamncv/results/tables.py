"""Tables of estimates by term: variances and correlations of random effects, and concurvity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from gamncv.arrays import Array
from gamncv.errors import GamError, warn
from gamncv.fit.coordinates import ALIASED, Coordinates, MatrixBuilder, unpenalized_factor
from gamncv.fit.model import Model
from gamncv.formula import Term
from gamncv.inference.components import components
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import critical_value
from gamncv.inference.random_effects import group_covariances
from gamncv.linalg.dense import DenseMatrix
from gamncv.runtime import require_room, share_cores


class Concurvity(NamedTuple):
    worst: float
    """Over all coefficients."""
    observed: float
    """At the fitted ones."""
    estimate: float
    """Summed over the basis functions."""

    @classmethod
    def of(cls, X: Array, beta: Array, own: Array, others: Array) -> "Concurvity":
        """For a term with columns X, given the `span` of those and of the other terms."""
        cosines = np.linalg.svd(others.T @ own, compute_uv=False)
        G = others.T @ X
        with np.errstate(invalid="ignore"):  # a term that is zero has no share
            shares = [np.sum(g**2) / np.sum(f**2) for g, f in ((G @ beta, X @ beta), (G, X))]
        return cls(*np.minimum([cosines.max(initial=0) ** 2, *shares], 1))


def span(blocks: list[Array]) -> Array:
    """An orthonormal basis of these columns, which may repeat one another as random effects do."""
    X = np.hstack(blocks)
    sizes = np.linalg.norm(X, axis=0)
    X = X[:, sizes > 0] / sizes[sizes > 0]
    return orth(X, ALIASED) if X.size else X


def term_columns(model: Model) -> list[Array]:
    """Each term's columns of the R in X = QR, which have all the lengths and angles of X's.

    The linear predictors are stacked, so terms that share none are orthogonal.
    """
    design = model.design
    every = np.ones(len(design.names), dtype=bool)
    build = MatrixBuilder.of(design, Coordinates((), every), DenseMatrix)
    R = (
        model.data.with_matrix(build, store=False)
        .total(unpenalized_factor, every)
        .R[:, -len(every) :]
    )
    return [R[:, term.columns] for term in design.terms]


def centred(terms: Sequence[Term], blocks: list[Array]) -> list[Array]:
    """With parametric terms centred, as smooths are: else a mean might be most of a term."""
    intercepts = {t.predictors: X for t, X in zip(terms, blocks, strict=True) if not t.variables}
    blocks = blocks.copy()
    for j, term in enumerate(terms):
        if term.smooth is None and term.variables and term.predictors in intercepts:
            one = intercepts[term.predictors]
            blocks[j] = blocks[j] - one @ (one.T @ blocks[j]) / np.sum(one**2)
    return blocks


def correlation_table(estimate: Estimate, level: float, effects: bool = False) -> pd.DataFrame:
    """Of the errors; and if asked, between random `effects`, which takes more fits."""
    errors, z, rows = estimate.model.errors, critical_value(level), {}
    if errors:
        for (name, value), ends in zip(
            errors.parameters().items(), errors.intervals(z), strict=True
        ):
            rows[name] = value, *ends
    if effects and estimate.model.design.correlated:
        for correlation in components(estimate)[1]:
            rows[correlation.label] = tuple(correlation.at(np.array([0, -z, z])))
    index = pd.Index(list(rows), name="parameter")
    return pd.DataFrame(list(rows.values()), index, ["estimate", "lower", "upper"], float)


def variance_table(estimate: Estimate, level: float) -> pd.DataFrame:
    model, z = estimate.model, critical_value(level)
    if not model.family.has_likelihood:
        raise GamError(
            f"The family {model.family.name} is a loss without a likelihood, so its smoothing "
            "parameters do not stand for variances. See them in fit.sp."
        )
    if not estimate.method.marginal:
        warn(
            f"Under {estimate.criterion_name} these are the standard deviations that the smoothing "
            "parameters imply, and they have no intervals. Fit with method='REML' for those."
        )
    labels, std_dev, log_se = components(estimate)[0]
    with np.errstate(over="ignore"):  # where the score is flat, the interval is unbounded
        factor = np.exp(z * log_se)
        columns = {"std_dev": std_dev, "lower": std_dev / factor, "upper": std_dev * factor}
    table = pd.DataFrame(columns, pd.Index(labels, name="component"))
    return table if estimate.posterior.scale_estimated else table.iloc[:-1]


def random_table(estimate: Estimate) -> pd.DataFrame:
    """The bar terms, as lme4 lists them. `correlations` are with the earlier effects of a set."""
    rows, columns = (
        {},
        ["group", "effect", "levels", "variance", "std_dev", "correlations", "singular"],
    )
    for terms, V, singular in (
        group_covariances(estimate) if estimate.model.family.has_likelihood else ()
    ):
        size = np.sqrt(V.diagonal())
        for k, term in enumerate(terms):
            effect, _, group = term.label[1:].rpartition(")")[0].rpartition(" | ")
            effect = "(Intercept)" if effect == "1" else effect.removeprefix("0 + ")
            earlier = tuple(np.clip(V[k, :k] / (size[k] * size[:k]), -1, 1).tolist())
            rows[term.label] = group, effect, term.basis.size, V[k, k], size[k], earlier, singular
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def concurvity_table(estimate: Estimate, full: bool) -> pd.DataFrame:
    if not isinstance(full, bool | np.bool_):
        raise GamError(f"full must be True, or False for pairs of terms, not {full!r}.")
    terms, rows = estimate.model.design.terms, []
    require_room("Concurvity is dense in all the terms, and the model", len(estimate.beta))
    with share_cores(len(estimate.beta)):
        raw = term_columns(estimate.model)
        blocks = centred(terms, raw)
        spans = [span([X]) for X in blocks]
        for j, (term, X, own) in enumerate(zip(terms, blocks, spans, strict=True)):
            rest = [span([X[:, :0], *raw[:j], *raw[j + 1 :]])] if full else spans
            rows += [Concurvity.of(X, estimate.beta[term.columns], own, Q) for Q in rest]
    labels = pd.Index([term.label for term in terms], name="term")
    pairs = pd.MultiIndex.from_product([labels, labels], names=["term", "other"])
    return pd.DataFrame(rows, labels if full else pairs)
