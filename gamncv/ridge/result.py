"""The fitted model that `penalized_fit()` and `nonlinear_fit()` return."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.tidy import NUMBERS
from gamncv.results.predict import critical_value
from gamncv.results.saving import to_save
from gamncv.results.summary import Summary, summarize
from gamncv.results.tables import coefficient_table
from gamncv.ridge.arguments import numbers
from gamncv.ridge.problem import Ridge
from gamncv.ridge.reduction import Reduction
from gamncv.storage import FilePath, save


@dataclass(frozen=True, repr=False, eq=False)
class PenalizedFit:
    """What `penalized_fit()` and `nonlinear_fit()` return.

    >>> import numpy as np
    >>> from gamncv import penalized_fit
    >>> fit = penalized_fit(np.eye(3), [2.0, 4.0, 6.0], [np.eye(3)], sp=[1])
    >>> fit.coef.round(6).tolist(), round(fit.edf, 6)
    ([1.0, 2.0, 3.0], 1.5)
    """

    _estimate: Estimate
    _reduction: Reduction
    _labels: tuple[str, ...]
    _eta: Array
    _linear: bool

    @classmethod
    def of(cls, ridge: Ridge, estimate: Estimate, eta: Array, linear: bool = True) -> Self:
        return cls(estimate, ridge.reduction, tuple(ridge.penalties), eta, linear)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<PenalizedFit of {len(self.coef)} coefficients: edf {self.edf:.2f}{state}>"

    @property
    def coef(self) -> Array:
        """The coefficients."""
        return self._reduction.origin + self._reduction.Z @ self._estimate.beta

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, by the penalties' keys or as S1, S2 and so on."""
        return pd.Series(self._estimate.optimum.fit.sp, list(self._labels), name="sp", copy=True)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self._estimate.posterior.edf.sum())

    @property
    def score(self) -> float:
        """The criterion's value."""
        return float(self._estimate.optimum.score)

    @property
    def scale(self) -> float:
        """For least squares, the variance of a row of unit weight."""
        return float(self._estimate.posterior.scale)

    @property
    def converged(self) -> bool:
        """Whether every search reached its optimum."""
        return self._estimate.optimum.failure is None

    @property
    def fitted(self) -> Array:
        """On the response scale, one for each row."""
        return self._mean(self._eta.copy())

    def vcov(self, kind: str | None = None) -> Array:
        """The covariance of `coef`, of a `kind` that `GAM.vcov` takes."""
        root = self._root(kind)
        return root @ root.T

    def predict(self, X: Any, offset: Any = 0.0) -> Array:
        """The mean response at new rows of the model matrix."""
        if not self._linear:
            raise GamError("A non-linear fit has no model matrix. Call your model on fit.coef.")
        X = numbers(X, "X", (None, len(self.coef)), gaps=True)
        offset = [offset] * len(X) if np.ndim(offset) == 0 else offset
        return self._mean(X @ self.coef + numbers(offset, "offset", (len(X),), gaps=True))

    def band(self, A: Any, level: float = 0.95) -> pd.DataFrame:
        """A @ coef, such as a function on a grid, as `estimate`, `se`, `lower` and `upper`."""
        A = numbers(A, "A", (None, len(self.coef)))
        fit, se = A @ self.coef, np.linalg.norm(A @ self._root(), axis=1)
        margin = critical_value(level) * se
        return pd.DataFrame(np.column_stack([fit, se, fit - margin, fit + margin]), columns=NUMBERS)

    def summary(self) -> Summary:
        """The coefficients, and how the fit was reached."""
        inner, names = summarize(self._estimate), [f"b[{j}]" for j in range(len(self.coef))]
        se = np.linalg.norm(self._root(), axis=1)
        se[se < 1e-10 * se.max()] = np.nan  # an equality fixes that coefficient
        head = [fact for fact in inner._head if fact[0] != "Formula"]
        head += [("Penalty", f"{label}, with sp = {sp:.4g}") for label, sp in self.sp.items()]
        table = coefficient_table(self.coef, se, names, self._estimate.posterior.test_df)
        return replace(inner, parametric=table, _head=head)

    def save(self, path: FilePath) -> None:
        """Write a file for `gamncv.load`, with the model matrix and the response."""
        save(replace(self, _estimate=to_save(self._estimate, rows=True)), path)

    def _root(self, kind: str | None = None) -> Array:
        return self._reduction.root(self._estimate.root(kind))

    def _mean(self, eta: Array) -> Array:
        return np.asarray(self._estimate.model.family.mean([eta], self._estimate.theta))
