"""Pictures of a fit's terms. Importing this package imports matplotlib.

`figure` chooses the terms and lays out their `panels`. Each `panel`, one of the `profiles` or
`maps`, draws a frame of `results.estimates` against the covariates' `scales`,
over the `observations`. For `gamncv.draw`, `reading` turns a frame alone into `sketches`.
"""

from gamncv.results.plots.figure import plot
from gamncv.results.plots.panel import Style

__all__ = ["Style", "plot"]
