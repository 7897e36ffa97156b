"""The scale on which `plot()` shows a term f: trans(shift + f)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import GamError, warn

ROUNDING = 1e-9
"""A step backwards by this share of the largest value is not a turning point."""
LONG_NAME = 12
"""With a function and a shift, more characters than this overrun a small panel."""


@dataclass(frozen=True)
class Transform:
    trans: Callable[[Any], Any] | None = None
    shift: Any = 0.0

    def __post_init__(self) -> None:
        if self.trans is not None and not callable(self.trans):
            raise GamError(f"trans must be a function, such as np.exp, not {self.trans!r:.80}.")
        shift = np.array(self.shift, object).ravel()
        shift = np.array(shift.tolist()) if len(shift) == 1 else shift
        if shift.dtype.kind not in "fiu" or shift.size != 1 or not np.isfinite(shift).all():
            raise GamError(
                "shift must be one finite number, such as the intercept fit.coef.iloc[0], not "
                f"{self.shift!r:.80}."
            )
        object.__setattr__(self, "shift", float(shift.item()))

    def label(self, name: str) -> str:
        if self.shift:
            gap = "\n" if self.trans and len(name) > LONG_NAME else " "
            name = f"{self.shift:.4g} +{gap}{name}".replace("-", "\N{MINUS SIGN}", self.shift < 0)
        if self.trans is None:
            return name
        function = str(getattr(self.trans, "__name__", ""))
        return f"{function if function.isalnum() else 'trans'}({name})"

    def __call__(self, f: Any) -> Array:
        """NaN stays NaN. An interval keeps its meaning only if trans is monotone over it."""
        f = np.array(f, float)
        known = np.isfinite(f)
        x = self.shift + f[known]
        f[known] = y = self._applied(x)
        if len(bad := x[~np.isfinite(y)]):
            raise GamError(
                f"trans has no finite value at {bad[0]:.4g}, which the term or its interval "
                "reaches. Check shift=, or give a function that is defined there."
            )
        steps, small = np.diff(y[np.argsort(x)]), ROUNDING * np.abs(y).max(initial=0)
        if (steps > small).any() and (steps < -small).any():
            raise GamError(
                f"trans both rises and falls between {x.min():.4g} and {x.max():.4g}, which the "
                "term or its interval spans. Check shift=, or give a monotone function."
            )
        return f

    def intervals(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A decreasing trans swaps the ends."""
        estimate, a, b = self(frame[["estimate", "lower", "upper"]]).T
        return frame.assign(estimate=estimate, lower=np.minimum(a, b), upper=np.maximum(a, b))

    def points(self, f: Array) -> Array:
        """Partial residuals, which may stray from the domain of trans."""
        y = self._applied(self.shift + f)
        if lost := int((np.isfinite(f) & ~np.isfinite(y)).sum()):
            warn(
                f"trans has no finite value at {lost:,} partial residuals, which are not drawn. "
                "To see them all, leave out trans."
            )
        return y

    def centre(self) -> float:
        """What a term of zero becomes. It need not be finite."""
        return float(self._applied(np.array([self.shift]))[0])

    def is_exponential(self, low: float, high: float) -> bool:
        """Whether equal steps in a term between these values become equal ratios."""
        logs = np.log(self._applied(self.shift + np.linspace(low, high, 5)))
        return bool(np.abs(np.diff(logs, 2)).max() < 1e-6 * np.ptp(logs))

    def _applied(self, x: Array) -> Array:
        if self.trans is None:
            return x
        try:
            try:
                y = np.asarray(self.trans(x.copy()), float)
            except (TypeError, ValueError):  # a function of one number, such as math.exp
                y = np.array([self.trans(value) for value in x], float)
        except (TypeError, ValueError, ArithmeticError, AttributeError) as error:
            raise GamError(
                f"trans failed with {error!r:.120}. Give a function of numbers, such as np.exp."
            ) from error
        if y.shape != x.shape:
            raise GamError(
                f"trans must give a number for each that it takes, as np.exp does, but it gave "
                f"{y.size:,} for {x.size:,}."
            )
        return y
