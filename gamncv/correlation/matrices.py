"""Semivariogram models, and correlation matrices that are stored by their structure."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array, Index

# Semivariogram models: gamma(h) = nugget + sum_i p_i (1 - r(h / a_i)), for h > 0.
#
# Each shape r is a valid correlation function, so any p_i >= 0 give a valid semivariogram.


ORDER = 11.0
"""The paper's kappa, wherever it is not chosen from the data."""
TABLE = 1 << 13
"""Knots at which Bessel functions are tabulated, when far more values than that are wanted."""


@dataclass(frozen=True, eq=False)
class VariogramModel:
    shape: str
    """ "exponential", "spherical" or "nonparametric"."""
    nugget: float
    p: Array
    ranges: Array
    kappa: float = ORDER
    """The nonparametric shape is valid in up to this many dimensions."""
    alpha: float = 1.0
    """Near the origin it rises as h^(2 alpha): 1 is smooth, and 1/2 is linear."""

    @property
    def sill(self) -> float:
        return self.nugget + float(self.p.sum())

    def r(self, u: Array) -> Array:
        """The shape, at distances in units of its range."""
        if self.shape == "exponential":
            return np.exp(-u)
        if self.shape == "spherical":
            u = np.minimum(u, 1)
            return 1 - u * (1.5 - 0.5 * u * u)
        return omega(self.kappa, first_zero(self.kappa) * u**self.alpha)

    def shared(self, h: Array) -> Array:
        """The covariance of two different rows at distance h."""
        if self.shape == "nonparametric" and np.size(h) > 8 * TABLE and h.max() > 0:
            return self._tabulated(h)
        total = np.zeros(np.shape(h))
        for p, a in zip(self.p, self.ranges, strict=True):
            if p > 0:
                total += p * self.r(h / a)
        return total

    def _tabulated(self, h: Array) -> Array:
        """Linear in h^(alpha/2), which crowds the knots where the shape is large and bends most."""
        top, power = h.max(), self.alpha / 2
        table = self.shared(top * (np.arange(TABLE + 2) / TABLE) ** (1 / power))
        place = TABLE * (h / top) ** power
        below = place.astype(np.intp)
        return table[below] + (place - below) * np.diff(table)[below]

    def __call__(self, h: Array) -> Array:
        return np.where(h > 0, self.sill - self.shared(h), 0.0)


def omega(kappa: float, x: Array) -> Array:
    """Gamma(kappa/2) (2/x)^nu J_nu(x), with nu = kappa/2 - 1: Schoenberg's basis.

    It is the mean of cos(x u_1) over unit vectors u in kappa dimensions.
    """
    from scipy.special import hyp0f1

    return hyp0f1(kappa / 2, -np.square(x) / 4)


@cache
def first_zero(kappa: float) -> float:
    from scipy.optimize import brentq

    x = np.arange(0, kappa + 4.0)  # zeros are over 3 apart, so steps of 1 skip none
    after = x[np.argmax(omega(kappa, x) < 0)]
    return float(brentq(lambda x: omega(kappa, x), after - 1, after))


NEGLIGIBLE = 1e-17
"""A correlation that rounding would lose beside the diagonal."""
BLOCK = 1 << 20
"""How many numbers a product works on at a time."""
DIRECT_LAGS = 8
"""Up to here, adding shifted copies is quicker than a Fourier transform."""


@dataclass(frozen=True, repr=False, eq=False)
class Correlation(ABC):
    """The correlation C between the errors of the rows that take part in a fit.

    >>> import numpy as np
    >>> from gamncv.correlation import as_correlation
    >>> as_correlation("ar1(0.5)", np.array([True, True, False, True])).toarray()[0].tolist()
    [1.0, 0.5, 0.125]
    """

    label: str
    """What it is and where it came from, in words."""

    def __repr__(self) -> str:
        return f"<Correlation of {self.n:,} rows: {self.label}>"

    @property
    @abstractmethod
    def n(self) -> int:
        """The number of rows."""

    @property
    def reach(self) -> int:
        """C[i, j] is zero if i and j differ by more than this."""
        return self.n - 1

    @abstractmethod
    def times(self, B: Array) -> Array:
        """C B, for B of shape (n,) or (n, m)."""

    @abstractmethod
    def entries(self, i: Index, j: Index) -> Array:
        """C[i, j], for arrays of positions that broadcast together."""

    @abstractmethod
    def take(self, rows: Index) -> Self:
        """Among the rows at these distinct positions, in their order."""

    def band(self, width: int) -> Array:
        """(width + 1, n), with C[i + k, i] at [k, i], and zeros past the last row."""
        i = np.arange(self.n)
        j = i + np.arange(width + 1)[:, None]
        return np.where(j < self.n, self.entries(np.minimum(j, self.n - 1), i), 0.0)

    def toarray(self) -> Array:
        """All n x n entries."""
        i = np.arange(self.n)
        return self.entries(i[:, None], i)


