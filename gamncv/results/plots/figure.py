"""From a fit to a figure: which terms are drawn, and where."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gamncv.errors import GamError, warn
from gamncv.formula import Design, Term
from gamncv.inference.estimate import Estimate
from gamncv.plotting import given_axes, new_axes
from gamncv.results.plots.panel import Style
from gamncv.results.plots.terms import panels_of
from gamncv.results.term_estimates import Band, Effect, Grid, choose_terms, split_label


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
    if ax is not None:
        given_axes(ax, 0)
    effects = [Effect(estimate, term, grid, band) for term in _terms(estimate.model.design, terms)]
    return lay_out([panel for effect in effects for panel in panels_of(effect, style)], ax)


def lay_out(panels: Sequence[Drawable], ax: Any) -> Figure:
    axes = new_axes(len(panels)) if ax is None else given_axes(ax, len(panels))
    try:
        for panel, place in zip(panels, axes, strict=False):
            panel.draw(place)
    except GamError:
        if ax is None:
            import matplotlib.pyplot as plt

            plt.close(axes[0].figure.figure)
        raise
    # Axes may lie in a subfigure, whose own `figure` is the whole.
    return axes[0].figure.figure


MOST_TERMS, FEW_LEVELS = 100, 12


def _a_few_levels(terms: list[Term]) -> Iterator[Term]:
    """The first few of each smooth that has many levels of a factor `by`."""
    for call, group in groupby(terms, lambda term: split_label(term)[0]):
        if len(levels := list(group)) > FEW_LEVELS:
            warn(
                f"{call} has {len(levels):,} levels, and only the first {FEW_LEVELS} are drawn. "
                "Name others in terms=, or draw them from smooth_estimates()."
            )
        yield from levels[:FEW_LEVELS]


def _terms(design: Design, labels: str | Sequence[str] | None) -> list[Term]:
    terms = choose_terms(design, labels)
    if labels is None and len(terms) > MOST_TERMS:
        terms = list(_a_few_levels(terms))
    if labels is None and not terms:
        terms = [term for term in design.terms if term.variables]
    if not terms:
        raise GamError(
            f"There is nothing to draw for {'; '.join(design.formulas)}. Add a covariate."
        )
    return terms
