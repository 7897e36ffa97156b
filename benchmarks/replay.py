"""Fit one model to many responses, learning its basis and folds only once."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gamncv import GAM, Control
from gamncv.criteria.methods import Method
from gamncv.families.lookup import as_family
from gamncv.fit.newton import WeightedLoss
from gamncv.fit.rows import Chunk
from gamncv.inference.fit import fit_model
from gamncv.linalg.factorizations import positive_root, symmetric
from gamncv.specify import specify


class Replay:
    def __init__(self, formula, data, family, nei):
        self.model = specify(formula, data, as_family(family), Method("NCV"), nei, Control())
        self.X = self.model.design.matrix(self.model.data.whole.table.columns)

    def predictor(self, y, method):
        """The linear predictor and its standard error."""
        fit = self.fit(y, method)
        return self.X @ fit.coef.to_numpy(), np.sqrt(
            np.vecdot(self.X @ fit.vcov().to_numpy(), self.X)
        )

    def fit(self, y, method="NCV", **changes):
        """As `gam()` would, with y for the response."""
        observed = Chunk(np.asarray(y), np.ones(len(y)))
        data = self.model.data.derive(lambda partition: replace(partition, observed=observed))
        model = replace(self.model, data=data, nei_given=False, **changes)
        return GAM(fit_model(model, Method(method), Control()))

    def mgcv_errors(self, y, sp):
        """Standard errors of eta by mgcv 1.9's neighbourhood covariance, which 1.8-41 lacks."""
        fit, X, n = self.fit(y, sp=np.array([sp])), self.X, len(y)
        estimate, family = fit._estimate, fit.family
        rows, loss = Chunk(y, np.ones(n)), WeightedLoss(family)
        L, out = (
            rows.expand(loss, eta, np.zeros(0), order=2)
            for eta in (estimate.eta, estimate.held_out_eta)
        )
        (penalty,), W = self.model.design.penalties, L.W[0, 0]
        H = X.T @ (W[:, None] * X)
        H[penalty.columns, penalty.columns] += sp * np.kron(np.eye(penalty.repeats), penalty.S)
        steps = np.linalg.solve(H, X.T).T
        steps *= (L.g[0] / (1 - W * np.vecdot(steps, X)) * (1 - 1 / n) ** 0.4)[:, None]
        ratio = np.sign(out.g[0] * L.g[0]) * np.sqrt(np.abs(out.value / L.value))

        folds = self.model.data.whole.in_fit.folds
        predict, drop = (
            sparse.csr_array((np.ones(len(sets.rows)), sets.rows, sets.ptr))
            for sets in (folds.predict, folds.drop)
        )
        plain, moved = (
            symmetric((predict @ D).T @ (drop @ D)) * n / (n - fit.edf)
            for D in (steps, np.nan_to_num(ratio, nan=1, posinf=1, neginf=1)[:, None] * steps)
        )
        V_b, V_f = (fit.vcov(kind).to_numpy() for kind in ("bayesian", "frequentist"))
        rate = max(1, np.sum(positive_root(plain) ** 2) / V_f.trace())
        return np.linalg.norm(X @ positive_root(moved + rate * (V_b - V_f)), axis=1)
