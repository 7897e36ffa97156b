"""GCV, UBRE and GCCV: the deviance D, corrected by the effective degrees of freedom tau."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation import Correlation, gccv
from gamncv.families.base import Values
from gamncv.families.exponential import Exponential
from gamncv.families.jet import Value
from gamncv.fit.criterion import Criterion, Partials, Surrogate
from gamncv.fit.newton import Fit, Problem, information
from gamncv.fit.rows import Chunk, cut
from gamncv.fit.surrogate import PathPoints
from gamncv.linalg.dense import DenseSymmetric
from gamncv.linalg.factorizations import symmetric
from gamncv.linalg.interface import Factor, Symmetric


def degrees_of_freedom(problem: Problem, fit: Fit) -> Partials | None:
    """tau = tr(P I), where P = (I + S)^-1, and its partial derivatives."""
    fisher, factor = _precision(problem, fit)
    if factor is None:
        return None
    P, PIP = factor.selected_inverse, factor.sandwich(fisher)
    d_rho, d_beta = -problem.penalty.traces(fit.sp, PIP), np.zeros(len(fit.beta))
    if not problem.quadratic:  # tau moves with the Fisher weights
        d_beta += problem.data.total(_edf_through_weights, problem.family, fit.beta, P - PIP)
    return Partials(P.trace_with(fisher), 1.0, rho=d_rho, beta=d_beta)


def _precision(problem: Problem, fit: Fit) -> tuple[Symmetric, Factor | None]:
    """I, and the factor of I + S."""
    fisher = information(problem, fit)
    return fisher, fit.H if fisher is fit.at.hessian else (fisher + fit.S).factor()


@dataclass(frozen=True)
class GCV(Criterion):
    """n D / (n - gamma tau)², where tau = tr((I + S)^-1 I) and I is the Fisher information."""

    gamma: float

    name = "GCV"
    undefined_remedy = "The model has as many degrees of freedom as rows: use a smaller k."

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        if (tau := degrees_of_freedom(problem, fit)) is None:
            return None
        value, d_D, d_tau = self.score(problem, 2 * fit.at.value, tau.value)
        unit = 2 * d_D * (problem.scale or problem.rough_scale(fit.at))
        return Partials(value, unit, loss=2 * d_D, rho=d_tau * tau.rho, beta=d_tau * tau.beta)

    def surrogate(self, problem: Problem, fit: Fit, theta: Array, V: Partials) -> Surrogate:
        return lambda path: self.score(problem, 2 * path.loss, path.trace(fit.at.hessian))[0]

    def score(self, problem: Problem, D: Value, tau: Value) -> tuple[Value, Value, Value]:
        """The score, and its derivatives in D and in tau."""
        n = problem.data.n
        left = np.where(n > self.gamma * tau, n - self.gamma * tau, np.nan)
        d_D = n / left**2
        return D * d_D, d_D, 2 * self.gamma * D * d_D / left


@dataclass(frozen=True)
class UBRE(GCV):
    """D / n + 2 gamma tau phi / n - phi, for a known scale phi."""

    name = "UBRE"

    def score(self, problem: Problem, D: Value, tau: Value) -> tuple[Value, Value, Value]:
        assert problem.scale is not None
        n, d_tau = problem.data.n, 2 * self.gamma * problem.scale / problem.data.n
        return D / n + d_tau * tau - problem.scale, 1 / n, d_tau


@dataclass(frozen=True)
class GACV(Criterion):
    """D / n + 2 gamma tau P / (n (n - gamma tau)), where P is Pearson's statistic."""

    gamma: float

    name = "GACV"
    undefined_remedy = GCV.undefined_remedy

    def partials(self, problem: Problem, fit: Fit, theta: Array) -> Partials | None:
        n, tau = problem.data.n, degrees_of_freedom(problem, fit)
        if tau is None or not (left := n - self.gamma * tau.value) > 0:
            return None
        P, d_P = problem.data.total(pearson, problem.family, fit.beta)
        of_P, of_tau = 2 * self.gamma * tau.value / (n * left), 2 * self.gamma * P / left**2
        unit, d_beta = 2 / n * problem.rough_scale(fit.at), of_P * d_P + of_tau * tau.beta
        return Partials(2 * fit.at.value / n + of_P * P, unit, 2 / n, of_tau * tau.rho, beta=d_beta)


def pearson(chunk: Chunk, family: Exponential, beta: Array) -> tuple[float, Array]:
    """The statistic, and its gradient."""

    def squares(y: Array, w: Array, eta: Values, theta: Values) -> Value:
        mu = family.mean(eta, theta)
        return w * (y - mu) ** 2 / family.V(mu, theta)

    found = chunk.expand(squares, chunk.eta(beta), np.zeros(0), order=1)
    return float(found.value.sum()), chunk.X.adjoint(found.g)


