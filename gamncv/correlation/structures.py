"""Parametric correlation structures for the errors, in the spelling of R's nlme.

A structure's parameters are searched for on an unconstrained scale, as a vector t.
"""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.whitening import Sites, Whitener, autoregressive, state_space
from gamncv.data.frames import find_column
from gamncv.errors import DataError, FormulaError, GamError, NeighbourhoodError, brief, suggestion
from gamncv.formula.expressions import literal
from gamncv.formula.parser import Call, Constant, Name, Node, is_call, parse
from gamncv.nei.arguments import DAY, group_labels, read
from gamncv.nei.automatic import UNEVEN, Auto, as_numbers


def _matern(h: Array, nu: float) -> Array:
    if nu in (0.5, 1.5, 2.5):
        return np.exp(-h) * (1 + (nu > 1) * h + (nu > 2) * h * h / 3)
    from scipy.special import gamma, kv

    return np.where(h > 1e-10, 2 ** (1 - nu) / gamma(nu) * h**nu * kv(nu, np.maximum(h, 1e-10)), 1)


SPATIAL: dict[str, Any] = {
    "corExp": lambda h, nu: np.exp(-h),
    "corGaus": lambda h, nu: np.exp(-h * h),
    "corMatern": _matern,
    "corRatio": lambda h, nu: 1 / (1 + h * h),
    "corSpher": lambda h, nu: np.where(h < 1, 1 - h * (1.5 - h * h / 2), 0.0),
}
"""The correlation at h, the distance over the range."""
DISCRETE = ("corAR1", "corARMA")
SERIAL = (*DISCRETE, "corCAR1")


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

    def sites(self, frame: pd.DataFrame, complete: Mask) -> tuple[Array, Index]:
        """The times or places of the complete rows, and their groups."""
        try:
            group = group_labels(frame, complete, self.by)
            columns = [as_numbers(read(frame, complete, name)) for name in self.coordinates]
        except NeighbourhoodError as error:
            raise DataError(f"Cannot use {self!r}. {error}") from None
        if self.restarts is not None:
            group = np.cumsum(_flags(frame, self.restarts))[complete]
        if not columns:
            return pd.Series(group).groupby(group).cumcount().to_numpy(float)[:, None], group
        return np.column_stack([self._in_steps(x) if dated else x for x, dated in columns]), group

    def _in_steps(self, ticks: Array) -> Array:
        """Dates count in days, unless time is discrete: then in steps of the series."""
        times, places = np.unique(ticks, return_inverse=True)
        if self.kind not in DISCRETE or len(times) < 2:
            return ticks / DAY
        gaps = np.diff(times).astype(np.int64)
        regular = gaps.max() <= UNEVEN * gaps.min()
        return places.astype(float) if regular else ticks / np.gcd.reduce(gaps)

    @classmethod
    def parse(cls, text: str) -> Self:
        plain = re.sub(r"(form\s*=\s*)?~", "form=", text.replace("nlme::", ""))
        call = parse(f"~ {plain}")[1]
        call = Call(call.name, ()) if isinstance(call, Name) else call
        if not isinstance(call, Call) or call.function not in (*SERIAL, *SPATIAL):
            name = call.function if isinstance(call, Call) else text
            raise FormulaError(
                f"There is no correlation structure {name!r}. "
                + suggestion(name, [*SERIAL, *SPATIAL])
            )
        kind, options = call.function, dict(call.keywords)
        known = ["value", "form", "fixed", "nugget"]
        known += {"corARMA": ["p", "q"], "corMatern": ["nu"]}.get(kind, [])
        if call.arguments:
            options["value"] = call.arguments[0]
        if wrong := [key for key in options if key not in known] or len(call.arguments) > 1:
            raise FormulaError(
                f"In {text}, {wrong[0] if isinstance(wrong, list) else 'an unnamed argument'} is "
                f"not understood. Name the arguments, from: {', '.join(known)}."
            )
        coordinates, by = _form(options.pop("form", Constant(1.0, "1")), text)
        given = {key: literal(node) for key, node in options.items()}
        try:
            given["value"] = tuple(np.array(given.get("value", ()), float).ravel().tolist())
            found = cls(kind, coordinates, by, text=text.strip(), **given)
            sound = {found.fixed, found.nugget} <= {True, False} and 0 < found.nu <= 50
            sound &= found.p in range(21) and found.q in range(21)
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise FormulaError(
                f"In {text}, give numbers for value, TRUE or FALSE for fixed and nugget, whole "
                "numbers from 0 to 20 for p and q, and a number above 0 and up to 50 for nu."
            )
        if kind == "corARMA" and not found.p + found.q:
            raise FormulaError(f"{text} has no orders. Give p= or q=, as in corARMA(p=1, q=1).")
        if kind in SERIAL and len(coordinates) > 1:
            raise FormulaError(f"{text} takes one time. For several coordinates, use corExp.")
        return replace(found, p=int(found.p), q=int(found.q))


def _flags(frame: pd.DataFrame, given: Any) -> Mask:
    values = find_column(frame, given) if isinstance(given, str) else given
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        raise DataError("AR_start has another index than the data. Pass a column of the data.")
    try:
        flags = np.asarray(values, float)
    except (TypeError, ValueError):
        flags = np.array(np.nan)
    if flags.shape != (len(frame),) or not np.isin(flags, (0, 1)).all():
        raise DataError(
            f"AR_start must be True or False for each of the {len(frame):,} rows, or name such a "
            f"column, and cannot be {brief(given)}."
        )
    return flags > 0


