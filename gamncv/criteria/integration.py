"""Which random effects a model integrates out, and with how many nodes of quadrature."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gamncv.arrays import Mask
from gamncv.control import Control
from gamncv.criteria.laplace import Integrated
from gamncv.criteria.quadrature import Quadrature
from gamncv.criteria.reml import REML
from gamncv.errors import GamError, listing
from gamncv.families.exponential import has_density
from gamncv.fit import anchoring
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem
from gamncv.fit.search import Optimum, Score, optimize, resume
from gamncv.formula import Term
from gamncv.runtime import require_memory

NODES = (1, 5, 9, 15, 25, 41, 65)
"""Unless nAGQ= is given, the first of these is used that agrees with the one two places on."""
AGREEMENT = 0.005
"""In log likelihood, times the root of the number of groups. The error of the quadrature then
moves the estimates by about a hundredth of a standard error."""
MOST_NODES = 100
"""Along an axis."""
MOST_POINTS = 10_000
ROUGH = 0.03
"""The tolerance of a search that only gives the start of another."""
LATENT_SLACK = 10
"""Each trial with a latent process is dear, so by default it ends at 0.001 standard errors."""


def random_terms(model: Model) -> list[Term]:
    """Those with independent, penalized effects for the levels of a factor."""
    free = {own.columns.start for own in model.design.penalties if model.sp[own.sp] == 0}
    return [term for term in model.design.terms if term.groups and term.columns.start not in free]


def random_coefficients(model: Model, problem: Problem) -> Mask:
    """With those of any latent process."""
    random = np.arange(problem.penalty.p) >= problem.penalty.p - problem.coordinates.latent
    for term in random_terms(model):
        random[problem.coordinates.positions(term.columns)] = True
    return random & problem.penalty.penalized


def obstacle(model: Model, method: str) -> str | None:
    """Why the coefficients stay at their joint mode, and what would change that."""
    family = model.family
    if family.K > 1:
        return f"The {family.name} family has several predictors, so use one that has a single one"
    if not has_density(family):
        return f"The {family.name} family has no likelihood, so use one that has, such as nb"
    bars = any(term.has_bar for term in random_terms(model)) or model.latent
    remedies = ["write the random effects as (1 | g) or the like"] * (not bars)
    remedies += ["use method='REML' or 'ML'"] * (method not in ("REML", "ML"))
    return f"To integrate them out, {' and '.join(remedies)}" if remedies else None


def _shares_groups(model: Model) -> bool:
    terms = random_terms(model)
    plain = model.family.additive and not model.latent and model.design.fixed_penalty is None
    return plain and all(term.has_bar and term.groups == terms[0].groups for term in terms)


def settled_nodes(model: Model, method: str, asked: int | None) -> int | None:
    """0 for the joint mode, 1 for Laplace's approximation, or None if the data are to decide."""
    terms = random_terms(model)
    if (
        asked == 0 or not (terms or model.latent) or model.family.quadratic
    ):  # for least squares all are exact
        return 0
    if cause := obstacle(model, method):
        if asked is None:
            return 0
        raise GamError(
            f"nAGQ={asked} does not apply, as this model's random effects stay at the joint mode. "
            f"{cause}; or give nAGQ=None."
        )
    if asked is None:
        return None if _shares_groups(model) and len(terms) == 1 else 1
    if asked > 1 and model.latent:
        raise GamError(
            f"nAGQ={asked} needs independent rows, and a latent process links them. Give nAGQ=1, "
            "for the Laplace approximation."
        )
    if asked > 1 and not _shares_groups(model):
        raise GamError(
            f"nAGQ={asked} needs independent rows whose random effects are all bar terms of one "
            f"grouping factor, and no H. The model has {listing([term.label for term in terms])} "
            f"under {model.family.name}. Give nAGQ=1, for the Laplace approximation."
        )
    if asked ** len(terms) > MOST_POINTS:
        raise GamError(
            f"nAGQ={asked} for {len(terms)} effects in each group takes {asked ** len(terms):,} "
            f"points, and the limit is {MOST_POINTS:,}. Give a smaller nAGQ."
        )
    return asked


@dataclass(frozen=True)
class Integration:
    model: Model
    problem: Problem
    score: REML
    """At the joint mode."""

    def quadrature(self, nodes: int) -> Quadrature:
        terms, positions = random_terms(self.model), self.problem.coordinates.positions
        effects = tuple(term.smooth for term in terms if term.smooth)
        rows = self.problem.data.n / self.problem.data.partitions.hosts
        require_memory(
            f"The losses of all the rows at {nodes ** len(terms):,} points of quadrature",
            8.0 * nodes ** len(terms) * (rows + 12 * len(terms) * effects[0].size),
            "Give a smaller nAGQ, or nAGQ=1 for the Laplace approximation.",
        )
        return Quadrature(effects, np.column_stack([positions(t.columns) for t in terms]), nodes)

    def criterion(self, nodes: int) -> Integrated:
        random = random_coefficients(self.model, self.problem)
        return Integrated(self.score, random, self.quadrature(nodes) if nodes > 1 else None)

    def optimum(self, nodes: int | None, control: Control) -> tuple[Optimum, Integrated, int]:
        """From that at the joint mode. The nodes are as asked, or as many as prove to be needed."""
        problem, sp = self.problem, self.model.sp
        if self.model.latent:
            control = replace(control, tolerance=LATENT_SLACK * control.tolerance)
        rough = replace(
            control, tolerance=max(control.tolerance, ROUGH * (1 + 4 * self.model.latent))
        )
        criterion, used = self.criterion(1), 0
        if anchoring.approximable(problem, criterion.random):  # crossed terms have no quadrature
            cheap, laplace = anchoring.approximated(problem), self.criterion(1)
            start = optimize(cheap, self.score, sp, rough)
            start = resume(Score(cheap, laplace, sp, anchoring.rough(control)), start)
            if exact := anchoring.exact_optimum(Score(problem, laplace, sp, control), start):
                return exact, laplace, 1
        found = optimize(problem, self.score, sp, rough)
        while (needed := nodes or self._enough(found, criterion, used)) > used:
            criterion, used = self.criterion(needed), needed
            found = resume(Score(problem, criterion, sp, control), found)
        return found, criterion, used

    def _enough(self, at: Optimum, criterion: Integrated, least: int) -> int:
        @cache
        def added(nodes: int) -> float:
            phi = criterion.phi(at.theta)
            return self.quadrature(nodes).value(self.problem, at.fit, phi) if nodes > 1 else 0.0

        if not at.fit.converged or (least and at.failure):
            return max(least, 1)
        tolerance = AGREEMENT * np.sqrt(criterion.random.sum())
        for nodes, more in zip(NODES, NODES[2:], strict=False):
            if nodes >= least and abs(added(nodes) - added(more)) <= tolerance:
                return nodes
        return NODES[-2]
