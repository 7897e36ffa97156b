"""Weighted sums of predictions by group, as functions of the coefficients.

For rows with weights w, the sum of w mu(eta) has the gradient X'(w mu'). Both are added up a block
of rows at a time, as are the sums at draws of the coefficients.

Over a population, each row's mean is E mu(eta + R z), where z is standard normal and R R' is the
covariance that the random effects and any latent process give its predictors. That covariance is
an estimate too, so its errors join the coefficients as further variables.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.data.table import BLOCK_ROWS, Block, Table
from gamncv.errors import DataError, GamError, warn
from gamncv.families.jet import Derivatives
from gamncv.fit.rows import OmittedRows
from gamncv.formula import OFFSET
from gamncv.formula.compressed import placed
from gamncv.inference.estimate import Estimate
from gamncv.inference.process import process_variance
from gamncv.inference.quantity import Quantity, Range
from gamncv.linalg.mapped import Extended, MappedCovariance
from gamncv.linalg.sparse import Matrix, stack_rows
from gamncv.results.calls import check_room
from gamncv.results.groups import between_groups
from gamncv.results.predict import outputs
from gamncv.results.scenarios import Groups, Scenario, Terms
from gamncv.smooths.radial import Radial

T = TypeVar("T")

WEIGHT, GROUP = "(weight)", "(group)"
"""What a block has besides the variables."""
DRAWS_AT_ONCE = 100
FEW_SUMS = 50_000
"""Entries of their gradient, which every block may then have."""
GAUSS_HERMITE = {2: 21, 3: 9}
"""Nodes along each axis, by the number of predictors that have random effects. Otherwise five."""
MOST_SPREAD = 15.0
"""The standard deviation up to which the quadrature keeps its accuracy."""


@dataclass(frozen=True)
class Response:
    """What is predicted, as functions of the linear predictors."""

    estimate: Estimate
    type: str

    @cached_property
    def names(self) -> list[str]:
        names = outputs(self.estimate, self.type)
        if self.type == "link":
            return names
        family = self.estimate.model.family
        own = list(family.expectations(np.zeros((family.K, 0)), self.estimate.theta))
        return (
            own
            if len(own) > 1
            else ["hazard" if family.has_baseline else self.estimate.model.design.response]
        )

    @property
    def limits(self) -> Array:
        """The least and the greatest value of each, (J, 2)."""
        own = self.estimate.model.family.mean_limits if self.type == "response" else Range()[:2]
        return np.broadcast_to(np.array(own, float), (len(self.names), 2))

    def _functions(self, eta: Any) -> list[Any]:
        if self.type == "link":
            return list(eta)
        return list(self.estimate.model.family.expectations(eta, self.estimate.theta).values())

    def __call__(self, eta: Array) -> Array:
        """From (K, ...) to (J, ...)."""
        return np.reshape(self._functions(eta.reshape(len(eta), -1)), (-1, *eta.shape[1:]))

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """The same, and the derivatives (J, K, ...)."""
        flat, shape = eta.reshape(len(eta), -1), eta.shape[1:]
        each = Derivatives.of_several(self._functions, flat)
        value, g = (np.array([getattr(d, part) for d in each]) for part in ("value", "g"))
        return value.reshape(-1, *shape), g.reshape(len(g), len(eta), *shape)

    @cached_property
    def linear(self) -> bool:
        points = np.resize([0.3, 0.7, 1.9, 1.1, 0.5], (self.estimate.model.family.K, 3))
        g = self.slopes(points + np.arange(3))[1]
        return bool((g == g[..., :1]).all())


def normal_nodes(R: Array) -> tuple[Array, Array]:
    """For expectations over R z, where R is (K, K, n): values of z, (K, m), and their shares."""
    axes, spread = np.flatnonzero(R.any(axis=(0, 2))), min(np.abs(R).max(), MOST_SPREAD)
    if not len(axes):
        return np.zeros((len(R), 1)), np.ones(1)
    if len(axes) > 1:
        x, w = hermegauss(GAUSS_HERMITE.get(len(axes), 5))
    else:
        # The trapezoidal rule converges geometrically, at a rate that the poles of the logistic
        # function set. It reaches far enough for exp(R z), whose mass lies about z = R.
        h = min(0.9, 1.1 / max(spread, 1e-9))
        x = h * np.arange(-(half := np.ceil((6 + spread) / h)), half + 1)
        w = np.exp(-(x**2) / 2)
    grid = np.array(list(itertools.product(range(len(x)), repeat=len(axes))), int)
    z = np.zeros((len(R), len(grid)))
    z[axes] = x[grid].T
    return z, np.prod(w[grid] / w.sum(), axis=1)


@dataclass(frozen=True)
class Population:
    """The spread of each row's predictors over all groups, and over a latent process."""

    terms: Terms

    @staticmethod
    def matters(estimate: Estimate, type: str = "response") -> bool:
        """Whether the mean over the population differs from the value at its centre."""
        model = estimate.model
        varies = model.latent or any(term.groups for term in model.design.terms)
        return varies and not Response(estimate, type).linear

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Directions of error in the log sp and log phi, and the errors that they give beta."""
        estimate = self.terms.estimate
        try:
            root, moves = estimate.variance_errors
        except DataError:
            warn(
                "The fit was saved without the errors of its variances, so these intervals take "
                "those as known. Fit the model again, or save it with its rows."
            )
            root, moves = np.zeros((len(estimate.model.sp) + 1, 0)), np.zeros((0, 0))
        if moves.shape[1] == 0:
            return root, np.zeros((len(estimate.beta), root.shape[1]))
        return root, estimate.coordinates.restore(moves)

    def covariance(self, V: MappedCovariance) -> Extended:
        moves = self.errors[1]
        return Extended(V, moves, np.eye(moves.shape[1]))

    def root(self, block: Block, change: Any = 0.0) -> Array:
        """R, (K, K, n), after a change in the log sp and log phi."""
        estimate = self.terms.estimate
        model, factors = estimate.model, np.exp(change + np.zeros(len(estimate.model.sp) + 1))
        V = between_groups(estimate, block, self.terms.excluded, factors[:-1])
        if model.latent:
            V[0, 0] += process_variance(estimate) / factors[len(model.design.sp_labels)]
        if len(V) == 1:
            return np.sqrt(factors[-1] * V)
        used = np.flatnonzero(V.any(axis=(0, 2)))
        values, vectors = np.linalg.eigh(factors[-1] * V[np.ix_(used, used)].T)
        V[np.ix_(used, used)] = ((vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT).T
        return V

    def root_slopes(self, block: Block) -> Array:
        """Along each direction of error, (r, K, K, n)."""
        K, found = self.terms.estimate.model.family.K, []
        for direction in self.errors[0].T:
            h = 1e-4 / max(np.abs(direction).max(), 1e-9)
            found.append(
                (self.root(block, h * direction) - self.root(block, -h * direction)) / (2 * h)
            )
        return np.reshape(found, (-1, K, K, len(block[OFFSET])))


class Part(NamedTuple):
    """Rows whose weighted predictions are added to some of the sums."""

    rows: Scenario
    weights: Array
    sums: Index
    """The one to which each row adds."""
    more: Block = {}
    """What else their blocks are to have."""

    @classmethod
    def of(cls, rows: Scenario, groups: Groups, first: int) -> "Part":
        return cls(rows, groups.weights, first + groups.codes)


Spread: TypeAlias = Callable[[Block], tuple[Array, Callable[[slice], tuple[Any, Array]]]]
"""For a block: R at the estimates; and for some draws, what is added to eta, and R at each."""


class BlockSums(NamedTuple):
    sums: Index
    value: Array
    gradient: list[Matrix]
    """For each of the J functions."""


@dataclass(frozen=True)
class Sums:
    """So many weighted sums of the first of the J things predicted, then of the second, and on."""

    terms: Terms
    response: Response
    parts: Sequence[Callable[[], Part]]
    """They are made as they are needed."""
    count: int

    @property
    def estimate(self) -> Estimate:
        return self.terms.estimate

    @cached_property
    def population(self) -> Population | None:
        """None if integrating would change nothing."""
        model = self.estimate.model
        if not (self.terms.integrated and Population.matters(self.estimate, self.response.type)):
            return None
        if poles := {"inverse", "1/mu^2"}.intersection(model.family.link_names):
            raise GamError(
                f"With the link {poles.pop()!r}, normal random effects give a mean that does not "
                "exist. Fit with link='log', or leave out population=True."
            )
        return Population(self.terms)

    @cached_property
    def _columns(self) -> Index:
        """The coefficients of the terms that are not excluded."""
        terms = self.estimate.model.design.terms
        own = [np.r_[term.columns] for term in terms if term.label not in self.terms.excluded]
        return np.concatenate([np.zeros(0, int), *own])

    def quantity(self, gradient: bool = True) -> Quantity:
        estimate, J, columns = self.estimate, len(self.response.names), self._columns
        V = estimate.coefficient_covariance()
        if self.population:
            V = self.population.covariance(V)
            columns = np.r_[columns, len(estimate.beta) : V.size]
        if not gradient:
            value = self._at(np.zeros((len(columns), 1)))[:, 0]
            return Quantity(estimate, V, columns, self._finite(value), None, self._at)
        dense = len(estimate.model.matrix.dense_columns)
        check_room(f"The gradients of {J * self.count:,} results", 6 * J * self.count * dense)
        blocks = list(self._each(self._linearized))
        sums = np.concatenate([block.sums for block in blocks])
        add = _adder(sums, self.count, np.ones(len(sums)))
        value = (add @ np.hstack([block.value for block in blocks]).T).T.ravel()
        G = stack_rows(
            [add @ stack_rows([block.gradient[j] for block in blocks]) for j in range(J)]
        )
        return Quantity(estimate, V, columns, self._finite(value), lambda f: [f(G)], self._at)

    @staticmethod
    def _finite(value: Array) -> Array:
        if not np.isfinite(value).all():
            raise DataError(
                "Some rows have no finite mean, because they lie outside the link's domain or far "
                "beyond the data. Find them with predict(), or use type='link'."
            )
        return value

    def _parts(self) -> Iterable[Part]:
        return (make() for make in self.parts)

    def _each(self, function: Callable[[Block], T]) -> Iterator[T]:
        """The function's value on each block of each part."""
        with self.estimate.model.cores():
            for part in self._parts():
                yield from self._ordered(part).map(function)

    def _ordered(self, part: Part) -> Table:
        """Rows of one sum come together, so that a block has few sums. If there are few anyway, a
        block is a small part of any map, where a radial basis is quick to work out."""
        given = part.rows.table
        columns = {key: given.columns[key] for key in (*self.terms.encoder.variables, OFFSET)}
        table = Table({**columns, **part.more, WEIGHT: part.weights, GROUP: part.sums}, given.n)
        if table.n <= BLOCK_ROWS:
            return table
        if np.ptp(part.sums) * len(self._columns) > FEW_SUMS:
            return Table(table.rows(np.argsort(part.sums, kind="stable")), table.n)
        smooths = (term.smooth for term in self.estimate.model.design.terms)
        maps = [s.variables for s in smooths if s and isinstance(s.functions, Radial)]
        maps = [keys for keys in maps if len(keys) > 1 and columns[keys[0]].ndim == 1]
        if not maps:
            return table
        return Table(table.rows(_tiled(np.array([columns[key] for key in maps[0]]))), table.n)

    def _linearized(self, block: Block) -> BlockSums:
        estimate, matrix, excluded = self.estimate, self.estimate.model.matrix, self.terms.excluded
        sums, group = np.unique(block[GROUP], return_inverse=True)
        X, Z = matrix.dense_part(block, excluded), matrix.sparse_part(block, excluded)
        of_dense, beta = matrix.in_predictor[:, matrix.dense_columns], estimate.beta
        eta = (of_dense * beta[matrix.dense_columns]) @ X.T + block[OFFSET].T
        if Z.nnz:
            eta += (Z @ (matrix.in_predictor * beta).T).T
        if self.population:
            R = self.population.root(block)
            z, shares = normal_nodes(R)
            mu, slopes = self.response.slopes(eta[:, :, None] + np.einsum("abn,bm->anm", R, z))
            moved = np.einsum(
                "jabn,rabn->jnr",
                np.einsum("janm,bm->jabn", slopes, z * shares, optimize=True),
                self.population.root_slopes(block),
            )
            mu, slopes = mu @ shares, slopes @ shares
        else:
            (mu, slopes), moved = (
                self.response.slopes(eta),
                np.zeros((len(self.response.names), len(X), 0)),
            )

        add, gradients = _adder(group, len(sums), block[WEIGHT]), []
        kept = np.isin(matrix.dense_columns, self._columns)
        for of_eta, of_variances in zip(slopes, moved, strict=True):
            adders = [_adder(group, len(sums), block[WEIGHT] * slope) for slope in of_eta]
            G: Any = sum((A @ X) * own for A, own in zip(adders, of_dense, strict=True))
            if kept.sum() == len(self._columns):
                gradients.append(np.hstack([G[:, kept], add @ of_variances]))
                continue
            G = placed(sparse.csr_array(G), matrix.dense_columns, matrix.p)
            for A, own in zip(adders, matrix.in_predictor, strict=True):
                G = G + (A @ Z) * own
            gradients.append(
                sparse.hstack([sparse.csr_array(G)[:, self._columns], add @ of_variances], "csr")
            )
        return BlockSums(sums, (add @ mu.T).T, gradients)

    def _at(self, D: Array) -> Array:
        population, errors = self.population, D[len(self._columns) :]
        if population is None:
            return self._at_draws(D, None)

        def spread(block: Block) -> tuple[Array, Callable[[slice], tuple[Any, Array]]]:
            R, slopes = population.root(block), population.root_slopes(block)
            return R, lambda some: (0, R[..., None] + np.tensordot(slopes, errors[:, some], (0, 0)))

        return self._at_draws(D[: len(self._columns)], spread)

    def _at_draws(self, D: Array, spread: Spread | None) -> Array:
        """The sums, for columns of departures of the coefficients from their estimates."""
        estimate, matrix, count = self.estimate, self.estimate.model.matrix, D.shape[1]
        B = np.tile(estimate.beta[:, None], count)
        B[self._columns] += D

        def of(block: Block) -> tuple[Index, Array]:
            sums, group = np.unique(block[GROUP], return_inverse=True)
            add, parts = (
                _adder(group, len(sums), block[WEIGHT]),
                matrix.by_predictor(block, self.terms.excluded),
            )
            found = np.empty((len(self.response.names), len(sums), count))
            if spread:
                R, moved = spread(block)
                z, shares = normal_nodes(R)
            for some in (slice(a, a + DRAWS_AT_ONCE) for a in range(0, count, DRAWS_AT_ONCE)):
                eta = np.array([X @ B[:, some] for X in parts]) + block[OFFSET].T[:, :, None]
                if spread:
                    added, roots = moved(some)
                    nodes = (eta + added + np.tensordot(node, roots, (0, 1)) for node in z.T)
                    mu: Any = sum(w * self.response(x) for x, w in zip(nodes, shares, strict=True))
                else:
                    mu = self.response(eta)
                found[:, :, some] = [add @ own for own in mu]
            return sums, found

        total = np.zeros((len(self.response.names), self.count, count))
        for sums, found in self._each(of):
            total[:, sums] += found
        return total.reshape(-1, count)


