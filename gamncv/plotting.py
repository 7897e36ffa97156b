"""What every plot shares, and the picture of one fold. Importing this loads matplotlib."""

import re
from collections.abc import Sequence
from math import ceil, sqrt
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from gamncv.arrays import Index
from gamncv.data.columns import read_column
from gamncv.data.frames import find_column
from gamncv.errors import DataError, GamError

PANEL_SIZE = 0.6


class TermFigure(Figure):
    """A figure that a notebook shows once, even when it is the value of a cell."""

    def _repr_mimebundle_(self, **options: Any) -> None:
        """The notebook is showing it now, and would again if it were open when the cell ends."""
        import matplotlib.pyplot as plt

        if "inline" in mpl.get_backend():
            plt.close(self)


def new_axes(count: int, columns: int | None = None) -> list[Axes]:
    """A nearly square grid, made through pyplot so that plt.show() finds it."""
    import matplotlib.pyplot as plt

    columns = columns or (count if count <= 3 else ceil(sqrt(count)))
    rows = ceil(count / columns)
    size = np.array(mpl.rcParams["figure.figsize"])
    if columns > 1:
        size = PANEL_SIZE * size * (columns, rows)
    figure = plt.figure(figsize=tuple(size), layout="constrained", FigureClass=TermFigure)
    places = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(places[j]) for j in range(count)]


def given_axes(ax: Any, count: int) -> list[Axes]:
    axes = list(np.array(ax, object).ravel())
    if not all(isinstance(place, Axes) for place in axes):
        raise GamError(f"ax must be a matplotlib Axes or a list of them, not {ax!r}.")
    if len(axes) < count:
        raise GamError(
            f"There are {count} panels to draw, but ax has room for {len(axes)}. "
            "Give an Axes for each, or choose fewer with terms=."
        )
    return axes


def literal(text: str) -> str:
    """Escaped, so that neither mathtext nor TeX reads it as markup."""
    if mpl.rcParams["text.usetex"]:
        text = re.sub(r"[\\^~]", lambda found: rf"\char{ord(found[0])} ", text)
        return re.sub(r"([#$%&_{}])", r"\\\1", text)
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


ROLES: dict[str, dict[str, Any]] = {
    "Fitted": {"marker": ".", "color": "0.6"},
    "Left out": {"marker": "x", "color": "#c2410c"},
    "Predicted": {"marker": "o", "color": "#0b5cad", "markersize": 11, "fillstyle": "none"},
}


def draw_fold(
    frame: pd.DataFrame, x: str | None, y: str | None, sets: Sequence[Index], title: str, ax: Any
) -> Figure:
    """`sets` has the positions of the rows in each of the `ROLES`."""
    across = _places(frame, x) if x else np.arange(len(frame))
    up = _places(frame, y) if y else np.zeros(len(frame))
    ax = (new_axes(1) if ax is None else given_axes(ax, 1))[0]
    for (role, style), rows in zip(ROLES.items(), sets, strict=True):
        ax.plot(across[rows], up[rows], linestyle="", label=f"{role} ({len(rows):,})", **style)
    ax.set(xlabel=literal(x or "row"), ylabel=literal(y or ""), title=literal(title))
    ax.yaxis.set_visible(y is not None)
    if across.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend()
    return ax.figure.figure


def _places(frame: pd.DataFrame, name: str) -> Any:
    """Numbers or dates. The levels of a factor are numbered from zero."""
    column = read_column(find_column(frame, name), name)
    if column.type.width:
        raise DataError(f"{name!r} is a matrix, so it cannot be an axis. Choose another column.")
    if column.type.kind == "date":
        return column.exact.tz_localize(None).to_numpy()
    return np.where(column.present, getattr(column.values, "codes", column.values), np.nan)
