"""What every plot shares, and the picture of one fold. Importing this loads matplotlib."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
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
"""Of one panel among several, relative to the user's figure.figsize."""


class TermFigure(Figure):
    """A figure that a notebook shows once, even when it is the value of a cell."""

    def _repr_mimebundle_(self, **options: Any) -> None:
        """The notebook is showing it now, and would again if it were open when the cell ends."""
        import matplotlib.pyplot as plt

        if "inline" in mpl.get_backend():
            plt.close(self)


def new_figure(width: float, height: float, layout: str = "constrained") -> Figure:
    """Made through pyplot, so that plt.show() finds it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout=layout, FigureClass=TermFigure)


def new_axes(
    count: int, beside: Collection[int] = (), least: Sequence[float] = (0, 0)
) -> list[Axes]:
    """A nearly square grid, of panels with at least some width and height in inches.

    The panels at the positions in `beside` share a row with the one before.
    """
    columns = count if count <= 3 else ceil(sqrt(count))
    if beside and count > 3:
        columns -= columns % 2
    cells = [-1]
    for j in range(count):
        cell = cells[-1] + 1
        cells.append(cell + (j + 1 in beside and (cell + 1) % columns == 0))
    rows = cells[-1] // columns + 1
    size = np.array(mpl.rcParams["figure.figsize"]) * (PANEL_SIZE if count > 1 else 1)
    figure = new_figure(*np.maximum(size, least) * (columns, rows))
    places = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(places[j]) for j in cells[1:]]


@contextmanager
def closed_on_error(figure: Figure | None) -> Iterator[None]:
    """So that a refusal leaves no half-drawn figure for plt.show() to find."""
    import matplotlib.pyplot as plt

    try:
        yield
    except GamError:
        if figure is not None:
            plt.close(figure)
        raise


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
