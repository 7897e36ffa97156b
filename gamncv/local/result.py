"""The fitted model that `local_gam()` returns."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError, GamError
from gamncv.families import Family
from gamncv.fitting.omitted import OMITTED
from gamncv.fitting.shard import Shard
from gamncv.formula import as_frame
from gamncv.formula.wording import suggestion
from gamncv.local.backfit import NO_THETA
from gamncv.local.predictor import Predictor
from gamncv.local.summary import LocalSummary
from gamncv.results.draw import draw
from gamncv.results.estimates import Grid
from gamncv.results.estimates.band import check_switch
from gamncv.results.estimates.effect import CURVE_POINTS
from gamncv.results.estimates.tidy import NUMBERS, stacked, tidy
from gamncv.results.predict import aligned, critical_value, transformed
from gamncv.results.tables import coefficient_table
from gamncv.storage import FilePath, save
from gamncv.table import Block

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class LocalGAM:
    """A fitted additive model of local-linear smoothers, as returned by `local_gam()`.

    >>> from gamncv import datasets, local_gam
    >>> fit = local_gam("O3 ~ lo(temp)", datasets.load("ozone"))
    >>> list(fit.history.columns), fit.predict({"temp": [60]}, interval="confidence").shape
    (['score', 'lo(temp)'], (1, 3))
    """

    family: Family
    method: str
    kernel: str
    score: float
    """The criterion's value."""
    edf: float
    """The parametric columns, and the sum of the centred smoothers' traces."""
    n: int
    converged: bool
    _predictor: Predictor
    _shard: Shard | None
    _history: pd.DataFrame
    _smooth: pd.DataFrame
    _test_df: float
    _facts: list[tuple[str, str]]

    def __repr__(self) -> str:
        (formula,) = self._predictor.design.formulas
        state = "" if self.converged else ", not converged"
        return f"<LocalGAM {formula}: {self.family.name}, {self.method}, edf {self.edf:.2f}{state}>"

    @property
    def bandwidth(self) -> pd.Series:
        """By term, in the units of its variable. It is infinite for a straight line."""
        return self._smooth["bandwidth"].copy()

    @property
    def history(self) -> pd.DataFrame:
        """The `score` and each term's bandwidth, at the start (step 0) and after each step."""
        return self._history.copy()

    @property
    def scale(self) -> float:
        """For a Gaussian response, the residual variance."""
        return self._predictor.scale

    @property
    def fitted(self) -> pd.Series:
        """On the response scale and the data's index. Incomplete rows are NaN."""
        return self.predict().rename("fitted")

    def residuals(self) -> pd.Series:
        """The response less its fitted value."""
        fitted, sample = self.fitted, self._training().sample
        y = aligned(self._training().observed.y[:, None], sample.complete, sample.index, ["y"])
        return (y - fitted.to_numpy()).rename("residuals")

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """As `GAM.predict`, of type "response", "link" or "terms", with confidence intervals."""
        if type not in ("response", "link", "terms") or interval not in (None, "confidence"):
            raise GamError(
                "A local fit predicts with type='response', 'link' or 'terms', and "
                f"interval='confidence' or none: not {type!r} and {interval!r}."
            )
        (block, complete, index), z = self._rows(newdata), critical_value(level)
        labels = self._predictor.labels if type == "terms" else {"": "fit"}
        found = [
            self._predictor.term(k, block) if k else self._predictor.link(block) for k in labels
        ]
        fit, variance = np.transpose(found, (1, 2, 0))
        se = np.sqrt(variance)
        lower, upper = fit - z * se, fit + z * se
        if type == "response":
            ends = transformed(self.family.mean, fit.T, NO_THETA, variance.T[None], z)
            fit, se, lower, upper = (x[:, None] for x in (self.family.mean(fit.T, NO_THETA), *ends))

        def framed(values: Array) -> Any:
            return aligned(values, complete, index, list(labels.values()), type != "terms")

        parts = {"fit": framed(fit), "lower": framed(lower), "upper": framed(upper)}
        result = pd.concat(parts, axis=1) if interval else parts["fit"]
        return (result, framed(se)) if se_fit else result

    def smooth_estimates(
        self, terms: Any = None, *, n: int | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each lo() term on a grid, with its band, laid out as by `GAM.smooth_estimates`."""
        predictor, z, frames = self._predictor, critical_value(level), []
        count = Grid(n).n or CURVE_POINTS
        known = {
            t.label: (t.key, c) for t, c in zip(predictor.terms, predictor.curves, strict=True)
        }
        for label in known if terms is None else np.ravel(terms).tolist():
            if label not in known:
                raise GamError(f"There is no term {label!r}. {suggestion(str(label), known)}")
            key, curve = known[label]
            x = curve.origin + curve.span * np.linspace(curve.nodes[0], curve.nodes[-1], count)
            fit, variance = predictor.term(key, {key: x})
            numbers = fit, np.sqrt(variance), *(fit + s * z * np.sqrt(variance) for s in (-1, 1))
            own = {"term": label, "by_level": None} | dict(zip(NUMBERS, numbers, strict=True))
            frames.append(tidy(own, {key: predictor.design.variables[key].restore(x)}))
        return stacked(frames)

    def plot(
        self,
        terms: Any = None,
        *,
        n: int | None = None,
        level: float = 0.95,
        ax: Any = None,
        **line: Any,
    ) -> "Figure":
        """Draw `smooth_estimates()`. `ax` and the line's keywords are as in `GAM.plot`."""
        return draw(self.smooth_estimates(terms, n=n, level=level), ax=ax, **line)

    def summary(self) -> LocalSummary:
        """Parametric coefficients, bandwidths, and how the fit was reached."""
        predictor, j = self._predictor, self._predictor.parametric
        names, se = [predictor.design.names[k] for k in j], predictor.standard_errors()[j]
        head = [
            ("Family", self.family.name),
            ("Link function", self.family.link_names[0]),
            ("Formula", predictor.design.formulas[0]),
            ("Kernel", self.kernel),
        ]
        table = coefficient_table(predictor.beta[j], se, names, self._test_df)
        return LocalSummary(table, self._smooth.copy(), self._test_df < np.inf, head, self._facts)

    def save(self, path: FilePath, *, rows: bool = True) -> None:
        """As `GAM.save`. Even without its rows, a local fit keeps sums by covariate value."""
        check_switch("rows", rows)
        save(self if rows else replace(self, _shard=None), path)

    def _training(self) -> Shard:
        if self._shard is None:
            raise DataError(OMITTED)
        return self._shard

    def _rows(self, newdata: Any) -> tuple[Block, Mask, pd.Index]:
        if newdata is None:
            sample = self._training().sample
            return sample.table.columns, sample.complete, sample.index
        frame = as_frame(newdata)
        table, complete = self._predictor.design.encode(frame)
        return table.columns, complete, frame.index
