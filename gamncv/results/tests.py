"""Tests of coefficients and of whole terms, as tables."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from gamncv.arrays import Array, Index
from gamncv.criteria.integration import random_terms
from gamncv.formula import Design, Term
from gamncv.formula.design import Coding, Parametric
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import Inference, Quantity
from gamncv.inference.score_test import affordable, score_test
from gamncv.inference.significance import Test, variance_test, wald_probability, wald_test
from gamncv.smooths.grouped import RandomEffect


def parametric_table(estimate: Estimate) -> pd.DataFrame:
    found, names = _parametric(estimate)
    table = coefficient_table(found.value, found.se, names, found.df)
    return table.assign(df=found.df) if estimate.has_own_df else table


def interval_table(estimate: Estimate, level: float) -> pd.DataFrame:
    coefficients, names = _parametric(estimate)
    numbers = coefficients.numbers(Inference(level))._asdict()
    return pd.DataFrame(numbers | {"df": coefficients.df}, pd.Index(names, name="term"))


def _parametric(estimate: Estimate) -> tuple[Quantity, list[str]]:
    design = estimate.model.design
    every = range(len(design.names))
    j = np.array([j for t in design.terms if t.smooth is None for j in every[t.columns]], int)
    units = sparse.eye_array(len(j), format="csr")
    return Quantity.linear(estimate, units, j), [design.names[k] for k in j]


def coefficient_table(beta: Array, se: Array, names: list[str], df: Any) -> pd.DataFrame:
    """With t tests on `df` degrees of freedom, which are infinite for a known scale."""
    with np.errstate(all="ignore"):  # an aliased coefficient has no statistic
        t = beta / se
    p = 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t)))
    columns = {"estimate": beta, "se": se, "statistic": t, "p_value": p}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def table_of(estimate: Estimate, tests: Mapping[str, Test]) -> pd.DataFrame:
    """The statistic is F where the scale is estimated, and chi-squared where it is known."""
    terms, rows = {term.label: term for term in estimate.model.design.terms}, []
    for label, test in tests.items():
        divisor = test.ref_df or np.nan if estimate.posterior.scale_estimated else 1
        rows.append(
            (estimate.edf_of(terms[label]), test.ref_df, test.statistic / divisor, test.p_value)
        )
    columns = ["edf", "ref_df", "statistic", "p_value"]
    return pd.DataFrame(rows, pd.Index(list(tests), name="term"), columns, float)


UNTESTED = Test(np.nan, np.nan, np.nan, kind="Wald")
MOST_WALD = 1000
"""A larger term is a map, which is tested as if none of it were unpenalized."""


def smooth_tests(estimate: Estimate) -> dict[str, Test]:
    posterior, covariance, tests = estimate.posterior, estimate.covariance(), {}
    random, penalized = _random_coefficients(estimate), posterior.S.diagonal() != 0

    def prior(B: Array) -> Array:
        if not estimate.averaged:
            return estimate.penalty.solve(estimate.optimum.fit.sp, B)
        return B / np.where(penalized, posterior.S.diagonal(), np.inf)[:, None]

    with estimate.model.cores():
        add_score_tests(estimate)
        variances = covariance.total.selected.diagonal()
        for term in estimate.model.design.terms:
            if term.smooth is None:
                continue
            j = estimate.coordinates.positions(term.columns)
            large = not posterior.S.affords(len(j), MOST_WALD)
            if not len(j) or not np.isfinite(variances[j]).all():
                test = UNTESTED
            elif term.label in estimate.tests:
                test = estimate.tests[term.label]
            elif large or (term.smooth.null_dim == 0 and penalized[j].all()):
                test = variance_test(posterior, covariance, j, np.setdiff1d(random, j), prior)
            else:
                test = wald_test(posterior, covariance, j, _rank(estimate, j))
            tests[term.label] = test
    return tests


def add_score_tests(estimate: Estimate) -> None:
    """Of the random terms beside neighbourhoods, where they can be had. They are kept."""
    model = estimate.model
    terms = [term for term in random_terms(model) if term.label not in estimate.tests]
    if not (terms and estimate.method.cross_validates and model.data.counts.correlated):
        return
    if affordable(model):
        with estimate.problem() as problem:
            for term in terms:
                estimate.tests[term.label] = score_test(model, problem, estimate.optimum.fit, term)


def _rank(estimate: Estimate, j: Index) -> float:
    posterior = estimate.posterior
    if estimate.method.mixed:
        return float(posterior.edf[j].sum())
    if len(estimate.model.design.terms) * len(j) < estimate.model.width / 10:
        return posterior.reference_df_of(j)
    return float(posterior.reference_df[j].sum())


def _random_coefficients(estimate: Estimate) -> Index:
    """Those of the terms with bs="re", unless they go unpenalized, and of a latent process."""
    random = np.ones(len(estimate.posterior.beta), dtype=bool)
    random[estimate.posterior.of_design] = False
    for term in estimate.model.design.terms:
        if term.smooth and isinstance(term.smooth.basis, RandomEffect):
            random[estimate.coordinates.positions(term.columns)] = True
    return np.flatnonzero(random & (estimate.posterior.S.diagonal() > 0))


NO_VARIANCE = 1e-7
"""Of the largest standard deviation among a term's standardized coefficients."""


