"""From `gam()`'s arguments to a checked model. Strings become objects here, and only here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gamncv.arguments import as_scale, as_sp, check_predictors
from gamncv.criteria.methods import Method
from gamncv.errors import GamError
from gamncv.families import Family
from gamncv.fitting.control import Control
from gamncv.fitting.model import Data, Model
from gamncv.fitting.shard import Shard
from gamncv.formula import RESPONSE, as_frame, read
from gamncv.memory import require_room
from gamncv.nei.convert import as_neighbourhood
from gamncv.threads import share_cores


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
    require_room("The model", len(design.names))
    family = family.adapted(sample.table.columns[RESPONSE])
    check_predictors(len(design.predictors), family)
    shard = Shard.of(sample, family, neighbourhood.resolve(frame, sample.complete))
    return Model(
        design=design,
        data=Data.in_memory(shard),
        family=family,
        sp=as_sp(sp, design.sp_labels),
        scale=as_scale(scale, family, method),
        nei=neighbourhood,
        nei_given=nei is not None,
        weights_column=weights if isinstance(weights, str) else None,
        memory=control.memory,
    )
