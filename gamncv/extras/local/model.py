"""A local-linear model's terms, its data, its method and its fitted curves."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.control import Control
from gamncv.correlation import VARIANTS, as_correlation
from gamncv.criteria.methods import Method
from gamncv.data.table import Block
from gamncv.errors import DataError, FormulaError, GamError, NeighbourhoodError
from gamncv.extras.local.scores import (
    BandwidthSearch,
    Correlated,
    LocalCriterion,
    LocalGCCV,
    LocalGCV,
    LocalNCV,
    LocalUBRE,
    binned_covariance,
)
from gamncv.extras.local.smoother import (
    Additive,
    Axis,
    Backfitting,
    LocalFit,
    kernel_matrix,
    line_values,
    local_spread,
    multipliers,
)
from gamncv.families.exponential import Exponential
from gamncv.fit.model import check_response
from gamncv.fit.rows import Dataset, Partition
from gamncv.formula import OFFSET, RESPONSE, Design, Request, read
from gamncv.formula.expressions import literal
from gamncv.formula.parser import Call, Constant, Name, Node, is_call, label
from gamncv.io.schema import stored
from gamncv.linalg.factorizations import triangular_factor
from gamncv.nei import Neighbourhood, window
from gamncv.nei.automatic import Auto
from gamncv.nei.folds import as_neighbourhood
from gamncv.pilots.neighbourhoods import PILOT_CONTROL
from gamncv.runtime import require_memory


@stored("local term", "variable h")
@dataclass(frozen=True)
class Lo:
    variable: Node
    h: float | None

    @property
    def key(self) -> str:
        return label(self.variable)

    @property
    def label(self) -> str:
        return f"lo({self.key})"

    def column(self, design: Design) -> int:
        """Of its variable in the linear model."""
        variable = design.variables[self.key]
        if variable.levels or variable.width:
            raise DataError(
                f"{self.label} needs one number or date for each row, but {self.key!r} is a factor "
                "or a matrix. Write it without lo()."
            )
        return next(term.columns.start for term in design.terms if term.label == self.key)


def linearized(request: Request) -> tuple[Request, tuple[Lo, ...]]:
    formula = request.formulas[0]
    if len(request.formulas) > 1 or formula.smooths or not formula.intercept:
        raise FormulaError(
            "local_gam() takes one formula, with an intercept, lo() terms and any parametric "
            "ones. For s(), te() or several formulas, use gam()."
        )
    others, terms = [], list[Lo]()
    for product in formula.parametric:
        calls = [node for node in product if isinstance(node, Call) and is_call(node, "lo")]
        if calls and len(product) > 1:
            raise FormulaError(f"{calls[0]} cannot be part of an interaction. Use gam() and te().")
        terms += map(_read, calls)
        others += [product] * (not calls)
    lines = [(term.variable,) for term in terms]
    if not terms or len({*lines, *others}) < len(lines) + len(others):
        raise FormulaError(
            "The formula needs one or more lo() terms, as in 'y ~ lo(x)', each of a variable that "
            "is no other term. lo(x) includes the linear effect of x."
        )
    return replace(request, formulas=[replace(formula, parametric=(*lines, *others))]), tuple(terms)


def _read(call: Call) -> Lo:
    options = dict(call.keywords)
    if len(call.arguments) != 1 or isinstance(call.arguments[0], Constant) or set(options) - {"h"}:
        raise FormulaError(
            f"{call} is not understood. Write lo(x), or lo(x, h=0.2) to fix the bandwidth in the "
            "units of x. For a surface, use gam()."
        )
    h = literal(options["h"]) if options else None
    if h is not None and (isinstance(h, bool) or not isinstance(h, Real) or not float(h) > 0):
        raise FormulaError(f"In {call}, h must be a positive number, or Inf for a straight line.")
    return Lo(call.arguments[0], None if h is None else float(h))


def require_identifiable(X: Array, names: tuple[str, ...]) -> None:
    """The first column is the intercept."""
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)
    new = np.abs(triangular_factor(centred).diagonal())
    if len(X) <= X.shape[1]:
        raise DataError(f"{len(X)} rows are too few for {X.shape[1]} columns. Use fewer terms.")
    if (lost := new <= 1e-7 * np.linalg.norm(centred, axis=0) + 1e-14 * np.abs(X[0, 1:])).any():
        raise DataError(
            f"{names[1 + lost.argmax()]} is constant, or can be made from earlier terms, so "
            "backfitting has no single answer. Remove it from the formula."
        )


LOPSIDED = 25.0
"""A window whose data lie five of their standard deviations to one side gives a wild line."""
BLOCK = 2000


@stored(
    "local curve",
    "origin span kernel h nodes exact least_weight=floor sums=binned mean=level errors=wiggle",
)
@dataclass(frozen=True)
class LocalCurve:
    """Like its axis, it measures positions and h from `origin` in units of `span`."""

    origin: float
    span: float
    kernel: str
    h: float
    nodes: Array
    exact: bool
    floor: float
    binned: Array
    """The summands of t and u at each node."""
    level: float
    """The mean of the uncentred smooth, which belongs to the intercept."""
    wiggle: Array
    """At each node: the variance of the smooth less its straight line, and its squared bias."""

    @classmethod
    def of(cls, fit: LocalFit, k: int, kernel: str, scale: float, C: Correlated | None) -> Self:
        """The bias is the paper's plug-in estimate: what smoothing the smooth again does to it."""
        system, smoother = fit.system, fit.system.smoothers[k]
        axis, w, partial = smoother.axis, smoother.w, fit.F[1 + k] + fit.residuals
        f = smoother.at_nodes(partial)
        bias = smoother.at_nodes(axis.B @ f) - f
        G = smoother.node_matrix()
        G -= smoother.straight_part()
        if not system.lone:
            G -= (axis.bins @ w / w.sum()) @ G
            bias -= system.mean(axis.B @ bias)
        GM = G @ (axis.gram(w) if C is None else binned_covariance(smoother, C))
        return cls(
            *(axis.origin, axis.span, kernel, fit.h[k] / axis.span, axis.nodes, axis.exact),
            floor=axis.floor,
            binned=axis.bins @ smoother.summands(partial),
            level=system.mean(axis.B @ f),
            wiggle=scale * np.maximum(np.vecdot(GM, G), 0) + bias**2,
        )

    def __call__(self, values: Array) -> Array:
        """Across gaps in the data it is interpolated, and beyond them the end lines go on."""
        x, again = np.unique((values - self.origin) / self.span, return_inverse=True)
        nodes, sums = self.nodes, self._sums(self.nodes)
        f = np.interp(x, nodes, line_values(sums, nodes))
        if self.exact:
            local = self._sums(x)
            mean, variance = local_spread(local)
            f = np.where((x - mean) ** 2 < LOPSIDED * variance, line_values(local, x), f)
        for end, beyond in (0, x < nodes[0]), (-1, x > nodes[-1]):
            f[beyond] = line_values(sums[[end]], x[beyond])
        return f[again] - self.level

    def variance(self, values: Array) -> Array:
        """Beyond the data, the error of the end line's slope grows with the distance."""
        x, nodes = (values - self.origin) / self.span, self.nodes
        variance = np.interp(x, nodes, self.wiggle)
        for end, beyond in (0, x < nodes[0]), (-1, x > nodes[-1]):
            t = self._sums(nodes[[end]])
            b, at_end = (multipliers(t, at)[:, 1] for at in (x[beyond], nodes[[end]]))
            size, spread = t[:, 0], local_spread(t)[1]
            variance[beyond] *= (1 + (b * size) ** 2 * spread) / (1 + (at_end * size) ** 2 * spread)
        return variance

    def _sums(self, x: Array) -> Array:
        blocks = np.split(x, range(BLOCK, len(x), BLOCK))
        weights = (kernel_matrix(self.kernel, self.h, at, self.nodes, self.floor) for at in blocks)
        return np.vstack([K @ self.binned for K in weights])