def anova_table(estimate: Estimate) -> pd.DataFrame:
    terms = [t for t in estimate.model.design.terms if t.smooth is None and t.variables]
    smooths = smooth_tests(estimate)
    tests = {term.label: _whole_term(estimate, term) for term in terms} | smooths
    table = table_of(estimate, tests)
    table.insert(0, "kind", ["parametric"] * len(terms) + ["smooth"] * len(smooths))
    if estimate.has_own_df:
        table["denominator_df"] = [test.df for test in tests.values()]
    return table


def _whole_term(estimate: Estimate, term: Term) -> Test:
    """The Wald test b' V^- b that a term's effects b are all zero, at the rank of V."""
    posterior, design = estimate.posterior, estimate.model.design
    parts = [(term, sparse.eye_array(term.basis.size))]
    parts += _averaged_interactions(design, term) if estimate.model.has_bars else []
    columns = np.r_[tuple(own.columns for own, _ in parts)]
    L = sparse.hstack([weights for _, weights in parts], "csr")
    root = L @ estimate.coefficient_covariance().root(columns)
    se = np.linalg.norm(root, axis=1)
    if not (se.any() and np.isfinite(se).all()):
        return UNTESTED
    free = se > 0  # an aliased coefficient has no variance
    U, sizes, _ = np.linalg.svd(root[free] / se[free, None], full_matrices=False)
    rank = int((sizes > NO_VARIANCE * sizes[0]).sum())
    z = ((L @ estimate.beta[columns])[free] / se[free]) @ U[:, :rank] / sizes[:rank]
    T, contrasts = float(z @ z), None
    if estimate.has_own_df and free.sum() <= MOST_WALD:
        contrasts = L[np.flatnonzero(free)] @ estimate.coordinates.sparse[columns]
    factor, df = posterior.reference(estimate.covariance(), rank, contrasts)
    return Test(rank, T, wald_probability(factor * T, rank, df), df, "Wald")


def _averaged_interactions(design: Design, term: Term) -> list[tuple[Term, Any]]:
    """What each interaction adds to a term's effects, on average over the levels of its other
    factors. That makes the test of type III, which in a balanced design is the classical one."""
    assert isinstance(term.basis, Parametric)
    own, found = {coding.variable: coding for coding in term.basis.codings}, []

    def at_levels(coding: Coding) -> Array:
        levels = design.variables[coding.variable].levels
        return 1.0 * coding.columns(pd.Categorical.from_codes(range(len(levels)), pd.Index(levels)))

    def weights(coding: Coding) -> Array:
        """From its columns to the term's own, or to their mean."""
        size, theirs = len(coding.suffixes), own.get(coding.variable)
        if coding.scheme == "numbers":
            return np.eye(size) if theirs else np.zeros((1, size))
        if theirs is None:
            return at_levels(coding).mean(axis=0, keepdims=True)
        X = at_levels(theirs)
        if theirs.scheme == "indicators":
            return at_levels(coding)
        return np.linalg.solve(np.c_[np.ones(len(X)), X], at_levels(coding))[1:]

    for other in design.terms:
        basis = other.basis
        if (
            isinstance(basis, Parametric)
            and set(basis.variables) > set(own)
            and other.predictors == term.predictors
        ):
            # The first variable's columns change fastest, in the order that each term has them.
            whole = reduce(np.kron, [weights(coding) for coding in reversed(basis.codings)])
            order = [key for key in reversed(basis.variables) if key in own]
            whole = whole.reshape(*(len(own[key].suffixes) for key in order), -1)
            whole = whole.transpose(*(order.index(key) for key in reversed(own)), -1)
            found.append((other, sparse.csr_array(whole.reshape(term.basis.size, -1))))
    return found
