"""What the bases made from a kernel share: knots at the distinct rows, then a few eigenvectors.

The full smooth is E delta + T alpha at the knots, with penalty delta' E delta: E holds the kernel,
and T the M unpenalized functions. Confining delta to the dominant eigenvectors U of E gives the
best approximation of that rank (Wood 2003, JRSS B 65, 95-114).
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import DataError, FitError, FormulaError
from gamncv.memory import capacity
from gamncv.smooths import checks, radial
from gamncv.smooths.basis import Basis, Expansion, Functions, Knots, Penalty
from gamncv.smooths.eigen import dominant_eigenvectors
from gamncv.smooths.options import Options
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.products import symmetric_times, times
from gamncv.smooths.subsample import MAX_KNOTS, MAX_SORTED, choose_knots
from gamncv.table import Distinct, Table, stack

MAX_REMEMBERED = 2**20
"""The most values, 8 MB of them, that a basis keeps to save working them out on every pass."""


@dataclass(frozen=True)
class LowRank(Basis):
    """k functions: k - M sums of kernels, and then the M that go unpenalized."""

    stretch: tuple[float, ...] = ()
    """What each variable is multiplied by before distances are taken, in an anisotropic term."""

    extras = ("max.knots", "seed")

    def __post_init__(self) -> None:
        _ = self._sampling()

    @abstractmethod
    def _kernel(self) -> radial.Kernel: ...

    def learn(self, table: Table, knots: Knots) -> Expansion:
        d, kernel = len(self.variables), self._kernel()
        M = kernel.trend(np.zeros((1, d))).shape[1]
        k = checks.basis_size(self.term, self.k, default=self._default_k(M), least=M + 1)
        distinct = checks.distinct_rows(self.term, self.variables, table)
        count = len(distinct)
        if d > 1 and count <= MAX_SORTED:
            distinct = distinct[np.arange(count)]  # fetched once, to serve twice
        centre = self._centre(table)
        given = any(name in knots for name in self.variables)
        x = self._given_knots(knots, k, M) if given else self._knots(distinct, centre, k, M + 1)
        kernel = radial.Stretched(kernel, np.array(self.stretch)) if self.stretch else kernel
        kernel = kernel.among(x - centre)
        T = self._trend(kernel, x - centre)

        delta, E_delta, S = self._truncated(_kernel_product(x - centre, kernel), T, k)
        delta, E_delta = (np.pad(part, ((0, 0), (0, M))) for part in (delta, E_delta))
        alpha = np.eye(k)[-M:]
        at_knots = E_delta + T @ alpha

        functions: Functions
        if m := radial.line_order(kernel, d):
            functions = self._on_line(centre, x, m, delta, alpha)
        else:
            functions = radial.Radial(
                self.variables, kernel, centre, x - centre, delta, alpha, x, at_knots
            )
            if len(x) < count <= min(MAX_REMEMBERED // k, MAX_SORTED):
                functions = functions.remembering(distinct[np.arange(count)])

        def mean(power: int) -> Array:
            if d > 1 and count > MAX_SORTED and not given:
                # These knots are not mgcv's, so neither is the scale of sp: their sample will do.
                return np.asarray(np.mean(at_knots**power, axis=0))
            return table.mean(lambda block: functions(block) ** power)

        raw = Expansion(functions, (Penalty("", np.pad(S, (0, M)), k - M),), size=k, null_dim=M)
        return raw.reparameterized(np.diag(np.ones(k) / self._column_sizes(mean, table.n)))

    def _default_k(self, M: int) -> int:
        return M + (10, 30, 100)[min(len(self.variables), 3) - 1]

    def _centre(self, table: Table) -> Array:
        # Extended precision, as in R: the last digits decide how `choose_knots` sorts the rows.
        mean = table.mean(lambda block: stack(block, self.variables).astype(np.longdouble))
        return mean.astype(float)

    def _truncated(
        self, multiply: Callable[[Array], Array], T: Array, k: int
    ) -> tuple[Array, Array, Array]:
        """delta, E delta and the penalty of the k - M sums. A spline needs T' delta = 0."""
        if len(T) == k:
            U, EU = np.eye(k), multiply(np.eye(k))
        else:
            U, EU = dominant_eigenvectors(multiply, len(T), k)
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
        checks.require_distinct(self.term, self.variables, len(distinct), k, least)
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
        points = checks.given_points(self.term, self.variables, knots)
        if len(points) < (fewest := self._fewest_knots(k, M)):
            raise FormulaError(
                f"{self.term} with k={k} needs at least {fewest} distinct knots, but "
                f"{len(points)} were given. Give more knots, or lower k."
            )
        return points

    def _trend(self, kernel: radial.Kernel, x: Array) -> Array:
        T = kernel.trend(x)
        lengths = np.linalg.norm(T, axis=0)
        unit_free = T / np.where(lengths, lengths, 1)
        if x.shape[1] > 1 and np.linalg.matrix_rank(unit_free) < T.shape[1]:
            raise DataError(
                f"The values of {checks.quoted(self.variables)} are collinear, or too few, to "
                f"determine the unpenalized polynomial of {self.term}. Smooth fewer variables."
            )
        return T

    def _on_line(self, centre: Array, x: Array, m: int, delta: Array, alpha: Array) -> Piecewise:
        """A spline in one variable is piecewise polynomial: a row need not visit every knot."""
        coefficients = radial.line_pieces(x[:, 0] - centre, delta, m)
        coefficients[:, :m] += alpha
        return Piecewise(self.variables[0], x[:, 0], centre.repeat(len(x) + 1), coefficients)


def _kernel_product(knots: Array, kernel: radial.Kernel) -> Callable[[Array], Array]:
    """The function V -> E V, for centred knots."""
    if m := radial.line_order(kernel, knots.shape[1]):
        return radial.line_product(knots[:, 0], m)
    if 8 * len(knots) ** 2 > capacity() / 2:
        raise FitError(
            f"A kernel between {len(knots):,} knots does not fit in memory. Give fewer knots, or "
            "lower max.knots."
        )
    return partial(symmetric_times, radial.kernel_matrix(knots, kernel))
