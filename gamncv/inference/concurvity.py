"""How much of a term f lies in the space of other terms: |g|² / |f|², for its projection g."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from gamncv.arrays import Array
from gamncv.fitting.coordinates import ALIASED, Coordinates
from gamncv.fitting.matrix import ModelMatrix
from gamncv.fitting.model import Model
from gamncv.fitting.working import Builder, unpenalized_factor
from gamncv.formula import Term


class Concurvity(NamedTuple):
    worst: float
    """Over all coefficients."""
    observed: float
    """At the fitted ones."""
    estimate: float
    """Summed over the basis functions."""

    @classmethod
    def of(cls, X: Array, beta: Array, own: Array, others: Array) -> "Concurvity":
        """For a term with columns X, given the `span` of those and of the other terms."""
        cosines = np.linalg.svd(others.T @ own, compute_uv=False)
        G = others.T @ X
        with np.errstate(invalid="ignore"):  # a term that is zero has no share
            shares = [np.sum(g**2) / np.sum(f**2) for g, f in ((G @ beta, X @ beta), (G, X))]
        return cls(*np.minimum([cosines.max(initial=0) ** 2, *shares], 1))


def span(blocks: list[Array]) -> Array:
    """An orthonormal basis of these columns, which may repeat one another as random effects do."""
    X = np.hstack(blocks)
    sizes = np.linalg.norm(X, axis=0)
    X = X[:, sizes > 0] / sizes[sizes > 0]
    return orth(X, ALIASED) if X.size else X


def term_columns(model: Model) -> list[Array]:
    """Each term's columns of the R in X = QR, which have all the lengths and angles of X's.

    The linear predictors are stacked, so terms that share none are orthogonal.
    """
    design = model.design
    every = np.ones(len(design.names), dtype=bool)
    build = Builder.of(design, Coordinates((), every), ModelMatrix)
    R = model.data.rows(build, store=False).total(unpenalized_factor, every).R[:, -len(every) :]
    return [R[:, term.columns] for term in design.terms]


def centred(terms: Sequence[Term], blocks: list[Array]) -> list[Array]:
    """With parametric terms centred, as smooths are: else a mean might be most of a term."""
    intercepts = {t.predictors: X for t, X in zip(terms, blocks, strict=True) if not t.variables}
    blocks = blocks.copy()
    for j, term in enumerate(terms):
        if term.smooth is None and term.variables and term.predictors in intercepts:
            one = intercepts[term.predictors]
            blocks[j] = blocks[j] - one @ (one.T @ blocks[j]) / np.sum(one**2)
    return blocks
