"""Variance functions in nlme's spelling. In each, the log standard deviation is linear in t."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation.spelling import read_call
from gamncv.errors import DataError, FormulaError, some

ARGUMENTS = {
    "varIdent": "value form",
    "varExp": "value form fixed",
    "varPower": "value form fixed",
    "varFixed": "form",
}
NAMES = {"varIdent": "ratio", "varExp": "expon", "varPower": "power", "varFixed": "power"}
FITTED = "fitted(.)"


def as_variance(weights: object) -> "VarianceFunction | None":
    """None for anything else that `weights=` takes."""
    if isinstance(weights, str) and re.match(r"\s*(nlme::)?var[A-Z]\w*\(", weights):
        return VarianceFunction.parse(weights)
    return None


@dataclass(frozen=True, repr=False)
class VarianceFunction:
    """What was asked for, such as varPower(form=~dose|site)."""

    kind: str
    covariate: str | None
    by: tuple[str, ...]
    value: float | None
    fixed: bool
    text: str

    def __repr__(self) -> str:
        return self.text

    @property
    def columns(self) -> tuple[str, ...]:
        return self.by if self.covariate in (None, FITTED) else (str(self.covariate), *self.by)

    @classmethod
    def parse(cls, text: str) -> Self:
        spelt = re.sub(r"fitted\(\s*\.\s*\)", f"`{FITTED}`", text)
        kind, covariates, by, given = read_call(spelt, ARGUMENTS, "variance function")
        if kind == "varIdent" and (covariates or not by):
            raise FormulaError(f"{text} needs groups and no covariate, as in varIdent(form=~1|g).")
        if len(covariates) > 1 or (kind == "varFixed" and (by or not covariates)):
            raise FormulaError(f"{text} takes one covariate, as in {kind}(form=~v).")
        fixed = kind == "varFixed" or "fixed" in given
        value = 0.5 if kind == "varFixed" else given.get("fixed", given.get("value"))
        if value is not None and (type(value) not in (int, float) or not np.isfinite(value)):
            raise FormulaError(f"In {text}, give one number for value or for fixed.")
        if kind == "varIdent" and value is not None and value <= 0:
            raise FormulaError(f"In {text}, value is a ratio, so it must be positive.")
        covariate = None if kind == "varIdent" else (*covariates, FITTED)[0]
        return cls(kind, covariate, by, value, fixed, text.strip())


@dataclass(frozen=True)
class VarianceModel:
    """A variance function as it was learned from the rows: log sd = (A - centre) t / spread.

    The centre keeps the scale of the errors apart from t, whatever the covariate's origin.
    """

    function: VarianceFunction
    strata: tuple[str, ...]
    centre: Array
    spread: Array
    A: Array
    """At the rows that take part."""

    @classmethod
    def of(
        cls, function: VarianceFunction, columns: pd.DataFrame, fitted: Array, centred: bool
    ) -> Self:
        strata = tuple(_strata(function, columns.sort_values(list(function.by))).unique())
        if function.kind == "varIdent" and len(strata) < 2:
            raise DataError(f"The rows are all in one group of {function!r}. Leave it out.")
        A = _design(function, strata, columns, fitted)
        spread = A.std(axis=0)
        if not (function.fixed or function.covariate == FITTED or spread.all()):
            raise DataError(f"The covariate of {function!r} is constant. Leave the function out.")
        return cls(function, strata, A.mean(axis=0) * centred, np.where(spread, spread, 1), A)

    def start(self) -> Array:
        if (value := self.function.value) is None:
            return np.zeros(len(self.spread))
        return self.spread * (np.log(value) if self.function.kind == "varIdent" else value)

    def parameters(self, t: Array) -> dict[str, float]:
        name, values = NAMES[self.function.kind], t / self.spread
        if self.function.kind == "varIdent":
            return {f"{name} {x}": y for x, y in zip(self.strata[1:], np.exp(values), strict=True)}
        return {f"{name} {x}".strip(): y for x, y in zip(self.strata, values, strict=True)}

    @property
    def slopes(self) -> Array:
        """Of each row's log standard deviation."""
        return (self.A - self.centre) / self.spread

    def at(self, t: Array, columns: pd.DataFrame, fitted: Array) -> Array:
        """The standard deviations of new rows."""
        A = _design(self.function, self.strata, columns, fitted)
        return np.exp((A - self.centre) @ (t / self.spread))

    def reference(self, t: Array) -> float:
        """The variance where nlme's function is one, as in the first stratum."""
        return float(np.exp(-2 * self.centre @ (t / self.spread)))


def _strata(function: VarianceFunction, columns: pd.DataFrame) -> pd.Series:
    first, *rest = [columns[name].astype(str) for name in function.by] or [
        pd.Series("", columns.index)
    ]
    return first.str.cat(rest, sep="*") if rest else first


def _design(
    function: VarianceFunction, strata: tuple[str, ...], columns: pd.DataFrame, fitted: Array
) -> Array:
    labels = _strata(function, columns)
    if ((place := pd.Index(strata).get_indexer(labels)) < 0).any():
        raise DataError(
            f"{function!r} has no variance for {some(list(labels[place < 0].unique()))}, which the "
            "fit never saw. Use one of the fitted groups."
        )
    indicators = (place[:, None] == np.arange(len(strata))).astype(float)
    if function.kind == "varIdent":
        return indicators[:, 1:]
    column = fitted if function.covariate == FITTED else columns[function.covariate].to_numpy()
    if column.dtype.kind not in "biuf":
        raise DataError(f"The covariate of {function!r} must be a number. Convert it to one.")
    if function.kind == "varExp":
        return indicators * column[:, None]
    if not column.all():
        raise DataError(
            f"The covariate of {function!r} is zero in {(column == 0).sum():,} rows, which would "
            "have no variance. Shift it, or use varExp."
        )
    return indicators * np.log(np.abs(column.astype(float)))[:, None]
