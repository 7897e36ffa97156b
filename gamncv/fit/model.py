"""A model as the user stated it, and the numerical problem that it poses."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.correlation.error_model import ErrorModel
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FitError, FormulaError, listing, silenced
from gamncv.families import Family
from gamncv.families.base import RowError
from gamncv.fit.b_splines import LocalBuilder
from gamncv.fit.coordinates import (
    Coordinates,
    MatrixBuilder,
    diagonalize,
    storage,
    unpenalized_factor,
)
from gamncv.fit.cox import PartialLikelihood, within_risk_sets
from gamncv.fit.elimination import BorderedBuilder, Elimination
from gamncv.fit.latent import LatentBuilder, LatentPenalty, latent_effects, with_effects
from gamncv.fit.newton import Problem
from gamncv.fit.rows import Chunk, Dataset
from gamncv.fit.whitened import whitened
from gamncv.formula import RESPONSE, WEIGHTS, Design
from gamncv.formula.compressed import DesignMatrix
from gamncv.linalg.bordered import Layout
from gamncv.linalg.constraints import Constraints
from gamncv.linalg.interface import ModelMatrix
from gamncv.linalg.penalty import TotalPenalty
from gamncv.nei import Neighbourhood
from gamncv.nei.automatic import Choice
from gamncv.reuse import KEPT, Same, reused
from gamncv.runtime import MANY_COEFFICIENTS, report_stage, reserve_cores, share_cores

SPARE_MATRICES = 0.05
"""The share of a model's `memory` that the matrices of earlier fits may keep, in `gam_many`."""


class WorkingMatrix(NamedTuple):
    """The rows with their model matrix, and its penalty, in working coordinates."""

    rows: Dataset
    layout: Layout | None
    coordinates: Coordinates
    penalty: TotalPenalty


