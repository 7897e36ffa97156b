"""What the fitter asks of a family.

With prior weight w and scale phi, a row's log likelihood is

    -w loss(y, eta, theta) / phi + constant(y, w, theta, phi),

where eta holds the row's K linear predictors and theta the family's own free parameters, on
an unbounded scale. The coefficients minimize the summed w loss plus half the penalty. Both
functions are plain NumPy, and are differentiated by running them on jets.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError, GamError
from gamncv.families.distributions import Distribution
from gamncv.families.jet import Value
from gamncv.families.links import LINKS, Link, is_power, start_on
from gamncv.formula.survival import Lifetimes

Values: TypeAlias = Sequence[Value] | Array
Start: TypeAlias = tuple[Values, Values]

LARGEST = float(np.finfo(float).max)
VANISHED = 1e-9
"""A spread of this share of the response's, or less, is as good as none."""


class RangeError(DataError):
    """Some responses are not values that the family can take."""

    def __init__(self, need: str, bad: Array, total: int, remedy: str) -> None:
        super().__init__(need, bad, total, remedy)
        self.need, self.bad, self.total, self.remedy = need, bad, total, remedy

    def __str__(self) -> str:
        shown = ", ".join(f"{x:.15g}" for x in pd.unique(self.bad)[:4])
        return (
            f"{self.need}, but {len(self.bad)} of {self.total} rows are not (such as {shown}). "
            f"{self.remedy}"
        )


class RowError(DataError):
    """The first of some rows is at fault. Whoever knows the rows' labels can name it."""

    def __init__(self, fault: str, bad: Mask, remedy: str) -> None:
        super().__init__(fault, bad, remedy)
        self.fault, self.bad, self.remedy = fault, bad, remedy

    def naming(self, row: Any) -> str:
        others = int(self.bad.sum()) - 1
        return f"{self.fault} in row {row}{f', or in {others} more' * (others > 0)}. {self.remedy}"

    def __str__(self) -> str:
        return self.naming(f"number {self.bad.argmax() + 1}")


