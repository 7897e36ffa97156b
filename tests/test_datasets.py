import pandas as pd
import pytest

from gamncv import datasets
from gamncv.errors import GamError


def test_seattle_has_every_day_of_four_years():
    data = datasets.load("seattle")
    assert list(data["date"]) == list(pd.date_range("2012-01-01", "2015-12-31"))
    assert list(data["day"]) == list(range(1461))
    assert (data["doy"] == data["date"].dt.day_of_year).all()
    assert (data["wet"] == (data["precipitation"] > 0)).all()


def test_ozone_is_numeric_and_complete():
    data = datasets.load("ozone")
    assert data.select_dtypes("number").dropna().shape == (330, 10)


def test_wages_is_a_balanced_panel_and_ames_is_complete():
    assert datasets.load("wages").groupby("person").size().tolist() == [8] * 545
    assert datasets.load("ames").dropna().shape == (2425, 7)


def test_laguardia_has_every_hour_of_five_months():
    data = datasets.load("laguardia")
    assert list(data["time"]) == list(pd.date_range("2013-05-01", "2013-09-30 23:00", freq="h"))
    assert data["delayed"].between(0, data["flights"]).all()
    assert data.isna().sum().sum() == data["rain"].isna().sum() == 6


def test_toledo_counts_every_house_once_on_a_grid():
    data = datasets.load("toledo")
    assert data["houses"].sum() == 25357
    assert data["old"].between(0, data["houses"]).all()
    assert (data[["east", "north"]] % 0.5 == 0.25).all(axis=None)
    assert not data.duplicated(["east", "north"]).any()


def test_changing_a_frame_does_not_change_the_next():
    data = datasets.load("ozone")
    data["O3"] = 0
    assert datasets.load("ozone")["O3"].min() > 0


@pytest.mark.parametrize("name", ["cairo", "seattle.csv", "", None, ["ozone"]])
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(
        GamError, match="'ames', 'laguardia', 'ozone', 'seattle', 'toledo', 'wages'"
    ):
        datasets.load(name)