# The linear predictor of a local-linear fit, its terms, and their variances.
#
# Variances follow Hastie's rule for backfitting: the straight parts of all terms have the
# covariance of the linear model, and the rest of each term that of its smoother alone.


@stored("local model", "design terms curves coefficients=beta centre covariance=V scale")
@dataclass(frozen=True)
class LocalPredictor:
    design: Design
    """The linear model."""
    terms: tuple[Lo, ...]
    curves: tuple[LocalCurve, ...]
    beta: Array
    """Zero in the columns of the lo() terms."""
    centre: Array
    """The weighted mean of each column, but zero for the intercept."""
    V: Array
    """The covariance of the linear model's coefficients, with its columns centred."""
    scale: float

    @classmethod
    def of(
        cls,
        design: Design,
        terms: tuple[Lo, ...],
        X: Array,
        fit: LocalFit,
        kernel: str,
        scale: float,
        C: Correlated | None,
    ) -> Self:
        system, beta = fit.system, np.zeros(X.shape[1])
        beta[parametric_columns(design, terms)] = system.projection @ fit.F[0]
        centre = np.r_[0, system.w @ X[:, 1:] / system.w.sum()]
        root = (Backfitting(X - centre, (), system.w).projection / np.sqrt(system.w)).T
        V = scale * root.T @ (root if C is None else C.times(root))
        curves = (LocalCurve.of(fit, k, kernel, scale, C) for k in range(len(terms)))
        return cls(design, terms, tuple(curves), beta, centre, V, scale)

    @property
    def labels(self) -> dict[str, str]:
        """What each of the design's terms is called, but the intercept."""
        plain = {term.label: term.label for term in self.design.terms if term.variables}
        return plain | {term.key: term.label for term in self.terms}

    def link(self, block: Block) -> tuple[Array, Array]:
        """eta and its variance."""
        X = self.design.matrix(block)
        eta, variance = X @ self.beta + block[OFFSET][:, 0], _quadratic(X - self.centre, self.V)
        for term, curve in zip(self.terms, self.curves, strict=True):
            eta += curve(block[term.key])
            variance += curve.variance(block[term.key])
        return eta, variance

    def term(self, key: str, block: Block) -> tuple[Array, Array]:
        """One of the design's terms, and its variance."""
        term = next(term for term in self.design.terms if term.label == key)
        X, j = self.design.term_matrix(term, block), term.columns
        for lo, curve in zip(self.terms, self.curves, strict=True):
            if lo.key == key:
                straight = _quadratic(X - self.centre[j], self.V[j, j])
                return curve(block[key]), straight + curve.variance(block[key])
        return X @ self.beta[j], _quadratic(X, self.V[j, j])

    def standard_errors(self) -> Array:
        """Of `beta`."""
        rows = np.eye(len(self.beta))
        rows[0, self.parametric] -= self.centre[self.parametric]
        return np.sqrt(_quadratic(rows, self.V))

    @property
    def parametric(self) -> Index:
        return parametric_columns(self.design, self.terms)


