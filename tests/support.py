"""The table of models that the batteries run over, and independent answers in plain NumPy."""

import re
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize

from gamncv import families, gam
from gamncv.families.base import Family
from gamncv.families.jet import Derivatives
from gamncv.formula import Request, reading

narrow_on_purpose = pytest.mark.filterwarnings("ignore:The neighbourhoods .* look too narrow")
"""For a test of the arithmetic whose neighbourhoods are shorter than the correlation of its data.
What it checks holds for any folds, and small ones are quick to check."""

independent_on_purpose = pytest.mark.filterwarnings("ignore:The residuals are correlated")
"""For a test that fits without neighbourhoods although the residuals are correlated, as they also
are when a small model leaves out part of the signal. What it checks does not rest on the bands."""


@cache
def quoted_warnings():
    """The quotations in docs/warnings.md, each as the phrases between its ellipses."""
    page = (Path(__file__).parents[1] / "docs" / "warnings.md").read_text("utf-8")
    quotes = re.findall(r"\*\*(.+)\*\*<br>", page)
    return [[phrase.strip() for phrase in quote.split("…") if phrase.strip()] for quote in quotes]


def is_listed(message):
    return any(all(phrase in message for phrase in quote) for quote in quoted_warnings())


@dataclass(frozen=True)
class Case:
    """A family, a column of data/sim.csv that suits it, and formulas for its later predictors."""

    family: Family
    response: str
    later: tuple[str, ...] = ()

    @property
    def later_smooths(self):
        return sum("s(" in formula for formula in self.later)

    def fit(self, terms, data=None, **options):
        formula = [f"{self.response} ~ {terms}", *self.later]
        return gam(formula, simulated() if data is None else data, self.family, **options)


CASES = {
    "gaussian": Case(families.Gaussian(), "y"),
    "gaussian-log": Case(families.Gaussian("log"), "size"),
    "poisson": Case(families.Poisson(), "count"),
    "poisson-sqrt": Case(families.Poisson("sqrt"), "count"),
    "gamma-log": Case(families.Gamma("log"), "size"),
    "binomial": Case(families.Binomial(), "event"),
    "binomial-probit": Case(families.Binomial("probit"), "event"),
    "gaulss": Case(families.GaussianLSS(), "hetero", ("~ s(z, k=4)",)),
    "scat": Case(families.ScaledT(), "heavy"),
}
"""One family for each path through the fitter. These are crossed with every option."""

OTHER_CASES = {
    "quasipoisson": Case(families.QuasiPoisson(), "overdispersed"),
    "quasibinomial": Case(families.QuasiBinomial(), "fraction"),
    "inverse.gaussian": Case(families.InverseGaussian("log"), "size"),
    "negbin": Case(families.FixedNegativeBinomial(3), "overdispersed"),
    "Tweedie": Case(families.FixedTweedie(1.5), "claims"),
    "nb": Case(families.NegativeBinomial(), "overdispersed"),
    "tw": Case(families.Tweedie(), "claims"),
    "betar": Case(families.Beta(), "fraction"),
    "ocat": Case(families.Ordinal(R=4), "grade"),
    "gammals": Case(families.GammaLSS(), "skewed", ("~ s(z, k=4)",)),
    "gevlss": Case(families.GEV(), "maximum", ("~ s(z, k=4)", "~ 1")),
    "shash": Case(families.Shash(), "hetero", ("~ s(z, k=4)", "~ 1", "~ 1")),
    "ziplss": Case(families.ZeroInflatedPoisson(), "visits", ("~ s(z, k=4)",)),
    "multinom": Case(families.Multinomial(2), "choice", ("~ s(z, k=4)",)),
    "elf": Case(families.Elf(0.8), "hetero"),
    "loss": Case(families.Loss(lambda y, mu: np.sqrt(1 + (y - mu) ** 2)), "heavy"),
}
EVERY_CASE = CASES | OTHER_CASES


@cache
def _simulated():
    return pd.read_csv(Path(__file__).parents[1] / "data" / "sim.csv")


def simulated():
    return _simulated().copy()


def read(formula, frame, also=(), **options):
    """The design and the sample, as `gam()` reads them."""
    return reading.read(Request.of(formula, **options), frame, also)


@contextmanager
def score_function(fit):
    """The fit's x, which is its free log sp and then theta, and a map to (score, gradient)."""
    estimate = fit._estimate
    model, optimum = estimate.model, estimate.optimum
    with estimate.problem() as problem:
        score = estimate.score_function(problem)

        def evaluate(x):
            for _ in range(3 if estimate.method.nodes else 1):  # each refines the inner search
                point = score.evaluate(x, optimum.fit.at)
            return point.value, point.gradient

        yield np.r_[np.log(optimum.fit.sp[model.sp < 0]), optimum.theta], evaluate