@dataclass(frozen=True, repr=False, eq=False)
class Stationary(Correlation):
    """C[i, j] = acf[|t_i - t_j|], for distinct whole times t: a Toeplitz matrix, less some rows."""

    acf: Array
    """From lag 0. It is zero at later lags than these."""
    t: Index

    @classmethod
    def of(cls, label: str, acf: Array, t: Index) -> Self:
        return cls(label, acf[: np.flatnonzero(np.abs(acf) > NEGLIGIBLE)[-1] + 1].copy(), t)

    @property
    def n(self) -> int:
        return len(self.t)

    @property
    def reach(self) -> int:
        in_order = len(self.acf) == 1 or bool((np.diff(self.t) > 0).all())
        return min(len(self.acf), self.n) - 1 if in_order else self.n - 1

    def times(self, B: Array) -> Array:
        t, columns = self.t - self.t.min(), B.reshape(self.n, -1)
        span, product = int(t.max()) + 1, np.empty(columns.shape)
        step = max(1, BLOCK // span)
        for start in range(0, columns.shape[1], step):
            some = columns[:, start : start + step].T
            series = np.zeros((len(some), span))  # a missing time adds nothing to any sum
            series[:, t] = some
            product[:, start : start + step] = _convolve(self.acf[:span], series)[:, t].T
        return product.reshape(B.shape)

    def entries(self, i: Index, j: Index) -> Array:
        return np.append(self.acf, 0.0).take(np.abs(self.t[i] - self.t[j]), mode="clip")

    def take(self, rows: Index) -> Self:
        return replace(self, t=self.t[rows])


def _convolve(acf: Array, series: Array) -> Array:
    """Each row of `series` times the Toeplitz matrix, by way of a circulant that holds it."""
    if len(acf) <= DIRECT_LAGS + 1:
        product = series.copy()
        for k, r in enumerate(acf[1:], 1):
            product[:, k:] += r * series[:, :-k]
            product[:, :-k] += r * series[:, k:]
        return product
    from scipy.fft import irfft, next_fast_len, rfft

    span = series.shape[1]
    size = next_fast_len(span + len(acf), real=True)
    spectrum = 2 * rfft(acf, size).real - 1
    return irfft(rfft(series, size) * spectrum, size)[:, :span]


@dataclass(frozen=True, repr=False, eq=False)
class Dense(Correlation):
    C: Array

    @property
    def n(self) -> int:
        return len(self.C)

    def times(self, B: Array) -> Array:
        return self.C @ B

    def entries(self, i: Index, j: Index) -> Array:
        return self.C[i, j]

    def take(self, rows: Index) -> Self:
        return replace(self, C=self.C[np.ix_(rows, rows)])


@dataclass(frozen=True, repr=False, eq=False)
class Sparse(Correlation):
    """Compressed rows, as plain arrays so that a fit can be saved."""

    values: Array
    columns: Index
    starts: Index

    @classmethod
    def of(cls, label: str, C: Any) -> Self:
        C = C.tocsr().sorted_indices()
        return cls(label, C.data, C.indices, C.indptr)

    def matrix(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.values, self.columns, self.starts), shape=(self.n, self.n))

    @property
    def n(self) -> int:
        return len(self.starts) - 1

    @property
    def reach(self) -> int:
        return int((np.arange(self.n) - self.columns[self.starts[:-1]]).max())

    def times(self, B: Array) -> Array:
        return self.matrix() @ B

    def entries(self, i: Index, j: Index) -> Array:
        i, j = map(np.array, np.broadcast_arrays(i, j))
        if not i.size:
            return np.zeros(i.shape)
        return np.asarray(self.matrix()[i.ravel(), j.ravel()]).reshape(i.shape)

    def take(self, rows: Index) -> Self:
        return self.of(self.label, self.matrix()[rows][:, rows])


@dataclass(frozen=True, repr=False, eq=False)
class Isotropic(Correlation):
    """A function of the distance between points, worked out for a few rows at a time.

    The nugget is each row's own noise, so two rows at one point share only the rest.
    """

    curve: VariogramModel
    points: Array
    """(n, dimensions)"""
    group: Index
    """Rows of different groups are independent."""

    @property
    def n(self) -> int:
        return len(self.points)

    def times(self, B: Array) -> Array:
        product, order = np.zeros(B.shape), np.argsort(self.group, kind="stable")
        ordered, step = self.group[order], max(1, BLOCK // self.n)
        for start in range(0, self.n, step):
            # Rows from here to the end of their last group, which by symmetry is all that is left.
            i = order[start : start + step]
            j = order[start : np.searchsorted(ordered, self.group[i[-1]], "right")]
            block = self.entries(i[:, None], j)
            product[i] += block @ B[j]
            product[j[len(i) :]] += block[:, len(i) :].T @ B[i]
        return product

    def distance(self, i: Index, j: Index) -> Array:
        return np.sqrt(sum((x[i] - x[j]) ** 2 for x in self.points.T))

    def entries(self, i: Index, j: Index) -> Array:
        r = self.curve.shared(self.distance(i, j)) / self.curve.sill
        return np.where(i == j, 1.0, r * (self.group[i] == self.group[j]))

    def take(self, rows: Index) -> Self:
        return replace(self, points=self.points[rows], group=self.group[rows])