class Family(ABC):
    """The base class of all families.

    A subclass has a `name`, and the members `link_names`, `start`, `loss` and `mean`. The loss is a
    row's negative log likelihood, written with NumPy, and its derivatives are found automatically.
    The guide (docs/extending.md) has an example.

    See Also
    --------
    Loss : A family from a loss function alone.

    Examples
    --------
    >>> from gamncv import families
    >>> isinstance(families.Poisson(), Family), families.GEV().K
    (True, 3)
    """

    name: ClassVar[str]
    """The name in the summary. A built-in family has mgcv's."""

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

    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    """The limits of the response, or for categories of their indicators."""

    takes_limits: ClassVar[bool] = False
    """Whether a response of two columns holds the ends of intervals."""

    one_mean: ClassVar[bool] = True
    """If not, the family has a method `residuals`, and there is no R squared."""

    additive: ClassVar[bool] = True
    """Whether the log likelihood is a sum over rows. If not, it is a partial likelihood, whose rows
    cannot be left out, eliminated by group or spread over a cluster."""

    has_baseline: ClassVar[bool] = False
    """Whether exp(eta) multiplies a baseline hazard. That takes the place of the intercept, and the
    response scale is then the chance of survival."""

    separation: ClassVar[str] = (
        "Perfect separation: {} can fit some responses exactly by growing without limit"
    )
    """If it is `separable`, the start of the warning, with a place for the terms at fault."""

    own_residuals: ClassVar[tuple[str, ...]] = ()
    """The types of residual that it has besides the usual ones."""

    @property
    @abstractmethod
    def link_names(self) -> tuple[str, ...]:
        """The name of the link of each linear predictor."""

    @abstractmethod
    def start(self, y: Array, w: Array) -> Start:
        """A constant eta, and a theta, at which every row's loss is finite."""

    @abstractmethod
    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        """The negative log likelihood of each row, at unit weight and scale.

        `eta` has an entry for each linear predictor, and `theta` has the family's own parameters on
        an unbounded scale.
        """

    @abstractmethod
    def mean(self, eta: Values, theta: Values) -> Value:
        """The mean of the response, or another centre from which residuals are measured."""

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """The squared deviance residual of a row of unit weight: NaN if there is no such thing."""
        return np.full(eta.shape[1], np.nan)

    def variance(self, eta: Array, theta: Array) -> Array:
        """The variance of a row at unit weight and scale: NaN if there is no such thing."""
        return np.full(eta.shape[1], np.nan)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        """The rows' distribution, given the scale phi and weights w, like a frozen one of SciPy."""
        raise GamError(
            f"The {self.name} family does not state a distribution for the response, so it has no "
            "prediction intervals, simulations or quantile residuals. Use a family that does."
        )

    def cdf(self, y: Any, eta: Any, theta: Any = (), phi: float = 1.0, w: Any = 1.0) -> Array:
        """Pr(Y <= y), given the linear predictors as an array (K, n)."""
        return self.distribution(np.atleast_2d(eta), theta, phi, w).cdf(np.asarray(y))

    def chances(
        self, y: Array, eta: Array, theta: Array, phi: float, w: Array
    ) -> tuple[Array, Array]:
        """The cdf just below each of the fitter's y, and at it."""
        cdf = self.distribution(eta, theta, phi, w).cdf
        below = y - 0.5 / np.maximum(w, 1) if self.discrete else np.nextafter(y, -np.inf)
        return cdf(below), cdf(y)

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

    def expectations(self, eta: Values, theta: Values) -> dict[str, Value]:
        """What can be averaged over rows: the mean, or several means, or probabilities."""
        columns = self.response(eta, theta)
        has_parameters = self.one_mean and len(columns) > 1
        return {"fit": self.mean(eta, theta)} if has_parameters else columns

    @property
    def mean_limits(self) -> Any:
        """The least and the greatest of those expectations, or a pair for each."""
        return self.support

    def parameters(self, theta: Array) -> dict[str, float]:
        """The family's own parameters, on their natural scale."""
        return {}

    def harmless_limit(self, j: int, upwards: bool) -> bool:
        """Whether the model stays sound as theta[j] goes to infinity, or to minus infinity."""
        return False

    def vanished_spread(self, eta: Array, size: float) -> Mask:
        """The rows at which a predictor has taken the spread to its lower limit.

        `size` is the standard deviation of the response.
        """
        return np.zeros(eta.shape[1], bool)

    def guess(self, y: Array, constant: Array) -> Array:
        """The predictors (K, n) that a fit starts near, given the constant from `start`."""
        return np.broadcast_to(constant[:, None], (len(constant), len(y)))

    def values(self, y: Array) -> Array:
        """The response itself, where the fitter's y holds more than that."""
        return y

    def precision(self, y: Array) -> Value:
        """The prior weights, if `prepare` has moved them into the fitter's y."""
        return 1.0

    def log_unit(self, y: Array, theta: Values) -> Value:
        """Where theta transforms the response, the log of that transformation's slope."""
        return 0.0

    def adapted(self, y: Any) -> Self:
        """With whatever the family must learn from the response, such as its categories."""
        return self

    def with_baseline(self, y: Array, w: Array, X: Array, eta: Array) -> Self:
        """If it `has_baseline`, with that estimated at this predictor."""
        return self

    def for_lifetimes(self, times: Lifetimes, w: Array) -> tuple[Self, Array]:
        """The family and its response, given those of Surv()."""
        if not self.takes_limits or self.discrete:
            other = "cbind(lower, upper)" if self.takes_limits else "an ordinary response"
            raise DataError(
                f"Surv() is for the families cox.ph, cnorm, clog and bcg. Give {self.name} {other}."
            )
        if times.strata is not None or np.isfinite(times.start).any():
            raise DataError(
                f"The {self.name} family allows for neither late entry nor strata. Use cox.ph."
            )
        limits = np.column_stack([times.lower, times.upper])
        return self, np.where(np.isinf(limits[:, :1]), limits[:, ::-1], limits)

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        """The response as numbers, and the weights, once they are known to suit the family."""
        if isinstance(y, pd.Categorical):
            raise DataError(
                f"The response is a factor or text, but the {self.name} family needs numbers. "
                f"Its {len(y)} rows hold {some_levels(y)}. "
                "Convert it, or choose a family for categories, such as binomial."
            )
        if y.ndim > 1:
            raise DataError(
                f"cbind() suits a binomial or a censored response. Give {self.name} one column."
            )
        self.check(y[w > 0])
        return y, w

    def check(self, y: Array) -> None:  # noqa: B027  (by default any number will do)
        """Refuse responses outside the family's range."""

    @property
    def K(self) -> int:
        return len(self.link_names)

    @property
    def means(self) -> int:
        """How many of the predictors, from the first on, are constant in the null model."""
        return self.K if self.discrete else 1

    @property
    def separable(self) -> bool:
        """Whether a row's loss can keep falling as its predictor goes to infinity."""
        return self.discrete

    @property
    def multimodal(self) -> bool:
        """Whether the penalized loss often has several minima in the coefficients."""
        return False

    @property
    def quadratic(self) -> bool:
        """Whether the loss is least squares in eta, so that one pass over the rows serves."""
        return False

    def require(self, y: Array, valid: Mask, wanted: str, remedy: str) -> None:
        """For `check`: unless every y is `valid`, raise an error that says what is `wanted`."""
        if not valid.all():
            need = f"The {self.name} family needs a response that is {wanted}"
            raise RangeError(need, y[~valid], len(y), remedy)

    def require_numbers(self, name: str, value: Any, count: int) -> None:
        """`value` may be None, for the default."""
        if value is None:
            return
        numbers = as_list(value)
        if len(numbers) != count or not all(map(_is_number, numbers)):
            wanted = "a number" if count == 1 else f"{count} numbers"
            raise GamError(f"The {self.name} family's {name} must be {wanted}, not {value!r}.")

    def _settle_numbers(self, name: str, count: int) -> None:
        """Check an attribute, and make it a plain number or a tuple of them, whatever held it."""
        self.require_numbers(name, value := getattr(self, name), count)
        if value is not None:
            numbers = [x if isinstance(x, int) else float(x) for x in as_list(value)]
            vars(self)[name] = numbers[0] if count == 1 else tuple(numbers)

    def require_between(
        self, name: str, value: Any, low: float, high: float, whole: bool = False
    ) -> None:
        fits = _is_number(value) and (isinstance(value, Integral) or not whole)
        if not (fits and low < float(value) < high):
            raise GamError(
                f"The {self.name} family's {name} must be a {'whole ' * whole}number between "
                f"{round(low, 9):g} and {high:g}, not {value!r}."
            )

    def require_link(self, link: str, allowed: Sequence[str]) -> None:
        power = isinstance(link, str) and "sqrt" in allowed and is_power(link)
        if not (power or (isinstance(link, str) and link in allowed)):
            raise GamError(
                f"The {self.name} family has no link {link!r}. Use one of: {', '.join(allowed)}."
            )


F = TypeVar("F", bound=Family)


def with_learned(family: F, **learned: Any) -> F:
    """A copy with other values in the fields that come from the data, and not from its user."""
    changed = copy.copy(family)
    vars(changed).update(learned)
    return changed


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

    @property
    def mean_limits(self) -> Any:
        (low, high), (least, most) = self.support, self.g.limits
        return max(low, least), min(high, most)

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


def as_list(value: Any) -> list[Any]:
    """The entries of an argument that may be one value or several."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple) else [value]


def some_levels(y: pd.Categorical, most: int = 6) -> str:
    more = len(y.categories) - most
    shown = ", ".join(repr(str(level)) for level in y.categories[:most])
    return shown + f" and {more} more" * (more > 0)


def _is_number(value: Any) -> bool:
    """Whether it is finite as a float, which a huge integer is not."""
    return (
        isinstance(value, Real)
        and abs(value if isinstance(value, int) else float(value)) <= LARGEST
    )
