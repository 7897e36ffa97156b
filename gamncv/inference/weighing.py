"""The posterior over a library of processes, by numerical integration.

Each kind of process is first fitted to residuals, which is cheap. From there its parameters are
integrated under the restricted likelihood, in which the smooths compete with it for the data.
Components are taken in turn, each with the others at their most probable process.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from gamncv.arrays import Array
from gamncv.correlation.library import INDEPENDENT, Kind, Mode
from gamncv.correlation.whitening import Whitener
from gamncv.fit.newton import TaylorExpansion
from gamncv.inference.places import Places
from gamncv.inference.screening import Screened
from gamncv.inference.smoothness import Smoothed, Smoothness
from gamncv.inference.working import Component, Rows
from gamncv.linalg.interface import Symmetric

NEGLIGIBLE = 5.0
"""In log probability. What falls so far short of the best is not followed further."""
DOUBT = np.log(150)
"""The log of the odds that it takes to have slow noise reported in the place of a curve. By
convention those are very strong evidence. The covariance gives the curve no such benefit."""
FIRST_ROUNDS = 3
"""Of fitting the first process and the residuals to each other."""
TAIL, MOST_POINTS, LONGEST_STEP = 2.5, 8, 1.0
"""A grid ends where the log density has fallen so far, or after so many steps either way."""
LOG_SCALES = 5.0
"""The width of the uniform prior of the log of the variance that a panel's series share."""


class Whitened(NamedTuple):
    """A component under one process, and with its variance."""

    component: Component
    kind: Kind
    t: Array
    whitener: Whitener
    scale: float
    squares: tuple[float, Array, Symmetric]

    @property
    def log_factor(self) -> float:
        """The part of the log likelihood that no coefficient affects."""
        domain = self.component.domain
        log_det = domain.share * self.whitener.log_det + domain.df * np.log(self.scale)
        return float(self.component.log_factor - log_det / 2)


class Node(NamedTuple):
    """A process for each component, and the posterior under them."""

    parts: tuple[Whitened, ...]
    smoothed: Smoothed
    log_mass: float
    """The prior probability that it stands for."""

    @property
    def log_weight(self) -> float:
        return self.log_mass + self.smoothed.log_evidence


