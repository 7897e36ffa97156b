"""Sums of predictions that include the process given the data, such as a total over a map.

The errors of neighbouring rows are correlated, so the intervals come from draws of whole fields.
A latent process gives the mean of the response over what is not known of it, which for a total is
more than the response at its most probable value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation.new_sites import NewSites, has_sites
from gamncv.data.table import Block
from gamncv.errors import DataError
from gamncv.formula import OFFSET
from gamncv.inference.process import Conditional
from gamncv.inference.quantity import Quantity, batches
from gamncv.nei.sites import Sites
from gamncv.results.averages import Part, Sums
from gamncv.results.predictive import Predictive
from gamncv.results.scenarios import Scenario

SITE, SPREAD = "(site)", "(spread)"


def _same(a: Sites, b: Sites) -> bool:
    return np.array_equal(a.points, b.points) and np.array_equal(a.group, b.group)


@dataclass(frozen=True)
class ProcessSums(Sums):
    @cached_property
    def _placed(self) -> tuple[list[Part], Conditional]:
        """Parts whose rows are at the same sites share the process."""
        parts, found = [], list[Sites]()
        for part in (make() for make in self.parts):
            sites = self._sites(part.rows)
            if not (found and _same(sites, found[-1])):
                found.append(sites)
            stop = sum(len(each.group) for each in found)
            own = {SITE: np.arange(stop - len(sites.group), stop), SPREAD: self._spread(part.rows)}
            parts.append(part._replace(more=own))
        return parts, Conditional.of(self.estimate, reduce(Sites.joined, found))

    def _sites(self, rows: Scenario) -> Sites:
        errors = self.estimate.model.errors
        assert errors is not None
        errors.require_rows()
        names = errors.structure.coordinates + errors.structure.by
        if rows.frame is None and not rows.assigned.keys() & names:
            return errors.sites
        frame: Any = errors.columns if rows.frame is None else rows.frame[rows.kept]
        frame = frame.assign(**{k: rows.current(k).array for k in names if k in rows.assigned})
        if not has_sites(frame, names, errors.structure).all():
            raise DataError(
                f"Some rows lack a time or place for {errors.structure!r}. Drop those rows."
            )
        new = NewSites.of(errors, frame, np.arange(len(frame)))
        new.warn_of_unseen(errors.structure)
        return new.sites

    def _spread(self, rows: Scenario) -> Array:
        """Of Gaussian errors, relative to the scale's."""
        estimate, table = self.estimate, rows.table
        if estimate.model.latent:
            return np.ones(table.n)
        eta = np.hstack(table.map(estimate.model.matrix.times(estimate.beta, self.terms.excluded)))
        eta = eta + table.columns[OFFSET].T
        mean = Predictive(estimate, eta, 0 * eta[None], rows.kept, rows.index, rows.frame)
        return mean.weights(None) ** -0.5

    def _parts(self) -> list[Part]:
        return self._placed[0]

    def quantity(self, gradient: bool = False) -> Quantity:
        estimate, process, columns = self.estimate, self._placed[1], self._columns
        mean, variance, shift = process.expected()
        nugget = process.variance * process.errors.noise * estimate.model.latent

        def at(D: Array, paths: Array, variance: Array) -> Array:
            def moved(block: Block) -> tuple[Array, Callable[[slice], tuple[Any, Array]]]:
                R = np.sqrt(variance[block[SITE]])[None, None]
                return R, lambda some: (
                    block[SPREAD][:, None] * paths[block[SITE], some],
                    R[..., None],
                )

            return self._at_draws(D, moved)

        def sampler(count: int, random: np.random.Generator) -> Array:
            found = []
            for n in batches(count, 2 * (len(mean) + estimate.posterior.n)):
                moves, paths = process.draws(n, random, uncertain=True, nugget=False)
                found.append(at(moves[columns], paths + shift[:, None], nugget + 0 * mean))
            return np.hstack(found)

        value = at(np.zeros((len(columns), 1)), mean[:, None], variance + nugget)[:, 0]
        V = estimate.coefficient_covariance()
        return Quantity(estimate, V, columns, self._finite(value), None, sampler=sampler)
