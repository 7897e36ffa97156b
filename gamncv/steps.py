"""From a specified model to its estimate, with any pilot fits that must come first."""

from dataclasses import replace

from gamncv.criteria.methods import Method
from gamncv.errors import GamWarning, warn
from gamncv.families import Elf
from gamncv.fitting.control import Control
from gamncv.fitting.model import Model
from gamncv.inference.estimate import Estimate
from gamncv.inference.fit import fit_model
from gamncv.inference.pilot import Pilot
from gamncv.inference.serial import correlation_for


def estimate_model(model: Model, method: Method, correlation: object, control: Control) -> Estimate:
    if isinstance(model.family, Elf):
        model = Pilot.of(model).model_for(model.family)
    C, doubt = correlation_for(model, correlation) if method.correlated else (None, None)
    estimate = fit_model(model, replace(method, correlation=C), control)
    estimate.doubts += [(doubt, GamWarning)] if doubt else []
    return estimate


def announced(estimate: Estimate) -> Estimate:
    """Warn of every doubt about an estimate that the user is about to get."""
    if (choice := estimate.model.choice) and choice.doubt:
        estimate.doubts.append((choice.doubt, GamWarning))
    for message, category in estimate.doubts:
        warn(message, category)
    return estimate
