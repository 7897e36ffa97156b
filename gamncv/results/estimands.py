"""Means, totals and contrasts of a fit's predictions, as tidy frames."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array
from gamncv.data.frames import as_frame, as_series
from gamncv.errors import DataError, GamError, brief, some, warn
from gamncv.formula import Variable
from gamncv.formula.parser import Name, is_call, parse
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import Inference, Intervals, Quantity, Range
from gamncv.results.averages import Part, Population, Response, Sums, warn_of_bias
from gamncv.results.calls import DRAWS, check_inference, check_room, check_switch
from gamncv.results.contrasts import pairs_of
from gamncv.results.covariates import undone
from gamncv.results.predict import excluded_labels
from gamncv.results.process import with_process
from gamncv.results.process_sums import ProcessSums
from gamncv.results.scenarios import Groups, Scenario, Terms, by_columns, read_weights
from gamncv.results.spelling import is_factor_of
from gamncv.results.term_estimates import tidy

SOUND_DENOMINATOR = 4
"""Standard errors from zero, within which a ratio's interval is not to be trusted."""


class Arm(NamedTuple):
    """One of the things that are compared: some rows, their groups, and values to set in them."""

    rows: Scenario
    groups: Groups
    values: Mapping[str, Any] = {}


class Labelled(NamedTuple):
    """A quantity for each thing predicted and each row of `labels`, which change fastest."""

    quantity: Quantity
    labels: pd.DataFrame


