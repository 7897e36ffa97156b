"""bs="mrf": a Gaussian Markov random field over regions."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import eigh

from gamncv.arrays import OBJECT, Array, Index
from gamncv.data.factors import Neighbours, adjacency, level_label, note_on_form, read_neighbours
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FormulaError, warn
from gamncv.linalg.sparse import Matrix, as_dense
from gamncv.runtime import require_room
from gamncv.smooths.basis import Expansion, Knots, Penalty
from gamncv.smooths.by_level import ByLevel, Levels, Slope
from gamncv.smooths.grouped import Grouped

LARGE = 1000
"""With more regions the penalty is kept sparse, and the coefficients are not mgcv's."""


@dataclass(frozen=True)
class Regions(Levels):
    """The levels of a map, beyond which a field has no value."""

    term: str

    def codes(self, block: Block) -> Index:
        codes = super().codes(block)
        if (codes < 0).any():
            region = block[self.name][codes.argmin()]
            raise DataError(
                f"{self.term} has no value for {region!r}, which is not on its map or is linked to "
                "no region with data."
                + (note_on_form(region, self.levels) or " Add it to xt and fit again.")
            )
        return codes


@dataclass(frozen=True)
class MarkovField(Grouped):
    """A coefficient for each region, penalized by the squared differences between neighbours.

    `xt` gives the neighbours as `nb`, or the boundaries `polys` to find them from, or else the
    `penalty` itself. A k below the number of regions keeps only the smoothest k patterns.
    """

    extras = ("nb", "polys", "penalty")
    cardinal = True
    new_levels = "looked up"

    def __post_init__(self) -> None:
        if len(self.variables) > 1:
            raise FormulaError(f"In {self.term}, bs='mrf' takes one variable: the region.")
        if not self.xt:
            raise FormulaError(
                f"{self.term} needs to know which regions are neighbours. Write xt=list(nb=nb) "
                "and pass objects={'nb': nb}, a dict of each region's neighbours."
            )
        read = {"nb": self._read_nb, "polys": self._read_polys, "penalty": self._read_penalty}
        object.__setattr__(self, "xt", {key: read[key](value) for key, value in self.xt.items()})

    def learn(self, table: Table, knots: Knots) -> Expansion:
        if not (factors := self.factors(table, knots)):
            raise self.needs_factor()
        if self.m and self.term.startswith("s"):  # a product hands m to all its margins
            warn(f"m has no effect on the random field {self.term}. Remove it.")
        regions, penalty = self._field(factors[0])
        functions, size = ByLevel((regions,), Slope(self.variables)), len(regions.levels)
        null_dim, k = size - penalty.rank, size if self.k is None else self.k
        if not null_dim < k <= size:
            raise FormulaError(
                f"{self.term} has {size} regions, so k must lie between {null_dim + 1} and "
                f"{size}, not {k}."
            )
        if k == size:
            if not self.term.startswith("s"):  # products are dense
                penalty = replace(penalty, S=penalty.whole())
            return Expansion(functions, (penalty,), size, null_dim)
        counts = np.sum(table.map(lambda b: np.bincount(regions.codes(b), minlength=size)), axis=0)
        counts = np.maximum(counts, 1)  # as in mgcv, a region without data counts as one row
        unit = np.sqrt(counts.sum() / counts)
        values, vectors = _smoothest(penalty.S, unit, k)
        values[:null_dim] = 0
        smoothest = Penalty("", np.diag(values[::-1]), k - null_dim)
        return Expansion(functions @ (unit[:, None] * vectors[:, ::-1]), (smoothest,), k, null_dim)

    def _field(self, seen: Levels) -> tuple[Regions, Penalty]:
        """Regions without data stay, unless nothing links them to any that has some."""
        from scipy.sparse.csgraph import connected_components

        names, S = self._precision(seen)
        observed = pd.Index(names, dtype=OBJECT).get_indexer(pd.Index(seen.levels, dtype=OBJECT))
        if (observed < 0).any():
            region = seen.levels[observed.argmin()]
            raise DataError(
                f"'{seen.name}' has the region {region!r}, which the xt of {self.term} lacks."
                + (note_on_form(region, names) or " Add it there, or drop its rows.")
            )
        part = connected_components(S != 0, directed=False)[1]
        kept = np.flatnonzero(np.isin(part, part[observed]))
        kept = observed if len(kept) == len(observed) else kept
        S, regions = S[np.ix_(kept, kept)], tuple(names[j] for j in kept)
        if "penalty" in self.xt and not (len(kept) > LARGE and _is_of_differences(S)):
            require_room(self.term, len(kept))
            penalty = self.given_penalty("penalty", S, len(kept))
        elif rank := len(kept) - len(set(part[kept])):
            penalty = Penalty("", sparse.csr_array(S) if len(kept) > LARGE else as_dense(S), rank)
        else:
            raise DataError(f"No two regions of {self.term} are neighbours. Use bs='re' instead.")
        return Regions(seen.name, regions, self.term), penalty

    def _precision(self, seen: Levels) -> tuple[tuple[str, ...], Matrix]:
        """The regions' names, and the matrix in their order."""
        if (given := self.xt.get("penalty")) is not None:
            if "nb" in self.xt:
                warn(f"In {self.term}, xt has a penalty, so its nb is not used. Remove one.")
            if isinstance(given, Mapping):
                return tuple(given), self.matrix("penalty", list(given.values()))
            if given.shape != (len(seen.levels),) * 2:
                raise FormulaError(
                    f"In {self.term}, xt's penalty is {given.shape[0]} x {given.shape[1]}, but the "
                    f"data have {len(seen.levels)} regions. Label it, as a DataFrame."
                )
            return seen.levels, given
        nb = self.xt.get("nb") or _touching(self.xt["polys"])
        names, A = tuple(nb), adjacency(nb)
        for i, j in np.transpose((A > A.T).nonzero())[:1]:
            raise FormulaError(
                f"In {self.term}, {names[j]!r} is a neighbour of {names[i]!r}, but not the other "
                "way round. List each pair under both its regions."
            )
        return names, sparse.diags_array(A.sum(axis=1), format="csr") - A

    def _read_nb(self, nb: Any) -> Neighbours:
        return read_neighbours(nb, f"In {self.term}, xt's nb", FormulaError)

    def _read_polys(self, polys: Any) -> dict[str, Array]:
        try:
            found = {level_label(name): np.array(ring, float) for name, ring in polys.items()}
        except (AttributeError, TypeError, ValueError):
            found = {}
        if not found or any(ring.shape[1:] != (2,) for ring in found.values()):
            raise FormulaError(
                f"In {self.term}, xt's polys must be a dict of each region's vertices, as an "
                "array of two columns with a row of NaN between separate loops."
            )
        return found

    def _read_penalty(self, S: Any) -> Matrix | dict[str, Array]:
        """A labelled matrix is held as its rows, by name."""
        if isinstance(S, Mapping):
            S = pd.DataFrame(self.matrix("penalty", list(S.values())), list(S))
        if sparse.issparse(S) and S.shape[0] > LARGE and np.isfinite(S.sum()):
            return sparse.csr_array(S, dtype=float, copy=True)
        if not isinstance(S, pd.DataFrame):
            return self.matrix("penalty", S)
        rows, columns = ([*map(level_label, labels)] for labels in S.axes)
        values = self.matrix("penalty", S)
        if sorted(rows) == sorted(columns):
            values = values[:, pd.Index(columns).get_indexer_for(pd.Index(rows))]
        elif not isinstance(S.columns, pd.RangeIndex):
            rows = []
        if values.shape != (len(set(rows)),) * 2:
            raise FormulaError(
                f"In {self.term}, xt's penalty must have each region once as a row and once as a "
                "column. Give its index and its columns the same labels."
            )
        return dict(zip(rows, values, strict=True))


