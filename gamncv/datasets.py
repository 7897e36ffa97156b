"""Example data, installed with the package. Their credits are in `data/CREDITS.md` beside this."""

from importlib.resources import files

import pandas as pd

from gamncv.errors import GamError

__all__ = ["load"]

_DATE_COLUMNS: dict[str, list[str]] = {"ozone": [], "seattle": ["date"]}


def load(name: str) -> pd.DataFrame:
    """A fresh copy of an example data set.

    - "seattle": daily weather in Seattle from 2012 to 2015 (NOAA).
    - "ozone": daily ozone and weather in Los Angeles in 1976 (Breiman and Friedman 1985).

    >>> load("ozone").shape
    (330, 10)
    """
    if not isinstance(name, str) or name not in _DATE_COLUMNS:
        names = " or ".join(map(repr, _DATE_COLUMNS))
        raise GamError(f"There is no data set {name!r}. Use {names}.")
    with (files("gamncv") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, parse_dates=_DATE_COLUMNS[name])
