"""Files that earlier releases wrote open whole, and give what they gave then."""

import json
from functools import cache

import numpy as np
import pytest

from gamncv import GamError, load
from tests.io.corpus import code, data, results
from tests.io.models import HERE
from tests.support import independent_on_purpose

FILES = sorted(HERE.glob("format-*/corpus/*.gam"))


@cache
def stored(folder):
    return json.loads((folder / "results.json").read_text())


@pytest.mark.filterwarnings("ignore:.*they have no intervals", "ignore:.*the fit never saw")
@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parts[-3]}-{file.stem}")
def test_a_saved_model_gives_its_results(file):
    fit, wanted = load(file, **code(file.stem)), dict(stored(file.parent)[file.stem])
    assert repr(fit) == wanted.pop("repr")
    found = results(fit)
    for name, value in wanted.items():
        if value is not None:
            # The AIC of a REML fit rests on differences of gradients, which magnify rounding.
            # Rounding also chose between two forms of the test of an unpenalized smooth.
            tolerance = {"aic": 1e-4, "anova": 1e-5}.get(name, 1e-6)
            if name == "anova" and file.stem in ("basis-matrix", "basis-matrix-bare"):
                # This term's fractional rank falls beside two directions of equal variance.
                # Rounding chooses between those, which moves the p-value in its fourth digit.
                assert found[name][0].pop() == pytest.approx(value[0][-1], abs=1e-3)
                value = [value[0][:-1]]
            np.testing.assert_allclose(found[name], value, tolerance, 1e-9, err_msg=name)


@independent_on_purpose
@pytest.mark.parametrize("name", ["dated", "rho", "options", "nei-window", "soap", "cox-late"])
def test_a_saved_call_gives_the_same_fit(name):
    fit = load(HERE / "format-3" / "corpus" / f"{name}.gam")
    np.testing.assert_allclose(fit.update(data=data()).fitted, fit.fitted, 1e-3, 1e-4)


def test_an_earlier_format_has_no_call_to_repeat():
    with pytest.raises(GamError, match="formats 1 and 2"):
        load(HERE / "format-2" / "corpus" / "ar1.gam").update(data=data())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_file_gives_means_and_slopes(version):
    fit = load(HERE / f"format-{version}" / "corpus" / "nei-window.gam")
    rows = data()[fit.fitted.notna()]
    np.testing.assert_allclose(fit.average()["estimate"], fit.fitted.mean())
    up, down = (fit.predict(rows.assign(x=rows["x"] + h)).mean() for h in (1e-5, -1e-5))
    np.testing.assert_allclose(fit.slopes("x")["estimate"], (up - down) / 2e-5, 1e-5)