@dataclass
class Weighing:
    smoothness: Smoothness
    origin: TaylorExpansion
    """Where the model was linearized."""
    held: Callable[[Symmetric], Array]
    """The sp that are not free, given the information."""
    greatest: dict[bool, float] = field(default_factory=lambda: {False: -np.inf, True: -np.inf})
    """The log evidence so far, for the kinds that are slow and for the others."""

    def rival(self, kind: Kind) -> float:
        """The log evidence beside which a kind's may be negligible."""
        return max(self.greatest[False], self.greatest[True] - DOUBT * (not kind.slow))

    def moves(self, node: Node) -> Array:
        """With enough draws that their effects on the residuals average out."""
        return node.smoothed.moves(int(np.clip(20_000 // self.smoothness.df, 1, 6)))

    def whiten(self, component: Component, mode: Mode, E: Array) -> Whitened:
        """With the variance of the residuals E."""
        scale = np.sum(mode.whitener.apply(E) ** 2) / component.domain.df
        if component.role == "shared":  # its posterior mean, which matters in a short series
            scale *= (component.domain.df - 2) / (component.domain.df - 4)
        if np.isfinite(component.most_information):
            scale = max(scale, _of_level(component, mode.whitener) / component.most_information)
        scale, rows = max(scale, component.least_scale, 1e-300), component.whitened(mode.whitener)
        return Whitened(component, mode.kind, mode.t, mode.whitener, scale, rows.squares())

    def node(self, parts: list[Whitened], near: Node | None, log_mass: float) -> Node | None:
        scaled: Any = [[x * (1 / part.scale) for x in part.squares] for part in parts]
        value, gradient, hessian = (reduce(add, each) for each in zip(*scaled, strict=True))
        at = TaylorExpansion(self.origin.beta, np.zeros(0), value, gradient, hessian, np.zeros(2))
        start = near.smoothed.sp if near else None
        smoothed = self.smoothness.averaged(at, start, self.held(hessian))
        log_factor = sum(part.log_factor for part in parts) / self.smoothness.gamma
        return Node(tuple(parts), smoothed, log_mass + log_factor) if smoothed else None

    def at_modes(
        self, components: Sequence[Component], modes: list[Mode], moves: Array, near: Node | None
    ) -> Node | None:
        pairs = list(zip(components, modes, strict=True))
        parts = [self.whiten(each, mode, each.residuals(moves)) for each, mode in pairs]
        return self.node(parts, near, sum(_log_mass(*pair) for pair in pairs))

    def begin(self, places: Places, rows: list[Rows]) -> tuple[Node | None, list[Node]]:
        """For independent rows; and a first node for each arrangement, the best first.

        Residuals that have lost some noise mislead less than those that have kept some signal, so
        the others start from those of the fit for independent rows.
        """
        components, moves = next(places.arrangements(rows)), np.zeros((len(self.origin.beta), 1))
        modes = [each.domain.mode(INDEPENDENT, each.residuals(moves)) for each in components]
        if not (independent := self.at_modes(components, list(filter(None, modes)), moves, None)):
            return None, []
        moves = self.moves(independent)
        firsts = (
            self._first(each, moves, independent) for each in places.arrangements(rows, moves)
        )
        return independent, sorted(filter(None, firsts), key=lambda node: -node.log_weight)

    def _first(self, components: list[Component], moves: Array, near: Node) -> Node | None:
        """Under an exponential correlation, which is fitted to residuals and they to it in turn."""
        node: Node | None = None
        for _ in range(FIRST_ROUNDS):
            starts = [part.t for part in node.parts] if node else [None] * len(components)
            pairs = zip(components, starts, strict=True)
            modes = [each.domain.plainest(each.residuals(moves), start) for each, start in pairs]
            found = self.at_modes(components, modes, moves, node or near)
            if found is None or (node and found.log_weight < node.log_weight + 1):
                return found or node
            node, moves = found, self.moves(found)
        return node

    def _screened(self, first: Node, rival: Node | None) -> tuple[Node, list[Screened]]:
        """With a better first node, if the residuals call for one."""
        moves, given = self.moves(first), [part.component for part in first.parts]
        pairs = [(each, _borrowed(each, moves, rival)) for each in given]
        found = [borrowed or Screened.of(each, moves) for each, borrowed in pairs]
        if max(each.gain for each in found) > 2 * NEGLIGIBLE:  # then the draws mislead too
            others = [each.component for each in found]
            alone = [each.without_draws(moves) for each in found]
            moves = self.moves(first := self.at_modes(others, alone, moves, first) or first)
            both = zip(found, pairs, strict=True)
            found = [known or x.again(each, moves) for x, (each, known) in both]
        # Residuals favour the process that the fit had, and the more so the more it took from them.
        margin = NEGLIGIBLE + np.sqrt(first.smoothed.edf.sum())
        both = zip(found, pairs, strict=True)
        return first, [known or x.with_slow_parts(moves, margin, DOUBT) for x, (_, known) in both]

    def explore(self, first: Node, rival: Node | None) -> dict[int, list[Node]]:
        """The nodes for each component, in the order in which they were taken. Those of the last
        add up to the evidence. A `rival` is the best node of a more promising arrangement."""
        first, screened = self._screened(first, rival)
        components, best = [x.component for x in screened], [x.modes[0] for x in screened]
        moves = self.moves(first)
        top = self.at_modes(components, best, moves, first) if len(best) > 1 else first
        if top is None:
            return {}
        parts, masses = list(top.parts), list(map(_log_mass, components, best))
        stages: dict[int, list[Node]] = {}
        # The first predictor's mean matters most and is least certain, so it comes last.
        ranks = [(each.role, -each.predictor) for each in components]
        for c in sorted(range(len(ranks)), key=ranks.__getitem__):
            rest = sum(masses) - masses[c]
            nodes: list[Node] = []
            component, separable = _given_deviations(components[c], parts[c - 1], moves)
            for mode in separable + screened[c].modes:
                own, slow = self._integrate(component, mode, parts, c, top, rest), mode.kind.slow
                self.greatest[slow] = max(self.greatest[slow], _total(own))
                nodes += own
                nodes = [x for x in nodes if x.log_weight > _total(nodes) - 3 * NEGLIGIBLE]
            if not nodes:
                return {}
            top = max(stages.setdefault(c, nodes), key=lambda node: node.log_weight)
            parts = list(top.parts)
            log_factor = sum(part.log_factor for part in parts) / self.smoothness.gamma
            masses[c] = _total(nodes) - top.smoothed.log_evidence - log_factor - rest
        return stages

    def _integrate(
        self,
        component: Component,
        mode: Mode,
        parts: list[Whitened],
        c: int,
        near: Node,
        log_mass: float,
    ) -> list[Node]:
        """Over the kind's first parameter, by the trapezoid rule on a grid that grows until it
        holds the posterior. At each point the others are at their mode, as Laplace has it."""
        kind, domain = mode.kind, component.domain

        def at(t: Array, near: Node) -> Node | None:
            E = component.residuals(self.moves(near))
            if (given := domain.mode(kind, E, t, held=1)) is None:
                return None
            every = [*parts[:c], self.whiten(component, given, E), *parts[c + 1 :]]
            return self.node(every, near, log_mass + _log_mass(component, given))

        if (first := at(mode.t, near)) is None or not len(mode.t):
            return [first] if first else []
        spread = np.sqrt(np.linalg.inv(mode.precision)[0, 0])
        if first.log_weight + np.log(2.5 * spread) < self.rival(kind) - NEGLIGIBLE:
            return [_times(first, np.log(2.5 * spread))]
        return _on_grid(at, first, c, spread, self.rival(kind) - np.log(2.5 * spread) - 1)


def _on_grid(
    at: Callable[[Array, Node], Node | None], first: Node, c: int, spread: float, rival: float
) -> list[Node]:
    """From the `first` node outwards, along the first parameter of component c, whose standard
    deviation is at least `spread`. A `rival` kind reaches that log density."""
    nodes = [first]
    for sign in 1, -1:  # each step repeats the one before, and is a little longer
        t = first.parts[c].t
        move = t - nodes[1].parts[c].t if len(nodes) > 1 else sign * spread * np.eye(len(t))[0]
        for _ in range(MOST_POINTS):
            end = nodes[-1 if sign > 0 else 0]
            move = move * min(1.3, LONGEST_STEP / abs(move[0]))
            if (node := at(end.parts[c].t + move, end)) is None:
                break
            nodes.insert(len(nodes) if sign > 0 else 0, node)
            move = node.parts[c].t - end.parts[c].t
            floor = max(log_weights(nodes).max(), rival) - TAIL
            if node.log_weight < min(floor, end.log_weight):
                break
    for _ in range(MOST_POINTS):  # a peak that was far from the start lies between long steps
        t, heights = np.array([node.parts[c].t for node in nodes]), log_weights(nodes)
        top = int(heights.argmax())
        beside = [k for k in (top - 1, top + 1) if 0 <= k < len(t)]
        k = max(beside, key=lambda k: abs(t[k, 0] - t[top, 0]), default=top)
        steep = heights[beside].min(initial=np.inf) < heights[top] - 2 * TAIL
        coarse = steep and abs(t[k, 0] - t[top, 0]) > 2 * spread
        if not (coarse and (node := at((t[k] + t[top]) / 2, nodes[top]))):
            break
        nodes.insert(max(k, top), node)
    widths = np.gradient([node.parts[c].t[0] for node in nodes]) if len(nodes) > 1 else [spread]
    return [_times(node, np.log(width)) for node, width in zip(nodes, widths, strict=True)]


def log_weights(nodes: list[Node]) -> Array:
    return np.array([node.log_weight for node in nodes])


def _times(node: Node, log_factor: float) -> Node:
    return node._replace(log_mass=node.log_mass + log_factor)


def _total(nodes: list[Node]) -> float:
    return float(np.logaddexp.reduce([node.log_weight for node in nodes], initial=-np.inf))


def _log_mass(component: Component, mode: Mode) -> float:
    """Of the prior about a mode, and about the variance of what a panel's series share."""
    width = np.sqrt(4 * np.pi / component.domain.df) / LOG_SCALES
    return mode.log_mass + float(np.log(width)) * (component.role == "shared")


def _borrowed(component: Component, moves: Array, rival: Node | None) -> Screened | None:
    """The rival's kind of process, if that is of much the same rows."""
    for part in rival.parts if rival and component.role != "shared" else ():
        theirs, domain = part.component, component.domain
        same = theirs.predictor == component.predictor and theirs.role != "shared"
        if same and not theirs.periods and theirs.domain.span == domain.span:
            mode = domain.mode(part.kind, component.residuals(moves), part.t)
            return Screened(component, [mode]) if mode else None
    return None


def _given_deviations(
    component: Component, own: Whitened, moves: Array
) -> tuple[Component, list[Mode]]:
    """A panel's mean holds each series' `own` process, and may well follow that too."""
    domain, theirs = component.domain, own.component.domain
    alike = (domain.regular, domain.dimension) == (theirs.regular, theirs.dimension)
    if component.role != "shared" or not (alike and len(own.t)):
        return component, []
    if (whitener := domain.whitener(own.kind, own.t)) and not own.component.periods:
        most = _of_level(component, whitener) / component.least_scale
        component = replace(component, most_information=most)
    mode = domain.mode(own.kind.near(own.t), component.residuals(moves))
    return component, [mode] if mode else []


def _of_level(component: Component, whitener: Whitener) -> float:
    """The information about a constant, if the variance is one."""
    return float(np.sum(whitener.apply(np.ones((len(component.domain.sites.group), 1))) ** 2))
