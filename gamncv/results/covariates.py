"""What a term is shown against, and the data's own columns recovered from a fit's variables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.columns import level_values
from gamncv.data.factors import with_levels
from gamncv.data.table import Block
from gamncv.fit.model import Model
from gamncv.fit.rows import OmittedRows
from gamncv.formula import Design, Term, Variable
from gamncv.formula.expressions import builtin_name
from gamncv.formula.functions import TRANSFORMS, State
from gamncv.formula.parser import Call, Name
from gamncv.formula.variables import Encoder
from gamncv.results.spelling import is_factor_of
from gamncv.smooths.markov_field import Regions


@dataclass(frozen=True)
class Covariate:
    """A variable as it is. A smooth of a matrix is a function of one entry, so those are pooled."""

    key: str
    """What the term reads from a block."""
    shown: Variable

    @property
    def one_a_row(self) -> bool:
        """Whether each row of the data has one place on the axis."""
        return self.shown.width is None

    def observed(self, values: Any) -> Any:
        """From a block's values to the axis's."""
        return values if self.one_a_row else values.ravel()

    def expanded(self, values: Any) -> Any:
        """From the axis's values to what the term reads."""
        return values


@dataclass(frozen=True)
class Polynomial(Covariate):
    """The x of poly(x, 3). A fit does not keep x, but the first column is linear in it."""

    state: State

    def observed(self, values: Array) -> Array:
        scaling = self.state.get("scaling", {"shift": 0.0, "spread": 1.0})
        shift, spread = scaling["shift"], scaling["spread"]
        if "nodes" in self.state:  # two points among the data, where the column is most accurate
            shift, spread = np.min(self.state["nodes"]), np.ptp(self.state["nodes"])
        start, end = self.expanded(np.array([shift, shift + spread]))[:, 0]
        return shift + spread * (values[:, 0] - start) / (end - start)

    def expanded(self, values: Array) -> Array:
        return TRANSFORMS["poly"].apply(values, **self.state)


class Columns(Covariate):
    """A parametric matrix, as a factor whose levels number its columns: each is 1 in its turn."""

    @property
    def one_a_row(self) -> bool:
        return False

    def expanded(self, values: Any) -> Array:
        return 1.0 * (values.codes[:, None] == np.arange(len(self.shown.levels)))


class Region(Covariate):
    """The factor of a random field, whose map may have regions that the data lack."""

    def observed(self, values: Any) -> Any:
        return with_levels(values, self.shown.levels, values.ordered)


def covariates_of(design: Design, term: Term) -> list[Covariate]:
    return [_covariate(design, term, key) for key in term.variables]


def _covariate(design: Design, term: Term, key: str) -> Covariate:
    variable, encoder = design.variables[key], design.encoder
    if term.smooth and (regions := _regions(term.smooth.functions, key)):
        return Region(key, replace(variable, levels=regions))
    if term.smooth or variable.width is None:
        return Covariate(key, variable)
    node, states = variable.expression, encoder.evaluator.states
    if (
        isinstance(node, Call)
        and builtin_name(node) == "poly"
        and "degree" in states.get(str(node), ())
    ):
        x = node.arguments[0] if node.arguments else dict(node.keywords)["x"]
        return Polynomial(key, Variable.learn(x, np.empty(0), encoder.types), states[str(node)])
    numbers = tuple(str(j + 1) for j in range(variable.width))
    return Columns(key, Variable(node, variable.columns, "factor", numbers))


def _regions(functions: Any, key: str) -> tuple[str, ...]:
    for margin in getattr(functions, "margins", [functions]):
        for factor in getattr(margin, "factors", ()):
            if isinstance(factor, Regions) and factor.name == key:
                return factor.levels
    return ()


INVERSES: dict[str, Any] = {
    "I": np.asarray,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10**y,
    "log1p": np.expm1,
    "sqrt": np.square,
    "exp": np.log,
}


def original_columns(encoder: Encoder, block: Block) -> dict[str, Any]:
    """Those that some variable determines, as expressions read them."""
    found: dict[str, Any] = {}
    # Plain columns and factors come first, since they are recovered without rounding.
    for key, variable in sorted(
        encoder.variables.items(), key=lambda item: not (item[0] in encoder.types or item[1].levels)
    ):
        if len(variable.columns) == 1 and (name := variable.columns[0]) not in found:
            found[name] = undone(encoder, variable, block[key])
            if found[name] is None:
                del found[name]
    return found


