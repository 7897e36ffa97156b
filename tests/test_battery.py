"""Terms, families, methods and correlations, crossed at random with every operation on a fit.

Each works or raises a GamError. Shuffling rows, renaming columns and relabelling levels change
nothing. The same holds for seeds beyond those that the suite has time for.
"""

import pickle
import random
import re
from contextlib import suppress
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, bam, families, gam, gamm, load, nei
from tests.series import autoregression
from tests.support import EVERY_CASE, Case, simulated

pytestmark = pytest.mark.filterwarnings("ignore::gamncv.GamWarning")

SUBJECTS, VISITS = 12, 16


@cache
def untidy():
    """A panel with gaps in its dates, a missing covariate, a weight of zero and a tiny group."""
    rng, j = np.random.default_rng(0), np.arange(SUBJECTS * VISITS)
    data, who = simulated().sample(len(j), random_state=0, ignore_index=True), j // VISITS
    serial = np.concatenate([autoregression(rng, VISITS, 0.6) for _ in range(SUBJECTS)])
    data = data.assign(
        y=data.y + rng.normal(size=SUBJECTS)[who] + serial,
        z=data.z.mask(j == 20),
        id=[f"{i:03}" for i in who],
        g=rng.choice(["a", "b", "c"], len(j)),
        visit=j % VISITS,
        date=pd.date_range("2020-01-01", periods=VISITS, freq="MS")[j % VISITS],
        east=1e5 * rng.random(len(j)),
        north=1e5 * rng.random(len(j)),
        w=(1.0 + j % 2) * (j != 40),
        low=np.where(j % 5 == 1, -np.inf, data["count"]),
        high=np.where(j % 5 == 2, np.inf, data["count"] + (j % 5 == 3)),
        entry=data["size"] * rng.random(len(j)) / 2,
        died=rng.random(len(j)) < 0.7,
        kind=1 + j % 2,
    )
    return data.drop([5, 6, 70, *j[-VISITS + 1 :]])


TERMS = [
    "s(x, k=5) + z",
    "s(x, bs='cr', k=5) + g * z",
    "te(x, z, k=3)",
    "s(x, by=g, k=4) + g",
    "s(x, k=5) + s(id, bs='re')",
    "s(x, k=5, bs='ps') + (1 | id)",
    "x + (1 + z | id)",
    "x + (1 | id) + (1 | g)",
    "ns(x, 3) + homcs(0 + g | id)",
    "s(x, g, bs='fs', k=3)",
    "s(date, k=4) + poly(x, 2) + offset(z / 10)",
    "s(x, shape='increasing', k=5) + z",
    "x + g",
    "s(x, k=4) + s(x, g, bs='sz', k=3, id=1)",
]

FAMILIES = EVERY_CASE | {
    "cnorm": Case(families.CensoredNormal(), "cbind(low, high)"),
    "clog": Case(families.CensoredLogistic(), "Surv(log(size), died)"),
    "cpois": Case(families.CensoredPoisson(), "cbind(low, high)"),
    "bcg": Case(families.BoxCoxGaussian(), "size"),
    "ziP": Case(families.LinkedHurdle(), "visits"),
    "cox": Case(families.CoxPH(), "Surv(size, died)"),
    "cox-late": Case(families.CoxPH(), "Surv(entry, size, died, strata=kind)"),
    "mvn": Case(families.MultivariateNormal(2), "y", ("hetero ~ s(z, k=4)",)),
    "gfam": Case(
        families.GroupedFamilies([families.Poisson(), families.Gaussian()]), "cbind(count, kind)"
    ),
}
del FAMILIES["loss"]  # a lambda can be neither pickled nor saved

