"""Where along a curve its band excludes the null value."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from gamncv.errors import GamError, suggestion
from gamncv.results.calls import check_text, public
from gamncv.results.frame_columns import (
    FEW_VALUES,
    check_null,
    is_factor,
    lacks_null,
    layout,
    name_of,
    null_of,
    runs,
    sides,
    split,
)
from gamncv.results.spelling import respelt
from gamncv.results.term_estimates import free_name

OWN = ["covariate", "start", "end", "direction"]


@public
def stretches(frame: pd.DataFrame, x: str | None = None, null: float | None = None) -> pd.DataFrame:
    """List the stretches of a covariate over which a band excludes the null value.

    A stretch runs from the first to the last of some consecutive points of a curve, and a missing
    estimate ends it. Pointwise bands give some stretches by chance, so to claim that all are real,
    make the frame with `simultaneous=True`.

    Parameters
    ----------
    frame : DataFrame
        The result of a method such as `GAM.derivatives`, `GAM.differences` or `GAM.contrast`.
    x : str, optional
        The number or date along which the curves run. By default it is that of a slope, or else
        the one with the most values. Terms that lack it are left out.
    null : float, optional
        By default 1 for ratios, and 0 for terms, slopes and differences. Predictions need one.

    Returns
    -------
    pandas.DataFrame
        A row for each stretch: the frame's labels, the name of the `covariate`, any other
        covariates that identify the curve, `start`, `end`, and the `direction`, which is "above"
        or "below".

    See Also
    --------
    draw : Marks the stretches on the curves, with `mark=True`.

    Examples
    --------
    >>> from gamncv import datasets, gam, nei, stretches
    >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
    >>> stretches(fit.derivatives(simultaneous=True))["direction"].tolist()
    ['above']
    """
    check_text("x", x, "temp")
    check_null(null)
    labels, numbers, covariates = layout(frame, "stretches")
    if "lower" not in numbers:
        raise GamError("Draws have no band. Give stretches() a frame such as fit.derivatives().")
    x = respelt(x, covariates)
    if x is not None and x not in covariates:
        raise GamError(f"The frame has no covariate {x!r}. {suggestion(x, covariates)}")
    frame, found, identifying = frame.reset_index(drop=True), list[Any](), set()
    has_curves = frame.empty
    for rows in split(frame, labels) if len(frame) else ():
        label = {key: rows[key].iloc[0] for key in labels}
        present = [key for key in covariates if rows[key].notna().any()]
        if (along := _axis(rows, present, x, label)) is None:
            continue
        if (value := null_of(label, null)) is None:
            raise lacks_null(label)
        others, has_curves = [key for key in present if key != along], True
        identifying.update(others)
        for curve in split(rows.dropna(subset=along).sort_values([*others, along]), others):
            found += _of_curve(curve, along, value, name_of(label))
    if not has_curves:
        raise GamError(
            f"Stretches run along a number or a date, and {repr(x) if x else 'the frame'} gives "
            "none. For levels, compare the columns lower and upper with the null value."
        )
    others = [key for key in covariates if key in identifying]
    listed = pd.DataFrame(found, columns=["row", *OWN])
    first = frame.loc[listed["row"]].reset_index(drop=True)
    named = first[others].rename(columns=lambda key: free_name(key, OWN, covariates))
    return pd.concat([first[labels], listed[OWN[:1]], named, listed[OWN[1:]]], axis=1)


def _axis(
    rows: pd.DataFrame, present: list[str], x: str | None, label: dict[str, Any]
) -> str | None:
    counts = {key: rows[key].nunique() for key in present if not is_factor(rows[key])}
    if x is not None:
        return x if x in counts else None
    if isinstance(along := label.get("along"), str) and counts.get(along, 0) > 1:
        return along
    if len(fine := [key for key in counts if counts[key] > FEW_VALUES]) > 1:
        raise GamError(
            f"{name_of(label)} varies along both {fine[0]!r} and {fine[1]!r}. Choose one with x=, "
            "or show the surface with draw(frame, mark=True)."
        )
    return max(counts, key=counts.__getitem__, default=None)


def _of_curve(curve: pd.DataFrame, along: str, null: float, name: str) -> Iterator[tuple[Any, ...]]:
    at, side = curve[along], sides(curve, null)
    if at.duplicated().any():
        raise GamError(
            f"{name} has several rows at {along} = {at[at.duplicated()].iloc[0]}. Keep the columns "
            "that tell its curves apart, or give one curve at a time."
        )
    for first, last in runs(side):
        direction = "above" if side[first] > 0 else "below"
        yield curve.index[first], along, at.iloc[first], at.iloc[last], direction