def parametric_columns(design: Design, terms: tuple[Lo, ...]) -> Index:
    return np.setdiff1d(np.arange(len(design.names)), [term.column(design) for term in terms])


def _quadratic(X: Array, V: Array) -> Array:
    return np.maximum(np.vecdot(X @ V, X), 0)


@dataclass(frozen=True)
class LocalProblem:
    design: Design
    """Of the linear model."""
    terms: tuple[Lo, ...]
    data: Dataset
    nei: Neighbourhood
    X: Array
    """The linear model's columns, at the rows that take part."""
    model: Additive

    @classmethod
    def of(
        cls,
        request: Request,
        terms: tuple[Lo, ...],
        frame: pd.DataFrame,
        family: Exponential,
        kernel: str,
        nei: Neighbourhood,
        control: Control,
    ) -> Self:
        design, sample = read(
            request,
            frame,
            also=nei.columns,
            check=partial(check_response, family, request.predictors),
        )
        family = family.adapted(sample.columns[RESPONSE])
        partition = Partition.of(sample, family, nei.resolve(frame, sample.complete))
        rows, parametric = partition.weighted, parametric_columns(design, terms)
        require_memory(
            f"The {len(design.names):,} columns of a local model are dense, and",
            4 * 8 * sample.n * len(design.names),
            "Use gam(), which keeps a factor's columns sparse.",
        )
        X = design.matrix(sample.rows(rows))
        require_identifiable(X, design.names)
        axes = tuple(Axis.of(X[:, term.column(design)]) for term in terms)
        for term, axis in zip(terms, axes, strict=True):
            if len(axis.nodes) < 3:
                raise DataError(f"{term.key!r} has only two values. Write it without lo().")
        model = Additive(
            *(family, partition.chunk(rows), partition.offset[0, rows], X[:, parametric]),
            *(axes, kernel, control.max_newton),
        )
        return cls(design, terms, Dataset.in_memory(partition), nei, X, model)

    def first_bandwidths(self, start: Any) -> Array:
        h = np.array([axis.span * axis.x.std(ddof=1) for axis in self.model.axes])
        try:
            h[:] = h if start is None else start
        except (TypeError, ValueError, OverflowError):
            h[:] = np.nan
        if not (h > 0).all():
            raise GamError(f"start must be one positive number, or {len(h)} of them: {start!r}.")
        h = np.maximum(h, [axis.narrowest for axis in self.model.axes])
        return np.array([term.h or first for term, first in zip(self.terms, h, strict=True)])


