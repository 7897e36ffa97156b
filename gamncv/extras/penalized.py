"""Penalized fits from matrices, linear and non-linear, with linear constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space

from gamncv.arrays import Array
from gamncv.control import Control, as_control
from gamncv.criteria.methods import Method
from gamncv.data.frames import as_series
from gamncv.errors import (
    ConvergenceWarning,
    DataError,
    FitError,
    GamError,
    brief,
    without_numpy_warnings,
)
from gamncv.families import Family
from gamncv.families.lookup import as_family
from gamncv.inference.estimate import Estimate
from gamncv.inference.fit import fit_model, with_warnings
from gamncv.inference.quantity import critical_value
from gamncv.io import FilePath, save
from gamncv.io.schema import stored
from gamncv.linalg.constraints import Constraints
from gamncv.linalg.factorizations import Cholesky, penalty_rank, symmetric
from gamncv.pilots import run_pilots
from gamncv.results.saving import to_save
from gamncv.results.summary import Summary, summarize
from gamncv.results.term_estimates import NUMBERS
from gamncv.results.tests import coefficient_table
from gamncv.runtime import show_progress
from gamncv.specify import as_sp, specify

ROUNDING = 1e-10
"""Of a matrix's largest entry: the asymmetry, or the negative eigenvalue, that is overlooked."""


def numbers(given: Any, name: str, shape: tuple[int | None, ...], gaps: bool = False) -> Array:
    """A copy, of this shape, in which None stands for any positive length."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        values = np.array(given.toarray() if sparse.issparse(given) else given, float)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{name} must be an array of real numbers, not {brief(given)}.") from None
    fits = all(n == (wanted or max(n, 1)) for n, wanted in zip(values.shape, shape, strict=False))
    if values.ndim != len(shape) or not fits:
        wanted = " x ".join("any" if n is None else str(n) for n in shape)
        raise DataError(f"{name} has shape {values.shape}. Give it the shape {wanted}.")
    if (np.isinf(values) if gaps else ~np.isfinite(values)).any():
        raise DataError(f"{name} has {'' if gaps else 'missing or '}infinite values. Replace them.")
    return values


def dimensions(given: Any) -> int:
    """Of an array. Rows of unequal lengths count as two, and `numbers` then refuses them."""
    try:
        return np.ndim(given)
    except ValueError:
        return 2


def read_penalties(given: Any, p: int) -> dict[str, Array]:
    """By label, each as a p x p matrix."""
    if sparse.issparse(given) or getattr(given, "ndim", None) == 2:
        given = [given]
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        given = {f"S{j + 1}": S for j, S in enumerate(given)}
    if not isinstance(given, Mapping):
        raise GamError(
            "penalties must be a list or a dict of matrices, or of (columns, matrix), not "
            f"{brief(given)}."
        )
    return {str(label): _penalty(S, f"The penalty {label}", p) for label, S in given.items()}


def _penalty(given: Any, name: str, p: int) -> Array:
    columns = np.arange(p)
    if isinstance(given, tuple) and len(given) == 2 and dimensions(given[1]) == 2:
        try:
            columns, given = columns[given[0]].reshape(-1), given[1]
        except (IndexError, TypeError, ValueError):
            columns = columns[:0]
        if not len(columns):
            raise GamError(f"{name} needs a slice or a list of columns below {p}.")
    block, S = numbers(given, name, (len(columns),) * 2), np.zeros((p, p))
    S[np.ix_(columns, columns)] = block
    if penalty_rank(S, ROUNDING) is None:
        raise GamError(
            f"{name} is zero, asymmetric or has a negative eigenvalue. Give D.T @ D, where the "
            "rows of D are the contrasts to shrink."
        )
    return symmetric(S)


def read_constraints(given: Any, name: str, p: int) -> tuple[Array, Array]:
    """A matrix and its right side, from such a pair or, for a side of zero, the matrix alone."""
    if given is None:
        return np.zeros((0, p)), np.zeros(0)
    A, b = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    A = numbers([A] if dimensions(A) == 1 else A, f"The matrix of {name}=", (None, p))
    b = numbers([b] * len(A) if dimensions(b) == 0 else b, f"The right side of {name}=", (len(A),))
    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1
    return A / lengths[:, None], b / lengths


def weight_root(W: Any, n: int) -> Array:
    """R such that R'R = W."""
    W = numbers(W, "The weight matrix", (n, n))
    factor = Cholesky.of(W) if np.abs(W - W.T).max() <= 1e-8 * np.abs(W).max() else None
    if factor is None:
        raise DataError(
            "The weight matrix must be symmetric and positive definite. Give the inverse of the "
            "responses' covariance, up to a factor."
        )
    return factor.R


