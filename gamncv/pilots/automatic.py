"""What `nei.auto()` does: it averages over the correlation, or says why it cannot."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from gamncv.control import Control
from gamncv.correlation.error_model import ErrorModel
from gamncv.criteria.integration import random_terms
from gamncv.criteria.methods import Method
from gamncv.errors import FitError, NeighbourhoodError
from gamncv.families import Elf, Gaussian
from gamncv.fit.model import Model
from gamncv.inference.averaging import Average
from gamncv.inference.dependence import Findings
from gamncv.inference.places import Places
from gamncv.nei.automatic import Auto, Choice, LagMetric
from gamncv.nei.folds import LeaveOneOut
from gamncv.pilots.neighbourhoods import (
    ResidualCorrelation,
    confounding,
    with_neighbourhoods,
)
from gamncv.pilots.reach import neighbourhoods
from gamncv.pilots.structure import exponential, most_alike
from gamncv.runtime import capacity, report_stage
from gamncv.specify import Specification, eliminated

STRONG = 0.2
"""The correlation outside the neighbourhoods of which NCV alone warns."""
FEWEST = 2.0
"""Independent rows for each degree of freedom, below which signal and noise look alike."""
WIDEST = 2000
"""Coefficients whose columns are whitened as a dense matrix, if they need not be in a plain fit."""


def averaged(
    model: Model, setting: Auto, frame: pd.DataFrame, method: Method, control: Control
) -> Average | str:
    """The average over the correlation, or else why there is none."""
    places = Places.of(setting, frame, model.data.whole.weighted)
    noisy = model.family.discrete or not model.family.has_likelihood
    places = places.for_model(noisy, bool(random_terms(model)))
    if model.elimination:
        errors = exponential(model, places.setting, frame)
        elimination = eliminated(model.design, model.data, errors)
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


def choose(given: Specification, control: Control) -> tuple[Model, Findings | None]:
    """The model with the neighbourhoods that its data call for, and what was found of its mean."""
    model, setting, frame = given.model, given.model.nei, given.nei_columns
    assert isinstance(setting, Auto)
    Method("NCV").require_suitable(model.family)
    # Quantiles share the neighbourhoods of the mean, on which their loss is calibrated.
    mean = replace(model, family=Gaussian(), scale=None) if isinstance(model.family, Elf) else model
    if isinstance(average := averaged(mean, setting, frame, given.method, control), str):
        return _by_pilot(model, mean, setting, frame, average), None
    findings = Findings(average, setting)
    model = replace(model, elimination=average.model.elimination)
    model, beyond = _with_neighbourhoods(model, findings, frame, given.method)
    warning = None
    if average.effective_n < FEWEST * findings.chosen_edf:
        warning = confounding(setting, findings.scarcity)
    elif beyond > STRONG and not setting.average:
        cause = f"the correlation is still {beyond:.2f} beyond the widest neighbourhoods tried"
        warning = confounding(setting, cause)
    choice = Choice(setting, findings.reason, warning, findings.dependence())
    return _with_choice(model, choice, most_alike(findings, frame)), findings


def reported(
    given: Specification, model: Model, first: Findings | None, control: Control
) -> tuple[Model, Average | None]:
    """Once all else is settled: the average that takes the place of NCV's fit, if one should."""
    choice, findings = model.choice, first
    if not (choice and findings and choice.asked.average and given.method.cross_validates):
        return model, None
    mean = findings.average.model
    if mean.family is not model.family or mean.design is not model.design:
        average = averaged(model, choice.asked, given.nei_columns, given.method, control)
        if isinstance(average, str):
            doubts = *model.pilot_warnings, _not_averaged(average)
            return replace(model, pilot_warnings=doubts), None
        findings = Findings(average, choice.asked)
    choice = replace(choice, reason=findings.reason, dependence=findings.dependence(True))
    warnings = (*model.pilot_warnings, *findings.warnings())
    return replace(model, choice=choice, pilot_warnings=warnings), findings.average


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
    doubts = [_not_averaged(obstacle)] * bool(setting.average and seen.residuals.any())
    model = with_neighbourhoods(model, seen.nei, frame)
    choice = Choice(setting, seen.reason, seen.warning)
    return _with_choice(model, choice, exponential(model, along, frame), *doubts)


def _with_neighbourhoods(
    model: Model, findings: Findings, frame: pd.DataFrame, method: Method
) -> tuple[Model, float]:
    """Those that hold the correlation, or narrower ones if a fold would leave some coefficient
    without data. Then comes the correlation that they leave out."""
    average = findings.average
    method = method if method.cross_validates else Method("QNCV")
    for share in 0.5 ** np.arange(5):
        with suppress(NeighbourhoodError, FitError):
            nei, beyond = neighbourhoods(findings, frame, share)
            model = with_neighbourhoods(model, nei, frame)
            average.scored(replace(average.model, nei=nei, data=model.data), method)
            return model, beyond
    return with_neighbourhoods(model, LeaveOneOut(), frame), 1.0