@dataclass(frozen=True)
class Model:
    """Everything but the model matrix, which is large and can be built again."""

    design: Design
    data: Dataset
    family: Family
    sp: Array
    """Negative where it is to be estimated. Those of a latent process follow the design's."""
    scale: float | None
    nei: Neighbourhood
    nei_given: bool
    weights_column: str | None
    memory: float
    """Bytes that each process may spend on keeping the model matrix, and again on the folds."""
    choice: Choice | None = None
    """If `nei` was chosen from the data."""
    constraints: Constraints | None = None
    """On the design's coefficients, besides the shapes of its smooths."""
    errors: ErrorModel | None = None
    """If their correlation or variance is modelled, or the predictor has a latent process."""
    pilot_warnings: tuple[str, ...] = ()
    """What any pilot fits found amiss."""
    elimination: Elimination | None = None
    """If the model has enough groups for that to pay."""
    min_sp: Array | None = None
    first_sp: Array | None = None
    first_beta: Array | None = None
    """The user's lower bounds and starting values."""
    found_errors: ErrorModel | None = None
    """The process that `nei.auto()` looked for, with its parameters if it averaged over those."""

    @property
    def latent(self) -> bool:
        return self.errors is not None and self.errors.latent

    def with_errors(self, errors: ErrorModel) -> "Model":
        """For a model that has none. A latent process brings its own sp."""
        if not errors.latent:
            return replace(self, errors=errors)

        def extended(given: Array | None, added: Array) -> Any:
            return None if given is None else np.r_[given, added]

        sp = np.r_[self.sp, np.where(errors.free, -1, np.exp(errors.t))]
        least, first = (
            extended(self.min_sp, 0 * errors.t),
            extended(self.first_sp, np.exp(errors.t)),
        )
        return replace(self, errors=errors, sp=sp, min_sp=least, first_sp=first)

    @property
    def width(self) -> int:
        """How many coefficients take dense algebra."""
        return len(self.design.names) - (len(self.elimination.leading) if self.elimination else 0)

    @property
    def has_bars(self) -> bool:
        """Whether it is a mixed model in lme4's notation or nlme's, and is reported as one."""
        return any(term.has_bar for term in self.design.terms)

    def cores(self) -> AbstractContextManager[None]:
        """Shares them out. Beside sparse products, threads in BLAS pay only for a wider border."""
        crossed = self.elimination.crossed if self.elimination else None
        if crossed is not None and len(crossed) // 3 >= MANY_COEFFICIENTS:
            return reserve_cores()
        return share_cores(self.width // 3 if self.elimination or self.latent else self.width)

    @cached_property
    def matrix(self) -> DesignMatrix:
        return DesignMatrix.of(self.design)

    def problem(self, coordinates: Coordinates | None = None) -> Problem:
        """The model matrix, the penalty and the constraints, in working coordinates.

        Modelled correlation is taken out of the rows, so the fitter sees independent errors.
        The `coordinates` may be given, as those of an earlier fit.
        """
        if self.errors is None or self.errors.latent:
            return self.unwhitened_problem(coordinates)
        if (whitener := self.errors.whitener) is None:
            raise FitError(
                f"The correlation matrix of {self.errors.structure!r} is singular. Add "
                "nugget=TRUE, or give a weaker correlation."
            )
        return whitened(self.unwhitened_problem(coordinates), whitener, self.errors.sites.group)

    def unwhitened_problem(self, coordinates: Coordinates | None = None) -> Problem:
        report_stage("model matrix")
        rows, layout, coordinates, penalty = self._shared_matrix(coordinates)
        constraints = self._working_constraints(coordinates)
        kind = Problem if self.family.additive else PartialLikelihood
        return kind(
            *(rows, self.family, penalty, self.scale, coordinates, constraints),
            layout=layout,
            min_sp=self.min_sp,
            first_sp=self.first_sp,
            first_beta=None if self.first_beta is None else coordinates.working(self.first_beta),
        )

    def _shared_matrix(self, coordinates: Coordinates | None) -> WorkingMatrix:
        """The response has no part in it, except through the risk sets of a partial likelihood."""
        if coordinates or self.latent or not (self.data.local and self.family.additive):
            return self._working_matrix(coordinates)
        design, part = self.design, self.data.whole
        covariates = [part.table.columns[key] for key in design.variables]
        terms = Same(design.terms), Same(design.penalties), self.sp != 0, self.elimination
        size = 8 * part.table.n * len(design.names)
        found = reused(
            "model matrix",
            (terms, [*map(Same, covariates)], part.w != 0),
            lambda: self._working_matrix(None),
            kept=int(np.clip(SPARE_MATRICES * self.memory // size, 1, KEPT)),
        )
        return found._replace(rows=self.data.with_matrix_of(found.rows))

    def _working_matrix(self, coordinates: Coordinates | None) -> WorkingMatrix:
        rotation, penalty = diagonalize(self.design, self.sp != 0, coordinates)
        rows, layout = self._rows(coordinates or rotation)
        if coordinates is None:
            coordinates = self._identified(rotation, ~penalty.penalized, rows)
            if len(coordinates.blocks) > len(rotation.blocks) or not coordinates.kept.all():
                del rows
                rows, layout = self._rows(coordinates)
        if self.errors and self.errors.latent and not coordinates.latent:
            coordinates = replace(coordinates, latent=int(latent_effects(self.errors).max()) + 1)
            rows, layout = self._rows(coordinates)
        return WorkingMatrix(rows, layout, coordinates, self.working_penalty(penalty, coordinates))

    def working_penalty(self, rotated: TotalPenalty, coordinates: Coordinates) -> TotalPenalty:
        penalty = rotated.without(coordinates.kept)
        if self.errors and coordinates.latent:
            return LatentPenalty.beside(penalty, self.errors, coordinates.latent)
        return penalty

    def _identified(self, rotation: Coordinates, free: Mask, rows: Dataset) -> Coordinates:
        """Without the unpenalized columns that repeat others, or a baseline hazard."""
        rows = rows if self.family.additive else within_risk_sets(rows)

        def by_qr(examined: Mask) -> Coordinates:
            return rotation.identified(
                self.design, examined, rows.total(unpenalized_factor, examined).R
            )

        if self.elimination is None:
            return by_qr(free)
        # A QR decomposition would be dense in the levels, so those columns are judged by X'X.
        dense = free & np.isin(np.arange(len(free)), self.matrix.dense_columns)
        found = by_qr(dense)
        if (free == dense).all():
            return found
        lost = free & found.kept & ~rows.total(Chunk.gram).independent(free & found.kept)
        found = by_qr(dense & ~lost) if (dense & lost).any() else found
        return replace(found, kept=found.kept & ~lost)

    def _rows(self, coordinates: Coordinates) -> tuple[Dataset, Layout | None]:
        """With a model matrix in these coordinates, which is stored if there is room."""
        data, elimination, kind = self.data, self.elimination, BorderedBuilder
        if self.errors and coordinates.latent:
            data, kind = data.derive(with_effects, latent_effects(self.errors)), LatentBuilder
            vars(data)["counts"] = self.data.counts
            elimination = elimination or Elimination(np.zeros(0, int), None)
        layout = elimination.layout(coordinates) if elimination else None
        build: Callable[[Block], ModelMatrix]
        if layout is not None:
            build = bordered = kind.of(self.matrix, coordinates, layout)
            row_bytes = bordered.row_bytes
        elif local := LocalBuilder.of(self.design, coordinates, data.sample.table, data.n):
            build, row_bytes = local, local.row_bytes
        else:
            stored_as, row_bytes = storage(self.design, data.sample.table)
            build = MatrixBuilder.of(self.design, coordinates, stored_as)
        store = row_bytes * data.n <= self.memory * data.partitions.hosts
        return data.with_matrix(build, store), layout

    def _working_constraints(self, coordinates: Coordinates) -> Constraints | None:
        A = self.design.inequalities()
        b = np.zeros(len(A))
        if (given := self.constraints) is not None:
            A, b = np.vstack([A, given.A]), np.r_[b, given.b]
        if not len(A):
            return None
        A = replace(coordinates, kept=np.ones(A.shape[1], bool)).matrix(A)
        lost = (np.abs(A) > 1e-9 * np.abs(A).max(axis=1, keepdims=True)).any(0) & ~coordinates.kept
        if lost.any():
            labels = [term.label for term in self.design.terms if lost[term.columns].any()]
            raise FitError(
                f"The constraints on {listing(labels)} involve an unpenalized part that repeats "
                "other columns, which could undo them. Remove what is repeated, such as the x of "
                "x + s(x, shape='increasing')."
            )
        return Constraints(A[:, coordinates.kept], b)

    def names_along(self, direction: Array, coordinates: Coordinates) -> str:
        """The coefficients, or the smooths, that a direction in working coordinates moves."""
        design, table = self.design, self.data.sample.table
        size = np.sqrt(table.mean(lambda block: self.matrix.compressed(block) ** 2))
        moves = np.abs(coordinates.restore(direction)) * size
        names: list[str] = []
        for term in design.terms:
            moved = moves[term.columns] > 1e-3 * moves.max()
            if term.smooth is None:
                names += np.array(design.names[term.columns])[moved].tolist()
            elif moved.any():
                names.append(term.label)
        return listing(names)


def check_response(family: Family, predictors: int, label: str, sample: Table) -> None:
    """Refuse a response by its name, which the family does not know. It warns of nothing."""
    y, w = (sample.columns[key] for key in (RESPONSE, WEIGHTS))
    try:
        with silenced():
            family = family.adapted(y)
            check_predictors(predictors, family)
            family.prepare(y, w)
    except RowError as error:
        labels = None if sample.index is None else sample.index[sample.complete][error.bad]
        named = error if labels is None else DataError(error.naming(labels[0]))
        raise refusal(label, named) from None
    except DataError as error:
        raise refusal(label, error) from error


def refusal(label: str, error: DataError) -> DataError:
    return DataError(f"Cannot fit the response {label!r}. {error}")


def check_predictors(formula_count: int, family: Family) -> None:
    if formula_count != family.K:
        raise FormulaError(
            f"The {family.name} family has {family.K} linear predictor{'s' * (family.K > 1)}, but "
            f"the formulas give {formula_count}. Give one formula for each, in a list such as "
            "['y ~ s(x)', '~ 1'] if there are several."
        )
