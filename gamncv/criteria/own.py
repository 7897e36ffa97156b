"""A smoothness criterion of the user's own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gamncv.arrays import Array
from gamncv.criteria.gcv import degrees_of_freedom
from gamncv.errors import GamError
from gamncv.fit.coordinates import Coordinates
from gamncv.fit.criterion import Criterion, Partials, gradient
from gamncv.fit.newton import Fit, Problem


class TrialFit:
    """The fit at one trial of the smoothing parameters, as a `SimpleCriterion` is given it.

    Each gradient is in the logs of the smoothing parameters, and has an entry for each of them.

    Attributes
    ----------
    n : int
        The number of rows.
    sp : ndarray
        The smoothing parameters, in the order of `GAM.sp`.
    deviance : float
        Twice the family's loss, summed over the rows with their weights.

    See Also
    --------
    SimpleCriterion : Receives one in each of its methods.

    Examples
    --------
    >>> def aic(fit):
    ...     return fit.deviance + 2 * fit.edf
    """

    def __init__(self, problem: Problem, fit: Fit, coordinates: Coordinates) -> None:
        self._problem, self._fit, self._coordinates = problem, fit, coordinates
        self.n, self.sp, self.deviance = problem.data.n, fit.sp.copy(), 2 * fit.at.value

    @property
    def deviance_gradient(self) -> Array:
        """The gradient of `deviance`."""
        return self._total(Partials(self.deviance, 1.0, loss=2.0))

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return np.nan if self._edf is None else self._edf.value

    @property
    def edf_gradient(self) -> Array:
        """The gradient of `edf`."""
        return self.sp * np.nan if self._edf is None else self._total(self._edf)

    @property
    def coef(self) -> Array:
        """The coefficients, in the order of `GAM.coef`."""
        return self._coordinates.restore(self._fit.beta)

    @property
    def coef_gradient(self) -> Array:
        """The gradient of each coefficient, as the rows of a matrix."""
        slopes = self._problem.penalty.slopes(self._fit.sp, self._fit.beta)
        return self._coordinates.restore(-self._fit.H.solve(slopes.T))

    @cached_property
    def _edf(self) -> Partials | None:
        return degrees_of_freedom(self._problem, self._fit)

    def _total(self, partials: Partials) -> Array:
        return gradient(self._problem, self._fit, np.zeros(0), partials).rho


class SimpleCriterion(ABC):
    """A criterion of your own for choosing the smoothing parameters, to be given as `method=`.

    Write its value and its gradient. The fit minimizes it, and has the Bayesian covariance. The
    family must have one linear predictor, a variance function and no parameter to estimate.

    See Also
    --------
    TrialFit : What the two methods are given.

    Examples
    --------
    >>> import numpy as np
    >>> from gamncv import SimpleCriterion, datasets, gam
    >>> class BIC(SimpleCriterion):
    ...     def value(self, fit):
    ...         return fit.n * np.log(fit.deviance) + np.log(fit.n) * fit.edf
    ...
    ...     def gradient(self, fit):
    ...         misfit = fit.n * fit.deviance_gradient / fit.deviance
    ...         return misfit + np.log(fit.n) * fit.edf_gradient
    >>> gam("O3 ~ s(temp)", datasets.load("ozone"), method=BIC()).method
    'BIC'
    """

    @abstractmethod
    def value(self, fit: TrialFit) -> float:
        """Compute the score, which is to be made small.

        Parameters
        ----------
        fit : TrialFit
            The fit at trial smoothing parameters.

        Returns
        -------
        float
            The score. It may be NaN where it does not exist.
        """

    @abstractmethod
    def gradient(self, fit: TrialFit) -> ArrayLike:
        """Compute the gradient of the score.

        Parameters
        ----------
        fit : TrialFit
            The fit at trial smoothing parameters.

        Returns
        -------
        array
            The derivative in the log of each smoothing parameter.
        """


@dataclass
class SuppliedCriterion(Criterion):
    """Puts a `SimpleCriterion` in the fitter's terms."""

    own: SimpleCriterion
    coordinates: Coordinates
    _first_slope: float = 0.0

    def __post_init__(self) -> None:
        self.name = type(self.own).__name__

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        trial = TrialFit(problem, fit, self.coordinates)
        given = self.own.value(trial), self.own.gradient(trial)
        try:
            value, slope = float(given[0]), np.asarray(given[1], float).reshape(len(fit.sp))
        except (TypeError, ValueError):
            raise GamError(
                f"{self.name} gave the value {given[0]!r} and the gradient {given[1]!r}. Return a "
                f"number, and an array with one for each of the {len(fit.sp)} smoothing parameters."
            ) from None
        # The score's units are unknown. A deviance or a mean square changes by about 2 V / n for a
        # unit of log likelihood. The first gradient bounds that, for scores with a large constant.
        if not self._first_slope and np.isfinite(slope).all():
            self._first_slope = float(np.abs(slope).max(initial=0)) or 1.0
        unit = np.clip(2 * abs(value) / trial.n, 1e-3 * self._first_slope, self._first_slope / 10)
        return Partials(value, float(unit), rho=slope)
