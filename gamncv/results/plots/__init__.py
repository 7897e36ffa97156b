"""Pictures of a fit's terms. Importing this package imports matplotlib.

`figure` chooses the terms and lays out their panels, of which `terms` has one for each kind of
term. For `gamncv.draw`, `frames` makes panels from a tidy frame alone. Both colour surfaces through
`maps`.
"""

from gamncv.results.plots.figure import plot
from gamncv.results.plots.panel import Style

__all__ = ["Style", "plot"]
