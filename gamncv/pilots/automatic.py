"""What `nei.auto()` does: it averages over the correlation, and says what it found.

The neighbourhoods then reach as far as that correlation does. They serve the fit's NCV score, the
pilots of other arguments, and a fit by NCV alone.
"""

from contextlib import suppress
from dataclasses import replace
from functools import reduce
from math import ceil
from operator import or_

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz

from gamncv.control import Control
from gamncv.correlation.error_model import WEAK, ErrorModel
from gamncv.correlation.library import Domain, arma
from gamncv.correlation.new_sites import site_columns
from gamncv.correlation.processes import AR1, ARMA
from gamncv.correlation.structures import Structure
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, NeighbourhoodError
from gamncv.families import Elf, Gaussian, Poisson
from gamncv.fit.model import Model
from gamncv.inference.averaging import Average
from gamncv.inference.findings import Findings
from gamncv.inference.places import Places
from gamncv.nei import Neighbourhood, window
from gamncv.nei.automatic import Auto, Choice, LagMetric
from gamncv.nei.folds import LeaveOneOut
from gamncv.nei.sites import Sites
from gamncv.pilots.neighbourhoods import (
    LARGEST_FOLD,
    ResidualCorrelation,
    affordable,
    confounding,
    widest,
    with_neighbourhoods,
)
from gamncv.runtime import capacity, report_stage
from gamncv.specify import Specification, eliminated

NEGLIGIBLE = 0.05
"""The correlation that may be left outside the neighbourhoods."""
STRONG = 0.2
"""And that of which NCV alone warns."""
FEWEST = 1.5
"""Independent rows for each degree of freedom, below which signal and noise look alike."""
WIDEST = 2000
"""Coefficients whose columns are whitened as a dense matrix, if they need not be in a plain fit."""


def averaged(
    model: Model, setting: Auto, frame: pd.DataFrame, method: Method, control: Control
) -> Average | str:
    """The average over the correlation, or else why there is none."""
    places = Places.of(setting, frame, model.data.whole.weighted)
    if not model.family.additive:
        return f"the likelihood of {model.family.name} is not a sum over rows"
    if model.elimination:
        elimination = eliminated(
            model.design, model.data, _exponential(model, places.setting, frame)
        )
        width, model = model.width, replace(model, elimination=elimination)
        if model.width > max(width, WIDEST):
            return "the groups of the model's largest term do not lie within the series of by="
        places = replace(places, apart=elimination is not None)
    if 5 * 8 * model.data.n * model.family.K * model.width > capacity():
        return "its model matrix is too large to be held several times over"
    report_stage("averaging over the correlation")
    plain = with_neighbourhoods(model, LeaveOneOut(), frame)
    with model.cores():
        found = Average.of(plain, places, method.gamma, control)
    return found or "the model leaves no noise to describe"


def choose(given: Specification, control: Control) -> tuple[Model, Average | None]:
    """The model with the neighbourhoods that its data call for, and the average for its mean."""
    model, setting, frame = given.model, given.model.nei, given.nei_columns
    assert isinstance(setting, Auto)
    # Quantiles share the neighbourhoods of the mean, on which their loss is calibrated.
    mean = replace(model, family=Gaussian(), scale=None) if isinstance(model.family, Elf) else model
    if isinstance(average := averaged(mean, setting, frame, given.method, control), str):
        return _by_pilot(model, mean, setting, frame, average), None
    findings = Findings(average, setting)
    nei, beyond = _neighbourhoods(findings, frame)
    warning = None
    if findings.effective_n < FEWEST * findings.edf:
        warning = confounding(setting, findings.scarcity)
    elif beyond > STRONG and not setting.average:
        cause = f"the correlation is still {beyond:.2f} beyond the widest neighbourhoods tried"
        warning = confounding(setting, cause)
    model = replace(model, elimination=average.model.elimination)
    model = with_neighbourhoods(model, nei, frame)
    choice = Choice(setting, findings.reason, warning, findings.dependence())
    return _with_choice(model, choice, _found_errors(model, findings, frame)), average


