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
from gamncv.correlation.library import (
    AUTOREGRESSION,
    INDEPENDENT,
    LONGEST_PERIOD,
    Kind,
    Mode,
    arma,
    echo,
)
from gamncv.correlation.whitening import Whitener
from gamncv.fit.newton import TaylorExpansion
from gamncv.inference.places import Places
from gamncv.inference.smoothness import Smoothed, Smoothness
from gamncv.inference.working import Component, Rows
from gamncv.linalg.interface import Symmetric

NEGLIGIBLE = 5.0
"""In log probability. What falls so far short of the best is not followed further."""
DOUBT = np.log(150)
"""The log of the odds that it takes to have slow noise reported in the place of a curve. Kass and
Raftery (1995) call those very strong evidence. The covariance gives the curve no such benefit."""
LONGEST_ECHO = 31
"""In steps. The work of an autoregression grows as the cube of its order."""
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
        terms: Any = zip(
            *([x * (1 / part.scale) for x in part.squares] for part in parts), strict=True
        )
        value, gradient, hessian = (reduce(add, each) for each in terms)
        at = TaylorExpansion(self.origin.beta, np.zeros(0), value, gradient, hessian, np.zeros(2))
        smoothed = self.smoothness.averaged(
            at, near.smoothed.sp if near else None, self.held(hessian)
        )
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

    def explore(self, first: Node, rival: Node | None) -> dict[int, list[Node]]:
        """The nodes for each component, in the order in which they were taken. Those of the last
        add up to the evidence. A `rival` is the best node of a more promising arrangement."""
        moves, given = self.moves(first), [part.component for part in first.parts]
        borrowed = [_borrowed(each, moves, rival) for each in given]

        def screened(moves: Array) -> list[tuple[Component, list[Mode]]]:
            pairs = zip(given, borrowed, strict=True)
            return [(each, [mode]) if mode else _screened(each, moves) for each, mode in pairs]

        if any(map(_misfits, found := screened(moves))):  # then so do the draws from its posterior
            others = [each for each, _ in found]
            alone = [each.domain.short_modes(each.residuals(moves[:, :1]))[0] for each in others]
            first = self.at_modes(others, alone, moves, first) or first
            found = screened(moves := self.moves(first))
        # Residuals favour the process that the fit had, and the more so the more it took from them.
        margin = NEGLIGIBLE + np.sqrt(first.smoothed.edf.sum())
        components, libraries = [component for component, _ in found], []
        for (each, modes), mode in zip(found, borrowed, strict=True):
            modes += [] if mode else each.domain.with_slow_parts(modes, each.residuals(moves))
            modes.sort(key=lambda mode: -mode.log_evidence)
            least = modes[0].log_evidence - margin
            libraries.append(
                [
                    x
                    for x in modes
                    if x.log_evidence > least - DOUBT * (modes[0].kind.slow > x.kind.slow)
                ]
            )
        best = [modes[0] for modes in libraries]
        top = self.at_modes(components, best, moves, first) if len(best) > 1 else first
        if top is None:
            return {}
        parts = list(top.parts)
        masses, stages = list(map(_log_mass, components, best)), dict[int, list[Node]]()
        order = sorted(
            range(len(best)), key=lambda c: (components[c].role, -components[c].predictor)
        )
        for c in order:
            rest = sum(masses) - masses[c]
            nodes: list[Node] = []
            component, separable = _given_deviations(components[c], parts[c - 1], moves)
            for mode in separable + libraries[c]:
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
            nodes, move = (
                [*nodes, node] if sign > 0 else [node, *nodes],
                node.parts[c].t - end.parts[c].t,
            )
            floor = max(log_weights(nodes).max(), rival) - TAIL
            if node.log_weight < min(floor, end.log_weight):
                break
    for _ in range(MOST_POINTS):  # a peak that was far from the start lies between long steps
        t, heights = np.array([node.parts[c].t for node in nodes]), log_weights(nodes)
        top = int(heights.argmax())
        beside = [k for k in (top - 1, top + 1) if 0 <= k < len(t)]
        k = max(beside, key=lambda k: abs(t[k, 0] - t[top, 0]), default=top)
        coarse = (
            abs(t[k, 0] - t[top, 0]) > 2 * spread
            and heights[beside].min() < heights[top] - 2 * TAIL
        )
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
    """Of the prior, about a mode."""
    found = mode.kind.log_prior(mode.t) - np.linalg.slogdet(mode.precision / (2 * np.pi))[1] / 2
    if component.role == "shared":
        found += np.log(np.sqrt(4 * np.pi / component.domain.df) / LOG_SCALES)
    return float(found)


def _borrowed(component: Component, moves: Array, rival: Node | None) -> Mode | None:
    """The rival's kind of process, if that is of much the same rows."""
    for part in rival.parts if rival and component.role != "shared" else ():
        theirs, domain = part.component, component.domain
        same = theirs.predictor == component.predictor and theirs.role != "shared"
        if same and not theirs.periods and theirs.domain.span == domain.span:
            return domain.mode(part.kind, component.residuals(moves), part.t)
    return None


def _screened(component: Component, moves: Array) -> tuple[Component, list[Mode]]:
    """With any seasons that make its residuals more probable; and its modes, the best first."""
    modes = component.domain.short_modes(E := component.residuals(moves))
    while len(component.periods) < 2 and (seasonal := _with_season(component, E, modes[0])):
        better = component.domain.short_modes(E := seasonal.residuals(moves))
        if (
            better[0].log_evidence + seasonal.log_factor
            < modes[0].log_evidence + component.log_factor
        ):
            break
        # The echo may be added to the last step's effect, and not multiply it.
        period, log_prior = (
            seasonal.periods[0],
            -np.log(seasonal.periods[0] * np.log(LONGEST_PERIOD)),
        )
        if not component.periods and period <= LONGEST_ECHO and not component.domain.noisy:
            added = component.domain.mode(echo(period), component.residuals(moves))
            best = better[0].log_evidence + seasonal.log_factor - component.log_factor
            if added and added.log_evidence + log_prior > best:
                log_factor = component.log_factor + log_prior
                return replace(component, periods=(period,), log_factor=log_factor), [added]
        component, modes = seasonal, better
    return component, modes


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


def _misfits(screened: tuple[Component, list[Mode]]) -> bool:
    """Whether an exponential correlation is clearly not that of the residuals."""
    component, modes = screened
    plain = [
        x.log_evidence for x in modes if x.kind.name.startswith(("independent", "exponential"))
    ]
    return (
        bool(component.periods)
        or modes[0].log_evidence > max(plain, default=np.inf) + 2 * NEGLIGIBLE
    )


def _with_season(component: Component, E: Array, best: Mode) -> Component | None:
    """With the rows whitened along each phase of the likeliest period, if any is in sight."""
    innovations = best.whitener.apply(E)
    if (season := component.domain.season(innovations[:, 0])) is None:
        return None
    period, by_phase, log_prior = season
    modes = filter(
        None, (by_phase.mode(kind, innovations) for kind in (AUTOREGRESSION, arma(1, 1)))
    )
    mode = max(modes, key=lambda mode: mode.log_evidence)
    log_prior += _log_mass(replace(component, role="all"), mode)
    return component.with_season(period, mode.whitener, log_prior)
