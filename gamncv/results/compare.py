"""Comparing fits by a score that they share, with the standard error of each difference."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array
from gamncv.criteria.reml import NegativeLogLikelihood
from gamncv.data.table import Table
from gamncv.errors import DataError, GamError, NeighbourhoodError, warn, without_numpy_warnings
from gamncv.families import Elf, Family
from gamncv.families.base import Values
from gamncv.families.categorical import Categorical
from gamncv.families.exponential import has_density
from gamncv.families.tweedie import PowerVariance
from gamncv.fit.newton import WeightedLoss
from gamncv.fit.rows import Chunk, RowLoss
from gamncv.formula import RESPONSE, as_frame
from gamncv.formula.parser import Name
from gamncv.inference.estimate import Estimate, require_rows, with_folds
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.folds import as_neighbourhood
from gamncv.results.calls import public
from gamncv.results.covariates import undone
from gamncv.results.gam import GAM
from gamncv.results.spelling import is_factor_of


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
    if any(estimate.model.errors for estimate in estimates):
        return "deviance", [_common_deviance(estimates, alike)] * len(families)
    if not alike:
        _require_one_measure(families, estimates[0].model.data.whole.chunk())
    return "negative log likelihood", [
        NegativeLogLikelihood(e.model.family, e.posterior.scale) for e in estimates
    ]


def _common_deviance(estimates: Sequence[Estimate], alike: bool) -> RowLoss:
    """A process takes variance from the family, whose own likelihood would then be too narrow for
    rows that are held out. So all the fits are scored with the parameters of the simplest."""
    if not (alike and len({tuple(e.model.family.link_names) for e in estimates}) == 1):
        raise GamError(
            "A fit with a modelled correlation or variance is compared only with fits of the same "
            "family and link. Compare others by marginal_aic under ML, or score each fit's "
            "cv_predictions by a loss of your own."
        )
    simplest = min(estimates, key=lambda e: (e.model.latent, e.posterior.edf.sum()))
    loss = WeightedLoss(simplest.model.family, 2.0)
    return lambda y, w, eta, _: loss(y, w, eta, simplest.theta)


def _identity(family: Any) -> tuple[Any, ...]:
    """What decides a family's loss as a function of its mean."""
    if isinstance(family, Elf):
        return Elf, family.qu
    own = [np.ravel(getattr(family, f.name)).tolist() for f in fields(family) if f.name != "link"]
    return type(family), *own


def _pinball(qu: float, y: Array, w: Array, eta: Values, theta: Values) -> Array:
    error = np.asarray(y[:, 0] - eta[0])
    return w * error * (qu - (error < 0))


def _require_one_measure(families: Sequence[Family], observed: Chunk) -> None:
    """Likelihoods compare only if they are densities of the same thing."""
    names = " and ".join(dict.fromkeys(family.name for family in families))
    for family in families:
        if not has_density(family):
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
    with estimate.problem() as problem:
        return estimate.fold_losses(problem, loss)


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


AS_GIVEN = ("number", "text", "factor")
"""The kinds of column that a fit keeps unchanged. Times become numbers of days."""


@without_numpy_warnings
@public
def compare(*fits: GAM, nei: Any = None, data: Any = None, **named: GAM) -> pd.DataFrame:
    """Rank fits of the same rows by NCV on the same folds, whatever method fitted each.

    Fits of one family are scored by its deviance or loss, and fits of different families by their
    full negative log likelihoods. A modelled process helps to predict the rows that are left out,
    and such a fit is compared only within its family.

    Parameters
    ----------
    *fits : GAM
        Fits that are to be called "fit1", "fit2" and so on.
    nei : Neighbourhood, optional
        The neighbourhoods over which to score. By default they are those that all the fits have.
    data : DataFrame or dict, optional
        The fitted data. They are needed only if `nei` reads columns that the fits did not keep.
    **named : GAM
        Fits under names of your choice.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, best first, with its `family`, `method` and `edf`. `ncv` is the sum of
        the held-out `loss`, `difference` is its excess over the best, and `se` is the standard
        error of that difference, which allows for correlation between neighbours.

    See Also
    --------
    GAM.anova : Tests terms, and nested models of independent rows.

    Examples
    --------
    >>> from gamncv import compare, datasets, gam, nei
    >>> ozone = datasets.load("ozone")
    >>> line, curve = (gam(f, ozone, method="REML") for f in ["O3 ~ temp", "O3 ~ s(temp)"])
    >>> list(compare(line=line, curve=curve, nei=nei.window(3)).index)
    ['curve', 'line']
    """
    estimates = _by_name(fits, named)
    _require_same_rows(estimates)
    kind, losses = common_loss(list(estimates.values()))
    rule, folds = _common_folds(estimates, nei, data)
    scored = [with_folds(estimate, rule, folds) for estimate in estimates.values()]
    by_fold = np.array(list(map(fold_losses, scored, losses)))

    totals = by_fold.sum(axis=1)
    totals[~np.isfinite(totals)] = np.inf
    if undefined := [name for name, ncv in zip(estimates, totals, strict=True) if ncv == np.inf]:
        warn(
            f"The score of {', '.join(undefined)} is infinite: without its fold, some row falls "
            "outside what the fit allows. Use smaller folds, or another link or family."
        )
    rows = scored[0].model.data
    dependence = Dependence.of(rows.whole.in_fit.folds, rows.counts.n)
    if dependence.unlinked_share <= 0:
        warn(f"No two folds of '{rule!r}' are apart, so there is no se. Use more, smaller folds.")
    with np.errstate(invalid="ignore"):
        columns = {
            "family": [estimate.model.family.name for estimate in scored],
            "method": [estimate.criterion_name for estimate in scored],
            "edf": [estimate.posterior.edf.sum() for estimate in scored],
            "loss": kind,
            "ncv": totals,
            "difference": totals - totals.min(),
            "se": list(map(dependence.standard_error, by_fold - by_fold[totals.argmin()])),
        }
    table = pd.DataFrame(columns, pd.Index(list(estimates), name="fit"))
    return table.sort_values("ncv", kind="stable")


