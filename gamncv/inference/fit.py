"""From a model to its estimate."""

from gamncv.criteria.methods import Method
from gamncv.fitting.control import Control
from gamncv.fitting.model import Model
from gamncv.fitting.search import optimize
from gamncv.inference.doubts import doubts
from gamncv.inference.estimate import Estimate
from gamncv.threads import share_cores


def fit_model(model: Model, method: Method, control: Control) -> Estimate:
    with share_cores(len(model.design.names)):
        # BFGS minimizes the criterion, with a Newton fit of the coefficients at each step.
        problem, coordinates = model.problem()
        criterion = method.criterion(model, problem, coordinates)
        optimum = optimize(problem, criterion, model.sp, control)

        # Then come degrees of freedom and covariances, and any reasons for doubt.
        estimate = Estimate.of(model, method, control, problem, coordinates, criterion, optimum)
        if model.nei_given and not method.cross_validates:
            estimate.cross_validate(problem)
        estimate.doubts = doubts(estimate, problem, criterion)
    return estimate
