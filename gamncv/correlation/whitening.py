"""Linear maps that make correlated errors independent, at a cost that is linear in the rows.

If the errors have correlation C = L L', then L^-1 turns them into independent ones of the same
variance. Each row becomes the standardized error of its prediction from the rows before it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.nei.sites import Sites
from gamncv.runtime import require_memory

WIDEST_BAND = 40
COMPLEX_STEP = 1e-30
"""A function of t + ih has h times its derivative as its imaginary part, without cancellation."""


@dataclass(frozen=True)
class Whitener:
    apply: Callable[[Array], Array]
    """L^-1 M, for a matrix with a row for each row of the data, and in their order."""
    log_det: Any
    """log |C|."""
    written_out: Callable[[], sparse.csr_array | None] = lambda: None
    slopes: tuple["Whitener", ...] = ()
    """The derivatives of all those in each parameter, if they were asked for."""

    @classmethod
    def of_matrix(cls, T: sparse.csr_array, log_det: float) -> Self:
        def without_zeros() -> sparse.csr_array:
            found = T.copy()
            found.eliminate_zeros()
            return found

        return cls(lambda M: T @ M, log_det, without_zeros)

    @cached_property
    def matrix(self) -> sparse.csr_array | None:
        """L^-1, if it is sparse."""
        return self.written_out()

    def after_scaling(self, factors: Array, log_det: float) -> "Whitener":
        """The map that first multiplies the rows by these factors."""

        def written_out() -> sparse.csr_array | None:
            T = self.matrix
            return None if T is None else T @ sparse.diags_array(factors).tocsr()

        return Whitener(lambda M: self.apply(factors[:, None] * M), log_det, written_out)

    def _slope(self) -> "Whitener":
        def written_out() -> sparse.csr_array | None:
            return None if self.matrix is None else self.matrix.imag / COMPLEX_STEP

        return Whitener(
            lambda M: self.apply(M).imag / COMPLEX_STEP,
            self.log_det.imag / COMPLEX_STEP,
            written_out,
        )


def stepped(t: Array) -> Array:
    """Its rows are t with a complex step in each entry."""
    return t + 1j * COMPLEX_STEP * np.eye(len(t))


def by_complex_steps(
    build: Callable[[Array], Whitener | None], t: Array, slopes: bool
) -> Whitener | None:
    found = [build(at) for at in ([t, *stepped(t)] if slopes else [t])]
    if len(built := [each for each in found if each]) < len(found):
        return None
    return replace(built[0], slopes=tuple(each._slope() for each in built[1:]))


def exchangeable(group: Index, rho: Any) -> Whitener | None:
    """For one correlation within groups. Their rows have no order, so the root is symmetric."""
    n, sizes = len(group), np.bincount(group)
    of_mean, of_rest = 1 + (sizes - 1) * rho, 1 - rho  # the eigenvalues
    if not min(of_mean.real.min(), of_rest.real) > 1e-13:
        return None
    members = sparse.csr_array((np.ones(n), (group, np.arange(n))))
    pooled = sparse.diags_array((1 / np.sqrt(of_mean) - 1 / np.sqrt(of_rest)) / sizes) @ members

    def written_out() -> sparse.csr_array | None:
        if sizes @ sizes > WIDEST_BAND * n:
            return None
        return sparse.csr_array(sparse.eye_array(n) / np.sqrt(of_rest) + members.T @ pooled)

    log_det = np.log(of_mean).sum() + (n - len(sizes)) * np.log(of_rest)
    return Whitener(lambda M: M / np.sqrt(of_rest) + (pooled @ M)[group], log_det, written_out)


class State(NamedTuple):
    """A process as the first entry of a Markov state, plus independent noise."""

    moves: Array
    """The state's transition across each distinct gap."""
    which: Index
    """The gap before each row, in the sites' `order`."""
    P: Array
    """The stationary covariance, whose first entry is 1 - `noise`."""
    noise: Any

    def covariances(self, observed: Mask) -> Array:
        from gamncv.correlation.kernels import predict_states

        found = np.empty((len(self.which), len(self.P)), self.P.dtype)
        predict_states(self.moves, self.which, self.P, self.noise, observed, found)
        return found

    def errors(self, gains: Array, M: Array) -> Array:
        from gamncv.correlation.kernels import filter_columns

        errors = np.array(M, self.P.dtype, order="C")
        filter_columns(self.moves, self.which, gains, errors)
        return errors

    def whitener(self, sites: Sites, markov: bool) -> Whitener | None:
        """By the Kalman filter. It is sparse if the rows themselves are a `markov` chain."""
        covariances = self.covariances(np.ones(len(self.which), bool))
        variances = covariances[:, :1] + self.noise
        if not variances.real.min() > 1e-14:
            return None
        gains, size = covariances / variances, np.sqrt(variances)

        def apply(M: Array) -> Array:
            return self.errors(gains, M) / size

        def written_out() -> sparse.csr_array | None:
            return _banded(sites, apply, len(self.P)) if markov else None

        return Whitener(in_order(sites, apply), np.log(variances).sum(), written_out)


