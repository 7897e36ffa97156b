"""Which new rows lie outside the data that a fit saw, and in which term."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.frames import find_column
from gamncv.data.table import Block, distinct_rows
from gamncv.errors import GamError, listing, warn
from gamncv.formula import Design, Term, Variable
from gamncv.formula.expressions import builtin_name
from gamncv.formula.parser import Call
from gamncv.inference.estimate import Estimate
from gamncv.results.covariates import Columns, Covariate, column_ranges
from gamncv.results.term_estimates import SURFACE_POINTS, Band, Effect, Grid
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.views import Renamed

TOO_FAR = Grid().too_far
"""From the data, on the unit square or as a share of a period. Plots leave such places blank."""
ROUNDING = 1e-9
"""As a share of a range. The x of poly(x, 3), for one, is recovered by arithmetic."""


class Extent(NamedTuple):
    """Of a covariate. A parametric matrix has ends for each of its columns."""

    covariate: Covariate
    low: Any
    high: Any
    period: float | None = None

    def values(self, block: Block) -> Array:
        """With a row for each row. Cyclic ones are moved to the range if they are near it."""
        x = block[self.covariate.key]
        x = (self.covariate.observed(x)[:, None] if self.covariate.one_a_row else x).astype(float)
        if self.period is None:
            return x
        start = (self.low + self.high - self.period) / 2
        x = start + (x - start) % self.period
        nearest = np.clip(x, self.low, self.high)
        return np.where(np.abs(x - nearest) <= TOO_FAR * self.period, nearest, x)

    def exceeded(self, block: Block) -> tuple[Mask, Mask]:
        x, slack = self.values(block), ROUNDING * (self.high - self.low)
        return (x < self.low - slack).any(axis=1), (x > self.high + slack).any(axis=1)

    def scaled(self, x: Array) -> Array:
        return (x - self.low) / (self.high - self.low or 1)


@dataclass(frozen=True)
class Support:
    """Where one term has data."""

    term: Term
    variables: dict[str, Variable]
    """Those to read from new rows."""
    ranges: dict[str, Extent]
    unknown: list[str]
    """Numbers whose ranges a saved fit has not kept."""
    axes: list[str]
    occupied: Array | None
    """For a surface, the points of a grid on the unit square that are nearest to a datum."""
    factors: list[str]
    combinations: Index | None

    @classmethod
    def of(cls, estimate: Estimate, term: Term) -> Self:
        effect, design = Effect(estimate, term, Grid(), Band()), estimate.model.design
        variables = {key: design.variables[key] for key in term.inputs}
        covariates = {c.key: c for c in effect.covariates if not isinstance(c, Columns)}
        ranges, unknown, periods = {}, [], dict(_periods(term.smooth and term.smooth.functions))
        if effect.axes and effect.on_sphere(effect.axes[0]):
            periods[effect.axes[0]] = 360.0
        for key in [key for key, variable in variables.items() if not variable.levels]:
            covariate = covariates.get(key) or Covariate(key, variables[key])
            if spline := _spline_range(design, variables[key]):
                ranges[spline.covariate.key] = spline
                variables[spline.covariate.key] = spline.covariate.shown
                continue
            if not effect.saved:
                x = estimate.model.data.sample.table.columns[key][effect.rows]
                x = covariate.observed(x) if term.smooth or covariate.one_a_row else x
            elif key in covariates and covariate.shown.label in effect.axes:
                x = effect.data[covariate.shown.label]
            elif (kept := column_ranges(estimate.model).get(key)) and variables[key].width is None:
                x = np.array(kept)
            else:
                unknown.append(covariate.shown.label)
                continue
            ends = x.min(axis=0), x.max(axis=0)
            ranges[covariate.shown.label] = Extent(covariate, *ends, periods.get(key))
        occupied = None
        if term.smooth and len(effect.axes) == 2:
            unit = np.column_stack([ranges[key].scaled(effect.data[key]) for key in effect.axes])
            occupied = distinct_rows(np.round(unit * (SURFACE_POINTS - 1))) / (SURFACE_POINTS - 1)
        combinations = None
        if len(effect.grouping) > 1 and not any(v.width for v in variables.values()):
            combinations = effect.combinations
            if effect.saved and effect.is_random:  # its outline is a list of them
                combinations = np.column_stack([effect.data[k].codes for k in effect.grouping])
        return cls(
            *(term, variables, ranges, unknown, effect.axes, occupied),
            *(effect.grouping, combinations),
        )

    def departures(self, design: Design, frame: pd.DataFrame) -> Iterator[tuple[str, Index]]:
        """Each way of lying outside, and the positions of the rows that do."""
        block, rows = _read(design, self.variables, frame)
        if (smooth := self.term.smooth) and smooth.by and smooth.level is not None:
            own: Any = np.asarray(block[smooth.by] == smooth.level)
            own = own.any(axis=1) if own.ndim == 2 else own
            block, rows = {key: x[own] for key, x in block.items()}, rows[own]
        if not len(rows):
            return
        inside, where = np.ones(len(rows), bool), f"in {self.term.label}"
        for name, limits in self.ranges.items():
            for side, beyond in zip(("below", "above"), limits.exceeded(block), strict=True):
                inside &= ~beyond
                yield f"{name} is {side} its range {where}", rows[beyond]
        if self.occupied is not None:
            from scipy.spatial import KDTree

            axes = (self.ranges[key] for key in self.axes)
            points = np.stack([axis.scaled(axis.values(block)) for axis in axes], axis=-1)
            distance = KDTree(self.occupied).query(points, distance_upper_bound=2 * TOO_FAR)[0]
            yield f"far from the data {where}", rows[inside & (distance > TOO_FAR).any(axis=1)]
        if self.combinations is not None:
            codes = np.array([block[key].codes for key in self.factors])
            known = ([len(self.variables[key].levels) for key in self.factors] > codes.T).all(1)
            seen = pd.MultiIndex.from_arrays(codes).isin(list(map(tuple, self.combinations)))
            yield f"a new combination of levels {where}", rows[known & ~seen]


def _periods(functions: Any) -> Iterator[tuple[str, float]]:
    if isinstance(functions, Piecewise) and functions.periodic:
        yield functions.variable, float(np.ptp(functions.breaks))
    elif isinstance(functions, Renamed):
        yield from ((functions.names[key], x) for key, x in _periods(functions.functions))
    elif functions is not None:
        within = [getattr(functions, name, None) for name in ("within", "functions")]
        for part in *getattr(functions, "margins", ()), *within:
            yield from _periods(part)


def _spline_range(design: Design, variable: Variable) -> Extent | None:
    """The x of ns(x, 4) or bs(x, 4) is inside the data between the boundary knots."""
    node, encoder = variable.expression, design.encoder
    if not (isinstance(node, Call) and builtin_name(node) in ("ns", "bs")):
        return None
    if (knots := encoder.evaluator.states.get(str(node), {}).get("knots")) is None:
        return None
    argument = node.arguments[0] if node.arguments else dict(node.keywords)["x"]
    x = Variable.learn(argument, np.empty(0), encoder.types)
    return Extent(Covariate(x.label, x), np.min(knots), np.max(knots))


def _read(
    design: Design, variables: Mapping[str, Variable], frame: pd.DataFrame
) -> tuple[Block, Index]:
    """The rows that have these variables, with any new levels last, and their positions."""
    encoder = replace(design.encoder, variables=dict(variables), offsets=())
    table, complete = encoder.encode(frame, variables, extended=variables)
    return table.columns, np.flatnonzero(complete)


def _used(design: Design, excluded: Sequence[str]) -> list[Term]:
    return [term for term in design.terms if term.variables and term.label not in excluded]


def new_levels(design: Design, frame: pd.DataFrame, excluded: Sequence[str]) -> dict[str, Index]:
    """For each factor that the other terms read, the rows at a level that the fit never saw."""
    found = {}
    for key in dict.fromkeys(key for term in _used(design, excluded) for key in term.inputs):
        if known := len(design.variables[key].levels):
            block, rows = _read(design, {key: design.variables[key]}, frame)
            new = block[key].codes >= known
            found[key] = rows[new.any(axis=1) if new.ndim == 2 else new]
    return found


def without_refused_levels(
    design: Design, frame: pd.DataFrame, excluded: Sequence[str]
) -> pd.DataFrame:
    """With missing values in place of the new levels that some term has no prediction for."""
    terms, frame = _used(design, excluded), frame.copy(deep=False)
    for key, rows in new_levels(design, frame, excluded).items():
        if len(rows) and any(key in t.inputs and t.new_levels(key) == "refused" for t in terms):
            name = design.variables[key].columns[0]
            values = find_column(frame, name).to_numpy(object, copy=True)
            values[rows] = None
            frame[name] = pd.Series(values, frame.index, object)
    return frame


def marked(predicted: Any, estimate: Estimate, frame: pd.DataFrame, excluded: Sequence[str]) -> Any:
    """What `predict` gave for these rows, with the columns `outside` and `reason`."""
    if isinstance(predicted, tuple):
        return marked(predicted[0], estimate, frame, excluded), predicted[1]
    table = pd.DataFrame(predicted)
    if taken := [name for name in ("outside", "reason") if name in table]:
        raise GamError(f"outside=True adds a column {taken[0]!r}. Rename that term or category.")
    design, kept = estimate.model.design, vars(estimate).setdefault("supports", {})
    terms = _used(design, excluded)
    kept |= {term.label: Support.of(estimate, term) for term in terms if term.label not in kept}
    supports = [kept[term.label] for term in terms]
    checked = {name for support in supports for name in support.ranges}
    if unknown := sorted({name for support in supports for name in support.unknown} - checked):
        warn(
            f"This fit was saved without its rows, and has no range for {listing(unknown)}, which "
            "outside=True therefore does not check. Save it with rows=True."
        )
    unseen = new_levels(design, frame, excluded)
    found = [(f"{key} has a new level", rows) for key, rows in unseen.items()]
    found += [departure for support in supports for departure in support.departures(design, frame)]
    reasons = np.full(len(frame), "", object)
    for text, rows in found:
        reasons[rows] = np.where(reasons[rows] == "", text, reasons[rows] + f"; {text}")
    return table.assign(outside=reasons != "", reason=pd.Series(reasons, table.index, object))
