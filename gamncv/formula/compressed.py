"""The model matrix without the zeros of its terms that have many levels."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import OBJECT, Array, Index
from gamncv.data.table import Block
from gamncv.formula.design import Design, Parametric, Term, row_count
from gamncv.linalg.sparse import Matrix, Sparse, scaled_rows
from gamncv.smooths.by_level import ByLevel, cells, packed

MANY_LEVELS = 30


@dataclass(frozen=True)
class SparseTerms(ABC):
    """Terms that are evaluated together, and in which a row uses only its own level's columns."""

    terms: tuple[Term, ...]

    @cached_property
    def columns(self) -> Index:
        return np.concatenate([np.arange(t.columns.start, t.columns.stop) for t in self.terms])

    @property
    def linked(self) -> bool:
        """Whether a penalty ties the levels together."""
        return False

    @property
    @abstractmethod
    def column_levels(self) -> Index:
        """Each column's level, or -1 for one that spans many."""

    @abstractmethod
    def row_levels(self, block: Block) -> Index:
        """Each row's level, or -1 if it has no columns."""

    @abstractmethod
    def matrix(self, block: Block) -> Sparse:
        """The `columns`."""


class Repeated(SparseTerms):
    """A random effect, random curves or a large map."""

    @property
    def smooth(self) -> Any:
        return self.terms[0].smooth

    @property
    def linked(self) -> bool:
        return self.smooth.functions.combinations is not None

    @property
    def column_levels(self) -> Index:
        size = self.smooth.size
        if self.linked:  # its unpenalized columns come last, and span whole parts of the map
            return np.where(np.arange(size) < size - self.smooth.null_dim, np.arange(size), -1)
        return np.arange(size) // (size // cells(self.smooth.functions.factors))

    def row_levels(self, block: Block) -> Index:
        return self.smooth.functions.level(block)

    def matrix(self, block: Block) -> Sparse:
        X, factors = self.smooth.functions.compressed(block), self.smooth.multiplier(block)
        return X if factors is None else scaled_rows(X, factors)


class ByFactor(SparseTerms):
    """The smooths for the levels of a factor `by`."""

    @property
    def column_levels(self) -> Index:
        return np.arange(len(self.terms)).repeat(self.terms[0].basis.size)

    @cached_property
    def _levels(self) -> pd.Index:
        return pd.Index([term.smooth.level for term in self.terms if term.smooth], dtype=OBJECT)

    def row_levels(self, block: Block) -> Index:
        by = block[self.terms[0].inputs[-1]]
        return self._levels.get_indexer(by.categories)[by.codes]

    def matrix(self, block: Block) -> Sparse:
        smooth: Any = self.terms[0].smooth
        return packed(smooth.functions(block), self.row_levels(block), len(self.terms))


class Indicators(SparseTerms):
    """A parametric factor, or its product with other variables."""

    @cached_property
    def _parts(self) -> tuple[Any, Parametric, Index]:
        """The factor's coding, the rest of the term, and where each level's columns lie."""
        codings = self.terms[0].basis.codings  # type: ignore[union-attr]
        sizes = [len(coding.suffixes) for coding in codings]
        j = int(np.argmax(sizes))
        places = np.moveaxis(np.arange(np.prod(sizes)).reshape(sizes[::-1]), len(sizes) - 1 - j, 0)
        return codings[j], Parametric(codings[:j] + codings[j + 1 :]), places.reshape(sizes[j], -1)

    @property
    def column_levels(self) -> Index:
        return np.argsort(self._parts[2].ravel()) // self._parts[1].size

    def row_levels(self, block: Block) -> Index:
        coding = self._parts[0]
        return block[coding.variable].codes.astype(int) - (coding.scheme == "treatment")

    def matrix(self, block: Block) -> Sparse:
        _, rest, places = self._parts
        X = packed(rest.columns(block, row_count(block)), self.row_levels(block), len(places))
        return placed(X, places.ravel(), X.shape[1])


def _sparse_terms(design: Design) -> list[SparseTerms]:
    found, by_factor = list[SparseTerms](), defaultdict(list)
    for term in design.terms:
        basis: Any = term.basis
        if term.smooth is None:
            widest = max(basis.codings, key=lambda coding: len(coding.suffixes), default=None)
            if widest and widest.scheme in ("indicators", "treatment"):
                found += [Indicators((term,))] * (len(widest.suffixes) >= MANY_LEVELS)
        elif any(design.variables[key].width for key in term.inputs if not basis.slope):
            continue
        elif isinstance(basis.functions, ByLevel) and basis.functions.is_sparse:
            count, separate = cells(basis.functions.factors), basis.functions.combinations is None
            if count >= MANY_LEVELS and not (separate and basis.links_levels(count)):
                found.append(Repeated((term,)))
        elif basis.level is not None:
            by_factor[id(basis.functions), basis.by, term.predictors].append(term)
    return found + [ByFactor(tuple(t)) for t in by_factor.values() if len(t) >= MANY_LEVELS]


