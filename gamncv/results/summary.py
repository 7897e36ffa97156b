"""A fit's summary, as data, as text in the manner of mgcv, and as HTML."""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamncv.correlation.error_model import ErrorModel
from gamncv.errors import listing
from gamncv.families import Elf
from gamncv.fit.rows import Dataset
from gamncv.formula.design import axis_scales
from gamncv.inference.estimate import Estimate
from gamncv.inference.random_effects import NO_FREEDOM, is_categorical
from gamncv.results.footnotes import footnotes
from gamncv.results.ratios import exponentiated
from gamncv.results.tables import correlation_table, random_table
from gamncv.results.tests import interval_table, parametric_table, smooth_tests, table_of

STARS = {"***": 0.001, "**": 0.01, "*": 0.05, ".": 0.1}
LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
COVARIANCES = {
    "bayesian": "Bayesian, which takes the rows to be independent",
    "jackknife": "jackknife, which takes the rows to be independent",
    "neighbourhood": "neighbourhood, robust to correlation between neighbours",
    "averaged": "averaged over the processes and the smoothness that the data allow",
    "correlated": "correlated, which takes the errors to have that correlation",
}

EXPONENTIATED = (
    "the parametric coefficients are exponentiated, so an intercept is a baseline and not a ratio. "
    "The tests and intervals were made on the log scale"
)

INTEGRATION = {
    0: "none, so all the coefficients are at their joint mode",
    1: "by the full Laplace approximation",
}


