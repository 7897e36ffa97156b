"""Estimators for scikit-learn's pipelines and searches. They need the `sklearn` extra."""

import re
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.api import gam
from gamncv.arrays import Array
from gamncv.errors import DataError, FormulaError
from gamncv.families import Multinomial
from gamncv.families.lookup import as_family
from gamncv.formula import as_frame
from gamncv.formula.columns import read_column
from gamncv.formula.parser import parse
from gamncv.formula.tree import Name
from gamncv.results.estimates.tidy import free_name

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "gamncv.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["GAMClassifier", "GAMRegressor"]

FEWEST_VALUES = 5
"""That the default formula smooths."""


class _Estimator(BaseEstimator):
    formula: Any
    method: str
    nei: Any
    k: int
    gamma: float
    options: dict[str, Any] | None

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """A frame keeps its dates and factors. An array's columns are x0, x1 and so on."""
        if hasattr(X, "columns"):
            frame = as_frame(validate_data(self, X, reset=reset, skip_check_array=True))
        else:
            least = 3 if reset else 1
            frame = pd.DataFrame(validate_data(self, X, reset=reset, ensure_min_samples=least))
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return frame.set_axis(list(names), axis=1)

    def _target(self, y: Any, dtype: Any) -> Array:
        if y is None:
            raise DataError("The estimator requires y to be passed, but the target y is None.")
        y = check_array(y, ensure_2d=False, dtype=dtype, input_name="y", estimator=self)
        return column_or_1d(y, warn=True)

    def _fit(self, frame: pd.DataFrame, y: Array, family: Any, K: int, weights: Any) -> Self:
        """One formula serves for all K predictors."""
        if len(y) != len(frame):
            raise DataError(f"X has {len(frame):,} rows but y has {len(y):,}. Make them match.")
        given = " + ".join(["1", *_terms(frame, self.k)]) if self.formula is None else self.formula
        sides = [given] * K if isinstance(given, str) else given
        if not (isinstance(sides, list | tuple) and all(isinstance(s, str) for s in sides)):
            raise FormulaError("formula must be terms such as 's(x0) + x1', or a list of those.")
        response = free_name("y", frame.columns, frame.columns)
        formulas = [f"~ {_right_side(side)}" for side in sides]
        formulas[:1] = [f"{response} {first}" for first in formulas[:1]]
        options = {"gamma": self.gamma, "weights": weights} | (self.options or {})
        fit = gam(formulas, frame.assign(**{response: y}), family, self.method, self.nei, **options)
        _require_complete(fit.fitted)
        self.gam_ = fit
        return self

    def _predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return _require_complete(self.gam_.predict(self._frame(X, reset=False)))


class GAMRegressor(RegressorMixin, _Estimator):
    """`gam()` as a regressor. Once fitted, `gam_` is the `GAM`, with its summary and plots.

    Args:
        formula: The terms, such as "s(x0) + te(x1, x2)". By default each number with five or more
            values is a shrinkage smooth of up to `k` knots, and other columns have ridge penalties.
        options: Any further arguments of `gam()`, as a dict. The rest are as there.

    >>> from gamncv import datasets
    >>> ozone = datasets.load("ozone")
    >>> model = GAMRegressor("s(temp) + s(ibh)").fit(ozone, ozone["O3"])
    >>> round(model.score(ozone, ozone["O3"]), 1)
    0.7
    """

    def __init__(
        self,
        formula: Any = None,
        *,
        family: Any = "gaussian",
        method: str = "NCV",
        nei: Any = None,
        k: int = 10,
        gamma: float = 1.0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.method, self.nei = formula, family, method, nei
        self.k, self.gamma, self.options = k, gamma, options

    def fit(self, X: Any, y: Any, weights: Any = None) -> Self:
        """`weights` are prior weights. Unlike a `sample_weight`, 2 is not the same as two rows,
        which cross validation would use to predict each other."""
        frame, K = self._frame(X, reset=True), as_family(self.family).K
        return self._fit(frame, self._target(y, np.float64), self.family, K, weights)

    def predict(self, X: Any) -> Array:
        """The mean, or with several predictors the first of the family's parameters."""
        found = self._predict(X)
        return found if found.ndim == 1 else found[:, 0]


class GAMClassifier(ClassifierMixin, _Estimator):
    """`gam()` as a classifier: binomial for two classes, and multinomial for more.

    Its arguments are those of `GAMRegressor`, without `family`.

    >>> from gamncv import datasets
    >>> weather = datasets.load("seattle")
    >>> model = GAMClassifier("s(doy) + s(wind)").fit(weather, weather["precipitation"] > 0)
    >>> model.predict_proba(weather.head(3)).shape
    (3, 2)
    """

    def __init__(
        self,
        formula: Any = None,
        *,
        method: str = "NCV",
        nei: Any = None,
        k: int = 10,
        gamma: float = 1.0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.method, self.nei = formula, method, nei
        self.k, self.gamma, self.options = k, gamma, options

    def fit(self, X: Any, y: Any, weights: Any = None) -> Self:
        """`weights` are as in `GAMRegressor.fit`."""
        frame, y = self._frame(X, reset=True), self._target(y, None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if not (K := len(self.classes_) - 1):
            raise DataError("y has only one class, so there is nothing to tell apart.")
        return self._fit(frame, codes, "binomial" if K == 1 else Multinomial(K), K, weights)

    def predict_proba(self, X: Any) -> Array:
        """A column for each of `classes_`."""
        found = self._predict(X)
        return np.column_stack([1 - found, found]) if found.ndim == 1 else found

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


def _terms(frame: pd.DataFrame, k: int) -> Iterator[str]:
    """All are penalized, so that collinear columns, wide tables and new levels do no harm."""
    if not isinstance(k, Integral):
        raise FormulaError(f"k must be a whole number, such as 10, not {k!r}.")
    for name, values in frame.items():
        column = read_column(values, name)
        count = len(pd.unique(column.values)) if column.values.ndim == 1 else len(frame)
        if count >= FEWEST_VALUES and column.type.kind in ("number", "date", "duration"):
            yield f"s(`{name}`, bs='cs', k={min(k, count)})"
        elif count > 1:
            yield f"s(`{name}`, bs='re')"


def _right_side(formula: str) -> str:
    """A response, if one is written, only names y."""
    if not re.match(r"[^~`'\"]*(`[^`]*`\s*)?~", formula):
        return formula
    left, right = parse(formula)
    if not isinstance(left, Name | None):
        raise FormulaError(f"The response is y itself, so {left} cannot be used. Transform y.")
    return str(right)


def _require_complete(values: Any) -> Array:
    if lacking := int(pd.DataFrame(values).isna().any(axis=1).sum()):
        raise DataError(f"{lacking:,} rows of X have NaN where the model reads them. Impute them.")
    return values.to_numpy(copy=True)