NAMES = ("GCV", "GCCV", *VARIANTS, "FCCV", "NCV")
FAR = 3
"""Rows on either side that far casting leaves out, as Carmack et al. (2009) advise."""
PILOT_WIDTH = 12


@dataclass(frozen=True)
class LocalMethod:
    name: str
    gamma: float
    correlation: Any
    nei: Any

    @classmethod
    def of(cls, name: Any, gamma: float, correlation: Any, nei: Any) -> Self:
        if not isinstance(name, str) or name.upper() not in NAMES:
            raise GamError(f"local_gam() has no method {name!r}. Use one of: {', '.join(NAMES)}.")
        far = name.upper() == "FCCV"
        method = Method("NCV" if far else name, gamma)
        method.require_correlation(correlation is not None)
        if method.cross_validates and gamma != 1:
            raise GamError(f"In local_gam(), gamma applies to GCV and GCCV, not to {name}.")
        if nei is not None and not method.cross_validates:
            raise GamError(f"In local_gam(), {name} does not use nei=. Add method='NCV'.")
        if isinstance(nei, Auto):
            raise NeighbourhoodError(
                f"{nei!r} needs a spline model. Fit one with gam(), and pass on that fit.nei."
            )
        return cls("FCCV" if far else method.name, gamma, correlation, nei)

    def neighbourhood(self, terms: tuple[Lo, ...]) -> Neighbourhood:
        """Far casting runs along the covariate, if there is just one, and else in row order."""
        if self.name != "FCCV" or self.nei is not None:
            return as_neighbourhood(self.nei)
        alone = len(terms) == 1 and isinstance(terms[0].variable, Name)
        return window(FAR, along=terms[0].key if alone else None)

    def criterion(self, problem: LocalProblem) -> LocalCriterion:
        if self.name == "GCV":
            return (LocalUBRE if problem.model.family.known_scale else LocalGCV)(self.gamma)
        if self.name in VARIANTS:
            used = problem.data.whole.used
            C = as_correlation(self.correlation, used, lambda: _pilot_residuals(problem))
            return LocalGCCV(self.name, self.gamma, C)
        folds = problem.data.whole.in_fit.folds
        return LocalNCV(
            problem.model, folds, 1 / len(folds.predict_rows) if self.name == "FCCV" else 1
        )


def _pilot_residuals(problem: LocalProblem) -> Array:
    """Of a fit whose wide neighbourhoods keep it from following the noise."""
    model, n = problem.model, len(problem.X)
    folds = window(min(PILOT_WIDTH, n // 16)).resolve(pd.DataFrame(index=range(n)))
    search = BandwidthSearch(
        model, LocalNCV(model, folds), np.ones(len(model.axes), bool), PILOT_CONTROL
    )
    fit = search.run(problem.first_bandwidths(None))[0].fit
    return np.sqrt(fit.system.w) * fit.residuals