def placed(X: Sparse, columns: Index, p: int) -> Sparse:
    """X as some of the columns of a wider matrix."""
    return sparse.csr_array((X.data, columns[X.indices], X.indptr), (X.shape[0], p))


@dataclass(frozen=True)
class DesignMatrix:
    """A design's columns at any rows. Terms whose labels are in `exclude` count as zero."""

    design: Design
    sparse_terms: tuple[SparseTerms, ...]
    dense_terms: tuple[Term, ...]

    @classmethod
    def of(cls, design: Design) -> Self:
        found = _sparse_terms(design)
        labels = {term.label for group in found for term in group.terms}
        return cls(design, tuple(found), tuple(t for t in design.terms if t.label not in labels))

    @property
    def p(self) -> int:
        return len(self.design.names)

    @cached_property
    def dense_columns(self) -> Index:
        ranges = (np.arange(t.columns.start, t.columns.stop) for t in self.dense_terms)
        return np.concatenate([np.zeros(0, int), *ranges])

    def dense_part(self, block: Block, exclude: Collection[str] = ()) -> Array:
        """The `dense_columns`."""
        X, start = np.zeros((row_count(block), len(self.dense_columns))), 0
        for term in self.dense_terms if len(X) else ():
            if term.label not in exclude:
                X[:, start : start + term.basis.size] = self.design.term_matrix(term, block)
            start += term.basis.size
        return X

    def sparse_part(self, block: Block, exclude: Collection[str] = ()) -> Sparse:
        """All p columns, with the dense ones empty."""
        total = sparse.csr_array((row_count(block), self.p))
        for group in self.sparse_terms if total.shape[0] else ():
            shown = [term.label not in exclude for term in group.terms] if exclude else [True]
            if any(shown):
                X = group.matrix(block)
                if not all(shown):
                    X.data = X.data * np.array(shown)[group.column_levels[X.indices]]
                X = placed(X, group.columns, self.p)
                total = total + X if total.nnz else X
        return total

    def compressed(self, block: Block, exclude: Collection[str] = ()) -> Sparse:
        X = self.dense_part(block, exclude)
        X = placed(packed(X, np.zeros(len(X), int), 1), self.dense_columns, self.p)
        return X + self.sparse_part(block, exclude)

    def by_predictor(self, block: Block, exclude: Collection[str] = ()) -> list[Matrix]:
        """For each, all p columns, with zeros in those that it lacks. They may be sparse."""
        if self.p <= 3 * len(self.dense_columns):
            X = self.design.matrix(block, exclude)
            return [X if own.all() else X * own for own in self.in_predictor]
        X = self.compressed(block, exclude)
        return [X @ sparse.diags_array(own, format="csr") for own in self.in_predictor]

    @cached_property
    def in_predictor(self) -> Array:
        """Ones where a linear predictor has a column, (K, p)."""
        found = np.zeros((len(self.design.predictors), self.p))
        for row, columns in zip(found, self.design.predictors, strict=True):
            row[columns] = 1
        return found

    def times(self, B: Array, exclude: Collection[str] = ()) -> Callable[[Block], Array]:
        """The map from rows to X_i B: (K, n) for a vector, or (K, n, r) for a matrix."""
        columns, shown = (
            B.reshape(len(B), -1),
            [t for t in self.dense_terms if t.label not in exclude],
        )
        # A smooth's coefficients are folded into its functions, so its columns are never formed.
        folded = [
            replace(s, functions=s.functions @ columns[t.columns], size=columns.shape[1])
            if (s := t.smooth) and columns.shape[1] < s.size
            else None
            for t in shown
        ]

        def at(block: Block) -> Array:
            found = np.zeros((len(self.in_predictor), row_count(block), columns.shape[1]))
            for term, smooth in zip(shown, folded, strict=True) if found.size else ():
                if smooth is None:
                    part = self.design.term_matrix(term, block) @ columns[term.columns]
                else:
                    part = smooth.columns(block)
                for k in term.predictors:
                    found[k] += part
            if self.sparse_terms:
                Z = self.sparse_part(block, exclude)
                found += [Z @ (own[:, None] * columns) for own in self.in_predictor]
            return found.reshape(*found.shape[:2], *B.shape[1:])

        return at
