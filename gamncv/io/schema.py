"""The schema of a saved model: for each type in a file, its keys and the object that it becomes.

The names here are the format. To rename a class or an attribute, change only the right side of its
entry. A new key needs a default, for the files that lack it. Any other change needs a new version.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from gamncv import families
from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.correlation import matrices
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.structures import Structure
from gamncv.correlation.variances import VarianceFunction, VarianceModel
from gamncv.criteria.methods import Method
from gamncv.data.columns import ColumnType
from gamncv.data.table import Table
from gamncv.errors import ConvergenceWarning, GamWarning, StorageError
from gamncv.families.risk_sets import Baseline
from gamncv.fit.coordinates import Coordinates
from gamncv.fit.elimination import Elimination
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, TaylorExpansion
from gamncv.fit.rows import Counts, CovariateSummary, Dataset, OmittedRows, Partition
from gamncv.fit.search import Optimum
from gamncv.formula import design, parser
from gamncv.formula.expressions import Evaluator
from gamncv.formula.random_effects import Column
from gamncv.formula.variables import Encoder, Variable
from gamncv.inference.degrees_of_freedom import DegreesOfFreedom
from gamncv.inference.estimate import Estimate, Validation
from gamncv.inference.goodness import Goodness
from gamncv.inference.mixed import VarianceErrors
from gamncv.inference.posterior import CorrelatedPosterior, Posterior, Uncertainty
from gamncv.inference.significance import Test
from gamncv.io.own import Described, OwnCode, Placeholder, without_code
from gamncv.io.values import FORMS
from gamncv.linalg import bordered
from gamncv.linalg.constraints import Constraints
from gamncv.linalg.crossed import Crossed
from gamncv.linalg.dense import DenseCovariance, DenseFactor, DenseSymmetric
from gamncv.linalg.sparse import Blocks, Graph
from gamncv.nei import automatic, folds, partitions, series, spatial
from gamncv.nei.arguments import Duration
from gamncv.nei.rowsets import RowSets
from gamncv.nei.sites import Sites, Step
from gamncv.smooths import by_level, isotropic, markov_field, radial, tensor
from gamncv.smooths.basis import BASES, BUILT_IN, Penalty
from gamncv.smooths.own import OwnColumns
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.shape import Shape
from gamncv.smooths.smooth import Smooth
from gamncv.smooths.soap import Gridded
from gamncv.smooths.views import Renamed

C = TypeVar("C", bound=type)
Parts = dict[str, Any]

TYPE, ARRAY = "$type", "$array"


class Entry(NamedTuple):
    name: str
    parts: Callable[[Any], Parts]
    whole: Callable[[Parts], Any]


BY_CLASS: dict[type, Entry] = {}
BY_NAME: dict[str, Entry] = {}
FITS: set[type] = set()


def define(name: str, kind: type, parts: Callable[[Any], Parts], whole: Callable[..., Any]) -> None:
    BY_CLASS[kind] = BY_NAME[name] = Entry(name, parts, whole)


def record(name: str, kind: Any, keys: str = "") -> None:
    """A type with a key for each attribute. `keys` has "key", or "key=attribute" if they differ."""
    attributes = {pair.partition("=")[0]: pair.rpartition("=")[2] for pair in keys.split()}

    def whole(parts: Parts) -> Any:
        if not set(parts) <= set(attributes):
            raise ValueError(f"a {name} has the wrong fields")
        return _built(kind, {attributes[key]: value for key, value in parts.items()})

    define(name, kind, lambda x: {k: getattr(x, a) for k, a in attributes.items()}, whole)


def stored(name: str, keys: str, fit: bool = False) -> Callable[[C], C]:
    """`record` as a decorator, for classes that this module cannot import."""

    def add(kind: C) -> C:
        record(name, kind, keys)
        FITS.update([kind] * fit)
        return kind

    return add


def _built(kind: Any, values: Parts) -> Any:
    """A dataclass is built without its constructor, which reads and checks what users give."""
    if not dataclasses.is_dataclass(kind) or kind is RowSets:
        return kind(*values.values()) if hasattr(kind, "save") else kind(**values)
    for item in dataclasses.fields(kind):
        if item.name not in values and item.default is dataclasses.MISSING:
            raise ValueError(f"a {BY_CLASS[kind].name} has the wrong fields")  # type: ignore[index]
        values.setdefault(item.name, item.default)
    built = object.__new__(cast(Any, kind))
    vars(built).update(values)
    if isinstance(built, matrices.Sparse):
        built.matrix().check_format(full_check=True)
    return built


# Formulas, and the variables that they read.
record("name", parser.Name, "name")
record("constant", parser.Constant, "value text")
record("call", parser.Call, "function arguments keywords")
record("column", ColumnType, "kind timezone width levels_from_doubles=float_levels")
record("variable", Variable, "expression columns kind levels timezone width")
record("transforms", Evaluator, "learned=states functions revision")
record("inputs", Encoder, "columns=types transforms=evaluator variables offsets")
record(
    "design",
    design.Design,
    "formulas response coefficient_names=names terms predictors penalties sp_labels "
    "fixed_sp=sp_in_terms inputs=encoder offset_is_array correlated",
)

# Terms and their penalties.
record("term", design.Term, "label coefficients=columns predictors basis")
record("parametric", design.Parametric, "codings")
record("coding", design.Coding, "variable scheme suffixes contrasts")
record(
    "smooth",
    Smooth,
    "label variables by by_level=level size penalties null_dim functions specification=basis "
    "formula=predictor id fixed_sp=sp shape slope",
)
record("parametric column", Column, "term index")
record("correlated effects", design.CorrelatedEffects, "terms root sp")
record("penalty", Penalty, "label matrix=S rank scaling repeats")
record(
    "model penalty",
    design.PlacedPenalty,
    "label coefficients=columns matrix=S rank sp repeats powers",
)
record("shape", Shape, "slope curvature=bend")
record("tensor product", tensor.Tensor, "term margins by_values fixed centred point")
record("separable tensor product", tensor.SeparableTensor, "term margins full orders")
for _bs in sorted(BUILT_IN):
    _stretch = " axis_scales=stretch" * issubclass(BASES[_bs], radial.LowRank)
    record(f"{_bs} basis", BASES[_bs], "term variables k m xt linked" + _stretch)

# The functions that make a smooth's columns, with its constraint absorbed.
record(
    "piecewise polynomials", Piecewise, "variable breaks origins coefficients periodic combination"
)
record(
    "radial functions",
    radial.Radial,
    "variables kernel centre knots kernel_weights=delta trend_weights=alpha known_points=places "
    "known_values=values",
)
record("polyharmonic kernel", radial.Polyharmonic, "m power factor")
record("stretched kernel", radial.Stretched, "kernel axis_scales=stretch")
record("spherical kernel", isotropic.Spherical, "m")
record("correlation kernel", isotropic.CorrelationKernel, "kind range power")
record("products", tensor.Products, "margins combinations")
record("by level", by_level.ByLevel, "factors within combinations")
record("factor", by_level.Levels, "name levels")
record("regions", markov_field.Regions, "name levels term")
record("gridded functions", Gridded, "variables loops origin step values")
record("slope", by_level.Slope, "variables")
record("renamed", Renamed, "functions names")
record("own functions", OwnColumns, "basis knots combinations")

for _name, _kind, _keys in [
    ("gaussian", families.Gaussian, "link"),
    ("poisson", families.Poisson, "link"),
    ("binomial", families.Binomial, "link"),
    ("Gamma", families.Gamma, "link"),
    ("inverse.gaussian", families.InverseGaussian, "link"),
    ("quasipoisson", families.QuasiPoisson, "link"),
    ("quasibinomial", families.QuasiBinomial, "link"),
    ("negbin", families.FixedNegativeBinomial, "link theta"),
    ("nb", families.NegativeBinomial, "link theta"),
    ("Tweedie", families.FixedTweedie, "link p"),
    ("tw", families.Tweedie, "link theta a b"),
    ("betar", families.Beta, "link theta eps"),
    ("scat", families.ScaledT, "link theta min_df"),
    ("ocat", families.Ordinal, "link theta levels R"),
    ("multinom", families.Multinomial, "levels predictors"),
    ("gaulss", families.GaussianLSS, "link b"),
    ("gammals", families.GammaLSS, "link b"),
    ("gevlss", families.GEV, "link"),
    ("shash", families.Shash, "link b phiPen"),
    ("ziplss", families.ZeroInflatedPoisson, "link"),
    ("elf", families.Elf, "link qu lam seed"),
    ("quasi", families.QuasiLikelihood, "link variance=function"),
    ("cnorm", families.CensoredNormal, "link theta span"),
    ("clog", families.CensoredLogistic, "link theta span"),
    ("bcg", families.BoxCoxGaussian, "link theta span"),
    ("cpois", families.CensoredPoisson, "link span"),
    ("ziP", families.LinkedHurdle, "link theta b"),
    ("gumbls", families.GumbelLSS, "link b"),
    ("twlss", families.TweedieLSS, "link a b"),
    ("mvn", families.MultivariateNormal, "d"),
    ("gfam", families.GroupedFamilies, "families=fl"),
    ("cox.ph", families.CoxPH, "link baseline strata"),
]:
    record(f"{_name} family", _kind, _keys)
record("baseline hazard", Baseline, "strata times hazard variance slopes reference")

# Neighbourhoods and correlations.
record("leave one out", folds.LeaveOneOut)
record("window", series.Window, "h along by period cycles")
record("forecast", series.Forecast, "along horizon start gap")
record("length of time", Duration, "microseconds calendar text")
record("radius", spatial.Radius, "columns=axes by r metric")
record("nearest", spatial.Nearest, "columns=axes by k")
record("adjacent", spatial.Adjacent, "column nb by")
record("groups", partitions.Groups, "columns=names")
record("kfold", partitions.KFold, "k seed")
record("union", folds.Union, "left right")
record("intersection", folds.Intersection, "left right")
record("auto", automatic.Auto, "along columns=axes by metric average")
record("automatic choice", automatic.Choice, "asked reason warning dependence")
record(
    "dependence",
    automatic.Dependence,
    "processes periods between_series effective_n smooths averaged",
)
record("adjacency matrix", folds.Adjacency, "drop")
record("mgcv list", folds.MgcvList, "drop predict purpose spelling")
record("folds", folds.Folds, "drop predict n=_n purpose=_purpose")
record("row sets", RowSets, "starts=ptr rows")
record("own neighbourhoods", Described, "text columns=names")
define("purpose", folds.Purpose, lambda x: {"name": x.name}, lambda x: folds.Purpose[x["name"]])
record("semivariogram model", matrices.VariogramModel, "shape nugget sills=p ranges kappa alpha")
record("dense correlation", matrices.Dense, "label matrix=C")
record("sparse correlation", matrices.Sparse, "label values columns starts")
record("stationary correlation", matrices.Stationary, "label acf times=t")
record("isotropic correlation", matrices.Isotropic, "label model=curve points group")
record(
    "correlation structure",
    Structure,
    "kind coordinates by value fixed nugget p q nu text metric variance",
)
record("variance function", VarianceFunction, "kind covariate by value fixed text")
record("variance model", VarianceModel, "function strata centre spread design=A")
record("step", Step, "size dated exact")
record("sites", Sites, "points group step dated norm")
record(
    "error model",
    ErrorModel,
    "structure sites unconstrained=t root failure units largest columns latent variance",
)

# How the model was fitted.
record("method", Method, "name gamma robust correlation mixed nodes")
record("control", Control, "max_iterations max_newton tolerance memory progress prefer_smoother")
record("inequalities", Constraints, "matrix=A bounds=b")
record("reparameterization", Coordinates, "blocks kept log_det latent")
record("dense matrix", DenseSymmetric, "values=array")
record("cholesky factor", DenseFactor, "upper=R")
record("dense covariance", DenseCovariance, "root=L")
record("elimination", Elimination, "leading blocks crossed crossed_blocks")
record("layout", bordered.Layout, "leading border pattern")
record("blocks", Blocks, "sizes")
record("graph", Graph)
record("crossed blocks", Crossed, "first rest")
record("bordered matrix", bordered.BorderedSymmetric, "layout leading=D cross=B border=C low_rank")
define(
    "bordered factor",
    bordered.BorderedFactor,
    lambda factor: {"matrix": factor.H},
    lambda parts: parts["matrix"].nearest_factor(),
)
record("sandwich", bordered.Sandwich, "bread=H meat=M")
record("bordered covariance", bordered.BorderedCovariance, "sandwiches=parts weights root=L")
record("covariances", Uncertainty, "total sampling df clusters")
record("degrees of freedom", DegreesOfFreedom, "coefficients=columns variance=V errors=A")
record("errors of variances", VarianceErrors, "root coefficient_errors=moves")
record("test", Test, "ref_df statistic p_value denominator_df=df kind")
record("cross validation", Validation, "score indefinite_folds=indefinite")
record("goodness of fit", Goodness, "deviance deviance_explained r_squared share_below")
record("own code", Placeholder, "kind name details")

# The rows, or what stands for them.
record(
    "counts",
    Counts,
    "n zero_weight=weightless folds predicted fold_sizes correlated not_jackknife",
)
record("covariate summary", CovariateSummary, "values projection far")
record(
    "row summary", OmittedRows, "incomplete missing counts has_weights covariates=outlines ranges"
)


def _partition_parts(rows: Partition) -> Parts:
    table = rows.table
    return {
        "n": table.n,
        "variables": table.columns,
        "complete": table.complete,
        "index": table.index,
        "missing": table.missing,
        "response": rows.y,
        "weights": rows.w,
        "trials": rows.trials,
        "offset": rows.offset,
        "folds": rows.folds,
    }


def _partition(parts: Parts) -> Partition:
    n, listed = parts["n"], parts["folds"]
    # Compiled loops trust these positions.
    sound = len(listed.drop) == len(listed.predict) and len(parts["weights"]) == n
    for sets in listed.drop, listed.predict:
        sound &= sets.ptr[0] == 0 and sets.ptr[-1] == len(sets.rows) and sets.sizes.min() > 0
        sound &= sets.rows.min() >= 0 and sets.rows.max() < n
    if not sound:
        raise ValueError("the folds do not fit the rows")
    table = Table(parts["variables"], n, parts["complete"], parts["index"], parts["missing"])
    y, w, offset = parts["response"], parts["weights"], parts["offset"]
    return Partition(table, y, w, offset, listed, slice(0, n), parts.get("trials"))


define("rows", Partition, _partition_parts, _partition)


def _covariance_parts(estimate: Estimate) -> Parts:
    """With many groups, only that of the terms without many levels is written out."""
    if not estimate.model.elimination:
        return {"root": estimate.root()}
    columns = estimate.model.matrix.dense_columns
    return {"root": estimate.coefficient_covariance().root(columns), "coefficients": columns}


def _estimate_parts(estimate: Estimate) -> Parts:
    model, optimum, posterior = estimate.model, estimate.optimum, estimate.posterior
    fit, known, data = optimum.fit, vars(estimate), model.data
    correlated = None
    if isinstance(posterior, CorrelatedPosterior):
        correlated = {"M": posterior.M, "spent": posterior.spent, "optimism": posterior.optimism}
    return {
        "design": model.design,
        "family": model.family,
        "family_parameters": model.family.parameters(estimate.theta),
        "coefficients": estimate.beta,
        "covariance": {"kind": estimate.default_covariance} | _covariance_parts(estimate),
        "sp": fit.sp,
        "errors": model.errors,
        "found_errors": model.found_errors,
        "correlation_parameters": model.errors.parameters() if model.errors else {},
        "statistics": {
            "n": posterior.n,
            "edf": float(posterior.edf.sum()),
            "scale": float(posterior.scale),
            "scale_estimated": posterior.scale_estimated,
            "criterion": estimate.criterion_name,
            "score": float(optimum.score),
            "iterations": optimum.iterations,
            "failure": optimum.failure,
            "met_undefined_score": optimum.met_undefined,
            "lower_minimum": optimum.lower_minimum,
            "cross_validation": estimate.validation,
            "tests": estimate.tests,
            "goodness": known.get("goodness"),
            "aic": known.get("aic"),
            "loglik": known.get("loglik"),
        },
        "warnings": [[text, kind is ConvergenceWarning] for text, kind in estimate.warnings],
        "overlooked": estimate.overlooked,
        "arguments": {
            "method": estimate.method,
            "control": estimate.control,
            "sp": model.sp,
            "scale": model.scale,
            "nei": model.nei,
            "nei_given": model.nei_given,
            "nei_choice": model.choice,
            "weights_column": model.weights_column,
            "memory": model.memory,
            "inequalities": model.constraints,
            "elimination": model.elimination,
            "min_sp": model.min_sp,
        },
        "rows": data if isinstance(data, OmittedRows) else data.whole,
        "coordinates": {} if isinstance(data, OmittedRows) else data.places,
        "columns": {} if isinstance(data, OmittedRows) else data.sources,
        "working": {
            "reparameterization": estimate.coordinates,
            "coefficients": fit.beta,
            "family_parameters": fit.at.theta,
            "searched_parameters": optimum.theta,
            "loss": fit.at.value,
            "gradient": fit.at.gradient,
            "hessian": fit.at.hessian,
            "dispersion": fit.at.dispersion,
            "penalty": fit.S,
            "penalized_hessian": fit.H,
            "converged": fit.converged,
            "active_constraints": fit.active,
            "posterior_mean": posterior.beta,
            "prior_precision": posterior.S,
            "information": posterior.information,
            "precision": posterior.precision,
            "covariances": estimate.covariances,
            "satterthwaite": posterior.satterthwaite,
            "correlated": correlated,
            "variance_errors": known.get("variance_errors"),
        },
    }


def _estimate(parts: Parts) -> Estimate:
    """From `working`, which the coefficients and the covariance were computed from."""
    given, found, working = parts["arguments"], parts["statistics"], parts["working"]
    data = parts["rows"]
    if isinstance(data, Partition):
        data = replace(
            Dataset.in_memory(data), places=parts["coordinates"], sources=parts.get("columns", {})
        )
    model = Model(
        *(parts["design"], data, parts["family"], given["sp"], given["scale"], given["nei"]),
        *(given["nei_given"], given["weights_column"], given["memory"], given["nei_choice"]),
        *(given["inequalities"], parts.get("errors")),
        elimination=given.get("elimination"),
        min_sp=given.get("min_sp"),
        found_errors=parts.get("found_errors"),
    )
    beta, S, active = working["coefficients"], working["penalty"], working["active_constraints"]
    at = TaylorExpansion(beta, *(working[key] for key in _EXPANSION))
    optimum = Optimum(
        Fit(at, parts["sp"], S, working["penalized_hessian"], working["converged"], active),
        *(working["searched_parameters"], found["score"], found["iterations"], found["failure"]),
        *(found["met_undefined_score"], at.hessian, found.get("lower_minimum")),
    )
    posterior = (Posterior if working["correlated"] is None else CorrelatedPosterior)(
        *(working.get("posterior_mean", beta), working.get("prior_precision", S)),
        *(working["information"], working["precision"]),
        *(found["n"], found["scale"], found["scale_estimated"], active),
        working.get("satterthwaite"),
        working["reparameterization"].latent,
        **working["correlated"] or {},
    )
    estimate = Estimate(
        *(model, given["method"], given["control"], working["reparameterization"]),
        *(optimum, posterior, found["criterion"], found["cross_validation"]),
        working["covariances"],
        [(text, ConvergenceWarning if bad else GamWarning) for text, bad in parts["warnings"]],
        dict(found.get("tests", {})),
        parts.get("overlooked"),
    )
    vars(estimate).update(
        {key: found[key] for key in ("goodness", "aic", "loglik") if found.get(key) is not None}
    )
    if working.get("variance_errors") is not None:
        vars(estimate)["variance_errors"] = working["variance_errors"]
    return estimate


_EXPANSION = "family_parameters", "loss", "gradient", "hessian", "dispersion"
define("estimate", Estimate, _estimate_parts, _estimate)


@dataclass
class Writer:
    """Text, finite numbers, booleans, None, sequences and dicts by name stand for themselves."""

    arrays: list[Array] = field(default_factory=list)
    _numbers: dict[int, int] = field(default_factory=dict)
    _triples: dict[int, tuple[Any, list[Any]]] = field(default_factory=dict)
    """A sparse matrix may be met many times, and its arrays are written once."""

    def write(self, value: Any, label: bool = False) -> Any:
        """A row's `label` of an unknown type is written as its text."""
        if type(value) in (str, int, bool, type(None)) or type(value) is float and isfinite(value):
            return value
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            if id(value) not in self._numbers:  # the list keeps it, so no other takes its id
                self._numbers[id(value)] = len(self.arrays)
                self.arrays.append(value)
            return {ARRAY: self._numbers[id(value)]}
        value = without_code(value, BY_CLASS)
        if entry := BY_CLASS.get(type(value)):
            return {TYPE: entry.name} | self.write(entry.parts(value))
        if isinstance(value, list | tuple):
            return [self.write(item, label) for item in value]
        if isinstance(value, Mapping) and all(type(k) is str and k[:1] != "$" for k in value):
            return {key: self.write(item, label) for key, item in value.items()}
        if sparse.issparse(value) and id(value) not in self._triples:
            self._triples[id(value)] = value, [*FORMS["sparse"].parts(value)]
        if id(value) in self._triples:
            return {TYPE: "sparse", "parts": self.write(self._triples[id(value)][1])}
        for name, form in FORMS.items():
            if isinstance(value, form.kind):
                return {
                    TYPE: name,
                    "parts": self.write([*form.parts(value)], label or "index" in name),
                }
        if label or isinstance(value, str):
            return str(value)
        raise StorageError(
            f"The fit holds a {type(value).__name__}, which a file without code cannot. Write a "
            "basis as a SimpleBasis and give options as numbers, text or arrays; or use pickle."
        )


@dataclass
class Reader:
    arrays: list[Array]
    code: OwnCode
    _seen: dict[int, Any] = field(default_factory=dict)
    """A migrated document may hold one object in many places, and it is built only once."""

    def read(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.read, value))
        if not isinstance(value, dict):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = self._object(value)
        return self._seen[id(value)]

    def _object(self, value: Parts) -> Any:
        if ARRAY in value:
            return self.arrays[value[ARRAY]]
        parts = {key: self.read(item) for key, item in value.items() if key != TYPE}
        if TYPE not in value:
            return parts
        if value[TYPE] in FORMS:
            return FORMS[value[TYPE]].whole(*parts["parts"])
        found = BY_NAME[value[TYPE]].whole(parts)
        return self.code.for_placeholder(found) if isinstance(found, Placeholder) else found
