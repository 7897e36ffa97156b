"""Many fitted models: one for each series of the data, for each response, or for both."""

import html
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gamncv import errors
from gamncv.arrays import Index
from gamncv.data.frames import as_frame, as_series, find_column, is_dask
from gamncv.errors import DataError, GamError, Warnings, listing, recorded, warn
from gamncv.io import FilePath, save
from gamncv.io.archive import as_path
from gamncv.io.schema import stored
from gamncv.results.calls import public_methods
from gamncv.results.gam import GAM
from gamncv.results.predictive import columns_read
from gamncv.results.quantiles import NotFitted
from gamncv.results.term_estimates import free_name

Key: TypeAlias = tuple[Any, ...]
"""The value in each column of `by`, and then the name of any response."""


def rows_by_series(frame: pd.DataFrame, by: Sequence[str]) -> dict[Key, Index]:
    """Each series' rows in their order, with the keys sorted. A row that lacks a key is in none."""
    number, columns = np.zeros(len(frame), np.int64), []
    known = np.ones(len(frame), bool)
    for name in by:
        column = find_column(frame, name)
        try:
            codes, values = pd.factorize(column, sort=True)
        except TypeError:
            raise DataError(
                f"The values of {name!r} cannot label series. Use text, numbers or dates."
            ) from None
        known &= codes >= 0
        number = pd.factorize(number * (len(values) + 1) + codes + 1, sort=True)[0]
        columns.append((codes, values.tolist()))
    order = np.flatnonzero(known)[np.argsort(number[known], kind="stable")]
    parts = np.split(order, np.flatnonzero(np.diff(number[order])) + 1) if len(order) else []
    return {tuple(values[codes[rows[0]]] for codes, values in columns): rows for rows in parts}


def split_argument(value: Any, name: str, frame: pd.DataFrame) -> Callable[[Any], Any]:
    """From some of the frame's rows to an argument for them, if it has a value for each row."""
    if isinstance(value, str | None) or np.isscalar(value):
        return lambda rows: value
    column = as_series(value, name)
    if len(column) != len(frame):
        raise DataError(
            f"{name}= has length {len(column):,}, but the data have {errors.rows(len(frame))}. "
            "Give one value for each row of the whole data, or the name of a column."
        )
    if column is value and not column.index.equals(frame.index):
        raise DataError(
            f"{name}= is a Series whose index differs from the data's. Match it by label with "
            ".reindex(data.index), or by position with .to_numpy()."
        )
    return column.set_axis(frame.index).iloc.__getitem__


@stored("outcome of a fit", "fit warnings error=message error_type=kind")
class Outcome(NamedTuple):
    """A fit, or why there is none. An exception itself would keep its frames and their arrays."""

    fit: GAM | None
    warnings: Sequence[str] = ()
    message: str | None = None
    kind: str | None = None

    @classmethod
    def of_error(cls, error: Exception, warnings: Sequence[str] = ()) -> "Outcome":
        if not isinstance(error, GamError):
            return cls(None, warnings, f"{type(error).__name__}: {error}", "FitError")
        kind = next(k for k in type(error).__mro__ if k.__module__ == errors.__name__)
        return cls(None, warnings, str(error), kind.__name__)

    @property
    def error(self) -> GamError:
        kinds = {kind.__name__: kind for kind in GamError.__subclasses__()}
        return kinds.get(str(self.kind), GamError)(self.message)


