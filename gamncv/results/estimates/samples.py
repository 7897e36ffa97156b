"""Draws from the normal approximation to the posterior, and what they make of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.fitting.linalg import canonical_root
from gamncv.fitting.matrix import ModelMatrix
from gamncv.formula import OFFSET
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.band import generator
from gamncv.results.estimates.effect import Effect
from gamncv.results.estimates.tidy import by_draw, stacked
from gamncv.results.predict import encoded, outputs
from gamncv.table import Block


@dataclass(frozen=True)
class Samples:
    estimate: Estimate
    B: Array
    """The coefficients, with a column for each draw."""

    @classmethod
    def of(cls, estimate: Estimate, draws: int, seed: Any) -> Self:
        if not isinstance(draws, Integral) or draws < 1:
            raise GamError(f"draws must be a positive whole number, not {draws!r}.")
        root = canonical_root(estimate.root())
        normal = generator(seed).standard_normal((int(draws), root.shape[1]))
        return cls(estimate, estimate.beta[:, None] + root @ normal.T)

    def coefficients(self) -> pd.DataFrame:
        design = self.estimate.model.design
        terms = np.empty(len(design.names), object)
        for term in design.terms:
            terms[term.columns] = term.label
        names = pd.Categorical(design.names, list(dict.fromkeys(design.names)))
        return by_draw({"term": terms}, self.B, {"coefficient": names})

    def smooths(self, effects: Sequence[Effect]) -> pd.DataFrame:
        frames = [by_draw(e.labels, e.values(self.B), e.places) for e in effects]
        return stacked(frames, ["term", "by_level", "draw", "value"])

    def fitted(self, newdata: Any, type: str, exclude: str | Sequence[str] | None) -> pd.DataFrame:
        estimate, design, count = self.estimate, self.estimate.model.design, self.B.shape[1]
        names = outputs(estimate, type)
        table, complete, index, excluded = encoded(estimate, newdata, exclude)

        def at(block: Block) -> Array:
            X = ModelMatrix.split(design.matrix(block, excluded), design.predictors)
            eta = np.array(X.times_matrix(self.B)) + block[OFFSET].T[:, :, None]
            if type == "link":
                return eta
            with np.errstate(all="ignore"):
                columns = estimate.model.family.response(eta.reshape(len(eta), -1), estimate.theta)
            return np.reshape(list(columns.values()), (len(names), -1, count))

        values = np.full((len(names), len(index), count), np.nan)
        if table.n:
            values[:, complete] = np.concatenate(table.map(at), axis=1)
        read = [key for term in design.terms if term.label not in excluded for key in term.inputs]
        source = np.where(complete, np.cumsum(complete) - 1, -1)
        places = {
            key: pd.Series(variable.restore(table.columns[key])).reindex(source).array
            for key, variable in design.variables.items()
            if key in read and variable.width is None
        }
        rows = index.to_flat_index()
        return stacked(
            by_draw({"term": name, "row": rows}, draws, places)
            for name, draws in zip(names, values, strict=True)
        )
