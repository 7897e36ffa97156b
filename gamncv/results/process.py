"""Results that use a fit's process: kriging and forecasts, correlated draws, and its estimate."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Mask
from gamncv.correlation.error_model import ErrorModel
from gamncv.correlation.new_sites import NewSites, has_sites, site_columns
from gamncv.criteria.methods import Method
from gamncv.data.table import Block
from gamncv.errors import DataError, GamError, brief
from gamncv.fit.model import Model
from gamncv.fit.rows import OmittedRows
from gamncv.formula import OFFSET, as_frame
from gamncv.formula.parser import Name
from gamncv.inference.estimate import Estimate
from gamncv.inference.fit import fit_model, with_warnings
from gamncv.inference.process import Conditional, process_variance
from gamncv.inference.quantity import critical_value
from gamncv.linalg.sparse import Sparse
from gamncv.nei.sites import Sites
from gamncv.results.groups import between_groups
from gamncv.results.predict import Predictor, assembled, encoded
from gamncv.results.predictive import Predictive, new_frame
from gamncv.results.spelling import is_factor_of
from gamncv.specify import eliminated, takes_process


def with_process(estimate: Estimate, caller: str) -> Estimate:
    """The estimate itself; or for one by `nei.auto()`, one that has the process that it found."""
    model = estimate.model
    if model.errors and model.errors.correlated:
        if model.errors.columns is not None or isinstance(model.data, OmittedRows):
            return estimate
        other = copy(estimate)
        other.model = replace(
            model, errors=model.errors.revised(columns=_recovered(model, model.errors))
        )
        return other
    if (found := model.found_errors) is None:
        raise GamError(
            f"{caller} needs a model of the correlation, and this fit has none. Fit with "
            "method='REML' and correlation=, or with nei=nei.auto(...), and keep the rows when you "
            "save it."
        )
    if "with_process" not in vars(estimate):
        if estimate.averaged and model.family.quadratic:
            other = copy(estimate)
            other.model = replace(model, errors=found)
        else:
            method = Method("REML", nodes=int(found.latent))
            if not takes_process(model.family):
                raise GamError(
                    f"{caller} needs a family with one linear predictor and a likelihood for each "
                    f"row, and {model.family.name} is not one. Use another, or leave that out."
                )
            elimination = eliminated(model.design, model.data, found)
            model = replace(model, elimination=elimination, nei_given=False, pilot_warnings=())
            other = with_warnings(fit_model(model.with_errors(found), method, estimate.control))
        vars(estimate)["with_process"] = other
    return vars(estimate)["with_process"]


def _recovered(model: Model, errors: ErrorModel) -> pd.DataFrame | None:
    """Some saved fits lack the structure's columns, which the formula or the sites may have."""
    design, structure, found = model.design, errors.structure, {}
    for name, points in zip(structure.coordinates, errors.sites.points.T, strict=False):
        if points.min() and not any(errors.sites.dated):  # dates and steps are counted from zero
            found[name] = points
    for name, (key, variable) in product(structure.columns, design.variables.items()):
        values = model.data.whole.in_fit.table.columns.get(key)
        if values is not None and variable.expression == Name(name):
            found[name] = variable.restore(values)
        elif name in structure.by and is_factor_of(design.encoder, variable, name):
            found[name] = values
    if set(found) != set(structure.columns):
        return None
    rows = np.arange(len(errors.sites.group))
    return site_columns(structure, pd.DataFrame(found, rows), rows)


def _sites(errors: ErrorModel, frame: Any, complete: Mask) -> tuple[Sites, Mask, NewSites]:
    """Of the complete rows that have one, and which of all the rows those are."""
    structure = errors.structure
    placed = complete & has_sites(frame, structure.coordinates + structure.by, structure)
    new = NewSites.of(errors, frame, np.flatnonzero(placed))
    return new.sites, placed, new


@dataclass(frozen=True)
class Rows:
    """Those to predict, which have all that the formula and the process read."""

    mean: Predictive
    """Without the process. Its V has only what new groups add."""
    X: Sparse
    sites: Sites

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        newdata: Any,
        exclude: Any = None,
        new_groups: bool = False,
        weights: Any = None,
        afresh: bool = False,
    ) -> Self:
        model, errors = estimate.model, estimate.model.errors
        assert errors is not None
        if not afresh:
            errors.require_rows()
        if newdata is not None:
            newdata = new_frame(model, newdata, weights)
        table, complete, index, excluded = encoded(estimate, newdata, exclude, new_groups)
        if newdata is None:
            sites, placed = errors.sites, model.data.whole.used
        else:
            sites, placed, new = _sites(errors, newdata, complete)
            if not (afresh or new_groups):
                new.warn_of_unseen(errors.structure)

        def parts(block: Block) -> tuple[Sparse, Array, Array]:
            V = (
                between_groups(estimate, block, excluded)[0, 0]
                if new_groups
                else 0 * block[OFFSET][:, 0]
            )
            return model.matrix.compressed(block, excluded), block[OFFSET][:, 0], V

        empty = sparse.csr_array((0, model.matrix.p)), np.zeros(0), np.zeros(0)
        (Xs, offsets, Vs), kept = zip(empty, *table.map(parts), strict=True), placed[complete]
        X, V = sparse.vstack(Xs, "csr")[np.flatnonzero(kept)], np.concatenate(Vs)[kept]
        eta = X @ estimate.beta + np.concatenate(offsets)[kept]
        return cls(Predictive(estimate, eta[None], V[None, None], placed, index, newdata), X, sites)

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional.of(self.mean.estimate, self.sites)

    def spread(self, weights: Any) -> Array:
        """Of Gaussian errors, relative to the scale's."""
        latent = self.mean.estimate.model.latent
        return np.ones(self.X.shape[0]) if latent else self.mean.weights(weights) ** -0.5

    def given_data(self, weights: Any, uncertain: bool) -> Predictive:
        mean, noise = self.mean, self.conditional.errors.noise
        if not self.X.shape[0]:
            return mean
        process, V = self.conditional.moments(self.X, self.spread(weights), uncertain)
        known = replace(mean, eta=mean.eta + process, V=mean.V + V, unexplained=noise)
        vars(known)["relative_spread"] = mean.relative_spread  # which may follow the mean alone
        return known


