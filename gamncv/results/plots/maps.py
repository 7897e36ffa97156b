"""Maps of predictions on the user's own grid."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from math import ceil, prod, sqrt
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gamncv.data.frames import as_frame, find_column
from gamncv.errors import DataError, GamError, warn
from gamncv.plotting import closed_on_error, given_axes, literal, new_figure
from gamncv.results.frame_columns import is_factor
from gamncv.results.plots.colours import Colours
from gamncv.results.plots.panel import Scale, in_brief
from gamncv.results.plots.surfaces import Surface, error_colours, map_aspect
from gamncv.results.plots.terms import MOST_SLICES

REMEDY = "Name the column that tells them apart in by=, or keep one row for each position."
ALONE, AMONG_OTHERS = 4.6, 2.4
"""The inches along the longer side of a map."""


def plot_map(
    predict: Callable[[pd.DataFrame], Any],
    names: Sequence[str],
    grid: Any,
    coordinates: Any,
    by: Any,
    uncertainty: bool,
    log: bool,
    limits: Any,
    aspect: Any,
    ax: Any,
) -> Figure:
    """`predict` gives a column for each of `names`, paired with its errors under `uncertainty`."""
    frame, places = _located(as_frame(grid), coordinates)
    aspect = _aspect(aspect, places)
    limits = None if limits is None else _limits(limits, log)
    parts = _parts(frame, by)
    count = len(parts) * len(names) * (1 + uncertainty)
    axes = None if ax is None else given_axes(ax, count)[:count]
    # The shape is (panel)(estimate or error, row, output).
    found = [
        np.array(predict(rows), float).reshape(1 + uncertainty, len(rows), -1) for _, rows in parts
    ]
    groups = []
    for k, name in enumerate(names):
        every = np.hstack([values[:, :, k] for values in found])
        _check_values(every[0], name, log)
        colours, errors = Colours.sequential(every[0], log), error_colours(every[-1], log)
        if limits is not None:
            colours = Colours.within(every[0], limits, log)
        panels = []
        for (title, rows), values in zip(parts, found, strict=True):
            x, y = (Scale.of(places.loc[rows.index, key]) for key in places)
            texts = literal(name), literal(title)
            panel = Surface((x, y), values[0, :, k], colours, *texts, aspect=aspect, remedy=REMEDY)
            panels += [panel, panel.errors(values[-1, :, k], errors)][: 1 + uncertainty]
        groups.append(panels)
    if own := axes is None:
        axes = _new_axes(len(names), len(groups[0]), uncertainty, places, aspect)
    assert axes is not None
    with closed_on_error(axes[0].figure.figure if own else None):
        for k, panels in enumerate(groups):
            _paint(panels, axes[k * len(panels) : (k + 1) * len(panels)], 1 + uncertainty)
    return axes[0].figure.figure


def _located(frame: pd.DataFrame, coordinates: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that have both coordinates, and those two columns."""
    keys = list(coordinates) if pd.api.types.is_list_like(coordinates) else []
    if len(keys) != 2 or not all(isinstance(key, str) for key in keys) or keys[0] == keys[1]:
        raise GamError(
            f"columns must name the two coordinates, such as ['X', 'Y'], not {coordinates!r:.80}."
        )
    frame = frame.reset_index(drop=True)
    places = pd.DataFrame({key: find_column(frame, key) for key in keys})
    for key in keys:
        if len(frame) and is_factor(places[key]):
            raise DataError(f"The coordinate {key!r} must hold numbers or dates. Convert it.")
    known = (places.notna() & ~places.isin([np.inf, -np.inf])).all(axis=1)
    if not known.any():
        raise DataError("The grid has no rows with both coordinates, so there is nothing to draw.")
    if not known.all():
        warn(
            f"{(~known).sum():,} rows of the grid lack a coordinate, and are not drawn. Fill it "
            "in, or drop those rows."
        )
    return frame[known], places[known]


def _aspect(aspect: Any, places: pd.DataFrame) -> float | None:
    if aspect is None:
        return map_aspect(*(places[key] for key in places))  # type: ignore[call-arg]
    if isinstance(aspect, str) and aspect in ("equal", "auto"):
        return 1.0 if aspect == "equal" else None
    if isinstance(aspect, Real) and 0 < float(aspect) < np.inf:
        return float(aspect)
    raise GamError(f"aspect must be 'equal', 'auto' or a positive number, not {aspect!r:.80}.")


