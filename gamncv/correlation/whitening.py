"""Linear maps that make correlated errors independent, at a cost that is linear in the rows.

If the errors have correlation C = L L', then L^-1 turns them into independent ones of the same
variance. Each row becomes the standardized error of its prediction from the rows before it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_discrete_lyapunov

from gamncv.arrays import Array, Index
from gamncv.nei.sites import Sites, kd_tree

CONDITIONING = 20
"""Vecchia's approximation predicts each row from so many of the nearest rows before it."""
EXACT_WORK = 1e9
"""The sum of the groups' cubed sizes up to which their matrices are factorized whole."""
BATCH = 2000
WIDEST_BAND = 40


@dataclass(frozen=True)
class Whitener:
    apply: Callable[[Array], Array]
    """L^-1 M, for a matrix with a row for each row of the data, and in their order."""
    log_det: float
    """log |C|."""
    written_out: Callable[[], sparse.csr_array | None] = lambda: None

    @cached_property
    def matrix(self) -> sparse.csr_array | None:
        """L^-1, if it is sparse."""
        return self.written_out()


@dataclass(frozen=True, eq=False)
class Field:
    """Sites in space, and those distances between them that whitening needs."""

    sites: Sites
    exact_work: float = EXACT_WORK

    def whitener(self, correlation: Callable[[Array], Array]) -> Whitener | None:
        """For any correlation between two different rows, as a function of their distance."""
        sizes = np.bincount(self.sites.group).astype(float)
        exact = sizes.max() > CONDITIONING + 1 and (sizes**3).sum() <= self.exact_work
        return self._exact(correlation) if exact else self._vecchia(correlation)

    @cached_property
    def _members(self) -> list[Index]:
        return np.split(self.sites.order, np.flatnonzero(np.isinf(self.sites.gaps))[1:])

    @cached_property
    def _distances(self) -> list[Array]:
        return [self._pairwise(rows) for rows in self._members]

    def _exact(self, correlation: Callable[[Array], Array]) -> Whitener | None:
        factors = []
        for distances in self._distances:
            np.fill_diagonal(C := correlation(distances), 1)
            L, failed = lapack.dpotrf(C.T, lower=True, overwrite_a=True, clean=False)
            if failed or not L.diagonal().min() > 1e-6:
                return None
            factors.append(L)

        def apply(M: Array) -> Array:
            found = np.empty(M.shape)
            for rows, L in zip(self._members, factors, strict=True):
                found[rows] = lapack.dtrtrs(L, M[rows], lower=True)[0]
            return found

        return Whitener(apply, 2 * sum(float(np.log(L.diagonal()).sum()) for L in factors))

    @cached_property
    def _predecessors(self) -> Index:
        """Each row's nearest earlier rows in its group, or -1, and last the row itself.

        The order is random, which conditions early rows on distant ones. That is far more accurate
        than sorting by a coordinate (Guinness 2018). It does not depend on the order of the data.
        """
        points, group = self.sites.points, self.sites.group
        n, m = len(group), min(CONDITIONING, int(np.bincount(group).max()) - 1)
        order = self.sites.order[np.random.default_rng(0).permutation(n)]
        beyond = 2 * float(np.ptp(points, axis=0).sum()) + 1
        places = np.column_stack([points, 2 * beyond * group])[order]
        found, stop = np.full((n, m + 1), -1), n
        found[order, m] = order
        while stop > 1:  # later rows find enough earlier ones among a few more of their nearest
            start, count = (0, stop) if stop <= 8 * m else (stop // 2, min(4 * m, stop))
            apart, near = kd_tree(places[:stop]).query(places[start:stop], count, p=self.sites.norm)
            earlier = (near < np.arange(start, stop)[:, None]) & (apart < beyond)
            rank = earlier.cumsum(axis=1)
            i, j = np.nonzero(earlier & (rank <= m))
            found[order[start + i], rank[i, j] - 1] = order[near[i, j]]
            stop = start
        return found

    def _vecchia(self, correlation: Callable[[Array], Array]) -> Whitener | None:
        rows = self._predecessors
        n, width = rows.shape
        weights, own = np.empty(rows.shape), np.arange(width)
        for start in range(0, n, BATCH):
            some = rows[start : start + BATCH]
            C = correlation(self._pairwise(some))
            C *= (some >= 0)[:, None] & (some >= 0)[:, :, None]
            C[:, own, own] = 1
            try:
                last = np.linalg.solve(C, np.eye(width)[:, -1:])[..., 0]
            except np.linalg.LinAlgError:
                return None
            if not ((last[:, -1] > 0) & (last[:, -1] < 1e12)).all():
                return None
            weights[start : start + BATCH] = last / np.sqrt(last[:, -1:])
        starts = np.arange(0, rows.size + 1, width)
        inverse_root = sparse.csr_array((weights.ravel(), rows.ravel() % n, starts), (n, n))
        log_det = -2 * float(np.log(weights[:, -1]).sum())
        return Whitener(lambda M: inverse_root @ M, log_det, lambda: _without_zeros(inverse_root))

    def _pairwise(self, rows: Index) -> Array:
        """The distances within each set of rows, (..., m, m)."""
        power = self.sites.norm
        along = (x[rows][..., None] - x[rows][..., None, :] for x in self.sites.points.T)
        if power == 2:
            return np.sqrt(sum(difference**2 for difference in along))
        return reduce(np.add if power == 1 else np.maximum, map(np.abs, along))


def _without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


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


def _in_order(sites: Sites, transform: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A map of rows in `order`, as one of rows in the data's order."""
    if (np.diff(sites.order) == 1).all():
        return transform
    back = np.argsort(sites.order)
    return lambda M: transform(M[sites.order])[back]


def exchangeable(group: Index, rho: float) -> Whitener | None:
    """For one correlation within groups. Their rows have no order, so the root is symmetric."""
    n, sizes = len(group), np.bincount(group)
    of_mean, of_rest = 1 + (sizes - 1) * rho, 1 - rho  # the eigenvalues
    if not min(of_mean.min(), of_rest) > 1e-13:
        return None
    members = sparse.csr_array((np.ones(n), (group, np.arange(n))))
    pooled = sparse.diags_array((of_mean**-0.5 - of_rest**-0.5) / sizes) @ members

    def written_out() -> sparse.csr_array | None:
        if sizes @ sizes > WIDEST_BAND * n:
            return None
        return sparse.csr_array(sparse.eye_array(n) / np.sqrt(of_rest) + members.T @ pooled)

    log_det = float(np.log(of_mean).sum() + (n - len(sizes)) * np.log(of_rest))
    return Whitener(lambda M: M / np.sqrt(of_rest) + (pooled @ M)[group], log_det, written_out)


def autoregressive(
    sites: Sites, at_gap: Callable[[Array], Array], nugget: float
) -> Whitener | None:
    """For a Markov process in time, plus independent noise that has a share `nugget`.

    With phi the process's correlation across each gap, y_i - phi_i y_(i-1) is correlated only with
    its two neighbours, so what is left is a tridiagonal matrix.
    """
    inside = np.isfinite(sites.gaps)
    phi = np.where(inside, at_gap(np.where(inside, sites.gaps, 0)), 0.0)
    band = np.array([1 - (1 - 2 * nugget) * phi**2, -nugget * np.r_[phi[1:], 0]])
    L, failed = lapack.dpbtrf(band, lower=True)
    if failed or not L[0].min() > 1e-7:
        return None

    def apply(M: Array) -> Array:
        e = M.copy()
        e[1:] -= phi[1:, None] * M[:-1]
        return lapack.dtbtrs(L, e, uplo="L")[0] if nugget else e / L[0][:, None]

    log_det = 2 * float(np.log(L[0]).sum())
    return Whitener(
        _in_order(sites, apply), log_det, lambda: None if nugget else _banded(sites, apply, 1)
    )


def state_space(sites: Sites, phi: Array, theta: Array, nugget: float) -> Whitener | None:
    """For an ARMA process at whole times, plus independent noise, by the Kalman filter."""
    from gamncv.correlation.kalman import filter_columns, gains

    r = max(len(phi), len(theta) + 1)
    T, shock = np.eye(r, k=1), np.r_[1, theta, np.zeros(r - 1 - len(theta))]
    T[: len(phi), 0] = phi
    if np.abs(np.linalg.eigvals(T)).max() > 1 - 1e-7:
        return None
    P = solve_discrete_lyapunov(T, np.outer(shock, shock))
    P *= (1 - nugget) / P[0, 0]
    gaps, which = np.unique(sites.gaps, return_inverse=True)
    moves = np.array([np.linalg.matrix_power(T, int(g)) if g < np.inf else 0 * T for g in gaps])
    K, variances = np.empty((len(which), r)), np.empty(len(which))
    gains(moves, which, P, nugget, K, variances)
    if not variances.min() > 1e-14:
        return None

    def apply(M: Array) -> Array:
        errors = np.array(M, float, order="C")
        filter_columns(moves, which, K, errors)
        return errors / np.sqrt(variances)[:, None]

    log_det, markov = float(np.log(variances).sum()), not (len(theta) or nugget)
    return Whitener(
        _in_order(sites, apply), log_det, lambda: _banded(sites, apply, r) if markov else None
    )
