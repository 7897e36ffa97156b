"""Survival times as a response: R's Surv() and strata(), and mgcv's cbind(time, stratum)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.data.columns import Column
from gamncv.data.factors import as_factor, how_to_convert, used_levels, warn_of_slips
from gamncv.data.table import Table
from gamncv.errors import DataError, FormulaError, rows, some, suggestion, warn
from gamncv.formula.design import Design
from gamncv.formula.expressions import Evaluator, literal, names_in
from gamncv.formula.parser import Call, Constant, Name, Node, children, is_call, label, parse, walk
from gamncv.formula.terms import Formula, Request
from gamncv.formula.variables import (
    WEIGHTS,
    Encoder,
    all_present,
    read_columns,
    read_sample,
    select,
)

ARGUMENTS = ("time", "time2", "event", "type", "origin")
FORMS = {
    "right": "Surv(time, event)",
    "left": "Surv(time, event, type='left')",
    "counting": "Surv(start, stop, event)",
    "interval": "Surv(time, time2, event, type='interval')",
    "interval2": "Surv(lower, upper, type='interval2')",
}
ROUNDING = 1e-10
"""Times that differ by less than this share of their size, and of their range, are tied."""


class Lifetimes(NamedTuple):
    """Each lifetime ends between `lower` and `upper`, and came under observation at `start`."""

    lower: Array
    upper: Array
    start: Array
    strata: pd.Categorical | None


@dataclass(frozen=True)
class Surv:
    """The expressions that make up a response. In mgcv's form, the weights mark the events."""

    type: str
    """One of the FORMS, or "mgcv"."""
    time: Node
    """Of a counting process, the stop."""
    time2: Node | None = None
    start: Node | None = None
    event: Node | None = None
    origin: Node | None = None
    strata: tuple[Node, ...] = ()

    @classmethod
    def of(cls, response: Node) -> Self:
        if not (isinstance(response, Call) and is_call(response, "Surv", "cbind")):
            return cls("mgcv", response)
        if response.function == "cbind":
            time, *others = children(response) or (response,)
            return cls("mgcv", time, strata=_stratifying(*others[:1]))
        given = _matched(response)
        strata = _stratifying(given.pop("strata")) if "strata" in given else ()
        time, origin = given["time"], given.get("origin")
        others = [given[name] for name in ("time2", "event") if name in given]
        match _type(given.get("type"), "counting" if len(others) == 2 else "right"), others:
            case "right" | "left" as type, [_] | []:
                return cls(type, time, None, None, next(iter(others), None), origin, strata)
            case "counting", [stop, event]:
                return cls("counting", stop, None, time, event, origin, strata)
            case "interval", [time2, event]:
                return cls("interval", time, time2, None, event, origin, strata)
            case "interval2", [time2] if "time2" in given:
                return cls("interval2", time, time2, None, None, origin, strata)
            case type, _:
                raise FormulaError(f"{response} does not suit its type. Write {FORMS[type]}.")
        raise AssertionError

    @classmethod
    def in_design(cls, design: Design) -> Self:
        """Its response is a column's own name, or else an expression as it prints."""
        text = design.response
        return cls.of(Name(text) if text in design.encoder.types else parse(f"~ {text}")[1])

    @property
    def times(self) -> list[Node]:
        return [node for node in (self.start, self.time, self.origin) if node]

    @property
    def expressions(self) -> list[Node]:
        return [*self.times, *filter(None, (self.time2, self.event)), *self.strata]

    @property
    def required(self) -> list[Node]:
        """Those that a row cannot lack. A missing limit of an interval is an open end."""
        limits = {"interval": [self.time2], "interval2": [self.time, self.time2]}
        return [node for node in self.expressions if node not in limits.get(self.type, ())]


def _matched(call: Call) -> dict[str, Node]:
    """As in R, the arguments without a name take the places that the others leave."""
    given = dict(call.keywords)
    for name in given.keys() - {*ARGUMENTS, "strata"}:
        hint = suggestion(name, (*ARGUMENTS, "strata"))
        raise FormulaError(f"Surv() has no argument {name!r}. {hint}")
    free = [name for name in ARGUMENTS if name not in given]
    given |= zip(free, call.arguments, strict=False)
    if len(call.arguments) > len(free) or "time" not in given:
        raise FormulaError(f"Cannot read {call}. Write {FORMS['right']} or {FORMS['counting']}.")
    return given


