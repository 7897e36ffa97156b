"""The ways in which the rows' times, places and groups may carry dependence."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.correlation.library import Domain
from gamncv.inference.working import Component, Rows
from gamncv.nei.automatic import Auto, LagMetric
from gamncv.nei.sites import Sites

FEWEST_TIMES = 8
"""With fewer, noise that all the series share cannot be told from the model's own terms."""
REPEATS = 1.5
"""The rows that a time or a place has on average, from which it counts as having several."""
STRETCHES = (0, 1 / 8, 1, 8, 64)
"""For rows that are scattered in space and time: the length of all the times, over the field's."""


def domain_of(metric: LagMetric, rows: slice | Index) -> Domain:
    """In the steps of a regular series, which may have gaps, or else in the metric's."""
    sites = metric.sites
    if sites.counts is not None and not metric.setting.axes:
        gaps = (counted := sites.in_steps().take(rows)).gaps
        if (gaps == 1).sum() >= 0.2 * (np.isfinite(gaps) & (gaps > 0)).sum():
            return Domain(counted, regular=True)
    points = (sites.points - sites.points.min(axis=0)) / metric.step
    return Domain(Sites(points, sites.group).take(rows), regular=False)


@dataclass(frozen=True, eq=False)
class Shared:
    """Times that several series have in common, or places that several fields have."""

    times: Domain
    time: Index
    """Which of them each row has."""
    across: Domain
    """The rows in a group for each of them, with any coordinates."""
    own: Domain
    """Where the deviations from each one's mean are correlated."""

    @classmethod
    def of(cls, pooled: Domain, own: Domain) -> Self | None:
        """From the rows without their groups."""
        distinct, time = pooled.sites.merged()
        if not FEWEST_TIMES <= len(distinct.group) <= len(time) / REPEATS:
            return None
        across = Domain(Sites(np.zeros((len(time), 1)), time), regular=False)
        return cls(replace(pooled, sites=distinct), time, across, own)


@dataclass(frozen=True, eq=False)
class Places:
    setting: Auto
    """That of the first domain, which for rows in space and time is of one or the other."""
    domains: tuple[Domain, ...]
    """Each is one way to measure how far apart rows are."""
    shared: Shared | None = None
    axes: int = 0
    """For rows in space and time, the coordinates of a place."""
    apart: bool = False
    """Whether only the first domain may be used, as the algebra of many groups needs."""

    @classmethod
    def of(cls, setting: Auto, frame: pd.DataFrame, rows: slice | Index) -> Self:
        """Of some of the frame's rows."""
        if setting.axes and setting.along is not None:
            return cls._in_space_and_time(setting, frame, rows)
        domain = domain_of(LagMetric.of(setting, frame), rows)
        one_group = np.zeros_like(domain.sites.group)
        if not domain.sites.group.any():  # tied rows have nothing in common but their site
            alone = Domain(Sites(np.zeros((len(one_group), 1)), np.arange(len(one_group))), False)
            return cls(setting, (domain,), Shared.of(domain, alone))
        pooled = replace(domain, sites=replace(domain.sites, group=one_group))
        if setting.along is not None:
            pooled = domain_of(LagMetric.of(Auto(setting.along), frame), rows)
        return cls(setting, (domain,), Shared.of(pooled, domain))

    @classmethod
    def _in_space_and_time(cls, setting: Auto, frame: pd.DataFrame, rows: slice | Index) -> Self:
        """Stations make a panel, whose series are a field at each time. Scattered rows have one
        distance, in which time is a further coordinate."""
        space = domain_of(LagMetric.of(setting.in_space, frame), rows)
        time = domain_of(LagMetric.of(Auto(setting.along), frame), rows)
        station = space.sites.merged()[1]
        if station.max() + 1 > len(station) / REPEATS**2:
            points, t = space.sites.points, time.sites.points * space.span / (time.span or 1.0)
            stretched = (Sites(np.c_[points, x * t], space.sites.group) for x in STRETCHES)
            domains = tuple(Domain(sites, regular=False) for sites in stretched)
            return cls(setting.in_space, domains, None, space.dimension)
        series = replace(time, sites=replace(time.sites, group=station))
        setting = Auto(setting.along, (), setting.by + setting.axes)
        if (shared := Shared.of(time, series)) is None:
            return cls(setting, (series, space), None, space.dimension)
        group = np.unique(shared.time * len(station) + space.sites.group, return_inverse=True)[1]
        rank = np.random.default_rng(0).permutation(station.max() + 1)[station]
        across = Domain(Sites(space.sites.points, group), False, place=rank * len(rank) + group)
        return cls(setting, (series,), replace(shared, across=across), space.dimension)

    def for_model(self, noisy: bool, has_levels: bool) -> Self:
        """With what a `Domain` needs to know of the response and the terms."""
        domains = tuple(replace(x, noisy=noisy, has_levels=has_levels) for x in self.domains)
        if shared := self.shared:
            shared = replace(shared, own=replace(shared.own, noisy=noisy, has_levels=has_levels))
        return replace(self, domains=domains, shared=shared)

    def arrangements(
        self, rows: list[Rows], moves: Array | None = None
    ) -> Iterator[list[Component]]:
        """Given `moves` of the coefficients, the last is that in which the series share noise."""
        for domain in self.domains[: 1 if self.apart else None]:
            yield [Component(k, own, domain) for k, own in enumerate(rows)]
        if (shared := self.shared) and moves is not None and not self.apart:
            whole = [Component(k, own, self.domains[0]) for k, own in enumerate(rows)]
            modes = [shared.across.between_series(each.residuals(moves)) for each in whole]
            yield [
                part
                for each, mode in zip(whole, modes, strict=True)
                for part in each.split(shared.times, shared.time, mode, shared.own)
            ]
