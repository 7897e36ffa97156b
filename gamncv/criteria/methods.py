"""Where a method's name becomes a criterion."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

from gamncv.correlation import VARIANTS, Correlation
from gamncv.criteria.downdate import Schedule, Shape
from gamncv.criteria.empty_folds import require_data
from gamncv.criteria.gcv import GACV, GCCV, GCV, UBRE
from gamncv.criteria.integration import MOST_NODES
from gamncv.criteria.ncv import NCV, HeldOut, Quadratic, Stabilized
from gamncv.criteria.own import SimpleCriterion, SuppliedCriterion
from gamncv.criteria.reml import ML, REML, NegativeLogLikelihood, PearsonScale
from gamncv.errors import GamError, brief
from gamncv.families import Family
from gamncv.fit.criterion import Criterion
from gamncv.fit.model import Model
from gamncv.fit.newton import Problem, WeightedLoss

METHODS = {"NCV": "NCV", "QNCV": "QNCV", "GCV": "GCV", "GCV.CP": "GCV", "REML": "REML", "ML": "ML"}
METHODS |= {"FREML": "REML", "P-REML": "P-REML", "P-ML": "P-ML", "GACV": "GACV", "GACV.CP": "GACV"}
METHODS |= {"GCCV": "GCCV1"} | {name: name for name in VARIANTS}
OWN = "a criterion of your own"


@dataclass(frozen=True)
class Method:
    name: str
    gamma: float = 1.0
    robust: str | None = None
    """How gamma acts on NCV (Wood 2025, section 4): on the "loss", on the "step", or as in mgcv."""
    correlation: Correlation | None = None
    """For GCCV, among the rows that take part."""
    own: SimpleCriterion | None = None
    """The user's criterion, if the name is OWN. A saved model does not hold it."""
    mixed: bool = False
    """Whether the fit is reported as by mgcv's gamm(): with the variance that REML or ML estimates,
    and with tests of smooths on their effective degrees of freedom."""
    nodes: int | None = 0
    """Of the quadrature over random effects: 1 for Laplace's approximation, and 0 for the joint
    mode. Until the fit has settled it, None leaves it to the model and the data."""

    @classmethod
    def of(cls, method: Any, gamma: float = 1.0, robust: str | None = None, nodes: Any = 0) -> Self:
        number = isinstance(nodes, Real) and not isinstance(nodes, bool)
        if not (nodes is None or (number and nodes in range(MOST_NODES + 1))):
            raise GamError(
                f"nAGQ must be a whole number from 0 to {MOST_NODES}, not {brief(nodes)}. Leave it "
                "out, and the fit uses as many nodes as it needs."
            )
        nodes = nodes if nodes is None else int(nodes)
        if isinstance(method, type) and issubclass(method, SimpleCriterion):
            raise GamError(f"method= needs an instance of the class. Write {method.__name__}().")
        if isinstance(method, cls):
            return replace(method, gamma=gamma, robust=robust, nodes=nodes)
        if not isinstance(method, SimpleCriterion):
            return cls(method, gamma, robust, nodes=nodes)
        if gamma != 1:
            raise GamError("gamma does not act on a criterion of your own. Build it into that.")
        return cls(OWN, robust=robust, own=method, nodes=nodes)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not (self.name == OWN or self.name.upper() in METHODS):
            known = ", ".join(dict.fromkeys(METHODS.values()))
            raise GamError(f"There is no method {self.name!r}. Use one of: {known}.")
        if not isinstance(self.gamma, Real) or not 0 < self.gamma < 1e300:
            raise GamError(
                f"gamma must be a positive number, not {self.gamma!r}. "
                "Use 1, or a little more for a smoother fit."
            )
        object.__setattr__(self, "name", METHODS.get(self.name.upper(), OWN))
        if self.robust is not None and not (
            str(self.robust) in ("loss", "step") and self.cross_validates
        ):
            raise GamError(
                f"robust={self.robust!r} does not apply. With method NCV or QNCV, it may be 'loss' "
                "or 'step'."
            )

    def require_suitable(self, family: Family) -> None:
        if not (family.additive or self.marginal):
            raise GamError(
                f"{self.name} does not apply to {family.name}, whose likelihood is not a sum over "
                "rows. Use method='REML'; or for NCV, the poisson family on "
                "gamncv.split_follow_up()."
            )
        if (self.name in ("GCV", "GACV", OWN) or self.correlated) and not family.ordinary:
            others = "'NCV' or 'REML'" if family.has_likelihood else "'NCV' or 'QNCV'"
            raise GamError(
                f"{self.name} does not apply to the {family.name} family. Use method={others}."
            )
        if not (self.cross_validates or family.has_likelihood):
            raise GamError(
                f"{self.name} needs a likelihood, and the {family.name} family has only a loss. "
                "Use method='NCV' or 'QNCV'."
            )

    def require_correlation(self, given: bool) -> None:
        """GCCV needs one, and no other method would heed it."""
        if self.correlated and not given:
            raise GamError(
                f"{self.name} needs the correlation of the errors. Give correlation='estimate' if "
                "the rows are in time order, 'ar1(0.6)', a matrix or a fitted semivariogram."
            )
        if given and not self.correlated:
            raise GamError(
                f"{self.name} does not use correlation=. Add method='GCCV', or leave it out and "
                "use method='NCV' with nei=, which needs no model of the correlation. REML and ML "
                "take a structure to estimate, such as correlation='corAR1(form=~t)'."
            )

    @property
    def correlated(self) -> bool:
        return self.name in VARIANTS

    @property
    def cross_validates(self) -> bool:
        return self.name in ("NCV", "QNCV")

    @property
    def marginal(self) -> bool:
        """Whether the score is a negative log marginal likelihood."""
        return self.name in ("REML", "ML", "P-REML", "P-ML")

    def criterion(self, model: Model, problem: Problem) -> Criterion:
        if self.name == OWN:
            if self.own is None:
                raise GamError("A saved model holds no criterion. Pass yours again as method=.")
            return SuppliedCriterion(self.own, problem.coordinates)
        if self.cross_validates:
            return self.ncv(model, problem)
        self.require_correlation(self.correlation is not None)
        if self.correlation is not None:
            return GCCV(self.name, self.gamma, self.correlation, model.memory)
        if self.name in ("GCV", "GACV"):
            unknown = GCV if self.name == "GCV" else GACV
            return (unknown if model.scale is None else UBRE)(self.gamma)
        likelihood = NegativeLogLikelihood(model.family, model.scale)
        kind = REML if self.name.endswith("REML") else ML
        score = kind(likelihood, self.gamma, problem.coordinates.log_det)
        by_pearson = self.name.startswith("P-") and model.family.ordinary and model.scale is None
        return PearsonScale(score) if by_pearson else score

    def ncv(self, model: Model, problem: Problem) -> NCV:
        """As in mgcv, ordinary families score the deviance, and the others the likelihood."""
        self.require_suitable(model.family)
        if model.errors is not None:
            raise GamError(
                f"A fit with {model.errors.structure!r} has no measures of influence, and no "
                "jackknife. See its cv_predictions, or fit with method='NCV' and nei= instead."
            )
        family, counts = model.family, model.data.counts
        loss: WeightedLoss | NegativeLogLikelihood = NegativeLogLikelihood(family, model.scale)
        if family.ordinary or not family.has_likelihood:
            loss = WeightedLoss(family, 2.0 if family.ordinary else 1.0)
        on_step = self.robust == "step" or (self.robust is None and family.ordinary)
        if self.name == "QNCV":
            held_out: HeldOut = Quadratic(
                loss, self.gamma, self.gamma if self.robust == "step" else 1
            )
        else:
            held_out = (HeldOut if on_step or self.gamma == 1 else Stabilized)(loss, self.gamma)
        memory = model.memory * model.data.partitions.hosts / model.data.partitions.count
        leading = len(problem.layout.leading) if problem.layout else 0
        shape = Shape(family.K, problem.penalty.p - leading, leading)
        largest = max(counts.fold_sizes)
        return NCV(
            schedules=problem.data.partitions.derive(Schedule.of, shape, memory),
            held_out=held_out,
            coverage=counts.predicted / counts.n,
            require_data=partial(require_data, model, problem),
            estimates_scale=not family.ordinary and model.scale is None,
            neighbours=largest if counts.correlated else 0,
            extrapolates=not counts.correlated and largest * counts.folds > 1.5 * counts.predicted,
            largest_fold=largest,
        )
