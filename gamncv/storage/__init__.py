"""Saved models, in the format that docs/saving.md describes.

`archive` is the file. `codec` turns a fit into its contents and back: the package's objects as the
`catalogue` allows, NumPy's and pandas' by their `values`, and the user's `own` code by name.
"""

from gamncv.storage.files import FilePath, load, save

__all__ = ["FilePath", "load", "save"]