def _is_of_differences(S: Matrix) -> bool:
    """Whether the penalty is a weighted sum of squared differences between pairs of regions."""
    S = sparse.csr_array(S)
    rounding, between = 1e-12 * abs(S).max(), sparse.triu(S, 1)
    return max(abs(S - S.T).max(), abs(S.sum(axis=1)).max(), between.max()) <= rounding


def _smoothest(S: Matrix, unit: Array, k: int) -> tuple[Array, Array]:
    """The k least eigenvalues of S in these units, and their vectors."""
    if not sparse.issparse(S) or k > len(unit) / 10:
        require_room("A low-rank map", len(unit))
        return eigh(as_dense(S) * np.outer(unit, unit), subset_by_index=(0, k - 1))
    from scipy.sparse.linalg import eigsh

    S, start = S * unit[:, None] * unit, np.random.default_rng(0).normal(size=len(unit))
    values, vectors = eigsh(S.tocsc(), k, sigma=-1e-6 * S.diagonal().mean(), v0=start)
    return np.sort(values), vectors[:, np.argsort(values)]


def _touching(polys: Mapping[str, Array]) -> Neighbours:
    """As in mgcv, regions are neighbours if they have a vertex in common."""
    owners, nb = defaultdict(set), {name: set[str]() for name in polys}
    for name, ring in polys.items():
        for x, y in ring[~np.isnan(ring).any(axis=1)].tolist():
            owners[x, y].add(name)
    for names in owners.values():
        for name in names:
            nb[name] |= names
    return {name: tuple(others - {name}) for name, others in nb.items()}
