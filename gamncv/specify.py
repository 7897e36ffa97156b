"""From `gam()`'s arguments to a checked model. Strings become objects here, and only here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gamncv.arguments import as_scale, as_sp, check_predictors
from gamncv.criteria.methods import Method
from gamncv.errors import GamError
from gamncv.families import Family
from gamncv.fitting.model import Model
from gamncv.fitting.rows import Observed
from gamncv.formula import OFFSET, RESPONSE, WEIGHTS, as_frame, read
from gamncv.nei.convert import as_neighbourhood
from gamncv.threads import share_cores


def specify(
    formula: str | Sequence[str],
    data: Any,
    family: Family,
    method: Method,
    nei: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    select: bool = False,
    knots: Mapping[str, Sequence[Any]] | None = None,
    scale: float | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Model:
    method.require_suitable(family)
    frame, neighbourhood = as_frame(data), as_neighbourhood(nei)
    if select:
        raise GamError("select=True is not available. Judge terms by summary()'s tests instead.")
    with share_cores(0):
        design, sample = read(
            formula,
            frame,
            weights=weights,
            offset=offset,
            also=neighbourhood.columns,
            knots=knots,
            functions=functions,
        )
    columns = sample.table.columns
    family = family.adapted(columns[RESPONSE])
    check_predictors(len(design.predictors), family)
    return Model(
        design=design,
        sample=sample,
        family=family,
        observed=Observed(*family.prepare(columns[RESPONSE], columns[WEIGHTS])),
        offset=columns[OFFSET].T,
        weights_column=weights if isinstance(weights, str) else None,
        sp=as_sp(sp, design.sp_labels),
        scale=as_scale(scale, family, method),
        nei=neighbourhood,
        nei_given=nei is not None,
        neighbours=neighbourhood.resolve(frame, sample.complete),
    )