def warn_of_bias(terms: Terms, response: Response) -> None:
    """Where random effects make the mean over the fitted rows miss the observed one."""
    estimate, model = terms.estimate, terms.estimate.model
    cause, most = _cause_of_bias(terms, response)
    comparable = (
        len(response.names) == 1 and model.family.one_mean and not model.family.takes_limits
    )
    at_hand = not isinstance(model.data, OmittedRows) and model.data.local
    if not (cause and comparable and at_hand and Population.matters(estimate, response.type)):
        return
    random = tuple(term.label for term in model.design.terms if term.groups and terms.integrated)
    plain, whole = Terms(estimate, random, terms.integrated), model.data.whole
    rows = Scenario.fitted(plain, None)
    counted = rows.kept[whole.table.complete]
    w = whole.w[counted] / whole.w.sum()
    mean = Sums(plain, response, [lambda: Part(rows, w, np.zeros(len(w), int))], 1).quantity()
    observed = w @ model.family.values(whole.y)[counted]
    if abs(mean.value[0] - observed) > most * mean.se[0]:
        warn(
            f"Over the fitted rows, this way of averaging gives {mean.value[0]:.4g}, where "
            f"{observed:.4g} was observed. {cause}"
        )


def _cause_of_bias(terms: Terms, response: Response) -> tuple[str | None, float]:
    """With its remedy, if there is one; and the standard errors by which the mean may miss.

    An interval that is off by one covers 83% for 95%. But an unbounded response has an observed
    mean that is itself noisy beside the population's, so that is allowed two.
    """
    model, nodes = terms.estimate.model, terms.estimate.method.nodes
    bounded = bool((response.limits == [0, 1]).all())
    if not terms.integrated:
        left_out = model.latent or any(
            t.groups and t.label in terms.excluded for t in model.design.terms
        )
        shrunk = "Each group's effects are shrunk towards zero, which biases a mean over groups."
        return f"{shrunk} Use population=True." if nodes and not left_out else None, 1
    if not nodes:
        return (
            "At the joint mode, the variance of the random effects can be far off. Fit them as "
            "(1 | g) by REML, or estimate the mean without them, with nei= for the correlation."
        ), 1 if bounded else 2
    laplace = (
        "Laplace's approximation is poor for so few binary rows at each random effect. Fit with "
        "nAGQ=15 if the model allows it, or estimate the mean without random effects, with nei= "
        "for the correlation."
    )
    return laplace if nodes == 1 and bounded else None, 1


def _tiled(points: Array) -> Index:
    """An order of the columns in which each block is a box, by cutting the longer side in two."""
    if (n := points.shape[1]) <= BLOCK_ROWS:
        return np.arange(n)
    half = BLOCK_ROWS * (-(-n // BLOCK_ROWS) // 2)
    order = np.argpartition(points[np.ptp(points, axis=1).argmax()], half)
    return np.concatenate([j[_tiled(points.take(j, axis=1))] for j in np.split(order, [half])])


def _adder(sums: Index, count: int, weights: Array) -> Any:
    """The sparse matrix that makes weighted sums of rows."""
    return sparse.csr_array((weights, (sums, np.arange(len(sums)))), (count, len(sums)))
