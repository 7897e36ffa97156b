"""What the fitter asks of a family.

With prior weight w and scale phi, a row's log likelihood is

    -w loss(y, eta, theta) / phi + constant(y, w, theta, phi),

where eta holds the row's K linear predictors and theta the family's own free parameters, on
an unbounded scale. The coefficients minimize the summed w loss plus half the penalty. Both
functions are plain NumPy, and are differentiated by running them on jets.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import isfinite
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError, GamError
from gamncv.families.distributions import Distribution
from gamncv.families.jet import Value
from gamncv.families.links import LINKS, Link, start_on

Values: TypeAlias = Sequence[Value] | Array
Start: TypeAlias = tuple[Values, Values]


class Family(ABC):
    """The base of all families.

    >>> from gamncv import families
    >>> isinstance(families.Poisson(), Family), families.GEV().K
    (True, 3)
    """

    name: ClassVar[str]
    """As mgcv spells it."""

    known_scale: ClassVar[bool] = True
    """Whether phi is 1, rather than estimated."""

    ordinary: ClassVar[bool] = False
    """Whether the loss is half a deviance that is free of theta: mgcv's ordinary families."""

    has_likelihood: ClassVar[bool] = True
    """If not, the loss has no meaning but as a loss, and only NCV and QNCV apply."""

    weights_set_spread: ClassVar[bool] = False
    """Whether a row's distribution depends on its weight, rather than the row counting w times."""

    discrete: ClassVar[bool] = False
    """Whether the response takes whole values, so that a predictor can separate them."""

    @property
    @abstractmethod
    def link_names(self) -> tuple[str, ...]:
        """One for each linear predictor."""

    @abstractmethod
    def start(self, y: Array, w: Array) -> Start:
        """A constant eta, and a theta, at which every row's loss is finite."""

    @abstractmethod
    def loss(self, y: Array, eta: Values, theta: Values) -> Value: ...

    @abstractmethod
    def mean(self, eta: Values, theta: Values) -> Value:
        """The centre from which residuals are measured."""

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """The squared deviance residual of a row of unit weight: NaN if there is no such thing."""
        return np.full(eta.shape[1], np.nan)

    def variance(self, eta: Array, theta: Array) -> Array:
        """Of a row of unit weight, when phi is 1: NaN if there is no such thing."""
        return np.full(eta.shape[1], np.nan)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        raise GamError(
            f"The {self.name} family does not state a distribution for the response, so it has no "
            "prediction intervals, simulations or quantile residuals. Use a family that does."
        )

    def cdf(self, y: Any, eta: Any, theta: Any = (), phi: float = 1.0, w: Any = 1.0) -> Array:
        """Pr(Y <= y), given the linear predictors as an array (K, n)."""
        return self.distribution(np.atleast_2d(eta), theta, phi, w).cdf(np.asarray(y))

    def quantile(self, p: Any, eta: Any, theta: Any = (), phi: float = 1.0, w: Any = 1.0) -> Array:
        """The least y for which Pr(Y <= y) reaches p."""
        return self.distribution(np.atleast_2d(eta), theta, phi, w).ppf(np.asarray(p))

    def sample(
        self, eta: Any, theta: Any = (), phi: float = 1.0, w: Any = 1.0, seed: Any = None
    ) -> Array:
        """One response for each row. `seed` may be a NumPy generator."""
        eta, rng = np.atleast_2d(eta), np.random.default_rng(seed)
        return self.distribution(eta, theta, phi, w).rvs(size=eta.shape[1:], random_state=rng)

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        return 0.0

    def aic_log_likelihood(self, y: Array, w: Array, eta: Array, theta: Array, phi: float) -> float:
        """The log likelihood that mgcv puts in AIC, which treats an estimated phi by family."""
        return np.sum(self.constant(y, w, theta, phi) - w * self.loss(y, eta, theta) / phi)

    def information(self, eta: Array, theta: Array) -> Array | None:
        """The loss's expected Hessian (K, K, n), or None to use the observed one."""
        return None

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        """The columns of a prediction on the response scale."""
        return {"fit": self.mean(eta, theta)}

    def parameters(self, theta: Array) -> dict[str, float]:
        """The family's own parameters, on their natural scale."""
        return {}

    def guess(self, y: Array, constant: Array) -> Array:
        """The predictors (K, n) that a fit starts near, given the constant from `start`."""
        return np.broadcast_to(constant[:, None], (len(constant), len(y)))

    def values(self, y: Array) -> Array:
        """The response itself, where the fitter's y holds more than that."""
        return y

    def adapted(self, y: Any) -> Self:
        """With whatever the family must learn from the response, such as its categories."""
        return self

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        """The response as numbers, and the weights, once they are known to suit the family."""
        if isinstance(y, pd.Categorical):
            raise DataError(
                f"The response is a factor or text, but the {self.name} family needs numbers. "
                "Convert it, or choose a family for categories, such as binomial."
            )
        if y.ndim > 1:
            raise DataError(f"cbind() suits a binomial response. Give {self.name} one column.")
        self.check(y[w > 0])
        return y, w

    def check(self, y: Array) -> None:  # noqa: B027  (by default any number will do)
        """Refuse responses outside the family's range."""

    @property
    def K(self) -> int:
        return len(self.link_names)

    @property
    def quadratic(self) -> bool:
        """Whether the loss is least squares in eta, so that one pass over the rows serves."""
        return False

    def require(self, y: Array, valid: Mask, wanted: str, remedy: str) -> None:
        if not valid.all():
            bad = y[~valid]
            raise DataError(
                f"The {self.name} family needs a response that is {wanted}, but {len(bad)} of "
                f"{len(y)} rows are not (the first is {bad[0]:g}). {remedy}"
            )

    def require_numbers(self, name: str, value: Any, count: int) -> None:
        """`value` may be None, for the default."""
        if value is None:
            return
        numbers = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        if len(numbers) != count or not all(isinstance(x, Real) and isfinite(x) for x in numbers):
            wanted = "a number" if count == 1 else f"{count} numbers"
            raise GamError(f"The {self.name} family's {name} must be {wanted}, not {value!r}.")

    def require_between(
        self, name: str, value: Any, low: float, high: float, whole: bool = False
    ) -> None:
        if not (isinstance(value, Integral if whole else Real) and low < float(value) < high):
            raise GamError(
                f"The {self.name} family's {name} must be a {'whole ' * whole}number between "
                f"{round(low, 9):g} and {high:g}, not {value!r}."
            )

    def require_link(self, link: str, allowed: Sequence[str]) -> None:
        if link not in allowed:
            raise GamError(
                f"The {self.name} family has no link {link!r}. Use one of: {', '.join(allowed)}."
            )


