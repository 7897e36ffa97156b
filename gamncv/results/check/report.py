"""A check's findings, as data, as text and as HTML."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from gamncv.nei import Neighbourhood
from gamncv.results.summary import html_lines, text_columns, text_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Problem(NamedTuple):
    cause: str
    remedy: str


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """What `fit.check()` returns. Print it, plot it, or read its tables.

    >>> from gamncv import datasets, gam
    >>> fit = gam("temp_max ~ s(day, k=60)", datasets.load("seattle"), method="REML")
    >>> found = fit.check()
    >>> found.ok, found.nei.along
    (False, 'day')
    """

    converged: bool
    basis: pd.DataFrame
    """By smooth: k (its number of coefficients), edf, k_index, p_value, too_small."""
    correlation: pd.DataFrame
    """By lag: the distance, and pairs, correlation and se, for all pairs and for those outside."""
    residuals: pd.DataFrame
    """By row: predictor, fitted, response, residual and, if they exist, quantile_residual."""
    nei: Neighbourhood | None
    """Neighbourhoods that would hold the correlation, if the fit's do not."""
    _problems: list[Problem]
    _convergence: str
    _correlation: str
    _direction: str
    _unit: str

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self._problems

    @property
    def verdict(self) -> str:
        """In plain words: what is wrong, if anything."""
        return " ".join(problem.cause for problem in self._problems) or "No problems found."

    @property
    def advice(self) -> list[str]:
        """What to try, the most pressing first."""
        return [problem.remedy for problem in self._problems if problem.remedy]

    def plot(self, ax: Any = None) -> "Figure":
        """A QQ plot, residuals against the predictor, response against fit, and the correlogram.

        `ax` is four Axes; without it a figure is made.
        """
        from gamncv.results.check.figure import draw

        return draw(self.residuals, self.correlation, self._direction, self._unit, ax)

    def __repr__(self) -> str:
        parts = [text_lines([("Convergence", self._convergence)])]
        if len(self.basis):
            parts.append(f"Basis sizes:\n{text_columns(self._basis())}")
        parts.append(text_lines([("Correlation", self._correlation)]))
        # Advice may end in code, which is easier to copy from one line.
        advice = [
            f"Next: {text}".replace("\n", "\n    ")
            if "nei=" in text[:40]
            else text_lines([("Next", text)])
            for text in self.advice
        ]
        return "\n\n".join([*parts, "\n".join([text_lines([("Verdict", self.verdict)]), *advice])])

    def _repr_html_(self) -> str:
        parts = [html_lines([("Convergence", self._convergence)])]
        if len(self.basis):
            parts.append(
                f"<p><b>Basis sizes</b></p>{self._basis().to_html(index_names=False, border=0)}"
            )
        facts = [("Correlation", self._correlation), ("Verdict", self.verdict)]
        parts.append(html_lines([*facts, *(("Next", text) for text in self.advice)]))
        return "<div>" + "\n".join(parts) + "</div>"

    def _basis(self) -> pd.DataFrame:
        formats = {"k'": "{:d}", "edf": "{:.2f}", "k-index": "{:.2f}", "p-value": "{:.3f}"}
        columns = {
            heading: self.basis[name].map(text.format).replace("nan", "NA")
            for name, (heading, text) in zip(self.basis, formats.items(), strict=False)
        }
        return pd.DataFrame(
            columns | {"": self.basis["too_small"].map({True: "too small", False: ""})}
        )