@dataclass(frozen=True)
class Estimands:
    """What the calls share: which predictions are wanted, and how their intervals are made."""

    terms: Terms
    type: str
    how: Inference
    data: Any
    """What the fit was given, if that is at hand."""
    at: Mapping[str, list[Any]]

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        data: Any,
        at: Any,
        type: str,
        exclude: Any,
        population: bool,
        process: bool | None,
        how: Inference,
    ) -> Self:
        check_switch("population", population)
        check_switch("process", False if process is None else process)
        check_inference(how)
        if process and population:
            raise GamError(
                "process=True adds the process as the data show it, and population=True "
                "integrates over it. Choose one."
            )
        if process:
            estimate, how = (
                with_process(estimate, "process=True"),
                replace(how, draws=how.draws or DRAWS),
            )
        model, excluded = estimate.model, excluded_labels(estimate.model.design, exclude)
        if (
            model.latent
            and process is None
            and not population
            and Population.matters(estimate, type)
        ):
            warn(
                "These predictions put the latent process at zero, so their mean is not that of "
                "the response. Use process=True for these times or places, or population=True for "
                "any. To keep it at zero without this warning, use process=False."
            )
        excluded += [term.label for term in model.design.terms if term.groups and population]
        terms = Terms(estimate, tuple(dict.fromkeys(excluded)), bool(population), bool(process))
        given = _named(terms, {} if at is None else at, "at")
        points = {name: _listed(values, name) for name, values in given.items()}
        return cls(terms, type, how, data, points)

    @property
    def estimate(self) -> Estimate:
        return self.terms.estimate

    @cached_property
    def response(self) -> Response:
        return Response(self.estimate, self.type)

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """Every combination of the values in `at`."""
        check_room("at=", 100 * int(np.prod([float(len(x)) for x in self.at.values()])))
        return [dict(zip(self.at, x, strict=True)) for x in itertools.product(*self.at.values())]

    def rows(self, newdata: Any, given: Mapping[str, Any] = {}) -> Scenario:
        """New ones need not have the columns that are `given`, nor those of `at`."""
        if newdata is None:
            return Scenario.fitted(self.terms, self.data)
        return Scenario.of(self.terms, newdata, {**given, **self.points[0]})

    def arm(self, rows: Scenario, by: Any, weights: Any, total: bool) -> Arm:
        check_switch("total", total)
        groups = Groups.of(rows, by, weights)
        return Arm(rows, groups if total else groups.normalized())

    def sums(self, arms: Sequence[Arm], gradient: bool = True) -> Labelled:
        """For each thing predicted, each arm, each point of `at` and each group, in that order."""

        def part(arm: Arm, point: Mapping[str, Any], first: int) -> Part:
            return Part.of(arm.rows.set(point).set(arm.values), arm.groups, first)

        cells, size = list(itertools.product(arms, self.points)), len(arms[0].groups)
        parts = [partial(part, arm, at, size * k) for k, (arm, at) in enumerate(cells)]
        found = self.quantity(parts, size * len(cells), gradient)
        totals = np.concatenate([arm.groups.totals for arm, _ in cells])
        low, high = (np.where(totals > 0, np.outer(x, totals), 0) for x in self.response.limits.T)
        limits = Range(low.ravel(), high.ravel())
        return Labelled(replace(found, limits=limits), self.labels(arms[0].groups))

    def quantity(self, parts: Sequence[Callable[[], Part]], count: int, gradient: bool) -> Quantity:
        warn_of_bias(self.terms, self.response)
        kind = ProcessSums if self.terms.process else Sums
        return kind(self.terms, self.response, parts, count).quantity(gradient)

    def labels(self, groups: Groups) -> pd.DataFrame:
        if twice := [name for name in self.at if name in groups.labels]:
            raise GamError(
                f"{twice[0]!r} is in both at= and by=. Use at= to set it in every row, or by= to "
                "group the rows by the values that they have."
            )
        points = pd.DataFrame(self.points, pd.RangeIndex(len(self.points)))
        return _crossed(points, groups.labels)

    def frame(
        self, table: Labelled, quantity: str, null: float | None = None, **labels: str
    ) -> pd.DataFrame:
        """With p-values, if there is a `null` value to test."""
        errors, names = Intervals(table.quantity, self.how), self.response.names
        numbers = errors.numbers()._asdict()
        if null is not None:
            numbers["p_value"] = errors.p_values(null)
        own = {"term": np.repeat(names, len(table.labels)).astype(object), "quantity": quantity}
        rows = _crossed(pd.DataFrame(index=range(len(names))), table.labels)
        return tidy(own | labels | numbers, dict(rows.items()))

    def require_mean(self) -> None:
        if self.estimate.model.family.has_baseline and self.type == "response":
            raise GamError(
                f"A {self.estimate.model.family.name} model has no mean. Use ratio=True in a "
                "contrast for a hazard ratio, type='link' for its log, or survival()."
            )

    def average(self, newdata: Any, by: Any, weights: Any, total: bool) -> pd.DataFrame:
        self.require_mean()
        table = self.sums([self.arm(self.rows(newdata), by, weights, total)])
        return self.frame(table, "total" if total else "mean")

    def contrast(
        self, a: Any, b: Any, ratio: Any, newdata: Any, by: Any, weights: Any, total: bool
    ) -> pd.DataFrame:
        comparison = self._comparison(ratio, total)
        table = self.sums(self.arms(a, b, newdata, by, weights, total))
        return self.frame(
            self.compared(table, [(0, 1)], comparison), comparison, float(bool(ratio))
        )

    def arms(self, a: Any, b: Any, newdata: Any, by: Any, weights: Any, total: bool) -> list[Arm]:
        """Each of a and b is a frame, or else values to set in the other's rows or in `newdata`."""
        for name, given in ("a", a), ("b", b):
            if given is None or isinstance(given, str) or np.isscalar(given):
                raise GamError(
                    f"{name} must be a frame, or a dict such as {{'arm': 'new'}}, not "
                    f"{brief(given)}. To compare the levels of a factor, use pairwise()."
                )
        frames = [x for x in (a, b) if not isinstance(x, Mapping)]
        if frames and newdata is not None:
            raise GamError("newdata= is for dicts of values. Here a or b gives the rows already.")
        if len(frames) == 2:
            rows = [self.rows(frame) for frame in frames]
            if by is not None and len(rows[1].kept) == 1:
                rows[1] = self.rows(as_frame(b).iloc[[0] * len(rows[0].kept)])
            groups = _matched(rows, by, weights)
            return [
                Arm(r, g if total else g.normalized()) for r, g in zip(rows, groups, strict=True)
            ]
        first, second = (
            _named(self.terms, x, "") if isinstance(x, Mapping) else {} for x in (a, b)
        )
        if not (first or second):
            raise GamError("There is nothing to compare. Set a column, as in {'arm': 'new'}.")
        both = {
            name: x for name, x in first.items() if name in second and not callable(second[name])
        }
        arm = self.arm(self.rows(frames[0] if frames else newdata, both), by, weights, total)
        return [arm._replace(values=first), arm._replace(values=second)]

    def pairwise(
        self, factor: Any, ratio: Any, reference: Any, newdata: Any, by: Any, weights: Any
    ) -> pd.DataFrame:
        comparison, name = self._comparison(ratio, False), self.terms.column(factor)
        if name in self.at:
            raise GamError(f"{name!r} is compared, so at= cannot set it too. Leave it out there.")
        levels = self._levels(name)
        pairs, places = (
            pairs_of(name, list(levels), reference),
            {k: j for j, k in enumerate(levels)},
        )
        arm = self.arm(self.rows(newdata, {name: next(iter(levels.values()))}), by, weights, False)
        table = self.sums([arm._replace(values={name: value}) for value in levels.values()])
        found = self.compared(table, [(places[a], places[b]) for a, b in pairs], comparison)
        names = [f"{a} {'/' if ratio else '-'} {b}" for a, b in pairs]
        contrasts = pd.DataFrame({"contrast": pd.Categorical(names, list(dict.fromkeys(names)))})
        labels = _crossed(contrasts, table.labels.rename(columns={"contrast": "contrast_"}))
        return self.frame(found._replace(labels=labels), comparison, float(bool(ratio)))

    def _levels(self, name: str) -> dict[str, Any]:
        """By their labels, the values of a column that is read as a factor."""
        encoder = self.terms.encoder
        for variable in self.terms.variables.values():
            if is_factor_of(encoder, variable, name) and not variable.width:
                values = undone(encoder, variable, variable.encode(pd.Categorical(variable.levels)))
                values = Variable.learn(Name(name), np.empty(0), encoder.types).restore(values)
                return dict(zip(variable.levels, values, strict=True))
        raise GamError(
            f"The model does not read {name!r} as a factor, so it has no pairs of levels. Compare "
            f"two of its values with contrast({{{name!r}: 1}}, {{{name!r}: 0}})."
        )

    def _comparison(self, ratio: Any, total: bool) -> str:
        odds = isinstance(ratio, str) and ratio == "odds"
        if not (odds or isinstance(ratio, bool | np.bool_)):
            raise GamError(f"ratio must be False, True or 'odds', not {brief(ratio)}.")
        if ratio and self.type == "link":
            raise GamError(
                "A ratio of linear predictors has no meaning. Use type='response' for a ratio, or "
                "exponentiate the difference."
            )
        if odds and (total or (self.response.limits != [0, 1]).any()):
            raise GamError("An odds ratio is for mean probabilities. Use ratio=True instead.")
        if not ratio:
            self.require_mean()
            return "difference"
        response = parse(self.estimate.model.design.formulas[0])[0]
        if response is not None and is_call(response, "log", "log2", "log10", "log1p"):
            warn(
                f"The response is {response}, so this is a ratio of mean logs. For the ratio of "
                "geometric means, take the antilog of the difference that ratio=False gives."
            )
        return "odds ratio" if odds else "ratio"

    def compared(
        self, table: Labelled, pairs: Iterable[tuple[int, int]], comparison: str
    ) -> Labelled:
        """Of the first arm of each pair with the second."""
        sums, (low, high, _) = table.quantity, table.quantity.limits
        places = np.arange(len(sums.value)).reshape(len(self.response.names), -1, len(table.labels))
        i, j = (places[:, list(arms)].ravel() for arms in zip(*pairs, strict=True))
        a, b = sums.value[i], sums.value[j]
        f: Callable[[Array], Array]
        if comparison == "difference":
            f, slopes = lambda v: v[i] - v[j], np.array([1 + 0 * a, -1 + 0 * b])
            limits = Range(low[i] - high[j], high[i] - low[j], clip=True)
        elif comparison == "ratio":
            f, slopes = lambda v: v[i] / v[j], np.array([1 / b, -a / b**2])
            limits = Range(np.where((low[i] >= 0) & (low[j] >= 0), 0, -np.inf))
        else:
            f, limits = lambda v: v[i] / (1 - v[i]) * (1 - v[j]) / v[j], Range(0)
            slopes = f(sums.value) * np.array([1 / (a * (1 - a)), -1 / (b * (1 - b))])
        if not np.isfinite(slopes).all():
            raise DataError(f"The {comparison} has a denominator of zero. Use a difference.")
        signed = (low[j] < 0) & (comparison == "ratio")
        if (
            signed.any()
            and (abs(b) < SOUND_DENOMINATOR * Intervals(sums, self.how).se[j])[signed].any()
        ):
            warn(
                "The denominator of a ratio may be near zero, so its interval can be far too "
                "narrow. Report the difference instead."
            )
        where = np.tile(np.arange(len(i)), 2), np.r_[i, j]
        J = sparse.csr_array((slopes.ravel(), where), (len(i), len(sums.value)))
        return table._replace(quantity=self._with_fixed_df(sums.transformed(f, J, limits)))

    def _with_fixed_df(self, found: Quantity) -> Quantity:
        """Random effects cancel from a contrast, or nearly so. What is left of them is not to hide
        that the groups are few."""
        if found.gradient is None or not self.estimate.has_own_df:
            return found
        fixed = np.ones(found.V.size)
        for term in self.estimate.model.design.terms:
            fixed[term.columns] = not term.groups
        X = found.jacobian() @ sparse.diags_array(fixed[found.columns])
        return replace(found, known_df=replace(found, gradient=lambda f: [f(X)]).df)