CONTRADICTION = "No coefficients satisfy all the constraints. Look for two that contradict."
ZERO = 1e-9


@stored("equalities", "origin null_space=Z pinned")
@dataclass(frozen=True)
class Reduction:
    """beta = origin + Z gamma satisfies C beta = c for every gamma.

    The penalty on beta is that on gamma, plus a constant, only if each Z'S origin is zero. Where
    no origin does that, the origin becomes a last column of Z, whose coefficient is `pinned` at 1.
    """

    origin: Array
    Z: Array
    pinned: bool = False

    @classmethod
    def of(cls, C: Array, c: Array, penalties: Mapping[str, Array]) -> Self:
        p = C.shape[1]
        if not len(C):
            return cls(np.zeros(p), np.eye(p))
        origin, Z = np.linalg.lstsq(C, c, rcond=ZERO)[0], null_space(C, rcond=ZERO)
        if np.abs(C @ origin - c).max() > 1e-7 * np.abs(c).max():
            raise FitError(CONTRADICTION)
        if not Z.shape[1]:
            raise FitError("The equalities fix every coefficient, so there is nothing to fit.")
        if not (c.any() and penalties):
            return cls(origin, Z)
        pulls = np.vstack([Z.T @ S / np.abs(S).max() for S in penalties.values()])
        quiet = origin - Z @ np.linalg.lstsq(pulls @ Z, pulls @ origin, rcond=1e-13)[0]
        if np.abs(pulls @ quiet).max() < 1e-11 * np.abs(origin).max():
            return cls(quiet, Z)
        return cls(np.zeros(p), np.column_stack([Z, origin]), pinned=True)

    def penalty(self, label: str, S: Array) -> Array:
        """Without the rounding errors that would pass for rank."""
        values, vectors = np.linalg.eigh(self.Z.T @ S @ self.Z)
        kept = values > 10 * len(S) * np.finfo(float).eps * max(np.abs(S).max(), values[-1])
        if not kept.any():
            raise FitError(f"The equalities leave the penalty {label} nothing to do. Remove it.")
        root = vectors[:, kept] * np.sqrt(values[kept])
        return root @ root.T

    def inequalities(self, A: Array, b: Array) -> Constraints | None:
        """On gamma, for A beta >= b."""
        rows, sides = A @ self.Z, b - A @ self.origin
        settled = np.linalg.norm(rows, axis=1) < ZERO
        if (sides[settled] > ZERO * (np.abs(b).max(initial=0) + np.abs(self.origin).max())).any():
            raise FitError(CONTRADICTION)
        rows, sides = rows[~settled], sides[~settled]
        if self.pinned:
            last = np.eye(self.Z.shape[1])[-1]
            rows, sides = np.vstack([rows, last, -last]), np.r_[sides, 1, -1]
        return Constraints(rows, sides) if len(rows) else None

    def root(self, root: Array) -> Array:
        """Of beta's covariance, from that of gamma's."""
        if self.pinned:
            root = root - np.outer(root @ root[-1], root[-1]) / (root[-1] @ root[-1])
        return self.Z @ root


