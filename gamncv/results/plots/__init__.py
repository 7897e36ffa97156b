"""Pictures of a fit's terms. Importing this package imports matplotlib.

`figure` chooses the terms and lays out their `panels`, which draw the frames of
`results.estimates` against the covariates' `scales`, with the `observations` beneath.
"""

from gamncv.results.plots.figure import plot
from gamncv.results.plots.panels import Style

__all__ = ["Style", "plot"]