def _by_name(fits: tuple[GAM, ...], named: dict[str, GAM]) -> dict[str, Estimate]:
    every = {f"fit{j + 1}": fit for j, fit in enumerate(fits)}
    if twice := every.keys() & named.keys():
        raise GamError(f"{min(twice)} is already the name of an unnamed fit. Choose another.")
    every |= named
    for name, fit in every.items():
        if not isinstance(fit, GAM):
            raise GamError(
                f"compare() takes fits from gam(), but {name} is of type {type(fit).__name__}. "
                "Write compare(a, b), compare(*list_of_fits) or compare(**dict_of_fits)."
            )
        require_rows(fit._estimate, "compare()", "Give the fits one nei, and see their ncv_score.")
    if len(every) < 2:
        raise GamError("compare() needs two or more fits. The score of one is fit.ncv_score.")
    return {name: fit._estimate for name, fit in every.items()}


def _require_same_rows(estimates: dict[str, Estimate]) -> None:
    (first, one), *others = estimates.items()
    a, y = one.model.data.whole, _response(one)
    for name, other in others:
        b = other.model.data.whole
        if not _labels(a.table).equals(_labels(b.table)):
            raise DataError(
                f"{first} and {name} were fitted to different rows, or in a different order "
                f"({a.table.n:,} and {b.table.n:,} complete rows). Fit both to one "
                "frame, after dropping the rows that lack a variable of either."
            )
        # Not exactly, since the beta family moves a response off 0 and 1.
        if not np.allclose(y, _response(other), rtol=0, atol=1e-12 * np.abs(y).max()):
            raise DataError(
                f"{first} and {name} have different responses, so their scores cannot be "
                "compared. Keep one response, and change the link or the family instead."
            )
        if not np.array_equal(a.w, b.w):
            raise DataError(
                f"{first} and {name} have different weights, so their scores cannot be compared. "
                "Fit both with the same weights."
            )


def _labels(sample: Table) -> pd.Index:
    return sample.index[sample.complete]


def _response(estimate: Estimate) -> Array:
    """With a factor's levels counted from zero, however the family numbers them."""
    family, partition = estimate.model.family, estimate.model.data.whole
    is_factor = isinstance(partition.table.columns[RESPONSE], pd.Categorical)
    first = family.first if is_factor and isinstance(family, Categorical) else 0
    return family.values(partition.y) - first


def _common_folds(
    estimates: dict[str, Estimate], nei: Any, data: Any
) -> tuple[Neighbourhood, Folds]:
    (first, one), *others = estimates.items()
    partition = one.model.data.whole
    if nei is None:
        if data is not None:
            raise GamError("data= only serves to find the folds of nei=. Give both, or neither.")
        for name, other in others:
            folds = other.model.data.whole.in_fit.folds
            if not (
                folds.drop == partition.in_fit.folds.drop
                and folds.predict == partition.in_fit.folds.predict
            ):
                raise NeighbourhoodError(
                    f"{first} has the folds '{one.model.nei!r}' and {name} has "
                    f"'{other.model.nei!r}', which differ. Say which folds to score them all on, "
                    "as in compare(a, b, nei=b.nei)."
                )
        return one.model.nei, partition.folds

    rule = as_neighbourhood(nei)
    if data is not None:
        frame = as_frame(data, rule.columns)
        if not frame.index.equals(partition.table.index):
            raise DataError(f"data= has other rows than {first} was given. Pass that same frame.")
        return rule, rule.resolve(frame, partition.table.complete)
    for estimate in estimates.values():
        if _same_rule(estimate.model.nei, rule):
            return rule, estimate.model.data.whole.folds
    return rule, rule.resolve(
        _kept_columns(list(estimates.values()), rule), partition.table.complete
    )


def _same_rule(a: Neighbourhood, b: Neighbourhood) -> bool:
    """By value, since a copy of a fit has a copy of its rule."""
    try:
        return a is b or bool(a == b)
    except ValueError:  # a user's own class may hold arrays
        return False


def _kept_columns(estimates: list[Estimate], rule: Neighbourhood) -> pd.DataFrame:
    """The columns that `rule` reads, from among the fits' covariates."""
    kept = {}
    for estimate in estimates:
        design, columns = estimate.model.design, estimate.model.data.whole.table.columns
        for name, (key, variable) in product(rule.columns, design.variables.items()):
            plain = variable.expression == Name(name) and columns[key].ndim == 1
            if plain and design.encoder.types[name].kind in AS_GIVEN:
                kept[name] = columns[key]
            elif is_factor_of(design.encoder, variable, name) and name not in kept:
                kept[name] = columns[key]
                if design.encoder.types[name].kind == "number":
                    kept[name] = undone(design.encoder, variable, columns[key])
        errors = estimate.model.errors
        if errors and errors.columns is not None and not estimate.model.data.counts.weightless:
            kept = {name: values.array for name, values in errors.columns.items()} | kept
    if lacking := [name for name in rule.columns if name not in kept]:
        raise NeighbourhoodError(
            f"'{rule!r}' reads the column {lacking[0]!r}, which the fits did not keep. "
            "Pass the frame that they were fitted to, as data=."
        )
    complete = estimates[0].model.data.whole.table.complete
    return pd.DataFrame(kept, np.flatnonzero(complete)).reindex(range(len(complete)))