def _type(node: Node | None, default: str) -> str:
    """R lets it be abbreviated."""
    if node is None:
        return default
    text = str(literal(node)) if isinstance(node, Constant) else ""
    found = [name for name in FORMS if name == text] or [x for x in FORMS if x.startswith(text)]
    if len(found) != 1:
        raise FormulaError(f"Surv() has no type {node}. Give one of {some(FORMS)}, in quotes.")
    return found[0]


def _stratifying(*nodes: Node) -> tuple[Node, ...]:
    """The variables whose combinations are the strata."""
    found: list[Node] = []
    for node in nodes:
        if isinstance(node, Call) and is_call(node, "strata", "c"):
            if not node.arguments or dict(node.keywords).keys() - {"shortlabel", "sep"}:
                raise FormulaError(f"{node} must list variables only, as in strata(sex, ward).")
            found += _stratifying(*node.arguments)
        elif not isinstance(node, Constant):
            found.append(node)
        elif isinstance(node.value, str):
            raise FormulaError(f"The strata must be a variable. Write {node.value} without quotes.")
    return tuple(dict.fromkeys(found))


def is_surv(request: Request) -> bool:
    return is_call(request.response, "Surv") and "Surv" not in request.functions


def with_strata(request: Request) -> Request:
    """For a Cox model: strata() terms move into the response, and are factors in interactions."""
    response, surv = request.response, Surv.of(request.response)
    if is_call(response, "cbind") and len(children(response)) > 2:
        raise FormulaError(
            f"cox.ph reads cbind(time, stratum), but {response} has more columns. For late entry "
            f"write {FORMS['counting']}, and for strata add a term strata(g)."
        )
    nodes = [node for f in request.formulas for product in f.parametric for node in product]
    calls = [x for x in nodes if is_call(x, "strata") and "strata" not in request.functions]
    if calls:
        strata = Call("strata", _stratifying(*surv.strata, *calls))
        if isinstance(response, Call) and surv.type != "mgcv":
            keywords = dict(response.keywords) | {"strata": strata}
            response = replace(response, keywords=tuple(keywords.items()))
        else:
            response = Call("cbind", (surv.time, strata))
        formulas = [*map(_unstratified, request.formulas)]
        request = replace(request, response=response, formulas=formulas)
    if not any(formula.covariates for formula in request.formulas):
        raise FormulaError("A Cox model has no intercept, so it needs a term. Add a covariate.")
    return request


def _unstratified(formula: Formula) -> Formula:
    def as_factor_call(node: Node) -> Node:
        if not is_call(node, "strata"):
            return node
        variables = _stratifying(node)
        return Call("factor" if len(variables) == 1 else "interaction", variables)

    kept = [term for term in formula.parametric if not all(is_call(x, "strata") for x in term)]
    return replace(formula, parametric=tuple(tuple(map(as_factor_call, term)) for term in kept))


