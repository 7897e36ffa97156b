"""One formula for many series or many responses. Each model goes through `gam()` itself."""

import inspect
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamncv.api import gam
from gamncv.arguments import MgcvArguments
from gamncv.control import Control, as_control
from gamncv.correlation.structures import as_structure
from gamncv.correlation.variances import as_variance
from gamncv.criteria.methods import Method
from gamncv.criteria.own import SimpleCriterion
from gamncv.data.frames import as_frame, find_column, is_dask
from gamncv.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    GamError,
    GamWarning,
    brief,
    recorded,
    rows,
    silenced,
    warn,
    without_numpy_warnings,
)
from gamncv.families import Family, MultivariateNormal
from gamncv.families.lookup import as_family
from gamncv.formula import Request
from gamncv.formula.parser import Name, parse, walk
from gamncv.formula.updating import DOT, updated
from gamncv.formula.variables import column_names, expressions_of
from gamncv.nei.folds import as_neighbourhood
from gamncv.parallel import Work, share_out
from gamncv.results.fits import (
    Fits,
    Key,
    Outcome,
    commonest,
    named,
    rows_by_series,
    shown,
    split_argument,
)
from gamncv.results.gam import GAM
from gamncv.results.refitting import Call, formula_texts
from gamncv.reuse import Cache, reusing
from gamncv.runtime import serial_blas, show_progress
from gamncv.smooths.basis import BASES, BUILT_IN
from gamncv.specify import check_scale, check_sp, names_in_data


