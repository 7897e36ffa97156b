"""The tables that compare nested fits: by deviance, or for mixed models by marginal likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gamncv.criteria.integration import random_terms, settled_nodes
from gamncv.criteria.methods import Method
from gamncv.errors import ConvergenceWarning, GamError, listing, warn
from gamncv.families.exponential import has_density
from gamncv.fit.rows import OmittedRows, Partition
from gamncv.inference.estimate import Estimate
from gamncv.inference.fit import fit_model


def compare_nested(estimates: Sequence[Estimate]) -> pd.DataFrame:
    """Each fit against the one before it."""
    first, family = estimates[0], estimates[0].model.family
    for other in estimates[1:]:
        _require_alike(first, other)
    mixed = any(e.model.has_bars or e.model.errors for e in estimates)
    if mixed and has_density(family):
        table = likelihood_ratios(estimates)
    else:
        table = analysis_of_deviance(estimates)
    if any(e.model.data.counts.correlated or e.method.correlated for e in estimates):
        warn(
            "anova() of several fits takes the rows as independent, so with correlated ones it "
            "finds differences too readily. Use compare(), or the tests in summary()."
        )
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="fit"))


def _require_alike(a: Estimate, b: Estimate) -> None:
    one, other = a.model, b.model
    same = type(one.family) is type(other.family) and a.posterior.n == b.posterior.n
    same &= one.design.response == other.design.response
    weighted_alike = one.data.has_weights == other.data.has_weights
    if same and not any(isinstance(model.data, OmittedRows) for model in (one, other)):
        same, weighted_alike = (x == y for x, y in zip(_digest(a), _digest(b), strict=True))
        if same and one.data.local and other.data.local:  # other rows may have the same responses
            ours, theirs = (model.data.whole.in_fit for model in (one, other))
            same = np.array_equal(ours.y, theirs.y) or _labels(ours) == _labels(theirs)
    if not same:
        raise GamError(
            "anova() compares fits of one family to the same rows of one response, with the same "
            "weights. If a column has missing values, drop those rows before fitting any of them."
        )
    if not weighted_alike:
        raise GamError(
            "These fits have different weights, so their likelihoods are not of the same data. Fit "
            "them all with the same weights=."
        )


def _labels(partition: Partition) -> set[object]:
    return set(partition.labels(np.arange(len(partition.w))))


def _digest(estimate: Estimate) -> list[int]:
    return [sum(x) % 2**64 for x in zip(*estimate.model.data.partitions.each(_hashes), strict=True)]


def _hashes(partition: Partition) -> list[int]:
    """Of the responses, and of those with their weights, whatever the order of the rows."""
    used = partition.in_fit
    y, w = used.y[used.own], used.w[used.own]
    frames = (pd.DataFrame(x + 0.0) for x in (y, np.column_stack([y, w])))
    return [int(pd.util.hash_pandas_object(x, index=False).to_numpy().sum()) for x in frames]


def analysis_of_deviance(estimates: Sequence[Estimate]) -> pd.DataFrame:
    """On the scale of the largest fit."""
    rows = []
    for estimate in estimates:
        model, posterior = estimate.model, estimate.posterior
        if not model.family.has_likelihood or np.isnan(estimate.goodness.deviance):
            raise GamError(
                "These fits have no deviance of independent rows. Use compare(), or their aic."
            )
        spent = posterior.reference_df.sum() + estimate.corrected_edf - posterior.edf.sum()
        deviance = estimate.goodness.deviance if model.family.ordinary else -2 * estimate.loglik
        rows.append((posterior.n - spent, deviance))
    if random := [term.label for e in estimates for term in random_terms(e.model)]:
        warn(
            f"These deviances are given the random effects {listing(list(dict.fromkeys(random)))}, "
            "which take up what a smaller model leaves out, so the tests can miss large effects. "
            "Use the tests in summary(); or for likelihood ratios, write the effects as (1 | g) in "
            "a family that has a likelihood."
        )
    table = pd.DataFrame(rows, columns=["residual_df", "residual_deviance"])
    df, drop = -table.diff().to_numpy().T
    largest = estimates[int(table["residual_df"].to_numpy().argmin())]
    posterior, ordinary = largest.posterior, largest.model.family.ordinary
    scaled = np.where(drop * df > 0, np.abs(drop) / (posterior.scale if ordinary else 1), np.nan)
    if ordinary and posterior.scale_estimated:
        statistic = scaled / np.abs(df)
        p = special.fdtrc(np.abs(df), posterior.residual_df, statistic)
    else:
        statistic, p = scaled, special.chdtrc(np.abs(df), scaled)
    return table.assign(df=df, deviance=drop, statistic=statistic, p_value=p)


SHORTFALL = 0.1
"""In twice the log likelihood. A model that falls so far below a smaller one does not hold it."""


def likelihood_ratios(estimates: Sequence[Estimate]) -> pd.DataFrame:
    """REML compares only models whose fixed effects are the same. Any others are refitted by ML."""
    restricted = all(e.method.name == "REML" and _same_fixed(e, estimates[0]) for e in estimates)
    name = "REML" if restricted else "ML"
    estimates = [_refitted(e, name, _own_nodes(e)) for e in estimates]
    if nodes := [e.method.nodes or 0 for e in estimates if random_terms(e.model) or e.model.latent]:
        # Approximations differ by more than a test can bear, so all must use the same one.
        terms = [random_terms(e.model) for e in estimates]
        single = all(len(own) <= 1 and all(term.has_bar for term in own) for own in terms)
        single &= not any(e.model.latent for e in estimates)
        common = max(nodes) if single else min(nodes)
        estimates = [_refitted(e, name, settled_nodes(e.model, name, common)) for e in estimates]

    marginal = pd.DataFrame([estimate.marginal for estimate in estimates])
    n, deviances = estimates[0].posterior.n, -2 * marginal["loglik"]
    df, drop = marginal["parameters"].diff(), -deviances.diff()
    statistic = (drop * np.sign(df)).where(df != 0)
    statistic = statistic.where(statistic > -SHORTFALL).clip(lower=0)
    table = pd.DataFrame(
        {"residual_df": n - marginal["parameters"], "residual_deviance": deviances}
    )
    table = table.assign(df=df, deviance=drop, statistic=statistic).astype(float)
    table["p_value"] = special.chdtrc(df.abs(), statistic)
    return table.join(marginal).assign(method=name, nAGQ=[e.method.nodes for e in estimates])


def _same_fixed(a: Estimate, b: Estimate) -> bool:
    def names(estimate: Estimate) -> list[str]:
        design, random = estimate.model.design, {t.label for t in random_terms(estimate.model)}
        return sorted(
            x for t in design.terms if t.label not in random for x in design.names[t.columns]
        )

    units = np.isclose(a.coordinates.log_det, b.coordinates.log_det, rtol=0, atol=1e-6)
    return names(a) == names(b) and a.penalty.null_dim == b.penalty.null_dim and bool(units)


def _own_nodes(estimate: Estimate) -> int | None:
    method = estimate.method
    if method.name in ("REML", "ML"):
        return method.nodes
    return settled_nodes(estimate.model, "ML", None)


def _refitted(estimate: Estimate, name: str, nodes: int | None) -> Estimate:
    if (estimate.method.name, estimate.method.gamma, estimate.method.nodes) == (name, 1, nodes):
        return estimate
    if isinstance(estimate.model.data, OmittedRows):
        raise GamError(
            f"These fits must be refitted by {name}, with one nAGQ, to be compared, and a model "
            "that was saved without its rows cannot be. Use update() with the data, and those "
            "arguments."
        )
    method, control = Method(name, nodes=nodes), estimate.control
    model = replace(estimate.model, nei_given=False, scale=_scale(estimate))
    found = fit_model(model, method, control)
    if failure := found.optimum.failure:
        warn(
            f"The refit of {model.design.formulas[0]} by {name} did not converge: {failure}. Its "
            "test may be wrong, so simplify the model.",
            ConvergenceWarning,
        )
    return found


def _scale(estimate: Estimate) -> float | None:
    """GCV may have freed one that the likelihood fixes."""
    return 1.0 if estimate.model.family.known_scale else estimate.model.scale
