"""Neighbourhoods: which rows cross validation leaves out in order to predict which.

A builder such as `window(7, along="day")` is a description. It becomes `Folds` once it meets
the data, so it stays right when rows are unsorted or incomplete.
"""

from gamncv.nei.automatic import auto
from gamncv.nei.folds import Folds, Neighbourhood
from gamncv.nei.partitions import groups, kfold
from gamncv.nei.series import forecast, window
from gamncv.nei.spatial import adjacent, nearest, radius

__all__ = [
    "Folds",
    "Neighbourhood",
    "adjacent",
    "auto",
    "forecast",
    "groups",
    "kfold",
    "nearest",
    "radius",
    "window",
]
