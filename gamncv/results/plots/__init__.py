"""Pictures of a fit. Importing this package imports matplotlib.

`figure` lays out panels. They come from `terms` for `plot()`, from `frames` for `draw()`, and from
`maps` for `plot_map()`. All three paint `surfaces`, in `colours`, on the `cells` of a grid.
"""

from gamncv.results.plots.figure import plot
from gamncv.results.plots.panel import Style
from gamncv.results.plots.transform import Transform

__all__ = ["Style", "Transform", "plot"]
