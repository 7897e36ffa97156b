"""The data behind a term, thinned so that a million rows draw as quickly as a few thousand."""

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.results.estimates import Effect
from gamncv.results.residuals import residuals

MOST_POINTS = 3000
RUG_CELLS = 1000


def sample(count: int) -> Index:
    """At random, since every k-th row could fall in step with a cycle, but always the same."""
    if count <= MOST_POINTS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_POINTS, replace=False))


def rug_values(x: Array) -> Array:
    """One value from each narrow cell that has any. Unlike a sample, this keeps lone values."""
    x = np.unique(x)
    if len(x) <= RUG_CELLS:
        return x
    cells = np.floor(RUG_CELLS * (x - x[0]) / (x[-1] - x[0]))
    return x[np.unique(cells, return_index=True)[1]]


def has_partial_residuals(effect: Effect) -> bool:
    """Whether the data scatter about the curve: not if `by` scales it, or a row sums over it."""
    smooth = effect.term.smooth
    scaled = smooth is not None and smooth.by is not None and smooth.level is None
    summed = not all(covariate.one_a_row for covariate in effect.covariates)
    return 0 in effect.term.predictors and not scaled and not summed


def partial_residuals(effect: Effect, which: Index) -> Array:
    """The term plus the working residual, at some of the effect's rows."""
    X = effect.matrix({key: values[which] for key, values in effect.data.items()})
    working = residuals(effect.estimate, "working")[effect.rows[which]]
    return X @ effect.estimate.beta[effect.term.columns] + working
