"""Cox's partial likelihood, which is not a sum over rows but follows from sums over risk sets.

In the notation of `families.risk_sets`,

    L = sum of d log R - sum of the events' w eta,    H = X' diag(mu) X - sum of d m m',

where a row's mu is its w r times the sum of h over the times at which it is at risk.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Whole
from gamncv.errors import DataError
from gamncv.families.cox import CoxPH
from gamncv.families.risk_sets import Hazard, RiskSets
from gamncv.fit.newton import Fit, Problem, TaylorExpansion
from gamncv.fit.rows import Dataset
from gamncv.linalg.dense import DenseMatrix, DenseSymmetric
from gamncv.linalg.interface import Symmetric
from gamncv.runtime import require_memory

COPIES = 10
"""Of the model matrix, that a fit adds at its peak."""


def within_risk_sets(data: Dataset) -> Dataset:
    """The rows without what the baseline hazard absorbs.

    Then columns that it makes redundant are seen to be, and the two terms of H do not cancel.
    """
    rows, p = data.whole.chunk(), data.whole.matrix(slice(0)).p
    require_memory(
        f"A Cox model of {data.n:,} rows and {p:,} coefficients",
        COPIES * 8.0 * data.n * p,
        "Reduce k or the levels of a factor; or make such a factor the strata, with strata(g).",
    )
    sets = RiskSets.of(rows.y, rows.w)
    X = sets.centred(rows.X.dense(0, np.ones(p, bool)))
    if not X.any():
        raise DataError(
            "No term varies among those who are at risk together, so the baseline hazard leaves "
            "nothing to estimate. Add a term that varies within the strata, or use wider strata."
        )
    stored, offset = DenseMatrix.split(X, [np.arange(p)]), sets.centred(rows.offset.T).T
    centred = replace(data, partitions=Whole(replace(data.whole, stored=stored, offset=offset)))
    vars(centred)["counts"] = data.counts
    return centred


@dataclass(frozen=True)
class PartialLikelihood(Problem):
    @cached_property
    def _rows(self) -> tuple[RiskSets, Array, Array]:
        rows = within_risk_sets(self.data).whole.chunk()
        return RiskSets.of(rows.y, rows.w), rows.X.dense(0, np.ones(rows.X.p, bool)), rows.offset[0]

    def _at(self, beta: Array) -> tuple[RiskSets, Array, Hazard]:
        sets, X, offset = self._rows
        return sets, X, sets.hazard(X, X @ beta + offset)

    def expand(
        self, beta: Array, theta: Array, near: TaylorExpansion | None = None
    ) -> TaylorExpansion:
        sets, X, (eta, r, R, h, m) = self._at(beta)
        mu = r * sets.while_at_risk(h)
        hessian = DenseSymmetric((X.T * mu) @ X - (m.T * sets.d) @ m)
        value = float(sets.d @ np.log(R) - sets.events @ eta)
        return TaylorExpansion(beta, theta, value, X.T @ (mu - sets.events), hessian, np.ones(2))

    def start(self) -> tuple[TaylorExpansion, Symmetric]:
        at = self.expand(np.zeros(self.penalty.p), np.zeros(0))
        return at, at.hessian

    def through_weights(self, fit: Fit, d_H: Any) -> tuple[Array, Array, Array]:
        sets, X, (_, r, R, h, m) = self._at(fit.beta)
        own, Mm = np.vecdot(X @ d_H.array, X), m @ d_H.array
        shared = sets.while_at_risk(h * (sets.at_risk(r * own) / R - 2 * np.vecdot(Mm, m)))
        cross = np.vecdot(X, sets.while_at_risk(h[:, None] * Mm))
        d_eta = r * (own * sets.while_at_risk(h) - shared - 2 * cross)
        return X.T @ d_eta, np.zeros(0), np.zeros((0, len(fit.beta)))


def squared_scores(problem: Problem, fit: Fit) -> Symmetric | None:
    """The meat of the robust covariance of a partial likelihood.

    A model saved without its strata's labels keeps the jackknife of its rows' own losses.
    """
    if not isinstance(problem.family, CoxPH) or problem.family.strata is None:
        return None
    sets, X, offset = cast(PartialLikelihood, problem)._rows
    scores = sets.w[:, None] * sets.score(X, X @ fit.beta + offset)
    return DenseSymmetric(scores.T @ scores)
