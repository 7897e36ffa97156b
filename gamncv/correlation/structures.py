"""Correlation structures for the errors: as asked for in nlme's spelling, and as fitted."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.processes import (
    AR1,
    ARMA,
    SHAPES,
    CompoundSymmetry,
    ContinuousAR1,
    Isotropic,
    Process,
)
from gamncv.correlation.whitening import Field, Whitener
from gamncv.data.frames import find_column
from gamncv.errors import DataError, FormulaError, GamError, NeighbourhoodError, brief, suggestion
from gamncv.formula.expressions import literal
from gamncv.formula.parser import Call, Constant, Name, Node, is_call, parse
from gamncv.nei.automatic import Auto
from gamncv.nei.partitions import groups
from gamncv.nei.sites import Sites, Step

DISCRETE = ("corAR1", "corARMA")
SERIAL = (*DISCRETE, "corCAR1")
ARGUMENTS = {
    "corAR1": "value form fixed nugget",
    "corCAR1": "value form fixed nugget",
    "corARMA": "value form p q fixed nugget",
    "corCompSymm": "value form fixed",
    **dict.fromkeys(SHAPES, "value form nugget metric fixed"),
    "corMatern": "value form nugget metric fixed nu",
}
"""In nlme's order, and then any of our own."""
NORMS = {"euclidean": 2.0, "manhattan": 1.0, "maximum": np.inf}
FORM = re.compile(r"~(?:`[^`]*`|\((?:`[^`]*`|[^()`])*\)|[^,()`])*")


def as_structure(given: object) -> "Structure | None":
    """None for anything else that `correlation=` takes, which is for GCCV."""
    if isinstance(given, str) and re.match(r"\s*(nlme::)?cor[A-Z]", given):
        return Structure.parse(given)
    return given if isinstance(given, Structure) else None


@dataclass(frozen=True, repr=False)
class Structure:
    """What was asked for, such as corAR1(form=~t|id)."""

    kind: str
    coordinates: tuple[str, ...] = ()
    """Without any, a row's time is its position in its group."""
    by: tuple[str, ...] = ()
    value: tuple[float, ...] = ()
    fixed: bool = False
    nugget: bool = False
    p: int = 0
    q: int = 0
    nu: float = 1.5
    text: str = ""
    metric: str = "euclidean"
    restarts: Any = field(default=None, compare=False)
    """bam()'s AR_start: a column's name or an array, which is true where a new series begins."""

    def __repr__(self) -> str:
        return self.text or self.kind

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.coordinates + self.by))

    @property
    def setting(self) -> Auto:
        """The direction in which the errors are correlated."""
        if len(self.coordinates) > 1:
            return Auto(None, self.coordinates, self.by)
        return Auto(next(iter(self.coordinates), None), (), self.by)

    @property
    def as_ncv(self) -> str:
        """The arguments that allow for the same dependence by NCV instead."""
        rule = groups(self.by) if self.kind == "corCompSymm" and self.by else self.setting
        return f"method='NCV', nei=nei.{rule!r}, correlation=None"

    def within(self, outer: tuple[str, ...]) -> Self:
        """With its own groups nested in these."""
        return replace(self, by=tuple(dict.fromkeys(outer + self.by)))

    def for_subset(self, frame: pd.DataFrame, kept: Mask) -> Self:
        """Series stay apart, even if the rows that began them are not kept."""
        if (series := self._series(frame)) is None:
            return self
        return replace(self, restarts=np.diff(series[kept], prepend=-1) > 0)

    def sites(self, frame: pd.DataFrame, complete: Mask) -> Sites:
        """Of the complete rows."""
        series = self._series(frame)
        series = None if series is None else series[complete]
        try:
            sites = Sites.read(frame, complete, self.coordinates, self.by, series)
        except NeighbourhoodError as error:
            raise DataError(f"Cannot use {self!r}. {error}") from None
        return replace(sites, norm=NORMS[self.metric])

    def _series(self, frame: pd.DataFrame) -> Index | None:
        if (given := self.restarts) is None:
            return None
        values = find_column(frame, given) if isinstance(given, str) else given
        if isinstance(values, pd.Series) and not values.index.equals(frame.index):
            raise DataError("AR_start has another index than the data. Pass a column of the data.")
        try:
            flags = np.asarray(values, float)
        except (TypeError, ValueError):
            flags = np.array(np.nan)
        if flags.shape != (len(frame),) or not np.isin(flags, (0, 1)).all():
            raise DataError(
                f"AR_start must be True or False for each of the {len(frame):,} rows, or name such "
                f"a column, and cannot be {brief(given)}."
            )
        return np.cumsum(flags > 0)

    @classmethod
    def parse(cls, text: str) -> Self:
        form = found[0] if (found := FORM.search(text)) else "~1"
        call = parse("~ " + FORM.sub("`~`", text, 1).replace("nlme::", ""))[1]
        call = Call(call.name, ()) if isinstance(call, Name) else call
        if not isinstance(call, Call) or call.function not in ARGUMENTS:
            name = call.function if isinstance(call, Call) else text
            raise FormulaError(
                f"There is no correlation structure {name!r}. {suggestion(name, [*ARGUMENTS])}"
            )
        kind, given = call.function, _options(call, text)
        coordinates, by = _form(parse(form)[1], text)
        try:
            given["value"] = tuple(np.array(given.get("value", ()), float).ravel().tolist())
            self = cls(kind, coordinates, by, text=text.strip(), **given)
            sound = {self.fixed, self.nugget} <= {True, False} and 0 < self.nu <= 50
            sound &= self.p in range(21) and self.q in range(21)
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise FormulaError(
                f"In {text}, give numbers for value, TRUE or FALSE for fixed and nugget, whole "
                "numbers from 0 to 20 for p and q, and a number above 0 and up to 50 for nu."
            )
        if len(metrics := [name for name in NORMS if name.startswith(str(self.metric))]) != 1:
            raise FormulaError(f"In {text}, metric must be 'euclidean', 'manhattan' or 'maximum'.")
        if kind == "corARMA" and not self.p + self.q:
            raise FormulaError(f"{text} has no orders. Give p= or q=, as in corARMA(p=1, q=1).")
        if kind in SERIAL and len(coordinates) > 1:
            raise FormulaError(f"{text} takes one time. For several coordinates, use corExp.")
        return replace(self, p=int(self.p), q=int(self.q), metric=metrics[0])


