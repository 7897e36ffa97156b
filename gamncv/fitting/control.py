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

    >>> Control(max_iterations=500).tolerance
    0.0001
    """

    max_iterations: int = 200
    """Of the search for smoothing parameters."""

    max_newton: int = 200
    """Of each search for the coefficients."""

    tolerance: float = 1e-4
    """On the score's gradient in log sp, in units of log likelihood."""

    memory: float = 1e9
    """Bytes that a process may spend on keeping the model matrix. A larger one is built again,
    a chunk of rows at a time, in every pass: that is slower, and gives the same fit."""

    progress: bool | None = None
    """Whether to show how the fit is getting on. By default a long one does, in a terminal or a
    notebook."""

    def __post_init__(self) -> None:
        if not isinstance(self.memory, Real) or not self.memory >= 0:
            raise GamError(f"control's memory is in bytes, such as 2e9, not {self.memory!r}.")
        if not isinstance(self.progress, bool | None):
            raise GamError(f"control's progress is True, False or None, not {self.progress!r}.")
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
