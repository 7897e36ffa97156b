"""What the fitter asks of a family.

With prior weight w and scale phi, a row's log likelihood is

    -w loss(y, eta, theta) / phi + constant(y, w, theta, phi),

where eta holds the row's K linear predictors and theta the family's own free parameters, on
an unbounded scale. The coefficients minimize the summed w loss plus half the penalty. Both
functions are plain NumPy, and are differentiated by running them on jets.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError, GamError
from gamncv.families.jet import Value
from gamncv.families.links import LINKS, Link

Values: TypeAlias = Sequence[Value] | Array


class Family(ABC):
    """The base of all families."""

    name: ClassVar[str]
    """As mgcv spells it."""

    known_scale: ClassVar[bool] = True
    """Whether phi is 1, rather than estimated."""

    ordinary: ClassVar[bool] = False
    """Whether the loss is half a deviance that is free of theta: mgcv's ordinary families."""

    discrete: ClassVar[bool] = False
    """Whether the response takes whole values, so that a predictor can separate them."""

    @property
    @abstractmethod
    def link_names(self) -> tuple[str, ...]:
        """One for each linear predictor."""

    @abstractmethod
    def start(self, y: Array, w: Array) -> tuple[Sequence[float], Sequence[float]]:
        """A constant eta, and a theta, at which every row's loss is finite."""

    @abstractmethod
    def loss(self, y: Array, eta: Values, theta: Values) -> Value: ...

    @abstractmethod
    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """The squared deviance residual of a row of unit weight."""

    @abstractmethod
    def mean(self, eta: Values, theta: Values) -> Value:
        """The centre from which residuals are measured."""

    @abstractmethod
    def variance(self, eta: Array, theta: Array) -> Array:
        """Of a row of unit weight, when phi is 1."""

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        return 0.0

    def information(self, eta: Array, theta: Array) -> Array | None:
        """The loss's expected Hessian (K, K, n), or None to use the observed one."""
        return None

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        """The columns of a prediction on the response scale."""
        return {"fit": self.mean(eta, theta)}

    def parameters(self, theta: Array) -> dict[str, float]:
        """The family's own parameters, on their natural scale."""
        return {}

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

    def start(self, y: Array, w: Array) -> tuple[Sequence[float], Sequence[float]]:
        return [self.g.link(self.start_mean(y, w))], []

    def start_mean(self, y: Array, w: Array) -> float:
        mu = np.average(y, weights=w)
        if mu > 0 or self.link == "identity" or (mu < 0 and self.link == "inverse"):
            return mu
        return np.average(np.abs(y), weights=w) or np.float64(0.1)
