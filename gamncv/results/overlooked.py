"""Dependence that a finished fit overlooked: all of it, or what lies beyond its neighbourhoods.

A smooth takes up the slow part of any noise, so the residuals of independent errors are negatively
correlated, and those of correlated errors may show no correlation at all. Their autocorrelations
are therefore compared with those that the fit would leave of independent errors.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from gamncv.arrays import Array, Index
from gamncv.control import Control
from gamncv.errors import FitError, GamWarning, NeighbourhoodError, warn
from gamncv.fit.newton import Fit, Problem
from gamncv.fit.scoring import working_scale
from gamncv.inference.correlogram import WEAK, score_residuals
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds
from gamncv.nei.automatic import LagMetric, directions
from gamncv.pilots.neighbourhoods import PILOT_CONTROL, Pilot
from gamncv.results.orderings import (
    Direction,
    group_codes,
    orderings,
    random_groupings,
    sorted_by_response,
)
from gamncv.reuse import Same, reused

_looking: ContextVar[bool] = ContextVar("looking", default=True)


@contextmanager
def intermediate_fits() -> Iterator[None]:
    """Skip the look for correlated residuals, in fits that the user will not get."""
    token = _looking.set(False)
    try:
        yield
    finally:
        _looking.reset(token)


def note_dependence(estimate: Estimate, problem: Problem, data: Any) -> None:
    """Record in the estimate any dependence that it overlooked.

    `data` are as the user gave them, with any dates that the model does not use.
    """
    estimate.warnings += too_narrow(estimate, problem)
    if _looking.get() and _takes_rows_as_independent(estimate):
        # It is not among the estimate's warnings, which check() repeats: that looks for itself.
        found = _finding(estimate, problem, data)
        estimate.overlooked = found and f"correlated {found}"
        if found and estimate.method.cross_validates:
            warn(f"The residuals are correlated {found}")


def note_last_fit(estimate: Estimate, data: Any) -> None:
    """Look once one of the `intermediate_fits` turns out to be the result."""
    if _takes_rows_as_independent(estimate):
        with estimate.problem() as problem:
            note_dependence(estimate, problem, data)


def _takes_rows_as_independent(estimate: Estimate) -> bool:
    """And has residuals by row in which to test that."""
    model = estimate.model
    if model.nei_given or estimate.method.correlated or (model.errors and model.errors.correlated):
        return False
    sound = estimate.optimum.fit.converged and model.data.n >= FEWEST
    return sound and model.data.local and model.family.additive


LEVEL = 0.01
"""Bonferroni's bound on the chance of a false alarm, over all directions and lags."""
FEWEST = 30
"""Rows, or pairs of them. With fewer, normal tails are no guide."""
LAGS = 24
"""Enough for a weekly echo in days, a yearly one in months and a daily one in hours."""
DECAY = 0.7
"""Of the weights that pool the lags, which suit a correlation that is small but long."""
MOST_COLUMNS, DRAWS = 200, 32
"""Beyond so many coefficients the hat matrix is estimated, from so many random vectors."""

_LAG = np.arange(1, LAGS + 1)
_SUM, _DIFFERENCE = _LAG[:, None] + _LAG, np.abs(_LAG[:, None] - _LAG)
CONTRASTS = np.vstack([DECAY**_LAG, np.eye(LAGS)])
"""The lags pooled, and then each alone."""
SHARES_ABOVE = np.r_[0.3, 0.4, np.full(LAGS - 1, 0.1 / (LAGS - 1))]
SHARES_BELOW = np.r_[0.001, 0.1, np.full(LAGS - 1, 0.099 / (LAGS - 1))]
"""Of the LEVEL, for too much and too little correlation in each contrast. Most goes to the pool and
the first lag, where nearly all dependence shows."""


class Residuals(NamedTuple):
    """Of independent errors, e would have the covariance diag(variance) - F F', up to a factor."""

    e: Array
    variance: Array
    F: Array
    smoothed: bool
    """Whether they are of a smoother fit than the user's."""


