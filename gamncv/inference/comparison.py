"""A score that several fits share, and the standard error of a difference in it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.criteria.likelihood import NegativeLogLikelihood
from gamncv.errors import GamError
from gamncv.families import Elf, Family
from gamncv.families.base import Values
from gamncv.families.quasi import Quasi
from gamncv.families.tweedie import PowerVariance
from gamncv.fitting.observed import Observed, RowLoss
from gamncv.fitting.problem import WeightedLoss
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds


def common_loss(estimates: Sequence[Estimate]) -> tuple[str, list[RowLoss]]:
    """The name of a loss that means the same for all these fits, and each one's form of it."""
    families = [estimate.model.family for estimate in estimates]
    first = families[0]
    alike = all(_identity(family) == _identity(first) for family in families)
    if alike and isinstance(first, Elf):  # whose own loss depends on each fit's pilot
        return "pinball", [partial(_pinball, first.qu)] * len(families)
    if alike and first.ordinary:
        return "deviance", [WeightedLoss(family, 2.0) for family in families]
    if alike and not first.has_likelihood:
        return "loss", [WeightedLoss(family) for family in families]
    if not alike:
        _require_one_measure(families, estimates[0].model.data.whole.observed)
    return "negative log likelihood", [
        NegativeLogLikelihood(e.model.family, e.posterior.scale) for e in estimates
    ]


def _identity(family: Any) -> tuple[Any, ...]:
    """What decides a family's loss as a function of its mean."""
    if isinstance(family, Elf):
        return Elf, family.qu
    own = [np.ravel(getattr(family, f.name)).tolist() for f in fields(family) if f.name != "link"]
    return type(family), *own


def _pinball(qu: float, y: Array, w: Array, eta: Values, theta: Values) -> Array:
    error = np.asarray(y[:, 0] - eta[0])
    return w * error * (qu - (error < 0))


def _require_one_measure(families: Sequence[Family], observed: Observed) -> None:
    """Likelihoods compare only if they are densities of the same thing."""
    names = " and ".join(dict.fromkeys(family.name for family in families))
    for family in families:
        if not family.has_likelihood or isinstance(family, Quasi):
            raise GamError(
                f"The fits have different losses, and the {family.name} family has no likelihood "
                "to put them on one scale. Compare it only with fits of the same family and "
                "parameters, or score each fit's cv_predictions by a loss of your own."
            )
    y = observed.y[observed.w > 0]
    atoms = (y == 0).any()
    if len({(f.discrete, atoms and isinstance(f, PowerVariance)) for f in families}) > 1:
        raise GamError(
            f"Of the families {names}, some give a response a probability where others give it a "
            "density, so their likelihoods cannot be compared. Compare families of one kind, or "
            "score each fit's cv_predictions by a loss of your own."
        )
    if not np.isin(observed.w, (0, 1)).all() and len({f.weights_set_spread for f in families}) > 1:
        raise GamError(
            f"Of the families {names}, some read a weight as a precision or a number of trials, "
            "and others as a number of copies of the row, so their likelihoods cannot be compared. "
            "Fit without weights, or compare families that read them alike."
        )
    if families[0].discrete and (y % 1).any():
        raise GamError(
            f"The response is not whole numbers, so the families {names} give it no probability "
            "to compare. Use counts, with any exposure as an offset."
        )


def fold_losses(estimate: Estimate, loss: RowLoss) -> Array:
    """What each fold adds to the score, with the family's own parameters held as fitted."""
    with estimate.reopened() as problem:
        return estimate.plain_ncv(problem).by_fold(problem, estimate.optimum.fit, loss)


@dataclass(frozen=True)
class Dependence:
    """Which folds' losses may be correlated."""

    linked: sparse.csr_array
    """Folds by folds. Under neighbourhoods, whether one drops a row that the other predicts; under
    folds that say nothing of correlation, whether they predict a row in common."""
    sizes: Array
    """How many rows each predicts."""

    @classmethod
    def of(cls, folds: Folds, n: int) -> "Dependence":
        predict = folds.predict.matrix(n).astype(bool)
        near = folds.drop.matrix(n).astype(bool) if folds.correlated else predict
        linked = near @ predict.T
        return cls((linked + linked.T).astype(float), folds.predict.sizes.astype(float))

    @property
    def unlinked_share(self) -> float:
        """Of the pairs of rows. Centring shrinks a variance by this: (G - 1) / G for G groups."""
        return float(1 - self.sizes @ self.linked @ self.sizes / self.sizes.sum() ** 2)

    def standard_error(self, values: Array) -> float:
        """Of the sum of a value for each fold, from the products of those that are linked.

        Such a sum of products can be small or negative by chance, so the sum of squares, which
        takes the folds as independent, is its floor.
        """
        if self.unlinked_share <= 0:
            return np.nan
        centred = values - self.sizes * values.sum() / self.sizes.sum()
        variance = np.maximum(centred @ self.linked @ centred, centred @ centred)
        return float(np.sqrt(variance / self.unlinked_share))
