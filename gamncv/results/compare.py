"""Several fits of the same rows, scored on the same folds."""

from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import DataError, GamError, NeighbourhoodError, warn
from gamncv.families.categorical import Categorical
from gamncv.formula import RESPONSE, Sample, as_frame
from gamncv.formula.tree import Name
from gamncv.inference.comparison import Dependence, common_loss, fold_losses
from gamncv.inference.estimate import Estimate
from gamncv.inference.refolding import refolded, require_rows
from gamncv.nei import Folds, Neighbourhood
from gamncv.nei.convert import as_neighbourhood
from gamncv.results.gam import GAM

AS_GIVEN = ("number", "text", "factor")
"""The kinds of column that a fit keeps unchanged. Times become numbers of days."""


def compare(*fits: GAM, nei: Any = None, data: Any = None, **named: GAM) -> pd.DataFrame:
    """Rank fits of the same rows by NCV on the same folds, whatever method fitted each.

    There is a line for each fit, best first, under its keyword or as "fit1", "fit2" and so on.
    `ncv` is the summed held-out `loss`, `difference` is its excess over the best, and `se` is the
    standard error of that, which allows for correlation between neighbours' losses.

    The folds are those that all the fits have, or else `nei`. If that reads columns which the
    fits did not keep, give their `data` too. Fits of one family are scored by its deviance or
    loss, and fits of different families by their full negative log likelihoods.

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
    scored = [refolded(estimate, rule, folds) for estimate in estimates.values()]
    by_fold = np.array(list(map(fold_losses, scored, losses)))

    totals = by_fold.sum(axis=1)
    totals[~np.isfinite(totals)] = np.inf
    if undefined := [name for name, ncv in zip(estimates, totals, strict=True) if ncv == np.inf]:
        warn(
            f"The score of {', '.join(undefined)} is infinite: without its fold, some row falls "
            "outside what the fit allows. Use smaller folds, or another link or family."
        )
    rows = scored[0].model.data
    dependence = Dependence.of(rows.whole.folds, rows.census.n)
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
        if not _labels(a.sample).equals(_labels(b.sample)):
            raise DataError(
                f"{first} and {name} were fitted to different rows, or in a different order "
                f"({a.sample.table.n:,} and {b.sample.table.n:,} complete rows). Fit both to one "
                "frame, after dropping the rows that lack a variable of either."
            )
        # Not exactly, since the beta family moves a response off 0 and 1.
        if not np.allclose(y, _response(other), rtol=0, atol=1e-12 * np.abs(y).max()):
            raise DataError(
                f"{first} and {name} have different responses, so their scores cannot be "
                "compared. Keep one response, and change the link or the family instead."
            )
        if not np.array_equal(a.observed.w, b.observed.w):
            raise DataError(
                f"{first} and {name} have different weights, so their scores cannot be compared. "
                "Fit both with the same weights."
            )


def _labels(sample: Sample) -> pd.Index:
    return sample.index[sample.complete]


def _response(estimate: Estimate) -> Array:
    """With a factor's levels counted from zero, however the family numbers them."""
    family, shard = estimate.model.family, estimate.model.data.whole
    is_factor = isinstance(shard.sample.table.columns[RESPONSE], pd.Categorical)
    first = family.first if is_factor and isinstance(family, Categorical) else 0
    return family.values(shard.observed.y) - first


def _common_folds(
    estimates: dict[str, Estimate], nei: Any, data: Any
) -> tuple[Neighbourhood, Folds]:
    (first, one), *others = estimates.items()
    shard = one.model.data.whole
    if nei is None:
        if data is not None:
            raise GamError("data= only serves to find the folds of nei=. Give both, or neither.")
        for name, other in others:
            folds = other.model.data.whole.folds
            if not (folds.drop == shard.folds.drop and folds.predict == shard.folds.predict):
                raise NeighbourhoodError(
                    f"{first} has the folds '{one.model.nei!r}' and {name} has "
                    f"'{other.model.nei!r}', which differ. Say which folds to score them all on, "
                    "as in compare(a, b, nei=b.nei)."
                )
        return one.model.nei, shard.neighbours

    rule = as_neighbourhood(nei)
    if data is not None:
        frame = as_frame(data)
        if not frame.index.equals(shard.sample.index):
            raise DataError(f"data= has other rows than {first} was given. Pass that same frame.")
        return rule, rule.resolve(frame, shard.sample.complete)
    for estimate in estimates.values():
        if estimate.model.nei is rule:
            return rule, estimate.model.data.whole.neighbours
    return rule, rule.resolve(_kept_columns(list(estimates.values()), rule), shard.sample.complete)


def _kept_columns(estimates: list[Estimate], rule: Neighbourhood) -> pd.DataFrame:
    """The columns that `rule` reads, from among the fits' covariates."""
    kept = {}
    for estimate in estimates:
        design, columns = estimate.model.design, estimate.model.data.whole.sample.table.columns
        for name in set(rule.columns) & set(design.variables):
            plain = design.variables[name].expression == Name(name) and columns[name].ndim == 1
            if plain and design.encoder.types[name].kind in AS_GIVEN:
                kept[name] = columns[name]
    if lacking := [name for name in rule.columns if name not in kept]:
        raise NeighbourhoodError(
            f"'{rule!r}' reads the column {lacking[0]!r}, which the fits did not keep. "
            "Pass the frame that they were fitted to, as data=."
        )
    complete = estimates[0].model.data.whole.sample.complete
    return pd.DataFrame(kept, np.flatnonzero(complete)).reindex(range(len(complete)))