def reported(
    given: Specification, model: Model, first: Average | None, control: Control
) -> tuple[Model, Average | None]:
    """Once all else is settled: the average that takes the place of NCV's fit, if one should."""
    choice = model.choice
    if not (choice and first and choice.asked.average and given.method.cross_validates):
        return model, None
    same = first.model.family is model.family and first.model.design is model.design
    average = (
        first if same else averaged(model, choice.asked, given.nei_columns, given.method, control)
    )
    if isinstance(average, str):
        return replace(model, pilot_warnings=(*model.pilot_warnings, _not_averaged(average))), None
    findings = Findings(average, choice.asked)
    choice = replace(choice, reason=findings.reason, dependence=findings.dependence(True))
    warnings = (*model.pilot_warnings, *findings.warnings())
    return replace(model, choice=choice, pilot_warnings=warnings), average


def found_again(model: Model, method: Method, control: Control) -> Average:
    """For an averaged fit, which does not keep what it was averaged over."""
    assert model.choice is not None
    frame = pd.DataFrame(model.data.places, pd.RangeIndex(model.data.whole.table.n))
    if isinstance(found := averaged(model, model.choice.asked, frame, method, control), str):
        raise FitError(f"The fit's process cannot be found again, because {found}.")
    return found


def _with_choice(model: Model, choice: Choice, errors: ErrorModel | None, *more: str) -> Model:
    warnings = (*model.pilot_warnings, *filter(None, [choice.warning, *more]))
    return replace(model, choice=choice, pilot_warnings=warnings, found_errors=errors)


def _not_averaged(obstacle: str) -> str:
    return (
        f"nei.auto() cannot average this fit over the correlation, because {obstacle}. It has only "
        "chosen the neighbourhoods, so if the correlation is strong, seasonal or shared between "
        "series, the bands may be too narrow. See check(); average=False accepts that."
    )


def _by_pilot(
    model: Model, mean: Model, setting: Auto, frame: pd.DataFrame, obstacle: str
) -> Model:
    """From the leading lags of the residuals of a fit with generous neighbourhoods."""
    along = setting.in_time if setting.along else setting
    seen = ResidualCorrelation.of(mean, LagMetric.of(along, frame))
    doubts = [_not_averaged(obstacle)] * (setting.average and seen.residuals.any())
    model, choice = (
        with_neighbourhoods(model, seen.nei, frame),
        Choice(setting, seen.reason, seen.warning),
    )
    return _with_choice(model, choice, _exponential(model, along, frame), *doubts)


def _neighbourhoods(findings: Findings, frame: pd.DataFrame) -> tuple[Neighbourhood, float]:
    """Those that hold the correlation, as far as the data allow; and what is left outside."""
    model, problem = findings.average.model, findings.average.problem
    fit = findings.average.linearized.optimum.fit
    for shortening in (1, 2, 4, 8, 16):
        nei, beyond = _reaching(findings, frame, shortening)
        if not findings.has_levels:
            return nei, beyond
        with suppress(NeighbourhoodError, FitError):  # a fold may leave a coefficient without data
            trial = with_neighbourhoods(model, nei, frame)
            problem = trial.problem(problem.coordinates)
            Method("QNCV").ncv(trial, problem).by_fold(problem, fit, problem.loss)
            return nei, beyond
    return LeaveOneOut(), 1.0


def _reaching(
    findings: Findings, frame: pd.DataFrame, shortening: int
) -> tuple[Neighbourhood, float]:
    setting, found, beyond = findings.setting, list[Neighbourhood](), 0.0
    for part in findings.parts:
        component, correlation = part.component, findings.correlation(part.component)
        if component.role == "own":  # a deviation's neighbours are among those of the mean
            continue
        reach = correlation.reach(NEGLIGIBLE) / shortening
        if setting.axes and setting.along is not None:
            return _in_space_and_time(findings, frame, reach, shortening), 0.0
        asked = (
            replace(setting, by=())
            if component.role == "shared" and setting.coordinates
            else setting
        )
        metric = LagMetric.of(asked, frame)
        unit = _ratio(metric, component.domain)
        tied = component.role == "shared" or (
            component.domain.tied and correlation.at_ties > NEGLIGIBLE
        )
        if not (reach or tied or component.periods):
            continue
        steps = affordable(metric, ceil(min(reach * unit, metric.span))) if reach else 0
        steps = int(min(steps, widest(findings.average.model, metric)))
        beyond = max(beyond, correlation.beyond(steps / unit) * (steps < metric.span))
        found.append(_with_seasons(metric, steps, component.periods[:1]))
    return reduce(or_, dict.fromkeys(found)) if found else LeaveOneOut(), beyond


