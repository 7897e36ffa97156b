"""Example data, installed with the package. Their credits are in `CREDITS.md` beside this."""

from importlib.resources import files

import pandas as pd

from gamncv.errors import GamError

__all__ = ["load"]

_DATE_COLUMNS: dict[str, list[str]] = {
    "ames": [],
    "laguardia": ["time"],
    "ozone": [],
    "seattle": ["date"],
    "toledo": [],
    "wages": [],
}


def load(name: str) -> pd.DataFrame:
    """Load a fresh copy of an example data set.

    Parameters
    ----------
    name : {"ames", "laguardia", "ozone", "seattle", "toledo", "wages"}
        "ames" has sales of houses in Ames, Iowa (De Cock 2011). "laguardia" has hourly departures,
        delays and rain at a New York airport in 2013 (US Bureau of Transportation Statistics).
        "ozone" has daily ozone and weather in Los Angeles in 1976 (Breiman and Friedman 1985).
        "seattle" has daily weather in Seattle from 2012 to 2015 (NOAA). "toledo" counts houses, and
        those built before 1950, on a grid over Lucas County, Ohio (the county's auditor). "wages"
        follows 545 young American men from 1980 to 1987 (Vella and Verbeek 1998).

    Returns
    -------
    pandas.DataFrame
        The data. The page on the data sets (data/README.md) describes the columns.

    Examples
    --------
    >>> from gamncv import datasets
    >>> datasets.load("ozone").shape
    (330, 10)
    """
    if not isinstance(name, str) or name not in _DATE_COLUMNS:
        names = ", ".join(map(repr, _DATE_COLUMNS))
        raise GamError(f"There is no data set {name!r}. Use one of {names}.")
    with (files("gamncv") / "datasets" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, parse_dates=_DATE_COLUMNS[name])
