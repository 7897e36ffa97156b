"""A family made from nothing but the loss of one row."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import Family, Start, Values
from gamncv.families.derivatives import Derivatives
from gamncv.families.jet import Value


@dataclass(frozen=True)
class Loss(Family):
    """Any smooth loss `function(y, eta_1, ..., eta_K)`, with one formula for each predictor.

    Write it with NumPy's or scipy.special's elementary functions and `np.where`, and its
    derivatives are exact. It may instead be a SymPy expression, with `symbols` listing y and then
    the predictors. `initial` gives constant predictors at which every row's loss is finite.

    >>> expectile = Loss(lambda y, mu: np.where(y > mu, 0.9, 0.1) * (y - mu) ** 2)
    >>> expectile.K
    1
    """

    function: Any
    symbols: Sequence[Any] | None = None
    initial: Sequence[float] | None = None

    name = "loss"
    has_likelihood = False

    def __post_init__(self) -> None:
        symbolic = hasattr(self.function, "free_symbols")
        if symbolic and not self.function.free_symbols <= set(self.symbols or ()):
            raise GamError(
                "A SymPy loss needs symbols=[y, eta, ...], listing the response and then each "
                "linear predictor. Substitute numbers for any other symbols."
            )
        if not (symbolic or callable(self.function)) or self.K < 1:
            raise GamError(
                "A loss must be a function of the response and of each linear predictor, such as "
                "lambda y, mu: (y - mu) ** 2."
            )
        self.require_numbers("initial", self.initial, self.K)

    @property
    def evaluate(self) -> Callable[..., Value]:
        return self.function if self.symbols is None else _lambdify(self.function, *self.symbols)

    @property
    def link_names(self) -> tuple[str, ...]:
        arguments = inspect.signature(self.evaluate).parameters.values()
        required = [a for a in arguments if a.default is a.empty and a.kind < a.VAR_POSITIONAL]
        return ("identity",) * (len(required) - 1)

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        return self.evaluate(y, *eta)

    def mean(self, eta: Values, theta: Values) -> Value:
        return eta[0]

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"fit": eta[0]} if len(eta) == 1 else {f"eta{k + 1}": e for k, e in enumerate(eta)}

    def start(self, y: Array, w: Array) -> Start:
        """The best of a few values that a location or a scale, or its log, might take."""
        if self.initial is not None:
            return np.ravel(self.initial), []

        def total(eta: Values) -> float:
            value = w @ self.loss(y, np.outer(eta, np.ones(len(y))), [])
            return value if np.isfinite(value) else np.inf

        locations = np.median(y), np.mean(y), np.log(abs(np.mean(y))), 0.0
        spreads = np.log(np.std(y)), np.std(y), 0.0
        pairs = itertools.product(locations, spreads if self.K > 1 else [0.0])
        return min(([a] + [b] * (self.K - 1) for a, b in pairs), key=total), []

    def check(self, y: Array) -> None:
        try:
            Derivatives(lambda eta, _: self.loss(y[:3], eta, []), np.ones((self.K, 3)), y[:0], 3).T  # noqa: B018
        except (TypeError, AttributeError, ValueError) as error:
            raise GamError(
                f"The loss cannot be differentiated: {error} It must treat its arguments as "
                "arrays, with np.where() in place of if, and NumPy's functions in place of math's."
            ) from error
        with np.errstate(all="ignore"):
            start = np.outer(self.start(y, np.ones(len(y)))[0], np.ones(len(y)))
        # A loss such as Huber's may be curved only close to the data.
        probes = start, np.vstack([y, start[1:]])
        at = [Derivatives(lambda eta, _: self.loss(y, eta, []), eta, y[:0], 2) for eta in probes]
        if not any(L.W.any() for L in at):
            raise GamError(
                "The loss has a second derivative of zero at every row, so it cannot be fitted. "
                "Round its corner, as in np.sqrt(0.01 + (y - mu) ** 2), or for quantiles use elf."
            )


@lru_cache(maxsize=64)
def _lambdify(expression: Any, *symbols: Any) -> Callable[..., Value]:
    import sympy

    return sympy.lambdify(symbols, expression, ["scipy", "numpy"])
