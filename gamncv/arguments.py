"""Checks of `gam()`'s arguments."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.criteria.methods import Method
from gamncv.errors import FormulaError, GamError, warn
from gamncv.families import Family
from gamncv.formula.wording import suggestion

NEAREST = {
    "subset": "to filter the data first",
    "na_action": "the default, which leaves out incomplete rows and counts them in summary()",
    "drop_unused_levels": "the default, which drops them",
    "drop_intercept": "'- 1' in the formula",
    "min_sp": "sp=, which fixes a smoothing parameter, or gamma= above 1",
    "H": "paraPen= with a fixed 'sp', for a parametric term",
    "rho": "method='GCCV' with correlation='ar1(0.6)', or nei=nei.window(...), which allows for "
    "autocorrelation without a model of it",
    "random": "s(g, bs='re') in the formula",
    **dict.fromkeys(["optimizer", "in_out", "start", "mustart", "etastart"], "control="),
    **dict.fromkeys(["G", "fit"], "predict(type='lpmatrix'), for the model matrix"),
    **dict.fromkeys(["discrete", "chunk_size", "cluster"], "control={'memory': ...}, or Dask"),
    "nthreads": "threadpoolctl.threadpool_limits(), since a fit uses as many threads as BLAS may",
}
"""What to use in place of other arguments of mgcv's gam(), bam() and gamm()."""
KNOWN = "weights offset sp gamma select knots scale control functions objects paraPen robust"


def refuse_unknown(arguments: Mapping[str, Any]) -> None:
    for name in arguments:
        if nearest := NEAREST.get(name.replace(".", "_")):
            raise GamError(
                f"mgcv's argument {name!r} is not available in gamncv. The nearest is {nearest}."
            )
        known = ["family", "method", "nei", "correlation", *KNOWN.split()]
        raise GamError(f"gam() has no argument {name!r}. {suggestion(name, known)}")


def check_predictors(formula_count: int, family: Family) -> None:
    if formula_count != family.K:
        raise FormulaError(
            f"The {family.name} family has {family.K} linear predictor{'s' * (family.K > 1)}, but "
            f"the formulas give {formula_count}. Give one formula for each, in a list such as "
            "['y ~ s(x)', '~ 1'] if there are several."
        )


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
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape == ((own < 0).sum(),):
        values, given = own.copy(), values
        values[own < 0] = given
    if values.shape != own.shape or not np.isfinite(values).all():
        raise GamError(f"sp={sp!r} does not fit the model. Give {wanted}.")
    return np.where(own < 0, values, own)


def as_scale(scale: Any, family: Family, method: Method) -> float | None:
    """phi if it is known. As in mgcv, a positive `scale` fixes it and a negative one frees it."""
    if scale is not None and not (isinstance(scale, Real) and np.isfinite(float(scale))):
        raise GamError(f"scale must be a number, not {scale!r}. Leave it out for the default.")
    if not scale:
        return 1.0 if family.known_scale else None
    if family.known_scale and not (method.name == "GCV" or method.correlated):
        if scale != 1:
            warn(
                f"Under {method.name} the {family.name} family has a scale of 1, so scale={scale} "
                "is not used. For overdispersion use a quasi family or nb."
            )
        return 1.0
    return float(scale) if float(scale) > 0 else None
