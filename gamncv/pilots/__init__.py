"""Preliminary fits, for the few models that cannot be stated without one."""

from dataclasses import replace

from gamncv.control import Control
from gamncv.criteria.methods import Method
from gamncv.families import BoxCoxGaussian, Elf
from gamncv.fit.model import Model
from gamncv.inference.averaging import Average
from gamncv.inference.dependence import Findings
from gamncv.nei.automatic import Auto
from gamncv.pilots.anisotropy import with_estimated_scales
from gamncv.pilots.automatic import choose, reported
from gamncv.pilots.box_cox import with_estimated_power
from gamncv.pilots.neighbourhoods import correlation_for
from gamncv.pilots.quantile import QuantilePilot
from gamncv.specify import Specification


def run_pilots(given: Specification, control: Control) -> tuple[Model, Method, Average | None]:
    """The model and the method, with everything settled that was left to the data.

    Last comes any average over the correlation, which takes the place of the search.
    """
    (model, findings), method = with_structure(given, control), given.method
    if isinstance(model.family, Elf):
        model = QuantilePilot.of(model).model_for(model.family)
    if isinstance(model.family, BoxCoxGaussian):
        model = with_estimated_power(model, method, control)
    if method.correlated:
        C, warning = correlation_for(model, given.correlation)
        method = replace(method, correlation=C)
        if warning:
            model = replace(model, pilot_warnings=(warning, *model.pilot_warnings))
    model, average = reported(given, model, findings, control)
    return model, method, average


def with_structure(given: Specification, control: Control) -> tuple[Model, Findings | None]:
    """The model with the neighbourhoods of `nei.auto()`, and the scales of anisotropic smooths."""
    model, findings = given.model, None
    if isinstance(model.nei, Auto):
        model, findings = choose(given, control)
    scaled = with_estimated_scales(model, given.request, given.method, given.correlation, control)
    return scaled, findings
