"""The test of a random term beside neighbourhoods, within which rows may be correlated anyhow.

A random effect cannot be told from correlation between neighbours, and a sandwich takes it for
that. The evidence for it lies between rows of one group that are not neighbours. So with the
slopes e of the rows' losses in the fit without the term, whose columns are Z, the statistic is
the score

    T = e'A e,    where A is Z Z' without its entries between neighbours.

Its variance is 2 tr(A C A C), with e e' between neighbours as the estimate of their covariance C.
A real effect inflates that estimate, and would keep the p-value from ever being small. The fit
with the term gives another estimate, which is free of the effect but errs low, so a multiple of
that is the most that the variance is taken to be.
"""

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.criteria.integration import random_terms
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, Problem, newton
from gamncv.fit.rows import OmittedRows
from gamncv.formula import Term
from gamncv.inference.correlogram import DRAWS, fitted_noise, pair_products, term_columns
from gamncv.inference.significance import Test, wald_probability
from gamncv.linalg.penalty import Unstructured
from gamncv.linalg.sparse import Sparse, row_products, rows_of
from gamncv.runtime import parallel_map

ABSENT = 1e9
"""A penalty that outweighs the data by this much removes its term."""
MOST_INFLATION = 3.0
"""That multiple. With it, a true null is rejected no more often than it should be."""
MOST_DRAWN = 2e5
"""Rows times draws. With more rows, the error of a few draws averages out."""
MOST_PAIRS = 1e7
"""Of neighbours. With more, the test would need gigabytes."""
MOST_PRODUCTS = 2e7
"""Between neighbours of neighbours. Beyond it, their sum is taken over a sample of the rows."""


def affordable(model: Model) -> bool:
    """Whether the rows are at hand, and their pairs can be listed."""
    if isinstance(model.data, OmittedRows) or not model.data.local:
        return False
    folds = model.data.whole.folds
    return bool(folds.predict.sizes.astype(float) @ folds.drop.sizes <= MOST_PAIRS)


def score_test(model: Model, problem: Problem, fit: Fit, term: Term) -> Test:
    """On the scale of a chi-squared with the same skewness. It is NaN if there are no pairs."""
    rows, k = problem.data.whole, term.predictors[0]
    null = newton(problem, _without(problem, fit, model, term), fit.at, Control().max_newton)
    Z = term_columns(model, problem, term) @ sparse.diags_array(_spreads(model, fit, term))
    near = rows.folds.predict.matrix(len(rows.w)).T @ rows.folds.drop.matrix(len(rows.w))
    near, chunk = sparse.csr_array(near + near.T), rows.chunk()
    first, second = rows_of(near), near.indices

    def slopes(at: Fit) -> Array:
        return chunk.expand(problem.loss, chunk.eta(at.beta), at.at.theta, order=1).g[k]

    def at_neighbours(values: Array) -> Sparse:
        return sparse.csr_array((values, near.indices, near.indptr), near.shape)

    def form(E: Array) -> Array:
        return np.sum((Z.T @ E) ** 2, axis=0) - np.sum(E * (B @ E), axis=0)

    # Fitting any term leaves the residuals negatively correlated, which its noise makes up for.
    B, e, own = at_neighbours(pair_products(Z, first, second)), slopes(null), slopes(fit)
    few = int(np.clip(MOST_DRAWN // len(e), 1, DRAWS))
    many = DRAWS if len(random_terms(model)) > 1 else few  # other random terms take much
    both = [(null, many), (fit, few)]
    absorbed, noise = parallel_map(lambda given: fitted_noise(problem, *given)[k], both)
    T = float(form(e) + form(absorbed).mean())
    taken = sum(draw[first] * draw[second] for draw in noise.T.copy()) / few
    estimates = [e[first] * e[second], own[first] * own[second] + taken]
    (variance, df), (least, _) = parallel_map(lambda C: _moments(Z, B, at_neighbours(C)), estimates)
    if not (null.converged and variance > 0):
        return Test(np.nan, np.nan, np.nan, kind="no pairs")
    variance = np.fmin(variance, MOST_INFLATION * least)
    statistic = max(df + T * np.sqrt(2 * df / variance), 0)
    return Test(df, statistic, wald_probability(statistic, df, np.inf), kind="score")


def _moments(Z: Sparse, B: Sparse, C: Sparse) -> tuple[float, float]:
    """2 tr(A C A C) for A = Z Z' - B, or NaN if it vanishes; and the effective number of groups."""
    CZ, some = C @ Z, slice(None, None, int(np.ceil(B.nnz**2 / B.shape[0] / MOST_PRODUCTS)))
    within = Z.T @ CZ
    whole = within.multiply(within).sum()
    BC = B[some] @ C if some.step > 1 else B @ C
    neighbours = row_products(BC, C[some] @ B if some.step > 1 else BC.T.tocsr()).sum() * some.step
    variance = 2 * (whole - 2 * (B @ CZ).multiply(CZ).sum() + neighbours)
    return variance if variance > 1e-9 * whole else np.nan, max(within.trace() ** 2 / whole, 1)


def _spreads(model: Model, fit: Fit, term: Term) -> Array:
    """Of the term's coefficients under their prior, up to a factor. Those of a curve differ."""
    own = [penalty for penalty in model.design.penalties if penalty.columns == term.columns]
    precision = sum(fit.sp[p.sp] * np.tile(p.S.diagonal(), p.repeats) for p in own)
    return np.sqrt(np.min(precision) / precision)


def _without(problem: Problem, fit: Fit, model: Model, term: Term) -> Array:
    """The sp that take the term's variance away."""
    sp, balanced = fit.sp.copy(), np.exp(problem.penalty.balance(fit.at.hessian))
    own = [penalty.sp for penalty in model.design.penalties if penalty.columns == term.columns]
    sp[own] = ABSENT * balanced[own]
    for part in model.design.unstructured():
        if own[0] in part.owners:
            k = part.variances.tolist().index(own[0])
            tied = part.numbers[k, : k + 1] if isinstance(part, Unstructured) else part.owners
            sp[tied] = sp[own[0]]
    return sp