def _finding(estimate: Estimate, problem: Problem, data: Any) -> str | None:
    """To follow "The residuals are correlated", if they clearly are in some direction."""
    model, n = estimate.model, problem.data.n
    random = np.random.default_rng(0)
    if not (tried := orderings(model, data, _sample_size(problem), random)):
        return None
    rows: Index | slice = slice(None)
    places = [each.rows for each in tried]
    if sum(map(len, places)) < n:
        wanted, place = np.zeros(n, dtype=bool), np.empty(n, dtype=np.int32)
        wanted[np.concatenate(places)] = True
        rows = np.flatnonzero(wanted)
        place[rows] = np.arange(len(rows))
        places = [place[each] for each in places]
    if (residuals := _residuals(estimate, problem, rows, random)) is None:
        return None
    groups = [group_codes(model, keys)[rows] for keys in random_groupings(model)]
    misfits = [(group, _misfit(residuals, group)) for group in groups]
    sums = [_sums(residuals, at, each.run, misfits) for at, each in zip(places, tried, strict=True)]
    z, observed, expected = _contrasts(np.array(sums))

    p = ndtr(-np.abs(z)) / np.where(z > 0, SHARES_ABOVE, SHARES_BELOW) * len(tried)
    if not (clear := p < LEVEL).any():
        return None
    columns = np.array([[len(each.direction.coordinates)] for each in tried])
    if (clear & (columns == 0)).any() and sorted_by_response(model):
        clear &= columns > 0
    within = np.array([[bool(each.direction.setting.by)] for each in tried])
    if groups and (clear & within).any():  # a window over all the rows would drop whole groups
        clear &= within | (columns > 0)
    # Where the evidence is about as strong, a column is better advice than the order of the rows,
    # since it survives sorting; and a plane is better than one of its axes.
    strength = np.abs(z) * 1.2**columns * clear
    best, lag = divmod(int(strength.argmax()), LAGS + 1)
    if not clear[best, lag]:
        return None
    direction = tried[best].direction
    where = f"at lag {lag}" if lag and not direction.setting.axes else "between nearby rows"
    where += " in a smoother fit" * residuals.smoothed
    return (
        f"{direction.setting.direction}: {observed[best, lag]:z.2f} {where}, where "
        f"independent errors would leave {expected[best, lag]:z.2f}, so the fit may follow the "
        f"noise and its standard errors may be wrong. {_remedy(estimate, direction)}. "
        "A missing term or too small a k looks alike, so look for those too."
    )


def _remedy(estimate: Estimate, direction: Direction) -> str:
    method = estimate.method
    if estimate.model.errors:  # a variance function, which NCV cannot estimate
        return "Add a structure with correlation="
    changes = [f"data={direction.data}"] * bool(direction.data)
    changes.append(f"nei=nei.{direction.advice or direction.setting!r}")
    if method.cross_validates:
        return f"Refit with {', '.join(changes)}"
    # update() takes any method, whereas gamm() does not.
    nodes = ["nAGQ=None"] * bool(method.nodes)
    return f"Refit with update(method='NCV', {', '.join(nodes + changes)})"


