"""The influence of each row or fold, on the data's index."""

import numpy as np
import pandas as pd

from gamncv.errors import GamError
from gamncv.inference.estimate import Estimate
from gamncv.inference.influence import Influence
from gamncv.inference.refolding import refolded, require_rows
from gamncv.nei.convert import as_neighbourhood
from gamncv.results.predict import aligned


def influence_table(estimate: Estimate, by: str) -> pd.DataFrame:
    if not isinstance(by, str) or by not in ("row", "fold"):
        raise GamError(f"Influence is by='row' or by='fold', not by={by!r}.")
    require_rows(estimate, "influence()", "Fit a sample of the rows, as a pandas frame.")
    return _by_row(estimate) if by == "row" else _by_fold(estimate)


def _by_row(estimate: Estimate) -> pd.DataFrame:
    shard, alone = estimate.model.data.whole, as_neighbourhood(None)
    sample = shard.sample
    folds = alone.resolve(pd.DataFrame(index=range(sample.table.n)))
    influence = Influence.of(refolded(estimate, alone, folds), estimate.covariance())
    values = np.zeros((sample.table.n, len(influence)))  # a row of no weight has no influence
    values[shard.weighted] = np.transpose(influence)
    return aligned(values, sample.complete, sample.index, list(Influence._fields))


def _by_fold(estimate: Estimate) -> pd.DataFrame:
    shard = estimate.model.data.whole
    folds = shard.folds
    first = folds.predict_rows[folds.predict_ptr[:-1]]
    sizes = {"dropped": folds.drop.sizes, "predicted": folds.predict.sizes}
    measures = Influence.of(estimate, estimate.covariance())._asdict()
    table = pd.DataFrame({"fold": np.arange(len(folds))} | sizes | measures, shard.labels(first))
    return table.iloc[np.argsort(first, kind="stable")]
