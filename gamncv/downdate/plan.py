"""Cut a set of folds into runs whose work fits in cache."""

import numpy as np
from scipy import sparse

from gamncv.arrays import Index
from gamncv.downdate.large import LargeFolds
from gamncv.downdate.run import DROPPED, PREDICTED, Run
from gamncv.fitting.matrix import as_slice
from gamncv.fitting.rows import CHUNK_ROWS
from gamncv.nei import Folds
from gamncv.threads import parallel_map

RUN_ENTRIES = 600_000
"""Numbers in the blocks of one run."""
ALWAYS_SMALL = 48
"""Up to this many seats, compiled loops beat LAPACK however few the coefficients are."""


def plan(folds: Folds, n: int, K: int, p: int) -> list[Run]:
    from gamncv.downdate.small import SmallFolds  # Numba is slow to import

    roles = _marks(folds.drop_ptr, folds.drop_rows, n, DROPPED)
    roles += _marks(folds.predict_ptr, folds.predict_rows, n, PREDICTED)
    sizes = np.diff(roles.indptr).astype(np.int64) * K
    is_large = sizes > max(p, ALWAYS_SMALL)
    small, large = np.flatnonzero(~is_large), np.flatnonzero(is_large)
    large = large[np.argsort(sizes[large], kind="stable")]  # so that little is padding
    small_costs = np.maximum(sizes[small] ** 2, RUN_ENTRIES / CHUNK_ROWS)

    def build(task: tuple[type[SmallFolds | LargeFolds], Index]) -> Run:
        kind, members = task
        mine = roles[members]
        rows, local = _renumber(mine.indices)
        mine = sparse.csr_array((mine.data, local, mine.indptr), (len(members), len(rows)))
        return kind.plan(members, as_slice(rows), mine, K)

    tasks: list[tuple[type[SmallFolds | LargeFolds], Index]] = [
        *((SmallFolds, members) for members in _cut(small, small_costs)),
        *((LargeFolds, members) for members in _cut(large, sizes[large] * p)),
    ]
    return list(parallel_map(build, tasks))


def _marks(ptr: Index, rows: Index, n: int, role: int) -> sparse.csr_array:
    return sparse.csr_array((np.full(len(rows), role, np.int8), rows, ptr), (len(ptr) - 1, n))


def _cut(folds: Index, costs: Index) -> list[Index]:
    """Consecutive pieces of about equal cost."""
    total = np.cumsum(costs)
    if not len(total):
        return []
    edges = np.linspace(0, total[-1], int(np.ceil(total[-1] / RUN_ENTRIES)) + 1)[1:-1]
    return [piece for piece in np.split(folds, np.searchsorted(total, edges)) if len(piece)]


def _renumber(rows: Index) -> tuple[Index, Index]:
    """The distinct rows, and each row's place among them."""
    first, last = rows.min(), rows.max()
    if last - first > 8 * len(rows):
        return np.unique(rows, return_inverse=True)
    present = np.zeros(last - first + 1, bool)
    present[rows - first] = True
    return np.flatnonzero(present) + first, (np.cumsum(present) - 1)[rows - first]