@without_numpy_warnings
def gam_many(
    formula: str | Sequence[str],
    data: Any,
    family: str | Family = "gaussian",
    method: str | SimpleCriterion = "NCV",
    nei: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    responses: Sequence[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    control: Control | Mapping[str, Any] | None = None,
    **options: Any,
) -> Fits:
    """Fit one formula to each series of the data, or to each of many responses, on all cores.

    Each fit is what `gam` gives for that series or response alone. Models that have the same
    values of a covariate share its basis, and if all are the same they share the model matrix.
    A model that fails does not stop the others. One warning sums up all failures and warnings.

    Parameters
    ----------
    formula : str or list of str
        The model, as in `gam`. With `responses` its left side is empty, as in "~ s(x)", or has a
        dot for the response, as in "log(.) ~ s(x)".
    data : DataFrame or dict
        The rows of all the series, as in `gam`. A Dask frame is computed first, since each fit
        keeps its rows.
    family : str or Family, default "gaussian"
        The distribution of the response, as in `gam`.
    method : str or SimpleCriterion, default "NCV"
        The criterion that chooses the smoothness, as in `gam`.
    nei : Neighbourhood, optional
        The rows that NCV leaves out together, as in `gam`. It is applied within each series.
    by : str or list of str, optional
        The columns that say which series a row is in. The rows of a series keep their order.
    responses : list of str, optional
        The columns that are each to be the response of a model, in every series.
    workers : int, optional
        The most processes to fit in, this one included. By default there is one for each core.
        None are started for a job that would be over before they were ready.
    client : dask.distributed.Client, optional
        A cluster to fit on, in place of this machine's cores. For a Dask frame it defaults to the
        current client, if there is one.
    control : Control or dict, optional
        Limits for each fit, and whether to show the progress of them all.
    **options
        Any other argument of `gam`. Arrays of `weights`, `offset` or `subset` have a value for each
        row of the whole data.

    Returns
    -------
    Fits
        A mapping from each key to its fit, with a `table` of all the models and their `failures`.

    See Also
    --------
    gam : Fits one model, in which series can share terms through s(x, by=g) or bs="fs".

    Examples
    --------
    >>> from gamncv import datasets, gam_many
    >>> weather = datasets.load("seattle")
    >>> fits = gam_many("temp_max ~ s(temp_min)", weather, method="REML", by="wet")
    >>> len(fits), fits.table.converged.all().item(), len(fits.predict(weather))
    (2, True, 1461)
    """
    by, responses = _names("by", by), _names("responses", responses)
    if not (by or responses):
        raise GamError(
            "gam_many() needs by=, the columns that tell the series apart, or responses=, a list "
            "of columns to model. For a single model, use gam()."
        )
    client, control_ = _checked_client(client, workers, data), as_control(control)
    arguments = dict(family=family, method=method, nei=nei, control=control, **options)
    models = _Models(formula, data, by, responses, arguments, client)

    threads = options.get("nthreads")
    if threads is None:
        threads = 1 if client else _threads(workers, len(models.keys))
    fitter = _Fitter(models.common | {"nthreads": threads})
    work = Work(fitter, len(models.keys), models.task, models.finish, models.require_sound_call)
    with show_progress(control_.progress, models.progress):
        if client is None:
            share_out(work, workers)
        else:
            from gamncv.cluster import batches

            batches.share_out(work, client)
    return models.result()


def _threads(workers: int | None, count: int) -> int | None:
    """For each fit: one, unless there are cores to spare. None leaves it to `gam()`."""
    if workers == 1 or count == 1:
        return None
    with serial_blas.held() as allowed:
        return 1 if workers else max(max(allowed.values(), default=1) // count, 1)


def _names(argument: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not (names and all(isinstance(name, str) for name in names)) or isinstance(given, set):
        raise GamError(
            f"{argument} must be the name of a column, or a list of them, not {brief(given)}. If "
            "the names of the columns are not text, use data.rename(columns=str)."
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise GamError(
            f"{argument} has {name!r} {count} times. Name each column once, and give the names of "
            "columns and not their values."
        )
    return tuple(map(str, names))


def _checked_client(client: Any, workers: Any, data: Any) -> Any:
    if workers is not None:
        if not isinstance(workers, Integral) or isinstance(workers, bool) or workers < 1:
            raise GamError(
                f"workers must be a positive whole number, not {brief(workers)}. Leave it out to "
                "use every core."
            )
        if client is not None:
            raise GamError("A client has workers of its own. Give workers= or client=, not both.")
    if client is None and workers is None and is_dask(data) and "distributed" in sys.modules:
        with suppress(ValueError):  # there is none
            client = sys.modules["distributed"].get_client()
    is_client = isinstance(client, getattr(sys.modules.get("distributed"), "Client", ()))
    if client is not None and not (is_client and client.status == "running"):
        raise GamError(
            f"client must be a dask.distributed.Client that is running, not {brief(client)}. "
            "Leave it out to use this machine's cores."
        )
    if client is not None and client.asynchronous:
        raise GamError("gam_many() cannot use an asynchronous client. Make an ordinary one.")
    return client


def _own_bases() -> dict[str, Any]:
    return {name: basis for name, basis in BASES.items() if name not in BUILT_IN}


class _Task(NamedTuple):
    formula: str | Sequence[str]
    shared: pd.DataFrame
    """The columns that all the models of a series read."""
    response: pd.Series | None
    by_row: dict[str, Any]


@dataclass
class _Fitter:
    """Fits one model after another in some process, and keeps what the next may share."""

    arguments: dict[str, Any]
    bases: dict[str, Any] = field(default_factory=_own_bases)
    """Those that the user has registered, of which another process knows nothing."""

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": self.arguments, "bases": self.bases}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        BASES.update(self.bases)

    @cached_property
    def cache(self) -> Cache:
        return Cache()

    @property
    def own_code(self) -> list[Any]:
        given = [self.arguments[name] for name in ("family", "method", "nei")]
        kinds = [kind for own in (*map(type, given), *self.bases.values()) for kind in own.__mro__]
        scripted = [kind for kind in kinds if kind.__module__ == "__main__"]
        return [*(self.arguments.get("functions") or {}).values(), *scripted]

    def __call__(self, task: _Task) -> Outcome:
        data = task.shared
        if task.response is not None:
            data = data.copy(deep=False)
            data[task.response.name] = task.response.array
        with reusing(self.cache), recorded() as found, show_progress(False, str):
            try:
                fit = gam(task.formula, data, **self.arguments, **task.by_row)
            except Exception as error:  # the user's own code may raise anything
                return Outcome.of_error(error, [message for message, _ in found])
        return Outcome(GAM(fit._estimate), [*dict.fromkeys(message for message, _ in found)])


BY_ROW = "weights", "offset", "subset"
ALIKE = 5
"""If so many models refuse the call in the same words before any is fitted, all would."""


class _Models:
    """The models that were asked for, and what has become of them so far."""

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        by: Sequence[str],
        responses: Sequence[str],
        arguments: dict[str, Any],
        client: Any,
    ) -> None:
        self.by, self.responses, self.formula = by, responses, formula
        self.left = _left_side(formula, responses)
        columns = names_in_data(data)
        # A name that no column has stands for the responses, so the rest are those that all read.
        stand_in = "_" * (max(map(len, columns), default=0) + 1)
        read = _checked_call(self.formula_for(stand_in), columns, arguments) - {stand_in}
        if is_dask(data):
            data = data.compute(scheduler=client)
        self.frame = frame = _whole_frame(data, {*read, *by, *responses})
        for name in *by, *sorted(read), *responses:
            if name not in frame.columns or not frame.columns.is_unique:
                find_column(frame, name)
        # Dates that the model does not use may show that its residuals are correlated.
        dated = np.array([dtype.kind in "MOU" for dtype in frame.dtypes], bool)
        self.read = frame.columns.isin(read) | dated & ~frame.columns.isin(responses)
        self.series = _series(frame, by)
        self.keys = [(*key, name) for key in self.series for name in responses] or [*self.series]
        self.by_row = {k: split_argument(x, k, frame) for k, x in arguments.items() if k in BY_ROW}
        self.common = {name: x for name, x in arguments.items() if name not in BY_ROW}
        defaults = inspect.signature(gam).parameters.values()
        given = {p.name: p.default for p in defaults if p.default is not p.empty} | self.common
        self.call = Call.of("gam", given).arguments
        self.outcomes: dict[int, Outcome] = {}
        self.failed: list[Outcome] = []
        self.shared = lru_cache(1)(self._shared)

    def formula_for(self, response: str) -> str | Sequence[str]:
        if not self.responses:
            return self.formula
        first, *others = formula_texts(self.formula)
        left = updated(f"{Name(response)} ~ 1", f"{self.left} ~ 1").rpartition("~")[0]
        text = f"{left}~{first[first.index('~') + 1 :]}"
        return [text, *others] if others else text

    def _shared(self, series: Key) -> pd.DataFrame:
        return self.frame.iloc[self.series[series]].iloc[:, self.read]

    def task(self, number: int) -> _Task:
        key = self.keys[number]
        series = key[: len(self.by)]
        shared, own, response = self.shared(series), self.series[series], None
        if self.responses and key[-1] not in shared.columns:
            response = self.frame[key[-1]].iloc[own]
        by_row = {name: part(own) for name, part in self.by_row.items()}
        return _Task(self.formula_for(key[-1]), shared, response, by_row)

    def finish(self, number: int, result: Outcome | GamError) -> None:
        outcome = Outcome.of_error(result) if isinstance(result, GamError) else result
        if outcome.fit is None:
            self.failed.append(outcome)
        else:  # update() may ask for columns that the fit had no need of
            own = self.series[self.keys[number][: len(self.by)]]
            given = {name: part(own) for name, part in self.by_row.items()}
            given["formula"] = outcome.fit.formula
            given["data"] = self.frame.iloc[own] if self.by else self.frame
            outcome.fit._call = Call("gam", self.call | Call.of("gam", given).arguments)
        self.outcomes[number] = outcome

    def progress(self) -> str:
        failed = f", {len(self.failed):,} failed" * bool(self.failed)
        return f"{len(self.outcomes):,} of {len(self.keys):,} models{failed}"

    def require_sound_call(self) -> None:
        """Some mistakes in a call, such as an sp of the wrong length, show only in a fit."""
        if len(self.outcomes) <= len(self.failed) >= ALIKE:
            first = self.failed[0]
            alike = all(other.message == first.message for other in self.failed[:ALIKE])
            if alike and first.kind in ("GamError", "FormulaError"):
                raise first.error

    def result(self) -> Fits:
        outcomes = {key: self.outcomes[number] for number, key in enumerate(self.keys)}
        failed = {key: [str(x.message)] for key, x in outcomes.items() if x.fit is None}
        if len(failed) == len(outcomes):
            kind = type(next(iter(outcomes.values())).error)
            raise kind(f"No model could be fitted. {commonest(failed)}")
        fits, said = Fits(self.by, self.responses, outcomes), []
        warned = {key: x.warnings for key, x in outcomes.items() if x.fit and x.warnings}
        stalled = {key: x.warnings for key, x in outcomes.items() if x.fit and not x.fit.converged}
        if failed:
            said.append(
                f"{len(failed):,} of {len(outcomes):,} models failed: "
                f"{named(map(shown, failed))}. See .failures. {commonest(failed)}"
            )
        if warned:
            some = f", and {len(stalled):,} did not converge" * bool(stalled)
            said.append(
                f"{len(warned):,} of {len(outcomes):,} models warned{some}. See .table. "
                f"{commonest(warned)}"
            )
        if said:
            warn("\n".join(said), ConvergenceWarning if stalled else GamWarning)
        return fits


def _left_side(formula: str | Sequence[str], responses: Sequence[str]) -> str:
    """With a dot where each of the responses is to go."""
    if not (responses and (texts := formula_texts(formula))):
        return ""
    if DOT not in walk(left := parse(texts[0])[0] or DOT):
        raise FormulaError(
            f"The formula has the response {left}, and responses= names others. Start it with '~', "
            "or write a dot for the response, as in 'log(.) ~ s(x)'."
        )
    return str(left)


def _checked_call(formula: Any, columns: Sequence[str], arguments: Mapping[str, Any]) -> set[str]:
    """Refuse what is wrong whatever the rows. Returns the names of the columns that a fit reads."""
    listed, get = inspect.signature(gam).parameters, arguments.get
    mgcv = MgcvArguments.of({name: x for name, x in arguments.items() if name not in listed})
    family = as_family(arguments["family"])
    method = Method.of(arguments["method"], get("gamma", 1.0), get("robust"), get("nAGQ"))
    method.require_suitable(family)
    check_sp(get("sp"))
    check_scale(get("scale"))
    with silenced():
        request = Request.of(
            formula,
            columns=columns,
            joint=isinstance(family, MultivariateNormal),
            **{name: get(name) for name in ("offset", "knots", "functions", "objects", "paraPen")},
        )
    read = {*column_names(expressions_of(request), columns), *as_neighbourhood(get("nei")).columns}
    read |= set(mgcv.columns) & set(columns)
    structure, variance = as_structure(get("correlation")), as_variance(get("weights"))
    read |= {*(structure.columns if structure else ()), *(variance.columns if variance else ())}
    return (
        read | {arguments["weights"]} if isinstance(get("weights"), str) and not variance else read
    )


def _whole_frame(data: Any, wanted: set[str]) -> pd.DataFrame:
    """With every column that can be read, since update() may ask for any."""
    with suppress(GamError):
        if not isinstance(data, Mapping) or isinstance(data, dict):  # others may load on demand
            return as_frame(data)
    return as_frame(data, wanted)


def _series(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, Any]:
    """Each one's rows: as a slice if they are adjacent, so that they need no copy."""
    found = rows_by_series(frame, by)
    if not len(frame):
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    if lacking := len(frame) - sum(map(len, found.values())):
        which = " or ".join(map(repr, by))
        if not found:
            raise DataError(f"Every row lacks {which}, so none is in a series. Fill in the keys.")
        warn(
            f"{which} is missing in {rows(lacking)}, which are in no series and are left out. Fill "
            "in the key to fit them."
        )
    return {
        key: slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
        for key, own in found.items()
    }
