"""A fit's process at any sites, given the data.

Kriging gives weights K on the known sites. For Gaussian errors, the mean with the process is
x'beta + K (y - X beta), whose error is that of kriging plus that of (x - K X)'beta. For a latent
process u it is x'beta + K u, and the fit has the covariance of beta and u together.

Draws given the data are fresh ones, corrected by kriging (Matheron's rule).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.correlation.conditioning import Exact
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.kriging import ByNeighbours, Kriging, by_smoother
from gamncv.inference.estimate import Estimate
from gamncv.linalg.sparse import Sparse, scaled_rows
from gamncv.nei.sites import Sites

NEIGHBOURS = 40
"""That a new site is kriged from, unless the likelihood was exact. Those of a latent field, which
has no noise to average out, are half as many."""
AT_ONCE = 8_000_000


@dataclass(frozen=True)
class Conditional(ABC):
    estimate: Estimate
    errors: ErrorModel
    new: Sites

    @staticmethod
    def of(estimate: Estimate, new: Sites) -> "Conditional":
        errors = estimate.model.errors
        assert errors is not None
        return (Latent if errors.latent else Errors)(estimate, errors, errors.process.located(new))

    @property
    def variance(self) -> float:
        """Of the process with any nugget."""
        return process_variance(self.estimate)

    @abstractmethod
    def moments(self, X: Sparse, spread: Array, uncertain: bool) -> tuple[Array, Array]:
        """For rows X of the model matrix: the process, and if that is wanted, the variance of its
        sum with X beta. `spread` multiplies each row's standard deviation."""

    @abstractmethod
    def draws(
        self, count: int, random: np.random.Generator, uncertain: bool
    ) -> tuple[Array, Array]:
        """Columns of beta less its estimate, and of the process with any nugget."""

    def _fresh(self, known: Sites, count: int, random: np.random.Generator) -> list[Array]:
        """The process and the noise, at the known sites and then at the new ones."""
        found = self.errors.process.draws(
            self.errors.own, known.joined(self.new), lambda n: random.standard_normal((n, count))
        )
        return [np.sqrt(self.variance) * part for part in found]

    def _kriged(self, parts: Iterable[Kriging], M: Array) -> Array:
        found = np.empty((len(self.new.group), M.shape[1]))
        for part in parts:
            found[part.rows] = part.apply(M)
        return found


def process_variance(estimate: Estimate) -> float:
    errors = estimate.model.errors
    return float(np.exp(2 * errors.t[0])) if errors and errors.latent else estimate.posterior.scale


