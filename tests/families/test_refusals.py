"""Responses and arguments that a family cannot take."""

import inspect
from contextlib import suppress

import numpy as np
import pytest

from gamncv import DataError, GamError, families, gam
from gamncv.families.lookup import FAMILIES

WRONG = ["a", "", b"a", None, 1j, [], [3], [1.5], [[1], [2, 3]], ("a", "b"), {}, {1}, object(), len]
WRONG += [np.array(3.0), np.array([4.0, 2.0]), np.array(["log", "log"]), np.eye(2), 10**400, np.nan]


@pytest.mark.parametrize(
    "family",
    ["poisson", "nb", "tw", "Gamma", "betar", "binomial", "ocat(R=3)", "ziplss", "gammals"],
)
def test_a_refusal_names_the_response_before_any_basis_is_built(family):
    data = {"x": np.arange(20.0), "visits": np.r_[-2, -7.5, -2, np.ones(17)]}
    with pytest.raises(DataError, match=r"'visits'.* 3 of 20 rows are not \(such as -2, -7.5\)"):
        gam(["visits ~ s(x, k=50)"] + ["~ 1"] * (family in ("ziplss", "gammals")), data, family)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "ocat", "multinom(K=1)"])
def test_a_refusal_shows_the_levels(family):
    with pytest.raises(DataError, match=r"'answer'.*'maybe', 'no', 'yes'"):
        gam("answer ~ 1", {"answer": ["yes", "no", "maybe"] * 5}, family)


@pytest.mark.parametrize("kind", [*FAMILIES.values(), families.Loss])
def test_an_argument_of_any_type_works_or_is_refused(kind):
    needed = {"function": lambda y, mu: (y - mu) ** 2} if kind is families.Loss else {}
    for name in inspect.signature(kind).parameters.keys() - {"levels"}:
        refused = len(WRONG)
        for value in WRONG:
            with suppress(GamError):
                kind(**needed | {name: value})
                refused -= 1
        assert refused >= len(WRONG) - 6, name


def test_one_number_may_come_in_a_list():
    assert families.NegativeBinomial([3]) == families.NegativeBinomial(3)
    assert families.ScaledT(np.array([4.0, 2.0])) == families.ScaledT((4, 2))
