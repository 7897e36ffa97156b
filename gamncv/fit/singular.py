"""The search for a covariance matrix of random effects that is singular, or nearly so.

In log sp each effect is regressed on those before it. Once one of them has lost its own variance,
the score is flat in its covariance with the later ones, and the search stalls there. In a square
root Y of the covariance there is no such plateau (Burer and Monteiro 2003), so it goes on in that.
Cross validation has a plateau at vast variances too, which the same search can avoid.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from gamncv.arrays import Array, Index, Mask
from gamncv.control import Control
from gamncv.fit.bfgs import Minimum, Objective, Point, bfgs
from gamncv.fit.newton import Fit, Problem
from gamncv.linalg.factorizations import positive_root, triangular_factor
from gamncv.linalg.penalty import Unstructured

# Variances here are relative to that with which the data measure a typical group's effect.
NEARLY_SINGULAR, NEARLY_UNPENALIZED = 0.02, 1e3
RESTART = 0.05
"""Added to every variance at the start, since a zero column of Y has no slope."""
FLOOR = 1e-8
"""Added to every variance throughout, so that there is a precision matrix."""
LARGEST_COEFFICIENT = 300.0
"""Of a regression, which is the log of a ratio of sp."""


def _lower_root(Y: Array, ridge: float) -> Array:
    """Of Y Y' + ridge I, without forming it."""
    return triangular_factor(np.vstack([Y.T, np.sqrt(ridge) * np.eye(len(Y))])).T


class Root(NamedTuple):
    """The covariance of a group's orthonormal effects, as unit (L Y Y'L' + FLOOR I)."""

    places: Index
    """Of its lower triangle among the free log sp."""
    groups: int
    unit: float
    L: Array
    start: Array
    variances: Array
    """Along its axes, from the least, and before the restart."""

    @classmethod
    def of(cls, part: Unstructured, fit: Fit, places: Index) -> Self:
        information = fit.at.hessian.diagonal()[part.positions[:, 0]]
        unit = part.root[0, 0] ** 2 / np.abs(information).mean()
        root = positive_root(part.root @ part.covariance(fit.sp) @ part.root.T / unit)
        L, start = (_lower_root(root, x) for x in (1, RESTART))
        variances = np.linalg.eigvalsh(root @ root.T)
        return cls(places, len(part.positions), unit, L, np.linalg.solve(L, start), variances)

    def regressions(self, Y: Array) -> tuple[Array, Array]:
        """The unit triangular A that makes the effects independent, and their variances then."""
        root = _lower_root(self.L @ Y, FLOOR)
        pivots = root.diagonal()
        return solve_triangular(root / pivots, np.eye(len(Y)), lower=True), pivots**2

    def rho(self, Y: Array) -> Array | None:
        A, variances = self.regressions(Y)
        if np.abs(A).max() > LARGEST_COEFFICIENT:
            return None
        return (-np.log(self.unit * variances)[:, None] - np.tril(A, -1))[np.tril_indices(len(Y))]

    def slope(self, Y: Array, in_rho: Array) -> Array:
        """A slope in log sp, as one in Y."""
        (A, variances), g = self.regressions(Y), np.zeros(Y.shape)
        g[np.tril_indices(len(Y))] = in_rho
        N = (np.tril(np.tril(g, -1) @ A.T, -1) - np.diag(g.sum(axis=1))) / variances
        return self.L.T @ A.T @ (N + N.T) @ A @ self.L @ Y


@dataclass(frozen=True)
class InRoots:
    """A score whose arguments are its `other` ones, and then the entries of each Y."""

    score: Objective
    roots: list[Root]
    other: Index

    def __call__(self, y: Array, near: Point) -> Point | None:
        edges = np.cumsum([len(self.other), *(root.L.size for root in self.roots)])
        x, (kept, *entries, _) = near.state.x.copy(), np.split(y, edges)
        x[self.other] = kept
        squares = [
            (root, Y.reshape(root.L.shape)) for root, Y in zip(self.roots, entries, strict=True)
        ]
        for root, Y in squares:
            if (rho := root.rho(Y)) is None:
                return None
            x[root.places] = rho
        if (point := self.score(x, near.state)) is None:
            return None
        slopes = [root.slope(Y, point.gradient[root.places]).ravel() for root, Y in squares]
        gradient = np.concatenate([point.gradient[self.other], *slopes])
        flat = np.r_[point.flat[self.other], np.zeros(len(y) - len(kept), bool)]
        return replace(point, x=y, gradient=gradient, flat=flat, state=point)


def searched_covariances(problem: Problem, free: Mask) -> list[Unstructured]:
    parts = problem.penalty.nonlinear if problem.min_sp is None else []
    return [part for part in parts if isinstance(part, Unstructured) and free[part.owners].all()]


def beyond_singular(
    score: Objective,
    problem: Problem,
    free: Mask,
    found: Minimum,
    point: Point,
    curvatures: Array,
    bounds: tuple[Array, Array],
    control: Control,
) -> Minimum:
    """The minimum that was found, or a better one that is reached from `point`, where the score
    has those `curvatures`."""
    place, parts = np.cumsum(free) - 1, searched_covariances(problem, free)
    reached, roots = (
        [Root.of(part, at.state.fit, place[part.owners]) for part in parts]
        for at in (found.point, point)
    )
    variances = np.concatenate([root.variances for root in reached])
    if (
        not found.failure
        and NEARLY_SINGULAR < variances.min() <= variances.max() < NEARLY_UNPENALIZED
    ):
        return found
    other = np.setdiff1d(np.arange(len(point.x)), np.concatenate([r.places for r in roots]))
    objective = InRoots(score, roots, other)
    y = np.concatenate([point.x[other], *(root.start.ravel() for root in roots)])
    if (start := objective(y, replace(point, state=point))) is None:
        return found
    groups = np.concatenate([np.full(root.L.size, root.groups) for root in roots])
    lower, upper = (
        np.r_[x[other], np.full(len(groups), sign * np.inf)]
        for x, sign in zip(bounds, (-1, 1), strict=True)
    )
    B = np.diag(np.r_[curvatures[other], groups * point.unit])
    end = bfgs(objective, start, B, (lower, upper), control.tolerance, control.max_iterations)
    # Below the floor a precision is so large that rounding may have made the score seem lower.
    old, rounded = found.point, end.failure is None and variances.min() < FLOOR / 2
    slack = old.unit if rounded else old.noise if found.failure else -old.noise
    if end.point.value > old.value + slack:
        return found
    return Minimum(end.point.state, found.iterations + end.iterations, end.failure)
