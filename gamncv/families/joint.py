"""Models of several responses at once: jointly normal ones, or ones from different families."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import DataError, FitError, GamError
from gamncv.families.base import Family, MeanFamily, RowError, Start, Values
from gamncv.families.jet import LOG_2PI, Derivatives, Value

MOST_COVARIANCES = 200
"""Each is a dimension of the search, whose time grows about as the fifth power of d."""


@dataclass(frozen=True)
class MultivariateNormal(Family):
    """Several normal responses with any covariance between them: mgcv's `mvn`.

    Each has a formula for its mean, as in ["y ~ s(x)", "z ~ s(x)"].

    Parameters
    ----------
    d : int, default 2
        The number of responses, at most 19.

    See Also
    --------
    GroupedFamilies : Responses of different kinds that share a predictor.

    Examples
    --------
    >>> MultivariateNormal(d=3).K
    3
    """

    d: int = 2

    name = "mvn"
    one_mean = False

    def __post_init__(self) -> None:
        self.require_between("d", self.d, 1, 101, whole=True)

    @property
    def link_names(self) -> tuple[str, ...]:
        return ("identity",) * self.d

    @property
    def means(self) -> int:
        return self.d

    def adapted(self, y: Any) -> Self:
        if (count := self.d * (self.d + 1) // 2) > MOST_COVARIANCES:
            raise FitError(
                f"mvn(d={self.d}) has {count} variances and covariances, and the limit is "
                f"{MOST_COVARIANCES}. Fit fewer responses at a time."
            )
        return self

    def _standardized(self, y: Array, eta: Values, theta: Values) -> list[Value]:
        """Each response given those before it. theta has the log sd, and then the regressions."""
        errors, slopes = [y[:, k] - eta[k] for k in range(self.d)], iter(theta[self.d :])
        sizes = [np.exp(-theta[k]) for k in range(self.d)]
        return [
            errors[k] * sizes[k] - sum(next(slopes) * sizes[j] * errors[j] for j in range(k))
            for k in range(self.d)
        ]

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        z = self._standardized(y, eta, theta)
        return sum((e * e + LOG_2PI) / 2 + theta[k] for k, e in enumerate(z))

    def covariance(self, theta: Array) -> Array:
        """Of the responses."""
        root = np.linalg.inv(self._standardized(np.eye(self.d), np.zeros(self.d), theta))
        return root @ root.T

    def mean(self, eta: Values, theta: Values) -> Value:
        return eta[0]

    def values(self, y: Array) -> Array:
        return y[:, 0]

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {f"mu{k + 1}": eta[k] for k in range(self.d)}

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return np.sum(np.square(self._standardized(y, eta, theta)), axis=0)

    def residuals(self, y: Array, eta: Array, theta: Array, type: str) -> Array:
        raw = y - eta.T
        if type in ("pearson", "scaled.pearson"):
            return raw / np.sqrt(self.covariance(theta).diagonal())
        return np.transpose(self._standardized(y, eta, theta)) if type == "deviance" else raw

    def start(self, y: Array, w: Array) -> Start:
        spread = np.log(np.where(y.std(axis=0) > 0, y.std(axis=0), 1))
        return y.mean(axis=0), np.r_[spread, np.zeros(self.d * (self.d - 1) // 2)]

    def parameters(self, theta: Array) -> dict[str, float]:
        sd = np.sqrt((V := self.covariance(theta)).diagonal())
        pairs = zip(*np.triu_indices(self.d, 1), strict=True)
        found = {f"sd{k + 1}": float(x) for k, x in enumerate(sd)}
        return found | {f"cor{i + 1}{j + 1}": float(V[i, j] / sd[i] / sd[j]) for i, j in pairs}

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        if np.shape(y)[1:] != (self.d,):
            raise DataError(
                f"mvn(d={self.d}) needs {self.d} formulas, each with a numeric response."
            )
        self.require(y.sum(axis=1), np.isfinite(y).all(axis=1), "finite", "Correct those rows.")
        return y, w


@dataclass(frozen=True)
class GroupedFamilies(Family):
    """Rows from different families that share one linear predictor: mgcv's `gfam`.

    The response is cbind(y, index), where the index counts the families from 1. A prediction on the
    response scale has a column for each family.

    Parameters
    ----------
    fl : list of Family
        The families, each of which has one linear predictor.

    See Also
    --------
    MultivariateNormal : Correlated responses.

    Examples
    --------
    >>> from gamncv import families
    >>> GroupedFamilies([families.Binomial(), families.Gaussian()]).parameters([0.0])
    {'scale2': 1.0}
    """

    fl: tuple[Any, ...]

    name = "gfam"
    one_mean = False
    link_names = ("by family",)

    def __post_init__(self) -> None:
        members = tuple(self.fl) if isinstance(self.fl, list | tuple) else ()
        for family in members or [None]:
            if (
                not (isinstance(family, MeanFamily) and family.has_likelihood)
                or family.takes_limits
            ):
                raise GamError(
                    "gfam needs a list of families that each have one mean and a plain response, "
                    f"as in gfam(list(binomial, gaussian)), and cannot take {family!r}."
                )
        object.__setattr__(self, "fl", members)

    @property
    def separable(self) -> bool:
        return any(family.separable for family in self.fl)

    @property
    def mean_limits(self) -> Any:
        return [family.mean_limits for family in self.fl]

    def _parts(self, theta: Values) -> list[tuple[MeanFamily, Values, Value]]:
        """Each family with its own theta and its scale."""
        found, start = [], 0
        for family in self.fl:
            stop = start + len(family.start(np.array([0.4, 0.6]), np.ones(2))[1])
            phi = 1.0 if family.known_scale else np.exp(theta[stop])
            found.append((family, theta[start:stop], phi))
            start = stop + (not family.known_scale)
        return found

    def _by_row(self, y: Array, value: Any, theta: Values) -> Value:
        """value(family, y, w, theta, phi) from each row's family. Other rows get a harmless y."""
        total: Value = 0.0
        for j, (family, own, phi) in enumerate(self._parts(theta)):
            if (rows := y[:, 1] == j + 1).any():
                safe = np.where(rows[:, None], y, y[rows.argmax()])
                total = np.where(rows, value(family, safe[:, 0], safe[:, 2], own, phi), total)
        return total

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        def loss(family: Family, y: Array, w: Array, own: Values, phi: Value) -> Value:
            return family.loss(y, eta, own) * (w / phi) - family.constant(y, w, own, phi)

        return self._by_row(y, loss, theta)

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return self._by_row(y, lambda f, y, w, own, phi: w * f.deviance(y, eta, own) / phi, theta)

    def residuals(self, y: Array, eta: Array, theta: Array, type: str) -> Array:
        def residual(family: Family, y: Array, w: Array, own: Array, phi: float) -> Array:
            mean = Derivatives(family.mean, eta, own, 1)
            raw = y - mean.value
            if type == "deviance":
                return np.sign(raw) * np.sqrt(np.maximum(w * family.deviance(y, eta, own) / phi, 0))
            if type in ("pearson", "scaled.pearson"):
                return raw * np.sqrt(w / (phi * family.variance(eta, own)))
            return raw / mean.g[0] if type == "working" else raw

        return self._by_row(y, residual, theta)[:, None]

    def mean(self, eta: Values, theta: Values) -> Value:
        return np.nan * eta[0]

    def values(self, y: Array) -> Array:
        return y[:, 0]

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        parts = enumerate(self._parts(theta), 1)
        return {f"{family.name}{j}": family.mean(eta, own) for j, (family, own, _) in parts}

    def start(self, y: Array, w: Array) -> Start:
        etas, theta = [], list[float]()
        for j, family in enumerate(self.fl, 1):
            values, _, weights = y[(y[:, 1] == j) & (w > 0)].T
            eta, own = family.start(values, weights)
            deviance = family.deviance(values, np.full((1, len(values)), eta[0]), np.array(own))
            theta += [
                *own,
                *[np.log(np.mean(weights * deviance) or 1.0)] * (not family.known_scale),
            ]
            etas.append(eta[0])
        return [np.median(etas)], theta

    def parameters(self, theta: Array) -> dict[str, float]:
        found: dict[str, float] = {}
        for j, (family, own, phi) in enumerate(self._parts(theta), 1):
            named = family.parameters(np.array(own)) | (
                {} if family.known_scale else {"scale": phi}
            )
            found |= {f"{name}{j}": float(value) for name, value in named.items()}
        return found

    def harmless_limit(self, j: int, upwards: bool) -> bool:
        numbered = self._parts(np.arange(j + 3 * len(self.fl) + 1.0))
        return any(f.harmless_limit(int(j - own[0]), upwards) for f, own, _ in numbered if j in own)

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        count = len(self.fl)
        if np.shape(y)[1:] != (2,):
            raise DataError("gfam needs the response as cbind(y, index), to say whose each row is.")
        if (bad := ~np.isin(y[:, 1], np.arange(count) + 1) | ~np.isfinite(y[:, 0])).any():
            remedy = f"Give a finite response, and an index from 1 to {count}."
            raise RowError(f"{y[bad.argmax()].tolist()} is not a response of a family", bad, remedy)
        for j, family in enumerate(self.fl, 1):
            if not (rows := (y[:, 1] == j) & (w > 0)).any():
                raise DataError(f"No row has the index {j}. Remove {family.name} from gfam's list.")
            family.prepare(y[rows, 0], w[rows])
        return np.column_stack([y, np.where(w > 0, w, 1)]), 1.0 * (w > 0)
