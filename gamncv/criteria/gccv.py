"""GCCV: the deviance, corrected by degrees of freedom that allow for correlated errors.

With Z = W^½ X at the Fisher weights, the smoother of the standardized responses is A = Z P Z',
where P = (I + S)^-1 and I = Z'Z. If their errors have correlation C, and M = Z'C Z,

    tr[A C] = tr[P M],    tr[A C A'] = tr[P M P I].

So C enters only through M, which for least squares is found once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation import Correlation, gccv
from gamncv.families.exponential import Exponential
from gamncv.fitting.criterion import Criterion, Partials
from gamncv.fitting.information import information
from gamncv.fitting.linalg import Cholesky, symmetric
from gamncv.fitting.line import Stops
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk, cut
from gamncv.parts import Whole


@dataclass(frozen=True)
class Standardized:
    """Z at some coefficients. C couples all rows, so Z is taken a few columns at a time."""

    problem: Problem
    beta: Array
    C: Correlation
    memory: float

    def chunks(self) -> Iterator[tuple[slice, Chunk]]:
        pieces = self.problem.rows.pieces
        assert isinstance(pieces, Whole)
        for rows in cut(slice(0, self.C.n), pieces.part.chunk_rows):
            yield rows, Chunk(pieces.part, rows)

    @cached_property
    def weights(self) -> Array:
        """W and its slope in eta, (2, n)."""
        family, found = self.problem.family, np.empty((2, self.C.n))
        assert isinstance(family, Exponential)
        for rows, chunk in self.chunks():
            W, slope = family.fisher(chunk.eta(self.beta), np.zeros(0))
            found[0, rows], found[1, rows] = chunk.observed.w * W, chunk.observed.w * slope
        return found

    def products(self) -> Iterator[tuple[Array, Array]]:
        """Some columns, as a mask, and those of W^½ C Z."""
        p, root = len(self.beta), np.sqrt(self.weights[0])[:, None]
        block = np.arange(p) // max(1, int(self.memory / (32 * self.C.n)))  # four arrays at once
        for chosen in block == np.unique(block)[:, None]:
            Z = root * np.vstack([chunk.X.dense(0, chosen) for _, chunk in self.chunks()])
            yield chosen, root * self.C.times(Z)

    @cached_property
    def M(self) -> Array:
        M = np.zeros((len(self.beta),) * 2)
        for chosen, product in self.products():
            for rows, chunk in self.chunks():
                M[:, chosen] += chunk.X.parts[0].T @ product[rows]
        return symmetric(M)

    def through_weights(self, d_information: Array, d_M: Array) -> Array:
        """The gradient in beta of tr[d_information I] + tr[d_M M], for symmetric multipliers."""
        (W, slope), d_log_W = self.weights, np.zeros(self.C.n)
        for chosen, product in self.products():
            for rows, chunk in self.chunks():
                d_log_W[rows] += np.vecdot(chunk.X.times_matrix(d_M[:, chosen])[0], product[rows])
        d_W = d_log_W / np.where(W > 0, W, np.inf)
        total = np.zeros(len(self.beta))
        for rows, chunk in self.chunks():
            total += chunk.X.adjoint(slope[rows] * (d_W[rows] + chunk.X.diagonal(d_information)[0]))
        return total


@dataclass
class GCCV(Criterion):
    """n D / (n - gamma tau)², where the variant's `name` says how the two traces make tau."""

    name: str
    gamma: float
    C: Correlation
    memory: float
    _last: Standardized | None = None

    undefined_remedy = (
        "Given the correlation, the model leaves no degrees of freedom: use a smaller k or gamma."
    )

    def standardized(self, problem: Problem, fit: Fit) -> Standardized:
        last = self._last
        if last is None or not (problem.quadratic or last.beta is fit.beta):
            last = self._last = Standardized(problem, fit.beta, self.C, self.memory)
        return last

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        fisher = information(problem, fit)
        factor = fit.H if fisher is fit.at.hessian else Cholesky.of(fisher + fit.S)
        if factor is None:
            return None
        Z, P = self.standardized(problem, fit), factor.inverse
        F, Q = P @ fisher, P @ Z.M @ P
        traces = np.vdot(P, Z.M), np.vdot(Q, fisher)
        V = gccv(self.name, 2 * fit.at.value, problem.rows.n, *traces, self.gamma)
        unit = 2 * V.d_rss * problem.rough_scale(fit.at)

        d_S = -V.d_SC * Q - 2 * V.d_SCS * symmetric(F @ Q)  # from dP = -P (dI + dS) P
        d_rho, d_beta = fit.sp * problem.penalty.traces(d_S), np.zeros(len(P))
        if not problem.quadratic:
            d_beta = Z.through_weights(d_S + V.d_SCS * Q, V.d_SC * P + V.d_SCS * F @ P)
        return Partials(V.value, unit, loss=2 * V.d_rss, rho=d_rho, beta=d_beta)

    def sketch(
        self, problem: Problem, fit: Fit, theta: Array, V: Partials
    ) -> Callable[[Stops], Array]:
        M, fisher = self.standardized(problem, fit).M, fit.at.hessian

        def along(stops: Stops) -> Array:
            # Put P - U diag(f) U' for P in tr[P M P I], and expand.
            P, U, f = stops.line.H.inverse, stops.line.U, stops.f
            PM, MU = P @ M, M @ U
            linear = f @ (MU * (P @ (fisher @ U))).sum(axis=0)
            square = np.vecdot(f @ ((U.T @ MU) * stops.line.curvature), f)
            SCS = np.vdot(PM, fisher @ P) - 2 * linear + square
            D, n = 2 * stops.loss, problem.rows.n
            return gccv(self.name, D, n, stops.trace(M), SCS, self.gamma).value

        return along
