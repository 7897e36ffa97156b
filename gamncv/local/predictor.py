"""The linear predictor of a local-linear fit, its terms, and their variances.

Variances follow Hastie's rule for backfitting: the straight parts of all terms have the
covariance of the linear model, and the rest of each term that of its smoother alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.formula import OFFSET, Design
from gamncv.local.backfit import Backfitting, Fit
from gamncv.local.curves import Curve
from gamncv.local.noise import Correlated
from gamncv.local.terms import Lo
from gamncv.table import Block


@dataclass(frozen=True)
class Predictor:
    design: Design
    """The linear model."""
    terms: tuple[Lo, ...]
    curves: tuple[Curve, ...]
    beta: Array
    """Zero in the columns of the lo() terms."""
    centre: Array
    """The weighted mean of each column, but zero for the intercept."""
    V: Array
    """The covariance of the linear model's coefficients, with its columns centred."""
    scale: float

    @classmethod
    def of(
        cls,
        design: Design,
        terms: tuple[Lo, ...],
        X: Array,
        fit: Fit,
        kernel: str,
        scale: float,
        C: Correlated | None,
    ) -> Self:
        system, beta = fit.system, np.zeros(X.shape[1])
        beta[parametric_columns(design, terms)] = system.projection @ fit.F[0]
        centre = np.r_[0, system.w @ X[:, 1:] / system.w.sum()]
        root = (Backfitting(X - centre, (), system.w).projection / np.sqrt(system.w)).T
        V = scale * root.T @ (root if C is None else C.times(root))
        curves = (Curve.of(fit, k, kernel, scale, C) for k in range(len(terms)))
        return cls(design, terms, tuple(curves), beta, centre, V, scale)

    @property
    def labels(self) -> dict[str, str]:
        """What each of the design's terms is called, but the intercept."""
        plain = {term.label: term.label for term in self.design.terms if term.variables}
        return plain | {term.key: term.label for term in self.terms}

    def link(self, block: Block) -> tuple[Array, Array]:
        """eta and its variance."""
        X = self.design.matrix(block)
        eta, variance = X @ self.beta + block[OFFSET][:, 0], _quadratic(X - self.centre, self.V)
        for term, curve in zip(self.terms, self.curves, strict=True):
            eta += curve(block[term.key])
            variance += curve.variance(block[term.key])
        return eta, variance

    def term(self, key: str, block: Block) -> tuple[Array, Array]:
        """One of the design's terms, and its variance."""
        term = next(term for term in self.design.terms if term.label == key)
        X, j = self.design.term_matrix(term, block), term.columns
        for lo, curve in zip(self.terms, self.curves, strict=True):
            if lo.key == key:
                straight = _quadratic(X - self.centre[j], self.V[j, j])
                return curve(block[key]), straight + curve.variance(block[key])
        return X @ self.beta[j], _quadratic(X, self.V[j, j])

    def standard_errors(self) -> Array:
        """Of `beta`."""
        rows = np.eye(len(self.beta))
        rows[0, self.parametric] -= self.centre[self.parametric]
        return np.sqrt(_quadratic(rows, self.V))

    @property
    def parametric(self) -> Index:
        return parametric_columns(self.design, self.terms)


def parametric_columns(design: Design, terms: tuple[Lo, ...]) -> Index:
    return np.setdiff1d(np.arange(len(design.names)), [term.column(design) for term in terms])


def _quadratic(X: Array, V: Array) -> Array:
    return np.maximum(np.vecdot(X @ V, X), 0)
