"""Checks of a fitted model.

`findings` tests the bases and looks for `leftover` correlation; the `report` prints what they
find, and `figure` draws it.
"""

from gamncv.results.check.findings import check
from gamncv.results.check.report import Check

__all__ = ["Check", "check"]
