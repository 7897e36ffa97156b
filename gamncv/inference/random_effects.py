"""The covariance matrices of bar terms, and what may be wrong with a fit's random effects."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gamncv.arrays import Array
from gamncv.criteria.integration import obstacle, random_coefficients, random_terms
from gamncv.criteria.laplace import shift_from_joint_mode
from gamncv.errors import listing
from gamncv.families import Binomial, Ordinal
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.formula import Term
from gamncv.inference.estimate import Estimate
from gamncv.inference.mixed import variance_parameters
from gamncv.linalg.factorizations import Cholesky, block_cells, positive_root
from gamncv.linalg.interface import Symmetric

NO_FREEDOM = 0.02
"""Effective degrees of freedom, over all the groups, below which a variance counts as zero."""


class GroupCovariance(NamedTuple):
    """That of the effects which a group has in some terms, and which no others are tied to."""

    terms: list[Term]
    matrix: Array
    singular: bool
    """Whether it was estimated, and gives some combination of the effects no variance."""


def group_covariances(estimate: Estimate) -> list[GroupCovariance]:
    """For the bar terms, in their order."""
    model, sp = estimate.model, estimate.optimum.fit.sp
    design, found = model.design, []
    pairs = zip(design.correlated, design.unstructured(), strict=True)
    shared = {label: part for own, part in pairs for label in own.terms}
    number = {penalty.columns.start: penalty.sp for penalty in design.penalties}
    bars = [term for term in random_terms(model) if term.has_bar]
    for _, together in groupby(bars, lambda term: id(shared.get(term.label, term))):
        terms = list(together)
        first, part = number[terms[0].columns.start], shared.get(terms[0].label)
        matrix = 1 / sp[[[first]]] if part is None else part.covariance(sp)
        singular = model.sp[first] < 0 and _least_edf(estimate, terms, matrix) < NO_FREEDOM
        found.append(GroupCovariance(terms, estimate.likelihood_scale * matrix, bool(singular)))
    return found


def _least_edf(estimate: Estimate, terms: list[Term], covariance: Array) -> float:
    """Of any combination of the effects. The bound from the information alone survives rounding."""
    positions = np.column_stack([estimate.coordinates.positions(term.columns) for term in terms])
    cells = block_cells(positions)

    def summed(M: Symmetric) -> Array:
        return M.entries(*cells).reshape(-1, *covariance.shape).sum(axis=0)

    fit, size = estimate.optimum.fit, np.sqrt(covariance.diagonal())
    root = size[:, None] * positive_root(covariance / np.outer(size, size))
    bound = np.linalg.eigvalsh(root.T @ summed(fit.at.hessian) @ root)[0]
    if bound < NO_FREEDOM:
        return float(bound)
    left = np.linalg.solve(root, np.linalg.solve(root, summed(fit.H.selected_inverse)).T)
    return float(len(positions) - np.linalg.eigvalsh(left)[-1])


def doubts(estimate: Estimate, problem: Problem) -> Iterator[str]:
    """Each a sentence of cause, and then its remedy."""
    if estimate.model.has_bars:
        yield from _unidentifiable(estimate.model, problem, estimate.optimum.fit.at.hessian)
    errors = estimate.model.errors
    if errors and errors.latent and errors.structure.nugget and is_categorical(estimate.model):
        yield (
            f"The nugget of {errors.structure!r} is not identifiable: it is an effect for every "
            "row, and a single category cannot be overdispersed. Remove nugget=TRUE."
        )
    yield from _joint_mode(estimate, problem)


MOST_PROJECTED = 2000
"""Unpenalized coefficients. With more, a variance that they absorb is reported as singular."""
PROBES, REPEATED = 4, 1e-10


def _unidentifiable(model: Model, problem: Problem, information: Symmetric) -> Iterator[str]:
    """A variance parameter changes the covariance of the rows by some V_j = Z E_j Z', and the scale
    by the identity. They are identifiable if the V_j are linearly independent once the fixed
    effects are projected out, as their products with a few random vectors then are.
    """
    penalty, free = problem.penalty, np.flatnonzero(~problem.penalty.penalized)
    numbers = np.flatnonzero(variance_parameters(model, problem)[: len(model.design.sp_labels)])
    finite = np.isfinite(information.diagonal()).all()
    if not (len(numbers) and finite) or len(free) > MOST_PROJECTED:
        return
    fixed = Cholesky.of_nearest(information.block(free)) if len(free) else None

    def projected(B: Array) -> Array:
        B = B.copy()
        if fixed is not None:
            B[free] -= fixed.solve((information @ B)[free])
        return B

    sp, size = np.exp(penalty.balance(information)), np.sqrt(np.abs(information.diagonal()))
    probes = np.random.default_rng(0).standard_normal((PROBES, penalty.p)) / np.where(size, size, 1)
    count, names = len(numbers), [model.design.sp_labels[j].split(" on (")[0] for j in numbers]
    products, sizes = np.zeros((count + 1,) * 2), np.zeros(count + 1)
    for probe in probes:
        whole, w = probe[:, None], projected(probe[:, None])
        before, after = (
            penalty.solve(
                sp, penalty.slopes(sp, penalty.solve(sp, information @ x)[:, 0])[numbers].T
            )
            for x in (whole, w)
        )
        before, after = np.c_[before, whole], np.c_[projected(after), w]
        sizes += np.abs(np.sum(before * (information @ before), axis=0))
        products += after.T @ (information @ after)
    products /= np.sqrt(np.outer(sizes, sizes)) + 1e-300

    if (absorbed := np.abs(products.diagonal()[:count]) < REPEATED).any():
        yield (
            f"The variance of {_named(names, absorbed)} cannot be estimated, because the fixed "
            "effects already fit each of its levels, as an intercept does if there is only one. "
            "Remove the random term, or the fixed one."
        )
    # Only effects that span the rows can stand in for their noise.
    spans = random_coefficients(model, problem).sum() >= problem.data.n
    kept = np.flatnonzero(np.r_[~absorbed, spans and _noise_is_free(model)])
    scales = np.sqrt(np.abs(products.diagonal()[kept])) + 1e-300
    values, vectors = np.linalg.eigh(products[np.ix_(kept, kept)] / np.outer(scales, scales))
    tied = np.zeros(count + 1, bool)
    tied[kept] = (vectors[:, np.abs(values) < REPEATED] ** 2).sum(axis=1) > 1e-6
    if tied[count]:
        yield (
            f"The variance of {_named(names, tied)} is not identifiable: there are as many random "
            "effects as rows, so the data cannot separate them from the rows' own noise. Keep "
            "fewer effects for each group than it has rows."
        )
    elif tied.any():
        yield (
            f"The variances of {_named(names, tied)} are not identifiable: the data cannot "
            "separate them, so their shares are arbitrary. Remove one of those terms."
        )
    elif is_categorical(model):
        for term in random_terms(model):
            if term.has_bar and term.basis.size >= problem.data.n:
                yield (
                    f"The variance of {term.label} is not identifiable: it has an effect for every "
                    "row, and a single category cannot be overdispersed. Remove the term."
                )


def _named(names: list[str], chosen: Any) -> str:
    return listing(list(dict.fromkeys(x for x, on in zip(names, chosen, strict=False) if on)))


def _noise_is_free(model: Model) -> bool:
    return model.family.quadratic and model.scale is None


def is_categorical(model: Model) -> bool:
    return isinstance(model.family, Binomial | Ordinal) and not model.data.has_weights


BIASED = 0.65
"""Standard errors. A 95% interval whose centre is off by so much covers 90% of the time."""
SLIGHT = 0.05
"""On the scale of the predictor, as a root mean square. Less is of no concern, however certain."""


def _joint_mode(estimate: Estimate, problem: Problem) -> Iterator[str]:
    model, fit, family = estimate.model, estimate.optimum.fit, estimate.model.family
    exact = estimate.method.nodes or family.quadratic
    if exact or estimate.optimum.failure or not family.has_likelihood:
        return
    random = random_coefficients(model, problem)
    if random.all() or not variance_parameters(model, problem).any():  # a given sp is a penalty
        return
    step, errors = shift_from_joint_mode(problem, fit, random, estimate.posterior.scale)
    if errors > BIASED and _size(model, estimate.coordinates.restore(step * ~random)) > SLIGHT:
        terms = listing([t.label for t in random_terms(model)] + ["of the process"] * model.latent)
        remedy = obstacle(model, estimate.method.name) or "To integrate them out, remove nAGQ=0"
        yield (
            f"The estimates are biased by as much as {errors:.1f} standard errors, because they "
            f"are at the joint mode with the random effects {terms}, of which each group says "
            f"little. {remedy}."
        )


def _size(model: Model, beta: Array) -> float:
    eta = np.hstack(model.data.sample.table.map(model.matrix.times(beta)))
    return float(np.sqrt(np.mean(eta**2, axis=1).max()))
