"""What is left without data when a fold is dropped: a coefficient, or a random effect's level."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from gamncv.arrays import Index
from gamncv.data.table import Block
from gamncv.errors import NeighbourhoodError, listing
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.fit.rows import Chunk, Partition
from gamncv.formula import WEIGHTS
from gamncv.linalg.interface import Symmetric


def require_data(model: Model, problem: Problem, suspects: list[int | None]) -> None:
    """Raise if all that the data say of some unpenalized direction lies in one fold's rows.

    `suspects` has a fold of each partition, or None.
    """
    free = ~problem.penalty.penalized
    if not free.any():
        return
    place, fold = next((j, fold) for j, fold in enumerate(suspects) if fold is not None)
    inside, rows, dropped = problem.data.partitions.each(_dropped, fold)[place]
    assert inside is not None
    j = np.flatnonzero(free)
    shares, directions = eigh(inside.block(j), problem.data.total(Chunk.gram).block(j))
    if shares[-1] < 1 - 1e-9:
        return
    direction = np.zeros(len(free))
    direction[free] = directions[:, -1]
    levels = listing(list(dict.fromkeys(_levels_within(model, dropped))))
    raise NeighbourhoodError(
        f"Under the neighbourhoods '{model.nei!r}', fold {fold} drops {rows}, which leaves no data "
        f"for the coefficient of {model.names_along(direction, problem.coordinates)}"
        f"{f': no other row has {levels}' if levels else ''}. Merge rare levels or "
        "remove that term, use smaller neighbourhoods, or use method='REML'."
    )


def unpredictable_effects(model: Model) -> Iterator[str]:
    """The random effects of which every fold drops all the rows of the levels that it predicts.

    Such an effect is zero in every held-out prediction, so NCV learns nothing of its variance.
    """
    design, largest = model.design, max(model.data.counts.fold_sizes)
    estimated = {penalty.columns.start for penalty in design.penalties if model.sp[penalty.sp] < 0}
    for term in design.terms:
        if term.smooth is None or term.columns.start not in estimated:
            continue
        factors = [key for key in term.variables if design.variables[key].levels]
        summed = any(design.variables[key].width for key in factors)
        independent = not summed and "S" not in getattr(term.smooth.basis, "xt", ())
        if independent and factors and all(term.new_levels(key) == "zero" for key in factors):
            counts = _cell_counts(model, factors)
            if counts.max() <= largest and not any(
                model.data.partitions.each(_keeps_data, factors, counts)
            ):
                yield term.label


def _keeps_data(partition: Partition, factors: Sequence[str], counts: Index) -> bool:
    """Whether any fold predicts a row from others that have the same levels."""
    folds, cell = (
        partition.in_fit.folds,
        _cells(partition.table.columns, factors)[partition.weighted],
    )
    dropped, predicted = (
        sets.owners.astype(np.int64) * len(counts) + cell[sets.rows]
        for sets in (folds.drop, folds.predict)
    )
    dropped.sort()
    lost = dropped.searchsorted(predicted, "right") - dropped.searchsorted(predicted)
    kept = lost < counts[cell[folds.predict_rows]]
    return bool(kept[partition.in_fit.own_folds()[folds.predict.owners]].any())


def _levels_within(model: Model, rows: Block) -> Iterator[str]:
    """The levels of fixed factors, and their combinations, that occur only in these rows."""
    for term in model.design.terms:
        keys = term.variables if term.smooth is None else term.inputs[len(term.variables) :]
        if factors := [key for key in keys if isinstance(rows[key], pd.Categorical)]:
            cells, first, count = np.unique(
                _cells(rows, factors), return_index=True, return_counts=True
            )
            for i in first[count == _cell_counts(model, factors)[cells]]:
                yield " and ".join(f"{key} = {rows[key][i]!r}" for key in factors)


def _cells(rows: Block, factors: Sequence[str]) -> Index:
    """Each row's combination of levels, as a number."""
    shape = [len(rows[key].categories) for key in factors]
    return np.asarray(np.ravel_multi_index([rows[key].codes for key in factors], shape))


def _cell_counts(model: Model, factors: Sequence[str]) -> Index:
    """How many rows of positive weight have each combination of levels."""

    def count(rows: Block) -> Index:
        size = np.prod([len(rows[key].categories) for key in factors])
        return np.bincount(_cells(rows, factors)[rows[WEIGHTS] > 0], minlength=size)

    return np.sum(model.data.table.map(count), axis=0)


def _dropped(partition: Partition, fold: int) -> tuple[Symmetric | None, str, Block]:
    """X'X of the rows that this fold of the partition drops, their labels and their values."""
    folds = partition.in_fit.folds
    if fold >= len(folds):
        return None, "", {}
    rows = folds.drop[fold]
    labels = listing(list(map(str, partition.in_fit.labels(rows))))
    return (
        partition.chunk(rows).gram(),
        f"row{'s' * (len(rows) > 1)} {labels}",
        partition.table.rows(rows),
    )
