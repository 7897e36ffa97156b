"""From `gam()`'s arguments to a checked model. Strings become objects here, and only here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gamncv.arguments import as_scale, as_sp, check_predictors, refuse_unknown
from gamncv.criteria.methods import Method
from gamncv.errors import DataError, NeighbourhoodError
from gamncv.families import Family
from gamncv.fitting.control import Control
from gamncv.fitting.model import Data, Model
from gamncv.fitting.shard import Shard
from gamncv.formula import RESPONSE, Design, Request, as_frame, is_dask, read
from gamncv.inference.anisotropy import with_estimated_scales
from gamncv.inference.choice import choose
from gamncv.memory import require_room
from gamncv.nei import Neighbourhood
from gamncv.nei.automatic import Auto
from gamncv.nei.convert import as_neighbourhood
from gamncv.nei.partitions import LeaveOneOut
from gamncv.nei.places import places
from gamncv.nei.ruler import Ruler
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
    paraPen: Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
    correlation: Any = None,
    **unknown: Any,
) -> Model:
    refuse_unknown(unknown)
    method.require_suitable(family)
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
    )
    neighbourhood, memory = as_neighbourhood(nei), control.memory
    reader: Callable[..., tuple[Design, Family, Data]] = _read_in_memory
    if not is_dask(data):
        data = as_frame(data)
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
        from gamncv.cluster.reading import memory_allowed, read_spread

        reader, memory = read_spread, memory_allowed(memory)
    with share_cores(0):
        design, family, rows = reader(request, data, family, neighbourhood)
    require_room("The model", len(design.names))
    model = Model(
        design=design,
        data=rows,
        family=family,
        sp=as_sp(sp, design.sp_labels, design.sp_in_terms),
        scale=as_scale(scale, family, method),
        nei=neighbourhood,
        nei_given=nei is not None,
        weights_column=weights if isinstance(weights, str) else None,
        memory=memory,
    )
    if isinstance(neighbourhood, Auto):
        frame = data.loc[rows.whole.sample.complete, list(neighbourhood.columns)]
        model = choose(model, Ruler.of(neighbourhood, frame))
    return with_estimated_scales(model, request, method, correlation, control)


def _read_in_memory(
    request: Request, frame: pd.DataFrame, family: Family, nei: Neighbourhood
) -> tuple[Design, Family, Data]:
    design, sample = read(request, frame, also=nei.columns)
    family = family.adapted(sample.table.columns[RESPONSE])
    check_predictors(request.predictors, family)
    folds = (LeaveOneOut() if isinstance(nei, Auto) else nei).resolve(frame, sample.complete)
    rows = Data.in_memory(Shard.of(sample, family, folds))
    return design, family, replace(rows, places=places(nei, frame, sample.complete))
