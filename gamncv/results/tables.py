"""Tables with a line for each term: tests, variance components and concurvity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.linalg import orth

from gamncv.arrays import Array, Index
from gamncv.errors import GamError, warn
from gamncv.fit.coordinates import ALIASED, Coordinates, MatrixBuilder, unpenalized_factor
from gamncv.fit.model import Model
from gamncv.formula import Term
from gamncv.inference.components import components
from gamncv.inference.estimate import Estimate
from gamncv.inference.significance import Test, variance_test, wald_probability, wald_test
from gamncv.linalg.dense import DenseMatrix
from gamncv.results.predict import critical_value
from gamncv.runtime import require_room, share_cores
from gamncv.smooths.grouped import RandomEffect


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


def parametric_table(estimate: Estimate) -> pd.DataFrame:
    design = estimate.model.design
    every = range(len(design.names))
    rows = [j for term in design.terms if term.smooth is None for j in every[term.columns]]
    if estimate.model.elimination:
        se = np.sqrt(estimate.variances([sparse.eye_array(len(every), format="csr")[rows]])[0, 0])
    else:
        se = np.linalg.norm(estimate.root()[rows], axis=1)
    names = [design.names[j] for j in rows]
    _, df = estimate.posterior.reference(estimate.covariance())
    return coefficient_table(estimate.beta[rows], se, names, df)


def coefficient_table(beta: Array, se: Array, names: list[str], df: float) -> pd.DataFrame:
    """With t tests on `df` degrees of freedom, which are infinite for a known scale."""
    with np.errstate(all="ignore"):  # an aliased coefficient has no statistic
        t = beta / se
    p = 2 * (special.stdtr(df, -np.abs(t)) if np.isfinite(df) else special.ndtr(-np.abs(t)))
    columns = {"estimate": beta, "se": se, "statistic": t, "p_value": p}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


MOST_WALD = 1000
"""A larger term is a map, which is tested as if none of it were unpenalized."""


def smooth_table(estimate: Estimate) -> pd.DataFrame:
    """The statistic is F where the scale is estimated, and chi-squared where it is known."""
    with estimate.model.cores():
        return _smooth_table(estimate)


def _smooth_table(estimate: Estimate) -> pd.DataFrame:
    posterior, covariance, rows = estimate.posterior, estimate.covariance(), {}
    random, penalized = _random_coefficients(estimate), posterior.S.diagonal() != 0
    variances = covariance.total.selected.diagonal()

    def prior(B: Array) -> Array:
        if not estimate.averaged:
            return estimate.penalty.solve(estimate.optimum.fit.sp, B)
        return B / np.where(penalized, posterior.S.diagonal(), np.inf)[:, None]

    for term in estimate.model.design.terms:
        if term.smooth is None:
            continue
        j = estimate.coordinates.positions(term.columns)
        large = estimate.model.elimination and len(j) > MOST_WALD
        if not len(j) or not np.isfinite(variances[j]).all():
            test = Test(np.nan, np.nan, np.nan)
        elif term.label in estimate.tests:
            test = estimate.tests[term.label]
        elif large or (term.smooth.null_dim == 0 and penalized[j].all()):
            test = variance_test(posterior, covariance, j, np.setdiff1d(random, j), prior)
        else:
            test = wald_test(posterior, covariance, j, _rank(estimate, j))
        divisor = test.ref_df or np.nan if posterior.scale_estimated else 1
        rows[term.label] = (
            estimate.edf_of(term),
            test.ref_df,
            test.statistic / divisor,
            test.p_value,
        )
    columns = ["edf", "ref_df", "statistic", "p_value"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns, float)


def _rank(estimate: Estimate, j: Index) -> float:
    posterior = estimate.posterior
    if estimate.method.mixed:
        return float(posterior.edf[j].sum())
    if len(estimate.model.design.terms) * len(j) < estimate.model.width / 10:
        return posterior.reference_df_of(j)
    return float(posterior.reference_df[j].sum())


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


def _random_coefficients(estimate: Estimate) -> Index:
    """Those of the terms with bs="re", unless they go unpenalized."""
    random = np.zeros(len(estimate.posterior.beta), dtype=bool)
    for term in estimate.model.design.terms:
        if term.smooth and isinstance(term.smooth.basis, RandomEffect):
            random[estimate.coordinates.positions(term.columns)] = True
    return np.flatnonzero(random & (estimate.posterior.S.diagonal() > 0))


NO_VARIANCE = 1e-7
"""Of the largest standard deviation among a term's standardized coefficients."""


def anova_table(estimate: Estimate) -> pd.DataFrame:
    smooths = smooth_table(estimate)
    terms = [t for t in estimate.model.design.terms if t.smooth is None and t.variables]
    parametric = pd.DataFrame(
        [_whole_term(estimate, term) for term in terms],
        pd.Index([term.label for term in terms], name="term"),
        ["edf", "ref_df", "statistic", "p_value"],
        float,
    )
    table = pd.concat([parametric, smooths])
    table.insert(0, "kind", ["parametric"] * len(parametric) + ["smooth"] * len(smooths))
    return table


def _whole_term(estimate: Estimate, term: Term) -> tuple[float, float, float, float]:
    """The Wald test b' V^- b that all of a term's coefficients are zero, at the rank of V."""
    posterior, edf = estimate.posterior, estimate.edf_of(term)
    root = estimate.root_of(term.columns)
    se = np.linalg.norm(root, axis=1)
    if not (se.any() and np.isfinite(se).all()):
        return edf, np.nan, np.nan, np.nan
    free = se > 0  # an aliased coefficient has no variance
    U, sizes, _ = np.linalg.svd(root[free] / se[free, None], full_matrices=False)
    rank = int((sizes > NO_VARIANCE * sizes[0]).sum())
    z = (estimate.beta[term.columns][free] / se[free]) @ U[:, :rank] / sizes[:rank]
    T = float(z @ z)
    factor, df = posterior.reference(estimate.covariance(), rank)
    return (
        edf,
        rank,
        T / rank if posterior.scale_estimated else T,
        wald_probability(factor * T, rank, df),
    )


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