@stored("fits", "by=_by responses=_responses outcomes=_outcomes", fit=True)
@public_methods
class Fits(Mapping[Any, GAM]):
    """What `gam_many()` returns: a read-only mapping from each key to its fit.

    A key is the value of `by`, or the name of the response, or a tuple if there are several of
    those. A model that failed is not in the mapping, but it is in `table` and `failures`.

    >>> from gamncv import datasets, gam_many
    >>> ozone = datasets.load("ozone")
    >>> fits = gam_many("~ s(ibh)", ozone, method="REML", responses=["O3", "temp"])
    >>> list(fits), fits["O3"].formula
    (['O3', 'temp'], 'O3 ~ s(ibh)')
    """

    def __init__(
        self, by: Sequence[str], responses: Sequence[str], outcomes: Mapping[Key, Outcome]
    ) -> None:
        self._by, self._responses, self._outcomes = tuple(by), tuple(responses), dict(outcomes)
        self._fits = {shown(key): x.fit for key, x in outcomes.items() if x.fit is not None}

    def __getitem__(self, key: Any) -> GAM:
        try:
            return self._fits[key]
        except KeyError:
            failure = self.failures.get(key)
        except TypeError:  # it cannot be hashed
            failure = None
        if failure is not None:
            raise NotFitted(f"The model for {key!r} failed. {failure}")
        raise NotFitted(f"There is no fit for {key!r:.80}. Choose from {named(self._fits)}.")

    def __contains__(self, key: Any) -> bool:
        return key in self._fits

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Fits {self._headline()}>"

    def _repr_html_(self) -> str:
        table = self.table.to_html(max_rows=10, index=False, border=0)
        return f"<div><p><b>Fits {html.escape(self._headline())}</b></p>{table}</div>"

    def _headline(self) -> str:
        outcomes = self._outcomes.values()
        counts = {
            "fitted": len(self),
            "not converged": sum(not fit.converged for fit in self.values()),
            "with warnings": sum(bool(x.warnings) for x in outcomes if x.fit is not None),
            "failed": len(outcomes) - len(self),
        }
        states = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
        return f"by {', '.join(self._names)}: {states}"

    @property
    def _names(self) -> tuple[str, ...]:
        return self._by + (free_name("response", self._by, self._by),) * bool(self._responses)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, with those that failed.

        After the key come `n`, `edf`, `score`, `scale` and `converged`; the `warnings`, a line for
        each; and the `error`. The last two are missing where there is nothing to say.
        """
        outcomes = self._outcomes.values()

        def column(name: str, blank: Any) -> list[Any]:
            return [blank if x.fit is None else getattr(x.fit, name) for x in outcomes]

        own = {
            "n": pd.array(column("n", None), "Int64"),
            **{name: column(name, np.nan) for name in ("edf", "score", "scale")},
            "converged": column("converged", False),
            "warnings": pd.array(["\n".join(x.warnings) or None for x in outcomes], "string"),
            "error": pd.array([x.message for x in outcomes], "string"),
        }
        return self._with_keys(pd.DataFrame(own), list(self._outcomes), 1)

    @property
    def failures(self) -> dict[Any, GamError]:
        """By key, the error of each model that could not be fitted."""
        return {shown(key): x.error for key, x in self._outcomes.items() if x.fit is None}

    def coefficients(self) -> pd.DataFrame:
        """Stack the parametric coefficients of the summaries.

        Returns
        -------
        pandas.DataFrame
            The key, and then `term`, `estimate`, `se`, `statistic` and `p_value`.
        """
        return self.stack(lambda fit: fit.summary().parametric)

    def smooths(self) -> pd.DataFrame:
        """Stack the smooth terms of the summaries.

        Returns
        -------
        pandas.DataFrame
            The key, and then `term`, `edf`, `ref_df`, `statistic` and `p_value`.
        """
        return self.stack(lambda fit: fit.summary().smooth)

    def stack(self, function: Callable[[GAM], Any]) -> pd.DataFrame:
        """Put a result of every fit into one table.

        A fit for which the function raises a `GamError` is left out, with a warning.

        Parameters
        ----------
        function : callable
            From a fit to a frame, a series, or a dict that is one row.

        Returns
        -------
        pandas.DataFrame
            The key, any index that is not just the numbers of the rows, and the result's columns.

        Examples
        --------
        >>> from gamncv import datasets, gam_many
        >>> ozone = datasets.load("ozone")
        >>> fits = gam_many("~ s(ibh)", ozone, method="REML", responses=["O3", "temp"])
        >>> list(fits.stack(lambda fit: {"aic": fit.aic}))
        ['response', 'aic']
        """
        if not callable(function):
            raise GamError("stack() takes a function of a fit, such as lambda fit: fit.confint().")
        fits = {key: x.fit for key, x in self._outcomes.items() if x.fit is not None}
        found = _each({key: partial(function, fit) for key, fit in fits.items()}, "are left out")
        tables = list(map(_as_table, found.values()))
        filled = [table for table in tables if len(table)] or tables
        return self._with_keys(pd.concat(filled, ignore_index=True), [*found], [*map(len, tables)])

    def _with_keys(self, table: pd.DataFrame, keys: Sequence[Key], counts: Any) -> pd.DataFrame:
        for j, name in enumerate(self._names):
            values = pd.Series([key[j] for key in keys]).repeat(counts).set_axis(table.index)
            table.insert(j, free_name(name, table.columns, self._names), values)
        return table

    def predict(self, newdata: Any, **options: Any) -> Any:
        """Predict each new row by the model of its own series.

        Rows whose series has no fit, or whose fit refuses them, are NaN, with a warning.

        Parameters
        ----------
        newdata : DataFrame or dict
            The covariates and the columns of `by`. A Dask frame gives lazy Dask results.
        **options
            Any other argument of `GAM.predict`, such as `type`, `se_fit` or `interval`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            What `GAM.predict` gives, in the order of the new rows and on their index. With
            `responses` there is a column, or a group of columns, for each.

        Examples
        --------
        >>> from gamncv import datasets, gam_many
        >>> ozone = datasets.load("ozone")
        >>> fits = gam_many("~ s(ibh)", ozone, method="REML", responses=["O3", "temp"])
        >>> list(fits.predict(ozone.head()))
        ['O3', 'temp']
        """
        if is_dask(newdata):
            from gamncv.cluster.workers import by_partition

            if pd.api.types.is_list_like(options.get("weights")):
                raise GamError("With a Dask frame, weights= must be a number or a column's name.")
            return by_partition(partial(self.predict, **options), newdata)
        models = (fit._estimate.model for fit in self.values())
        read = {name for model in models for name in columns_read(model, options.get("weights"))}
        frame = as_frame(newdata, {*self._by, *read})
        weights = split_argument(options.pop("weights", None), "weights", frame)
        series = rows_by_series(frame, self._by)

        def predict(fit: GAM, rows: Index) -> list[Any]:
            found = fit.predict(frame.iloc[rows], weights=weights(rows), **options)
            parts = found if isinstance(found, tuple) else (found,)
            return [part.set_axis(rows) for part in parts]

        calls, lacking = {}, []
        for start, rows in series.items():
            for key in [(*start, name) for name in self._responses] or [start]:
                if shown(key) in self._fits:
                    calls[key] = partial(predict, self._fits[shown(key)], rows)
                else:
                    lacking.append(shown(key))
        if lacking:
            warn(
                f"There is no fit for {named(lacking)}, so those predictions are NaN. The keys "
                f"that have a fit are {named(self._fits)}. Check the spelling, and see .failures."
            )
        found = list(_each(calls, "give NaN").items())
        # With nothing to predict, a fit still has to say what its columns would be.
        blank = found[0][1] if found else predict(next(iter(self.values())), np.arange(0))
        pieces = defaultdict(list)
        for key, parts in found:
            pieces[key[len(self._by) :]].append(parts)

        def joined(j: int, *response: str) -> Any:
            parts = [own[j] for own in pieces[response]] or [blank[j].iloc[:0]]
            return pd.concat(parts).reindex(range(len(frame)))

        def whole(j: int) -> Any:
            if not self._responses:
                return joined(j).set_axis(frame.index)
            columns = {name: joined(j, name) for name in self._responses}
            return pd.concat(columns, axis=1, names=["response"]).set_axis(frame.index)

        return whole(0) if len(blank) == 1 else (whole(0), whole(1))

    def save(self, path: FilePath, *, rows: bool = True) -> None:
        """Write all the fits, and the record of any that failed, to one file for `load`.

        Parameters
        ----------
        path : str or path
            The file.
        rows : bool, default True
            Whether to keep the training rows, as in `GAM.save`.
        """
        as_path(path)
        saved = {
            k: x._replace(fit=x.fit and x.fit._to_save(rows)) for k, x in self._outcomes.items()
        }
        save(Fits(self._by, self._responses, saved), path)


def shown(key: Key) -> Any:
    """As the user writes it."""
    return key[0] if len(key) == 1 else key


def named(keys: Any) -> str:
    return listing(list(map(repr, keys)), 4)


def commonest(messages: Mapping[Key, Sequence[str]]) -> str:
    """The message that most models have, apart from its numbers, as the first of them has it."""

    def gist(message: str) -> str:
        return "".join(filter(str.isalpha, message))[:30]

    counts = Counter(g for own in messages.values() for g in dict.fromkeys(map(gist, own)))
    wanted = counts.most_common(1)[0][0]
    key, message = next((k, m) for k, own in messages.items() for m in own if gist(m) == wanted)
    return f"For {shown(key)!r}: {message}"


def _each(calls: Mapping[Key, Callable[[], Any]], consequence: str) -> dict[Key, Any]:
    """The results of those that succeed, with one warning for them all. If none does, the fault is
    in the call."""
    found, refused, doubts = {}, dict[Key, GamError](), dict[Key, Warnings]()
    for key, call in calls.items():
        with recorded() as doubts[key]:
            try:
                found[key] = call()
            except GamError as error:
                refused[key] = error.with_traceback(None)
    if refused and not found:
        raise next(iter(refused.values()))
    said = []
    if refused:
        cause = commonest({key: [str(error)] for key, error in refused.items()})
        said.append(f"The models for {named(map(shown, refused))} {consequence}. {cause}")
    if warned := {key: [message for message, _ in own] for key, own in doubts.items() if own}:
        said.append(f"The models for {named(map(shown, warned))} warned. {commonest(warned)}")
    if said:
        warn("\n".join(said))
    return found


def _as_table(result: Any) -> pd.DataFrame:
    if isinstance(result, Mapping):
        return pd.DataFrame([result])
    if isinstance(result, pd.Series):
        result = result.to_frame("value" if result.name is None else result.name)
    if not isinstance(result, pd.DataFrame):
        raise GamError(
            f"stack() needs a frame, a series or a dict from each fit, not a "
            f"{type(result).__name__}. Name the value, as in lambda fit: {{'aic': fit.aic}}."
        )
    numbered = isinstance(result.index, pd.RangeIndex) and result.index.name is None
    return result.reset_index(drop=numbered, allow_duplicates=True)
