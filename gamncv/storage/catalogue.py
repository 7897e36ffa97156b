"""Everything of the package's own that a file may name.

A class is known by its subpackage and its name, and is stored as its fields. To rename either, or
to change the fields, is to change the format: raise `archive.VERSION`, and migrate older files.
"""

import dataclasses
from functools import cache
from importlib import import_module
from typing import Any

from gamncv.errors import ConvergenceWarning, GamWarning
from gamncv.nei.folds import Purpose

MODULES = {
    "correlation.curves": "Curve",
    "correlation.matrices": "Dense Isotropic Sparse Stationary",
    "criteria.methods": "Method",
    "families": "Beta Binomial Elf FixedNegativeBinomial FixedTweedie GEV Gamma GammaLSS Gaussian "
    "GaussianLSS InverseGaussian Multinomial NegativeBinomial Ordinal Poisson QuasiBinomial "
    "QuasiPoisson ScaledT Shash Tweedie ZeroInflatedPoisson",
    "fitting.constraints": "Constraints",
    "fitting.control": "Control",
    "fitting.coordinates": "Coordinates",
    "fitting.linalg": "Cholesky",
    "fitting.model": "Data Model",
    "fitting.newton": "Fit",
    "fitting.observed": "Observed",
    "fitting.omitted": "Omitted Outline",
    "fitting.problem": "Expansion",
    "fitting.search": "Optimum",
    "fitting.shard": "Census Shard",
    "formula.columns": "ColumnType",
    "formula.design": "Design PlacedPenalty Term",
    "formula.encoder": "Encoder",
    "formula.expressions": "Evaluator",
    "formula.parametric": "Coding Parametric",
    "formula.sample": "Sample",
    "formula.tree": "Call Constant Name",
    "formula.variables": "Variable",
    "inference.correlated": "CorrelatedPosterior",
    "inference.estimate": "Estimate Validation",
    "inference.goodness": "Goodness",
    "inference.posterior": "Covariance Posterior",
    "local.curves": "Curve",
    "local.predictor": "Predictor",
    "local.result": "LocalGAM",
    "local.terms": "Lo",
    "nei.automatic": "Auto Choice",
    "nei.convert": "Adjacency MgcvList",
    "nei.durations": "Duration",
    "nei.folds": "Folds",
    "nei.forecasts": "Forecast",
    "nei.partitions": "Groups KFold LeaveOneOut",
    "nei.regions": "Adjacent",
    "nei.rowsets": "RowSets",
    "nei.spatial": "Nearest Radius",
    "nei.union": "Union",
    "nei.windows": "Window",
    "parts": "Whole",
    "results.gam": "GAM",
    "results.quantiles": "Quantiles",
    "ridge.reduction": "Reduction",
    "ridge.result": "PenalizedFit",
    "smooths.adaptive": "Adaptive",
    "smooths.b_spline": "BSpline",
    "smooths.basis": "Penalty",
    "smooths.cubic_regression": "CubicRegression",
    "smooths.cyclic_cubic": "CyclicCubic",
    "smooths.cyclic_p_spline": "CyclicPSpline",
    "smooths.duchon": "Duchon",
    "smooths.factor_smooths": "Deviations RandomCurves",
    "smooths.gaussian_process": "Correlation GaussianProcess",
    "smooths.grouped": "ByLevel Factor Slope",
    "smooths.markov_field": "MarkovField Regions",
    "smooths.own": "Written",
    "smooths.p_spline": "PSpline",
    "smooths.piecewise": "Piecewise",
    "smooths.radial": "Polyharmonic Radial Stretched",
    "smooths.random_effect": "RandomEffect",
    "smooths.separated": "Separated",
    "smooths.shape": "Shape",
    "smooths.shrinkage": "ShrunkCubic ShrunkThinPlate",
    "smooths.smooth": "Smooth",
    "smooths.sphere": "Sphere Spherical",
    "smooths.tensor": "Products Tensor",
    "smooths.thin_plate": "ThinPlate",
    "smooths.views": "Renamed",
    "storage.own": "Described",
    "table": "Table",
}
FITS = ("results.GAM", "results.Quantiles", "ridge.PenalizedFit", "local.LocalGAM")

PLAIN_FIELDS = {
    "fitting.Cholesky": ("R",),
    "results.GAM": ("_estimate",),
    "results.Quantiles": ("_fits",),
    "table.Table": ("columns", "n"),
}
"""Of those that are neither dataclasses nor named tuples."""

REMEMBERED = {"inference.Estimate": ("goodness", "aic")}
"""Cached properties that are stored if they are known, since they need the rows."""

CONSTANTS: dict[str, Any] = {"GamWarning": GamWarning, "ConvergenceWarning": ConvergenceWarning}
CONSTANTS |= {str(purpose): purpose for purpose in Purpose}


@cache
def classes() -> dict[str, type]:
    """Imported on first use, since the fits among them import this package in order to save."""
    return {
        f"{module.split('.')[0]}.{name}": getattr(import_module(f"gamncv.{module}"), name)
        for module, names in MODULES.items()
        for name in names.split()
    }


def name_of(kind: type) -> str | None:
    name = ".".join([*kind.__module__.split(".")[1:2], kind.__name__])
    return name if classes().get(name) is kind else None


def fields_of(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return kind._fields if issubclass(kind, tuple) else PLAIN_FIELDS[str(name_of(kind))]