@dataclass(frozen=True)
class Ridge:
    y: pd.Series
    family: Family
    method: Method
    control: Control
    penalties: dict[str, Array]
    sp: Array
    equalities: tuple[Array, Array]
    inequalities: tuple[Array, Array]
    reduction: Reduction
    weights: Array | None
    root: Array | None
    """Of a weight matrix. Rows are multiplied by it, which makes them independent."""
    nei: Any
    correlation: Any
    scale: float | None

    @classmethod
    def of(
        cls,
        y: Any,
        p: int,
        penalties: Any,
        *,
        family: str | Family = "gaussian",
        method: str = "GCV",
        nei: Any = None,
        weights: Any = None,
        equality: Any = None,
        inequality: Any = None,
        sp: Any = None,
        gamma: float = 1.0,
        scale: float | None = None,
        correlation: Any = None,
        control: Any = None,
        **unknown: Any,
    ) -> Self:
        if unknown:
            raise GamError(f"There is no argument {min(unknown)!r}. See help(penalized_fit).")
        y, family, how = as_series(y, "y"), as_family(family), Method.of(method, gamma)
        if family.K > 1:
            raise GamError(f"The {family.name} family has several predictors. Fit it with gam().")
        root = None
        if dimensions(weights) == 2:
            if not family.quadratic or nei is not None or correlation is not None:
                raise GamError(
                    "A weight matrix mixes the rows, so it suits least squares alone, without "
                    "nei= or correlation=. Give one weight for each row."
                )
            numbers(y, "With a weight matrix, y", (None,))
            root, weights = weight_root(weights, len(y)), None
        elif weights is not None:
            weights = numbers(weights, "weights", (len(y),), gaps=True)

        S = read_penalties(penalties, p)
        equalities = read_constraints(equality, "equality", p)
        inequalities = read_constraints(inequality, "inequality", p)
        reduction = Reduction.of(*equalities, S)
        if reduction.pinned and how.marginal:
            raise GamError(
                f"These equalities set the penalties against each other, and {how.name} cannot "
                "integrate over what is left. Use method='GCV' or 'NCV'."
            )
        return cls(
            y=y,
            family=family,
            method=how,
            control=as_control(control),
            penalties=S,
            sp=as_sp(sp, list(S), [-1] * len(S)),
            equalities=equalities,
            inequalities=inequalities,
            reduction=reduction,
            weights=weights,
            root=root,
            nei=nei,
            correlation=correlation,
            scale=scale,
        )

    def estimate(self, X: Array, offset: Array, sp: Array) -> Estimate:
        """Of the reduced coefficients, in the model whose predictor is X beta + offset."""
        if len(X) != len(self.y):
            raise DataError(f"X has {len(X):,} rows but y has {len(self.y):,}. Make them match.")
        reduction, y = self.reduction, self.y.array
        X, offset = X @ reduction.Z, offset + X @ reduction.origin
        if self.root is not None:
            X = numbers(X, "With a weight matrix, X", X.shape)
            X, y, offset = (self.root @ np.asarray(M, float) for M in (X, y, offset))
        S = [reduction.penalty(label, S) for label, S in self.penalties.items()]
        with show_progress(self.control.progress):
            given = specify(
                *("y ~ 0 + X", {"y": y, "X": X}, self.family, self.method, self.nei, self.control),
                weights=self.weights,
                offset=offset,
                sp=sp,
                scale=self.scale,
                paraPen={"X": S} if S else None,
                correlation=self.correlation,
            )
            given = given._replace(
                model=replace(given.model, constraints=reduction.inequalities(*self.inequalities))
            )
            model, method, _ = run_pilots(given, self.control)
            return fit_model(model, method, self.control)

    def coefficients(self, estimate: Estimate) -> Array:
        return self.reduction.origin + self.reduction.Z @ estimate.beta

    def objective(self, estimate: Estimate, beta: Array, eta: Array) -> float:
        """The penalized loss of any coefficients and predictors, with the estimate's sp."""
        partition, sp = estimate.model.data.whole, estimate.optimum.fit.sp
        eta = (eta if self.root is None else self.root @ eta)[partition.table.complete]
        rows, eta = partition.chunk(partition.weighted), eta[partition.weighted]
        with np.errstate(all="ignore"):
            loss = rows.w @ estimate.model.family.loss(rows.y, [eta], estimate.theta)
        return float(loss + sp @ np.array([beta @ S @ beta for S in self.penalties.values()]) / 2)

    def satisfies(self, beta: Array) -> bool:
        (C, c), (A, b) = self.equalities, self.inequalities
        violations = np.r_[np.abs(C @ beta - c), b - A @ beta]
        return bool((violations <= 1e-8 * np.abs(beta).max()).all())


