"""A start for large models: Newton steps on REML, with the average information as its Hessian.

The model is taken as the linear one that stands for it at its current weights. Then a step needs
only what a fit already has (Gilmour, Thompson and Cullis 1995), and it moves all the smoothing
parameters at once, however many there are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Mask
from gamncv.fit.newton import Fit, Problem, TaylorExpansion, newton

LONGEST_STEP = 3.0
MOST_STEPS, MOST_HALVINGS = 25, 3
LEAST_GAIN = 0.02
"""In log likelihood. What is left below it is for BFGS."""
PROCESS_STEP, PROCESS_GAIN = 0.7, 1.0
"""A latent process's range and variance lie along a ridge, which a long step would follow far. And
each of its values rests on so few rows that the working model is only a rough guide."""
REACH = 15.0
"""How far a log sp may go. Further out, another criterion would find no slope to come back on."""


class WorkingScore(NamedTuple):
    """The working model's REML score."""

    fit: Fit
    value: float
    roughness: Array
    edf: Array
    """Each penalty's share of beta'S beta / phi, and the degrees of freedom that it leaves. The
    gradient is half their difference."""

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "WorkingScore":
        penalty, phi = problem.penalty, working_scale(problem, fit)
        roughness, (log_S, d_log_S) = (
            penalty.slopes(fit.sp, fit.beta) @ fit.beta,
            penalty.log_det(fit.sp),
        )
        value = (2 * fit.at.value + fit.roughness) / phi + fit.H.log_det - log_S
        if problem.family.has_likelihood:
            value += (problem.data.n - penalty.null_dim) * np.log(phi)
        edf = d_log_S - penalty.traces(fit.sp, fit.H.selected_inverse)
        return cls(fit, value / 2, roughness / phi, edf)

    def direction(self, problem: Problem) -> Array:
        """The gradient near the optimum. Far from it, the step that this gives is Fellner and
        Schall's, which goes straight to a variance that the data determine well."""
        usual = (self.roughness > 0) & (self.edf > 0) & problem.penalty.multiplies
        ratio = np.divide(self.roughness, self.edf, out=np.ones(len(usual)), where=usual)
        return np.where(usual, self.roughness * np.log(ratio), self.roughness - self.edf) / 2


def working_scale(problem: Problem, fit: Fit) -> float:
    """REML's estimate of phi in the working model."""
    if not problem.family.has_likelihood:
        return problem.rough_scale(fit.at)
    squares = max(2 * fit.at.penalized(fit.S), fit.at.rounding)
    return problem.scale or squares / max(problem.data.n - problem.penalty.null_dim, 1)


def average_information(problem: Problem, fit: Fit, free: Mask) -> Array:
    """The mean of REML's observed and expected Hessians in log sp. With a_j = sp_j S_j beta, it is
    a_j'(S^- - H^-1) a_k / 2 phi, less what estimating phi takes away."""
    slopes, phi = problem.penalty.slopes(fit.sp, fit.beta)[free], working_scale(problem, fit)
    moves = problem.penalty.solve(fit.sp, slopes.T) - fit.H.solve(slopes.T)
    found = sparse.csr_array(slopes) @ moves / (2 * phi)
    if problem.scale is None:
        roughness, df = slopes @ fit.beta / phi, problem.data.n - problem.penalty.null_dim
        found -= np.outer(roughness, roughness) / (2 * max(df, 1))
    return (found + found.T) / 2


def scoring(problem: Problem, sp: Array, free: Mask, at: TaylorExpansion, limit: int) -> Fit | None:
    """From the smoothing parameters `sp`, of which some are free. `limit` is the inner one."""
    if not (fit := newton(problem, sp, at, limit)).converged:
        return None
    here, origin = WorkingScore.of(problem, fit), np.log(sp[free])
    latent = np.arange(len(fit.beta)) >= len(fit.beta) - problem.coordinates.latent
    of_process = (problem.penalty.acting_on(latent) & ~problem.penalty.multiplies)[free]
    for _ in range(MOST_STEPS):
        rho, g = np.log(here.fit.sp[free]), here.direction(problem)[free]
        B = average_information(problem, here.fit, free)
        B += np.diag(np.maximum(np.abs(g) / LONGEST_STEP - B.diagonal(), 1e-6 * (1 + B.diagonal())))
        step, damping = -np.linalg.solve(B, g), 0.1 * of_process
        while np.abs(step[of_process]).max(initial=0) > PROCESS_STEP:
            step, damping = -np.linalg.solve(B + np.diag(damping), g), 1.5 * damping
        step = np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        step = np.clip(rho + step, origin - REACH, origin + REACH) - rho
        if not -g @ step / 2 > (PROCESS_GAIN if latent.any() else LEAST_GAIN):
            break
        for halvings in range(1 if latent.any() and -g @ step < 20 else MOST_HALVINGS):
            trial = sp.copy()
            trial[free] = np.exp(rho + step / 2**halvings)
            fit = newton(problem, trial, here.fit.at, limit, near=here.fit.H)
            if not fit.converged:  # each such failure costs the whole limit
                return here.fit
            if (there := WorkingScore.of(problem, fit)).value < here.value:
                here = there
                break
        else:
            break
    return here.fit