class Printout(ABC):
    """Some facts, some tables and more facts."""

    _head: list[tuple[str, str]]
    _foot: list[tuple[str, str]]

    @abstractmethod
    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Titles, and tables of text whose last column is for stars."""

    def __repr__(self) -> str:
        parts = [text_lines(self._head)]
        for title, table in self._tables():
            parts.append(f"{title}:\n{text_columns(table)}")
        if len(parts) > 1:
            parts[-1] += f"\n---\n{LEGEND}"
        return "\n\n".join([*parts, text_lines(self._foot)])

    def _repr_html_(self) -> str:
        parts = [html_lines(self._head)]
        for title, table in self._tables():
            parts.append(f"<p><b>{title}</b></p>{table.to_html(index_names=False, border=0)}")
        return "<div>" + "\n".join([*parts, html_lines(self._foot)]) + "</div>"

    def to_markdown(self) -> str:
        """Write the summary in Markdown, with any markup in names and formulas escaped.

        Returns
        -------
        str
            Lists of facts around a table for each kind of term.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> text = fit.summary().to_markdown()
        >>> text.splitlines()[0]
        '- **Family:** gaussian'
        """

        def facts(items: list[tuple[str, str]]) -> str:
            return "\n".join(f"- **{name}:** {_in_markdown(text)}" for name, text in items)

        parts = [facts(self._head)]
        for title, table in self._tables():
            top, *rows = (" | ".join(map(_in_markdown, row)) for row in _cells(table))
            lines = top, " | ".join([":--", *["--:"] * (table.shape[1] - 1), ":--"]), *rows
            parts += [f"**{title}**", "\n".join(f"| {line} |" for line in lines)]
        return "\n\n".join([*parts, facts(self._foot)]) + "\n"

    def to_latex(self) -> str:
        r"""Write the summary in LaTeX, with any markup in names and formulas escaped.

        Returns
        -------
        str
            Paragraphs of facts around a `tabular` for each kind of term. It needs no packages.

        Examples
        --------
        >>> from gamncv import datasets, gam, nei
        >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
        >>> text = fit.summary().to_latex()
        >>> text.count(r"\begin{tabular}")
        2
        """

        def facts(items: list[tuple[str, str]]) -> str:
            lines = (rf"\textbf{{{name}:}} {_in_latex(text)}" for name, text in items)
            return "\\noindent " + " \\\\\n".join(lines)

        parts = [facts(self._head)]
        for title, table in self._tables():
            top, *rows = (" & ".join(map(_in_latex, row)) + r" \\" for row in _cells(table))
            begin = rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}l}}"
            lines = [begin, r"\hline", top, r"\hline", *rows, r"\hline", r"\end{tabular}"]
            parts += [rf"\noindent \textbf{{{title}}}", "\n".join(lines)]
        return "\n\n".join([*parts, facts(self._foot)]) + "\n"


def _in_markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|])", r"\\\1", " ".join(text.split()))
    return html.escape(text, quote=False).replace("~", "&#126;").replace("$", "&#36;")


LATEX = {symbol: rf"\{symbol}" for symbol in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, either would be read as an option
    "*": "{*}",
}


def _in_latex(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(LATEX))


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [["", *table.columns], *map(list, table.itertuples())]


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Printout):
    """The result of `GAM.summary`. Print it, export it, or read its tables.

    Attributes
    ----------
    parametric : pandas.DataFrame
        For each coefficient, its `estimate`, `se`, `statistic` and `p_value`. With bar terms or
        clusters, each also has its own `df`. With a `level` or `exponentiate`, `lower` and `upper`
        follow `se`.
    smooth : pandas.DataFrame
        For each smooth and each random term, its `edf`, `ref_df`, `statistic` and `p_value`.
    random : pandas.DataFrame
        For each bar term, its `group`, `effect`, number of `levels`, `variance` and `std_dev`, its
        `correlations` with the effects before it, and whether their covariance is `singular`.
    r_squared : float
        The share of variance explained, adjusted for the effective degrees of freedom.
    deviance_explained : float
        The share of the null deviance that the model explains.

    Examples
    --------
    >>> from gamncv import datasets, gam, nei
    >>> fit = gam("O3 ~ s(temp)", datasets.load("ozone"), nei=nei.auto("doy"))
    >>> list(fit.summary().smooth.columns)
    ['edf', 'ref_df', 'statistic', 'p_value']
    """

    parametric: pd.DataFrame
    smooth: pd.DataFrame
    r_squared: float
    deviance_explained: float
    _scale_estimated: bool
    _head: list[tuple[str, str]]
    _foot: list[tuple[str, str]]
    random: pd.DataFrame
    _residual_variance: float | None
    _level: float | None = None
    _estimates: str = "Estimate"
    """The heading of their column."""

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        headings = ["edf", "Ref.df", "F" if self._scale_estimated else "Chi.sq", "p-value"]
        bars = self.smooth.index.isin(self.random.index)
        shown = [
            ("Random effects", _as_in_lme4(self.random, self._residual_variance)),
            coefficients(self.parametric, self._scale_estimated, self._level, self._estimates),
            ("Approximate significance of smooth terms", _formatted(self.smooth[~bars], headings)),
            ("Approximate significance of random terms", _formatted(self.smooth[bars], headings)),
        ]
        return [(title, table) for title, table in shown if len(table)]


def coefficients(
    table: pd.DataFrame,
    scale_estimated: bool,
    level: float | None = None,
    estimates: str = "Estimate",
) -> tuple[str, pd.DataFrame]:
    t = "t" if scale_estimated or "df" in table else "z"
    headings = {"estimate": estimates, "se": "Std. Error"}
    if level is not None:
        headings |= {"lower": f"Lower {100 * level:.10g}%", "upper": f"Upper {100 * level:.10g}%"}
    headings |= {"df": "df", "statistic": f"{t} value", "p_value": f"Pr(>|{t}|)"}
    shown = [name for name in headings if name in table]
    return "Parametric coefficients", _formatted(table[shown], [headings[name] for name in shown])


def _as_in_lme4(random: pd.DataFrame, residual: float | None) -> pd.DataFrame:
    """A set of correlated effects names its grouping factor once."""
    if random.empty:
        return random
    first, more = random["correlations"].map(len) == 0, int(residual is not None)
    variances = pd.Series([*random["variance"], *[residual] * more], dtype=float)
    columns = {
        "Groups": [*random["levels"].astype(str).where(first, ""), *[""] * more],
        "Effect": [*random["effect"], *[""] * more],
        "Variance": [f"{x:#.4g}".rstrip(".") for x in variances],
        "Std.Dev.": [f"{x:#.4g}".rstrip(".") for x in np.sqrt(variances)],
    }
    for k in range(random["correlations"].map(len).max()):
        values = (f"{own[k]:.2f}" if k < len(own) else "" for own in random["correlations"])
        columns[f"Corr {k + 1}" if k else "Corr"] = [*values, *[""] * more]
    columns[""] = [*np.where(random["singular"] & first, "singular", ""), *[""] * more]
    labels = [*random["group"].where(first, ""), *["Residual"] * more]
    return pd.DataFrame(columns, labels, dtype=object)


def summarize(
    estimate: Estimate, level: float | None = None, exponentiate: bool = False
) -> Summary:
    level = 0.95 if level is None and exponentiate else level
    parametric, heading = parametric_table(estimate), "Estimate"
    if level is not None:
        intervals = interval_table(estimate, level)
        for place, end in enumerate(("lower", "upper"), 2):
            parametric.insert(place, end, intervals[end].to_numpy())
    if exponentiate:
        parametric, heading = exponentiated(estimate.model, parametric)
    model, posterior = estimate.model, estimate.posterior
    r_squared, explained = estimate.goodness.r_squared, estimate.goodness.deviance_explained
    parameters = model.family.parameters(estimate.theta)
    own = ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())
    head = [
        ("Family", model.family.name + (f" ({own})" if own else "")),
        ("Link function", ", ".join(model.family.link_names)),
        *(("Formula", formula) for formula in model.design.formulas),
    ]
    scale = posterior.scale * estimate.reference_variance
    quality = {
        "R-sq.(adj) = {:.3f}": r_squared,
        "Deviance explained = {:.1%}": explained,
        "edf = {:.2f}": posterior.edf.sum(),
        "Scale est. = {:.5g}": scale if model.family.has_likelihood else np.nan,
    }
    tests, random = smooth_tests(estimate), random_table(estimate)
    foot = [
        *(("Note", text) for text in footnotes(estimate, tests)),
        *[("Note", EXPONENTIATED)] * bool(exponentiate),
        *_singular(random),
        (
            "Fit" + ", with the process" * model.latent,
            "   ".join(text.format(x) for text, x in quality.items() if np.isfinite(x)),
        ),
        *_calibration(estimate),
        ("Rows", rows_used(model.data)),
        ("Criterion", _criterion(estimate)),
        *_marginal(estimate),
        *_lower_minimum(estimate),
        ("Neighbourhoods", _neighbourhoods(estimate)),
        *_choice(estimate),
        *_correlation(estimate),
        *([("Residuals", estimate.overlooked)] if estimate.overlooked else []),
        *_anisotropy(estimate),
        *_constraints(estimate),
        ("Covariance", _covariance(estimate)),
        ("Convergence", convergence(estimate.optimum.iterations, estimate.optimum.failure)),
        *(("Warning", message) for message, _ in estimate.warnings),
    ]
    smooth = table_of(estimate, tests)
    residual = (
        estimate.likelihood_scale * estimate.reference_variance
        if model.has_bars and model.family.quadratic
        else None
    )
    return Summary(
        *(parametric, smooth, r_squared, explained, posterior.scale_estimated),
        *(head, foot, random, residual),
        _level=level,
        _estimates=heading,
    )


def _singular(random: pd.DataFrame) -> list[tuple[str, str]]:
    if not random["singular"].any():
        return []
    text = (
        f"the estimate for {listing(list(random.index[random['singular']]))} is on the boundary, "
        "with a variance of zero or effects that are perfectly correlated. It is a valid fit, but "
        "the data may support only simpler random effects"
    )
    return [("Singular fit", text)]


def _marginal(estimate: Estimate) -> list[tuple[str, str]]:
    """How the random effects were integrated out, and the likelihood that this gives."""
    model, nodes, lines = estimate.model, estimate.method.nodes, []
    if not (model.has_bars or model.latent):
        return []
    if not model.family.quadratic:
        how = INTEGRATION.get(
            nodes or 0, f"by adaptive Gauss-Hermite quadrature with {nodes} nodes"
        )
        lines.append(("Integration over random effects", f"{how} (nAGQ={nodes})"))
    count, loglik, aic, bic = estimate.marginal
    if np.isfinite(loglik):
        kind = "Restricted marginal" if estimate.method.name == "REML" else "Marginal"
        text = f"logLik = {loglik:.2f}   AIC = {aic:.2f}   BIC = {bic:.2f}   parameters = {count}"
        lines.append((f"{kind} likelihood", text))
    return lines


def _calibration(estimate: Estimate) -> list[tuple[str, str]]:
    family, below = estimate.model.family, estimate.goodness.share_below
    if not isinstance(family, Elf):
        return []
    return [
        ("Quantile", f"{below:.1%} of the data lie below the fit, for a target of {family.qu:.1%}")
    ]


def rows_used(data: Dataset) -> str:
    text = f"n = {data.counts.n}"
    if data.incomplete:
        columns = ", ".join(f"{name}: {count}" for name, count in data.missing.items())
        text += f"; {data.incomplete} dropped for missing values ({columns})"
    if weightless := data.counts.weightless:
        text += f"; {weightless} more of zero weight"
    return text


def _criterion(estimate: Estimate) -> str:
    text = f"{estimate.criterion_name} = {estimate.optimum.score:.6g}"
    text += ", for the averaged fit" * estimate.averaged
    return text if estimate.method.gamma == 1 else f"{text}, with gamma = {estimate.method.gamma:g}"


def _lower_minimum(estimate: Estimate) -> list[tuple[str, str]]:
    if estimate.optimum.lower_minimum is None:
        return []
    score, edf = estimate.optimum.lower_minimum
    text = (
        f"a lower minimum, {score:.6g} at edf = {edf:.1f}, was passed over because it probably "
        "follows the noise; control={'prefer_smoother': False} returns it"
    )
    return [("Search", text)]


def _neighbourhoods(estimate: Estimate) -> str:
    model = estimate.model
    if not estimate.method.cross_validates and not model.nei_given:
        return "none"
    text, counts = repr(model.nei), model.data.counts
    least, most = min(counts.fold_sizes), max(counts.fold_sizes)
    if most > 1:
        dropped = f"{least} to {most}" if least < most else most
        text += f", in {counts.folds} folds that drop {dropped} rows"
    if estimate.validation and estimate.validation.indefinite:
        text += f"; {estimate.validation.indefinite} folds indefinite"
    if not estimate.method.cross_validates:
        text += f"; NCV = {estimate.validated().score:.6g}, not optimized"
    return text


def _choice(estimate: Estimate) -> list[tuple[str, str]]:
    choice = estimate.model.choice
    if choice is None:
        return []
    text = f"by {choice.asked!r}, because {choice.reason}"
    if not estimate.method.cross_validates:
        text += f". A fit by {estimate.criterion_name} does not allow for that: use method='NCV'"
    return [("Chosen", text)]


def _correlation(estimate: Estimate) -> list[tuple[str, str]]:
    if errors := estimate.model.errors:
        return _errors(estimate, errors)
    C, left = estimate.method.correlation, estimate.posterior.residual_df
    return [] if C is None else [("Correlation", f"{C.label}; residual df = {left:.2f}")]


FEW_ROWS = 5


def _errors(estimate: Estimate, errors: ErrorModel) -> list[tuple[str, str]]:
    values = [
        f"{name} = {x:.4g}" + (f" (95% interval {low:.4g} to {high:.4g})" if low < high else "")
        for name, x, low, high in correlation_table(estimate, 0.95).itertuples()
    ]
    structure, count, lines = errors.structure, errors.latent + len(errors.own), []
    if errors.correlated:
        name, how = "Correlation", "fixed" if structure.fixed else "estimated"
        if errors.latent:
            name, how = "Latent process", f"on the link scale, with the correlation {how}"
        lines.append((name, f"{structure!r}, {how}: {', '.join(values[:count])}"))
        lines += [("Sites", where)] if (where := errors.describe_sites()) else []
    if function := structure.variance:
        how = "fixed" if function.fixed else "estimated"
        lines.append(("Variance", f"{function!r}, {how}: {', '.join(values[count:])}"))
    sparse = (
        estimate.posterior.n < FEW_ROWS * len(errors.merged()[0].group) if errors.latent else False
    )
    if sparse and is_categorical(estimate.model):
        text = (
            "with so few categorical responses at each site, the Laplace approximation makes "
            "std_dev too small, often by a quarter, and its interval misses. It shrinks the other "
            "effects a little too. If the responses seldom change, both can be far too large"
        )
        lines.append(("Caution", text))
    if errors.latent and estimate.posterior.latent_edf < NO_FREEDOM:
        text = "the process has no variance, so its correlation means nothing. Fit without it"
        lines.append(("Singular fit", text))
    return lines


def _covariance(estimate: Estimate) -> str:
    if (errors := estimate.model.errors) and not (errors.latent and estimate.method.nodes):
        what = "correlation" if errors.correlated else "variance"
        return f"Bayesian, which takes the errors to have that {what}"
    if estimate.method.nodes:
        return "from the Hessian of the marginal likelihood, in the coefficients and the variances"
    given = " given the random effects" * estimate.model.has_bars
    independent = estimate.default_covariance in ("bayesian", "jackknife")
    return COVARIANCES[estimate.default_covariance] + given * independent


def _anisotropy(estimate: Estimate) -> list[tuple[str, str]]:
    found = axis_scales(estimate.model.design).items()
    text = ", ".join(f"{name} times {factor:.3g} in {term}" for (term, name), factor in found)
    return [("Axis scales", text)] * bool(found)


def _constraints(estimate: Estimate) -> list[tuple[str, str]]:
    if (active := estimate.posterior.active) is None:
        return []
    return [("Constraints", f"{len(active)} active, which lower the edf but do not narrow bands")]


def convergence(count: int, failure: str | None) -> str:
    steps = f"{count} iteration" + "s" * (count != 1)
    return f"did not converge in {steps}" if failure else f"converged in {steps}"


def _formatted(table: pd.DataFrame, headings: list[str]) -> pd.DataFrame:
    def p_value(p: float) -> str:
        return "<2e-16" if p < 2e-16 else f"{p:.3g}"

    numbers = [_numbers(table[name]) for name in table.columns[:-1]]
    stars = [next((s for s, limit in STARS.items() if p < limit), "") for p in table["p_value"]]
    columns = [*numbers, list(map(p_value, table["p_value"])), stars]
    return pd.DataFrame(dict(zip([*headings, ""], columns, strict=True)), table.index, dtype=object)


def _numbers(column: pd.Series) -> list[str]:
    """With one number of decimals, enough for four digits of the least, if that is readable."""
    sizes = column.abs()[np.isfinite(column) & (column != 0)]
    if column.name == "df":
        return ["Inf" if x > 1e6 else f"{x:.1f}" for x in column]
    if column.name in ("edf", "ref_df", "statistic") and not (sizes > 1e7).any():
        return [f"{x:.3f}" for x in column]
    if sizes.empty or sizes.min() < 1e-4 or sizes.max() > 1e7:
        return [f"{x:.3e}" for x in column]
    return [f"{x:.{max(0, 3 - int(np.floor(np.log10(sizes.min()))))}f}" for x in column]


def text_columns(table: pd.DataFrame) -> str:
    cells = _cells(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for label, *numbers, stars in cells:
        right = (number.rjust(width) for number, width in zip(numbers, widths[1:], strict=False))
        lines.append(f"{label.ljust(widths[0])} {'  '.join(right)} {stars}".rstrip())
    return "\n".join(lines)


def text_lines(facts: list[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(f"{name}: {text}", 100, subsequent_indent="    ", break_on_hyphens=False)
        for name, text in facts
    )


def html_lines(facts: list[tuple[str, str]]) -> str:
    return (
        "<p>" + "<br>".join(f"<b>{name}:</b> {html.escape(text)}" for name, text in facts) + "</p>"
    )