def _parts(frame: pd.DataFrame, by: Any) -> list[tuple[str, pd.DataFrame]]:
    """The title and rows of each map."""
    if isinstance(by, Mapping):
        values = [list(v) if pd.api.types.is_list_like(v) else [v] for v in by.values()]
        keys = list(by)
    else:
        keys = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
    if not all(isinstance(key, str) for key in keys):
        raise GamError(
            "by must name columns of the grid, such as 'year', or give their values, such as "
            f"{{'year': [2003, 2005]}}, not {by!r:.80}."
        )
    if not keys:
        return [("", frame)]
    groups: Any
    if isinstance(by, Mapping):
        if varying := [key for key in keys if key in frame and frame[key].nunique() > 1]:
            raise GamError(
                f"The grid has its own values of {varying[0]!r}. Filter it and give "
                f"by={varying[0]!r}, or drop that column."
            )
        count = prod(map(len, values))
        groups = ((v, frame.assign(**dict(zip(keys, v, strict=True)))) for v in product(*values))
    else:
        groups = frame.groupby([find_column(frame, k) for k in keys], observed=True, dropna=False)
        count = groups.ngroups
    if not 0 < count <= MOST_SLICES:
        raise GamError(f"by makes {count:,} maps. Choose from 1 to {MOST_SLICES} of its values.")
    return [
        (", ".join(f"{k} = {in_brief(v)}" for k, v in zip(keys, held, strict=True)), rows)
        for held, rows in groups
    ]


def _limits(limits: Any, log: bool) -> tuple[float, float]:
    ends = list(limits) if pd.api.types.is_list_like(limits) else []
    pair = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
    if not (pair and (0 if log else -np.inf) < ends[0] < ends[1] < np.inf):
        raise GamError(
            f"limits must be two increasing {'positive ' * log}numbers, such as (0.1, 100), not "
            f"{limits!r:.80}."
        )
    return float(ends[0]), float(ends[1])


def _check_values(values: Any, name: str, log: bool) -> None:
    if not np.isfinite(values).any():
        raise DataError(f"Every prediction of {name} is missing. Fill in the grid's covariates.")
    if log and np.nanmin(values) <= 0:
        raise GamError(
            f"log=True needs positive predictions, but those of {name} reach "
            f"{np.nanmin(values):.3g}. Leave it out."
        )


def _new_axes(
    outputs: int, each: int, paired: bool, places: pd.DataFrame, aspect: float | None
) -> list[Axes]:
    """Shaped like the maps. Each output starts a row, so that it has its own colour bar."""
    spans = (places.max() - places.min()).tolist() if aspect else []
    numbers = spans and all(isinstance(span, Real) and float(span) > 0 for span in spans)
    tall = float(np.clip(aspect * spans[1] / spans[0], 0.2, 5)) if numbers else 0.8
    step = 1 + paired
    columns = each if each <= 3 else min(each, step * max(1, round(sqrt(each * tall) / step)))
    rows = ceil(each / columns)
    side = ALONE if outputs * each == 1 else AMONG_OTHERS * (1.4 if outputs * each <= 2 else 1)
    width, height = side * min(1, 1 / tall), side * min(1, tall)
    figure = new_figure(
        columns * (width + 0.2) + 0.6 + step, outputs * (rows * (height + 0.35) + 0.4), "compressed"
    )
    cells, axes = figure.add_gridspec(outputs * rows, columns), []
    for k, j in product(range(outputs), range(each)):
        axes.append(place := figure.add_subplot(cells[k * rows * columns + j]))
        # Only the outer maps have labels.
        for axis, inner in (place.xaxis, j + columns < each), (place.yaxis, j % columns > 0):
            axis.label.set_visible(not inner)
            axis.set_tick_params(label1On=not inner)
    return axes


def _paint(panels: list[Surface], axes: list[Axes], kinds: int) -> None:
    """With the same limits, and a colour bar for each of the kinds of panel that alternate."""
    painted = [panel.paint(ax) for panel, ax in zip(panels, axes, strict=True)]
    if len(axes) > kinds:
        x, y = np.array([ax.get_xlim() for ax in axes]), np.array([ax.get_ylim() for ax in axes])
        for ax in axes:
            ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    if len(axes) == kinds or len({ax.figure for ax in axes}) > 1:
        for panel, cells, ax in zip(panels, painted, axes, strict=True):
            panel.colours.bar(cells, ax, panel.name)
        return
    for j in reversed(range(kinds)):
        panels[j].colours.bar(painted[j], axes, panels[j].name, aspect=30, pad=0.02)
