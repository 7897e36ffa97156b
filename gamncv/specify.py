"""From `gam()`'s arguments to a checked model. Strings become objects here, and only here."""

import inspect
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamncv.arguments import MgcvArguments, numbers
from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.new_sites import site_columns
from gamncv.correlation.slips import slips_in_errors
from gamncv.correlation.structures import INDEPENDENT, Structure, as_structure
from gamncv.correlation.variances import VarianceModel, as_variance
from gamncv.criteria.integration import settled_nodes
from gamncv.criteria.methods import Method
from gamncv.data.frames import as_series, find_column
from gamncv.errors import (
    DataError,
    FitError,
    GamError,
    NeighbourhoodError,
    brief,
    suggestion,
    warn,
)
from gamncv.families import Binomial, Family, Gaussian, MultivariateNormal
from gamncv.families.exponential import Exponential, has_density
from gamncv.fit.elimination import FEWEST, Elimination
from gamncv.fit.model import Model
from gamncv.fit.response import read_variables
from gamncv.fit.rows import CHUNK_ROWS, Dataset, Partition
from gamncv.formula import Design, Request, as_frame, is_dask
from gamncv.formula.reading import learn_design
from gamncv.formula.slips import warn_of_slips
from gamncv.formula.survival import with_strata
from gamncv.formula.variables import Encoder, columns_of
from gamncv.linalg.crossed import require_crossed
from gamncv.nei import Neighbourhood
from gamncv.nei.automatic import Auto, places
from gamncv.nei.folds import LeaveOneOut, as_neighbourhood
from gamncv.reuse import reused
from gamncv.runtime import capacity, report_stage, require_memory, require_room, share_cores
from gamncv.smooths.checks import is_finite


