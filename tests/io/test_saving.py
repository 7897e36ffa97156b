import copy
import datetime
import io
import json
import pickle
import subprocess
import sys
import uuid
import warnings
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gamncv
from gamncv import DataError, GamError, StorageError, gam, load, nei
from gamncv.smooths import register
from gamncv.smooths.basis import BASES
from tests.io.corpus import Bumps, Mine, Pairs
from tests.io.models import HERE, PATH, TERMS, kept, of_terms, predictions, rows
from tests.support import EVERY_CASE, independent_on_purpose

pytestmark = pytest.mark.filterwarnings("ignore:.*rank deficient")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gam"


@pytest.fixture(scope="module")
def fit():
    return of_terms("s(x, k=5)", nei=nei.window(1))


def again(fit, path, **options):
    fit.save(path, **options)
    return load(path)


def assert_same(loaded, fit, new):
    assert str(loaded.summary()) == str(fit.summary())
    for ours, theirs in zip(*(f.predict(new, se_fit=True) for f in (loaded, fit)), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    estimates = (f.smooth_estimates(n=7, too_far=0) for f in (loaded, fit))
    pd.testing.assert_frame_equal(*estimates, rtol=1e-10)


def pixels(fit, **options):
    figure = fit.plot(**options)
    figure.set_layout_engine("none")  # which would draw it all twice
    figure.savefig(buffer := io.BytesIO(), format="raw", dpi=30)
    plt.close(figure)
    return np.frombuffer(buffer.getvalue(), np.uint8)


@independent_on_purpose
@pytest.mark.parametrize("name", EVERY_CASE)
def test_every_family(name, path, sim):
    fit = EVERY_CASE[name].fit("s(x, k=5)", method="QNCV")
    for keep in True, False:
        assert_same(loaded := again(fit, path, rows=keep), fit, sim)
        assert loaded.theta.equals(fit.theta)
        assert loaded.aic == pytest.approx(fit.aic, nan_ok=True)
    pd.testing.assert_series_equal(again(fit, path).residuals(), fit.residuals())


@pytest.mark.parametrize("terms", TERMS)
def test_every_term(terms, path):
    fit = of_terms(terms, method="REML")
    for keep in True, False:
        assert_same(again(fit, path, rows=keep), fit, rows())
    assert again(fit, path).ncv_score == pytest.approx(fit.ncv_score)


@pytest.mark.parametrize("terms", TERMS[-8:-1])
def test_plots_are_the_same(terms, path):
    fit = of_terms(terms, method="GCV")
    assert np.array_equal(
        *(pixels(f, n=12, too_far=0, rug=False) for f in (fit, again(fit, path, rows=False)))
    )


def test_the_rug_and_residuals_are_drawn_again(fit, path):
    assert np.array_equal(pixels(fit, residuals=True), pixels(again(fit, path), residuals=True))


@pytest.mark.parametrize(
    "rule",
    [
        nei.radius(["x", "z"], 0.05, by="g") | nei.nearest("u", 2),
        nei.window("1D", along="date", period="7D", cycles=2) & nei.radius("x", 0.3),
        nei.kfold(5),
        nei.groups("g"),
        nei.adjacent("g", PATH),
        nei.forecast("date", "10D", pd.Timestamp("2020-05-01", tz="UTC")),
        nei.auto(along="date", average=False),
        nei.Folds([[0, 1], [5]], [[2], [5, 6]]),
        {"a": [1, 2, 3], "ma": [2, 3], "d": [1, 3], "md": [1, 2]},
        sparse.eye_array(120, k=1),
    ],
)
def test_every_neighbourhood(rule, path):
    loaded = again(fit := of_terms("s(x, k=5)", nei=rule, sp=[1]), path)
    assert_same(loaded, fit, rows())
    pd.testing.assert_series_equal(loaded.cv_predictions, fit.cv_predictions)
    assert of_terms("s(x, k=5)", nei=loaded.nei, sp=[1]).score == pytest.approx(fit.score)


def test_every_correlation(path):
    data, C = rows(), 0.5 ** np.abs(np.subtract.outer(*[np.sqrt(np.arange(120))] * 2))
    with warnings.catch_warnings(action="ignore"):
        found = gamncv.semivariogram("y", data, columns=["u", "z"], model="exponential")
    for correlation in C, sparse.eye_array(120), found:
        fit = of_terms("s(x, k=5)", method="GCCV", correlation=correlation)
        assert_same(loaded := again(fit, path), fit, data)
        assert np.array_equal(loaded.correlation.toarray(), fit.correlation.toarray())


DAYS = pd.date_range("2020-03-01", periods=120, tz="America/New_York", name="day")
INDEXES = [
    DAYS,
    DAYS.tz_localize(None)[::-1].as_unit("s"),
    DAYS.tz_localize(None).to_period("M"),
    pd.timedelta_range("1h", periods=120, freq="6h"),
    pd.Index(DAYS.date),
    pd.MultiIndex.from_arrays([DAYS, ["é", None] * 60], names=["day", ("a", 1)]),
    pd.interval_range(0, 120),
    pd.CategoricalIndex(["b", "a"] * 60, ["b", "a"], ordered=True),
    pd.Index([1, None] * 60, dtype="Int64"),
    pd.Index(["a", None] * 60, dtype="string[pyarrow]"),
    pd.Index([(1, 2), 1.5, b"x", datetime.time(1), np.nan, "x"] * 20, tupleize_cols=False),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_every_index(index, path):
    fit = gam("y ~ x", rows().set_axis(index))
    pd.testing.assert_series_equal(again(fit, path).fitted, fit.fitted)


def test_labels_of_an_unknown_type_become_text(path):
    index = pd.Index([uuid.UUID(int=j) for j in range(120)])
    assert again(gam("y ~ x", rows().set_axis(index)), path).fitted.index.equals(index.map(str))


def test_a_new_process_loads_it_and_pickles_copy_it(tmp_path):
    fits = kept()
    for name, fit in fits.items():
        fit.save(tmp_path / name)
        for twin in pickle.loads(pickle.dumps(load(tmp_path / name))), copy.deepcopy(fit):
            assert repr(twin) == repr(fit)
            np.testing.assert_allclose(predictions(twin), predictions(fit), rtol=1e-12)
    script = "import sys, gamncv; [print(gamncv.load(path).summary()) for path in sys.argv[1:]]"
    command = [sys.executable, "-c", script, tmp_path / "gam", tmp_path / "local"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == f"{fits['gam'].summary()}\n{fits['local'].summary()}\n"


@pytest.mark.parametrize("file", sorted(HERE.glob("format-*/*.gam")), ids=lambda file: file.stem)
def test_files_of_every_format_still_open(file):
    wanted = json.loads((file.parent / "predictions.json").read_text())[file.stem]
    fit = load(file)
    np.testing.assert_allclose(predictions(fit), wanted, rtol=1e-8)
    assert "converged" in str((fit[0.2] if file.stem == "quantiles" else fit).summary())


@pytest.mark.parametrize("name", ["gam", "quantiles", "local"])
def test_rows_can_be_left_out(name, path):
    fit, y = load(HERE / "format-1" / f"{name}.gam"), rows()["count" if name == "local" else "y"]

    def holds_response():
        with zipfile.ZipFile(path) as file:
            return any(y[10:20].to_numpy(float).tobytes() in file.read(n) for n in file.namelist())

    fit.save(path)
    assert holds_response()
    bare = again(again(fit, path, rows=False), path)
    assert not holds_response()
    np.testing.assert_allclose(predictions(bare), predictions(fit), rtol=1e-12)
    with pytest.raises(DataError, match="saved without them"):
        bare.predict()


def test_what_a_fit_without_rows_can_and_cannot_do():
    bare, whole, new = *(load(HERE / "format-1" / f"{n}.gam") for n in ("bare", "gam")), rows()
    for method in "anova", "derivatives", "smooth_estimates", "vcov":
        pd.testing.assert_frame_equal(*(getattr(f, method)() for f in (bare, whole)))
    pd.testing.assert_frame_equal(*(f.predict(new, interval="prediction") for f in (bare, whole)))
    blank = [f.smooth_estimates(n=50)["estimate"].isna() for f in (bare, whole)]
    assert (blank[0] != blank[1]).mean() < 0.02
    for method in bare.residuals, bare.check, bare.influence, bare.concurvity, bare.simulate:
        with pytest.raises(DataError, match="saved without them"):
            method()


def test_own_code_is_named_and_given_again(path):
    @register("saved")
    class Saved(Bumps):
        pass

    code = {"functions": {"twice": lambda x: 2 * x}, "family": Mine()}
    fit = of_terms("s(x, bs='saved', k=5) + twice(z)", nei=Pairs(), **code)
    fit.save(path)
    assert_same(load(path, **code), fit, rows())
    for lacking, message in ("functions", "function 'twice'"), ("family", "a Mine"):
        with pytest.raises(StorageError, match=message):
            load(path, **code | {lacking: None})
    del BASES["saved"]
    with pytest.raises(StorageError, match="Register"):
        load(path, **code)


@independent_on_purpose
def test_a_loss_is_needed_only_to_evaluate_it(path):
    case = EVERY_CASE["loss"]
    fit = case.fit("s(x, k=5)")
    with pytest.raises(StorageError, match="your loss function"):
        _ = again(fit, path).cv_predictions
    assert load(path, family=case.family).cv_predictions.equals(fit.cv_predictions)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch, fault):
    def fail(*arguments, **keywords):
        raise fault

    path.write_bytes(b"the old file")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises((StorageError, KeyboardInterrupt)):
        fit.save(path)
    assert path.read_bytes() == b"the old file"
    assert list(path.parent.iterdir()) == [path]


def test_bad_paths(fit, tmp_path):
    for path in tmp_path, tmp_path / "no" / "folder", None, 3:
        for action in fit.save, load:
            with pytest.raises(StorageError):
                action(path)


def test_truncated_and_corrupted_files(fit, path):
    fit.save(path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for size in 0, 3, 100, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(StorageError, match="truncated|not a gamncv model"):
            load(path)
    for place in rng.integers(len(whole), size=100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            assert load(path).coef.equals(fit.coef)  # a byte that nothing reads
        except StorageError:
            continue


def rewrite(path, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, change(name, content))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"version": 3', '"version": 4', "newer gamncv"),
        ("gamncv model", "other", "not a gamncv model"),
        ('"$type": "gam"', '"$type": "os.system"', "damaged"),
        ('"fit":', '"predict":', "wrong fields"),
        ('"n": 119', '"n": 50', "do not fit the rows"),
    ],
)
def test_altered_files(fit, path, old, new, message):
    fit.save(path)
    rewrite(path, lambda name, content: content.replace(old.encode(), new.encode()))
    with pytest.raises(StorageError, match=message):
        load(path)


def test_loading_runs_no_pickle(fit, path):
    class Trap:
        def __reduce__(self):
            return (path.parent / "ran").mkdir, ()

    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(GamError, match="not a gamncv model"):
        load(path)
    np.save(path.parent / "trap.npy", np.array([Trap()]))
    fit.save(path)
    trap = (path.parent / "trap.npy").read_bytes()
    rewrite(path, lambda name, content: trap if name == "arrays/0.npy" else content)
    with pytest.raises(GamError, match="damaged"):
        load(path)
    assert not (path.parent / "ran").exists()


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(z, g, bs='sz', k=4)", {}),
        ("s(x, z, bs='ad', k=6, m=3)", {"sp": np.arange(1, 10)}),
        ("s(x, k=5)", {"H": np.ones((5, 5))}),
    ],
)
def test_a_loaded_fit_keeps_its_eigenvectors_where_lapack_gives_others(
    terms, options, tmp_path, monkeypatch
):
    (fit := of_terms(terms, method="REML", **options)).save(tmp_path / "fit.gam")
    wanted, eigh = (fit.ncv_score, fit.aic, *fit.variance_components()["std_dev"]), np.linalg.eigh

    def rounded_otherwise(M):
        values, vectors = eigh(M + 1e-15 * abs(M).max(initial=0))
        return values, vectors * (-1.0) ** np.arange(M.shape[-1])

    monkeypatch.setattr(np.linalg, "eigh", rounded_otherwise)
    again = load(tmp_path / "fit.gam")
    found = again.ncv_score, again.aic, *again.variance_components()["std_dev"]
    np.testing.assert_allclose(found, wanted, 1e-6)
