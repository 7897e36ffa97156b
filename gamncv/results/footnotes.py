"""What a summary's p-values are, where their statistics and degrees of freedom do not tell."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from gamncv.criteria.integration import random_terms
from gamncv.errors import listing
from gamncv.inference.estimate import Estimate
from gamncv.inference.significance import Test, wald_probability

KINDS = {
    "variance": "tests a variance of zero. It refers the statistic to a weighted sum of "
    "chi-squared variables, of which Ref.df only counts the terms",
    "absorbed": "tests a variance of zero against the neighbourhood covariance, which takes up "
    "much of a real effect, so it is far too large. Use method='REML' to test it",
    "score": "is from a score test on the pairs of rows that share a group but are not neighbours. "
    "Its statistic is matched to a chi-squared, and Ref.df is the effective number of groups",
    "no pairs": "is withheld, because too few rows share a group without being neighbours. Use "
    "narrower neighbourhoods, or method='REML'",
    "averaged": "is from a likelihood ratio that is averaged over the correlation, whose null "
    "distribution is a mixture of chi-squared ones",
    "fraction": "allows for a fractional Ref.df by a weighted sum of chi-squared variables",
}
UNSEEN, NOTICEABLE = 2e-16, 1.5
"""Smaller p-values are not shown; and the factor between two that a reader would notice."""
MANY = 1000
"""Degrees of freedom, which are as good as infinite."""


def footnotes(estimate: Estimate, tests: Mapping[str, Test]) -> Iterator[str]:
    covariance, by_kind = estimate.covariance(), defaultdict(list)
    hotelling = "Tests of several coefficients are Hotelling's."
    if covariance.clusters is not None:
        yield f"The df of each test and interval is its effective number of clusters. {hotelling}"
    elif covariance.df is not None and np.isfinite(covariance.df):
        limit = f"tests have at most {covariance.df:.0f} df"
        yield f"The covariance is itself an estimate, so {limit}. {hotelling}"
    if estimate.posterior.satterthwaite is not None:
        yield "Tests and intervals are on Satterthwaite's df."
    wald = {label: test.df for label, test in tests.items() if test.kind == "Wald"}
    own = [f"{df:.1f} for {label}" for label, df in wald.items() if df < MANY]
    if own and estimate.has_own_df:
        yield f"The denominator df are {listing(own)}."
    random = {term.label for term in random_terms(estimate.model)}
    for label, test in tests.items():
        if test.kind == "variance" and label in random and covariance.df is not None:
            by_kind["absorbed"].append(label)
        elif test.kind != "Wald":
            by_kind[test.kind].append(label)
        elif covariance.df is None and _differs(test):
            by_kind["fraction"].append(label)
    for kind, labels in by_kind.items():
        yield f"The p-value of {'each of ' * (len(labels) > 1)}{listing(labels)} {KINDS[kind]}."


def _differs(test: Test) -> bool:
    plain = wald_probability(test.statistic, test.ref_df or np.nan, test.df)
    low, high = sorted([max(plain, UNSEEN), max(test.p_value, UNSEEN)])
    return high > NOTICEABLE * low
