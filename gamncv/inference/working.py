"""The linear model that stands for a fit of any family, in components with independent errors.

As in generalized estimating equations, each row's score u has the expected information W = L L'.
Then e = L^-1 u is the residual of a linear model with the rows L'X, and has one component for each
linear predictor. A panel may be split further, into the mean of its series at each time and their
deviations from it. The errors of each component are a process of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.correlation.library import Domain, Mode
from gamncv.correlation.whitening import Whitener
from gamncv.families import Elf
from gamncv.fit.newton import Problem, TaylorExpansion
from gamncv.fit.rows import Chunk
from gamncv.fit.whitened import Whitening
from gamncv.linalg.bordered import BorderedMatrix, Layout
from gamncv.linalg.dense import DenseSymmetric
from gamncv.linalg.factorizations import positive_root
from gamncv.linalg.interface import Symmetric
from gamncv.linalg.sparse import Matrix, as_dense

SPARSE_SHARE, FEWEST_SPARSE = 0.05, 40
"""Columns that are this empty are kept sparse, if there are enough of them for that to pay."""


@dataclass(frozen=True)
class Rows:
    """X and the residuals e of a linear model."""

    dense: Array
    """The `border` columns of X, and then e."""
    border: Index
    Z: Matrix
    """The other columns, which belong to groups."""
    leading: Index
    layout: Layout | None

    @classmethod
    def of(cls, X: Matrix, e: Array, layout: Layout | None) -> Self:
        every, leading = np.arange(X.shape[1]), np.zeros(0, int)
        if layout is not None:
            leading = layout.leading
        elif sparse.issparse(X):
            empty = np.bincount(X.indices, minlength=len(every)) < SPARSE_SHARE * len(e)
            leading = every[empty & (empty.sum() >= FEWEST_SPARSE)]
        border = np.setdiff1d(every, leading)
        dense = np.column_stack([as_dense(X[:, border] if len(leading) else X), e])
        return cls(dense, border, X[:, leading], leading, layout)

    def mapped(self, whitener: Whitener, group: Index | None) -> Self:
        """By a linear map of the rows that does not mix those of different groups, if any."""
        dense = whitener.apply(self.dense)
        if not len(self.leading):
            return replace(self, dense=dense, Z=dense[:, :0])
        if group is None:
            return replace(self, dense=dense, Z=whitener.apply(as_dense(self.Z)))
        return replace(self, dense=dense, Z=Whitening(whitener, group, None)(self.Z))

    def take(self, rows: Index) -> Self:
        return replace(self, dense=self.dense[rows], Z=self.Z[rows])

    def times(self, B: Array) -> Array:
        found = self.dense[:, :-1] @ B[self.border]
        return found + self.Z @ B[self.leading] if len(self.leading) else found

    def adjoint(self, M: Array) -> Array:
        found = np.empty((len(self.border) + len(self.leading), *M.shape[1:]))
        found[self.border], found[self.leading] = self.dense[:, :-1].T @ M, self.Z.T @ M
        return found

    def residuals(self, moves: Array) -> Array:
        """Those after the first of these moves of the coefficients; and the others' effects."""
        found = -self.times(moves)
        found[:, 0] += self.dense[:, -1]
        return found

    def squares(self) -> tuple[float, Array, Symmetric]:
        """Half the sum of squares of e - X d, with its gradient and Hessian in d at zero."""
        e = self.dense[:, -1]
        if self.layout is not None:
            X = BorderedMatrix.of(self.layout, [sparse.csr_array(self.Z)], [self.dense[:, :-1]])
            return e @ e / 2, -self.adjoint(e), X.gram(np.ones((1, 1, len(e))))
        G = self.dense.T @ self.dense
        if len(self.leading):
            cross = self.Z.T @ self.dense
            order = np.argsort(np.r_[self.leading, self.border, len(G) + len(cross) - 1])
            G = np.block([[as_dense(self.Z.T @ self.Z), cross], [cross.T, G]])[np.ix_(order, order)]
        return G[-1, -1] / 2, -G[-1, :-1], DenseSymmetric(G[:-1, :-1])


def standardized(problem: Problem, at: TaylorExpansion, V: Symmetric | None) -> list[Rows]:
    """For each linear predictor, about these coefficients, which may have the covariance V.

    The others' scores are then averaged over the error of the first, to second order. So a spread
    allows for the noise that the location has taken up, as it does under REML.
    """
    chunk = problem.data.whole.chunk()
    eta = chunk.eta(at.beta)
    several = V is not None and len(eta) > 1
    L, W = (
        chunk.expand(problem.loss, eta, at.theta, 2 + several),
        problem.family.information(eta, at.theta),
    )
    g = L.g.copy()
    if V is not None and several:
        g[1:] += L.T[1:, 0, 0] * chunk.X.diagonal(V)[0, 0] / 2
    W = _smoothed_weights(problem, chunk, eta, at.theta) if W is None else chunk.w * W
    W = W.transpose(2, 0, 1) + 1e-12 * np.diag(np.einsum("kkn->k", W) / len(chunk.w) + 1e-280)
    root = np.sqrt(W) if len(eta) == 1 else np.linalg.cholesky(W)
    e = -g / root[:, 0, 0] if len(eta) == 1 else np.linalg.solve(root, -g.T[..., None]).T[0]
    X = chunk.X.mapped(lambda X: X)  # which writes out a product of sparse and dense factors
    return [
        Rows.of(X.sums_of_rows([sparse.diags_array(x).tocsr() for x in own]), e_k, problem.layout)
        for own, e_k in zip(root.T, e, strict=True)
    ]