def column_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """Those of the numeric columns in the rows that count, as far as the fit keeps them."""
    data, encoder = model.data, model.design.encoder
    if isinstance(data, OmittedRows):
        if data.ranges is not None:
            return data.ranges
        curves = [data.outlines[t.label] for t in model.design.terms if 0 < len(t.variables) <= 2]
        known = [item for outline in curves for item in outline.values.items()]
    else:
        rows = data.sample.weighted
        known = list(original_columns(encoder, data.sample.table.rows(rows)).items())
        known += [(name, values[rows]) for name, values in data.sources.items()]
    found: dict[str, tuple[float, float]] = {}
    for name, x in known:
        if name in encoder.types and isinstance(x, np.ndarray) and x.dtype == float:
            low, high = found.get(name, (np.inf, -np.inf))
            found[name] = min(low, float(x.min())), max(high, float(x.max()))
    return found


def undone(encoder: Encoder, variable: Variable, values: Any) -> Any:
    """The values of the one column that the variable reads, or None if they are lost."""
    node, (name,) = variable.expression, variable.columns
    kind = encoder.types[name].kind
    if isinstance(node, Name) or is_factor_of(encoder, variable, name):
        if kind == "boolean":
            return np.asarray(values == "TRUE")
        if variable.levels and kind not in ("text", "factor"):
            return level_values(variable.levels, encoder.types[name])[values.codes]
        return values
    if not isinstance(node, Call) or node.arguments[:1] != (Name(name),):
        return None
    if node.function in encoder.evaluator.functions or kind in ("text", "factor", "boolean"):
        return None
    if builtin_name(node) == "poly" and "degree" in encoder.evaluator.states[str(node)]:
        state = encoder.evaluator.states[str(node)]
        columns = values.reshape(len(values), -1)
        return Polynomial(variable.label, variable, state).observed(columns)
    if builtin_name(node) in ("scale", "center", "standardize"):
        start, end = encoder.evaluator.evaluate(node, {name: np.arange(2.0)}, 2).ravel()
        return (values - start) / (end - start)
    inverse = INVERSES.get(builtin_name(node))
    return inverse(values) if inverse and len(node.arguments) == 1 and not node.keywords else None


@dataclass(frozen=True)
class Combinations:
    """Of the discrete columns. Levels are numbered, with -1 for one that the data lack."""

    codes: pd.DataFrame
    """A row for each row of the data."""
    together: Sequence[Collection[str]]
    """The columns of each term."""

    def occurring(self, points: pd.DataFrame, swept: Collection[str]) -> Mask:
        """The points whose swept levels occur together, and with any given ones tied to them.

        Given levels that the data never have together are the user's choice, and are kept.
        """
        own = [name for name in points if name in swept]
        given = [n for n in points if n not in swept and any(self._tied(n, s) for s in own)]
        return np.where(
            self._occurs(points[given]) & bool(given),
            self._occurs(points[own + given]),
            self._occurs(points[own]),
        )

    def typical(self, name: str, points: pd.DataFrame) -> Index:
        """The level at which to hold a column at each point: the commonest that occurs there.

        It is the same at every point if that is possible, so that the points can be compared.
        """
        counts = np.bincount(self.codes[name])
        held = np.full(len(points), counts.argmax())
        tied = [other for other in points if self._tied(name, other)]
        if not tied or not (known := self._occurs(points[tied])).any():
            return held
        cells = self.codes.groupby([*tied, name]).size().index.to_frame(index=False)
        cells = cells.iloc[np.argsort(-counts[cells[name]], kind="stable")]
        wanted = points.loc[known, tied]
        cells = cells[_among(cells[tied], wanted)]
        everywhere = np.bincount(cells[name], minlength=len(counts)) == len(cells.groupby(tied))
        if everywhere.any():
            return np.full(len(points), (counts * everywhere).argmax())
        held[known] = wanted.merge(cells.drop_duplicates(tied), "left", tied)[name]
        return held

    def _tied(self, a: str, b: str) -> bool:
        """Whether a term has both, or one is nested in the other."""
        if any(a in columns and b in columns for columns in self.together):
            return True
        pairs = self.codes[[a, b]].drop_duplicates()
        return bool(pairs[a].is_unique or pairs[b].is_unique)

    def _occurs(self, points: pd.DataFrame) -> Mask:
        if points.columns.empty:
            return np.ones(len(points), bool)
        return _among(points, self.codes[points.columns].drop_duplicates())


def _among(rows: pd.DataFrame, others: pd.DataFrame) -> Mask:
    return pd.MultiIndex.from_frame(rows).isin(pd.MultiIndex.from_frame(others))
