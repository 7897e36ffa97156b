"""A user's own basis."""

import numpy as np
import pytest

import gamncv
from gamncv.errors import FormulaError
from gamncv.smooths import SimpleBasis, register
from gamncv.smooths.basis import BASES

rng = np.random.default_rng(1)
x, z = rng.uniform(size=(2, 150))
DATA = {"x": x, "z": z, "y": np.sin(5 * x) + z + rng.normal(scale=0.3, size=150)}


class Hats(SimpleBasis):
    def columns(self, x, knots):
        return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])

    def penalty(self, knots):
        D = np.diff(np.eye(len(knots)), axis=0)
        return D.T @ D


@pytest.fixture(autouse=True)
def forget_the_name():
    yield
    BASES.pop("own", None)


def fit(formula, basis=Hats, **arguments):
    register("own")(basis)
    return gamncv.gam(formula, DATA, method="REML", **arguments)


@pytest.mark.parametrize(
    "own, built_in",
    [
        ("s(x, bs='own', k=6)", "s(x, bs='ps', k=6, m=c(0, 1))"),
        (
            "te(x, z, bs=c('own', 'cr'), k=c(6, 4))",
            "te(x, z, bs=c('ps', 'cr'), k=c(6, 4), m=list(c(0, 1), 2))",
        ),
    ],
)
def test_a_copy_of_a_built_in_basis_gives_its_fit(own, built_in):
    ours = fit(f"y ~ {own}", knots={"x": np.arange(6) / 5})
    theirs = fit(f"y ~ {built_in}", knots={"x": np.arange(-1, 7) / 5})
    np.testing.assert_allclose(ours.fitted, theirs.fitted, atol=1e-6)
    assert ours.score == pytest.approx(theirs.score)


def test_a_basis_without_a_constant_is_not_centred():
    class Bumps(SimpleBasis):
        extras = ("width",)

        def columns(self, x, knots):
            return np.exp(-((x[:, None] - knots) ** 2).sum(axis=2) / self.xt["width"] ** 2)

        def penalty(self, knots):
            return [np.diag(np.arange(self.k) % 2 == j) for j in (0, 1)]

    found = fit("y ~ s(x, z, bs='own', k=12, xt=list(width=0.3))", Bumps)
    assert (len(found.coef), len(found.sp)) == (13, 2)


@pytest.mark.parametrize(
    "method, returned, message",
    [
        ("columns", lambda x: x, "columns of shape"),
        ("columns", lambda x: np.vander(x, 10).T, "columns of shape"),
        ("columns", lambda x: "columns", "real numbers"),
        ("columns", lambda x: np.vander(np.where(x > 0.5, np.nan, x), 10), "not finite at x=0.5"),
        ("columns", lambda x: np.vander(x - x.mean(), 10), "depend on the other rows"),
        ("penalty", lambda _: np.eye(3), "10 columns, but gave a penalty of shape"),
        ("penalty", lambda _: None, "real numbers"),
        ("penalty", lambda _: np.zeros((10, 10)), "zero or not finite"),
        ("penalty", lambda _: np.tri(10), "not symmetric"),
        ("penalty", lambda _: -np.eye(10), "positive semi-definite"),
    ],
)
def test_what_it_returns_is_checked(method, returned, message):
    faulty = type("Faulty", (Hats,), {method: lambda self, first, *_: returned(first)})
    with pytest.raises(FormulaError, match=f"the basis Faulty .*{message}"):
        fit("y ~ s(x, bs='own')", faulty)


@pytest.mark.parametrize(
    "name, basis, message",
    [
        ("tp", Hats, "built in"),
        (Hats, Hats, "needs the name"),
        ("own", dict, "subclass of SimpleBasis"),
        ("own", SimpleBasis, "must define columns and penalty"),
    ],
)
def test_bad_registrations(name, basis, message):
    with pytest.raises(FormulaError, match=message):
        register(name)(basis)
