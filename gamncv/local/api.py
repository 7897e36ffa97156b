"""From a formula with lo() terms to a fitted model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gamncv import progress
from gamncv.errors import ConvergenceWarning, GamError, warn
from gamncv.families import Family
from gamncv.families.exponential import Exponential
from gamncv.families.lookup import as_family
from gamncv.fitting.control import Control, as_control
from gamncv.formula import Request, as_frame
from gamncv.local.kernels import KERNELS
from gamncv.local.methods import LocalMethod
from gamncv.local.problem import Problem
from gamncv.local.report import report
from gamncv.local.result import LocalGAM
from gamncv.local.search import Search
from gamncv.local.terms import linearized
from gamncv.threads import share_cores


def local_gam(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    method: str = "GCV",
    kernel: str = "tricube",
    correlation: Any = None,
    nei: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    gamma: float = 1.0,
    start: Any = None,
    control: Control | Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> LocalGAM:
    """Fit an additive model of local-linear smoothers, choosing all bandwidths together.

    Args:
        formula: Such as "y ~ lo(x) + lo(z, h=0.2) + g". `h` fixes a bandwidth, in the variable's
            units: days for a date.
        data: A pandas or polars frame, or a dict of arrays. Incomplete rows are left out.
        family: An exponential family without parameters to estimate.
        method: "GCV", which is UBRE when the scale is known; "GCCV" (or "GCCV2", "GCCV3") with
            `correlation`; "NCV" with `nei`; or "FCCV", which leaves out three rows either side.
        kernel: "tricube" or "epanechnikov", whose bandwidth is the half-width of the window, or
            "gaussian", whose bandwidth is the standard deviation.
        start: The first bandwidths, one for all or one for each. By default, the variables'
            standard deviations.
        correlation: As in `gam()`, like the remaining arguments.

    >>> from gamncv import datasets, local_gam
    >>> fit = local_gam("O3 ~ lo(temp) + lo(ibh, h=2000)", datasets.load("ozone"))
    >>> fit.converged, float(fit.bandwidth["lo(ibh)"])
    (True, 2000.0)
    """
    family, control = as_family(family), as_control(control)
    if not (isinstance(family, Exponential) and family.ordinary):
        raise GamError(
            f"Local scoring does not apply to the {family.name} family. Use one such as gaussian, "
            "poisson, Gamma or binomial, or fit with gam()."
        )
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise GamError(f"There is no kernel {kernel!r}. Use one of: {', '.join(KERNELS)}.")
    how = LocalMethod.of(method, gamma, correlation, nei)
    request = Request.of(formula, weights=weights, offset=offset, functions=functions)
    request, terms = linearized(request)

    with share_cores(0):
        frame, neighbourhood = as_frame(data), how.neighbourhood(terms)
        problem = Problem.of(request, terms, frame, family, kernel, neighbourhood, control)
    nodes = max(len(axis.nodes) for axis in problem.model.axes)
    with progress.shown(control.progress), share_cores(nodes):
        criterion = how.criterion(problem)
        free = np.array([term.h is None for term in terms])
        search = Search(problem.model, criterion, free, control)
        point, failure = search.run(problem.first_bandwidths(start))
        fit = report(problem, how.name, criterion, point, search.history, failure)
    if failure:
        warn(dict(fit._facts)["Warning"], ConvergenceWarning)
    return fit
