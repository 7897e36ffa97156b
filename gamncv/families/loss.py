"""Losses without a likelihood: the user's own, and the ELF loss for quantiles."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import entr, expit

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import Family, MeanFamily, Start, Values
from gamncv.families.jet import Derivatives, Value, softplus


@dataclass(frozen=True)
class Loss(Family):
    """A family made from any smooth loss function, whose derivatives are found automatically.

    Parameters
    ----------
    function : callable or SymPy expression
        The loss of a row, function(y, eta_1, ..., eta_K), written with arithmetic, `np.where`, and
        the elementary functions of NumPy and scipy.special. Each predictor needs a formula.
    symbols : list of SymPy symbols, optional
        For an expression, the symbols of y and then of the predictors.
    initial : list of float, optional
        Constant predictors at which every row's loss is finite.

    See Also
    --------
    Family : The base class for a family with a likelihood.

    Examples
    --------
    >>> import numpy as np
    >>> from gamncv.families import Loss
    >>> expectile = Loss(lambda y, mu: np.where(y > mu, 0.9, 0.1) * (y - mu) ** 2)
    >>> expectile.link_names
    ('identity',)
    """

    function: Any
    symbols: Sequence[Any] | None = None
    initial: Sequence[float] | None = None

    name = "loss"
    has_likelihood = False

    def __post_init__(self) -> None:
        symbolic = hasattr(self.function, "free_symbols")
        listed = self.symbols if isinstance(self.symbols, Sequence) else ()
        named = {symbol for symbol in listed if getattr(symbol, "is_Symbol", False)}
        complete = (
            symbolic and len(named) == len(listed) > 0 and self.function.free_symbols <= named
        )
        if (symbolic or self.symbols is not None) and not complete:
            raise GamError(
                "A SymPy loss needs symbols=[y, eta, ...], listing the response and then each "
                "linear predictor. Substitute numbers for any other symbols. A function needs none."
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
        try:
            arguments = inspect.signature(self.evaluate).parameters.values()
        except ValueError:  # a compiled function need not say what it takes
            return ()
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


RESAMPLED_VALUES = 100_000
"""How many residuals the bootstrap draws in all, within the limits on its number of samples."""
LARGEST_SAMPLE = 5_000


@dataclass(frozen=True)
class Elf(MeanFamily):
    """A quantile of the response, by the smoothed pinball loss of Fasiolo and others (2021).

    For the quantile q and z = (y - q) / sigma, the loss is (qu - 1) z + lam log(1 + exp(z / lam)).
    Each row's sigma comes from pilot fits of the mean and the variance.

    Parameters
    ----------
    qu : float, default 0.5
        The probability of the quantile.
    lam : float, optional
        How much the loss is smoothed. By default a bootstrap chooses it.
    seed : int, default 0
        The seed of that bootstrap.
    link : str, default "identity"
        The link function.

    See Also
    --------
    quantiles : Fits several quantiles at once.

    Examples
    --------
    >>> Elf(qu=0.95).parameters([])
    {'qu': 0.95}
    """

    qu: float = 0.5
    lam: float | None = None
    seed: int = 0
    link: str = field(default="identity", kw_only=True)

    name = "elf"
    links = ("identity",)
    has_likelihood = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.qu, list | tuple) or getattr(self.qu, "shape", None):
            raise GamError("elf takes one qu. For several, use gamncv.quantiles(..., qu=[...]).")
        self.require_between("qu", self.qu, 0, 1)
        self.require_between("seed", self.seed, -1, np.inf, whole=True)
        if self.lam is not None:
            self.require_between("lam", self.lam, 0, np.inf)

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        z = (y[:, 0] - eta[0]) / y[:, 1]
        return (self.qu - 1) * z + self.lam * softplus(z / self.lam)

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * (self.loss(y, eta, theta) - self.lam * (entr(self.qu) + entr(1 - self.qu)))

    def values(self, y: Array) -> Array:
        return y[:, 0]

    def precision(self, y: Array) -> Value:
        return y[:, 1] ** -2.0

    def start(self, y: Array, w: Array) -> Start:
        return [0.0], []

    def guess(self, y: Array, constant: Array) -> Array:
        return y[None, :, 2]

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"qu": self.qu} | ({} if self.lam is None else {"lam": self.lam})

    def calibrated(self, z: Array, w: Array, edf: float) -> tuple[Self, float]:
        """With `lam` chosen for the pilot's standardized residuals z; and their quantile.

        A smooth with k degrees of freedom estimates each of them from about n / k rows. So lam
        minimizes the mean squared error of the quantile of bootstrap samples of that size
        (Wood 2025, appendix A).
        """
        target = float(np.quantile(z, self.qu, weights=w, method="inverted_cdf"))
        if self.lam is not None:
            return self, target
        size = min(int(np.ceil(len(z) / max(edf, 1))), LARGEST_SAMPLE)
        count = int(np.clip(RESAMPLED_VALUES // size, 100, 1000))
        samples = np.random.default_rng(self.seed).choice(
            z[order := np.argsort(z)], (count, size), p=w[order] / w.sum()
        )
        # From wide to narrow, so that each Newton search starts close to its solution.
        lams, q, errors = (np.std(z) or 1.0) * 0.8 ** np.arange(24), np.full(count, target), []
        for lam in lams:
            q = _smoothed_quantiles(samples, self.qu, lam, q)
            errors.append(np.mean((q - target) ** 2))
            if len(errors) > np.argmin(errors) + 3:
                break
        return replace(self, lam=float(lams[np.argmin(errors)])), target


def _smoothed_quantiles(samples: Array, qu: float, lam: float, q: Array) -> Array:
    """The minimizer of each row's summed loss, by Newton steps of bounded length."""
    for _ in range(50):
        above = expit((samples - q[:, None]) / lam)
        density = np.mean(above * (1 - above), axis=1) + 1e-12
        step = lam * np.clip((above.mean(axis=1) - (1 - qu)) / density, -2, 2)
        q = q + step
        if np.abs(step).max() < 1e-3 * lam:
            break
    return q
