"""Additive models of local-linear smoothers (Kauermann and Opsomer 2001).

`terms` reads the formula, and `problem` the data. Each term's `smoother` weights an `axis` of nodes
by one of the `kernels`, and `backfit` joins them. `methods` names one of the `scores`, which
`search` minimizes. `report` makes the `result`, whose `predictor` is a sum of `curves`.
"""

from gamncv.extras.local.result import LocalGAM, local_gam

__all__ = ["LocalGAM", "local_gam"]