# The fitting function and its arguments. A neighbourhood is a function of the columns' names.
METHODS = [
    (gam, {"method": "REML"}),
    (gam, {"method": "ML"}),
    (gam, {"method": "GCV"}),
    (gam, {"method": "NCV", "nei": lambda n: nei.window(1, along=n["visit"], by=n["id"])}),
    (gam, {"method": "QNCV", "nei": lambda n: nei.radius([n["east"], n["north"]], 8e3)}),
    (gam, {"method": "REML", "nei": lambda n: nei.groups(n["id"])}),
    (bam, {}),
]
CORRELATIONS = [
    (gam, {"method": "REML", "correlation": "corAR1(form=~date|id)"}),
    (gam, {"method": "ML", "correlation": "corExp(form=~east+north, nugget=TRUE)"}),
    (gam, {"nei": lambda n: nei.auto(along=n["visit"], by=n["id"])}),
    (gamm, {"correlation": "corAR1(form=~visit)", "random": "list(id=~1)"}),
    (gamm, {"correlation": "corARMA(form=~visit|id, p=1, q=1)"}),
    (gamm, {"correlation": "corCAR1(form=~date|id)"}),
    (gamm, {"correlation": "corCompSymm(form=~1|id)"}),
    (gamm, {"correlation": "corGaus(form=~east+north|g, nugget=TRUE, metric='manhattan')"}),
    (gamm, {"random": "list(id=pdIdent(~g - 1))"}),
    (bam, {"correlation": "corAR1(0.4, form=~visit|id, fixed=TRUE)"}),
]
LATENT = [
    ("poisson", (gamm, {"correlation": "corAR1(form=~visit|id)"})),
    ("poisson", (gam, {"method": "REML", "correlation": "corExp(form=~east+north|g)"})),
]
EXTRAS = [{}, {}, {"weights": "w"}, {"subset": "x > 0.05"}, {"select": True}]

NAMES = {"x": "T", "z": "depth (m)", "id": "F", "g": "c", "visit": "df", "date": "année", "w": "pi"}
OPERATIONS = {
    "summary": lambda fit: str(fit.summary()),
    "predict": lambda fit: fit.predict(untidy()[:20], interval="confidence"),
    "terms": lambda fit: fit.predict(untidy()[:20], type="terms"),
    "residuals": lambda fit: fit.residuals(),
    "confint": lambda fit: fit.confint().drop(columns="df"),
    "anova": lambda fit: fit.anova().drop(columns="kind"),
    "simulate": lambda fit: fit.simulate(2, seed=0),
    "process": lambda fit: fit._estimate.model.errors and fit.predict(untidy()[:20], process=True),
    "components": lambda fit: fit.variance_components(),
    "correlation": lambda fit: fit.correlation_parameters(),
    "contrast": lambda fit: fit.contrast(
        {"x": 0.8}, {}, True, newdata=untidy()[:20], population=True
    ),
    "slopes": lambda fit: fit.slopes("x", untidy()[:20], by="g", type="link"),
    "check": lambda fit: str(fit.check()),
}
WITHOUT_ROWS = "summary", "predict", "terms", "anova", "confint", "contrast"


