"""From a fit to a figure: which terms are drawn, and where."""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import Any, Protocol

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gamncv.errors import GamError
from gamncv.formula import Design, Term
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates import Band, Effect, Grid, choose_terms
from gamncv.results.plots.panel import Style
from gamncv.results.plots.panels import panels_of

PANEL_SIZE = 0.6
"""Of one panel among several, relative to the user's figure.figsize."""


class Drawable(Protocol):
    def draw(self, ax: Axes) -> None: ...


def plot(
    estimate: Estimate,
    terms: str | Sequence[str] | None,
    grid: Grid,
    band: Band,
    style: Style,
    ax: Any,
) -> Figure:
    effects = [Effect(estimate, term, grid, band) for term in _terms(estimate.model.design, terms)]
    return lay_out([panel for effect in effects for panel in panels_of(effect, style)], ax)


def lay_out(panels: Sequence[Drawable], ax: Any) -> Figure:
    axes = new_axes(len(panels)) if ax is None else given_axes(ax, len(panels))
    for panel, place in zip(panels, axes, strict=False):
        panel.draw(place)
    # Axes may lie in a subfigure, whose own `figure` is the whole.
    return axes[0].figure.figure


class TermFigure(Figure):
    """A figure that a notebook shows once, even when it is the value of a cell."""

    def _repr_mimebundle_(self, **options: Any) -> None:
        """The notebook is showing it now, and would again if it were open when the cell ends."""
        import matplotlib.pyplot as plt

        if "inline" in mpl.get_backend():
            plt.close(self)


def _terms(design: Design, labels: str | Sequence[str] | None) -> list[Term]:
    terms = choose_terms(design, labels)
    if labels is None and not terms:
        terms = [term for term in design.terms if term.variables]
    if not terms:
        raise GamError(
            f"There is nothing to draw for {'; '.join(design.formulas)}. Add a covariate."
        )
    return terms


def new_axes(count: int) -> list[Axes]:
    """A nearly square grid, made through pyplot so that plt.show() finds it."""
    import matplotlib.pyplot as plt

    columns = count if count <= 3 else ceil(sqrt(count))
    rows = ceil(count / columns)
    size = np.array(mpl.rcParams["figure.figsize"])
    if count > 1:
        size = PANEL_SIZE * size * (columns, rows)
    figure = plt.figure(figsize=tuple(size), layout="constrained", FigureClass=TermFigure)
    places = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(places[j]) for j in range(count)]


def given_axes(ax: Any, count: int) -> list[Axes]:
    axes = list(np.ravel(ax))
    if not all(isinstance(place, Axes) for place in axes):
        raise GamError(f"ax must be a matplotlib Axes or a list of them, not {ax!r}.")
    if len(axes) < count:
        raise GamError(
            f"There are {count} panels to draw, but ax has room for {len(axes)}. "
            "Give an Axes for each, or choose fewer with terms=."
        )
    return axes
