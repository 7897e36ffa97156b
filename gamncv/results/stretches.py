"""Where along a covariate a band leaves out the value of no effect."""

from numbers import Real

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import GamError, brief, suggestion
from gamncv.results.calls import check_text, public
from gamncv.results.layout import Layout, is_factor, null_value, split
from gamncv.results.spelling import respelt
from gamncv.results.term_estimates import NUMBERS, free_name, stacked

OWN = ["covariate", "start", "end", "direction"]


@public
def stretches(frame: pd.DataFrame, x: str | None = None, null: float | None = None) -> pd.DataFrame:
    """List the stretches of a covariate over which a band excludes zero, or for a ratio one.

    A pointwise band does so somewhere by chance. To claim that there is any such stretch, make the
    frame with `simultaneous=True`.

    Parameters
    ----------
    frame : DataFrame
        The result of a method such as `GAM.derivatives`, `differences`, `slopes` or `contrast`.
    x : str, optional
        The covariate. By default it is the one of each term that has the most values.
    null : float, optional
        The value to be excluded, if it is another, or if the frame has predictions or means.

    Returns
    -------
    pandas.DataFrame
        A row for each stretch, with the frame's labels, the name of the `covariate`, its first and
        last values `start` and `end` among those of the frame, the `direction` "above" or "below",
        and any other covariates.

    See Also
    --------
    draw : Marks them, with `mark=True`.

    Examples
    --------
    >>> from gamncv import datasets, gam
    >>> fit = gam("O3 ~ s(doy)", datasets.load("ozone"), method="REML")
    >>> stretches(fit.derivatives(simultaneous=True))["direction"].iloc[[0, -1]].tolist()
    ['above', 'below']
    """
    labels, numbers, covariates = Layout.of(frame, "stretches()")
    check_text("x", x, "temp")
    if numbers != NUMBERS:
        raise GamError("Draws have no band. Give stretches() a frame of estimates.")
    if not (null is None or isinstance(null, Real)):
        raise GamError(f"null must be a number, not {brief(null)}.")
    if (x := respelt(x, covariates)) is not None and x not in covariates:
        raise GamError(f"The frame has no covariate {x!r}. {suggestion(str(x), covariates)}")
    found = []
    for rows in split(frame.reset_index(drop=True), labels):
        label = {key: rows[key].iloc[0] for key in labels}
        present = [key for key in covariates if rows[key].notna().any()]
        ordered = [key for key in present if not is_factor(rows[key]) and x in (None, key)]
        if not ordered:
            continue
        if (value := null_value(label) if null is None else null) is None:
            raise GamError(f"Nothing says what {label['term']} is to differ from. Give null=.")
        along = max(
            ordered,
            key=lambda key: (
                key == label.get("along") and rows[key].nunique() > 1,
                rows[key].nunique(),
            ),
        )
        others = [key for key in present if key != along]
        for curve in split(rows.dropna(subset=along).sort_values(along), others):
            first, last, sign = runs(curve, float(value))
            own = [along, curve[along].array[first], curve[along].array[last]]
            own.append(np.where(sign > 0, "above", "below"))
            held = {free_name(key, OWN, others): curve[key].array[first] for key in others}
            found.append(pd.DataFrame(label | dict(zip(OWN, own, strict=True)) | held))
    if not found:
        raise GamError("The frame has no numbers or dates to run along. Give one that has.")
    return stacked([part for part in found if len(part)] or found[:1])


def runs(curve: pd.DataFrame, null: float) -> tuple[Array, Array, Array]:
    """For rows in order, the first and the last of each stretch, and the side that it lies on."""
    sign = 1 * (curve["lower"] > null).to_numpy() - (curve["upper"] < null).to_numpy()
    edges = np.flatnonzero(np.diff(np.r_[0, sign, 0]))
    first, last = edges[:-1], edges[1:] - 1
    return first[sign[first] != 0], last[sign[first] != 0], sign[first][sign[first] != 0]