class MeanFamily(Family):
    """A family with one linear predictor, which a link ties to the mean."""

    link: str
    links: ClassVar[tuple[str, ...]]
    """The links that the family accepts."""

    def __post_init__(self) -> None:
        self.require_link(self.link, self.links)

    @property
    def g(self) -> Link:
        return LINKS[self.link]

    @property
    def link_names(self) -> tuple[str, ...]:
        return (self.link,)

    def mean(self, eta: Values, theta: Values) -> Value:
        return self.g.inverse(eta[0])

    def start(self, y: Array, w: Array) -> Start:
        return [start_on(self.link, y, w)], []


class MultiFamily(Family):
    """A family with a linear predictor for each of several parameters."""

    link: tuple[str, ...]
    links: ClassVar[tuple[tuple[str, ...], ...]]
    """The links that each predictor accepts."""

    def __post_init__(self) -> None:
        if not isinstance(self.link, list | tuple) or len(self.link) != len(self.links):
            raise GamError(
                f"The {self.name} family needs a link for each of its predictors, such as "
                f"link={[allowed[0] for allowed in self.links]}."
            )
        object.__setattr__(self, "link", tuple(self.link))
        for link, allowed in zip(self.link, self.links, strict=True):
            self.require_link(link, allowed)

    @property
    def link_names(self) -> tuple[str, ...]:
        return self.link
