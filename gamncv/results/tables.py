"""The numbers behind a summary."""

import numpy as np
import pandas as pd
from scipy import special

from gamncv.inference.estimate import Estimate
from gamncv.inference.significance import Test, variance_test, wald_test


def parametric_table(estimate: Estimate) -> pd.DataFrame:
    design, posterior = estimate.model.design, estimate.posterior
    every = range(len(design.names))
    rows = [j for term in design.terms if term.smooth is None for j in every[term.columns]]
    se = np.linalg.norm(estimate.coordinates.restore(estimate.covariance().root)[rows], axis=1)
    with np.errstate(all="ignore"):  # an aliased coefficient has no statistic
        t = estimate.beta[rows] / se
    if posterior.scale_estimated:
        p = 2 * special.stdtr(posterior.residual_df, -np.abs(t))
    else:
        p = 2 * special.ndtr(-np.abs(t))
    columns = {"estimate": estimate.beta[rows], "se": se, "statistic": t, "p_value": p}
    return pd.DataFrame(columns, pd.Index([design.names[j] for j in rows], name="term"))


def smooth_table(estimate: Estimate) -> pd.DataFrame:
    """The statistic is F where the scale is estimated, and chi-squared where it is known."""
    posterior, covariance, rows = estimate.posterior, estimate.covariance(), {}
    for term in estimate.model.design.terms:
        if term.smooth is None:
            continue
        j = estimate.coordinates.positions(term.columns)
        if not len(j) or not np.isfinite(covariance.root).all():
            test = Test(np.nan, np.nan, np.nan)
        elif term.smooth.null_dim == 0 and posterior.S.diagonal()[j].all():
            test = variance_test(posterior, covariance, j)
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
