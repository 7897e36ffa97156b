"""A structure on the rows that take part in a fit, with its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.conditioning import Conditioning
from gamncv.correlation.processes import (
    AR1,
    ARMA,
    CompoundSymmetry,
    ContinuousAR1,
    Independent,
    Isotropic,
    NamedProcess,
)
from gamncv.correlation.structures import DISCRETE, INDEPENDENT, Structure
from gamncv.correlation.variances import VarianceModel
from gamncv.correlation.whitening import Whitener
from gamncv.errors import DataError, FormulaError, GamError
from gamncv.nei.sites import Sites, Step

CLOCK = 60
"""Whole times that are so far apart, such as epoch seconds, are read as those of a clock."""
NUGGET = 0.1
"""As in nlme, where value= gives none."""
WEAK, STRONG = 0.3, 0.85
"""Correlations between neighbours. The likelihood may have a maximum near each."""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The process is that of the errors of a Gaussian response, or else a `latent` term of the
    linear predictor."""

    structure: Structure
    sites: Sites
    """In steps of the series, if time is discrete."""
    t: Array
    """A latent process's log standard deviation, the process's `own` parameters, and then those of
    any variance function."""
    root: Array | None = None
    """Of t's covariance, if it was estimated."""
    failure: str | None = None
    """Why that estimation did not converge, if it did not."""
    units: float = 1.0
    """For corAR1, how many of the units of time that Phi refers to make a step."""
    largest: int = 0
    """The number of rows in the largest group."""
    columns: pd.DataFrame | None = None
    """Those that the structure read, by which new rows are placed among the sites."""
    latent: bool = False
    variance: VarianceModel | None = None

    @classmethod
    def of(
        cls,
        structure: Structure,
        sites: Sites,
        columns: pd.DataFrame | None = None,
        latent: bool = False,
        variance: VarianceModel | None = None,
    ) -> Self:
        """With the values that were given, or else with weak correlation."""
        _check_groups(structure, sites)
        if structure.fixed and not structure.value:
            raise FormulaError(f"{structure!r} is fixed, but has no value. Give value=.")
        sites, units = _in_steps(structure, sites) if structure.kind in DISCRETE else (sites, 1)
        # Errors at one time or place would have to be equal, unless each has some noise of its own.
        tied = not (latent or structure.kind == "corCompSymm" or sites.gaps.all())
        if tied and structure.fixed and not structure.nugget:
            raise DataError(
                f"Some rows share a time or place, which {structure!r} does not allow. Name the "
                "groups after a |, drop any duplicated rows, or add nugget=TRUE with its value."
            )
        structure = replace(structure, restarts=None, nugget=structure.nugget or tied)
        largest = int(np.bincount(sites.group).max())
        t = np.r_[np.zeros(int(latent)), variance.start() if variance else []]
        self = cls(structure, sites, t, None, None, units, largest, columns, latent, variance)
        return self.at(self._given() if structure.value else self.start(WEAK, 1))

    @cached_property
    def process(self) -> NamedProcess:
        structure, nugget = self.structure, self.structure.nugget
        match structure.kind:
            case "corAR1":
                return AR1(nugget, self.units)
            case "corARMA":
                return ARMA(nugget, structure.p, structure.q)
            case "corCAR1":
                return ContinuousAR1(nugget)
            case "corCompSymm":
                return CompoundSymmetry(False, 0 if self.latent else -1 / (self.largest - 1))
        return (
            Isotropic(nugget, structure.kind, structure.nu)
            if self.correlated
            else Independent(False)
        )

    @property
    def correlated(self) -> bool:
        return self.structure.kind != INDEPENDENT

    @cached_property
    def _known(self) -> dict[str, Any]:
        """What has been worked out about the sites, which models with other parameters share."""
        return {}

    def _once(self, name: str, find: Callable[[], Any]) -> Any:
        if name not in self._known:
            self._known[name] = find()
        return self._known[name]

    def merged(self) -> tuple[Sites, Index]:
        """The distinct sites, at each of which a latent process has a value, and each row's."""
        return self._once("merged", lambda: self.process.located(self.sites).merged())

    def conditioning(self) -> Conditioning:
        sites = self.merged()[0] if self.latent else self.sites
        return self._once("conditioning", lambda: self.process.conditioning(sites, self.latent))

    def at(self, t: Array) -> Self:
        """With other parameters."""
        return self.revised(t=t)

    def revised(self, **changes: Any) -> Self:
        """At the same sites."""
        moved = replace(self, **changes)
        vars(moved)["_known"] = self._known
        return moved

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("_known", "whitener")}

    def without_rows(self) -> Self:
        """A latent process keeps its sites, as a random effect keeps its levels."""
        kept = np.unique(self.merged()[1], return_index=True)[1] if self.latent else np.arange(0)
        columns = None if self.columns is None else self.columns.iloc[kept].reset_index(drop=True)
        variance = self.variance and replace(self.variance, A=self.variance.A[:0])
        return replace(self, sites=self.sites.take(kept), columns=columns, variance=variance)

    def with_noise(self, share: float) -> Self:
        """Gaussian errors that are this latent process plus noise, which has this share."""
        structure, noise = (
            self.structure,
            np.clip(1 - (1 - self.noise) * (1 - share), 1e-9, 1 - 1e-9),
        )
        if structure.kind == "corCompSymm":
            plain = replace(self, latent=False)
            return plain.at(plain.process.unconstrained(np.array([1 - noise])))
        t = np.r_[self.own[: len(self.own) - structure.nugget], logit(noise)]
        return replace(self, structure=replace(structure, nugget=True), t=t, latent=False)

    def _parts(self, t: Array) -> list[Array]:
        last = len(t) - (len(self.variance.spread) if self.variance else 0)
        return np.split(t, [int(self.latent), last])

    @property
    def own(self) -> Array:
        return self._parts(self.t)[1]

    @property
    def noise(self) -> float:
        """The share of the variance that each row has to itself."""
        return float(self.process.noise(self.own))

    @property
    def free(self) -> Mask:
        """Which parameters are estimated."""
        fixed = False, self.structure.fixed, self.variance and self.variance.function.fixed
        return np.repeat(
            np.logical_not(list(map(bool, fixed))), list(map(len, self._parts(self.t)))
        )

    @property
    def estimated(self) -> int:
        """How many are."""
        return int(self.free.sum())

    @property
    def remedy(self) -> str:
        """For a search that has failed."""
        return (
            f"Check the times and groups of {self.structure!r}, which summary() states; or give it "
            "fewer parameters, or a value= to start from."
        )

    def start(self, correlation: float, distance: float, nugget: float = 0.27) -> Array:
        """A t under which the process has roughly this correlation at this distance."""
        before, _, after = self._parts(self.t)
        own = self.process.start(correlation, distance)
        return np.r_[before, own, [logit(nugget)] * self.structure.nugget, after]

    def parameters(self, t: Array | None = None) -> dict[str, float]:
        """On their natural scale, with nlme's names."""
        size, own, of_variance = self._parts(self.t if t is None else t)
        found = {"std_dev": np.exp(size[0])} if self.latent else {}
        found |= self.process.parameters(own)
        found |= {"nugget": expit(own[-1])} if self.structure.nugget else {}
        found |= self.variance.parameters(of_variance) if self.variance else {}
        return {name: float(x) for name, x in found.items()}

    def intervals(self, z: float) -> Array:
        """Each parameter's ends, (parameters, 2): its range within z standard errors of t."""

        def values(t: Array) -> Array:
            return np.array([*self.parameters(t).values()])

        if self.root is None:
            return np.full((len(self.t), 2), np.nan)
        slopes = np.array([values(self.t + h) - values(self.t) for h in 1e-6 * np.eye(len(self.t))])
        ends = np.empty((len(self.t), 2))
        for j, slope in enumerate(slopes.T @ self.root):
            step = z * self.root @ slope / (np.linalg.norm(slope) or 1.0)
            ends[j] = values(self.t - step)[j], values(self.t + step)[j]
        return np.where(ends[:, :1] < ends[:, 1:], ends, np.nan)

    def spreads(self, columns: pd.DataFrame | None = None, fitted: Any = None) -> Any:
        """The relative standard deviations of the rows that take part, or of new ones."""
        if (variance := self.variance) is None:
            return 1.0
        t = self._parts(self.t)[2]
        return np.exp(variance.slopes @ t) if columns is None else variance.at(t, columns, fitted)

    @property
    def reference_variance(self) -> float:
        """What the scale is multiplied by to be nlme's."""
        return self.variance.reference(self._parts(self.t)[2]) if self.variance else 1.0

    def require_rows(self) -> None:
        if not len(self.sites.group):
            raise DataError(
                "This needs the training rows, and the fit was saved without them. Save it with "
                "rows=True, or fit it again."
            )

    @cached_property
    def whitener(self) -> Whitener | None:
        """None where the correlation matrix is singular to rounding."""
        return self.whitener_with(slopes=False)

    def whitener_with(self, slopes: bool) -> Whitener | None:
        """Any slopes are in the `free` parameters."""
        self.require_rows()
        estimated = slopes and not self.structure.fixed
        found = self.process.whitener(self.own, self.sites, self.conditioning, estimated)
        if found is None or self.variance is None:
            return found
        factors, A = 1 / self.spreads(), self.variance.slopes.T
        derivatives = [each.after_scaling(factors, each.log_det) for each in found.slopes]
        if slopes and not self.variance.function.fixed:
            derivatives += [found.after_scaling(-factors * a, 2 * a.sum()) for a in A]
        scaled = found.after_scaling(factors, found.log_det - 2 * np.log(factors).sum())
        return replace(scaled, slopes=tuple(derivatives))

    def describe_sites(self) -> str:
        """In words: the groups, the step of a series, and the unit that the parameters refer to."""
        structure, step = self.structure, self.sites.step
        parts = [f"within {'/'.join(structure.by)}"] * bool(structure.by)
        if structure.coordinates and structure.kind != "corCompSymm":
            if step:
                parts.append(f"{structure.coordinates[0]} has a step of {step}")
            if step and structure.kind in DISCRETE and self.units == 1:
                parts[-1] += ", which is one lag"
            elif any(self.sites.dated):
                parts.append("distances are in days")
            elif structure.metric == "haversine":
                parts.append("distances are in kilometres")
            elif step and step.size != 1:
                parts.append("distances are in its own units")
        if self.correlated and (time := self._half_life()) is not None:
            parts.append(f"the correlation halves in {time}")
        return "; ".join(parts)

    def _half_life(self) -> Step | None:
        """Where the unit of time is so short or so long that Phi itself says little."""
        kind, step, t = self.structure.kind, self.sites.step, self.own[0]
        if step is None or 0.001 < self.parameters().get("Phi", 0.5) < 0.999:
            return None
        if kind == "corCAR1" and np.exp(t) > step.size / 10:
            return Step(np.log(2) * np.exp(t), step.dated, exact=False)
        if kind == "corAR1" and t > 1:
            return Step(-np.log(2) / np.log1p(-2 * expit(-2 * t)) * step.size, step.dated, False)
        return None

    def _given(self) -> Array:
        names, value = [*self.process.parameters(self.process.start(WEAK, 1))], self.structure.value
        own = len(names)
        names += ["nugget"] * self.structure.nugget
        value += (NUGGET,) * (self.structure.nugget and len(value) == own)
        with np.errstate(all="ignore"):
            t = np.r_[self.process.unconstrained(np.array(value[:own])), logit(value[own:])]
        if len(value) != len(names) or not np.isfinite(t).all():
            raise GamError(
                f"The value of {self.structure!r} must give {', '.join(names)}: a stationary "
                "process, a possible correlation or a positive range, and any nugget between 0 "
                "and 1."
            )
        before, _, after = self._parts(self.t)
        return np.r_[before, t, after]