def _form(node: Node, text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    def names(part: Any, *operators: str) -> tuple[str, ...]:
        if is_call(part, "(", "factor", *operators):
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
    return names(left, "+"), tuple(name for part in groups for name in names(part, "/", ":"))


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """A structure on the rows that take part in a fit, with its parameters."""

    structure: Structure
    sites: Sites
    t: Array
    root: Array | None = None
    """Of t's covariance, if it was estimated."""
    failure: str | None = None
    """Why that estimation did not converge, if it did not."""

    @classmethod
    def of(cls, structure: Structure, points: Array, group: Index) -> Self:
        """With the values that were given, or else with weak correlation."""
        group = np.unique(group, return_inverse=True)[1]
        sites, structure = Sites(points, group), replace(structure, restarts=None)
        if np.bincount(group).max() < 2:
            raise DataError(
                f"No two rows share a group in {structure!r}, so none is correlated with another. "
                "After the |, name a column that labels whole series."
            )
        if structure.kind in DISCRETE and (points % 1).any():
            raise DataError(
                f"{structure!r} needs whole-number times, but {structure.coordinates[0]!r} has "
                f"{points[points % 1 != 0][0]:g}. Use corCAR1, which takes any times."
            )
        # Rows at one time or place would have to be equal, unless each has some noise of its own.
        if sites.tied and not structure.nugget:
            if structure.fixed:
                raise DataError(
                    f"Some rows share a time or place, which {structure!r} does not allow. Add "
                    "nugget=TRUE with its value, or name the groups after a |."
                )
            extra = (0.3,) if structure.value else ()
            structure = replace(structure, nugget=True, value=structure.value + extra)
        self = cls(structure, sites, np.zeros(0))
        if structure.fixed and not structure.value:
            raise FormulaError(f"{structure!r} is fixed, but has no value. Give value=.")
        return replace(self, t=self._unconstrained() if structure.value else self.starts()[0])

    @property
    def estimated(self) -> int:
        """How many parameters are."""
        return 0 if self.structure.fixed else len(self.t)

    def starts(self) -> list[Array]:
        """Weak and strong correlation, since the likelihood may have a maximum for each."""
        structure = self.structure
        if structure.kind in DISCRETE:
            first = np.eye(max(structure.p + structure.q, 1))[0]
            found = [0.3 * first, 1.3 * first]
        else:
            found = [np.log([self.sites.spacing * steps]) for steps in (0.7, 5)]
        return [np.r_[t, [-1.0] * structure.nugget] for t in found]

    def without_rows(self) -> Self:
        return replace(self, sites=Sites(np.zeros((0, 1)), np.zeros(0, int)))

    def parameters(self, t: Array | None = None) -> dict[str, float]:
        """On their natural scale, with nlme's names."""
        structure, t = self.structure, self.t if t is None else t
        if structure.kind == "corARMA":
            phi, theta = self._arma(t)
            found = {f"Phi{j + 1}": x for j, x in enumerate(phi)}
            found |= {f"Theta{j + 1}": x for j, x in enumerate(theta)}
        elif structure.kind in SERIAL:
            found = {"Phi": np.tanh(t[0]) if structure.kind == "corAR1" else np.exp(-np.exp(-t[0]))}
        else:
            found = {"range": np.exp(t[0])}
        found |= {"nugget": expit(t[-1])} if structure.nugget else {}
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
        structure, t = self.structure, self.t
        nugget = float(expit(t[-1])) if structure.nugget else 0.0
        if structure.kind == "corARMA":
            return state_space(self.sites, *self._arma(t), nugget)
        if structure.kind == "corAR1":
            return autoregressive(self.sites, lambda gap: np.tanh(t[0]) ** gap, nugget)
        reach, shape = np.exp(t[0]), SPATIAL.get(structure.kind, SPATIAL["corExp"])
        if shape is SPATIAL["corExp"] and self.sites.points.shape[1] == 1:
            return autoregressive(self.sites, lambda gap: np.exp(-gap / reach), nugget)
        return self.sites.whitener(lambda h: (1 - nugget) * shape(h / reach, structure.nu))

    def _arma(self, t: Array) -> tuple[Array, Array]:
        """From partial autocorrelations, which keeps the process stationary and invertible."""
        p, q = self.structure.p, self.structure.q
        return _coefficients(np.tanh(t[:p])), -_coefficients(-np.tanh(t[p : p + q]))

    def _unconstrained(self) -> Array:
        structure, value = self.structure, np.array(self.structure.value)
        p, q, count = structure.p, structure.q, len(self.starts()[0])
        with np.errstate(all="ignore"):
            if structure.kind == "corARMA":
                t = np.arctanh(np.r_[_partials(value[:p]), -_partials(-value[p : p + q])])
            elif structure.kind == "corAR1":
                t = np.arctanh(value[:1])
            else:
                t = -np.log(-np.log(value[:1])) if structure.kind in SERIAL else np.log(value[:1])
            t = np.r_[t, logit(value[-1:]) if structure.nugget else []]
        if len(value) != count or not np.isfinite(t).all():
            names = ", ".join(self.parameters(np.zeros(count)))
            raise GamError(
                f"The value of {structure!r} must give {names}: a stationary process or a "
                "positive range, and any nugget between 0 and 1."
            )
        return t


def _coefficients(partials: Array) -> Array:
    """Of the autoregression with these partial autocorrelations, by Durbin and Levinson."""
    phi = np.zeros(0)
    for r in partials:
        phi = np.r_[phi - r * phi[::-1], r]
    return phi


def _partials(phi: Array) -> Array:
    found = []
    while len(phi):
        found.append(r := phi[-1])
        phi = (phi[:-1] + r * phi[-2::-1]) / (1 - r * r) if len(phi) > 1 else phi[:0]
    return np.array(found[::-1])
