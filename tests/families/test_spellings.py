"""Families from mgcv's spelling."""

import pytest

from gamncv import GamError, families
from gamncv.families.lookup import as_family


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("gaussian", families.Gaussian("identity")),
        ("poisson()", families.Poisson("log")),
        ("Gamma", families.Gamma("inverse")),
        ("gamma(link=log)", families.Gamma("log")),
        (' binomial( link = "probit" ) ', families.Binomial("probit")),
        ("binomial(cloglog)", families.Binomial("cloglog")),
        (families.Poisson, families.Poisson()),
        ("inverse.gaussian(link=1/mu^2)", families.InverseGaussian()),
        ("scat(theta=c(4, 2), min.df=2)", families.ScaledT((4, 2), min_df=2)),
        ("Tweedie(1.5)", families.FixedTweedie(1.5)),
        ("gaulss(link=list(log, logb), b=0)", families.GaussianLSS(("log", "logb"), 0)),
    ],
)
def test_spellings(given, expected):
    assert as_family(given) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("poison", "Did you mean 'poisson'"),
        ("poisson(link=logit)", "no link 'logit'"),
        ("poisson(lnk=log)", "takes link"),
        ("poisson(link=1 + 1)", "Cannot read"),
        ("poisson(", "not a family"),
        (3, "not a family"),
        ("negbin", "positive theta"),
        ("negbin(-2)", "positive theta"),
        ("nb(theta=log)", "a number"),
        ("Tweedie(2)", "between 1 and 2"),
        ("tw(a=1.6, b=1.4)", "1 < a"),
        ("tw(theta=2.5)", "1 < a"),
        ("tw(a=NULL)", "tw"),
        ("scat(theta=4)", "2 numbers"),
        ("scat(theta=c(-2, -1))", "min_df"),
        ("scat(theta=c(-5, 0))", "theta"),
        ("scat(min.df=-3)", "min_df"),
        ("scat(min.df=NULL)", "min_df"),
        ("betar(eps=0.7)", "eps"),
        ("ocat(R=1)", "whole number"),
        ("ocat(R=4, theta=1)", "2 numbers"),
        ("ocat(theta=c(1, 0))", "none may be 0"),
        ("multinom(K=1.5)", "whole number"),
        ("gaulss(b=-1)", "b must be"),
        ("gaulss(link=log)", "a link for each"),
        ("gevlss(link=c(identity, log, logit))", "no link 'log'"),
        ("shash(phiPen=-1)", "phiPen"),
        ("elf(qu=95)", "between 0 and 1"),
        ("elf(qu=c(0.1, 0.9))", "quantiles"),
        ("elf(lam=0)", "lam"),
        ("elf(seed=0.5)", "seed"),
    ],
)
def test_bad_spellings(given, message):
    with pytest.raises(GamError, match=message):
        as_family(given)
