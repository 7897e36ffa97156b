"""What a fit remembers of where its rows lie, so that it can be checked without the data."""

import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.nei.automatic import Auto
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import group_labels, is_time, quantity, read
from gamncv.nei.spatial import Radius, Spatial
from gamncv.nei.union import Union
from gamncv.nei.windows import Window


def looks(nei: Neighbourhood) -> list[Auto]:
    """The directions in which these neighbourhoods reach."""
    if isinstance(nei, Union):
        return looks(nei.left) + looks(nei.right)
    if isinstance(nei, Window):
        return [Auto(nei.along, (), nei.by)]
    if isinstance(nei, Spatial):
        return [
            Auto(None, nei.axes, nei.by, nei.metric if isinstance(nei, Radius) else "euclidean")
        ]
    return [nei] if isinstance(nei, Auto) else []


def places(nei: Neighbourhood, frame: pd.DataFrame, complete: Mask) -> dict[str, Array]:
    """The complete rows of the columns that those directions read, as plain arrays."""
    found: dict[str, Array] = {}
    for look in looks(nei):
        for name in look.coordinates:
            column = read(frame, complete, name)
            if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
                found[name] = group_labels(frame, complete, [name])
            elif is_time(column := quantity(column)):
                found[name] = column.to_numpy(f"{column.dtype.kind}8[us]", copy=True)
            else:
                found[name] = column.to_numpy(float, copy=True)
        for name in set(look.by) - set(found):
            found[name] = group_labels(frame, complete, [name])
    return found
