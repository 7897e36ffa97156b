"""The one way to plot a tidy frame of effects."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from gamncv.errors import GamError
from gamncv.results.backtest import Backtest
from gamncv.results.calls import check_text, public
from gamncv.results.frame_columns import check_null

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public
def draw(
    frame: pd.DataFrame,
    x: str | None = None,
    *,
    mark: bool = False,
    uncertainty: bool = False,
    null: float | None = None,
    ax: Any = None,
    **line: Any,
) -> "Figure":
    """Plot a frame of a fit's estimates, contrasts, slopes, risks or samples, or a backtest.

    There is a panel for each term or quantity. Two covariates with many values make a surface, and
    one with few values makes a line for each. Ratios are on a log scale.

    Parameters
    ----------
    frame : DataFrame
        The result of a method such as `GAM.derivatives`. It may be filtered first.
    x : str, optional
        The covariate for the horizontal axis.
    mark : bool, default False
        Whether to show where the intervals exclude the null value. There, curves are thick, points
        are solid and surfaces are hatched.
    uncertainty : bool, default False
        Whether to put the standard errors beside each surface, and hatch it as `mark` does.
    null : float, optional
        The value for a reference line, the centre of the colours and `mark`. By default it is 1
        for ratios, and 0 for terms, slopes and differences. Predictions have none.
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
    stretches : Lists what `mark` shows.

    Examples
    --------
    >>> from gamncv import datasets, draw, gam, nei
    >>> fit = gam("O3 ~ s(temp) + s(ibh)", datasets.load("ozone"), nei=nei.auto("doy"))
    >>> len(draw(fit.derivatives(), color="black").axes)
    2
    """
    from gamncv.results.plots.backtest import plot_backtest
    from gamncv.results.plots.figure import lay_out
    from gamncv.results.plots.frames import sketches
    from gamncv.results.plots.panel import Style

    check_text("x", x, "temp")
    check_null(null)
    style = Style(residuals=False, rug=False, line=line, uncertainty=uncertainty, mark=mark)
    if isinstance(frame, Backtest):
        if x is not None or null is not None or mark or uncertainty or line:
            raise GamError("The figure of a backtest takes no option but ax=. Leave out the rest.")
        return plot_backtest(frame, ax)
    return lay_out(sketches(frame, x, null, style), ax)
