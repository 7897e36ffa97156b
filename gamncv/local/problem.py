"""The data of a local-linear model, checked and laid out."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import DataError, GamError
from gamncv.families.exponential import Exponential
from gamncv.fitting.control import Control
from gamncv.fitting.model import Data
from gamncv.fitting.shard import Shard
from gamncv.formula import RESPONSE, Design, Request, read
from gamncv.local.axis import Axis
from gamncv.local.backfit import Additive
from gamncv.local.predictor import parametric_columns
from gamncv.local.terms import Lo, require_identifiable
from gamncv.nei import Neighbourhood


@dataclass(frozen=True)
class Problem:
    design: Design
    """Of the linear model."""
    terms: tuple[Lo, ...]
    data: Data
    nei: Neighbourhood
    X: Array
    """The linear model's columns, at the rows that take part."""
    model: Additive

    @classmethod
    def of(
        cls,
        request: Request,
        terms: tuple[Lo, ...],
        frame: pd.DataFrame,
        family: Exponential,
        kernel: str,
        nei: Neighbourhood,
        control: Control,
    ) -> Self:
        design, sample = read(request, frame, also=nei.columns)
        family = family.adapted(sample.table.columns[RESPONSE])
        shard = Shard.of(sample, family, nei.resolve(frame, sample.complete))
        rows, parametric = shard.weighted, parametric_columns(design, terms)
        X = design.matrix(sample.table.rows(rows))
        require_identifiable(X, design.names)
        axes = tuple(Axis.of(X[:, term.column(design)]) for term in terms)
        for term, axis in zip(terms, axes, strict=True):
            if len(axis.nodes) < 3:
                raise DataError(f"{term.key!r} has only two values. Write it without lo().")
        model = Additive(
            *(family, shard.observed[rows], shard.offset[0, rows], X[:, parametric]),
            *(axes, kernel, control.max_newton),
        )
        return cls(design, terms, Data.in_memory(shard), nei, X, model)

    def first_bandwidths(self, start: Any) -> Array:
        h = np.array([axis.span * axis.x.std(ddof=1) for axis in self.model.axes])
        try:
            h[:] = h if start is None else start
        except (TypeError, ValueError):
            h[:] = np.nan
        if not (h > 0).all():
            raise GamError(f"start must be one positive number, or {len(h)} of them: {start!r}.")
        h = np.maximum(h, [axis.narrowest for axis in self.model.axes])
        return np.array([term.h or first for term, first in zip(self.terms, h, strict=True)])