class Errors(Conditional):
    @cached_property
    def _rows(self) -> Any:
        return self.estimate.model.data.whole.in_fit

    @cached_property
    def _factors(self) -> Array:
        """Those that give the fitted rows' errors one variance."""
        return np.sqrt(self._rows.w) / self.errors.spreads()

    def _residuals(self) -> Array:
        eta = self.estimate.eta[0, self.estimate.model.data.whole.weighted]
        return (self._factors * (self._rows.y - eta))[:, None]

    def _fitted(self, B: Array) -> Array:
        found = np.hstack(self._rows.table.map(self.estimate.model.matrix.times(B)))[0]
        return self._factors[:, None] * found

    def _parts(self) -> Iterable[Kriging]:
        errors, process = self.errors, self.errors.process
        known = process.located(errors.sites)
        given = process, errors.own, known.joined(self.new), len(known.group)
        if process.has_state(known):
            return [by_smoother(*given)]
        exact = isinstance(errors.conditioning(), Exact)
        return ByNeighbours(*given, errors.noise).parts(None if exact else NEIGHBOURS)

    def moments(self, X: Sparse, spread: Array, uncertain: bool) -> tuple[Array, Array]:
        (mean, variance), e = np.zeros((2, len(spread))), self._residuals()
        for part in self._parts():
            own = spread[part.rows]
            mean[part.rows] = own * part.apply(e)[:, 0]
            if uncertain:
                of_beta = self._through_beta(part, X[part.rows], own)
                variance[part.rows] = self.variance * own**2 * part.variance + of_beta
        return mean, np.maximum(variance, 0)

    def _through_beta(self, part: Kriging, X: Sparse, spread: Array) -> Array:
        estimate, table = self.estimate, self._rows.table
        if estimate.model.elimination:
            known = sparse.vstack(table.map(estimate.model.matrix.compressed), "csr")
            moved = part.matrix @ scaled_rows(known, self._factors)
            return estimate.variances([X - scaled_rows(moved, spread)])[0, 0]
        root, found = estimate.root(), np.zeros(len(spread))
        for some in np.array_split(root, 1 + root.shape[1] * table.n // AT_ONCE, axis=1):
            Z = X @ some - spread[:, None] * part.apply(self._fitted(some))
            found += np.vecdot(Z, Z)
        return found

    def draws(
        self, count: int, random: np.random.Generator, uncertain: bool
    ) -> tuple[Array, Array]:
        e, moves = self._residuals(), np.zeros((len(self.estimate.beta), 1))
        if uncertain:
            e = e - self._fitted(moves := self.estimate.draws(count, random))
        fresh = np.add(*self._fresh(self.errors.process.located(self.errors.sites), count, random))
        return moves, fresh[len(e) :] + self._kriged(self._parts(), e - fresh[: len(e)])


class Latent(Conditional):
    @property
    def _known(self) -> Sites:
        return self.errors.merged()[0]

    @property
    def _values(self) -> slice:
        """The working coefficients that are the process at the known sites."""
        first = self.estimate.posterior.of_design.stop
        return slice(first, first + len(self._known.group))

    def _parts(self) -> Iterable[Kriging]:
        errors, process, known = self.errors, self.errors.process, self._known
        count: int | None = NEIGHBOURS if process.serial else NEIGHBOURS // 2
        if process.memory(known) == 1:
            count = 2
        elif isinstance(errors.conditioning(), Exact):
            count = None
        sites = known.joined(self.new)
        return ByNeighbours(process, errors.own, sites, len(known.group), 0.0).parts(count)

    def moments(self, X: Sparse, spread: Array, uncertain: bool) -> tuple[Array, Array]:
        estimate, (mean, variance) = self.estimate, np.zeros((2, len(spread)))
        beta = estimate.posterior.beta
        place = sparse.eye_array(len(beta), format="csr")[self._values]
        for part in self._parts():
            mean[part.rows] = part.matrix @ beta[self._values]
            if uncertain:
                L = X[part.rows] @ estimate.coordinates.sparse + part.matrix @ place
                of_kriging = self.variance * (1 - self.errors.noise) * part.variance
                variance[part.rows] = of_kriging + estimate.covariance().total.forms([L])[0, 0]
        return mean, variance

    def draws(
        self, count: int, random: np.random.Generator, uncertain: bool
    ) -> tuple[Array, Array]:
        moves, q = working_draws(self.estimate, count, random, uncertain), len(self._known.group)
        u = self.estimate.posterior.beta[self._values, None] + moves[self._values]
        process, noise = self._fresh(self._known, count, random)
        found = process[q:] + noise[q:] + self._kriged(self._parts(), u - process[:q])
        return self.estimate.coordinates.restore(moves), found


def working_draws(
    estimate: Estimate, count: int, random: np.random.Generator, uncertain: bool = True
) -> Array:
    """Of a latent model's coefficients less their estimates; or of the process given the rest."""
    posterior, V = estimate.posterior, estimate.covariance().total
    drawn = np.ones(len(posterior.beta), bool)
    if not uncertain:
        drawn[posterior.of_design] = False
        block = posterior.precision.of_block(drawn, posterior.information, posterior.S)
        V = block.covariance() * posterior.scale
    return V.draws(lambda n: random.standard_normal((n, count))) * drawn[:, None]
