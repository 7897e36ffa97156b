"""Folds that leave a level without data."""

import numpy as np
import pytest

from gamncv import GamWarning, NeighbourhoodError, gam, nei


@pytest.fixture
def panel(sim):
    j = np.arange(120)
    return sim.head(120).assign(
        **{
            name: np.array(list("abcdefghijklmnopqrst"))[code]
            for name, code in {"pupil": j // 6, "school": j // 24, "item": j % 6}.items()
        }
    )


@pytest.mark.parametrize(
    "term, rule",
    [
        ("s(pupil, bs='re')", nei.groups("pupil")),
        ("s(factor(pupil), z, bs='re')", nei.groups("school")),
        ("s(x, school, bs='fs', k=4)", nei.groups("school")),
        ("s(pupil, bs='re')", nei.window(5, by="pupil")),
    ],
)
def test_a_random_effect_of_the_groups_left_out_warns(panel, term, rule):
    with pytest.warns(GamWarning, match=r"NCV cannot estimate s\(.*method='REML'"):
        gam(f"y ~ {term}", panel, nei=rule)


@pytest.mark.parametrize(
    "term, options",
    [
        ("s(item, bs='re')", {"nei": nei.groups("pupil")}),
        ("s(school, bs='re')", {"nei": nei.groups("pupil")}),
        ("s(pupil, bs='re')", {"nei": nei.window(3, by="pupil")}),
        ("s(pupil, bs='re', sp=1)", {"nei": nei.groups("pupil")}),
        ("s(pupil, bs='re')", {"nei": nei.groups("pupil"), "method": "REML"}),
    ],
)
def test_an_effect_that_can_be_estimated_does_not(panel, term, options):
    assert "Warning" not in str(gam(f"y ~ {term}", panel, **options).summary())


def test_a_refusal_names_the_lone_level_even_if_it_is_the_baseline(panel):
    panel.loc[7, "item"] = "Alder"
    with pytest.raises(NeighbourhoodError, match="no other row has item = 'Alder'"):
        gam("y ~ x + item", panel)


def test_a_refusal_names_a_lone_combination(panel):
    panel = panel[(panel.school != "a") | (panel.item != "a") | (panel.index == 0)]
    with pytest.raises(NeighbourhoodError, match="school = 'a' and item = 'a'"):
        gam("y ~ school * item", panel)