def _edf_through_weights(
    chunk: Chunk, family: Exponential, beta: Array, d_information: Symmetric
) -> Array:
    _, slope = family.fisher(chunk.eta(beta), np.zeros(0))
    return chunk.X.adjoint(chunk.w * slope * chunk.X.diagonal(d_information)[0])


# GCCV: the deviance, corrected by degrees of freedom that allow for correlated errors.
#
# With Z = W^½ X at the Fisher weights, the smoother of the standardized responses is A = Z P Z',
# where P = (I + S)^-1 and I = Z'Z. If their errors have correlation C, and M = Z'C Z,
#
#     tr[A C] = tr[P M],    tr[A C A'] = tr[P M P I].
#
# So C enters only through M, which for least squares is found once.


@dataclass(frozen=True)
class Standardized:
    """Z at some coefficients. C couples all rows, so Z is taken a few columns at a time."""

    problem: Problem
    beta: Array
    C: Correlation
    memory: float

    def chunks(self) -> Iterator[tuple[slice, Chunk]]:
        partition = self.problem.data.whole
        for rows in cut(slice(0, self.C.n), partition.chunk_rows):
            yield rows, partition.chunk(rows)

    @cached_property
    def weights(self) -> Array:
        """W and its slope in eta, (2, n)."""
        family, found = self.problem.family, np.empty((2, self.C.n))
        assert isinstance(family, Exponential)
        for rows, chunk in self.chunks():
            W, slope = family.fisher(chunk.eta(self.beta), np.zeros(0))
            found[0, rows], found[1, rows] = chunk.w * W, chunk.w * slope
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
                M[:, chosen] += chunk.X.adjoint(product[None, rows])
        return symmetric(M)

    def through_weights(self, d_information: Array, d_M: Array) -> Array:
        """The gradient in beta of tr[d_information I] + tr[d_M M], for symmetric multipliers."""
        (W, slope), d_log_W = self.weights, np.zeros(self.C.n)
        for chosen, product in self.products():
            for rows, chunk in self.chunks():
                d_log_W[rows] += np.vecdot(chunk.X.times(d_M[:, chosen])[0], product[rows])
        d_W = d_log_W / np.where(W > 0, W, np.inf)
        total = np.zeros(len(self.beta))
        for rows, chunk in self.chunks():
            total += chunk.X.adjoint(
                slope[rows] * (d_W[rows] + chunk.X.diagonal(DenseSymmetric(d_information))[0])
            )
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
        fisher, factor = _precision(problem, fit)
        if factor is None:
            return None
        # C ties all the rows together, so M is a full matrix whatever the model's structure.
        Z, P = self.standardized(problem, fit), factor.inverse_block(np.arange(len(fit.beta)))
        F, Q = P @ fisher, P @ Z.M @ P
        traces = np.vdot(P, Z.M), (Q @ fisher).trace()
        V = gccv(self.name, 2 * fit.at.value, problem.data.n, *traces, self.gamma)
        unit = 2 * V.d_rss * problem.rough_scale(fit.at)

        d_S = -V.d_SC * Q - 2 * V.d_SCS * symmetric(F @ Q)  # from dP = -P (dI + dS) P
        d_rho, d_beta = problem.penalty.traces(fit.sp, DenseSymmetric(d_S)), np.zeros(len(P))
        if not problem.quadratic:
            d_beta = Z.through_weights(d_S + V.d_SCS * Q, V.d_SC * P + V.d_SCS * F @ P)
        return Partials(V.value, unit, loss=2 * V.d_rss, rho=d_rho, beta=d_beta)

    def surrogate(self, problem: Problem, fit: Fit, theta: Array, V: Partials) -> Surrogate:
        M, fisher = self.standardized(problem, fit).M, fit.at.hessian

        def along(path: PathPoints) -> Array:
            # Put P - U diag(f) U' for P in tr[P M P I], and expand.
            P, U, f = path.of_sp.H.inverse_block(np.arange(len(M))), path.of_sp.U, path.f
            PM, MU = P @ M, M @ U
            linear = f @ (MU * (P @ (fisher @ U))).sum(axis=0)
            square = np.vecdot(f @ ((U.T @ MU) * path.of_sp.curvature), f)
            SCS = np.vdot(PM, fisher @ P) - 2 * linear + square
            D, n = 2 * path.loss, problem.data.n
            return gccv(self.name, D, n, path.trace(DenseSymmetric(M)), SCS, self.gamma).value

        return along