def refuse_others(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """For the keywords that a function gathers as `unknown`."""
    for name in arguments:
        known = [key for key in inspect.signature(function).parameters if key != "unknown"]
        raise GamError(f"{function.__name__}() has no argument {name!r}. {suggestion(name, known)}")


def as_probabilities(qu: Any) -> list[float]:
    """The distinct ones, in the order given."""
    values = np.array(list(qu) if isinstance(qu, Set) else qu, object).ravel().tolist()
    if not values:
        raise GamError("qu is empty. List the probabilities to fit, such as [0.1, 0.5, 0.9].")
    for value in values:
        if not (is_finite(value) and 0 < value < 1):
            raise GamError(
                f"qu must list probabilities between 0 and 1, such as [0.1, 0.5, 0.9], but it has "
                f"{brief(value)}."
            )
    return list(dict.fromkeys(map(float, values)))


def check_sp(sp: Any) -> None:
    """What can be said of it before the bases are built."""
    try:
        np.array(list(sp.values()) if isinstance(sp, Mapping) else sp, float)
    except (TypeError, ValueError, OverflowError):
        raise GamError(
            f"sp={brief(sp)} does not fit the model. Give numbers, in a list or in a dict by "
            "label, with -1 for any that is to be estimated."
        ) from None


def as_sp(sp: Any, labels: Sequence[str], in_terms: Sequence[float]) -> Array:
    """One number for each label, negative where it is to be estimated.

    A term's own sp overrides the argument, which may also skip those, as mgcv's fits do.
    """
    own = np.array(in_terms, float)
    if sp is None:
        return own
    wanted = f"one number for each of {list(labels)}, with -1 for any that is to be estimated"
    if isinstance(sp, pd.Series) and set(sp.index) == set(labels):
        sp = sp.to_dict()
    if isinstance(sp, Mapping):
        if unknown := [key for key in sp if key not in labels]:
            raise GamError(f"sp names {unknown[0]!r}, which the model lacks. Give {wanted}.")
        sp = [sp.get(label, -1.0) for label in labels]
    try:
        values = np.array(sp, float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        values = np.array([np.nan])
    if values.shape == ((own < 0).sum(),):
        values, given = own.copy(), values
        values[own < 0] = given
    if values.shape != own.shape or not np.isfinite(values).all():
        raise GamError(f"sp={sp!r} does not fit the model. Give {wanted}.")
    return np.where(own < 0, values, own)


def check_scale(scale: Any) -> None:
    if scale is not None and not is_finite(scale):
        raise GamError(f"scale must be a number, not {brief(scale)}. Leave it out for the default.")


def as_scale(scale: Any, family: Family, method: Method) -> float | None:
    """phi if it is known. As in mgcv, a positive `scale` fixes it and a negative one frees it."""
    check_scale(scale)
    if not scale:
        return 1.0 if family.known_scale else None
    if family.known_scale and not (method.name in ("GCV", "GACV") or method.correlated):
        if scale != 1:
            warn(
                f"Under {method.name} the {family.name} family has a scale of 1, so scale={scale} "
                "is not used. For overdispersion use a quasi family or nb."
            )
        return 1.0
    return float(scale) if float(scale) > 0 else None


def takes_process(family: Family) -> bool:
    return family.K == 1 and family.additive and has_density(family)


def check_structure(
    structure: Structure, family: Family, method: Method, nei: Any, data: Any
) -> None:
    use_ncv = f"{structure.as_ncv}, which needs no model of the correlation"
    if structure.variance and not family.quadratic:
        raise GamError(
            f"{structure.variance!r} needs a Gaussian response with the identity link, and this "
            f"one is {family.name} with the {', '.join(family.link_names)} link, whose variance "
            "follows its mean. Leave it out, or use a family such as gaulss, gammals or twlss."
        )
    if structure.kind == INDEPENDENT and (method.name not in ("REML", "ML") or nei is not None):
        raise GamError(
            f"{structure!r} is for method='REML' or 'ML', without nei=. Under NCV, model the "
            "variance with family='gaulss'."
        )
    if not takes_process(family):
        raise GamError(
            f"{structure!r} needs a family with one linear predictor and a likelihood for each "
            f"row, such as gaussian, poisson, binomial or nb, and {family.name} is not one. Use "
            f"{use_ncv}."
        )
    if method.name not in ("REML", "ML"):
        raise GamError(
            f"{structure!r} is for method='REML' or 'ML', not {method.name}. Use one of those, or "
            f"else {use_ncv}."
        )
    if nei is not None:
        raise GamError(
            f"{structure!r} and nei= are two ways to allow for correlation. Give only one of them."
        )
    if is_dask(data):
        raise DataError(
            f"{structure!r} needs the rows in memory, but the data are a Dask frame. Pass "
            "data.compute(), or use method='NCV' with nei=nei.window(...)."
        )


def check_latent_link(structure: Structure, family: Family, y: Array) -> None:
    """A row's effect takes its mean to the response, which some links reach at a finite edge."""
    link = family.link_names[0]
    at_zero = link in ("identity", "sqrt") and isinstance(family, Exponential) and (y == 0).any()
    at_one = link in ("identity", "log") and isinstance(family, Binomial) and (y == 1).any()
    if (at_zero and not isinstance(family, Gaussian)) or at_one:
        raise GamError(
            f"The latent process of {structure!r} would take the {link} link of {family.name} out "
            f"of its range, where the response is {int(at_one)}. Use the family's default link."
        )


def read_errors(
    structure: Structure, frame: pd.DataFrame, rows: Partition, latent: bool, centred: bool
) -> ErrorModel:
    """A variance function is `centred` unless the scale is known."""
    sites = structure.sites(frame, rows.table.complete).take(rows.weighted)
    columns = site_columns(structure, frame, np.flatnonzero(rows.used))
    asked, fitted = structure.variance, np.ones(len(columns))  # until there is a fit
    variance = VarianceModel.of(asked, columns, fitted, centred) if asked else None
    return ErrorModel.of(structure, sites, columns, latent, variance)


def eliminated(design: Design, rows: Dataset, errors: ErrorModel | None) -> Elimination | None:
    shaped = [term.label for term in design.terms if term.smooth and term.smooth.shape]
    if shaped and errors and errors.latent:
        raise GamError(
            f"The shape of {shaped[0]} cannot be held beside a latent process. Leave the shape "
            f"out, or use {errors.structure.as_ncv}."
        )
    if design.fixed_penalty or shaped:
        return None
    if errors is None or not errors.correlated:
        return Elimination.of(design, rows.table)
    return Elimination.of(design, rows.whole.in_fit.table, errors)


MOST_SLOPES = 4e7
"""Smoothing parameters times coefficients: the search holds a few arrays of that size."""
DERIVATIVE_BYTES = 24
"""For each third derivative at each row of a chunk, with the Taylor polynomials that yield it."""


def check_size(model: Model, method: Method) -> None:
    design = model.design
    p, m, width = len(design.names), len(model.sp), model.width
    what = "The model"
    if model.elimination:
        what = "Apart from the terms of its largest factor, the model"
        if (crossed := model.elimination.crossed) is not None:
            require_crossed(len(crossed))
            what, width = "Apart from its crossed random terms, the model", width - len(crossed)
    elif p - len(model.matrix.dense_columns) >= FEWEST:
        cause = (
            method.name
            if method.correlated
            else "a shape, H, cox.ph, or a moving average or nugget in errors that span the groups"
        )
        what = f"With {cause}, groups cannot be eliminated one by one. So the model"
    require_room(what, width, beside=p - width + model.latent * model.data.n)
    require_memory(
        f"The third derivatives of {model.family.K} linear predictors",
        DERIVATIVE_BYTES * model.family.K**3 * min(model.data.n, CHUNK_ROWS),
        "Merge some categories of the response.",
    )
    if m * p > MOST_SLOPES:
        raise FitError(
            f"The model has {m:,} smoothing parameters for {p:,} coefficients, and their product "
            f"may be at most {MOST_SLOPES:,.0f}. Let the levels of a factor share one, with id=1 "
            "in the term or with bs='fs'."
        )
    if any((model.sp[part.owners] == 0).any() for part in design.unstructured()):
        raise GamError("Correlated random effects cannot have an sp of zero. Give -1 for it.")
    least = np.zeros(m) if model.min_sp is None else model.min_sp
    for penalty in design.penalties:
        own = penalty.owners
        if penalty.powers is not None and (not model.sp[own].all() or least[own].any()):
            raise GamError(
                f"The L of paraPen links the penalty {penalty.label!r} to the logs of its sp, "
                "which therefore cannot be zero or have a min_sp. Give -1 or a positive sp."
            )


class Specification(NamedTuple):
    """A model as it was asked for, and what pilot fits would need to complete it."""

    model: Model
    method: Method
    request: Request
    correlation: Any
    nei_columns: Any
    """The complete rows of the columns that `nei.auto()` reads."""


def specify(
    formula: str | Sequence[str],
    data: Any,
    family: Family,
    method: Method,
    nei: Any,
    control: Control,
    *,
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    select: bool = False,
    knots: Mapping[str, Sequence[Any]] | None = None,
    scale: float | None = None,
    paraPen: Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
    correlation: Any = None,
    **others: Any,
) -> Specification:
    """Parse the formulas, read the data, learn the bases and list the folds. Nothing is fitted."""
    mgcv = MgcvArguments.of(others)
    check_sp(sp)
    check_scale(scale)
    method.require_suitable(family)
    structure = as_structure(correlation)
    if variance := as_variance(weights):
        method.require_correlation(correlation is not None and not structure)
        structure, weights = (structure or Structure(INDEPENDENT)).with_variance(variance), None
    if structure:
        check_structure(structure, family, method, nei, data)
    else:
        method.require_correlation(correlation is not None)
    request = Request.of(
        formula,
        weights=weights,
        offset=offset,
        knots=knots,
        select=select,
        paraPen=paraPen,
        functions=functions,
        objects=objects,
        columns=names_in_data(data),
        joint=isinstance(family, MultivariateNormal),
        drop_intercept=family.has_baseline or mgcv.drop_intercept,
        drop_unused_levels=mgcv.drop_unused_levels,
        H=mgcv.H,
    )
    request = with_strata(request) if family.has_baseline else request
    neighbourhood = as_neighbourhood(nei)
    memory = control.memory
    if not is_dask(data):
        memory = min(memory, reused("capacity", (), capacity) / 3)
    if is_dask(data) and not (family.additive and mgcv.subset is None and mgcv.drop_unused_levels):
        raise DataError(
            "cox.ph, subset= and drop_unused_levels=False need the rows in memory, but the data "
            "are a Dask frame. Pass data.compute(), or filter the frame yourself."
        )
    source: Callable[..., tuple[Encoder, Family, Dataset, pd.DataFrame]] = read_frame
    if mgcv.subset is not None:
        whole, data, request, structure = _subset(data, request, structure, neighbourhood, mgcv)
        source = partial(source, whole=whole)
    if structure:
        restarts = (structure.restarts,) * isinstance(structure.restarts, str)
        data = as_frame(data, columns_of(request, structure.columns + restarts))
        source = partial(source, also=structure.columns)
    elif not is_dask(data):
        data = as_frame(data, columns_of(request, neighbourhood.columns))
    elif method.correlated:
        raise DataError(
            f"{method.name} needs the rows in memory, but the data are a Dask frame. Pass "
            "data.compute(), or use method='NCV' with nei=nei.window(...)."
        )
    elif isinstance(neighbourhood, Auto):
        raise NeighbourhoodError(
            f"{neighbourhood!r} needs the rows in memory, but the data are a Dask frame. Fit it to "
            "an unbroken part, such as data.partitions[0].compute(), and pass on that fit.nei."
        )
    else:
        from gamncv.cluster.reading import memory_allowed, read_dask

        source, memory = read_dask, memory_allowed(memory)
    with share_cores(0):
        encoder, family, rows, frame = source(request, data, family, neighbourhood)
        mgcv.require_complete(rows.missing)
        known_scale, latent = as_scale(scale, family, method), not family.quadratic
        errors = None
        if structure and latent:
            check_latent_link(structure, family, rows.whole.in_fit.y)
        if structure:
            errors = read_errors(structure, frame, rows.whole, latent, not known_scale)
        report_stage("learning the bases")
        design = learn_design(request, encoder, rows.table)
        warn_of_slips(request, design, rows.table, frame, rows.sample.table.complete)
        doubts: tuple[str, ...] = ()
        if structure and errors:
            used = rows.whole.in_fit
            doubts = slips_in_errors(structure, errors, design, used.table, used.y, frame)
        by_group = family.additive and not method.correlated
        elimination = eliminated(design, rows, errors) if by_group else None
    given_sp, min_sp = as_sp(sp, design.sp_labels, design.sp_in_terms), _min_sp(mgcv.min_sp, design)
    first_sp = (
        as_sp(mgcv.in_out["sp"], design.sp_labels, design.sp_in_terms) if mgcv.in_out else None
    )
    model = Model(
        design=design,
        data=rows,
        family=family,
        sp=np.where(given_sp < 0, given_sp, given_sp + (0 if min_sp is None else min_sp)),
        scale=known_scale,
        nei=neighbourhood,
        nei_given=nei is not None,
        weights_column=weights if isinstance(weights, str) else None,
        memory=memory,
        pilot_warnings=doubts,
        elimination=elimination,
        min_sp=min_sp,
        first_sp=first_sp if first_sp is None or (first_sp[given_sp < 0] > 0).all() else None,
        first_beta=numbers("start", mgcv.start, (len(design.names),)),
    )
    model = model.with_errors(errors) if errors else model
    check_size(model, method)
    method = replace(method, nodes=settled_nodes(model, method.name, method.nodes))
    columns = None
    if isinstance(neighbourhood, Auto):
        columns = data.loc[rows.whole.table.complete, list(neighbourhood.columns)]
    return Specification(model, method, request, correlation, columns)


def names_in_data(data: Any) -> list[str]:
    names = data if isinstance(data, Mapping) else getattr(data, "column_names", None)
    if names is None and not type(data).__name__.startswith("Lazy"):
        names = getattr(data, "columns", ())
    return [name for name in (() if names is None else names) if isinstance(name, str)]


def _subset(
    data: Any,
    request: Request,
    structure: Structure | None,
    nei: Neighbourhood,
    mgcv: MgcvArguments,
) -> tuple[pd.DataFrame, pd.DataFrame, Request, Structure | None]:
    """The whole frame; and those rows of it, and of any argument that has a value for each."""
    restarts = structure and structure.restarts
    also = *nei.columns, *mgcv.columns, *(structure.columns if structure else ())
    frame = as_frame(data, columns_of(request, also + (restarts,) * isinstance(restarts, str)))  # type: ignore
    kept = mgcv.rows(frame, request.functions)

    def some(values: Any, name: str) -> Any:
        if isinstance(values, str | None) or len(column := as_series(values, name)) != len(kept):
            return values
        return column[kept] if column is values else column[kept].set_axis(frame.index[kept])

    request = replace(
        request, weights=some(request.weights, "weights"), offset=some(request.offset, "offset")
    )
    return frame, frame[kept], request, structure and structure.for_subset(frame, kept)


def _min_sp(given: Any, design: Design) -> Array | None:
    """One for each sp, from one for each penalty."""
    owners = [penalty.sp for penalty in design.penalties if penalty is not design.fixed_penalty]
    values = numbers("min_sp", given, (len(owners),), (len(set(owners)),), positive=True)
    if values is None:
        return None
    found = np.zeros(len(design.sp_labels))
    np.maximum.at(
        found, places := owners if len(values) == len(owners) else sorted(set(owners)), values
    )
    if (found[places] != values).any():
        raise GamError("Penalties that share a smoothing parameter must have the same min_sp.")
    return found


def read_frame(
    request: Request,
    frame: pd.DataFrame,
    family: Family,
    nei: Neighbourhood,
    also: tuple[str, ...] = (),
    whole: pd.DataFrame | None = None,
) -> tuple[Encoder, Family, Dataset, pd.DataFrame]:
    """The variables, the family as adapted to the response, the rows, and the frame they are of."""
    encoder, table, family = read_variables(request, frame, family, (*nei.columns, *also), whole)
    rule = LeaveOneOut() if isinstance(nei, Auto) else nei
    inputs = rule, [find_column(frame, name) for name in rule.columns], table.complete
    folds = reused("folds", inputs, lambda: rule.resolve(frame, table.complete))
    rows = Dataset.in_memory(Partition.of(table, family, folds))
    sources = encoder.sources(frame, table.complete)
    rows = replace(rows, places=places(nei, frame, table.complete), sources=sources)
    return encoder, family, rows, frame