def _smoothed_weights(problem: Problem, chunk: Chunk, eta: Array, theta: Array) -> Array:
    """For a family that states no expected information: the observed one, regressed on the
    predictors. Weights that followed a row's own response would bias the estimate."""
    if isinstance(problem.family, Elf):  # its fit is held on the rows at the bend of its loss
        eta = problem.family.guess(chunk.y, eta[:, 0])
    W = chunk.expand(problem.loss, eta, theta, 2).W
    weights, features = chunk.w * problem.family.precision(chunk.y), np.ones((len(chunk.w), 1))
    if problem.family.has_likelihood:
        z = np.clip((eta.T - eta.mean(axis=1)) / (eta.std(axis=1) + 1e-8), -3, 3)
        features = np.column_stack([features, z, z**2])
    sizes = []
    for observed in np.einsum("kkn->kn", W) / weights:  # by a quasi-Poisson regression
        fitted = np.full(len(observed), max(observed.mean(), np.abs(observed).mean() / 10, 1e-300))
        for _ in range(12):
            root = np.sqrt(fitted)
            step = np.linalg.lstsq(root[:, None] * features, (observed - fitted) / root, 1e-6)[0]
            fitted = fitted * np.exp(move := np.clip(features @ step, -1.5, 1.5))
            if np.abs(move).max() < 0.01:
                break
        sizes.append(np.sqrt(weights * fitted))
    products = np.einsum("an,bn->abn", sizes, sizes)
    if (K := len(eta)) == 1:
        return products
    relative = (W / products).reshape(K * K, -1).T
    between = (features @ np.linalg.lstsq(features, relative, 1e-6)[0]).reshape(-1, K, K)
    root = positive_root(np.where(np.eye(K, dtype=bool), 0.95, between))
    return products * (root @ root.mT + 0.05 * np.eye(K)).T  # which is safely positive definite


class Map(NamedTuple):
    """A linear map of the rows, which is applied before a component's process is sought."""

    whitener: Whitener
    mixes: bool
    """Whether it combines the rows of different groups."""


@dataclass(frozen=True, eq=False)
class Component:
    """Some combinations of a predictor's rows, whose errors are independent of the others'."""

    predictor: int
    source: Rows
    domain: Domain
    role: str = "all"
    """Or else "shared" for the mean of a panel's series, and "own" for the deviations from it."""
    maps: tuple[Map, ...] = ()
    log_factor: float = 0.0
    """What the maps add to the log of the likelihood and the prior."""
    periods: tuple[int, ...] = ()
    least_scale: float = 0.0
    most_information: float = np.inf
    """For a panel's mean: the variance that independent series would give it, and what they would
    say of its level. Noise that they share can only add to the one, and take from the other."""
    across: Mode | None = None
    """For deviations, how the series are correlated at one time."""

    def mapped(self, M: Array) -> Array:
        return reduce(lambda M, each: each.whitener.apply(M), self.maps, M)

    def residuals(self, moves: Array) -> Array:
        return self.mapped(self.source.residuals(moves))

    @cached_property
    def rows(self) -> Rows:
        group = None if any(each.mixes for each in self.maps) else self.domain.sites.group
        return self.source.mapped(Whitener(self.mapped, 0.0), group) if self.maps else self.source

    def whitened(self, whitener: Whitener) -> Rows:
        return self.rows.mapped(whitener, self.domain.sites.group)

    def with_season(self, period: int, whitener: Whitener, log_prior: float) -> Self:
        log_factor = self.log_factor + log_prior - self.domain.share * whitener.log_det / 2
        maps, periods = (*self.maps, Map(whitener, False)), (*self.periods, period)
        return replace(self, maps=maps, log_factor=log_factor, periods=periods)

    def split(self, times: Domain, time: Index, across: Mode, own: Domain) -> list[Self]:
        """The deviations and the mean at the `times`, of which each row has one. Both are taken
        after the series have been whitened `across` one another."""
        n, count = len(time), len(times.sites.group)
        v = across.whitener.apply(np.ones((n, 1)))[:, 0]
        sizes = np.bincount(time, v * v)
        P = sparse.csr_array((v / np.sqrt(sizes)[time], (time, np.arange(n))), (count, n))
        Pt = P.T.tocsr()

        def after_whitening(apply: Callable[[Any], Array]) -> tuple[Map, ...]:
            return Map(across.whitener, True), Map(Whitener(apply, 0.0), True)

        deviations = replace(
            self,
            domain=replace(own, share=1 - count / n),
            across=across,
            role="own",
            maps=after_whitening(lambda M: M - Pt @ (P @ M)),
            log_factor=-across.whitener.log_det / 2,
        )
        least = np.mean(self.source.dense[:, -1] ** 2) * np.mean(sizes / np.bincount(time))
        maps = after_whitening(lambda M: P @ M)
        return [
            deviations,
            replace(self, domain=times, role="shared", maps=maps, least_scale=least),
        ]