def _banded(sites: Sites, apply: Callable[[Array], Array], p: int) -> sparse.csr_array | None:
    """The matrix of a map of rows in `order`, which predicts each from p consecutive times.

    After a gap it reads back to the last such run. Rows further apart than any of them reads do
    not meet in a prediction, so one column of ones at all of them finds all their weights.
    """
    here = np.arange(n := len(sites.gaps))
    first = np.maximum.accumulate(np.where(np.isinf(sites.gaps), here, 0))
    run = here - np.maximum.accumulate(np.where(sites.gaps != 1, here, 0)) + 1
    last_run = np.maximum.accumulate(np.where(run >= p, here - p + 1, 0))
    reach = here - np.maximum(first, np.r_[0, last_run[:-1]])
    if (width := int(reach.max()) + 1) > WIDEST_BAND:
        return None
    weights = apply((here[:, None] % width == np.arange(width)).astype(float))
    i, back = np.nonzero(np.arange(width) <= reach[:, None])
    at = sites.order[i], sites.order[i - back]
    return sparse.csr_array((weights[i, (i - back) % width], at), (n, n))


def in_order(sites: Sites, transform: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A map of rows in `order`, as one of rows in the data's order."""
    if (back := sites.ranks) is None:
        return transform
    return lambda M: transform(M[sites.order])[back]


FIRST_REACH, NEGLIGIBLE = 24, 1e-10


def as_matrix(sites: Sites, apply: Callable[[Array], Array]) -> sparse.csr_array:
    """Of a map that does not mix groups, and whose weights die away along the sites' `order`.

    As in `_banded`, one column finds the weights of many rows. The band widens until its outer
    half is negligible, or it holds whole groups.
    """
    order, n, largest = sites.order, len(sites.order), int(np.bincount(sites.group).max())
    here, group, reach = np.arange(n), sites.group[sites.order], FIRST_REACH
    while True:
        width = min(2 * reach + 1, largest)
        require_memory(
            f"The weights that link each of {n:,} rows to {width:,} others",
            60.0 * n * width,
            "Split the rows into shorter independent groups, or leave out the nugget.",
        )
        comb = np.zeros((n, width))
        comb[order, here % width] = 1
        weights = apply(comb)[order]
        first = group.searchsorted(group) if width == largest else here - reach
        j = first[:, None] + (np.arange(width) - first[:, None]) % width
        size = np.abs(weights) / (np.abs(weights).max() or 1.0)
        if width == largest or not (size[np.abs(j - here[:, None]) > reach / 2] > NEGLIGIBLE).any():
            break
        reach *= 3
    i, k = np.nonzero((size > NEGLIGIBLE / 100) & (j >= 0) & (j < n))
    return sparse.csr_array((weights[i, k], (order[i], order[j[i, k]])), (n, n))
