"""The table that compares nested fits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from gamncv.errors import GamError, warn
from gamncv.inference.estimate import Estimate


def analysis_of_deviance(estimates: Sequence[Estimate]) -> pd.DataFrame:
    """Each fit against the one before it, on the scale of the largest."""
    first, rows = estimates[0], []
    for estimate in estimates:
        model, posterior = estimate.model, estimate.posterior
        same = type(model.family) is type(first.model.family) and posterior.n == first.posterior.n
        if not same or model.design.response != first.model.design.response:
            raise GamError("anova() compares fits of one family to the same rows of one response.")
        if model.errors or not model.family.has_likelihood or np.isnan(estimate.goodness.deviance):
            raise GamError(
                "These fits have no deviance of independent rows. Use compare(), or their aic."
            )
        spent = posterior.reference_df.sum() + estimate.corrected_edf - posterior.edf.sum()
        deviance = estimate.goodness.deviance if model.family.ordinary else -2 * estimate.loglik
        rows.append((posterior.n - spent, deviance))
    if any(e.model.data.counts.correlated or e.method.correlated for e in estimates):
        warn(
            "anova() of several fits takes the rows as independent, so with correlated ones it "
            "finds differences too readily. Use compare(), or the tests in summary()."
        )
    table = pd.DataFrame(
        rows, pd.RangeIndex(1, len(rows) + 1, name="fit"), ["residual_df", "residual_deviance"]
    )
    df, drop = -table.diff().to_numpy().T
    largest = estimates[int(table["residual_df"].to_numpy().argmin())]
    posterior, ordinary = largest.posterior, largest.model.family.ordinary
    scaled = np.where(drop * df > 0, np.abs(drop) / (posterior.scale if ordinary else 1), np.nan)
    if ordinary and posterior.scale_estimated:
        statistic = scaled / np.abs(df)
        p = special.fdtrc(np.abs(df), posterior.residual_df, statistic)
    else:
        statistic, p = scaled, special.chdtrc(np.abs(df), scaled)
    return table.assign(df=df, deviance=drop, statistic=statistic, p_value=p)
