"""Fit one model to many responses, learning its basis and folds only once."""

from dataclasses import replace

import numpy as np

from gamncv import GAM, Control
from gamncv.criteria.methods import Method
from gamncv.families.lookup import as_family
from gamncv.fitting.observed import Observed
from gamncv.inference.fit import fit_model
from gamncv.specify import specify


class Replay:
    def __init__(self, formula, data, family, nei):
        self.model = specify(formula, data, as_family(family), Method("NCV"), nei, Control())
        self.X = self.model.design.matrix(self.model.data.whole.sample.table.columns)

    def predictor(self, y, method):
        """The linear predictor and its standard error."""
        fit = self.fit(y, method)
        return self.X @ fit.coef.to_numpy(), np.sqrt(
            np.vecdot(self.X @ fit.vcov().to_numpy(), self.X)
        )

    def fit(self, y, method="NCV"):
        """As `gam()` would, with y for the response."""
        observed = Observed(np.asarray(y), np.ones(len(y)))
        data = self.model.data.derive(lambda shard: replace(shard, observed=observed))
        model = replace(self.model, data=data, nei_given=False)
        return GAM(fit_model(model, Method(method), Control()))
