"""A fit's response to the history of an exposure, against a reference that is held at every lag.

A relative risk compares two histories in one row. Of a row's y cases, y (1 - mu0 / mu) are
attributable, where mu0 is its mean under the reference. That is the backward perspective.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from gamncv.arrays import Array, Index, Mask
from gamncv.data.columns import Column, read_column
from gamncv.errors import DataError, GamError, brief, some, suggestion, warn
from gamncv.fit.rows import OmittedRows
from gamncv.formula.expressions import names_in
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import Inference, Quantity, Range
from gamncv.nei.arguments import is_number
from gamncv.results.averages import Part, Response, Sums
from gamncv.results.calls import check_room
from gamncv.results.scenarios import Groups, Scenario, Terms, read_weights
from gamncv.results.spelling import is_factor_of
from gamncv.results.term_estimates import tidy

LAG, SUFFIX = "lag", "_lags"
"""What `lags()` calls the matrix of lags, and adds to an exposure's name."""
POINTS = 100
SEARCHED, SEARCH_POINTS = (0.01, 0.99), 501
"""The quantiles between which the least risk is sought. Beyond them a curve is too uncertain."""
TYPES = "cumulative", "by_lag", "accumulated"


def listed_lags(lag: Any) -> Array:
    """Distinct numbers, in order."""
    if isinstance(lag, tuple) and len(lag) == 2:
        raise GamError(
            f"lag={brief(lag)} could mean two lags or all those between. Use a list for the first, "
            "or a range for the second: range(4) is 0 to 3."
        )
    found = _numbers(lag, "lag")
    if len(np.unique(found)) < len(found):
        raise GamError(f"lag={brief(lag)} repeats a lag. Give each once.")
    return np.sort(found)


def _numbers(given: Any, argument: str) -> Array:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(given, Mapping) or not values or not all(map(is_number, values)):
        raise GamError(f"{argument} must be a finite number or a list of them, not {brief(given)}.")
    return np.array(values, float)


class Cells(NamedTuple):
    """A row for each combination of the columns that modify the exposure's effect."""

    rows: Scenario
    labels: pd.DataFrame
    codes: Index
    """The combination of factors in each row of the data."""


