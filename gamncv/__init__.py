"""Generalized additive models with fast neighbourhood cross validation."""

from gamncv import datasets, families, nei
from gamncv.api import gam, quantiles
from gamncv.control import Control
from gamncv.criteria.own import SimpleCriterion, TrialFit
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
from gamncv.extras.lags import lags
from gamncv.extras.local import LocalGAM, local_gam
from gamncv.extras.penalized import PenalizedFit, nonlinear_fit, penalized_fit
from gamncv.extras.selection import backward
from gamncv.extras.semivariogram import Semivariogram, semivariogram
from gamncv.io import load
from gamncv.many import gam_many
from gamncv.mgcv_calls import bam, gamm
from gamncv.nei.automatic import Dependence
from gamncv.results.backtest import Backtest, backtest
from gamncv.results.checks import Check
from gamncv.results.compare import compare
from gamncv.results.draw import draw
from gamncv.results.fits import Fits
from gamncv.results.gam import GAM
from gamncv.results.quantiles import Quantiles
from gamncv.results.stretches import stretches
from gamncv.results.summary import Summary
from gamncv.results.survival import split_follow_up

__version__ = "0.3.0"

__all__ = [
    "GAM",
    "Backtest",
    "Check",
    "Control",
    "ConvergenceWarning",
    "DataError",
    "Dependence",
    "FitError",
    "Fits",
    "FormulaError",
    "GamError",
    "GamWarning",
    "LocalGAM",
    "NeighbourhoodError",
    "PenalizedFit",
    "Quantiles",
    "Semivariogram",
    "SimpleCriterion",
    "StorageError",
    "Summary",
    "TrialFit",
    "backtest",
    "backward",
    "bam",
    "compare",
    "datasets",
    "draw",
    "families",
    "gam",
    "gam_many",
    "gamm",
    "lags",
    "load",
    "local_gam",
    "nei",
    "nonlinear_fit",
    "penalized_fit",
    "quantiles",
    "semivariogram",
    "split_follow_up",
    "stretches",
]


def __getattr__(name: str) -> object:
    """`gamncv.sklearn` is imported on first use: scikit-learn is optional, and slow to load."""
    if name != "sklearn":
        raise AttributeError(f"module 'gamncv' has no attribute {name!r}")
    import importlib

    return importlib.import_module("gamncv.sklearn")
