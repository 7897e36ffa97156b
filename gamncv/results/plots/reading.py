"""The panels that a tidy frame asks for, found from its columns alone."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from gamncv.errors import GamError, warn
from gamncv.formula.wording import suggestion
from gamncv.results.estimates.tidy import NUMBERS
from gamncv.results.plots.panel import Style
from gamncv.results.plots.panels import MOST_SLICES
from gamncv.results.plots.profiles import MOST_NAMED
from gamncv.results.plots.scales import in_brief, is_factor
from gamncv.results.plots.sketches import Contours, Lines, Sketch


def sketches(frame: pd.DataFrame, x: str | None, style: Style) -> list[Sketch]:
    labels, numbers, covariates = _layout(frame)
    if x is not None and x not in (known := covariates + ["row"] * ("row" in labels)):
        raise GamError(f"The frame has no covariate {x!r}. {suggestion(str(x), known)}")
    names = [key for key in labels if key not in ("draw", "row")]
    if "coefficient" in covariates and "by_level" not in labels and "row" not in labels:
        names = ["term"] if frame["coefficient"].nunique() > MOST_SLICES else []
    frame, found = frame.reset_index(drop=True), list[Sketch]()
    for rows in _split(frame, names):
        present = [key for key in covariates if rows[key].notna().any()]
        found += _of_term(rows, names, numbers[0], present, "row" in labels, x, style)
    if len(found) > MOST_SLICES:
        warn(
            f"The frame makes {len(found):,} panels, and only the first {MOST_SLICES} are drawn. "
            "Filter it to see others."
        )
    return found[:MOST_SLICES]


def _layout(frame: pd.DataFrame) -> tuple[list[str], list[str], list[str]]:
    """The columns of labels, of numbers and of covariates."""
    columns = list(frame.columns) if isinstance(frame, pd.DataFrame) else []
    drawn = "draw" in columns and columns[columns.index("draw") :][:2] == ["draw", "value"]
    numbers = ["value"] if drawn else NUMBERS
    if not {"term", *numbers} <= set(columns):
        raise GamError(
            "draw() takes the frame of a method such as fit.smooth_estimates(), derivatives() or "
            "smooth_samples(), with its columns in order. For a fit itself, use fit.plot()."
        )
    if frame.empty:
        raise GamError("The frame has no rows, so there is nothing to draw.")
    return columns[: columns.index(numbers[0])], numbers, columns[columns.index(numbers[-1]) + 1 :]


def _of_term(
    rows: pd.DataFrame,
    names: list[str],
    height: str,
    covariates: list[str],
    scattered: bool,
    x: str | None,
    style: Style,
) -> Iterator[Sketch]:
    """`scattered` rows are the user's own, and need not form a grid."""
    label = {key: rows[key].iloc[0] for key in names}
    varying = [key for key in covariates if rows[key].nunique() > 1]
    numeric = [key for key in varying if not is_factor(rows[key])]
    fine = [key for key in numeric if rows[key].nunique() > MOST_NAMED]
    if x is None and scattered and (len(fine) > 1 or not varying):
        x = "row"
    if x is not None and x not in covariates and not scattered:
        raise GamError(f"{label.get('term')} has no covariate {x!r}. Filter the frame by term.")
    if x is None and not covariates:
        raise GamError("The frame has no covariate to draw against. Keep those columns.")
    axes = [x] if x else fine[:2] or (numeric or varying or covariates)[:1]
    rest = [key for key in varying if key not in axes and not (scattered and key in fine)]
    rest = [] if x == "row" else rest
    fixed = [key for key in covariates if key not in varying + axes]
    if len(axes) == 1:
        notes = _notes(label, rows, fixed)
        yield Lines(rows.dropna(subset=axes), axes, height, _name(label), notes, style, rest)
        return
    rest += ["draw"] * (height == "value")
    for part in _split(rows, rest):
        yield Contours(part, axes, height, _name(label), _notes(label, part, rest + fixed), style)


def _split(frame: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    if not keys:
        return [frame]
    return [rows for _, rows in frame.groupby(keys, sort=False, dropna=False, observed=True)]


def _name(label: dict[str, Any]) -> str:
    term = label.get("term", "value")
    if pd.notna(label.get("order")):
        return f"{'slope' if label['order'] == 1 else 'curvature'} of {term} in {label['along']}"
    return f"difference in {term}" if pd.notna(label.get("reference")) else str(term)


def _notes(label: dict[str, Any], rows: pd.DataFrame, fixed: list[str]) -> list[str]:
    notes = [f"{key} = {in_brief(rows[key].dropna().iloc[0])}" for key in fixed]
    if pd.notna(label.get("reference")):
        notes.insert(0, f"{label['by_level']} minus {label['reference']}")
    return notes