def _check_groups(structure: Structure, sites: Sites) -> None:
    sizes = np.bincount(sites.group)
    if sizes.max() < 2 and structure.restarts is not None:
        raise DataError(
            "AR_start begins a new series at every row, so none is correlated with another. Make "
            "it True only at the first row of each series."
        )
    if sizes.max() < 2:
        raise DataError(
            f"No two rows share a group in {structure!r}, so none is correlated with another. "
            "After the |, name a column that labels whole series."
        )
    if len(sizes) < 2 and structure.kind == "corCompSymm" and not structure.fixed:
        raise DataError(
            f"All the rows are in one group, so {structure!r} cannot be told from the intercept. "
            "Name the groups, as in corCompSymm(form=~1|id)."
        )


def _in_steps(structure: Structure, sites: Sites) -> tuple[Sites, float]:
    """For discrete time: the sites in steps, and how many units of corAR1's Phi make one.

    As in nlme, Phi is per unit of whole-number times. For a clock's that would be nearly one, so
    there it is per step, unless the value that was given can only be meant per unit.
    """
    if (step := sites.step) is None or (step.size < 0.9 and not step.dated):
        raise DataError(
            f"{structure!r} needs dates or whole-number times, which may jitter, but "
            f"{structure.coordinates[0]!r} has {sites.points[sites.points % 1 != 0][0]:g}. Use "
            "corCAR1, which takes any times."
        )
    counted = sites.in_steps()
    gaps = counted.gaps
    if structure.kind == "corARMA" and (gaps <= CLOCK).sum() < np.isfinite(gaps).sum() / 10:
        raise DataError(
            f"{structure!r} needs a regular series, but {structure.coordinates[0]!r} has no step "
            f"longer than {step}. Round the times to their interval, or use corCAR1."
        )
    per_unit = step.size < CLOCK or abs(sum(structure.value[:1])) ** step.size > 1e-3
    if step.dated or (sites.points % 1).any() or not per_unit:
        return counted, 1
    if structure.kind == "corAR1" and step.exact:
        return counted, step.size
    if structure.kind == "corAR1" or structure.fixed:
        return replace(sites, step=Step(1)), 1
    return counted, 1