class Draw:
    """One model. Consecutive seeds run through every family and every correlation."""

    def __init__(self, seed, attempt=0):
        pick, kinds = random.Random(f"{seed} {attempt}"), [*FAMILIES, *CORRELATIONS, *CORRELATIONS]
        kinds += LATENT
        kind = kinds[seed % len(kinds)]
        if isinstance(kind, str):
            kind = kind, pick.choice(METHODS)
        family, (self.fitter, options) = kind if isinstance(kind[0], str) else ("gaussian", kind)
        self.case = FAMILIES[family]
        self.options = options | pick.choice(EXTRAS)
        self.terms = TERMS[(seed + seed // len(kinds) + attempt) % len(TERMS)]
        if "sz" in self.terms:  # as in mgcv, its extra penalty would depend on the last level
            self.options.pop("select", None)

    def fit(self, data, names=None, more=""):
        names = {name: name for name in untidy()} | (names or {})

        def spelt(text):
            pattern = rf"(?<![\w'.])({'|'.join(NAMES)})(?![\w'(]|=\d)"
            return re.sub(pattern, lambda found: quoted(names[found[0]]), text)

        options = {
            key: x(names) if callable(x) else spelt(x) if isinstance(x, str) else x
            for key, x in self.options.items()
        } | ({"weights": names["w"]} if "weights" in self.options else {})
        formulas = [f"{self.case.response} ~ {self.terms}{more}", *self.case.later]
        data = data.rename(columns=names)
        return self.fitter([*map(spelt, formulas)], data, self.case.family, **options)

    def __repr__(self):
        return f"{self.fitter.__name__}({self.terms!r}, {self.case.family!r}, {self.options})"


def quoted(name):
    return name if name.isidentifier() else f"`{name}`"


def outcome(operation, *arguments):
    """None if it is refused."""
    with suppress(GamError):
        return operation(*arguments)
    return None


def assert_equal(found, wanted, name):
    if isinstance(wanted, pd.DataFrame):
        pd.testing.assert_frame_equal(found, wanted, obj=name)
    elif isinstance(wanted, pd.Series):
        pd.testing.assert_series_equal(found, wanted, obj=name)
    else:
        assert found == wanted, name


def assert_same_fit(found, wanted, tolerance, errors=True):
    """To a share of a standard error, on the rows in their first order."""
    (eta, se), (right, right_se) = (
        [np.asarray(x.sort_index()) for x in fit.predict(type="link", se_fit=True)]
        for fit in (found, wanted)
    )
    size = np.nanmean(right_se, axis=0)
    if wanted.family.has_baseline:  # its predictor is relative to a factor's first level
        eta, errors = eta + np.nanmean(right - eta), False
    assert_allclose(eta / size, right / size, atol=tolerance)
    if errors:
        assert_allclose(se / size, right_se / size, atol=tolerance)


def check_operations(fit, folder):
    wanted = {name: outcome(operation, fit) for name, operation in OPERATIONS.items()}
    assert all(wanted[name] is not None for name in ("summary", "terms", "residuals", "check"))
    fit.save(folder / "whole.gam")
    fit.save(folder / "bare.gam", rows=False)
    whole, bare = load(folder / "whole.gam"), load(folder / "bare.gam")
    for again in whole, pickle.loads(pickle.dumps(fit)), bare:
        for name, operation in OPERATIONS.items():
            found = outcome(operation, again)
            if again is not bare or found is not None or name in WITHOUT_ROWS:
                assert_equal(found, wanted[name], name)
    drawn = [outcome(partial(x.plot, residuals=x is fit)) for x in (fit, bare)]
    assert len({figure and len(figure.axes) for figure in drawn}) == 1
    return bare


def check_model(draw, folder):
    """Whether it was fitted, rather than refused."""
    data = untidy().copy()
    fit = outcome(draw.fit, data)
    pd.testing.assert_frame_equal(data, untidy())
    other = data.sample(frac=1, random_state=1).replace({"g": {"a": "z", "b": "B", "c": "10"}})
    other["id"] = (
        1000 - other["id"].astype(int) if "bs='re'" not in draw.terms else other["id"] + "é"
    )
    disguised = outcome(draw.fit, other, NAMES)
    assert (fit is None) == (disguised is None)
    if fit is None:
        return False
    if fit.converged and disguised.converged and "is arbitrary" not in str(fit.summary()):
        # A constraint can hold a curve in place while its sp, and so its band, is undetermined.
        assert_same_fit(disguised, fit, 0.02, errors="shape" not in draw.terms)
    bare = check_operations(fit, folder)
    direct = draw.fit(data, more=" + I(north / 1e5)")
    assert_same_fit(bare.update(". ~ . + I(north / 1e5)", data=data), direct, 1e-6)
    return True


SEEDS = range(len(FAMILIES) + 2 * len(CORRELATIONS) + len(LATENT))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_drawn_at_random(seed, tmp_path, monkeypatch):
    if seed % 2:  # as if the groups were many
        monkeypatch.setattr("gamncv.fit.elimination.FEWEST", 5)
        monkeypatch.setattr("gamncv.formula.compressed.MANY_LEVELS", 5)
    assert any(check_model(Draw(seed, attempt), tmp_path) for attempt in range(12))