@dataclass(frozen=True)
class Exposure:
    """A matrix that a fit reads, in some rows."""

    name: str
    rows: Scenario
    own: Terms
    """Those that read it. The others cancel from a difference of linear predictors."""

    @classmethod
    def of(cls, estimate: Estimate, data: Any, name: Any, newdata: Any, whole: bool) -> Self:
        """New rows need the other terms' columns only if the `whole` predictor is wanted."""
        design, every = estimate.model.design, Terms(estimate, (), False)
        types = design.encoder.types
        matrices = [k for k in every.columns if types[k].width and types[k].kind == "number"]
        if not isinstance(name, str) or not {name, name + SUFFIX}.intersection(matrices):
            remedy = "Make one with lags(), or for a plain column use contrast()."
            raise GamError(
                f"The model reads no matrix of exposures {brief(name)}. "
                + (suggestion(str(name), matrices) if matrices else remedy)
            )
        name = name if name in matrices else name + SUFFIX
        if (plain := name.removesuffix(SUFFIX)) != name and plain in every.columns:
            warn(
                f"The model also reads {plain!r}, which is held as it is while {name!r} changes. "
                f"To count its effect, fit with {name!r} alone."
            )
        others = [
            term.label
            for term in design.terms
            if not any(name in design.variables[key].columns for key in term.inputs)
        ]
        own = Terms(estimate, tuple(others), False)
        if newdata is not None:
            rows = Scenario.of(every if whole else own, newdata)
        elif isinstance(estimate.model.data, OmittedRows) or not estimate.model.data.local:
            raise DataError(
                "The fit's rows are not at hand, and the lags and exposures are read from them. "
                "Pass rows as newdata."
            )
        else:
            rows = Scenario.fitted(every if whole else own, data)
        found = cls(name, rows, own)
        if newdata is None and found._holds_lags(rows.column(name)):
            raise GamError(
                f"{name!r} is the same in every row: it holds the lags. Name the exposure."
            )
        return found

    @property
    def estimate(self) -> Estimate:
        return self.own.estimate

    @cached_property
    def values(self) -> Array:
        return self.rows.column(self.name).values

    @cached_property
    def _others(self) -> dict[str, Column]:
        """What is read together with it, by a term or in an offset."""
        encoder = self.own.encoder
        names = [name for variable in self.own.variables.values() for name in variable.columns]
        for node in (node for nodes in encoder.offsets for node in nodes):
            names += names_in(node) if self.name in names_in(node) else []
        return {k: self.rows.column(k) for k in names if k != self.name and k in encoder.types}

    def _holds_lags(self, column: Column) -> bool:
        X, width = column.values, self.values.shape[1]
        fits = column.type.kind == "number" and column.type.width == width
        return fits and len(np.unique(X[0])) == width and bool((X[0] == X).all())

    @cached_property
    def lags(self) -> Array:
        """That of each column."""
        found = {k: x.values[0] for k, x in self._others.items() if self._holds_lags(x)}
        if LAG in found or len(found) == 1:
            return found.get(LAG, next(iter(found.values())))
        if found:
            raise GamError(f"Any of {some(found)} could hold the lags. Name that one {LAG!r}.")
        try:
            column = read_column(self.rows.series(LAG, LAG), LAG)
            if self._holds_lags(column):
                return column.values[0]
        except DataError:
            pass
        warn(
            f"No matrix of lags goes with {self.name!r}, so its columns are taken as lags 0, 1 and "
            f"so on. To say what they are, pass newdata with a matrix {LAG!r}."
        )
        return np.arange(float(self.values.shape[1]))

    def chosen(self, lag: Any) -> Mask:
        """The columns that have these lags, or all."""
        if lag is None:
            return np.ones(self.values.shape[1], bool)
        wanted = listed_lags(lag)
        if (absent := np.setdiff1d(wanted, self.lags)).size:
            raise GamError(
                f"The model has no lag {absent[0]:g}. Choose among its {len(self.lags)} lags, "
                f"from {self.lags.min():g} to {self.lags.max():g}."
            )
        return np.isin(self.lags, wanted)

    def _take(self, rows: Scenario, which: Index) -> Scenario:
        """Some of the rows, which may repeat, for the exposure's own terms."""
        return replace(rows.take(which, [self.name, *self._others]), terms=self.own)

    def _with(self, rows: Scenario, histories: Array) -> Scenario:
        kind = self.own.encoder.types[self.name]
        return rows.replaced({self.name: Column(kind, histories, np.ones(len(histories), bool))})

    def cells(self, given: Any, remedy: str) -> Cells:
        """Factors take the combinations that occur, and are crossed with the `given` values."""
        if not isinstance(given, Mapping):
            raise GamError(
                f"given= must be a dict such as {{'age': [40, 70]}}, not {brief(given)}."
            )
        modifiers = [name for name, x in self._others.items() if not self._holds_lags(x)]
        for name in given.keys() - set(modifiers):
            raise GamError(f"{name!r} does not modify the effect of {self.name!r}. Leave it out.")
        factors, encoder = {}, self.own.encoder
        for name in (name for name in modifiers if name not in given):
            values, variables = self._others[name].values, self.own.variables.values()
            if values.ndim == 1 and any(is_factor_of(encoder, v, name) for v in variables):
                factors[name] = self.rows.series(name, name)
            elif len(pd.unique(values.ravel())) > 1:
                raise GamError(f"The effect of {self.name!r} depends on {name!r}. {remedy}")
        groups = Groups.from_columns(factors, np.ones(self.rows.table.n))
        labels, first = groups.labels, np.unique(groups.codes, return_index=True)[1]
        for name, values in given.items():
            listed = list(values) if pd.api.types.is_list_like(values) else [values]
            if not listed or any(callable(x) or pd.api.types.is_list_like(x) for x in listed):
                raise GamError(f"given= must give {name!r} one value, or a list of them.")
            labels = labels.merge(pd.DataFrame({name: listed}), "cross")
            first = np.repeat(first, len(listed))
        settings = {
            name: np.tile(labels[[name]], width)
            if (width := encoder.types[name].width)
            else labels[name]
            for name in given
        }
        return Cells(self._take(self.rows, first).set(settings), labels, groups.codes)

    def _link(self, terms: Terms, parts: Sequence[Part], count: int, gradient: bool) -> Quantity:
        """Weighted sums of the first linear predictor."""
        makers = [partial(Part, *part) for part in parts]
        found = Sums(terms, Response(self.estimate, "link"), makers, count).quantity(gradient)
        if len(found.value) == count:
            return found
        return found.transformed(lambda v: v[:count], sparse.eye_array(count, len(found.value)))

    def _differences(
        self, cells: Cells, references: Array, at: Array, spans: Mask, gradient: bool = True
    ) -> Quantity:
        """For each cell, each value `at` and each row of `spans`, which marks the columns that
        have that value while the rest have the cell's reference."""
        shape = len(references), len(at), len(spans)
        size = 6 * spans.shape[1] * (len(self._others) + 1)
        check_room(f"{np.prod(shape):,} relative risks", size * int(np.prod(shape)))
        cell, i, j = np.indices(shape).reshape(3, -1)
        rows, n = self._take(cells.rows, cell), len(cell)
        base = np.tile(references[cell, None], spans.shape[1])
        histories = {1.0: np.where(spans[j], at[i, None], base), -1.0: base}
        parts = [
            Part(self._with(rows, X), np.full(n, sign), np.arange(n))
            for sign, X in histories.items()
        ]
        return self._link(self.own, parts, n, gradient)

    def _least(self, cells: Cells) -> Array:
        """In each cell, the exposure whose risk over all lags is least."""
        found, every = [], self.chosen(None)[None]
        count = len(cells.labels) // (cells.codes.max() + 1)
        for k in range(len(cells.labels)):
            ends = np.quantile(self.values[cells.codes == k // count], SEARCHED)
            grid = np.linspace(ends[0], ends[1], SEARCH_POINTS)
            one = cells._replace(rows=self._take(cells.rows, np.array([k])))
            found.append(grid[self._differences(one, grid[:1], grid, every, False).value.argmin()])
        return np.array(found)

    def relative_risk(
        self, reference: Any, at: Any, lag: Any, type: Any, given: Any, how: Inference
    ) -> pd.DataFrame:
        if not isinstance(type, str) or type not in TYPES:
            raise GamError(f"type must be one of {some(TYPES)}, not {brief(type)}.")
        quantity = comparison(self.estimate)
        terms = (t for t in self.estimate.model.design.terms if t.label not in self.own.excluded)
        if quantity is None or any(term.predictors != (0,) for term in terms):
            raise GamError(
                f"In this {self.estimate.model.family.name} model, the effect of {self.name!r} is "
                "not one ratio or difference in every row. Use a log, logit or identity link with "
                "the exposure in the first formula only, or average over rows with contrast()."
            )
        cells = self.cells(given, "Say at which values of that column, with given=.")
        least = _is_minimum(reference)
        references = self._least(cells) if least else np.full(len(cells.labels), float(reference))
        if at is None:
            at = np.linspace(self.values.min(), self.values.max(), POINTS)
        at, spans, shown = _numbers(at, "at"), self.chosen(lag)[None], {}
        if type != "cumulative":
            each = np.sort(self.lags[spans[0]])[:, None]
            spans = spans & (self.lags == each if type == "by_lag" else self.lags <= each)
        found = self._differences(cells, references, at, spans)
        cell, i, j = np.indices((len(references), len(at), len(spans))).reshape(3, -1)
        shown[self.name.removesuffix(SUFFIX)] = at[i]
        if type != "cumulative":
            shown[LAG] = each[j, 0]
        shown |= {name: column.array[cell] for name, column in cells.labels.items()}
        shown |= {"reference": references[cell]} if least else {}
        return self._frame(found if quantity == "difference" else found.exp(), quantity, shown, how)

    def attributable(
        self,
        reference: Any,
        between: Any,
        lag: Any,
        fraction: bool,
        groups: Groups,
        cases: Any,
        how: Inference,
    ) -> pd.DataFrame:
        X, n, shown = self.values, self.rows.table.n, dict(groups.labels.items())
        if _is_minimum(reference):
            cells = self.cells({}, "Its least risk is therefore not one value. Give a number.")
            x0 = self._least(cells)[cells.codes, None]
            shown |= {"reference": x0[0, 0]} if np.ptp(x0) == 0 else {}
        else:
            x0 = np.full((n, 1), float(reference))
        without = self._with(self.rows, np.where(_within(X, between, x0) & self.chosen(lag), x0, X))

        additive = comparison(self.estimate) == "difference" and not counts_cases(self.estimate)
        y = np.ones(n) if additive and not fraction else self._cases(cases)
        totals = np.bincount(groups.codes, groups.weights * y, len(groups))
        if fraction and not totals.all():
            raise DataError("A group has no cases, so it has no fraction. Use fraction=False.")
        w = groups.weights * (1 if additive else y) / (totals[groups.codes] if fraction else 1)
        add = sparse.csr_array((w, (groups.codes, np.arange(n))), (len(groups), n))

        terms, arms = self.rows.terms, (self.rows, without)
        parts = [Part(rows, np.ones(n), k * n + np.arange(n)) for k, rows in enumerate(arms)]
        eta, response = self._link(terms, parts, 2 * n, False), Response(self.estimate, "response")
        (mu,), ((slope,),) = response.slopes(eta.value.reshape(1, 2, n))
        if additive:
            found, slopes = eta.transformed(lambda v: add @ (v[:n] - v[n:]), None), [w, -w]
        elif (mu[0] > 0).all() and np.isfinite(mu).all():
            found = eta.transformed(
                lambda v: add @ (1 - response(v[None, n:])[0] / response(v[None, :n])[0]),
                None,
                Range(high=1 if fraction else totals),
            )
            slopes = [w * mu[1] / mu[0] * slope[0] / mu[0], -w * slope[1] / mu[0]]
        else:
            raise DataError("Some rows have no positive, finite mean. Find them with predict().")
        # The gradient is that of a weighted sum of predictors, so no row's own has to be kept.
        parts = [Part(rows, each, groups.codes) for rows, each in zip(arms, slopes, strict=True)]
        found = replace(found, gradient=self._link(terms, parts, len(groups), True).gradient)
        return self._frame(
            found, f"attributable {'fraction' if fraction else 'number'}", shown, how
        )

    def _cases(self, cases: Any) -> Array:
        """By default the response, which for a proportion or a rate is times its prior weight."""
        model, rows = self.estimate.model, self.rows
        if cases is None and rows.frame is None:
            whole = model.data.whole
            if whole.y.ndim == 1 or model.family.has_baseline:
                y, cases = model.family.values(whole.y), np.zeros(len(rows.kept))
                cases[whole.table.complete] = y * (whole.w if counts_cases(self.estimate) else 1)
        elif cases is None and rows.frame is not None and model.design.response in rows.frame:
            weighted = model.data.has_weights and counts_cases(self.estimate)
            cases = None if weighted or model.family.has_baseline else model.design.response
        if cases is None:
            raise DataError(
                "The number of cases in each row is not known. Give a column or an array as cases=."
            )
        try:
            return read_weights(rows, cases)
        except DataError as error:
            raise DataError(str(error).replace("weights=", "The cases")) from None

    def _frame(
        self, found: Quantity, quantity: str, shown: Mapping[str, Any], how: Inference
    ) -> pd.DataFrame:
        own = {"term": Response(self.estimate, "response").names[0], "quantity": quantity}
        return tidy(own | found.numbers(how)._asdict(), shown)


def counts_cases(estimate: Estimate) -> bool:
    """Whether the response is a number or a share of events."""
    return estimate.model.family.discrete or estimate.model.family.has_baseline


def comparison(estimate: Estimate) -> str | None:
    """What a change in the first predictor gives, if that is the same from any starting point.

    The mean is asked rather than the link's name, since in some families they differ.
    """
    response, K = Response(estimate, "response"), estimate.model.family.K
    if len(response.names) > 1:
        return None
    eta = np.array([[-1.5, -0.7, -0.2], *[[0.1] * 3] * (K - 1)])
    ratio = "relative risk" if counts_cases(estimate) else "ratio"
    for name, link in (ratio, np.log), ("odds ratio", special.logit), ("difference", np.asarray):
        if np.ptp(link(response(eta)[0]) - eta[0]) < 1e-9:
            return name
    return None


def needs_all_terms(estimate: Estimate) -> bool:
    """Whether the share of a row's cases that is attributable depends on the rest of its mean."""
    model, found = estimate.model, comparison(estimate)
    one_mean = model.family.K == 1 and len(Response(estimate, "response").names) == 1
    if not (one_mean and (found or counts_cases(estimate))):
        raise GamError(
            f"Attributable numbers are not defined for this {model.family.name} model. Compare "
            "means or totals under two histories with contrast()."
        )
    if found in ("relative risk", "ratio") or (
        found == "difference" and not counts_cases(estimate)
    ):
        return False
    if model.latent:
        raise GamError(
            "With a latent process, attributable numbers need a log link. Use contrast() with "
            "process=True or population=True."
        )
    return True


def _is_minimum(reference: Any) -> bool:
    if not (is_number(reference) or (isinstance(reference, str) and reference == "minimum")):
        raise GamError(f"reference must be one exposure or 'minimum', not {brief(reference)}.")
    return isinstance(reference, str)


def _within(X: Array, between: Any, reference: Array) -> Mask:
    if between is None:
        return np.ones(X.shape, bool)
    if isinstance(between, str) and between in ("above", "below"):
        return reference < X if between == "above" else reference > X
    if pd.api.types.is_list_like(between) and len(ends := list(between)) == 2:
        low, high = (d if x is None else x for x, d in zip(ends, (-np.inf, np.inf), strict=True))
        real = (is_number(x) or (isinstance(x, float) and np.isinf(x)) for x in (low, high))
        if all(real) and low <= high:
            return (low <= X) & (high >= X)
    raise GamError(
        f"between must be (low, high), with None for no limit, or 'above' or 'below', not "
        f"{brief(between)}."
    )