def _named(terms: Terms, values: Any, argument: str) -> dict[str, Any]:
    """Values by column, under the names that the model has."""
    if not isinstance(values, Mapping):
        raise GamError(f"{argument}= must be a dict such as {{'x': [1, 2]}}, not {brief(values)}.")
    found = {terms.column(name): x for name, x in values.items()}
    if len(found) < len(values):
        raise GamError(f"One column is named twice, among {some(values)}. Keep one spelling.")
    return found


def _listed(values: Any, name: str) -> list[Any]:
    found = list(as_series(values, name)) if pd.api.types.is_list_like(values) else [values]
    if not found or any(callable(x) or pd.api.types.is_list_like(x) for x in found):
        raise GamError(f"at= must give {name!r} one value, or a list of them.")
    return found


def _crossed(slow: pd.DataFrame, fast: pd.DataFrame) -> pd.DataFrame:
    i, j = np.indices((len(slow), len(fast))).reshape(2, -1)
    parts = [frame.iloc[rows].reset_index(drop=True) for frame, rows in ((slow, i), (fast, j))]
    return pd.concat(parts, axis=1)


def _matched(rows: Sequence[Scenario], by: Any, weights: Any) -> list[Groups]:
    """The groups of two frames. Where the second has one value of a column, or lacks the column,
    its rows are a reference for the first's, row for row."""
    first, second = rows
    own = by_columns(first, by)
    texts = {x for x in (by if isinstance(by, list | tuple) else [by]) if isinstance(x, str)}
    assert second.frame is not None
    absent = [name for name in own if name in texts and name not in second.frame]
    other = by_columns(second, [x for x in own if x not in absent] if absent else by)
    for name in own:
        if name in absent or (other[name].nunique() == 1 and own[name].nunique() > 1):
            if not np.array_equal(first.kept, second.kept):
                raise DataError(
                    f"b has no groups of {name!r}, and its rows are not those of a. Give the two "
                    "the same groups, or make b a dict of values to set in the rows of a."
                )
            other[name] = own[name]
    found = [
        Groups.from_columns({name: columns[name] for name in own}, read_weights(each, weights))
        for each, columns in ((first, own), (second, other))
    ]
    keys = [
        pd.Index(
            list(groups.labels.itertuples(index=False, name=None)) or [()], tupleize_cols=False
        )
        for groups in found
    ]
    if len(keys[0]) != len(keys[1]) or ((places := keys[0].get_indexer(keys[1])) < 0).any():
        raise DataError(
            f"a and b have different groups of {some(own)}, so some have nothing to be compared "
            "with. Keep the groups that both have."
        )
    return [found[0], Groups(places[found[1].codes], found[0].labels, found[1].weights)]
