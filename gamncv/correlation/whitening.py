"""Linear maps that make correlated errors independent, at a cost that is linear in the rows.

If the errors have correlation C = L L', then L^-1 turns them into independent ones of the same
variance. Each row becomes the standardized error of its prediction from the rows before it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_discrete_lyapunov

from gamncv.arrays import Array, Index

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
class Sites:
    """The rows' times or places, (n, dimensions). Rows of different groups are independent."""

    points: Array
    group: Index
    exact_work: float = EXACT_WORK

    @cached_property
    def order(self) -> Index:
        return np.lexsort((*self.points.T[::-1], self.group))

    @cached_property
    def gaps(self) -> Array:
        """In that order, each row's distance from the one before; infinite at a group's first."""
        gaps = np.linalg.norm(np.diff(self.points[self.order], axis=0), axis=1)
        return np.r_[np.inf, np.where(np.diff(self.group[self.order]) == 0, gaps, np.inf)]

    @property
    def tied(self) -> bool:
        return bool((self.gaps == 0).any())

    @cached_property
    def spacing(self) -> float:
        """A typical distance between neighbouring sites."""
        apart = self.gaps[(self.gaps > 0) & np.isfinite(self.gaps)]
        d, extent = self.points.shape[1], np.linalg.norm(np.ptp(self.points, axis=0))
        if d == 1 or not len(apart):
            return float(np.median(apart)) if len(apart) else 1.0
        return float(extent / np.sqrt(d) / (len(apart) / (self.group.max() + 1)) ** (1 / d))

    def in_order(self, transform: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A map of rows in `order`, as one of rows in the data's order."""
        if (np.diff(self.order) == 1).all():
            return transform
        back = np.argsort(self.order)
        return lambda M: transform(M[self.order])[back]

    def whitener(self, correlation: Callable[[Array], Array]) -> Whitener | None:
        """For any correlation between two different rows, as a function of their distance."""
        sizes = np.bincount(self.group).astype(float)
        exact = sizes.max() > CONDITIONING + 1 and (sizes**3).sum() <= self.exact_work
        return self._exact(correlation) if exact else self._vecchia(correlation)

    @cached_property
    def _members(self) -> list[Index]:
        return np.split(self.order, np.flatnonzero(np.isinf(self.gaps))[1:])

    @cached_property
    def _distances(self) -> list[Array]:
        return [_pairwise(self.points[rows]) for rows in self._members]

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
        from scipy.spatial import KDTree

        n, m = len(self.group), min(CONDITIONING, int(np.bincount(self.group).max()) - 1)
        order = self.order[np.random.default_rng(0).permutation(n)]
        beyond = 2 * float(np.linalg.norm(np.ptp(self.points, axis=0))) + 1
        places = np.column_stack([self.points, 2 * beyond * self.group])[order]
        found, stop = np.full((n, m + 1), -1), n
        found[order, m] = order
        while stop > 1:  # later rows find enough earlier ones among a few more of their nearest
            start, count = (0, stop) if stop <= 8 * m else (stop // 2, min(4 * m, stop))
            apart, near = KDTree(places[:stop]).query(places[start:stop], count, workers=1)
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
            C = correlation(_pairwise(self.points[some]))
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


def _pairwise(points: Array) -> Array:
    """The distances within each set of points, (..., m, m)."""
    squares = sum((x[..., None] - x[..., None, :]) ** 2 for x in np.moveaxis(points, -1, 0))
    return np.sqrt(squares)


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
        sites.in_order(apply), log_det, lambda: None if nugget else _banded(sites, apply, 1)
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
        sites.in_order(apply), log_det, lambda: _banded(sites, apply, r) if markov else None
    )
