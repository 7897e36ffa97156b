"""What `nei.auto()` found as a structure of `gamm()`, from which new rows can be predicted."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz

from gamncv.arrays import Array
from gamncv.correlation.error_model import WEAK, ErrorModel
from gamncv.correlation.library import HIGHEST_ORDER, Domain, arma
from gamncv.correlation.new_sites import site_columns
from gamncv.correlation.processes import AR1, ARMA
from gamncv.correlation.structures import Structure
from gamncv.errors import DataError
from gamncv.families import Poisson
from gamncv.fit.model import Model
from gamncv.inference.dependence import Findings
from gamncv.nei.automatic import Auto


def exponential(model: Model, setting: Auto, frame: pd.DataFrame) -> ErrorModel:
    """With a weak correlation. In a family other than the Gaussian it is latent."""
    family, rows = model.family, model.data.whole.weighted
    structure = Structure(
        *("corExp", setting.coordinates, setting.by),
        nugget=family.quadratic or isinstance(family, Poisson),  # others have a dispersion, or none
        text=f"nei.{setting!r}",
        metric=setting.metric,
    )
    sites = structure.sites(frame, np.ones(len(frame), bool)).take(rows)
    columns = site_columns(structure, frame, np.arange(len(frame))[rows])
    errors = ErrorModel(structure, sites, np.zeros(int(not family.quadratic)), columns=columns)
    errors = replace(errors, latent=not family.quadratic)
    return errors.at(errors.start(WEAK, sites.spacing()))


def most_alike(findings: Findings, frame: pd.DataFrame) -> ErrorModel:
    """For a Gaussian response it is fitted to the residuals. Otherwise it is only a start."""
    average, domain = findings.average, findings.average.places.domains[0]
    if (errors := exponential(average.model, average.places.setting, frame)).latent:
        return errors
    E = average.linearized.rows[0].residuals(average.best.smoothed.moves(6))
    if domain.regular and not domain.tied and (found := _as_arma(findings, domain, E)):
        structure = replace(errors.structure, kind="corARMA", p=found[0], q=found[1], nugget=False)
        with suppress(DataError):  # which needs dates or whole numbers
            return ErrorModel.of(structure, errors.sites, errors.columns).at(found[2])
    if (mode := domain.mode(domain.exponential(), E)) is None:
        return errors
    # The two measures of distance are compared along a path through the sites.
    order, inside = errors.sites.order, np.isfinite(errors.sites.gaps[1:])
    moves = (np.diff(x.sites.points[order], axis=0)[inside] for x in (errors, domain))
    theirs, ours = (np.linalg.norm(x, axis=1).sum() or 1.0 for x in moves)
    return errors.at(mode.t + [np.log(theirs / ours), 0])


def _as_arma(findings: Findings, domain: Domain, E: Array) -> tuple[int, int, Array] | None:
    """The orders and the parameters. A season becomes a long autoregression, by Yule and Walker."""
    part = findings.parts[0]
    if (periods := part.component.periods) and periods[0] <= HIGHEST_ORDER:
        covariances = domain.lag_products(E[:, 0], p := periods[0] + 2)[0]
        return (
            p,
            0,
            ARMA(False, p, 0).unconstrained(solve_toeplitz(covariances[:-1], covariances[1:])),
        )
    if len(findings.parts) > 1 or not isinstance(process := part.kind.process, AR1 | ARMA):
        return None
    p, q = (process.p, process.q) if isinstance(process, ARMA) else (1, 0)
    return (p, q, mode.t) if (mode := domain.mode(arma(p, q), E, part.t)) else None
