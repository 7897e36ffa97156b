"""Estimators for scikit-learn's pipelines and searches. They need the `sklearn` extra."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.api import gam
from gamncv.arrays import Array
from gamncv.data.columns import read_column
from gamncv.errors import DataError, FormulaError, GamError, warn
from gamncv.families import Multinomial
from gamncv.families.lookup import as_family
from gamncv.formula import as_frame
from gamncv.formula.parser import Name, parse
from gamncv.nei.folds import as_neighbourhood
from gamncv.results.overlooked import intermediate_fits
from gamncv.results.term_estimates import free_name

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import cross_validate
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "gamncv.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["GAMClassifier", "GAMRegressor"]

FEWEST_VALUES = 5
"""That the default formula smooths."""
DEFAULT_K = 10
NOT_OPTIONS = {
    "formula": "the parameter formula=",
    "data": "X",
    "family": "GAMRegressor's parameter family=",
    "method": "the parameter method=",
    "nei": "the parameter nei=",
}
"""Arguments of `gam()` that the estimator always supplies, and where they come from."""


def _in_cross_validation() -> bool:
    """Whether scikit-learn is fitting one of its splits, of which it tells an estimator nothing."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != cross_validate.__module__:
        frame = frame.f_back
    return frame is not None


class _Estimator(BaseEstimator):
    formula: Any
    method: str
    nei: Any
    k: int
    gamma: float
    options: dict[str, Any] | None

    # Routed groups are usually meant for the splitter alone.
    __metadata_request__fit = {"groups": False}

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

    def _options(self, n: int, sample_weight: Any, weights: Any) -> dict[str, Any]:
        """The keywords for `gam()`. None is given twice, and rows are matched by position."""
        if not isinstance(self.options, Mapping | None):
            raise GamError(f"options must be a dict of gam()'s arguments, not {self.options!r}.")
        options = dict(self.options or {})
        for name in options:
            if name in NOT_OPTIONS or not isinstance(name, str):
                remedy = NOT_OPTIONS.get(name, "the names of gam()'s arguments")
                raise GamError(f"options cannot hold {name!r}. Use {remedy}.")
        gamma = options.setdefault("gamma", self.gamma)
        if not any(np.array_equal(self.gamma, harmless) for harmless in (1, gamma)):
            raise GamError(f"gamma is {self.gamma!r} but options['gamma'] is {gamma!r}. Give one.")

        ways = {"sample_weight": sample_weight, "weights": weights}
        ways["options['weights']"] = options.get("weights")
        given = [name for name, values in ways.items() if values is not None]
        if len(given) > 1:
            raise GamError(f"{' and '.join(given)} are the same thing. Give only one of them.")
        for name in given:
            options["weights"] = _by_position(ways[name], name, n)
        if options.get("offset") is not None:
            options["offset"] = _by_position(options["offset"], "options['offset']", n)
        return options

    def _fit(
        self, frame: pd.DataFrame, y: Array, family: Any, options: dict[str, Any], groups: Any
    ) -> Self:
        """One formula serves for all the predictors."""
        if len(y) != len(frame):
            raise DataError(f"X has {len(frame):,} rows but y has {len(y):,}. Make them match.")
        if (given := self.formula) is None:
            given = " + ".join(["1", *_terms(_counted(frame, options.get("weights")), self.k)])
        elif not np.array_equal(self.k, DEFAULT_K):
            warn(
                f"k={self.k!r} is ignored, because it applies only to the default formula. "
                f"Write it in the formula's terms, as in s(x0, k={self.k!r})."
            )
        frame = as_neighbourhood(self.nei)._with_groups(frame, groups)
        sides = [given] * as_family(family).K if isinstance(given, str) else given
        if not (isinstance(sides, list | tuple) and all(isinstance(s, str) for s in sides)):
            raise FormulaError("formula must be terms such as 's(x0) + x1', or a list of those.")
        response = free_name("y", frame.columns, frame.columns)
        formulas = [f"~ {_right_side(side)}" for side in sides]
        formulas[:1] = [f"{response} {first}" for first in formulas[:1]]
        frame = frame.assign(**{response: y})
        with intermediate_fits() if _in_cross_validation() else nullcontext():
            fit = gam(formulas, frame, family, self.method, self.nei, **options)
        _require_complete(fit.fitted)
        self.gam_ = fit
        return self

    def _predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return _require_complete(self.gam_.predict(self._frame(X, reset=False)))


