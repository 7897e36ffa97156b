"""Neighbourhoods that reach as far as the correlation that `nei.auto()` has found.

They serve the fit's NCV score, the pilots of other arguments, and a fit by NCV alone.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd

from gamncv.inference.dependence import Findings
from gamncv.inference.working import Component
from gamncv.nei import Neighbourhood, window
from gamncv.nei.automatic import Auto, LagMetric
from gamncv.nei.folds import LeaveOneOut
from gamncv.pilots.neighbourhoods import affordable, room_for, widest

NEGLIGIBLE = 0.05
"""The correlation that may be left outside the neighbourhoods."""
CYCLES = 3
"""Of a season, that are left out on each side."""


class Reach(NamedTuple):
    nei: Neighbourhood
    beyond: float = 0.0
    """The greatest correlation that they leave out, because wider ones would cost too much."""


def neighbourhoods(findings: Findings, frame: pd.DataFrame, share: float) -> Reach:
    """For a `share` of the correlation's reach. If series share noise, it is that of their mean."""
    setting = findings.setting
    first, component = findings.parts[0].component, findings.parts[-1].component
    if findings.between_series * len(frame) < len(component.domain.sites.group):
        component = first if first.domain.span else component  # they share too little to matter
    correlation, shared = findings.correlation(component), component.role == "shared"
    reach = share * correlation.reach(NEGLIGIBLE)
    if setting.axes and setting.along is not None:
        if (found := _in_space_and_time(findings, frame, reach, share)) is not None:
            return Reach(found)
        setting = Auto(setting.along) if shared else findings.average.places.setting
    elif shared and setting.coordinates:
        setting = replace(setting, by=())
    tied = shared or (component.domain.tied and correlation.at_ties > NEGLIGIBLE)
    if not (reach or tied or component.periods):
        return Reach(LeaveOneOut())
    metric, domain = LagMetric.of(setting, frame), component.domain
    # A regular series with gaps has one step for the processes, and another for the metric.
    unit = metric.span / (domain.span or 1) if domain.regular and metric.unit != "steps" else 1
    steps = affordable(metric, ceil(min(reach * unit, metric.span))) if reach else 0
    steps = int(min(steps, widest(findings.average.model, metric)))
    beyond = correlation.beyond(steps / unit) * (steps < metric.span)
    return Reach(_with_season(metric, steps, component, share / unit), beyond)


def _with_season(
    metric: LagMetric, steps: int, component: Component, share: float
) -> Neighbourhood:
    """One window if that is few rows, or if gaps put the steps out of phase; or else several."""
    if not component.periods:
        return metric.builder(steps)
    setting, period = metric.setting, component.periods[0]
    whole = affordable(metric, wanted := ceil(share * CYCLES * period) + steps)
    if whole == wanted or metric.unit != "steps" or 2 * steps + 1 >= period:
        return metric.builder(whole)
    cycles = int(np.clip(whole // (2 * steps + 1), 1, CYCLES))
    return window(steps, setting.along, setting.by or None, period, cycles)


def _in_space_and_time(
    findings: Findings, frame: pd.DataFrame, reach: float, share: float
) -> Neighbourhood | None:
    """A window and a radius, which are narrowed until their intersection is affordable. It is None
    for stations that are independent, or so few that a window can hold them all."""
    setting, places, n = findings.setting, findings.average.places, len(frame)
    time, first = LagMetric.of(Auto(setting.along), frame), findings.parts[0].component
    if first.domain.dimension > 1:
        stretch = np.ptp(first.domain.sites.points[:, places.axes :], axis=0).sum()
        steps = np.array([reach * time.span / stretch if stretch else np.inf, reach])
    elif first.across is not None and time.neighbour_count(1) > room_for(n):
        found = first.across.kind.parameters(first.across.t)
        size = max((1 - found.get("nugget", 0)) / NEGLIGIBLE, 1)
        steps = np.array([reach, share * found.get("range", np.inf) * np.log(size)])
    else:
        return None
    space = LagMetric.of(setting.in_space, frame)
    steps = np.minimum(steps, [time.span, space.span])
    while steps.max() > 1 and time.neighbour_count(steps[0]) * space.neighbour_count(
        steps[1]
    ) > n * room_for(n):
        steps /= 1.3
    return (
        time.builder(round(steps[0])) & space.builder(steps[1])
        if reach or first.across
        else LeaveOneOut()
    )
