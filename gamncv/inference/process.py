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
from gamncv.correlation.processes import Sampler
from gamncv.fit.latent import latent_effects
from gamncv.fit.newton import WeightedLoss
from gamncv.inference.estimate import Estimate
from gamncv.linalg.interface import Covariance
from gamncv.linalg.mapped import LinearMap, MappedCovariance
from gamncv.linalg.sparse import Sparse, scaled_rows
from gamncv.nei.sites import Sites

NEIGHBOURS = 40
"""That a new site is kriged from, unless the likelihood was exact. Those of a latent field, which
has no noise to average out, are half as many."""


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
    def expected(self) -> tuple[Array, Array, Array]:
        """Given beta and without any nugget: the mean of the process, as much of its variance as
        bears on the mean of the response, and how far that mean lies from the centre of `draws`."""

    @abstractmethod
    def draws(
        self, count: int, random: np.random.Generator, uncertain: bool, nugget: bool = True
    ) -> tuple[Array, Array]:
        """Columns of beta less its estimate, and of the process."""

    @property
    @abstractmethod
    def _known(self) -> Sites: ...

    @abstractmethod
    def _parts(self) -> Iterable[Kriging]: ...

    @cached_property
    def _for_draws(self) -> tuple[Sampler, list[Kriging]]:
        """They are kept, since draws may be made in batches."""
        sites = self._known.joined(self.new)
        return self.errors.process.sampler(self.errors.own, sites), list(self._parts())

    def _fresh(self, count: int, random: np.random.Generator) -> list[Array]:
        """The process and the noise, at the known sites and then at the new ones."""
        found = self._for_draws[0](lambda n: random.standard_normal((n, count)))
        return [np.sqrt(self.variance) * part for part in found]

    def _kriged(self, M: Array) -> Array:
        found = np.empty((len(self.new.group), M.shape[1]))
        for part in self._for_draws[1]:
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

    @property
    def _known(self) -> Sites:
        return self.errors.process.located(self.errors.sites)

    def _parts(self) -> Iterable[Kriging]:
        errors, process, known = self.errors, self.errors.process, self._known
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
        table, model = self._rows.table, self.estimate.model

        def times(B: Array) -> Array:
            return X @ B - spread[:, None] * part.apply(self._fitted(B))

        def matrix() -> Sparse:
            known = sparse.vstack(table.map(model.matrix.compressed), "csr")
            return X - scaled_rows(part.matrix @ scaled_rows(known, self._factors), spread)

        return self._covariance.variances_of(LinearMap(times, matrix, table.n))

    @cached_property
    def _covariance(self) -> MappedCovariance:
        return self.estimate.coefficient_covariance()

    def expected(self) -> tuple[Array, Array, Array]:
        mean = self._kriged(self._residuals())[:, 0]
        return mean, 0 * mean, 0 * mean

    def draws(
        self, count: int, random: np.random.Generator, uncertain: bool, nugget: bool = True
    ) -> tuple[Array, Array]:
        e, moves = self._residuals(), np.zeros((len(self.estimate.beta), 1))
        if uncertain:
            e = e - self._fitted(moves := self.estimate.draws(count, random))
        (process, noise), n = self._fresh(count, random), len(e)
        kriged = self._kriged(e - (process[:n] + noise[:n]))
        return moves, process[n:] + nugget * noise[n:] + kriged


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

    def expected(self) -> tuple[Array, Array, Array]:
        """The posterior is skewed, and to second order its mean lies -V Z'(T a) / 2 phi from its
        mode, for the rows' third derivatives T and variances a."""
        estimate, posterior = self.estimate, self.estimate.posterior
        rows, V = estimate.model.data.whole, given_coefficients(estimate)
        effects = posterior.of_design.stop + latent_effects(self.errors)
        starts, shape = (
            effects.shape[1] * np.arange(len(effects) + 1),
            (len(effects), len(posterior.beta)),
        )
        Z = sparse.csr_array((np.ones(effects.size), effects.ravel(), starts), shape)
        eta = (estimate.eta + estimate.latent_effects())[:, rows.weighted]
        T = (
            rows.in_fit.chunk()
            .expand(WeightedLoss(estimate.model.family), eta, estimate.theta, 3)
            .T
        )
        skew = V @ (Z.T @ (T[0, 0, 0] * V.forms([Z])[0, 0])) / (-2 * posterior.scale)

        place = sparse.eye_array(len(posterior.beta), format="csr")[self._values]
        mode, variance, shift = np.zeros((3, len(self.new.group)))
        for part in self._for_draws[1]:
            K = part.matrix @ place
            mode[part.rows], shift[part.rows] = K @ posterior.beta, K @ skew
            of_kriging = self.variance * (1 - self.errors.noise) * part.variance
            variance[part.rows] = of_kriging + V.forms([K])[0, 0]
        return mode + shift, np.maximum(variance, 0), shift

    def draws(
        self, count: int, random: np.random.Generator, uncertain: bool, nugget: bool = True
    ) -> tuple[Array, Array]:
        moves, q = working_draws(self.estimate, count, random, uncertain), len(self._known.group)
        u = self.estimate.posterior.beta[self._values, None] + moves[self._values]
        process, noise = self._fresh(count, random)
        found = process[q:] + nugget * noise[q:] + self._kriged(u - process[:q])
        return self.estimate.coordinates.restore(moves), found


def working_draws(
    estimate: Estimate, count: int, random: np.random.Generator, uncertain: bool = True
) -> Array:
    """Of a latent model's coefficients less their estimates; or of the process given the rest."""
    V = estimate.covariance().total if uncertain else given_coefficients(estimate)
    found = V.draws(lambda n: random.standard_normal((n, count)))
    if not uncertain:
        found[estimate.posterior.of_design] = 0
    return found


def given_coefficients(estimate: Estimate) -> Covariance:
    """The covariance of a latent process given the design's coefficients, apart from those."""
    posterior = estimate.posterior
    latent = np.arange(len(posterior.beta)) >= posterior.of_design.stop
    block = posterior.precision.of_block(latent, posterior.information, posterior.S)
    return block.covariance() * posterior.scale
