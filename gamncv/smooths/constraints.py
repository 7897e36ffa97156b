"""Scale a raw basis's penalties, and keep it from repeating the intercept."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array
from gamncv.data.table import Block, Table
from gamncv.errors import FormulaError
from gamncv.smooths.basis import Expansion, Functions

LOPSIDED = 1e4
"""Columns this much larger than the constant would lose their penalty's digits to a constraint."""


def standardized(
    term: Expansion, table: Table, centre: bool = True, point: Mapping[str, float] | None = None
) -> Expansion:
    """The term is made zero at `point` if there is one, or else on average if it is to `centre`."""
    means, norm = sums(term.functions, table)
    term = _scale_penalties(term, norm)
    if term.penalties and sparse.issparse(term.penalties[0].S):
        return _along_tree(term, means, centre)
    if term.constraint is not None:
        return replace(term.reparameterized(term.constraint), constraint=None)
    if norm > LOPSIDED and term.centred:
        shrink = _shrinking(term, table)
        term, means = term.reparameterized(np.diag(shrink)), means * shrink
    if point is not None and term.centred:
        return term.reparameterized(orthogonal_complement(_at(point, term.functions, table)))
    if centre and term.centred:
        return term.reparameterized(orthogonal_complement(means))
    return term


def sums(functions: Functions, table: Table) -> tuple[Array, float]:
    """The means of the columns X and its largest absolute row sum, from one pass."""

    def summarize(block: Block) -> tuple[Array, float]:
        if getattr(functions, "combinations", 0) is None and hasattr(functions, "sums"):
            return functions.sums(block)
        X = functions(block)
        # Products with ones are several times faster than NumPy's sums over a tall array.
        sums = np.ones(len(X)) @ X
        return sums, (np.abs(X, out=X) @ np.ones(X.shape[1])).max()

    sums, norms = zip(*table.map(summarize), strict=True)
    return np.sum(sums, axis=0) / table.n, max(norms)


def orthogonal_complement(c: Array) -> Array:
    """Orthonormal Z with c' Z = 0: the reflection of c onto the first axis, less that column."""
    u = c.copy()
    u[0] += np.linalg.norm(c) if c[0] >= 0 else -np.linalg.norm(c)
    Z = (np.eye(len(c)) - np.outer(u, 2 * u / (u @ u)))[:, 1:]
    # Projected once more, or rounding in the largest column's share would swamp the smallest.
    return Z - np.outer(c, c @ Z / (c @ c))


def _along_tree(term: Expansion, shares: Array, centre: bool) -> Expansion:
    """Coefficients for a large map that centre it, as a reflection would, but keep it sparse.

    Each moves the field up in one region and down in the one before it on a spanning tree, so
    that the mean over the data stays as it is. A region without data moves alone. The last few
    are unpenalized: the means of the map's separate parts, or if centred their differences.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    (penalty,), size = term.penalties, term.size
    links, before = abs(penalty.S), np.arange(size)
    count, part = connected_components(links, directed=False)
    roots = pd.Series(shares).groupby(part).idxmax().to_numpy()
    for root in roots[np.bincount(part) > 1]:
        order, parent = breadth_first_order(links, root, directed=False)
        for i in order[1:].tolist():
            before[i] = parent[i] if shares[parent[i]] else before[parent[i]]
    moved = np.setdiff1d(np.arange(size), roots)
    up, down = shares[before[moved]], -shares[moved]
    entries = np.r_[up, down] / np.tile(np.hypot(up, down), 2)
    places = np.r_[moved, before[moved]], np.tile(np.arange(len(moved)), 2)
    Z = sparse.csr_array((entries, places), (size, len(moved)))
    N = sparse.csr_array((np.ones(size), (np.arange(size), part)))
    if centre:
        N = N @ sparse.csr_array(orthogonal_complement(shares @ N))
    S = sparse.block_diag([Z.T @ penalty.S @ Z, sparse.csr_array((count - centre,) * 2)], "csr")
    M = sparse.hstack([Z, N], "csr")
    M.eliminate_zeros()
    return Expansion(term.functions @ M, (replace(penalty, S=S),), M.shape[1], count - centre)


def _scale_penalties(term: Expansion, norm: float) -> Expansion:
    """Make each |S|_1 equal |X|_inf^2, which frees `sp` from the units of the variables."""
    factors = ((p, float(norm**2 / abs(p.S).sum(axis=0).max())) for p in term.penalties)
    penalties = (replace(p, S=p.S * factor, scaling=factor) for p, factor in factors)
    return replace(term, penalties=tuple(penalties))


def _shrinking(term: Expansion, table: Table) -> Array:
    """A factor for each column, which brings huge penalized ones to the constant's size.

    Duchon splines grow as a power of their variables' units. Neither the fit nor sp is changed.
    """
    penalized = (
        sum((np.tile(p.S.diagonal(), p.repeats) for p in term.penalties), np.zeros(term.size)) > 0
    )
    size = table.mean(lambda block: np.abs(term.functions(block)))[penalized].max(initial=0)
    return np.where(penalized & (size > LOPSIDED), 1 / max(size, 1), 1.0)


def _at(point: Mapping[str, float], functions: Functions, table: Table) -> Array:
    for name in point:
        if isinstance(table.head()[name], pd.Categorical):
            raise FormulaError(f"pc gives a number for '{name}', which is a factor. Remove pc.")
    return functions({name: np.array([value]) for name, value in point.items()})[0]
