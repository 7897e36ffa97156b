"""The one way to plot a tidy frame of effects."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from gamncv.results.calls import check_text, public

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public
def draw(frame: pd.DataFrame, x: str | None = None, *, ax: Any = None, **line: Any) -> "Figure":
    """Plot a fit's estimates, derivatives, differences, conditional values or samples.

    There is a panel for each term. Two covariates with many values make contours, and one with few
    values makes a line for each.

    Parameters
    ----------
    frame : DataFrame
        The result of a method such as `GAM.derivatives`. It may be filtered first.
    x : str, optional
        The covariate for the horizontal axis.
    ax : Axes or list of Axes, optional
        One for each panel. By default a new figure is made.
    **line
        Keywords of matplotlib for the curves, such as `color`, `linestyle` and `label`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the panels.

    See Also
    --------
    GAM.plot : Draws the smooths with the data beside them.

    Examples
    --------
    >>> from gamncv import datasets, draw, gam
    >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"))
    >>> len(draw(fit.derivatives(), color="black").axes)
    2
    """
    from gamncv.results.plots.figure import lay_out
    from gamncv.results.plots.frames import sketches
    from gamncv.results.plots.panel import Style

    check_text("x", x, "temp")
    return lay_out(sketches(frame, x, Style(residuals=False, rug=False, line=line)), ax)
