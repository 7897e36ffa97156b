"""bs="ds": Duchon's (1977) generalization of the thin plate spline."""

from dataclasses import dataclass

from gamncv.errors import FormulaError, warn
from gamncv.smooths.low_rank import LowRank
from gamncv.smooths.radial import Polyharmonic


@dataclass(frozen=True)
class Duchon(LowRank):
    """With m=c(m, s), derivatives of order m are penalized, and frequency w has weight |w|^2s.

    s = 0 is the thin plate spline. A greater s lets m, and so the null space, stay small in many
    dimensions: m=c(1, 0.5) in two leaves only the constant unpenalized.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        m, s = self.settings(2, 0)
        if m < 1 or m % 1 or 2 * s % 1:
            raise FormulaError(
                f"In {self.term}, bs='ds' takes m=c(m, s), a positive whole number and a multiple "
                f"of 0.5, not {self.m!r}."
            )

    def _kernel(self) -> Polyharmonic:
        """The spline exists if |s| < d/2, and is continuous if m + s > d/2."""
        d, (m, asked) = len(self.variables), self.settings(2, 0)
        s = min(max(asked, (1 - d) / 2, (d + 1) / 2 - m), (d - 1) / 2)
        if s != asked:
            warn(
                f"{self.term} has no continuous spline with m=c({m:g}, {asked:g}): s={s:g} is used."
            )
        power = int(2 * (m + s)) - d
        return Polyharmonic(int(m), power, 1 if power % 2 else 0.5)  # log r, not log r^2
