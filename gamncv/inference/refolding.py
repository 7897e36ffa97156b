"""A finished fit, seen through folds other than its own."""

from dataclasses import replace

from gamncv.errors import DataError
from gamncv.fitting.model import Data
from gamncv.inference.estimate import Estimate
from gamncv.nei import Folds, Neighbourhood


def require_rows(estimate: Estimate, caller: str, remedy: str) -> None:
    if not estimate.model.data.local:
        raise DataError(
            f"{caller} needs a value for every row, but the rows of a fit to a Dask frame stay on "
            f"the cluster. {remedy}"
        )


def refolded(estimate: Estimate, nei: Neighbourhood, folds: Folds) -> Estimate:
    """For dropping `folds`, which are over the complete rows. Nothing is estimated again."""
    data = Data.in_memory(replace(estimate.model.data.whole, neighbours=folds))
    return replace(estimate, model=replace(estimate.model, data=data, nei=nei))
