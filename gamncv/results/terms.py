"""Tables with a line for each term: its test, and its concurvity."""

import numpy as np
import pandas as pd
from scipy import special

from gamncv.errors import GamError
from gamncv.formula import Term
from gamncv.inference.concurvity import Concurvity, centred, span, term_columns
from gamncv.inference.estimate import Estimate
from gamncv.results.tables import smooth_table
from gamncv.threads import share_cores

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
    posterior, coordinates = estimate.posterior, estimate.coordinates
    edf = posterior.edf[coordinates.positions(term.columns)].sum()
    root = coordinates.restore(estimate.covariance().root)[term.columns]
    se = np.linalg.norm(root, axis=1)
    if not (se.any() and np.isfinite(se).all()):
        return edf, np.nan, np.nan, np.nan
    free = se > 0  # an aliased coefficient has no variance
    U, sizes, _ = np.linalg.svd(root[free] / se[free, None], full_matrices=False)
    rank = int((sizes > NO_VARIANCE * sizes[0]).sum())
    z = (estimate.beta[term.columns][free] / se[free]) @ U[:, :rank] / sizes[:rank]
    T = float(z @ z)
    if posterior.scale_estimated:
        return edf, rank, T / rank, special.fdtrc(rank, posterior.residual_df, T / rank)
    return edf, rank, T, special.chdtrc(rank, T)


def concurvity_table(estimate: Estimate, full: bool) -> pd.DataFrame:
    if not isinstance(full, bool | np.bool_):
        raise GamError(f"full must be True, or False for pairs of terms, not {full!r}.")
    terms, rows = estimate.model.design.terms, []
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