def _options(call: Call, text: str) -> dict[str, Any]:
    """All but the form, by name. It may come first, without a value."""
    known, options, form = ARGUMENTS[call.function].split(), dict(call.keywords), Name("~")
    unnamed = [key for key in known if key not in options]
    if call.arguments[:1] == (form,) and "value" in unnamed:
        unnamed.remove("value")
    options |= dict(zip(unnamed, call.arguments, strict=False))
    wrong = [key for key in options if key not in known]
    if wrong or len(call.arguments) > len(unnamed):
        raise FormulaError(
            f"In {text}, {wrong[0] if wrong else 'an unnamed argument'} is not understood. The "
            f"arguments are: {', '.join(known)}."
        )
    if options.pop("form", form) != form or form in options.values():
        raise FormulaError(f"In {text}, give the times or places as form=~t, or as form=~x+y.")
    short = {Name("T"): True, Name("F"): False}
    return {key: short[node] if node in short else literal(node) for key, node in options.items()}


def _form(node: Node, text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    def names(part: Any, *operators: str) -> tuple[str, ...]:
        if is_call(part, "(", *operators) and not part.keywords:
            return tuple(name for each in part.arguments for name in names(each, *operators))
        if isinstance(part, Name):
            return (part.name,)
        if isinstance(part, Constant) and part.value == 1:
            return ()
        raise FormulaError(
            f"In {text}, form must name columns, as in ~t, ~1|id or ~x+y|site. Compute {part} as "
            "a column first."
        )

    left, *groups = node.arguments if isinstance(node, Call) and is_call(node, "|") else (node,)
    by = [name for part in groups for name in names(part, "/", ":", "factor", "as.factor")]
    return tuple(dict.fromkeys(names(left, "+", "factor"))), tuple(by)


CLOCK = 60
"""Whole times that are so far apart, such as epoch seconds, are read as those of a clock."""
NUGGET = 0.1
"""As in nlme, where value= gives none."""
WEAK, STRONG = 0.3, 0.85
"""Correlations between neighbours. The likelihood may have a maximum near each."""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """A structure on the rows that take part in a fit, with its parameters."""

    structure: Structure
    sites: Sites
    """In steps of the series, if time is discrete."""
    t: Array
    """The process's parameters, and then the logit of any nugget."""
    root: Array | None = None
    """Of t's covariance, if it was estimated."""
    failure: str | None = None
    """Why that estimation did not converge, if it did not."""
    units: float = 1.0
    """For corAR1, how many of the units of time that Phi refers to make a step."""
    largest: int = 0
    """The number of rows in the largest group."""

    @classmethod
    def of(cls, structure: Structure, sites: Sites) -> Self:
        """With the values that were given, or else with weak correlation."""
        _check_groups(structure, sites)
        if structure.fixed and not structure.value:
            raise FormulaError(f"{structure!r} is fixed, but has no value. Give value=.")
        sites, units = _in_steps(structure, sites) if structure.kind in DISCRETE else (sites, 1)
        # Rows at one time or place would have to be equal, unless each has some noise of its own.
        tied = structure.kind != "corCompSymm" and not sites.gaps.all()
        if tied and structure.fixed and not structure.nugget:
            raise DataError(
                f"Some rows share a time or place, which {structure!r} does not allow. Name the "
                "groups after a |, drop any duplicated rows, or add nugget=TRUE with its value."
            )
        structure = replace(structure, restarts=None, nugget=structure.nugget or tied)
        largest = int(np.bincount(sites.group).max())
        self = cls(structure, sites, np.zeros(0), units=units, largest=largest)
        return self.at(self._unconstrained() if structure.value else self.start(WEAK, 1))

    @cached_property
    def process(self) -> Process:
        structure, sites = self.structure, self.sites
        match structure.kind:
            case "corAR1":
                return AR1(sites, self.units)
            case "corARMA":
                return ARMA(sites, structure.p, structure.q)
            case "corCAR1":
                return ContinuousAR1(Field(sites))
            case "corCompSymm":
                return CompoundSymmetry(sites, self.largest)
        return Isotropic(Field(sites), structure.kind, structure.nu)

    def at(self, t: Array) -> Self:
        """With other parameters, and whatever has been worked out about the sites."""
        moved = replace(self, t=t)
        vars(moved)["process"] = self.process
        return moved

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("process", "whitener")}

    def without_rows(self) -> Self:
        return replace(self, sites=self.sites.take(slice(0)))

    @property
    def estimated(self) -> int:
        """How many parameters are."""
        return 0 if self.structure.fixed else len(self.t)

    @property
    def remedy(self) -> str:
        """For a search that has failed."""
        return (
            f"Check the times and groups of {self.structure!r}, which summary() states; or give it "
            "fewer parameters, or a value= to start from."
        )

    def start(self, correlation: float, distance: float, nugget: float = 0.27) -> Array:
        """A t under which the process has roughly this correlation at this distance."""
        own = self.process.start(correlation, distance)
        return np.r_[own, logit(nugget)] if self.structure.nugget else own

    def parameters(self, t: Array | None = None) -> dict[str, float]:
        """On their natural scale, with nlme's names."""
        own, nugget = self._split(self.t if t is None else t)
        found = self.process.parameters(own) | ({"nugget": nugget} if self.structure.nugget else {})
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

    @cached_property
    def whitener(self) -> Whitener | None:
        """None where the correlation matrix is singular to rounding."""
        if not len(self.sites.group):
            raise DataError(
                "This needs the training rows, and the fit was saved without them. Save it with "
                "rows=True, or fit it again."
            )
        return self.process.whitener(*self._split(self.t))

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
            elif step and step.size != 1:
                parts.append("distances are in its own units")
        if (time := self._half_life()) is not None:
            parts.append(f"the correlation halves in {time}")
        return "; ".join(parts)

    def _half_life(self) -> Step | None:
        """Where the unit of time is so short or so long that Phi itself says little."""
        kind, step, t = self.structure.kind, self.sites.step, self.t[0]
        if step is None or 0.001 < self.parameters().get("Phi", 0.5) < 0.999:
            return None
        if kind == "corCAR1" and np.exp(t) > step.size / 10:
            return Step(np.log(2) * np.exp(t), step.dated, exact=False)
        if kind == "corAR1" and t > 1:
            return Step(-np.log(2) / np.log1p(-2 * expit(-2 * t)) * step.size, step.dated, False)
        return None

    def _split(self, t: Array) -> tuple[Array, float]:
        return (t[:-1], float(expit(t[-1]))) if self.structure.nugget else (t, 0.0)

    def _unconstrained(self) -> Array:
        names, value = [*self.parameters(self.start(WEAK, 1))], self.structure.value
        own = len(names) - self.structure.nugget
        value += (NUGGET,) * (self.structure.nugget and len(value) == own)
        with np.errstate(all="ignore"):
            t = np.r_[self.process.unconstrained(np.array(value[:own])), logit(value[own:])]
        if len(value) != len(names) or not np.isfinite(t).all():
            raise GamError(
                f"The value of {self.structure!r} must give {', '.join(names)}: a stationary "
                "process, a possible correlation or a positive range, and any nugget between 0 "
                "and 1."
            )
        return t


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