@stored(
    "penalized fit",
    "fit=_estimate equalities=_reduction sp_labels=_labels predictor=_eta linear=_linear",
    fit=True,
)
@without_numpy_warnings
@dataclass(frozen=True, repr=False, eq=False)
class PenalizedFit:
    """What `penalized_fit()` and `nonlinear_fit()` return.

    >>> import numpy as np
    >>> from gamncv import penalized_fit
    >>> fit = penalized_fit(np.eye(3), [2.0, 4.0, 6.0], [np.eye(3)], sp=[1])
    >>> fit.coef.round(6).tolist(), round(fit.edf, 6)
    ([1.0, 2.0, 3.0], 1.5)
    """

    _estimate: Estimate
    _reduction: Reduction
    _labels: tuple[str, ...]
    _eta: Array
    _linear: bool

    @classmethod
    def of(cls, ridge: Ridge, estimate: Estimate, eta: Array, linear: bool = True) -> Self:
        return cls(estimate, ridge.reduction, tuple(ridge.penalties), eta, linear)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<PenalizedFit of {len(self.coef)} coefficients: edf {self.edf:.2f}{state}>"

    @property
    def coef(self) -> Array:
        """The coefficients."""
        return self._reduction.origin + self._reduction.Z @ self._estimate.beta

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters, by the penalties' keys or as S1, S2 and so on."""
        return pd.Series(self._estimate.optimum.fit.sp, list(self._labels), name="sp", copy=True)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self._estimate.posterior.edf.sum())

    @property
    def score(self) -> float:
        """The criterion's value."""
        return float(self._estimate.optimum.score)

    @property
    def scale(self) -> float:
        """For least squares, the variance of a row of unit weight."""
        return float(self._estimate.posterior.scale)

    @property
    def converged(self) -> bool:
        """Whether every search reached its optimum."""
        return self._estimate.optimum.failure is None

    @property
    def fitted(self) -> Array:
        """On the response scale, one for each row."""
        return self._mean(self._eta.copy())

    def vcov(self, kind: str | None = None) -> Array:
        """Give the covariance matrix of the coefficients.

        Parameters
        ----------
        kind : str, optional
            Any that `GAM.vcov` takes.

        Returns
        -------
        numpy.ndarray
            A row and a column for each coefficient.
        """
        root = self._root(kind)
        return root @ root.T

    def predict(self, X: Any, offset: Any = 0.0) -> Array:
        """Predict the mean response at new rows of the model matrix.

        Parameters
        ----------
        X : array
            The new rows.
        offset : float or array, default 0.0
            Their offsets.

        Returns
        -------
        numpy.ndarray
            A mean for each row.
        """
        if not self._linear:
            raise GamError("A non-linear fit has no model matrix. Call your model on fit.coef.")
        X = numbers(X, "X", (None, len(self.coef)), gaps=True)
        offset = [offset] * len(X) if np.ndim(offset) == 0 else offset
        return self._mean(X @ self.coef + numbers(offset, "offset", (len(X),), gaps=True))

    def band(self, A: Any, level: float = 0.95) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients, such as a function on a grid.

        Parameters
        ----------
        A : array
            A row for each combination, and a column for each coefficient.
        level : float, default 0.95
            The coverage of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            The columns `estimate`, `se`, `lower` and `upper`.
        """
        A = numbers(A, "A", (None, len(self.coef)))
        fit, se = A @ self.coef, np.linalg.norm(A @ self._root(), axis=1)
        margin = critical_value(level) * se
        return pd.DataFrame(np.column_stack([fit, se, fit - margin, fit + margin]), columns=NUMBERS)

    def summary(self) -> Summary:
        """The coefficients, and how the fit was reached."""
        inner, names = summarize(self._estimate), [f"b[{j}]" for j in range(len(self.coef))]
        se = np.linalg.norm(self._root(), axis=1)
        se[se < 1e-10 * se.max()] = np.nan  # an equality fixes that coefficient
        head = [fact for fact in inner._head if fact[0] != "Formula"]
        head += [("Penalty", f"{label}, with sp = {sp:.4g}") for label, sp in self.sp.items()]
        table = coefficient_table(self.coef, se, names, self._estimate.posterior.test_df)
        return replace(inner, parametric=table, _head=head)

    def save(self, path: FilePath) -> None:
        """Write the fit to a file for `load`, with the model matrix and the response.

        Parameters
        ----------
        path : str or path
            The file.
        """
        save(replace(self, _estimate=to_save(self._estimate, rows=True)), path)

    def _root(self, kind: str | None = None) -> Array:
        return self._reduction.root(self._estimate.root(kind))

    def _mean(self, eta: Array) -> Array:
        return np.asarray(self._estimate.model.family.mean([eta], self._estimate.theta))


@without_numpy_warnings
def penalized_fit(
    X: Any, y: Any, penalties: Any, *, offset: Any = None, **options: Any
) -> PenalizedFit:
    """Fit a penalized regression from its matrices, estimating the smoothing parameters.

    The coefficients b minimize (y - X b)' W (y - X b) + sum(sp_j b' S_j b).

    Parameters
    ----------
    X : array
        The model matrix, with any intercept among its columns. Rows with gaps are left out.
    y : array
        The response.
    penalties : list or dict
        The matrices S_j. Each is p x p, or a pair (columns, S) for a smaller matrix that acts on a
        slice or a list of the columns.
    offset : array, optional
        A value for each row that is added to X b.
    **options
        `weights` has a value for each row, or is the n x n matrix W. `equality` is a pair (C, c)
        for the constraints C b = c, or C alone for C b = 0, and `inequality` is a pair (A, a) for A
        b >= a. `method` is "GCV" by default. `family` may be any with one linear predictor, whose
        deviance then replaces the sum of squares. `nei`, `sp`, `gamma`, `scale`, `correlation` and
        `control` are as in `gam`, in terms of the order of the rows.

    Returns
    -------
    PenalizedFit
        The fitted model.

    See Also
    --------
    nonlinear_fit : The same for a model that is not linear in b.

    Examples
    --------
    >>> import numpy as np
    >>> from gamncv import penalized_fit
    >>> D = np.diff(np.eye(6), 2, axis=0)
    >>> y = [1.0, 3.0, 2.0, 5.0, 4.0, 7.0]
    >>> fit = penalized_fit(np.eye(6), y, [D.T @ D], equality=(np.eye(6)[0], 0))
    >>> bool(abs(fit.coef[0]) < 1e-12), fit.converged
    (True, True)
    """
    X = numbers(X, "X", (None, None), gaps=True)
    offset = np.zeros(len(X)) if offset is None else numbers(offset, "offset", (len(X),), gaps=True)
    ridge = Ridge.of(y, X.shape[1], penalties, **options)
    estimate = with_warnings(ridge.estimate(X, offset, ridge.sp))
    return PenalizedFit.of(ridge, estimate, X @ ridge.coefficients(estimate) + offset)


SETTLED = 1e-5
"""The squared length, in standard errors, of a step that ends the iteration."""
MAX_HALVINGS = 30
DIFFERENCE = 6e-6
"""The cube root of the rounding error, which balances it with that of a central difference."""


@without_numpy_warnings
def nonlinear_fit(
    model: Callable[[Array], Any],
    y: Any,
    penalties: Any,
    start: Any,
    *,
    jacobian: Callable[[Array], Any] | None = None,
    **options: Any,
) -> PenalizedFit:
    """Fit y = model(b) + noise, where b holds the coefficients of unknown smooth functions.

    Each step estimates the smoothing parameters on the model as linearized at the current b (Wood
    2000, section 2). The degrees of freedom and the bands are those of the last linearization.

    Parameters
    ----------
    model : callable
        A function from b to one value for each row: the mean, or a family's linear predictor. It
        may return NaN for a b that makes no sense.
    y : array
        The response.
    penalties : list or dict
        The penalty matrices, as in `penalized_fit`.
    start : array
        A first b, which satisfies any constraints.
    jacobian : callable, optional
        A function from b to the n x p derivatives of `model`. By default they are found by finite
        differences.
    **options
        Any other argument of `penalized_fit`.

    Returns
    -------
    PenalizedFit
        The fitted model.

    See Also
    --------
    penalized_fit : The same for a linear model.

    Examples
    --------
    >>> import numpy as np
    >>> from gamncv import nonlinear_fit
    >>> t = np.linspace(0, 4, 30)
    >>> y = 2 * np.exp(-0.5 * t) + 0.01 * np.sin(20 * t)
    >>> nonlinear_fit(lambda b: b[0] * np.exp(-b[1] * t), y, [], [1, 1]).coef.round(1).tolist()
    [2.0, 0.5]
    """
    if not callable(model) or not (jacobian is None or callable(jacobian)):
        raise GamError("model and jacobian must be functions of the coefficients.")
    beta = numbers(start, "start", (None,))
    ridge = Ridge.of(y, len(beta), penalties, **options)
    if not ridge.satisfies(beta):
        raise GamError("start does not satisfy the constraints. Give coefficients that do.")
    f = Function(model, jacobian, len(ridge.y), np.where(beta != 0, np.abs(beta), 1.0))
    try:
        first = f(beta)
    except GamError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise GamError(
            f"model(start) raised {type(error).__name__}: {error}. It is given one array, here of "
            f"the {len(beta)} coefficients in start."
        ) from error
    numbers(first, "model(start)", (f.n,))

    estimate, steps, failure = _iterate(ridge, f, beta)
    optimum = replace(estimate.optimum, iterations=steps)
    estimate.optimum = replace(optimum, failure=failure or optimum.failure)
    if failure:
        text = f"The fit did not converge: {failure}. Try another start, or check the Jacobian."
        estimate.warnings.append((text, ConvergenceWarning))
    eta = f(ridge.coefficients(estimate))
    return PenalizedFit.of(ridge, with_warnings(estimate), eta, linear=False)


@dataclass(frozen=True)
class Function:
    """The user's model. It gets copies, so that it cannot change the coefficients."""

    model: Callable[[Array], Any]
    jacobian: Callable[[Array], Any] | None
    n: int
    typical: Array
    """The size of each coefficient."""

    def __call__(self, beta: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.model(beta.copy()))
        if values.dtype.kind in "mM":
            raise GamError("The model's result must be numbers, not dates or durations.")
        finite = np.where(np.isinf(values), np.nan, values) if values.dtype.kind == "f" else values
        return numbers(finite, "The model's result", (self.n,), gaps=True)

    def derivatives(self, beta: Array, eta: Array) -> Array:
        if self.jacobian is not None:
            return numbers(self.jacobian(beta.copy()), "The Jacobian", (self.n, len(beta)))
        columns = []
        for step in np.diag(DIFFERENCE * np.maximum(np.abs(beta), self.typical)):
            sides = [(self(beta + sign * step) - eta) / (sign * step.sum()) for sign in (1, -1)]
            if not (sides := [side for side in sides if np.isfinite(side).all()]):
                raise FitError(
                    f"The model is not finite on either side of coefficient {step.argmax()}, so it "
                    "has no derivative there. Give jacobian=, or bounds with inequality=."
                )
            columns.append(np.mean(sides, axis=0))
        return np.column_stack(columns)


