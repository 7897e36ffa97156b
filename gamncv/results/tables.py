"""The numbers behind a summary."""

import numpy as np
import pandas as pd
from scipy import special

from gamncv.arrays import Array, Index
from gamncv.errors import GamError, warn
from gamncv.inference.components import components
from gamncv.inference.estimate import Estimate
from gamncv.inference.significance import Test, variance_test, wald_test
from gamncv.results.predict import critical_value
from gamncv.smooths.random_effect import RandomEffect


def parametric_table(estimate: Estimate) -> pd.DataFrame:
    design = estimate.model.design
    every = range(len(design.names))
    rows = [j for term in design.terms if term.smooth is None for j in every[term.columns]]
    se = np.linalg.norm(estimate.coordinates.restore(estimate.covariance().root)[rows], axis=1)
    names = [design.names[j] for j in rows]
    return coefficient_table(estimate.beta[rows], se, names, estimate.posterior.test_df)


def coefficient_table(beta: Array, se: Array, names: list[str], df: float) -> pd.DataFrame:
    """With t tests on `df` degrees of freedom, which are infinite for a known scale."""
    with np.errstate(all="ignore"):  # an aliased coefficient has no statistic
        t = beta / se
    p = 2 * (special.stdtr(df, -np.abs(t)) if np.isfinite(df) else special.ndtr(-np.abs(t)))
    columns = {"estimate": beta, "se": se, "statistic": t, "p_value": p}
    return pd.DataFrame(columns, pd.Index(names, name="term"))


def smooth_table(estimate: Estimate) -> pd.DataFrame:
    """The statistic is F where the scale is estimated, and chi-squared where it is known."""
    posterior, covariance, rows = estimate.posterior, estimate.covariance(), {}
    random = _random_coefficients(estimate)
    for term in estimate.model.design.terms:
        if term.smooth is None:
            continue
        j = estimate.coordinates.positions(term.columns)
        if not len(j) or not np.isfinite(covariance.root).all():
            test = Test(np.nan, np.nan, np.nan)
        elif term.smooth.null_dim == 0 and posterior.S.diagonal()[j].all():
            test = variance_test(posterior, covariance, j, np.setdiff1d(random, j))
        else:
            test = wald_test(posterior, covariance, j)
        divisor = test.ref_df or np.nan if posterior.scale_estimated else 1
        rows[term.label] = (
            posterior.edf[j].sum(),
            test.ref_df,
            test.statistic / divisor,
            test.p_value,
        )
    columns = ["edf", "ref_df", "statistic", "p_value"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns, float)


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
    std_dev, log_se = components(estimate)
    with np.errstate(over="ignore"):  # where the score is flat, the interval is unbounded
        factor = np.exp(z * log_se)
        columns = {"std_dev": std_dev, "lower": std_dev / factor, "upper": std_dev * factor}
    table = pd.DataFrame(columns, pd.Index([*model.design.sp_labels, "scale"], name="component"))
    return table if estimate.posterior.scale_estimated else table.iloc[:-1]


def _random_coefficients(estimate: Estimate) -> Index:
    """Those of the terms with bs="re", unless they go unpenalized."""
    random = np.zeros(len(estimate.posterior.beta), dtype=bool)
    for term in estimate.model.design.terms:
        if term.smooth and isinstance(term.smooth.basis, RandomEffect):
            random[estimate.coordinates.positions(term.columns)] = True
    return np.flatnonzero(random & (estimate.posterior.S.diagonal() > 0))
