"""What an average over the correlation found, as data and in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.correlation.library import INDEPENDENT, LONG_MEMORY, Mode
from gamncv.criteria.integration import random_terms
from gamncv.errors import listing
from gamncv.inference.averaging import Average
from gamncv.inference.weighing import NEGLIGIBLE, Whitened
from gamncv.inference.working import Component
from gamncv.nei.automatic import Auto, Dependence

LONGEST_MEMORY = 0.35
"""An estimate of d beyond this is held down by the greatest that the library has."""
COLLAPSE, COMPETING = 4.0, 1.5
"""The factor by which a smooth's degrees of freedom fall, and that by which they had raised the
variance of another term's coefficient, from which it may have been controlling confounding."""


class MeanCorrelation(NamedTuple):
    """The posterior mean of its size, at some numbers of steps from zero."""

    steps: Array
    size: Array

    @property
    def at_ties(self) -> float:
        return float(self.size[0])

    def reach(self, negligible: float) -> float:
        return float(self.steps[self.size > negligible].max(initial=0))

    def beyond(self, steps: float) -> float:
        return float(self.size[self.steps > steps].max(initial=0))


@dataclass(frozen=True)
class Findings:
    average: Average
    setting: Auto

    @property
    def parts(self) -> list[Whitened]:
        """Under the most probable process, for the first predictor."""
        return [part for part in self.average.best.parts if not part.component.predictor]

    def correlation(self, component: Component) -> MeanCorrelation:
        steps = np.r_[0, np.unique(np.geomspace(1, max(component.domain.span, 1), 150).round())]
        sizes = (
            w * np.abs(part.kind.process.between_rows(part.t, False, steps)[0])
            for w, _, part in self.average.weighted(component)
        )
        return MeanCorrelation(steps, sum(sizes, 0 * steps))

    @cached_property
    def chosen_edf(self) -> float:
        """Those that the data chose for the smooths, with a level and a slope for the rest."""
        average, penalty = self.average, self.average.problem.penalty
        smoothness = average.linearized.smoothness
        chosen = ((smoothness.given < 0) & ~smoothness.variances) @ penalty.diagonals > 0
        return float(average.reported.posterior.edf[chosen].sum()) + min(penalty.null_dim, 2)

    @property
    def scarcity(self) -> str:
        rows, edf = self.average.effective_n, self.average.edf
        worth = f"the data are worth about {rows:.0f} independent rows"
        return f"{worth}, for {edf:.0f} degrees of freedom"

    @cached_property
    def processes(self) -> pd.DataFrame:
        rows = []
        for component in (part.component for part in self.average.best.parts):
            kinds: dict[str, list[tuple[float, Whitened]]] = {}
            for weight, _, part in self.average.weighted(component):
                kinds.setdefault(part.kind.name, []).append((weight, part))
            for name, nodes in kinds.items():
                w, parts = zip(*nodes, strict=True)
                t = np.array(w) @ np.array([part.t for part in parts]) / sum(w)
                labels = {"predictor": component.predictor, "part": component.role, "process": name}
                rows.append(labels | {"probability": sum(w)} | parts[0].kind.parameters(t))
        table = pd.DataFrame(rows)
        order = {"by": ["predictor", "part", "probability"], "ascending": [True, False, False]}
        return table.sort_values(**order, ignore_index=True)

    @cached_property
    def between_series(self) -> float:
        """The correlation of the residuals of different series at one time, if it is modelled."""
        across = self.parts[0].component.across
        return _between(across) if across else 0.0

    @cached_property
    def degrees_of_freedom(self) -> pd.DataFrame:
        """Of each smooth: as reported, and as it would be if the rows were independent."""
        average, edf = self.average, self.average.reported.posterior.edf
        plain = average.independent.smoothed.edf
        random, positions = random_terms(average.model), average.problem.coordinates.positions
        terms = [x for x in average.model.design.terms if x.smooth and x not in random]
        rows = [[x[positions(term.columns)].sum() for x in (edf, plain)] for term in terms]
        labels = pd.Index([term.label for term in terms], name="term")
        return pd.DataFrame(rows, labels, ["edf", "edf_if_independent"], float)

    def dependence(self, averaged: bool = False) -> Dependence:
        periods = sorted({x for part in self.average.best.parts for x in part.component.periods})
        return Dependence(
            *(self.processes, tuple(periods), self.between_series, self.average.effective_n),
            *(self.degrees_of_freedom, averaged),
        )

    @cached_property
    def reason(self) -> str:
        said, table = [], self.processes[self.processes["predictor"] == 0]
        names = {"all": "the errors", "shared": "what they share", "own": "what each has to itself"}
        for part in reversed(self.parts):
            component = part.component
            top = table[table["part"] == component.role].iloc[0]
            values = [
                f"{name} = {x:.2g}" if abs(x) < 10 else f"{name} = {x:.0f}"
                for name, x in top.iloc[4:].dropna().items()
            ]
            values.append(f"probability {top['probability']:.2f}")
            text = f"{top['process']} ({', '.join(values)})"
            text += "".join(f", with a season of {period} steps" for period in component.periods)
            if component.domain.span:
                said.append(f"for {names[component.role]} is {text}")
        lost = [
            f"; {label} has {edf:.1f}, where independent rows would give it {before:.0f}"
            for label, edf, before in self._smoother(2).itertuples()
        ]
        shared = f"rows at one site or time are correlated by {self.between_series:.2f}; "
        return (
            f"{shared * (len(self.parts) > 1)}the likeliest process {self.setting.direction} "
            f"{', and '.join(said)}; so {self.scarcity}{''.join(lost)}"
        )

    def _smoother(self, factor: float) -> pd.DataFrame:
        """The smooths whose degrees of freedom have fallen by this factor, and by several."""
        table = self.degrees_of_freedom
        return table[table["edf_if_independent"] > np.maximum(factor * table["edf"], 10)]

    def warnings(self) -> Iterator[str]:
        yield from self._confounders()
        yield from self._left_out()
        top = self.processes.iloc[0]
        if top["process"] == LONG_MEMORY and top["probability"] > 0.9 and top["d"] > LONGEST_MEMORY:
            yield (
                f"The errors have long memory {self.setting.direction}, with d = {top['d']:.2f} or "
                "more. Their slowest changes cannot be told from the signal, so the bands may be "
                "too narrow. Look for a missing term, or model the changes in the response."
            )

    def _confounders(self) -> Iterator[str]:
        """Smooths that collapsed, though as rough curves they competed with another term."""
        average = self.average
        penalty, positions = average.problem.penalty, average.problem.coordinates.positions
        G, sp, rough = average.linearized.information, average.reported.sp, average.independent
        terms = {term.label: term for term in average.model.design.terms}

        def variances(sp: Array) -> Array:
            return (G + penalty.matrix(sp, G)).nearest_factor().selected_inverse.diagonal()

        for label, edf, before in self._smoother(COLLAPSE).itertuples():
            own = np.isin(np.arange(penalty.p), positions(terms[label].columns))
            theirs = rough.smoothed.sp * rough.parts[terms[label].predictors[0]].scale
            inflation = variances(np.where(penalty.acting_on(own), theirs, sp)) / variances(sp)
            others = [
                term.label
                for term in terms.values()
                if term.variables
                and not (term.groups or term.label == label)
                and inflation[positions(term.columns)].max(initial=0) > COMPETING
            ]
            if others:
                yield (
                    f"{label} has {edf:.1f} degrees of freedom, where independent rows would give "
                    f"it {before:.0f}: the rest is taken for correlated noise, so it no longer "
                    f"adjusts {listing(others)}. If it is there to control confounding, fix its "
                    "degrees of freedom with k= and fx=TRUE, or with sp=."
                )

    def _left_out(self) -> Iterator[str]:
        """Noise that the series share, where there are too many groups to model that."""
        average, shared = self.average, self.average.places.shared
        if not (average.places.apart and shared):
            return
        E = average.linearized.rows[0].residuals(average.best.smoothed.moves(1))
        E -= E.mean(axis=0)  # which the working weights may have kept from the intercept
        mode, size = shared.across.between_series(E), len(E) / len(shared.times.sites.group)
        plain, r = shared.across.mode(INDEPENDENT, E), _between(mode)
        if plain and mode.log_evidence > plain.log_evidence + NEGLIGIBLE and r * size > 0.5:
            yield (
                f"The series have a correlation of {r:.2f} at one time, which nei.auto() cannot "
                "allow for beside so many groups, so the bands of terms that vary over time are "
                "too narrow. Add a random effect for the time, such as (1 | time)."
            )


def _between(mode: Mode) -> float:
    found = mode.kind.parameters(mode.t)
    return found.get("Rho", 1 - found.get("nugget", 0))
