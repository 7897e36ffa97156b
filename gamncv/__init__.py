"""Generalized additive models with fast neighbourhood cross validation."""

from gamncv import datasets, families, nei
from gamncv.api import gam, quantiles
from gamncv.errors import (
    ConvergenceWarning,
    DataError,
    FitError,
    FormulaError,
    GamError,
    GamWarning,
    NeighbourhoodError,
    StorageError,
)
from gamncv.fitting.control import Control
from gamncv.local import LocalGAM, local_gam
from gamncv.results.check import Check
from gamncv.results.compare import compare
from gamncv.results.draw import draw
from gamncv.results.gam import GAM
from gamncv.results.quantiles import Quantiles
from gamncv.results.semivariogram import Semivariogram
from gamncv.results.summary import Summary
from gamncv.ridge import PenalizedFit, nonlinear_fit, penalized_fit
from gamncv.selection import backward
from gamncv.storage import load
from gamncv.variography import semivariogram

__version__ = "0.1.0"

__all__ = [
    "GAM",
    "Check",
    "Control",
    "ConvergenceWarning",
    "DataError",
    "FitError",
    "FormulaError",
    "GamError",
    "GamWarning",
    "LocalGAM",
    "NeighbourhoodError",
    "PenalizedFit",
    "Quantiles",
    "Semivariogram",
    "StorageError",
    "Summary",
    "backward",
    "compare",
    "datasets",
    "draw",
    "families",
    "gam",
    "load",
    "local_gam",
    "nei",
    "nonlinear_fit",
    "penalized_fit",
    "quantiles",
    "semivariogram",
]


def __getattr__(name: str) -> object:
    """`gamncv.sklearn` is imported on first use: scikit-learn is optional, and slow to load."""
    if name != "sklearn":
        raise AttributeError(f"module 'gamncv' has no attribute {name!r}")
    import importlib

    return importlib.import_module("gamncv.sklearn")