def _iterate(ridge: Ridge, f: Function, beta: Array) -> tuple[Estimate, int, str | None]:
    """The last linear fit, the number of steps, and why they stopped if not by converging.

    The smoothing parameters can swing between two values for ever. So once a step is no shorter
    than the one before, they move only part of the way to each new estimate.
    """
    eta, sp, pace, before = f(beta), ridge.sp, 1.0, np.inf
    for steps in range(1, max(ridge.control.max_newton, 1) + 1):
        J = f.derivatives(beta, eta)
        estimate = ridge.estimate(J, eta - J @ beta, ridge.sp)
        if pace < 1:
            sp = sp ** (1 - pace) * estimate.optimum.fit.sp**pace
            estimate = ridge.estimate(J, eta - J @ beta, sp)
        sp, step = estimate.optimum.fit.sp, ridge.coefficients(estimate) - beta

        here = ridge.objective(estimate, beta, eta)
        promised = here - ridge.objective(estimate, beta + step, eta + J @ step)
        length = 2 * promised / estimate.posterior.scale
        if length < SETTLED or promised < estimate.optimum.fit.at.rounding:
            return estimate, steps, None
        if steps > 10 and length >= before:
            pace /= 2
        for trial in beta + step / 2 ** np.arange(MAX_HALVINGS)[:, None]:
            moved = f(trial)
            if np.isfinite(moved).all() and ridge.objective(estimate, trial, moved) < here:
                break
        else:
            return estimate, steps, "no step reduces the penalized loss"
        beta, eta, before = trial, moved, length
    return estimate, steps, "the iteration limit was reached"