@dataclass(frozen=True)
class Reader:
    """Gives a response's parts at all the rows of a frame, with NaN where a column is missing."""

    surv: Surv
    evaluator: Evaluator
    columns: Mapping[str, Column]
    n: int

    def present(self, node: Node) -> Mask:
        own = [self.columns[name].present for name in names_in(node) if name in self.columns]
        return all_present(own, self.n)

    def _values(self, node: Node, present: Mask) -> Any:
        own = {name: self.columns[name] for name in names_in(node) if name in self.columns}
        return self.evaluator.value(node, select(own, present))

    def numbers(self, node: Node | None, default: float = np.nan) -> Array:
        if node is None or not (present := self.present(node)).any():
            return np.full(self.n, default if node is None else np.nan)
        values = self._values(node, present)
        if isinstance(values, pd.Categorical):
            remedy = how_to_convert(values.ravel())
            if node == self.surv.event:
                levels = used_levels(values.ravel())
                remedy = (
                    f"Of {some(levels)}, say which is the event, as in {node} == {levels[-1]!r}."
                )
            raise DataError(f"The survival times need numbers, but {node} holds labels. {remedy}")
        paired = self.surv.type == "mgcv" and not self.surv.strata and np.shape(values)[1:] == (2,)
        if not isinstance(values, np.ndarray | float | bool) or (
            np.ndim(values) > 1 and not paired
        ):
            raise FormulaError(
                f"{node} must give one number for each row. Write {FORMS['right']} or "
                f"{FORMS['counting']}, with a column for each."
            )
        found = np.full((self.n, *np.shape(values)[1:]), np.nan)
        found[present] = values
        return found

    def follow_up(self) -> tuple[Array, Array]:
        """The start and the time. A start of minus infinity stands for none."""
        time, origin = self.numbers(self.surv.time), self.numbers(self.surv.origin, 0)
        time = time[:, 0] if time.ndim == 2 else time
        return self.numbers(self.surv.start, -np.inf) - origin, time - origin

    def strata(self) -> pd.Categorical | None:
        if not self.surv.strata:
            time = self.numbers(self.surv.time) if self.surv.type == "mgcv" else np.zeros(0)
            return as_factor(time[:, 1]) if time.ndim == 2 else None
        return reduce(_crossed, map(self.factor, self.surv.strata))

    def factor(self, node: Node) -> pd.Categorical:
        codes, present = np.full(self.n, -1), self.present(node)
        if not present.any():
            return pd.Categorical.from_codes(codes, [])
        factor = self._values(Call("factor", (node,)), present)
        codes[present] = factor.codes
        return pd.Categorical.from_codes(codes, factor.categories)


def _crossed(a: pd.Categorical, b: pd.Categorical) -> pd.Categorical:
    """The combinations that occur, with labels such as "female, 3"."""
    first, second = (pd.Series(x, dtype=object).str.replace(",", ",,") for x in (a, b))
    return as_factor((first + ", " + second).to_numpy(object, na_value=None))


def read_lifetimes(
    request: Request, frame: pd.DataFrame, also: Sequence[str], whole: pd.DataFrame | None
) -> tuple[Encoder, Table, Lifetimes]:
    """As `read_sample`, with the response apart from the table."""
    surv, name = Surv.of(request.response), f"({label(request.response)})"
    columns = read_columns(frame, surv.expressions)
    every_row = columns if whole is None else read_columns(whole, surv.expressions)
    evaluator = Evaluator.learn(surv.expressions, every_row, request.functions)
    reader = Reader(surv, evaluator, columns, len(frame))
    known: Any = np.ones(len(frame), bool)
    if surv.type == "interval2":
        known = np.isfinite([reader.numbers(surv.time), reader.numbers(surv.time2)]).any(axis=0)
    required = [key for node in surv.required for key in names_in(node) if key in columns]
    # A column that is missing wherever the response is stands in for it.
    encoder, table = read_sample(
        replace(request, response=Name(name)),
        frame.assign(**{name: np.where(known, 0.0, np.nan)}),
        (*required, *also),
        None if whole is None else whole.assign(**{name: 0.0}),
    )
    for key in required:
        if not columns[key].present[table.complete].all():
            raise DataError(f"{key!r} has missing entries. Drop those rows.")
    learned = encoder.evaluator
    encoder = replace(
        encoder,
        types={key: column.type for key, column in columns.items()}
        | {key: type for key, type in encoder.types.items() if key != name},
        evaluator=replace(
            learned,
            states=evaluator.states | learned.states,
            functions=evaluator.functions | learned.functions,
        ),
    )
    times = _lifetimes(reader, table)
    if surv.type == "mgcv":
        if times.strata is not None and not any(
            is_call(x, "strata") for x in walk(request.response)
        ):
            _warn_of_second_column(times.strata, table.columns[WEIGHTS])
        table.columns = {**table.columns, WEIGHTS: np.ones(table.n)}
    return encoder, table, times


