"""The choice among the ways of drawing a term."""

from gamncv.errors import warn
from gamncv.results.estimates import Effect
from gamncv.results.plots.maps import Globe, Regions, Surface, polygons
from gamncv.results.plots.panel import Panel, Style
from gamncv.results.plots.profiles import Curve, Curves, Levels, NormalScores

MOST_SLICES = 36


def panels_of(effect: Effect, style: Style) -> list[Panel]:
    """One panel for each slice of the effect, of the kind that suits its term."""
    kind = _kind(effect)
    if not (keys := [effect.column(key) for key in kind.sliced_by(effect)]):
        return [kind(effect, effect.frame, style)]
    slices = [frame for _, frame in effect.frame.groupby(keys, observed=True)]
    if len(slices) > MOST_SLICES:
        warn(
            f"{effect.term.label} has {len(slices):,} slices, and only the first {MOST_SLICES} "
            "are drawn. Draw others from smooth_estimates()."
        )
    return [kind(effect, frame, style) for frame in slices[:MOST_SLICES]]


def _kind(effect: Effect) -> type[Panel]:
    if effect.is_random:
        return NormalScores
    if len(effect.axes) == 2:
        return Globe if effect.on_sphere(effect.axes[0]) else Surface
    if effect.axes[0] in effect.factors:
        return Regions if polygons(effect) else Levels
    return Curves if effect.factors else Curve