class GAMRegressor(RegressorMixin, _Estimator):
    """A generalized additive model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        The terms, such as "s(x0) + te(x1, x2)". By default each numeric column with five or more
        values has a shrinkage smooth, and the other columns have ridge penalties.
    family : str or Family, default "gaussian"
        The distribution of the response and its link, as in `gam`.
    method : str, default "NCV"
        The criterion that chooses the smoothness, as in `gam`.
    nei : Neighbourhood, optional
        The rows that cross validation leaves out together, as in `gam`.
    k : int, default 10
        The largest basis size of the default smooths.
    gamma : float, default 1.0
        Values above 1 give smoother fits.
    options : dict, optional
        Any further arguments of `gam`.

    Attributes
    ----------
    gam_ : GAM
        The fitted model, with its summary and plots.

    See Also
    --------
    GAMClassifier : The same for classes.

    Examples
    --------
    >>> from gamncv import datasets, nei
    >>> from gamncv.sklearn import GAMRegressor
    >>> ozone = datasets.load("ozone")
    >>> model = GAMRegressor("s(temp) + s(ibh)", nei=nei.auto("doy")).fit(ozone, ozone["O3"])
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
        k: int = DEFAULT_K,
        gamma: float = 1.0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.method, self.nei = formula, family, method, nei
        self.k, self.gamma, self.options = k, gamma, options

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, weights: Any = None, groups: Any = None
    ) -> Self:
        """Fit the model. Every argument is matched to the rows of X by position.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.
        y : array
            The response.
        sample_weight : str or array, optional
            Prior weights, or the name of a column of them. A weight of 2 is not the same as two
            rows, which cross validation would use to predict each other.
        weights : str or array, optional
            Another name for `sample_weight`.
        groups : array, optional
            The values of the one column that the neighbourhoods read and that `X` lacks.

        Returns
        -------
        GAMRegressor
            This estimator.
        """
        frame, y = self._frame(X, reset=True), self._target(y, np.float64)
        options = self._options(len(frame), sample_weight, weights)
        return self._fit(frame, y, self.family, options, groups)

    def predict(self, X: Any) -> Array:
        """Predict the response.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.

        Returns
        -------
        numpy.ndarray
            The mean, or with several linear predictors the first of the family's parameters.
        """
        found = self._predict(X)
        return found if found.ndim == 1 else found[:, 0]


class GAMClassifier(ClassifierMixin, _Estimator):
    """A generalized additive model as a scikit-learn classifier.

    It is binomial for two classes, and multinomial for more.

    Parameters
    ----------
    formula : str, optional
        The terms, as for `GAMRegressor`.
    method : str, default "NCV"
        The criterion that chooses the smoothness, as in `gam`.
    nei : Neighbourhood, optional
        The rows that cross validation leaves out together, as in `gam`.
    k : int, default 10
        The largest basis size of the default smooths.
    gamma : float, default 1.0
        Values above 1 give smoother fits.
    options : dict, optional
        Any further arguments of `gam`.

    Attributes
    ----------
    gam_ : GAM
        The fitted model, with its summary and plots.

    See Also
    --------
    GAMRegressor : The same for numbers.

    Examples
    --------
    >>> from gamncv import datasets, nei
    >>> from gamncv.sklearn import GAMClassifier
    >>> weather = datasets.load("seattle")
    >>> model = GAMClassifier("s(doy) + s(wind)", nei=nei.auto("date")).fit(weather, weather["wet"])
    >>> model.predict_proba(weather.head(3)).shape
    (3, 2)
    """

    def __init__(
        self,
        formula: Any = None,
        *,
        method: str = "NCV",
        nei: Any = None,
        k: int = DEFAULT_K,
        gamma: float = 1.0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.method, self.nei = formula, method, nei
        self.k, self.gamma, self.options = k, gamma, options

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, weights: Any = None, groups: Any = None
    ) -> Self:
        """Fit the model. Every argument is matched to the rows of X by position.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.
        y : array
            The classes.
        sample_weight : str or array, optional
            Prior weights, or the name of a column of them. A weight of 2 is not the same as two
            rows, which cross validation would use to predict each other.
        weights : str or array, optional
            Another name for `sample_weight`.
        groups : array, optional
            The values of the one column that the neighbourhoods read and that `X` lacks.

        Returns
        -------
        GAMClassifier
            This estimator.
        """
        frame, y = self._frame(X, reset=True), self._target(y, None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if not (K := len(self.classes_) - 1):
            raise DataError("y has only one class, so there is nothing to tell apart.")
        options = self._options(len(frame), sample_weight, weights)
        return self._fit(frame, codes, "binomial" if K == 1 else Multinomial(K), options, groups)

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.

        Returns
        -------
        numpy.ndarray
            A column for each of `classes_`.
        """
        found = self._predict(X)
        return np.column_stack([1 - found, found]) if found.ndim == 1 else found

    def predict(self, X: Any) -> Array:
        """Predict the class.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.

        Returns
        -------
        numpy.ndarray
            The most probable class of each row.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


def _by_position(values: Any, name: str, n: int) -> Any:
    """Numbers without their index, which a pipeline's steps strip from X. Text names a column."""
    if isinstance(values, str):
        return values
    try:
        numbers = np.array(np.asarray(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold a number for each row of X ({error}).") from None
    if numbers.ndim and len(numbers) != n:
        raise DataError(f"X has {n:,} rows but {name} has {len(numbers):,}. Make them match.")
    if not np.isfinite(numbers).all():
        raise DataError(f"{name} has values that are NaN or infinite. Replace them.")
    return numbers if numbers.ndim else np.full(n, numbers)


def _counted(frame: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """The rows that have weight, which alone place knots."""
    if isinstance(weights, str):
        weights = frame.get(weights)
    if weights is None or np.size(weights) != len(frame):
        return frame
    return frame[~pd.Series(np.ravel(weights)).isin([0]).to_numpy()]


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
