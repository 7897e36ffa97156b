"""The seasons and the kinds of process that a component's residuals make worth weighing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation.library import (
    AUTOREGRESSION,
    HIGHEST_ORDER,
    LONGEST_PERIOD,
    Mode,
    arma,
    echo,
)
from gamncv.inference.working import Component

MOST_SEASONS = 2
"""As for the day and the week of hourly data."""


class Screened(NamedTuple):
    component: Component
    """With its rows whitened for any seasons."""
    modes: list[Mode]
    """The most probable first."""

    @classmethod
    def of(cls, component: Component, moves: Array) -> "Screened":
        """For the residuals after these `moves` of the coefficients."""
        found = cls(component, component.domain.short_modes(component.residuals(moves)))
        for _ in range(MOST_SEASONS):
            if not (other := found._with_season(moves)) or other.log_evidence < found.log_evidence:
                break
            if (
                added := found._with_echo(other, moves)
            ) and added.log_evidence > other.log_evidence:
                return added
            found = other
        return found

    def again(self, given: Component, moves: Array) -> "Screened":
        """From better residuals. A single season is fitted beside the process that was best."""
        single = len(self.component.periods) == 1 and len(self.component.maps) > len(given.maps)
        found = Screened(given, self.modes)._with_season(moves) if single else None
        return found or Screened.of(given, moves)

    def without_draws(self, moves: Array) -> Mode:
        """The best mode for the residuals alone. Under a negative correlation, draws from a fit
        that took it for none would hide it. No such thing happens under a season."""
        component = self.component
        if component.periods:
            return self.modes[0]
        return component.domain.short_modes(component.residuals(moves[:, :1]))[0]

    @property
    def log_evidence(self) -> float:
        return self.modes[0].log_evidence + self.component.log_factor

    @property
    def gain(self) -> float:
        """In log evidence, over an exponential correlation or none."""
        if self.component.periods:
            return np.inf
        plain = (x for x in self.modes if x.kind.name.startswith(("independent", "exponential")))
        return self.modes[0].log_evidence - next(plain, self.modes[0]).log_evidence

    def _with_season(self, moves: Array) -> "Screened | None":
        """With the rows whitened along each phase of the likeliest period, if any is in sight."""
        component = self.component
        innovations = self.modes[0].whitener.apply(component.residuals(moves))
        if (season := component.domain.season(innovations[:, 0])) is None:
            return None
        period, by_phase, log_prior = season
        modes = (by_phase.mode(kind, innovations) for kind in (AUTOREGRESSION, arma(1, 1)))
        mode = max(filter(None, modes), key=lambda mode: mode.log_evidence)
        seasonal = component.with_season(period, mode.whitener, log_prior + mode.log_mass)
        return Screened(seasonal, component.domain.short_modes(seasonal.residuals(moves)))

    def _with_echo(self, seasonal: "Screened", moves: Array) -> "Screened | None":
        """Where the season's effect is added to the last step's, and does not multiply it."""
        component, period = self.component, seasonal.component.periods[0]
        if component.periods or period > HIGHEST_ORDER or component.domain.noisy:
            return None
        mode = component.domain.mode(echo(period), component.residuals(moves))
        log_factor = component.log_factor - np.log(period * np.log(LONGEST_PERIOD))
        added = replace(component, periods=(period,), log_factor=log_factor)
        return Screened(added, [mode]) if mode else None

    def with_slow_parts(self, moves: Array, margin: float, doubt: float) -> "Screened":
        """And without the kinds that fall a `margin` short. A slow one must lead the others by the
        `doubt` as well."""
        component, residuals = self.component, self.component.residuals(moves)
        modes = [*self.modes, *component.domain.with_slow_parts(self.modes, residuals)]
        best, *others = sorted(modes, key=lambda mode: -mode.log_evidence)

        def least(mode: Mode) -> float:
            return best.log_evidence - margin - doubt * (best.kind.slow and not mode.kind.slow)

        return Screened(component, [best, *(x for x in others if x.log_evidence > least(x))])
