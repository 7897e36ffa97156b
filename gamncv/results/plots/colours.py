"""Colour scales for surfaces, and round numbers for logarithmic ones."""

from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from gamncv.arrays import Array
from gamncv.results.plots.transform import Transform

DIVERGING = "coolwarm"
"""Its middle is grey, so that a value near the centre differs from blank paper."""
SEQUENTIAL = "viridis"
ERRORS = ListedColormap(mpl.colormaps["magma_r"](np.linspace(0.08, 0.85, 256)))
"""Neither end is mistaken for paper or for ink."""
CONTOURS = 10
MOST_DECADES = 4
"""Of a sequential log scale, so that a few values near zero do not take most of its colours."""


def round_heights(low: float, high: float, count: int = CONTOURS) -> Array:
    """Evenly spaced, and spanning both values."""
    return np.asarray(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def round_ratios(low: float, high: float, count: int = CONTOURS) -> Array:
    """Spanning two positive values, about evenly on a log scale, with 1 if it is between them."""
    if high / low < 3 and (even := round_heights(low, high, count))[0] > 0:
        return even
    first, last = np.floor(np.log10(low)), np.ceil(np.log10(high))
    for multiples in [1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]:
        ticks = np.outer(10 ** np.arange(first, last + 1), multiples).ravel()
        start = max(0, int(np.searchsorted(ticks, low, "right")) - 1)
        ticks = ticks[start : np.searchsorted(ticks, high) + 1]
        if len(ticks) <= count + 2:
            return ticks
    stride = np.ceil((last - first) / count)
    return 10 ** (stride * np.arange(np.floor(first / stride), np.ceil(last / stride) + 1))


def plainly(value: float, position: Any = None) -> str:
    return f"{value:.10g}".replace("-", "\N{MINUS SIGN}", int(value < 0))


class RatioLocator(Locator):
    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return round_ratios(low, high, count=7)


def mark_ratios(axis: Axis) -> None:
    """Ticks such as 0.5, 1 and 2 on a log axis, in place of powers of ten."""
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(FuncFormatter(plainly))
    axis.set_minor_locator(NullLocator())


def _span(values: Any) -> tuple[float, float]:
    """The extremes, moved apart if they differ only by rounding."""
    z = np.asarray(values, float)
    z = z[np.isfinite(z)]
    if not z.any():
        return 0.0, 1.0
    low, high = float(z.min()), float(z.max())
    margin = 0.05 * abs(high) if high - low < 1e-10 * abs(high) else 0
    return low - margin, high + margin


@dataclass(frozen=True)
class Colours:
    """One scale for all the panels of a quantity, so that a colour means the same in each."""

    cmap: str | Colormap
    norm: Normalize
    heights: Array
    """Of the contours."""
    extend: str = "neither"
    """The ends of the scale beyond which some values lie."""

    @classmethod
    def sequential(cls, values: Any, log: bool = False, cmap: Any = SEQUENTIAL) -> Self:
        low, high = _span(values)
        if log and low > 0:
            least = max(low, high / 10**MOST_DECADES)
            extend = "min" if low < least else "neither"
            return cls(cmap, LogNorm(least, high), round_ratios(least, high), extend)
        return cls(cmap, Normalize(low, high), round_heights(low, high))

    @classmethod
    def within(cls, values: Any, limits: tuple[float, float], log: bool) -> Self:
        low, high = _span(values)
        beyond = ["neither", "min", "max", "both"][(low < limits[0]) + 2 * (high > limits[1])]
        norm, heights = (LogNorm, round_ratios) if log else (Normalize, round_heights)
        return cls(SEQUENTIAL, norm(*limits), heights(*limits), beyond)

    @classmethod
    def diverging(cls, values: Any, centre: float, log: bool = False) -> Self:
        low, high = _span(values)
        if log and min(low, centre) > 0:
            reach = max(high / centre, centre / low)
            return cls(DIVERGING, LogNorm(centre / reach, centre * reach), round_ratios(low, high))
        reach = max(high - centre, centre - low)
        heights = centre + round_heights(low - centre, high - centre)
        return cls(DIVERGING, Normalize(centre - reach, centre + reach), heights)

    @classmethod
    def of_term(cls, f: Any, transform: Transform) -> Self:
        """Centred on trans(shift). Each side is as deep as the term's extreme on that side."""
        z, centre = transform(f), transform.centre()
        (low, high), (least, most) = _span(z), _span(f)
        if not np.isfinite(centre):
            return cls.sequential(z)
        if transform.trans and min(low, centre) > 0 and transform.is_exponential(least, most):
            return cls.diverging(z, centre, log=True)
        if transform.trans is None or not (low < centre < high and least < 0 < most):
            return cls.diverging(z, centre)
        shares = np.array([-least, most]) / max(-least, most)
        if transform([most])[0] < centre:
            shares = shares[::-1]
        heights, limits = [centre], []
        for end, share in zip((low, high), shares, strict=True):
            ticks = round_heights(min(end, centre), max(end, centre), ceil(share * CONTOURS / 2))
            beyond = (ticks - centre) * np.sign(end - centre)
            heights += list(ticks[beyond >= min(0.3 * (ticks[1] - ticks[0]), beyond.max())])
            limits.append(centre + (end - centre) / share)
        return cls(DIVERGING, TwoSlopeNorm(centre, *limits), np.sort(heights))

    @property
    def look(self) -> dict[str, Any]:
        return {"cmap": self.cmap, "norm": self.norm}

    @property
    def fills(self) -> Array:
        """Between each two contours, pale enough for lines and labels to be read."""
        places = np.clip(np.ma.filled(self.norm(self.heights), 0), 0, 1)
        colours = mpl.colormaps.get_cmap(self.cmap)((places[:-1] + places[1:]) / 2)[:, :3]
        return 1 - (0.65 if self.cmap != DIVERGING else 1) * (1 - colours)

    def text(self, height: float, position: Any = None) -> str:
        """With enough digits to tell the contours apart."""
        return plainly(round(height, 1 - int(np.floor(np.log10(np.diff(self.heights).min())))) + 0)

    def bar(self, painted: Any, ax: Axes | list[Axes], name: str, **options: Any) -> None:
        figure = (ax[0] if isinstance(ax, list) else ax).figure
        bar = figure.colorbar(painted, ax=ax, label=name, extend=self.extend, **options)
        if hasattr(painted, "levels"):
            bar.set_ticks(list(self.heights), labels=[self.text(h) for h in self.heights])
        elif isinstance(self.norm, LogNorm):
            mark_ratios(bar.ax.yaxis)
