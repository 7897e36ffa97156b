"""How strongly residuals are correlated at each distance."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.criteria.integration import random_terms
from gamncv.families import Family
from gamncv.fit.model import Model
from gamncv.fit.newton import Fit, Problem, WeightedLoss
from gamncv.fit.rows import Chunk
from gamncv.fit.scoring import working_scale
from gamncv.formula import Term
from gamncv.linalg.sparse import Sparse, products_of_rows, row_products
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
    return _standardized(family, observed, eta, theta)[0]


def _standardized(family: Family, observed: Chunk, eta: Array, theta: Array) -> tuple[Array, Array]:
    """The residuals, and what each row's slope was multiplied by."""
    with np.errstate(all="ignore"):
        factors = 1 / np.sqrt(observed.w)
        if (information := family.information(eta, theta)) is not None:
            factors = factors / np.sqrt(np.einsum("kkn->kn", information))
        e = -observed.expand(WeightedLoss(family), eta, theta, order=1).g * factors
    e, factors = (np.where(np.isfinite(e), x, 0) for x in (e, factors))
    size = np.sqrt((e**2).sum(axis=1, keepdims=True) / np.count_nonzero(observed.w))
    size = np.where(size > 0, size, 1)
    return e / size, factors / size


DRAWS = 24


def fitted_noise(problem: Problem, fit: Fit, count: int = DRAWS) -> Array:
    """Draws, (K, n, count), of what a fit takes out of the slopes of the rows' losses.

    Under the model those slopes have the covariance phi (W - W X H^-1 X'W), and these have the
    part that is subtracted.
    """
    chunk, random = problem.data.whole.chunk(), np.random.default_rng(0)
    W = chunk.expand(problem.loss, chunk.eta(fit.beta), fit.at.theta, order=2).W
    beta = fit.H.covariance().draws(lambda rows: random.standard_normal((rows, count)))
    return np.einsum("abn,bnr->anr", W, chunk.X.times(beta)) * np.sqrt(working_scale(problem, fit))


def term_columns(model: Model, problem: Problem, term: Term) -> Sparse:
    """Of the model matrix, at the rows in the fit."""
    rows = problem.data.whole.table.rows(slice(None))
    for own in model.matrix.sparse_terms:
        if [other.label for other in own.terms] == [term.label]:
            return own.matrix(rows)
    return sparse.csr_array(model.matrix.compressed(rows)[:, term.columns])


def within_groups(Z: Sparse, E: Array) -> Array:
    """For each column of E, the sum of Z_i'Z_j E_i E_j over all the pairs of distinct rows."""
    return np.sum((Z.T @ E) ** 2, axis=0) - row_products(Z, Z) @ E**2


class Absorbed(NamedTuple):
    """What fitted random effects take out of the products of residuals.

    A group's mean leaves its T residuals correlated by -1 / (T - 1), which would hide a real
    correlation or pass for one.
    """

    draws: Array
    """Of `fitted_noise`, on the scale of the residuals, (DRAWS, n)."""
    misfits: list[tuple[float, Sparse]]
    """For each term, the multiple of Z Z' that the draws still miss, and Z. They miss some unless
    the variances are REML's and the model is linear."""

    @classmethod
    def of(cls, model: Model, problem: Problem, fit: Fit) -> Self | None:
        """In the first predictor, over the model's complete rows."""
        terms = [term for term in random_terms(model) if 0 in term.predictors]
        if not (terms and model.family.additive and fit.converged):
            return None
        chunk = problem.data.whole.chunk()
        e, factors = _standardized(model.family, chunk, chunk.eta(fit.beta), fit.at.theta)
        draws = np.nan_to_num(factors[0, :, None] * fitted_noise(problem, fit)[0])
        place = sparse.eye_array(len(model.data.whole.w), format="csr")[model.data.whole.weighted].T
        if model.errors:  # whitening has changed Z
            return cls((place @ draws).T, [])
        Zs = [term_columns(model, problem, term) for term in terms]
        Zs = [Z / (np.abs(Z.data).max(initial=0) or 1.0) for Z in Zs]
        left = [within_groups(Z, e[0]) + within_groups(Z, draws).mean() for Z in Zs]
        own = np.array([row_products(Z, Z) for Z in Zs])
        gram = np.array([[((A.T @ B).data ** 2).sum() for A in Zs] for B in Zs]) - own @ own.T
        shares = np.linalg.lstsq(gram, -np.array(left), rcond=1e-8)[0]
        misfits = [(x, sparse.csr_array(place @ Z)) for x, Z in zip(shares, Zs, strict=True)]
        return cls((place @ draws).T, misfits)

    def between(self, pairs: LaggedPairs) -> Array:
        found: Any = sum(draw[pairs.i] * draw[pairs.j] for draw in self.draws) / len(self.draws)
        return found + sum(x * pair_products(Z, pairs.i, pairs.j) for x, Z in self.misfits)


def pair_products(Z: Sparse, first: Index, second: Index) -> Array:
    """Entries of Z Z'."""
    step = 500_000
    parts = [slice(start, start + step) for start in range(0, max(len(first), 1), step)]
    return np.concatenate([products_of_rows(Z, Z, first[part], second[part]) for part in parts])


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
        cls,
        e: Array,
        used: Mask,
        pairs: LaggedPairs,
        lags: int,
        among: Mask | None = None,
        absorbed: Absorbed | None = None,
    ) -> Self:
        """From residuals of mean square one, at the `used` rows. `among` selects some pairs."""
        both = used[pairs.i] & used[pairs.j]
        products = e[pairs.i] * e[pairs.j] + (absorbed.between(pairs) if absorbed else 0)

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
