"""Low rank bases of radial kernels, which the isotropic smooths are made of."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import factorial, gamma, pi, prod
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gamncv.arrays import Array, Index, Mask
from gamncv.data.table import Block, Distinct, Table, stack
from gamncv.errors import DataError, FormulaError
from gamncv.smooths.basis import Basis, Expansion, Functions, Knots, Penalty
from gamncv.smooths.checks import (
    Options,
    basis_size,
    distinct_rows,
    given_points,
    quoted,
    require_distinct,
)
from gamncv.smooths.eigen import BLOCK, dominant_eigenvectors
from gamncv.smooths.kernel_sums import (
    PRODUCT_ROWS,
    Product,
    dense_product,
    for_panels,
    grid_product,
    line_pieces,
    line_product,
    times,
)
from gamncv.smooths.piecewise import Piecewise

CACHE_ENTRIES = 32_768
"""Kernel values worked on at once: few enough to stay in the cache between steps."""


class Kernel(Protocol):
    """All its arguments are measured from the same centre."""

    @property
    def stationary(self) -> bool:
        """Whether it depends only on how far apart the points are along each axis."""

    def __call__(self, x: Array, knots: Array) -> Array:
        """eta between each row of x and each knot."""

    def trend(self, x: Array) -> Array:
        """The functions that go unpenalized."""

    def among(self, knots: Array) -> "Kernel":
        """With any setting that depends on the knots filled in."""


@dataclass(frozen=True)
class Polyharmonic:
    """eta(r) = r^power, times log r^2 if the power is even, times a factor, and with the sign
    that makes the penalty positive.

    A thin plate spline of order m in d dimensions has the power 2m - d.
    """

    m: int
    power: int
    factor: float = 1.0

    stationary = True

    def __call__(self, x: Array, knots: Array) -> Array:
        # r^2 = -2 x.knot + |x|^2 + |knot|^2, as one product.
        left = np.column_stack([-2 * x, (x**2).sum(axis=1), np.ones(len(x))])
        right = np.vstack([knots.T, np.ones(len(knots)), (knots**2).sum(axis=1)])

        E = np.empty((len(x), len(knots)))
        step = max(CACHE_ENTRIES // len(knots), 1)
        for start in range(0, len(x), step):
            r2, eta = left[start : start + step] @ right, E[start : start + step]
            np.maximum(r2, np.finfo(float).tiny ** 0.25, out=r2)  # rounding can leave it below zero
            (np.sqrt if self.power % 2 else np.log)(r2, out=eta)
            for _ in range(self.power // 2):
                eta *= r2
            if (factor := self.factor * (-1) ** (self.power // 2 + 1)) != 1:
                eta *= factor
        return E

    def trend(self, x: Array) -> Array:
        return monomials(x, self.m)

    def among(self, knots: Array) -> "Polyharmonic":
        return self


@dataclass(frozen=True)
class Stretched:
    """A kernel between points whose axes have been rescaled."""

    kernel: Kernel
    stretch: Array

    stationary = True

    def __call__(self, x: Array, knots: Array) -> Array:
        return self.kernel(x * self.stretch, knots * self.stretch)

    def trend(self, x: Array) -> Array:
        # The same span as if stretched, and REML's scores stay comparable between stretches.
        return self.kernel.trend(x)

    def among(self, knots: Array) -> "Stretched":
        return replace(self, kernel=self.kernel.among(knots * self.stretch))


@dataclass(frozen=True)
class Radial:
    """One function for each column of `delta` and of `alpha`, the trend's part."""

    variables: tuple[str, ...]
    kernel: Kernel
    centre: Array
    knots: Array
    """Measured from the centre."""
    delta: Array
    alpha: Array
    places: Array
    """Distinct rows at which the functions are already known: the knots, or the data's."""
    values: Array
    """The functions' values there."""

    def __call__(self, block: Block) -> Array:
        # A row costs a kernel value for every knot, so work out none that is known or a repeat.
        known, x = len(self.places), stack(block, self.variables)
        source = _first_appearances(np.vstack([self.places, x]))[known:]
        is_new = source >= known
        if not is_new.any():
            return self.values.take(source, axis=0)
        new = np.empty((source.max() + 1 - known, x.shape[1]))
        new[source[is_new] - known] = x[is_new]
        return np.vstack([self.values, self._evaluate(new - self.centre)]).take(source, axis=0)

    def __matmul__(self, M: Array) -> "Radial":
        delta, values = times(self.delta, M), times(self.values, M)
        return replace(self, delta=delta, alpha=self.alpha @ M, values=values)

    def remembering(self, places: Array) -> "Radial":
        """The same functions, which need only look up their values at these distinct rows."""
        values = self(dict(zip(self.variables, places.T, strict=True)))
        return replace(self, places=places, values=values)

    def _evaluate(self, x: Array) -> Array:
        values, knots, delta = self.kernel.trend(x) @ self.alpha, self.knots, self.delta
        if self.kernel.stationary and (on_grid := grid_product(self.kernel, x, knots)):
            return values + on_grid(delta)
        if (far := self._far_from(x)) is not None:
            values += interpolated(lambda nodes: self.kernel(nodes, knots[far]) @ delta[far], x)
            knots, delta = knots[~far], delta[~far]

        def add_kernels(rows: slice) -> None:
            values[rows] += self.kernel(x[rows], knots) @ delta

        if len(knots):
            for_panels(add_kernels, len(x), PRODUCT_ROWS * (len(self.knots) // len(knots)))
        return values

    def _far_from(self, x: Array) -> Mask | None:
        """For many points on a small part of a map, the knots whose sum is smooth enough there to
        be interpolated, if that would save most of the work."""
        if x.shape[1] != 2 or len(x) < 4 * NODES**2 or not isinstance(self.kernel, Polyharmonic):
            return None
        low, high = _box(x)
        gaps = np.maximum(np.maximum(low - self.knots, self.knots - high), 0)
        far = np.hypot(*gaps.T) > (high - low).max()
        return far if far.sum() > 2 * NODES**2 and (high > low).all() else None


NODES = 14
"""Along each side of a box. Functions whose knots lie the box's width away are then interpolated
to about ten digits."""


def _box(x: Array) -> Array:
    return np.transpose([(column.min(), column.max()) for column in x.T])


def interpolated(f: Callable[[Array], Array], x: Array) -> Array:
    """A smooth function of two variables at many points, from its values at Chebyshev's nodes."""
    (low, high), nodes = _box(x), chebpts1(NODES)
    centre, half = (low + high) / 2, (high - low) / 2
    inverse = np.linalg.inv(chebvander(nodes, NODES - 1))
    values = f(centre + half * np.array(list(product(nodes, repeat=2))))
    # Coefficients fall with the total degree, so those of higher degrees are left out.
    i, j = np.nonzero(np.add.outer(range(NODES), range(NODES)) <= NODES)
    coefficients = (inverse[i, :, None] * inverse[j, None]).reshape(len(i), -1) @ values
    a, b = (chebvander(u, NODES - 1).T for u in ((x - centre) / half).T)
    found = np.empty((len(x), values.shape[1]))

    def fill(rows: slice) -> None:
        np.matmul((a[i, rows] * b[j, rows]).T, coefficients, out=found[rows])

    for_panels(fill, len(x), 4 * PRODUCT_ROWS)
    return found


def _first_appearances(x: Array) -> Index:
    """Each row's number, when the distinct rows are numbered in the order that they appear."""
    numbers = pd.factorize(x[:, 0], use_na_sentinel=False)[0]
    for column in x.T[1:]:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(levels) + codes)[0]
    return numbers


def monomials(x: Array, m: int) -> Array:
    """Those of degree below m, the first exponent varying fastest: 1, x, x^2, z, xz, z^2."""
    exponents = [e[::-1] for e in product(range(m), repeat=x.shape[1]) if sum(e) < m]
    factors = ([column**q for column, q in zip(x.T, e, strict=True)] for e in exponents)
    return np.column_stack([prod(each) for each in factors])


def distances(x: Array, knots: Array) -> Array:
    """Exact even near zero, where a rough kernel is steep."""
    from scipy.spatial.distance import cdist

    return np.asarray(cdist(x, knots))


def line_order(kernel: Kernel, d: int) -> int | None:
    """m, if the sums are splines of one variable, which `line_pieces` can evaluate."""
    return kernel.m if d == 1 and isinstance(kernel, Polyharmonic) else None


def constant(m: int, d: int) -> float:
    """The factor in eta that makes delta' E delta the integral of squared derivatives (Wood 2003).

    It cancels when penalties are scaled, and so matters only to variance components.
    """
    rest = abs(gamma(d / 2 - m)) if d % 2 else 1 / factorial(m - d // 2)  # eta has log r^2
    return float(rest / (4**m * pi ** (d / 2) * factorial(m - 1)))


# The knots that mgcv would choose when there are too many distinct rows to use them all.
#
# Any even-handed sample would serve as well, but this one gives mgcv's basis and so its fit.


MAX_KNOTS = 2000
MAX_SORTED = 100_000
"""The most distinct rows that are fetched and sorted as text in order to follow mgcv."""


def choose_knots(distinct: Distinct, centre: Array, most: int, seed: int) -> Array:
    """At most so many of the distinct rows, in lexicographic order."""
    count = len(distinct)
    if count <= most:
        return distinct[np.arange(count)]
    if len(centre) == 1 or count > MAX_SORTED:
        return distinct[np.sort(r_sample(count, most, seed))]
    # With several variables, R draws from the centred rows sorted as text.
    rows = distinct[np.arange(count)]
    order = np.lexsort([_text_ranks(column) for column in (rows - centre).T[::-1]])
    return rows[np.sort(order[r_sample(count, most, seed)])]


@lru_cache(maxsize=8)  # the terms of a model tend to have equally many distinct rows
def r_sample(n: int, size: int, seed: int = 1) -> Index:
    """R's `set.seed(seed); sample(n, size) - 1`."""
    words = _random_words(seed)
    moved: dict[int, int] = {}  # the pool is range(n), but for the places listed here
    sample = []
    for remaining in range(n, n - size, -1):
        place = _uniform_below(remaining, words)
        sample.append(moved.get(place, place))
        moved[place] = moved.get(remaining - 1, remaining - 1)
    ranks = np.array(sample)
    ranks.flags.writeable = False
    return ranks


def r_text(value: float) -> str:
    """A number to 15 digits as R writes it: in scientific notation only if that is shorter."""
    text = f"{value:.15g}"
    if "000" not in text:
        return text
    return min(text, np.format_float_scientific(float(text), trim="-"), key=len)


def _text_ranks(column: Array) -> Index:
    values, inverse = np.unique(column, return_inverse=True)
    texts = np.array([r_text(value) for value in values.tolist()], dtype=bytes)
    return np.unique(texts, return_inverse=True)[1][inverse]


def _random_words(seed: int) -> Iterator[int]:
    """The top 16 bits of each output of the Mersenne Twister, seeded as by R's `set.seed`."""
    seeds = [seed]
    for _ in range(675):
        seeds.append((69069 * seeds[-1] + 1) % 2**32)
    twister = np.random.MT19937(0)
    key = np.array(seeds[52:], dtype=np.uint32)
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    while True:
        yield from (twister.random_raw(1024) >> 16).tolist()


def _uniform_below(limit: int, words: Iterator[int]) -> int:
    """Draw just enough bits, and reject a number that is too large."""
    bits = (limit - 1).bit_length()
    while True:
        value = 0
        for _ in range(bits // 16 + 1):
            value = value << 16 | next(words)
        value %= 1 << bits
        if value < limit:
            return value


# What the bases made from a kernel share: knots at the distinct rows, then a few eigenvectors.
#
# At the knots the full smooth is E delta + T alpha, with penalty delta' E delta: E has the kernel,
# and T the M unpenalized functions. Confining delta to the dominant eigenvectors U of E gives the
# best approximation of that rank (Wood 2003, JRSS B 65, 95-114).


MAX_REMEMBERED = 2**20
"""The most values, 8 MB of them, that a basis keeps to save working them out on every pass."""
MANY = 100
"""From this many eigenvectors, reading a stored E less often repays wider blocks."""


class KernelMatrix(NamedTuple):
    """E, as the quickest way to multiply by it."""

    multiply: Product
    n: int
    width: int
    """Of Lanczos's blocks, or zero if k decides. On a line no eigenvalue repeats."""

    @classmethod
    def of(cls, kernel: Kernel, knots: Array) -> "KernelMatrix":
        n, d = knots.shape
        if m := line_order(kernel, d):
            return cls(line_product(knots[:, 0], m), n, 1)
        if kernel.stationary and (on_grid := grid_product(kernel, knots, knots)):
            return cls(on_grid, n, BLOCK)
        return cls(dense_product(kernel, knots), n, 0)

    def truncated(self, k: int) -> tuple[Array, Array]:
        """U and E U."""
        if k == self.n:
            return np.eye(k), self.multiply(np.eye(k))
        width = self.width or (BLOCK if k < MANY else 2 * BLOCK)
        return dominant_eigenvectors(self.multiply, self.n, k, width)


@dataclass(frozen=True)
class LowRank(Basis):
    """k functions: k - M sums of kernels, and then the M that go unpenalized."""

    stretch: tuple[float, ...] = ()
    """What each variable is multiplied by before distances are taken, in an anisotropic term."""

    extras = ("max.knots", "seed")

    def __post_init__(self) -> None:
        _ = self._sampling()

    @abstractmethod
    def _kernel(self) -> Kernel: ...

    def learn(self, table: Table, knots: Knots) -> Expansion:
        d, kernel = len(self.variables), self._kernel()
        M = kernel.trend(np.zeros((1, d))).shape[1]
        k = basis_size(self.term, self.k, default=self._default_k(M), least=M + 1)
        distinct = distinct_rows(self.term, self.variables, table)
        count = len(distinct)
        if d > 1 and count <= MAX_SORTED:
            distinct = distinct[np.arange(count)]  # fetched once, to serve twice
        centre = self._centre(table)
        given = any(name in knots for name in self.variables)
        x = self._given_knots(knots, k, M) if given else self._knots(distinct, centre, k, M + 1)
        kernel = Stretched(kernel, np.array(self.stretch)) if self.stretch else kernel
        kernel = kernel.among(x - centre)
        T = self._trend(kernel, x - centre)

        delta, E_delta, S = self._truncated(KernelMatrix.of(kernel, x - centre), T, k)
        penalized, alpha = np.eye(k)[:-M], np.eye(k)[-M:]

        functions: Functions
        if m := line_order(kernel, d):
            functions = self._on_line(centre, x, m, delta @ penalized, alpha).remembering(table)
        else:
            delta, at_knots = np.hstack([delta, 0 * T]), np.hstack([E_delta, T])
            functions = Radial(
                self.variables, kernel, centre, x - centre, delta, alpha, x, at_knots
            )
            if len(x) < count <= min(MAX_REMEMBERED // k, MAX_SORTED):
                functions = functions.remembering(distinct[np.arange(count)])

        def mean(power: int) -> Array:
            if d > 1 and count > MAX_SORTED and not given:
                # These knots are not mgcv's, so neither is the scale of sp: their sample will do.
                return np.asarray(np.mean(at_knots**power, axis=0))
            sums = table.map(lambda block: np.ones(len(X := functions(block))) @ X**power)
            return np.sum(sums, axis=0) / table.n

        S = penalized.T @ S @ penalized
        raw = Expansion(functions, (Penalty("", S, k - M),), size=k, null_dim=M)
        return raw.reparameterized(np.diag(np.ones(k) / self._column_sizes(mean, table.n)))

    def _default_k(self, M: int) -> int:
        return M + (10, 30, 100)[min(len(self.variables), 3) - 1]

    def _centre(self, table: Table) -> Array:
        # Extended precision, as in R: the last digits decide how `choose_knots` sorts the rows.
        mean = table.mean(lambda block: stack(block, self.variables).astype(np.longdouble))
        return mean.astype(float)

    def _truncated(self, E: KernelMatrix, T: Array, k: int) -> tuple[Array, Array, Array]:
        """delta, E delta and the penalty of the k - M sums. A spline needs T' delta = 0."""
        U, EU = E.truncated(k)
        Z = self._null_space(T.T @ U)
        delta, E_delta = times(U, Z), times(EU, Z)
        return delta, E_delta, delta.T @ E_delta

    def _null_space(self, A: Array) -> Array:
        """Orthonormal Z with A Z = 0. Any would span the same functions, but the scale of `sp`
        depends on the choice."""
        return np.linalg.qr(A.T, mode="complete").Q[:, len(A) :]

    def _column_sizes(self, mean: Callable[[int], Array], n: int) -> Array | float:
        """What the columns are divided by, given the means of their powers over the n rows."""
        return 1.0

    def _sampling(self) -> tuple[int, int]:
        """The most knots to take from the data, and the seed that picks them."""
        xt = Options(self.term, self.xt)
        (most,), (seed,) = (xt.integers(key, 1, unset=-1) for key in LowRank.extras)
        return MAX_KNOTS if most is None else most, 1 if seed is None else seed

    def _knots(self, distinct: Distinct, centre: Array, k: int, least: int) -> Array:
        require_distinct(self.term, self.variables, len(distinct), k, least)
        most, seed = self._sampling()
        if k > most:
            raise FormulaError(
                f"{self.term} has k={k}, but places at most {most} knots. Use k={most} or less, "
                f"raise the limit with xt=list(max.knots={k}), or give the knots."
            )
        return choose_knots(distinct, self._sorting_origin(centre), most, seed)

    def _sorting_origin(self, centre: Array) -> Array:
        """Where mgcv measures the rows from when it sorts them, to draw a sample."""
        return np.zeros_like(centre)

    def _fewest_knots(self, k: int, M: int) -> int:
        return k

    def _given_knots(self, knots: Knots, k: int, M: int) -> Array:
        points = given_points(self.term, self.variables, knots)
        if len(points) < (fewest := self._fewest_knots(k, M)):
            raise FormulaError(
                f"{self.term} with k={k} needs at least {fewest} distinct knots, but "
                f"{len(points)} were given. Give more knots, or lower k."
            )
        return points

    def _trend(self, kernel: Kernel, x: Array) -> Array:
        T = kernel.trend(x)
        if x.shape[1] == 1:
            return T
        lengths = np.linalg.norm(T, axis=0)
        if np.linalg.matrix_rank(T / np.where(lengths, lengths, 1)) < T.shape[1]:
            raise DataError(
                f"The values of {quoted(self.variables)} are collinear, or too few, to "
                f"determine the unpenalized polynomial of {self.term}. Smooth fewer variables."
            )
        return T

    def _on_line(self, centre: Array, x: Array, m: int, delta: Array, alpha: Array) -> Piecewise:
        """A spline in one variable is piecewise polynomial: a row need not visit every knot."""
        coefficients = line_pieces(x[:, 0] - centre, delta, m)
        for q, j in zip(*alpha.nonzero(), strict=True):
            coefficients[:, q, j] += alpha[q, j]
        return Piecewise(self.variables[0], x[:, 0], centre.repeat(len(x) + 1), coefficients)
