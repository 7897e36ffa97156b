"""Terms evaluated on grids, with their bands: the numbers that the plots present.

`choice` finds the terms, `covariates` says what each is shown against, and an `effect` evaluates
it on a `grid` within a `band`. `derivatives` and `differences` are effects too. `samples` are
posterior draws, and `conditional` varies the `originals` of the covariates in the whole model.
Each gives a `tidy` frame.
"""

from collections.abc import Sequence

from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.band import Band
from gamncv.results.estimates.choice import choose_terms, split_label
from gamncv.results.estimates.effect import Effect
from gamncv.results.estimates.grid import Grid

__all__ = ["Band", "Effect", "Grid", "choose_terms", "effects_of", "split_label"]


def effects_of(
    estimate: Estimate, terms: str | Sequence[str] | None, grid: Grid, band: Band
) -> list[Effect]:
    return [Effect(estimate, t, grid, band) for t in choose_terms(estimate.model.design, terms)]
