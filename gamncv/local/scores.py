"""The criteria for bandwidths. Like the paper's, they add up what each smoother does alone."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation import Correlation, degrees_of_freedom, gccv
from gamncv.local.backfit import Additive, Fit
from gamncv.local.noise import binned_covariance
from gamncv.local.smoother import Smoother, line_values
from gamncv.nei import Folds


class Value(NamedTuple):
    score: float
    """NaN where it does not exist."""
    d_deviance: float
    """What the score gains with a unit of deviance."""


class Criterion(Protocol):
    def __call__(self, fit: Fit) -> Value: ...


def edf(fit: Fit) -> float:
    """Centring takes exactly one from a smoother's trace."""
    return fit.system.X.shape[1] + sum(smoother.trace - 1 for smoother in fit.system.smoothers)


@dataclass(frozen=True)
class GCV:
    """n D / (n - gamma edf)²: the paper's equation 11, with the intercept counted."""

    gamma: float

    def __call__(self, fit: Fit) -> Value:
        found = gccv("GCCV2", fit.deviance, len(fit.residuals), edf(fit), 0.0, self.gamma)
        return Value(float(found.value), float(found.d_rss))


@dataclass(frozen=True)
class UBRE(GCV):
    """For a known scale, as in `gam()`. GCV often runs off to interpolate a binary response."""

    def __call__(self, fit: Fit) -> Value:
        n = len(fit.residuals)
        return Value((fit.deviance + 2 * self.gamma * edf(fit)) / n - 1, 1 / n)


@dataclass
class GCCV:
    variant: str
    gamma: float
    C: Correlation
    _known: dict[int, tuple[Smoother, Array, Array]] = field(default_factory=dict)
    """By term: the last smoother, the covariance of its bins, and its traces."""

    def __call__(self, fit: Fit) -> Value:
        SC, SCS = self.traces(fit)
        found = gccv(self.variant, fit.deviance, self.C.n, SC, SCS, self.gamma)
        return Value(float(found.value), float(found.d_rss))

    def spent(self, fit: Fit) -> float:
        """How far the expected deviance, over the scale, is below n."""
        return float(degrees_of_freedom("GCCV1", *self.traces(fit)))

    def traces(self, fit: Fit) -> Array:
        """tr[S C] and tr[S C S']. For a projection the two are equal."""
        system, root = fit.system, np.sqrt(fit.system.w)
        Q = np.linalg.qr(root[:, None] * system.X)[0]
        constant = root @ self.C.times(root) / system.w.sum()
        smooths = [self._traces(k, S) - constant for k, S in enumerate(system.smoothers)]
        return np.vdot(Q, self.C.times(Q)) + np.sum(smooths, axis=0)

    def _traces(self, k: int, smoother: Smoother) -> Array:
        last, M, traces = self._known.get(k, (None, np.empty(0), np.empty(0)))
        if last is not smoother:
            if last is None or not np.array_equal(last.w, smoother.w):
                M = binned_covariance(smoother, self.C)
            G = smoother.node_matrix()
            traces = np.array([np.vdot(G, M), np.vdot(G @ M, smoother.axis.gram(smoother.w) @ G)])
            self._known[k] = smoother, M, traces
        return traces


@dataclass(frozen=True)
class NCV:
    """The deviance of rows that are predicted without their neighbourhoods, times a `factor`.

    Each smoother is refitted to its partial residuals without the fold's rows, and their changes
    are added. For one smooth under least squares, that is the exact refit.
    """

    model: Additive
    folds: Folds
    factor: float = 1.0

    def __call__(self, fit: Fit) -> Value:
        rows = self.folds.predict_rows
        score = self.factor * self.model.deviance(self.held_out(fit), rows)
        return Value(score, self.factor * len(rows) / len(fit.residuals))

    def held_out(self, fit: Fit) -> Array:
        """eta at each fold's predicted rows."""
        from gamncv.local.dropped import dropped_sums

        system, folds, rows = fit.system, self.folds, self.folds.predict_rows
        eta = (fit.F.sum(axis=0) + self.model.offset)[rows]
        for f, smoother in zip(fit.F[1:], system.smoothers, strict=True):
            axis, summands = smoother.axis, smoother.summands(f + fit.residuals)
            sums = (axis.B @ (smoother.K @ (axis.bins @ summands)))[rows]
            lost = dropped_sums(
                *(smoother.K, axis.left, axis.share, summands),
                *(folds.drop_ptr, folds.drop_rows, folds.predict_ptr, folds.predict_rows),
            )
            with np.errstate(all="ignore"):
                eta += line_values(sums - lost, axis.x[rows]) - line_values(sums, axis.x[rows])

        # To first order, the parametric block moves too. Only it may move the mean.
        drop, fold = folds.drop.matrix(len(system.w)), folds.predict.owners
        of_mean = drop @ (system.w * fit.residuals) / system.w.sum()
        of_coefficients = drop @ (system.projection * fit.residuals).T
        eta += len(system.smoothers) * of_mean[fold]
        return eta - np.vecdot(system.X[rows], of_coefficients[fold])