def _with_seasons(metric: LagMetric, steps: int, periods: tuple[int, ...]) -> Neighbourhood:
    """Three cycles either way, if they are few rows, and no gap puts the steps out of phase."""
    setting = metric.setting
    if not periods:
        return metric.builder(steps)
    whole = affordable(metric, wanted := 3 * periods[0] + steps)
    if whole == wanted or metric.unit != "steps" or 2 * steps + 1 >= periods[0]:
        return metric.builder(whole)
    cycles = int(np.clip(whole // (2 * steps + 1), 1, 3))
    return window(steps, setting.along, setting.by or None, periods[0], cycles)


def _ratio(metric: LagMetric, domain: Domain) -> float:
    """How many of the metric's steps make one of the domain's."""
    return (
        metric.span / domain.span
        if domain.regular and metric.unit != "steps" and domain.span
        else 1.0
    )


def _in_space_and_time(
    findings: Findings, frame: pd.DataFrame, reach: float, shortening: int
) -> Neighbourhood:
    """A window and a radius, each of which is narrowed until their intersection is affordable."""
    setting, n = findings.setting, len(frame)
    time, space = LagMetric.of(Auto(setting.along), frame), LagMetric.of(setting.in_space, frame)
    steps = np.minimum(findings.extent(reach, time.span, NEGLIGIBLE), [time.span, space.span])
    room, steps = min(max(n / 8, 5), LARGEST_FOLD) * n, steps / [1, shortening]
    while (
        steps.max() > 1 and time.neighbour_count(steps[0]) * space.neighbour_count(steps[1]) > room
    ):
        steps /= 1.3
    return time.builder(round(steps[0])) & space.builder(steps[1])


def _exponential(model: Model, setting: Auto, frame: pd.DataFrame) -> ErrorModel:
    family = model.family
    nugget = family.quadratic or isinstance(family, Poisson)  # others have a dispersion, or none
    structure = Structure(
        "corExp", setting.coordinates, setting.by, nugget=nugget, metric=setting.metric
    )
    every, rows = np.ones(len(frame), bool), model.data.whole.weighted
    sites = structure.sites(frame, every).take(rows)
    structure = replace(structure, text=f"nei.{setting!r}")
    columns = site_columns(structure, frame, np.flatnonzero(every)[rows])
    errors = ErrorModel(structure, sites, np.zeros(int(not family.quadratic)), columns=columns)
    errors = replace(errors, latent=not family.quadratic)
    return errors.at(errors.start(WEAK, sites.spacing()))


LONGEST_SEASON = 31
"""In steps. An autoregression that spans a longer one is too slow to predict with."""


def _found_errors(model: Model, findings: Findings, frame: pd.DataFrame) -> ErrorModel:
    """The process that `gamm()` could state which is most like the one found. New rows are
    predicted from it. In a family other than the Gaussian it is only a start."""
    average, part = findings.average, findings.parts[0]
    errors, domain = _exponential(model, average.places.setting, frame), average.places.domains[0]
    if errors.latent:
        return errors
    E = average.linearized.rows[0].residuals(average.best.smoothed.moves(6))
    process = getattr(part.kind.process, "short", part.kind.process)
    order, t = (0, 0), None
    if (periods := part.component.periods) and periods[0] <= LONGEST_SEASON and domain.regular:
        covariances = domain.lag_products(E[:, 0], periods[0] + 2)[0]
        order = periods[0] + 2, 0
        t = ARMA(False, *order).unconstrained(solve_toeplitz(covariances[:-1], covariances[1:]))
    elif isinstance(process, AR1 | ARMA) and domain.regular and not domain.tied:
        order = (process.p, process.q) if isinstance(process, ARMA) else (1, 0)
        plain = len(findings.parts) == 1 and process is part.kind.process
        mode = domain.mode(arma(*order), E, part.t) if plain else None
        t = mode.t if mode else None
    if t is not None:
        structure = replace(errors.structure, kind="corARMA", p=order[0], q=order[1], nugget=False)
        return ErrorModel.of(structure, errors.sites, errors.columns).at(t)
    if (mode := domain.mode(domain.exponential(), E)) is None:
        return errors
    return errors.at(
        mode.t
        + [np.log(_length(errors.sites, errors.sites) / _length(domain.sites, errors.sites)), 0]
    )


def _length(sites: Sites, like: Sites) -> float:
    """Of a path through the sites, by which two measures of distance are compared."""
    steps = np.linalg.norm(np.diff(sites.points[like.order], axis=0), axis=1)
    return float(steps[np.isfinite(like.gaps[1:])].sum()) or 1.0
