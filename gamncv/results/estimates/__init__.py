"""Terms evaluated on grids, with their bands: the numbers that the plots present.

`choice` finds the terms, `covariates` says what each is shown against, and an `effect` evaluates
it on a `grid`.
"""

from collections.abc import Sequence

import pandas as pd

from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.choice import choose_terms, split_label
from gamncv.results.estimates.effect import COLUMNS, Effect
from gamncv.results.estimates.grid import Grid

__all__ = ["Effect", "Grid", "choose_terms", "smooth_estimates", "split_label"]


def smooth_estimates(
    estimate: Estimate, terms: str | Sequence[str] | None, grid: Grid
) -> pd.DataFrame:
    chosen = choose_terms(estimate.model.design, terms)
    frames = [Effect(estimate, term, grid).frame for term in chosen]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=COLUMNS)
