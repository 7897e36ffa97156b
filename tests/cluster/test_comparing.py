"""What a fit to a Dask frame can say of its terms, and what it must refuse."""

import dask.dataframe as dd
import pytest
from distributed import Client
from pandas.testing import assert_frame_equal

from gamncv import DataError, backward, compare, gam, local_gam


def test_terms_are_judged_on_a_cluster_but_rows_are_not(sim):
    formula, options = "y ~ g + noise + s(x, bs='cr', k=6, sp=3)", {"keep": "g", "alpha": 1e-4}
    local, steps = backward(formula, sim, method="REML", **options)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        spread, same = backward(formula, dd.from_pandas(sim, 2), method="REML", **options)
        assert_frame_equal(same, steps)
        assert_frame_equal(spread.anova(), local.anova())
        assert_frame_equal(spread.concurvity(), local.concurvity())
        for refused in spread.influence, lambda: compare(local, spread):
            with pytest.raises(DataError, match="stay on the cluster"):
                refused()
        gaps = dd.from_pandas(sim.assign(noise=sim.noise.shift()), 2)
        with pytest.raises(DataError, match=r"dropna\(subset=\['noise'\]\)"):
            backward("y ~ noise", gaps, method="REML")
    assert len(steps) == 2
    assert gam(steps["formula"][1], sim, method="REML").edf == local.edf


def test_effects_of_a_constrained_fit_on_a_cluster_are_those_in_memory(sim):
    formula = "y ~ s(x, k=6, sp=3, bs='cr') + s(z, k=6, sp=3, shape='increasing')"
    local, frame = gam(formula, sim, method="REML"), dd.from_pandas(sim, 2)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        spread = gam(formula, frame, method="REML")
    for ask in lambda f: f.derivatives(simultaneous=True), lambda f: f.smooth_samples(draws=3):
        assert_frame_equal(ask(spread), ask(local), atol=1e-6)
    for refused in lambda: spread.fitted_samples(frame), lambda: local_gam("y ~ lo(x)", frame):
        with pytest.raises(DataError, match=r"a Dask frame\. Call \.compute"):
            refused()
