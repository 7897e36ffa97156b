"""The information matrix, which gives the degrees of freedom and the covariances."""

import numpy as np

from gamncv.arrays import Array
from gamncv.families.base import Family
from gamncv.fitting.newton import Fit
from gamncv.fitting.problem import Problem
from gamncv.fitting.rows import Chunk


def information(problem: Problem, fit: Fit) -> Array:
    """X'WX with expected weights if the family has them; else the fit's own Hessian."""
    family, theta = problem.family, fit.at.theta
    if problem.quadratic or family.information(np.zeros((family.K, 0)), theta) is None:
        return fit.at.hessian
    return problem.rows.total(_expected, family, fit.beta, theta)


def _expected(chunk: Chunk, family: Family, beta: Array, theta: Array) -> Array:
    return chunk.X.gram(chunk.observed.w * family.information(chunk.eta(beta), theta))
