"""The effect of an exposure's history, which a model reads as a matrix with a column for each lag.

Each result compares the linear predictor under two histories, so only the terms that read the
exposure take part (Gasparrini 2014; Gasparrini and Leone 2014).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.data.columns import Column
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, GamError, brief, rows, some
from gamncv.formula import OFFSET, Term
from gamncv.inference.quantity import Inference, Quantity, Range
from gamncv.results.averages import DRAWS_AT_ONCE, Response, weighted_sums
from gamncv.results.calls import check_numbers, check_room, check_switch
from gamncv.results.estimands import crossed_frames, named
from gamncv.results.predictive import observed_responses
from gamncv.results.scenarios import Groups, Scenario, Terms
from gamncv.results.term_estimates import CURVE_POINTS, SURFACE_POINTS, tidy

RATIOS = {"log": "relative risk", "logit": "odds ratio", "cloglog": "hazard ratio"}
CENTRAL = 0.01, 0.99
"""The quantiles of the exposure between which the least risk is sought."""
SEARCHED = 1001


@dataclass(frozen=True)
class Exposure:
    rows: Scenario
    name: str

    @classmethod
    def of(cls, terms: Terms, name: Any, newdata: Any, data: Any) -> Self:
        """A name may lack the "_lags" that `lags` gave it."""
        types, family = terms.encoder.types, terms.estimate.model.family
        matrices = [x for x in terms.columns if types[x].width and types[x].kind == "number"]
        found = [x for x in matrices if isinstance(name, str) and x in (name, f"{name}_lags")]
        if not found:
            remedy = f"Choose among {some(matrices)}." if matrices else "Make one with lags()."
            raise GamError(f"The model reads no matrix {brief(name)}. {remedy}")
        if family.K > 1:
            raise GamError(
                f"The {family.name} family has several predictors, so an exposure has no one "
                "relative risk. Use contrast(), which can set a matrix."
            )
        own = Scenario.fitted(terms, data) if newdata is None else Scenario.of(terms, newdata)
        return cls(own, found[0])

    @property
    def estimate(self) -> Any:
        return self.rows.terms.estimate

    @cached_property
    def history(self) -> Array:
        return self.rows.column(self.name).values

    @cached_property
    def terms(self) -> list[Term]:
        design = self.estimate.model.design
        reads = {key for key, v in design.variables.items() if self.name in v.columns}
        return [term for term in design.terms if reads.intersection(term.inputs)]

    @cached_property
    def columns(self) -> Index:
        return np.concatenate([np.zeros(0, int), *(np.r_[term.columns] for term in self.terms)])

    @cached_property
    def _beside(self) -> list[str]:
        """The other columns that those terms read."""
        variables = self.estimate.model.design.variables
        names = (x for term in self.terms for key in term.inputs for x in variables[key].columns)
        return [name for name in dict.fromkeys(names) if name != self.name]

    @cached_property
    def lags(self) -> Array:
        """The values of a matrix beside it that is the same in every row, or else 0, 1, 2."""
        for name in self._beside:
            values = self.rows.column(name).values
            if values.shape == self.history.shape and (values == values[0]).all():
                return values[0]
        return np.arange(float(self.history.shape[1]))

    @property
    def kind(self) -> str:
        family = self.estimate.model.family
        if family.has_baseline:
            return "hazard ratio"
        if Response(self.estimate, "response").linear:
            return "difference"
        if (link := family.link_names[0]) not in RATIOS:
            raise GamError(
                f"Under this {family.name} model an exposure's effect depends on all the other "
                "terms. Fit with a log link, or use contrast(), which can set a matrix."
            )
        return RATIOS[link]

    def changes(self, rows: Scenario, a: Array, b: Array) -> tuple[Table, Any]:
        """Under the histories a and b: both sets of variables, and the map from a block of those
        to the change in the terms' columns and in the offset."""
        design, column = self.estimate.model.design, rows.column(self.name)
        first, second = (
            rows.replaced({self.name: Column(column.type, x, column.present)}).table for x in (a, b)
        )
        keys = [OFFSET, *(key for term in self.terms for key in term.inputs)]
        both = {(j, key): own.columns[key] for j, own in enumerate((first, second)) for key in keys}

        def change(block: Block) -> tuple[Array, Array]:
            x, y = ({key: block[j, key] for key in keys} for j in (0, 1))  # type: ignore[index]
            parts = [design.term_matrix(t, x) - design.term_matrix(t, y) for t in self.terms]
            offset = (x[OFFSET] - y[OFFSET])[:, 0]
            return np.hstack([np.zeros((len(offset), 0)), *parts]), offset

        return Table(both, first.n), change  # type: ignore[arg-type]

    def _modifiers(self, given: Any) -> tuple[Scenario, pd.DataFrame]:
        """A row for each combination of the other columns that shape the effect, and their values.

        A number is at its median, unless it is `given`.
        """
        terms, own = self.rows.terms, self.rows
        values = named(terms, {} if given is None else given, "given")
        if idle := [name for name in values if name not in self._beside]:
            raise GamError(
                f"The effect of {self.name!r} does not depend on {idle[0]!r}. Leave it out."
            )
        factors = {x for v in terms.variables.values() if v.levels for x in v.columns}
        single = [name for name in self._beside if not terms.encoder.types[name].width]
        for name in set(self._beside) - {*single, *values}:
            if ((matrix := own.column(name).values) != matrix[0]).any():
                raise GamError(
                    f"The effect of {self.name!r} depends on the matrix {name!r}. Set it, as in "
                    f"given={{{name!r}: 0}}."
                )
        for name in set(single) - {*factors, *values}:
            values[name] = own.series(name, name).sort_values().iloc[(own.table.n - 1) // 2]
        own = own.set(values)
        groups = Groups.from_columns({x: own.current(x) for x in single}, np.ones(own.table.n))
        return own.take(np.unique(groups.codes, return_index=True)[1]), groups.labels

    def _effects(self, base: Scenario, x: Array, exposed: Array, reference: float) -> Quantity:
        """For each of the rows, each value x and each set of lags that has it, in that order."""
        m, size = base.table.n, len(x) * len(exposed)
        check_room("at=", 8 * m * size * (exposed.shape[1] + len(self.columns)))
        a = np.where(exposed, x[:, None, None], reference).reshape(size, -1)
        a, rows = np.tile(a, (m, 1)), base.take(np.arange(m).repeat(size))
        table, change = self.changes(rows, a, np.full(a.shape, reference))
        X, offset = map(np.concatenate, zip(*table.map(change), strict=True))
        found = Quantity.linear(self.estimate, X, self.columns)
        return replace(found, value=found.value + offset)

    def reference(self, given: Any, base: Scenario) -> float:
        if isinstance(given, Real) and np.isfinite(float(given)):
            return float(given)
        if not (isinstance(given, str) and given == "minimum"):
            raise GamError(
                f"reference must be a value of the exposure, or 'minimum', not {brief(given)}."
            )
        if base.table.n > 1:
            raise GamError(
                f"The least risk differs with {some(self._beside)}. Give a number as the reference."
            )
        x = np.linspace(*np.quantile(self.history, CENTRAL), SEARCHED)
        every = np.ones((1, len(self.lags)), bool)
        return float(x[self._effects(base, x, every, x[0]).value.argmin()])

    def risks(
        self, reference: Any, at: Any, lags: Any, by_lag: Any, given: Any, how: Inference
    ) -> pd.DataFrame:
        accumulated = isinstance(by_lag, str) and by_lag == "cumulative"
        if not (accumulated or isinstance(by_lag, bool | np.bool_)):
            raise GamError(f"by_lag must be False, True or 'cumulative', not {brief(by_lag)}.")
        kind, (base, labels) = self.kind, self._modifiers(given)
        reference, chosen = self.reference(reference, base), self._chosen(lags)
        if at is None:
            at = np.linspace(
                self.history.min(), self.history.max(), SURFACE_POINTS if by_lag else CURVE_POINTS
            )
        check_numbers("at", at := list(at) if pd.api.types.is_list_like(at) else [at], 30)
        if not len(x := np.array(at, float)) or not np.isfinite(x).all():
            raise GamError("at= must give the exposure one value or more, and all finite.")

        labels = crossed_frames(labels, pd.DataFrame({self.name.removesuffix("_lags"): x}))
        exposed = np.isin(self.lags, chosen)[None]
        if by_lag:
            exposed = exposed & (np.less_equal if accumulated else np.equal)(
                self.lags, chosen[:, None]
            )
            labels = crossed_frames(labels, pd.DataFrame({"lag": chosen}))
        found = self._effects(base, x, exposed, reference)
        numbers = (found if kind == "difference" else found.exp()).numbers(how)
        return self._frame(kind, numbers._asdict(), labels, reference)

    def _chosen(self, lags: Any) -> Array:
        if lags is None:
            return np.unique(self.lags)
        given = list(lags) if pd.api.types.is_list_like(lags) else [lags]
        check_numbers("lags", given, 0)
        if not given or not np.isin(given, self.lags).all():
            raise GamError(
                f"lags= must list some of the model's lags, {self.lags.min():g} to "
                f"{self.lags.max():g}, and not {brief(lags)}."
            )
        return np.unique(np.array(given, float))

    def _frame(
        self, kind: str, numbers: Mapping[str, Array], labels: pd.DataFrame, reference: float
    ) -> pd.DataFrame:
        own = {"term": self.estimate.model.design.response, "quantity": kind, **numbers}
        return tidy(own, dict(labels.items()) | {"reference": reference})

    def attributable(
        self, reference: Any, between: Any, fraction: bool, by: Any, weights: Any, how: Inference
    ) -> pd.DataFrame:
        """The sum of y (1 - exp(-d)), where d is what each row's history adds to its predictor."""
        check_switch("fraction", fraction)
        if self.kind != "relative risk":
            raise GamError(
                "Attributable numbers need a log link. For the change in the expected total, use "
                f"contrast({{}}, {{{self.name!r}: reference}}, total=True)."
            )
        reference = self.reference(reference, self._modifiers(None)[0])
        groups, (low, high) = Groups.of(self.rows, by, weights), _interval(between)
        groups = replace(groups, weights=groups.weights * self._cases())
        most = 1.0 if fraction else groups.totals
        if fraction and not groups.totals.all():
            raise DataError("A group has no cases, so it has no fraction. Leave out its rows.")
        groups = groups.normalized() if fraction else groups

        history = np.where((low <= self.history) & (self.history <= high), self.history, reference)
        table, change = self.changes(self.rows, history, np.full(history.shape, reference))
        table = Table({**table.columns, "row": np.arange(table.n)}, table.n)
        beta = self.estimate.beta[self.columns]

        def adder(block: Block) -> Any:
            j = block["row"]
            return weighted_sums(groups.codes[j], len(groups), groups.weights[j])

        def gradient(block: Block) -> Array:
            X, offset = change(block)
            return adder(block) @ (np.exp(-X @ beta - offset)[:, None] * X)

        def at(D: Array) -> Array:
            def of(block: Block) -> Array:
                (X, offset), add = change(block), adder(block)
                batches = np.array_split(beta[:, None] + D, 1 + D.shape[1] // DRAWS_AT_ONCE, axis=1)
                return np.hstack([add @ -np.expm1(-X @ B - offset[:, None]) for B in batches])

            return np.sum(table.map(of), axis=0)

        G, V = np.sum(table.map(gradient), axis=0), self.estimate.coefficient_covariance()
        value = at(np.zeros((len(beta), 1)))[:, 0]
        found = Quantity(
            self.estimate, V, self.columns, value, lambda f: [f(G)], at, Range(high=most)
        )
        kind = f"attributable {'fraction' if fraction else 'number'}"
        return self._frame(kind, found.numbers(how)._asdict(), groups.labels, reference)

    def _cases(self) -> Array:
        own, model = self.rows, self.estimate.model
        if own.frame is None:
            y = model.family.values(model.data.whole.y)[own.kept[model.data.whole.table.complete]]
        else:
            y = observed_responses(self.estimate, own.frame, "attributable()")[own.kept]
        if (bad := ~(y >= 0)).any():
            raise DataError(
                f"{model.design.response} is missing or negative in {rows(int(bad.sum()))}, and "
                "attributable numbers are shares of the observed cases. Leave out those rows."
            )
        return y


def _interval(between: Any) -> tuple[float, float]:
    ends = [None, None] if between is None else between
    if pd.api.types.is_list_like(ends) and len(ends := list(ends)) == 2:
        low, high = (
            x if x is not None else side for x, side in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if isinstance(low, Real) and isinstance(high, Real) and float(low) <= float(high):
            return float(low), float(high)
    raise GamError(
        f"between must be a lower and an upper exposure, such as (25, None), not {brief(between)}."
    )
