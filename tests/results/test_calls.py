"""Every result refuses bad arguments by name, keeps NumPy quiet, and works on a copy of the fit."""

import copy
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, compare, draw, gam, load, nei, quantiles
from gamncv.inference.estimate import Estimate

FORMULA = "y ~ g + s(x, by=g, k=5)"
RESULTS = {
    "fitted": lambda fit: fit.fitted,
    "cv_predictions": lambda fit: fit.cv_predictions,
    "numbers": lambda fit: pd.Series([fit.aic, fit.ncv_score, fit.edf, fit.indefinite_folds]),
    "residuals": lambda fit: fit.residuals("quantile"),
    "vcov": lambda fit: fit.vcov("jackknife"),
    "predict": lambda fit: fit.predict(interval="prediction"),
    "simulate": lambda fit: fit.simulate(seed=0),
    "summary": lambda fit: pd.Series(repr(fit.summary())),
    "anova": lambda fit: fit.anova(),
    "concurvity": lambda fit: fit.concurvity(),
    "influence": lambda fit: fit.influence("fold"),
    "check": lambda fit: fit.check().correlation,
    "estimates": lambda fit: fit.smooth_estimates(n=4, simultaneous=True),
    "derivatives": lambda fit: fit.derivatives(n=4),
    "differences": lambda fit: fit.differences(n=4, group_means=True),
    "conditional": lambda fit: fit.conditional_values(["x", "g"], n=4),
    "samples": lambda fit: fit.fitted_samples(draws=2),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.random(80), "g": list("ab") * 40, "t": np.arange(80)})
    return d.assign(y=np.sin(6 * d.x) + rng.normal(0, 0.3, 80))


@pytest.fixture(scope="module")
def fit(data):
    return gam(FORMULA, data, nei=nei.window(1, along="t"))


@pytest.mark.parametrize(
    ("method", "arguments", "shown"),
    [
        ("predict", {"type": np.array(["link", "terms"])}, "type must"),
        ("predict", {"se_fit": "no"}, "'no'"),
        ("predict", {"se": True}, "no argument 'se'"),
        ("predict", {"exclude": 3}, "term 3"),
        ("predict", {"interval": "prediction", "level": 95}, "95"),
        ("residuals", {"type": "quantile", "seed": "one"}, "'one'"),
        ("vcov", {"kind": ["bayesian"]}, "['bayesian']"),
        ("simulate", {"seed": 1.5}, "1.5"),
        ("simulate", {"nsim": 10**30}, "nsim="),
        ("quantile", {"p": [[0.1], [0.2, 0.3]]}, "[[0.1], [0.2, 0.3]]"),
        ("cdf", {}, "'y'"),
        ("smooth_estimates", {"n": 10**30}, "n="),
        ("coef_samples", {"draws": 10**30}, "draws="),
        ("conditional_values", {"along": "x", "at": [7]}, "[7]"),
        ("plot", {"colour": "red"}, "Did you mean 'color'"),
        ("plot", {"color": "reddish"}, "'reddish'"),
        ("plot", {"label": ["a", "b"]}, "['a', 'b']"),
        ("plot", {"rug": "no"}, "'no'"),
        ("plot", {"ax": [[1], [1, 2]]}, "[[1], [1, 2]]"),
        ("save", {"path": 3}, "not 3"),
    ],
)
def test_a_bad_argument_is_shown_before_any_work(fit, monkeypatch, method, arguments, shown):
    monkeypatch.delattr(Estimate, "covariance")
    figures = plt.get_fignums()
    with pytest.raises(GamError, match=re.escape(shown)):
        getattr(fit, method)(**arguments)
    assert plt.get_fignums() == figures


def test_pythons_own_exceptions_are_still_caught_by_their_names(fit, data):
    with pytest.raises(TypeError):
        fit.predict(se=True)
    fits = quantiles("y ~ x", data, qu=[0.25, 0.75])
    assert 0.5 not in fits and fits.get(0.5) is None
    with pytest.raises(GamError, match=r"^There is no fit for qu=0.5. Choose from \[0.25, 0.75\]"):
        fits[0.5]


def test_draw_names_what_is_wrong_with_a_frame(fit):
    frame = fit.derivatives(n=3)
    for broken, shown in [
        (frame.drop(columns="se"), "lacks 'se'"),
        (frame.drop(columns="along"), "without 'along'"),
        (frame.astype({"lower": str}), "'lower' holds"),
        (frame[[*frame, "x"]], "two columns named 'x'"),
        (frame.iloc[:, ::-1], "in that order"),
    ]:
        with pytest.raises(GamError, match=shown):
            draw(broken)


def reloaded(fit, path):
    fit.save(path)
    return load(path)


@pytest.mark.parametrize(
    "copier",
    [
        lambda fit, _: copy.copy(fit),
        lambda fit, _: copy.deepcopy(fit),
        lambda fit, _: pickle.loads(pickle.dumps(fit)),
        reloaded,
    ],
)
def test_a_copy_works_like_the_fit(data, fit, tmp_path, copier):
    other = copier(gam(FORMULA, data, nei=fit.nei), tmp_path / "fit")
    for name, result in RESULTS.items():
        np.testing.assert_allclose(
            *(pd.DataFrame(result(f)).select_dtypes("number") for f in (other, fit)), err_msg=name
        )
    assert not other._estimate.model.data.whole.in_fit.folds.drop.rows.flags.writeable
    assert repr(other.summary()) == repr(fit.summary())
    for rule in None, copy.deepcopy(fit.nei):
        assert compare(fit, other, nei=rule)["difference"].tolist() == pytest.approx([0, 0])


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning", "error::RuntimeWarning")
def test_an_exact_fit_gives_its_results_whatever_numpys_error_state(data):
    exact = gam(FORMULA, data.assign(y=2 * data["x"]), method="GCV")
    with np.errstate(all="raise"):
        found = {name: result(exact) for name, result in RESULTS.items()}
        assert set(np.geterr().values()) == {"raise"}
    np.testing.assert_allclose(found["derivatives"]["estimate"], 2, rtol=1e-5)


def test_extreme_new_data_overflow_quietly(data):
    fit = gam("y ~ x", data.assign(y=np.exp(3 * data["x"]).round()), "poisson")
    with np.errstate(all="raise"):
        found = fit.predict({"x": [-1e200, 1e200]}, interval="confidence")
    assert found["fit"].tolist() == pytest.approx([0, np.inf], abs=1e-15)