def _lifetimes(reader: Reader, table: Table) -> Lifetimes:
    surv, complete = reader.surv, table.complete

    def refuse(bad: Mask, fault: str, remedy: str) -> None:
        if bad.any():
            first = table.index[complete][bad.argmax()]
            raise DataError(f"{fault} in {rows(bad.sum())}, such as row {first}. {remedy}")

    start, time = (x[complete] for x in reader.follow_up())
    time2 = (reader.numbers(surv.time2) - reader.numbers(surv.origin, 0))[complete]
    event = _events(reader, table)
    if surv.type == "interval2":
        for node, x in (surv.time, time), (surv.time2, time2):
            undefined = np.isnan(x) & reader.present(node or surv.time)[complete]
            refuse(undefined, f"{node} is undefined (NaN)", "Correct or drop those rows.")
        lower, upper = np.fmax(time, -np.inf), np.fmin(time2, np.inf)
    else:
        remedy = "For a subject who had no event, give the time at which follow-up ended."
        refuse(~np.isfinite(time), f"The time {surv.time} is not finite", remedy)
        if surv.type in ("right", "counting"):
            start, time = _tied(np.array([start, time]))
        event = 2 - event if surv.type == "left" else event
        lower = np.where(event == 2, -np.inf, time)
        upper = np.select([event == 0, event == 3], [np.inf, time2], time)
        remedy = "Correct or drop those rows, which are at risk for no time."
        refuse(
            ~(start < time), f"The start {surv.start} is not before the stop {surv.time}", remedy
        )
    remedy = "Give the lower limit first, and then the upper."
    refuse(~(lower <= upper), f"{surv.time2} is missing or below {surv.time}", remedy)
    if (strata := reader.strata()) is not None:
        strata = strata[complete].remove_unused_categories()
        refuse(strata.codes < 0, "The stratum is undefined", "Correct or drop those rows.")
        for node in (node for node in surv.strata if isinstance(node, Name)):
            warn_of_slips(node.name, reader.factor(node)[complete])
    return Lifetimes(lower, upper, start, strata)


def _events(reader: Reader, table: Table) -> Array:
    """0 for censoring on the right, 1 for an event, 2 on the left and 3 in an interval."""
    surv, codes = reader.surv, [0, 1]
    remedy = "Give 1 for an event and 0 for a censored time"
    if surv.type == "mgcv":
        event, what = table.columns[WEIGHTS], "With this response the weights mark events, and"
        remedy += f"; or to weigh the rows, write {FORMS['right']}."
    else:
        event, what = reader.numbers(surv.event, 1), f"The values of {surv.event}"
        remedy += f", or say which value is the event, as in {surv.event} == 1."
        if surv.type == "interval":
            codes = [0, 1, 2, 3]
            remedy = "Give 1 for an event, and 0, 2 or 3 for right, left or interval censoring."
        else:
            event = indicator(event)
        event = event[table.complete]
    if not np.isin(event, codes).all():
        raise DataError(f"{what} are {some(f'{x:g}' for x in np.unique(event))}. {remedy}")
    return event


def indicator(event: Array) -> Array:
    """As in R, events may be 2 where censored times are 1."""
    return event - 1 if set(np.unique(event[~np.isnan(event)])) in ({1, 2}, {2}) else event


def _tied(times: Array) -> Array:
    """Times that only rounding has set apart, as in a difference of dates, take the least value."""
    finite = np.isfinite(times)
    distinct, place = np.unique(times[finite], return_inverse=True)
    size = np.minimum(np.abs(distinct[1:]), np.ptp(distinct))
    apart = np.r_[True, np.diff(distinct) > ROUNDING * size]
    times[finite] = distinct[apart][apart.cumsum() - 1][place]
    return times


def _warn_of_second_column(strata: pd.Categorical, weights: Array) -> None:
    slip = "The second column of the response is read as the stratum, but it looks like"
    meant = "If strata are meant, give them as a term strata(g)."
    if (weights == 1).all() and set(strata.categories) in ({"0", "1"}, {"FALSE", "TRUE"}):
        warn(f"{slip} the events, and no weights mark any. Write {FORMS['right']}. {meant}")
    elif len(strata.categories) > len(strata) / 2:
        warn(f"{slip} a time. For late entry, write {FORMS['counting']}. {meant}")
