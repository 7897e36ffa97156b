"""Checks of `gam()`'s numeric arguments."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.criteria.methods import Method
from gamncv.errors import FormulaError, GamError, warn
from gamncv.families import Family


def check_predictors(formula_count: int, family: Family) -> None:
    if formula_count != family.K:
        raise FormulaError(
            f"The {family.name} family has {family.K} linear predictor{'s' * (family.K > 1)}, but "
            f"the formulas give {formula_count}. Give one formula for each, in a list such as "
            "['y ~ s(x)', '~ 1'] if there are several."
        )


def as_sp(sp: Any, labels: Sequence[str]) -> Array:
    """One number for each label, negative where it is to be estimated."""
    if sp is None:
        return np.full(len(labels), -1.0)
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
    if values.shape != (len(labels),) or not np.isfinite(values).all():
        raise GamError(f"sp={sp!r} does not fit the model. Give {wanted}.")
    return values


def as_scale(scale: Any, family: Family, method: Method) -> float | None:
    """phi if it is known. As in mgcv, a positive `scale` fixes it and a negative one frees it."""
    if scale is not None and not (isinstance(scale, Real) and np.isfinite(float(scale))):
        raise GamError(f"scale must be a number, not {scale!r}. Leave it out for the default.")
    if not scale:
        return 1.0 if family.known_scale else None
    if family.known_scale and method.name != "GCV":
        if scale != 1:
            warn(
                f"Under {method.name} the {family.name} family has a scale of 1, so scale={scale} "
                "is not used. For overdispersion use a quasi family or nb."
            )
        return 1.0
    return float(scale) if float(scale) > 0 else None
