"""The settings of a fit that few users need to touch."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from gamncv.errors import GamError


@dataclass(frozen=True, kw_only=True)
class Control:
    """Settings for `gam(control=...)`, which also takes them as a dict.

    Parameters
    ----------
    max_iterations : int, default 200
        The most steps that the search for the smoothing parameters may take.
    max_newton : int, default 200
        The most steps that each search for the coefficients may take.
    tolerance : float, default 0.0001
        The search ends when the gradient of the score in each log smoothing parameter is below
        this, in units of log likelihood. With a latent process it ends at ten times this.
    memory : float, default 1000000000.0
        The bytes that a process may spend on keeping the model matrix. A larger one is built again
        in every pass, a chunk of rows at a time. That is slower, and gives the same fit.
    progress : bool, optional
        Whether to show the progress of the fit. By default a long fit shows it in a terminal or a
        notebook.
    prefer_smoother : bool, default True
        Whether NCV with neighbourhoods may return a far smoother minimum of its score in place of a
        slightly lower one, which in a small sample nearly always follows correlated noise. The fit
        records that in `lower_minimum`. If False, the lowest minimum that was found is returned.

    See Also
    --------
    gam : Takes these settings.

    Examples
    --------
    >>> from gamncv import Control
    >>> Control(max_iterations=500).tolerance
    0.0001
    """

    max_iterations: int = 200
    max_newton: int = 200
    tolerance: float = 1e-4
    memory: float = 1e9
    progress: bool | None = None
    prefer_smoother: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.memory, Real) or not self.memory >= 0:
            raise GamError(f"control's memory is in bytes, such as 2e9, not {self.memory!r}.")
        if not isinstance(self.progress, bool | None):
            raise GamError(f"control's progress is True, False or None, not {self.progress!r}.")
        if not isinstance(self.prefer_smoother, bool):
            raise GamError(
                f"control's prefer_smoother is True or False, not {self.prefer_smoother!r}."
            )
        for name in "max_iterations", "max_newton":
            count = getattr(self, name)
            if not isinstance(count, Integral) or count < 0:
                raise GamError(f"control's {name} must be a whole number, not {count!r}.")
        if not isinstance(self.tolerance, Real) or not 0 < self.tolerance < 1:
            raise GamError(f"control's tolerance must lie between 0 and 1, not {self.tolerance!r}.")


def as_control(control: Control | Mapping[str, Any] | None) -> Control:
    if control is None or isinstance(control, Control):
        return control or Control()
    known = [field.name for field in dataclasses.fields(Control)]
    if not isinstance(control, Mapping) or not set(control) <= set(known):
        raise GamError(
            f"control={control!r} is not understood. Give a dict with any of: {', '.join(known)}."
        )
    return Control(**control)