def central_difference(f, h):
    """f'(0) to fourth order in h."""
    return (8 * (f(h) - f(-h)) - (f(2 * h) - f(-2 * h))) / (12 * h)


def quadratic_programme(H, g, A, a, equalities=0):
    """The least b'H b / 2 - g'b with A b >= a, the first rows as equalities.

    SciPy's SLSQP finds the active rows. It stops at about six digits, so they are then solved for.
    """
    equal = np.arange(len(a)) < equalities
    bounds = [(rows, a[rows] if rows is equal else np.inf) for rows in (equal, ~equal)]
    found = minimize(
        lambda b: (b @ H @ b / 2 - g @ b, H @ b - g),
        np.zeros(len(g)),
        jac=True,
        method="SLSQP",
        constraints=[LinearConstraint(A[rows], a[rows], top) for rows, top in bounds if rows.any()],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    active = equal | (A @ found.x - a < 1e-6)
    system = np.block([[H, A[active].T], [A[active], np.zeros((active.sum(),) * 2)]])
    exact = np.linalg.lstsq(system, np.r_[g, a[active]])[0][: len(g)]
    np.testing.assert_allclose(exact, found.x, atol=1e-4)
    return exact


class Dense:
    """A fit as dense matrices in mgcv's parameterization, over its complete rows.

    X is (K, n, p). Only the family's loss and its derivatives come from the package.
    """

    def __init__(self, fit, y, w=None):
        design = fit._estimate.model.design
        X = fit.predict(type="lpmatrix").to_numpy()
        self.complete = np.isfinite(X).all(axis=1)
        columns = np.arange(X.shape[1])
        self.X = np.array([X[self.complete] * np.isin(columns, own) for own in design.predictors])
        self.y = np.asarray(y, float)[self.complete]
        self.w = np.ones(len(self.y)) if w is None else np.asarray(w, float)[self.complete]
        self.family, self.theta, self.beta = fit.family, fit._estimate.theta, fit.coef.to_numpy()
        self.eta = fit.predict(type="link").to_numpy()[self.complete].reshape(len(self.y), -1).T
        self.offset = self.eta - self.X @ self.beta
        self.S = np.zeros((len(columns), len(columns)))
        for penalty in design.penalties:
            self.S[penalty.columns, penalty.columns] += fit.sp.iloc[penalty.sp] * np.kron(
                np.eye(penalty.repeats), penalty.S
            )

    def loss(self, eta, rows=slice(None)):
        y, w = self.y[rows], self.w[rows]
        return Derivatives(lambda e, t: w * self.family.loss(y, e, t), eta, self.theta, 2)

    def predictors(self, beta, rows):
        return self.X[:, rows] @ beta + self.offset[:, rows]

    def without(self, dropped, beta):
        """The gradient and Hessian of the penalized loss of the other rows."""
        kept = np.ones(len(self.y), bool)
        kept[dropped] = False
        X, L = self.X[:, kept], self.loss(self.predictors(beta, kept), kept)
        WX, p = np.einsum("kjn,jnp->knp", L.W, X), len(beta)
        X = X.reshape(-1, p)
        return L.g.ravel() @ X + self.S @ beta, X.T @ WX.reshape(-1, p) + self.S

    def log_likelihood(self, eta, rows, phi=1.0):
        constant = self.family.constant(self.y[rows], self.w[rows], self.theta, phi)
        return np.sum(constant - self.loss(eta, rows).value / phi)

    def held_out(self, folds, steps):
        """The summed loss, and each row's mean predictors, after Newton steps without each fold."""
        total, sums, counts = 0.0, np.zeros_like(self.eta), np.zeros(len(self.y))
        for dropped, predicted in folds:
            beta = self.beta
            for _ in range(steps):
                gradient, H = self.without(dropped, beta)
                beta = beta - np.linalg.solve(H, gradient)
            eta = self.predictors(beta, predicted)
            total += self.loss(eta, predicted).value.sum()
            sums[:, predicted] += eta
            counts[predicted] += 1
        return total, sums / np.where(counts > 0, counts, np.nan)


def window_folds(n, h):
    return [(np.arange(max(i - h, 0), min(i + h + 1, n)), np.array([i])) for i in range(n)]


def random_folds(n, sizes, seed=0):
    """Folds that drop the given numbers of rows, and predict five that they mostly keep."""
    rng = np.random.default_rng(seed)
    return [tuple(rng.choice(n, count, replace=False) for count in (size, 5)) for size in sizes]