def _sample_size(problem: Problem) -> int:
    """The rows to take in each direction, which cost a small part of the work of the fit.

    With the least, a correlation of 0.2 is over four standard errors; with the most, so is WEAK.
    """
    work = problem.data.n * problem.penalty.p * (1 if problem.quadratic else 10)
    return min(500 + work // 500, 4000)


def _residuals(
    estimate: Estimate, problem: Problem, rows: Index | slice, random: np.random.Generator
) -> Residuals | None:
    """The slopes of the loss in the first predictor, which have mean zero in every family.

    Their covariance under the model is phi (W - W X H^-1 X'W). None if the fit is exact.
    """
    fit, smoothed = estimate.optimum.fit, False
    chunk, covariance = problem.data.whole.chunk(rows), fit.H.covariance()
    L = chunk.expand(problem.loss, eta := chunk.eta(fit.beta), fit.at.theta, order=2)
    if problem.layout is None and problem.penalty.p <= MOST_COLUMNS:
        root = covariance.root()
    else:
        root = covariance.draws(lambda count: random.standard_normal((count, DRAWS))) / DRAWS**0.5
    # As in `score_residuals`, so that the rows with least spread do not outweigh all the others.
    information = problem.family.information(eta, fit.at.theta)
    scale = 1 / np.sqrt(chunk.w if information is None else chunk.w * information[0, 0])
    e, W = -L.g[0] * scale, L.W[0] * scale
    if (rough := _rough_smooth(estimate, problem)) is not None:
        step, root = _towards_reml(problem, fit, rough, root)
        e, smoothed = e - np.einsum("bn,bn->n", W, chunk.X.times(step)), bool(step.any())
    F = np.einsum("bn,bnr->nr", W, chunk.X.times(root))
    size = np.sqrt(e @ e / len(e))
    exact = (problem.quadratic or problem.family.ordinary) and fit.at.value <= fit.at.rounding
    variance = W[0] * scale
    left = (variance.sum() - np.vdot(F, F)) / len(e)
    if exact or not (0 < size < np.inf and left > 0):
        return None
    # Single precision is ample for an expected correlation, and halves the work.
    return Residuals(
        e / size,
        variance / left,
        np.multiply(F, left**-0.5, out=np.empty(F.shape, np.float32)),
        smoothed,
    )


ROUGH = 0.1
"""Degrees of freedom for each row, from which a smooth hides much of any correlation."""
MULTIPLES = np.exp(np.arange(0, 25, 0.5))
"""Of a rough smooth's penalty. They run from the fit's own to one that leaves a straight line."""


def _rough_smooth(estimate: Estimate, problem: Problem) -> Index | None:
    """The penalized coefficients of the smooth with most degrees of freedom, if it is ROUGH."""
    edf, found, most = estimate.posterior.edf, None, ROUGH * problem.data.n
    if edf.sum() <= most or problem.constraints is not None:
        return None
    for term in estimate.model.design.terms:
        if term.smooth and not term.groups:
            own = problem.coordinates.positions(term.columns)
            if edf[own].sum() > most and problem.penalty.penalized[own].any():
                found, most = own[problem.penalty.penalized[own]], edf[own].sum()
    return found


def _towards_reml(problem: Problem, fit: Fit, j: Index, root: Array) -> tuple[Array, Array]:
    """The change in beta, and the new root of H^-1, if the penalty on beta_j rises to REML's.

    Leaving one out can all but interpolate correlated noise, whose residuals then look like any
    others. REML stops well short of that. In the working linear model no fit is needed to find it:
    with coordinates Q beta_j in which that block of H^-1 is I and the penalty is diag(s), a penalty
    c times as large divides each coordinate, and its variance, by 1 + (c - 1) s.
    """
    unit = np.zeros((problem.penalty.p, len(j)))
    unit[j, np.arange(len(j))] = 1
    C = fit.H.solve(unit)
    try:
        L = np.linalg.cholesky(C[j])
    except np.linalg.LinAlgError:
        return np.zeros(len(C)), root
    s, U = np.linalg.eigh(L.T @ fit.S.block(j) @ L)
    Q = solve_triangular(L, U, trans="T", lower=True, check_finite=False).T
    b, kept = Q @ fit.beta[j], 1 / (1 + np.outer(MULTIPLES - 1, np.maximum(s, 0)))
    misfit = (1 - kept) @ b**2 / working_scale(problem, fit)
    if problem.scale is None:  # which is then profiled out
        df = max(problem.data.n - problem.penalty.null_dim, 1)
        misfit = df * np.log1p(misfit / df)
    reml = misfit - np.log(kept).sum(axis=1) - len(j) * np.log(MULTIPLES)
    # The nearest minimum. A further one may take a real and rapid cycle for noise.
    best = kept[np.argmax(np.diff(reml, append=np.inf) > 0)]
    T = C @ Q.T
    return T @ ((best - 1) * b), root + (T * (np.sqrt(best) - 1)) @ (Q @ root[j])


def _misfit(residuals: Residuals, group: Index) -> float:
    """The mean correlation within groups, beyond what is expected.

    It is not zero unless the variance of the groups' effects is REML's and the model is linear.
    """
    e, F, n = residuals.e, residuals.F, len(group)
    Z = sparse.csc_array((np.ones(n), group, np.arange(n + 1)), (int(group.max()) + 1, n))
    products = sum(np.sum((Z @ x) ** 2) - np.vdot(x, x) for x in (e, F))
    return float(products / max(int(np.sum(np.bincount(group) ** 2)) - n, 1))


def _lagged(x: Array) -> Array:
    """A view of (count, n + LAGS, r) as (count, LAGS + 1, n r), in which row k starts k later."""
    count, n, r = x.shape
    return np.ndarray((count, LAGS + 1, (n - LAGS) * r), x.dtype, x, strides=x.strides)


def _sums(
    residuals: Residuals, rows: Index, run: Index, misfits: list[tuple[Index, float]]
) -> Array:
    """Sums over the pairs of rows in a run at each lag from 0 to LAGS.

    They are of 1, e_i e_j, its square, its expectation, and each misfit where they share a group.
    """
    # Zeros between the runs keep any product from spanning two.
    lags = min(LAGS, int(np.bincount(run).max()) - 1)
    at = np.arange(len(rows)) + lags * run
    length = at[-1] + 1 + LAGS
    series, F = np.zeros((3, length, 1)), np.zeros((1, length, residuals.F.shape[1]), np.float32)
    series[0, at], series[1, at, 0], F[0, at] = 1, residuals.e[rows], residuals.F.take(rows, 0)
    series[2] = series[1] ** 2
    sums, series, F = np.empty((4 + len(misfits), LAGS + 1)), _lagged(series), _lagged(F)[0]
    sums[:3], sums[3] = np.vecdot(series, series[:, :1]), -np.vecdot(F, F[0])
    sums[3, 0] += residuals.variance[rows].sum()
    for j, (group, misfit) in enumerate(misfits):
        label = np.full((1, length, 1), np.nan)
        label[0, at, 0] = group[rows]
        later = _lagged(label)[0]
        sums[4 + j] = misfit * np.count_nonzero(later == later[0], axis=1)
    sums[:, lags + 1 :] = 0
    return sums


def _contrasts(sums: Array) -> tuple[Array, Array, Array]:
    """From the `_sums`: z, the correlation and its expectation, each (directions, CONTRASTS).

    z is zero where the excess is WEAK.
    """
    # 1. The correlation at each lag, as it is and as independent errors would leave it.
    count = sums[:, 0]
    means = sums / np.maximum(count, 1)[:, None]
    pairs, square = np.maximum(count[:, 1:], 1), means[:, 1, :1]
    r, rho = means[:, 1, 1:] / square, means[:, 3, 1:] / means[:, 3, :1]
    weights = CONTRASTS * (count[:, 1:] * (count[:, 1:] >= FEWEST))[:, None]
    weights /= weights.sum(axis=2, keepdims=True) + 1e-300
    observed, expected = np.vecdot(weights, r[:, None]), np.vecdot(weights, rho[:, None])

    # 2. An excess must remain whether or not the misfit of any random term is taken off.
    excess = whole = observed - expected
    for j in range(4, sums.shape[1]):
        other = whole - np.vecdot(weights, means[:, None, j, 1:])
        excess = np.clip(other, np.minimum(excess, 0), np.maximum(excess, 0))
    if not (matters := np.abs(excess) > WEAK).any():
        return np.zeros(excess.shape), observed, expected

    # 3. Bartlett's covariance, B B'. Where the products vary more than that allows, as they do
    # under heavy tails or unequal variances, their own spread is used.
    acf = np.zeros((len(sums), 2 * LAGS + 1))
    acf[:, 0], acf[:, 1 : LAGS + 1] = 1, rho * pairs / count[:, :1]
    own = acf[:, 1 : LAGS + 1]
    B = acf.take(_SUM, 1) + acf.take(_DIFFERENCE, 1) - 2 * own[:, :, None] * own[:, None]
    spread = np.maximum(means[:, 2, 1:] / square**2 / (1 + 2 * rho**2), 1)
    root = (weights * np.sqrt(spread / pairs)[:, None]) @ B
    return np.where(matters, excess / np.sqrt(np.vecdot(root, root)), 0), observed, expected


STRONG, CERTAIN = 0.2, 4.0
"""The correlation just outside the neighbourhoods that is warned of, and its standard errors."""
MOST_FOLDS, MOST_PRODUCTS = 1000, 1e6
MOST_ROWS = 20_000
"""With more, or with several linear predictors, a pilot fit is too costly to run unasked."""
ONE_STEP, FAINT = Control(max_iterations=1), 0.05
"""The pilot is taken further than one step only if that leaves more than a faint correlation."""


def too_narrow(estimate: Estimate, problem: Problem) -> list[tuple[str, type[GamWarning]]]:
    """A warning, if rows that are not quite neighbours have correlated residuals.

    A fit that has followed the noise hides that. So a rough one is judged by a pilot's residuals.
    """
    model, counts, fit = estimate.model, estimate.model.data.counts, estimate.optimum.fit
    own = estimate.method.cross_validates and model.choice is None and model.data.local
    if not (own and counts.correlated and counts.folds == counts.n and model.family.has_likelihood):
        return []
    rows = problem.data.whole
    i, j = reused("just outside", Same(rows.folds), lambda: _just_outside(rows.folds, counts.n))
    if len(i) < 50:
        return []
    both, places = np.unique(np.r_[i, j], return_inverse=True)
    chunk, edf = rows.chunk(both), estimate.posterior.edf.sum()
    e = score_residuals(model.family, chunk, chunk.eta(fit.beta), fit.at.theta)[0]
    r = _strong_correlation(e[places].reshape(2, -1))
    rough = edf > max(problem.penalty.p / 2, 15) and 10 * edf * max(counts.fold_sizes) > counts.n
    cheap = counts.n <= MOST_ROWS and not problem.layout and model.family.K == 1
    if r is None and rough and cheap and len(found := directions(model.nei)) == 1:
        with suppress(NeighbourhoodError, FitError):
            frame = pd.DataFrame(model.data.places, pd.RangeIndex(model.data.whole.table.n))
            metric = LagMetric.of(found[0], frame)
            for control in ONE_STEP, PILOT_CONTROL:
                e = Pilot.first(model, metric, control=control, like=problem).residuals
                e = e[model.data.whole.weighted][np.array([i, j])]
                if e[0] @ e[1] < FAINT * np.vdot(e, e) / 2:
                    break
            r = _strong_correlation(e)
    if r is None:
        return []
    wider = f"nei.{directions(model.nei)[0]!r}" if directions(model.nei) else "nei.auto()"
    message = (
        f"The neighbourhoods '{model.nei!r}' look too narrow: residuals just outside them have a "
        f"correlation of {r:.2f}, so the smooths may be rough and their bands narrow. Widen them, "
        f"or use nei={wider}; and look for a missing term or too small a k."
    )
    return [(message, GamWarning)]


def _just_outside(folds: Folds, n: int) -> tuple[Index, Index]:
    """Some rows, each with the row that shares most of its neighbours without being one."""
    count = min(MOST_FOLDS, int(MOST_PRODUCTS / folds.drop.sizes.mean() ** 2))
    if count < 1:
        return np.zeros(0, int), np.zeros(0, int)
    some = np.arange(0, n, -(-n // count))
    fold = folds.predict.set_of_each_row()
    near = folds.drop.take(fold[some])
    reached, places = np.unique(near.rows, return_inverse=True)
    first = sparse.csr_array((np.ones(len(places)), places, near.ptr), (len(some), len(reached)))
    shared = first @ folds.drop.take(fold[reached]).matrix(n).astype(float)
    shared = shared - shared * near.matrix(n)
    shared.eliminate_zeros()
    filled = np.flatnonzero(np.diff(shared.indptr))
    if not len(filled):
        return filled, filled
    # The last of the rows that share most has the greatest key.
    keys = shared.data.astype(np.int64) * n + shared.indices
    return some[filled], np.maximum.reduceat(keys, shared.indptr[filled]) % n


def _strong_correlation(e: Array) -> float | None:
    """Of pairs of residuals, (2, pairs). Its standard error is from 20 runs of adjacent pairs."""
    products = e[0] * e[1] / (np.mean(e**2) or 1.0)
    means = [run.mean() for run in np.array_split(products, 20)]
    r, se = np.mean(means), np.std(means, ddof=1) / np.sqrt(len(means))
    return float(r) if r > max(STRONG, CERTAIN * se) else None
