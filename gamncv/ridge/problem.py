"""All of a penalized fit but its model matrix, which changes in a non-linear one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gamncv import progress
from gamncv.arguments import as_sp
from gamncv.arrays import Array
from gamncv.criteria.methods import Method
from gamncv.errors import DataError, GamError
from gamncv.families import Family
from gamncv.families.lookup import as_family
from gamncv.fitting.control import Control, as_control
from gamncv.formula.frames import as_series
from gamncv.inference.estimate import Estimate
from gamncv.ridge.arguments import numbers, read_constraints, read_penalties, weight_root
from gamncv.ridge.reduction import Reduction
from gamncv.specify import specify
from gamncv.steps import estimate_model


@dataclass(frozen=True)
class Ridge:
    y: pd.Series
    family: Family
    method: Method
    control: Control
    penalties: dict[str, Array]
    sp: Array
    equalities: tuple[Array, Array]
    inequalities: tuple[Array, Array]
    reduction: Reduction
    weights: Array | None
    root: Array | None
    """Of a weight matrix. Rows are multiplied by it, which makes them independent."""
    nei: Any
    correlation: Any
    scale: float | None

    @classmethod
    def of(
        cls,
        y: Any,
        p: int,
        penalties: Any,
        *,
        family: str | Family = "gaussian",
        method: str = "GCV",
        nei: Any = None,
        weights: Any = None,
        equality: Any = None,
        inequality: Any = None,
        sp: Any = None,
        gamma: float = 1.0,
        scale: float | None = None,
        correlation: Any = None,
        control: Any = None,
        **unknown: Any,
    ) -> Self:
        if unknown:
            raise GamError(f"There is no argument {min(unknown)!r}. See help(penalized_fit).")
        y, family, how = as_series(y, "y"), as_family(family), Method(method, gamma)
        if family.K > 1:
            raise GamError(f"The {family.name} family has several predictors. Fit it with gam().")
        root = None
        if np.ndim(weights) == 2:
            if not family.quadratic or nei is not None or correlation is not None:
                raise GamError(
                    "A weight matrix mixes the rows, so it suits least squares alone, without "
                    "nei= or correlation=. Give one weight for each row."
                )
            numbers(y, "With a weight matrix, y", (None,))
            root, weights = weight_root(weights, len(y)), None
        elif weights is not None:
            weights = numbers(weights, "weights", (len(y),), gaps=True)

        S = read_penalties(penalties, p)
        equalities = read_constraints(equality, "equality", p)
        inequalities = read_constraints(inequality, "inequality", p)
        reduction = Reduction.of(*equalities, S)
        if reduction.pinned and how.marginal:
            raise GamError(
                f"These equalities set the penalties against each other, and {how.name} cannot "
                "integrate over what is left. Use method='GCV' or 'NCV'."
            )
        return cls(
            y=y,
            family=family,
            method=how,
            control=as_control(control),
            penalties=S,
            sp=as_sp(sp, list(S), [-1] * len(S)),
            equalities=equalities,
            inequalities=inequalities,
            reduction=reduction,
            weights=weights,
            root=root,
            nei=nei,
            correlation=correlation,
            scale=scale,
        )

    def estimate(self, X: Array, offset: Array, sp: Array) -> Estimate:
        """Of the reduced coefficients, in the model whose predictor is X beta + offset."""
        if len(X) != len(self.y):
            raise DataError(f"X has {len(X):,} rows but y has {len(self.y):,}. Make them match.")
        reduction, y = self.reduction, self.y.array
        X, offset = X @ reduction.Z, offset + X @ reduction.origin
        if self.root is not None:
            X = numbers(X, "With a weight matrix, X", X.shape)
            X, y, offset = (self.root @ np.asarray(M, float) for M in (X, y, offset))
        S = [reduction.penalty(label, S) for label, S in self.penalties.items()]
        with progress.shown(self.control.progress):
            model = specify(
                *("y ~ 0 + X", {"y": y, "X": X}, self.family, self.method, self.nei, self.control),
                weights=self.weights,
                offset=offset,
                sp=sp,
                scale=self.scale,
                paraPen={"X": S} if S else None,
                correlation=self.correlation,
            )
            model = replace(model, constraints=reduction.inequalities(*self.inequalities))
            return estimate_model(model, self.method, self.correlation, self.control)

    def coefficients(self, estimate: Estimate) -> Array:
        return self.reduction.origin + self.reduction.Z @ estimate.beta

    def objective(self, estimate: Estimate, beta: Array, eta: Array) -> float:
        """The penalized loss of any coefficients and predictors, with the estimate's sp."""
        shard, sp = estimate.model.data.whole, estimate.optimum.fit.sp
        eta = (eta if self.root is None else self.root @ eta)[shard.sample.complete]
        rows, eta = shard.observed[shard.weighted], eta[shard.weighted]
        with np.errstate(all="ignore"):
            loss = rows.w @ estimate.model.family.loss(rows.y, [eta], estimate.theta)
        return float(loss + sp @ np.array([beta @ S @ beta for S in self.penalties.values()]) / 2)

    def satisfies(self, beta: Array) -> bool:
        (C, c), (A, b) = self.equalities, self.inequalities
        violations = np.r_[np.abs(C @ beta - c), b - A @ beta]
        return bool((violations <= 1e-8 * np.abs(beta).max()).all())
