"""Estimating the relative scales of an anisotropic smooth's axes (Wood 2000, section 7).

The paper splits one basis's penalty in three, and rebuilds the basis once, at the end. A low rank
basis depends too much on the scales for that, so here each trial has a basis of its own, and the
criterion is minimized over the scales with the smoothing parameters profiled out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gamncv.arrays import Array
from gamncv.control import Control
from gamncv.criteria.methods import Method
from gamncv.data.table import Table
from gamncv.errors import DataError, FitError, silenced
from gamncv.families import Elf, Gaussian
from gamncv.fit.model import Model
from gamncv.formula import Request
from gamncv.formula.reading import learn_design
from gamncv.formula.terms import Formula
from gamncv.inference.fit import minimize
from gamncv.pilots.neighbourhoods import correlation_for
from gamncv.runtime import report_stage, share_cores
from gamncv.smooths import Spec

REACH = 4
"""How far a log scale may move from that of standardized variables: a factor of 55."""
TOLERANCE = 0.02
"""In a log scale."""
MAX_SWEEPS = 5


def with_estimated_scales(
    model: Model, request: Request, method: Method, correlation: object, control: Control
) -> Model:
    """The model in which each `anisotropic=TRUE` has become the factors that score best."""
    table = model.data.table
    scales = Scales.of(request, table)
    if not scales.specs:
        return model
    if method.correlated:
        method = replace(method, correlation=correlation_for(model, correlation)[0])

    def model_at(x: Array) -> Model:
        with silenced(), share_cores(0):  # the first design has given every warning
            design = learn_design(scales.request_at(x), model.design.encoder, table)
        return replace(model, design=design)

    @cache
    def score(x: tuple[float, ...]) -> float:
        report_stage(f"axis scales, trial {score.cache_info().misses}")
        try:
            return _least_score(model_at(np.array(x)), method, control)
        except FitError:
            return np.inf

    return model_at(_minimize(score, scales.size))


@dataclass(frozen=True)
class Scales:
    """x holds log scales, relative to standardized variables, for all but each term's first."""

    request: Request
    specs: tuple[Spec, ...]
    spreads: tuple[Array, ...]

    @classmethod
    def of(cls, request: Request, table: Table) -> "Scales":
        written = [call.spec for formula in request.formulas for call in formula.smooths]
        leading = {spec.id or j: spec for j, spec in reversed([*enumerate(written)])}
        specs = tuple(spec for spec in leading.values() if spec.options.get("anisotropic") is True)
        return cls(request, specs, tuple(_spreads(spec, table) for spec in specs))

    @property
    def size(self) -> int:
        return sum(len(spread) - 1 for spread in self.spreads)

    def request_at(self, x: Array) -> Request:
        request = self.request
        parts = np.split(x, np.cumsum([len(spread) - 1 for spread in self.spreads]))
        for spec, spread, part in zip(self.specs, self.spreads, parts, strict=False):
            stretch = np.exp(np.r_[0, part]) / spread  # even the common scale alters the basis
            options = {**spec.options, "anisotropic": tuple(stretch.tolist())}
            request = _replacing(request, spec, replace(spec, options=options))
        return request


def _replacing(request: Request, old: Spec, new: Spec) -> Request:
    def changed(formula: Formula) -> Formula:
        calls = (replace(call, spec=new) if call.spec is old else call for call in formula.smooths)
        return replace(formula, smooths=tuple(calls))

    return replace(request, formulas=[changed(formula) for formula in request.formulas])


def _spreads(spec: Spec, table: Table) -> Array:
    def spread(name: str) -> float:
        mean = table.mean(lambda block: block[name]).mean()
        return float(np.sqrt(table.mean(lambda block: (block[name] - mean) ** 2).mean()))

    spreads = np.array([spread(name) for name in spec.variables])
    if not spreads.all():
        raise DataError(f"A variable of {spec.label} is constant, so it has no scale. Remove it.")
    return spreads


def _least_score(model: Model, method: Method, control: Control) -> float:
    if isinstance(model.family, Elf):  # its loss is yet to be calibrated, on the mean's fit
        model = replace(model, family=Gaussian(), scale=None)
    with model.cores():
        return minimize(model, replace(method, nodes=0), control).optimum.score


def _minimize(score: Callable[[tuple[float, ...]], float], size: int) -> Array:
    """By line searches without derivatives: the score jumps a little wherever two eigenvalues
    change places at the basis's cut. The last direction rescales the first variables.

    Each trial is a whole fit. For one scale this takes 12 to 15, where SciPy's Powell and
    Nelder-Mead take 20 to 31; for two scales those stopped at a higher score.
    """
    x, directions = np.zeros(size), [*np.eye(size), *[np.ones(size)] * (size > 1)]
    for _ in range(MAX_SWEEPS if size > 1 else 1):
        before = x
        for direction in directions:
            x = _along(score, x, direction)
        if np.abs(x - before).max() < 5 * TOLERANCE:
            break
    return x


def _along(score: Callable[[tuple[float, ...]], float], x: Array, direction: Array) -> Array:
    """Unit steps downhill, and then Brent's method around the last."""
    from scipy.optimize import minimize_scalar

    def point(t: float) -> Array:
        return np.clip(x + t * direction, -REACH, REACH)

    def value(t: float) -> float:
        return score(tuple(point(t).tolist()))

    t = 0
    while (lower := min(t, t - 1, t + 1, key=value)) != t:
        t = lower
    with np.errstate(invalid="ignore"):  # a trial that fails scores infinity
        found = minimize_scalar(value, bounds=(t - 1, t + 1), options={"xatol": TOLERANCE})
    return point(min(t, found.x, key=value))
