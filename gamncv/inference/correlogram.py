"""How strongly residuals are correlated at each distance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.families import Family
from gamncv.fit.newton import WeightedLoss
from gamncv.fit.rows import Chunk
from gamncv.linalg.interface import Factor, ModelMatrix
from gamncv.nei.automatic import LaggedPairs

FEWEST_PAIRS = 10
CLEAR = 3.0
"""Standard errors. Several lags and directions are looked at, so two would raise false alarms."""
WEAK = 0.1
"""A correlation that does little harm, however clear it is."""


def score_residuals(family: Family, observed: Chunk, eta: Array, theta: Array) -> Array:
    """The downhill slope of each row's loss in each predictor, (K, n), with mean square one.

    Every family has these, and unlike deviance residuals they have mean zero at every row, so
    that a trend in the mean does not pass for correlation. In a GLM they are Pearson's.
    """
    with np.errstate(all="ignore"):
        e = -observed.expand(WeightedLoss(family), eta, theta, order=1).g / np.sqrt(observed.w)
        if (information := family.information(eta, theta)) is not None:
            e = e / np.sqrt(np.einsum("kkn->kn", information))
    e = np.where(np.isfinite(e), e, 0)
    size = np.sqrt((e**2).sum(axis=1, keepdims=True) / np.count_nonzero(observed.w))
    return e / np.where(size > 0, size, 1)


DRAWS = 24


def fitted_noise(X: ModelMatrix, W: Array, H: Factor) -> Array:
    """Draws, (K, n, DRAWS), of what a fit takes out of the slopes of the rows' losses.

    Under the model those slopes have the covariance phi (W - W X H^-1 X'W), and these have the
    part that is subtracted.
    """
    random = np.random.default_rng(0)
    beta = H.covariance().draws(lambda rows: random.standard_normal((rows, DRAWS)))
    return np.einsum("abn,bnr->anr", W, X.times(beta))


@dataclass(frozen=True)
class Correlogram:
    """By lag, from 0, which is for distinct rows at one place. Lags without pairs are NaN."""

    pairs: Index
    correlation: Array
    se: Array
    """Bartlett's: the standard error if correlation ends just short of that lag."""
    neighbours: Array
    """How many rows lie at that lag from a row, on average."""

    @classmethod
    def of(
        cls, e: Array, used: Mask, pairs: LaggedPairs, lags: int, among: Mask | None = None
    ) -> Self:
        """From residuals of mean square one, at the `used` rows. `among` selects some pairs."""
        both = used[pairs.i] & used[pairs.j]
        products = e[pairs.i] * e[pairs.j]

        def moments(kept: Mask) -> tuple[Index, Array, Array]:
            lag, u = pairs.lag[kept], products[kept]
            count = np.bincount(lag, minlength=lags + 1)
            divisor = np.where(count >= FEWEST_PAIRS, count, np.nan)
            first, second = (np.bincount(lag, x, lags + 1) / divisor for x in (u, u**2))
            return count, first, second

        count, r, square = moments(both)
        neighbours = 2 * count * pairs.stride / used.sum()
        shared = np.nan_to_num(neighbours * r**2)
        if among is not None:
            count, r, square = moments(both & among)
        # Where neighbours share a large variance, their products vary more than Bartlett allows.
        spread = np.maximum(square - 2 * r**2, 1)
        se = np.sqrt(spread * (1 + np.cumsum(shared) - shared) / np.maximum(count, 1))
        return cls(count, r, se, neighbours)

    @property
    def z(self) -> Array:
        return self.correlation / self.se

    @property
    def reach(self) -> int | None:
        """The last of the leading lags whose correlation exceeds twice its standard error.

        Lags with few pairs, as ties usually are, can extend that run but do not end it.
        """
        telling = self.pairs >= self.pairs[1:].mean() / 4
        telling[0] = False
        end = np.flatnonzero(np.r_[telling & (self.z <= 2), True])[0]
        found = np.flatnonzero(self.z[:end] > 2)
        return int(found[-1]) if len(found) else None

    def clearest(self, least: float = CLEAR) -> int | None:
        """The lag of the clearest correlation of either sign, if it is not weak and has at least
        so many standard errors."""
        z = np.where(np.abs(self.correlation) > WEAK, np.abs(self.z), 0)
        return int(z.argmax()) if z.max() > least else None

    @property
    def inflation(self) -> float:
        """How many rows it takes to say as much about a mean as one independent row."""
        lags = slice(0 if self.reach is None else self.reach + 1)
        return 1 + float(np.nansum((self.neighbours * self.correlation)[lags]))
