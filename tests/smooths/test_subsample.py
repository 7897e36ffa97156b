import pytest

from gamncv.smooths.radial import r_sample, r_text


@pytest.mark.parametrize(
    "n, expected",
    [(2500, [1017, 679, 2177, 930, 1533]), (100_000, [24388, 59521, 43307, 69586, 11571])],
)
def test_sample_is_that_of_r(n, expected):
    """From `set.seed(1); sample(n, 5)`."""
    assert (r_sample(n, 5) + 1).tolist() == expected


@pytest.mark.parametrize(
    "text",
    ["0", "-0.25", "1e+05", "10000", "1200000", "100000.5", "1e-04", "0.00012", "-1.234e-05"],
)
def test_numbers_are_written_as_by_r(text):
    assert r_text(float(text)) == text


def test_numbers_are_cut_to_15_digits():
    assert (r_text(0.1 + 0.2), r_text(1 / 3)) == ("0.3", "0.333333333333333")
