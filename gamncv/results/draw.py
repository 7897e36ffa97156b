"""The one way to plot a tidy frame of effects."""

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(frame: pd.DataFrame, x: str | None = None, *, ax: Any = None, **line: Any) -> "Figure":
    """Plot a fit's estimates, derivatives, differences, conditional values or samples.

    There is a panel for each term. Only the columns are read, so the frame may be filtered first.
    Two covariates with many values make contours. One with few values makes a line for each,
    told apart by dashes as well as colour. `x` chooses the covariate on the horizontal axis.

    `ax` is an Axes for each panel; without it a figure is made. Other keywords style the lines.

    >>> from gamncv import datasets, draw, gam
    >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
    >>> len(draw(fit.derivatives(), color="black").axes)
    2
    """
    from gamncv.results.plots.figure import lay_out
    from gamncv.results.plots.panel import Style
    from gamncv.results.plots.reading import sketches

    return lay_out(sketches(frame, x, Style(residuals=False, rug=False, line=line)), ax)