class Known(Predictor):
    """For a block that holds the predictor and its variance."""

    def moments(self, block: Block) -> tuple[Array, Array]:
        return block["eta"], block["V"]

    def multipliers(self, block: Block) -> Array:
        return np.full((1, 1), critical_value(self.level))


def predict_with_process(
    estimate: Estimate,
    newdata: Any,
    type: str,
    se_fit: bool,
    interval: str | None,
    level: float,
    exclude: Any,
    weights: Any,
    new_groups: bool,
) -> Any:
    if type not in ("response", "link"):
        raise GamError(
            f"process=True is for type='response' or 'link', not {type!r}. For the process alone, "
            "use process_estimates()."
        )
    estimate, uncertain = with_process(estimate, "process=True"), se_fit or interval is not None
    with estimate.model.cores():
        rows = Rows.of(estimate, newdata, exclude, new_groups, weights)
        known = rows.given_data(weights, uncertain)
    if interval == "prediction":
        return known.interval(level, weights)
    predictor = Known(estimate, [], uncertain, level)
    blocks = [getattr(predictor, type)({"eta": known.eta, "V": known.V})] if known.eta.size else []
    labels = predictor.labels(type)
    return assembled(blocks, labels, known.complete, known.index, type, se_fit, interval)


def simulate(
    estimate: Estimate,
    nsim: int,
    newdata: Any,
    seed: Any,
    weights: Any,
    process: Any,
    uncertain: bool,
) -> pd.DataFrame:
    afresh, random = isinstance(process, str) and process == "new", np.random.default_rng(seed)
    if not (afresh or isinstance(process, bool | np.bool_)):
        raise GamError(f"process must be False, True or 'new', not {brief(process)}.")
    if not process:
        rows, moves = Predictive.at(estimate, newdata), None
        if uncertain:
            times = estimate.model.matrix.times(estimate.draws(nsim, random))
            empty = np.zeros((estimate.model.family.K, 0, nsim))
            moves = np.hstack([empty, *encoded(estimate, newdata, None)[0].map(times)]).mT
        return rows.simulate(nsim, random, weights, moves)
    estimate = with_process(estimate, f"process={process!r}")
    with estimate.model.cores():
        found = Rows.of(estimate, newdata, weights=weights, afresh=afresh)
        if not len(found.sites.group):
            return found.mean.simulate(nsim, random, weights)
        if afresh:
            errors, sites = found.conditional.errors, found.sites.take(slice(None))
            draws = errors.process.sampler(errors.own, sites)
            paths = draws(lambda n: random.standard_normal((n, nsim)))
            beta = estimate.draws(nsim, random) if uncertain else 0 * estimate.beta[:, None]
            path = np.sqrt(process_variance(estimate)) * np.add(*paths)
        else:
            beta, path = found.conditional.draws(nsim, random, uncertain)
    moves = (found.X @ beta + found.spread(weights)[:, None] * path).T[None]
    return replace(found.mean, unexplained=0.0).simulate(nsim, random, weights, moves)


def process_table(estimate: Estimate, newdata: Any, level: float) -> pd.DataFrame:
    estimate, z = with_process(estimate, "process_estimates()"), critical_value(level)
    errors = estimate.model.errors
    assert errors is not None
    names = list(dict.fromkeys(errors.structure.by + errors.structure.coordinates))
    if taken := [name for name in names if name in ("estimate", "se", "lower", "upper")]:
        raise DataError(
            f"The result has a column {taken[0]!r} of its own. Rename that of the data."
        )
    errors.require_rows()
    if newdata is None:
        first = np.unique(errors.merged()[1], return_index=True)[1]
        sites, placed, table = (
            errors.merged()[0],
            np.ones(len(first), bool),
            _own_sites(errors, first, names),
        )
    else:
        frame = as_frame(newdata, names)
        sites, placed, new = _sites(errors, frame, np.ones(len(frame), bool))
        new.warn_of_unseen(errors.structure)
        table = frame[names]
    (mean, variance), n = np.full((2, len(placed)), np.nan), len(sites.group)
    if n:
        with estimate.model.cores():
            nothing = sparse.csr_array((n, len(estimate.beta)))
            mean[placed], variance[placed] = Conditional.of(estimate, sites).moments(
                nothing, np.ones(n), True
            )
    se = np.sqrt(variance)
    return table.assign(estimate=mean, se=se, lower=mean - z * se, upper=mean + z * se)


def _own_sites(errors: ErrorModel, rows: Any, names: list[str]) -> pd.DataFrame:
    """Without the columns that were read, the sites are as the fit numbered them."""
    structure, sites = errors.structure, errors.sites
    if errors.columns is None:
        table = pd.DataFrame(
            sites.points[rows, : len(structure.coordinates)], columns=[*structure.coordinates]
        )
    else:
        table = errors.columns.iloc[rows][names].reset_index(drop=True)
    if sites.group.any() and not (structure.by and errors.columns is not None):
        table.insert(0, "series", sites.group[rows])
    if structure.kind == "corCompSymm":
        return table.drop(columns=[x for x in structure.coordinates if x not in structure.by])
    return table if structure.coordinates else table.assign(position=sites.points[rows, 0])
