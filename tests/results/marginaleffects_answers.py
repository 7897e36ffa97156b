"""Writes marginaleffects_answers.json. It needs the packages marginaleffects and statsmodels."""

import json
from importlib.metadata import version
from pathlib import Path

MODELS = {
    "logit": ("event ~ g * x + np.log(exposure)", "Binomial"),
    "counts": ("count ~ g + x + I(x**2) + z:x", "Poisson"),
    "linear": ("y ~ g * x + np.sqrt(exposure)", "Gaussian"),
}
CALLS = {
    "mean": ("avg_predictions", {}),
    "mean by": ("avg_predictions", {"by": "g", "wts": "w"}),
    "mean at": ("avg_predictions", {"variables": {"g": ["a", "b", "c"]}, "by": "g"}),
    "difference": ("avg_comparisons", {"variables": {"g": ["a", "c"]}}),
    "difference by": ("avg_comparisons", {"variables": {"x": [0.2, 0.7]}, "by": "g", "wts": "w"}),
    "ratio": ("avg_comparisons", {"variables": {"x": [0.2, 0.7]}, "comparison": "ratioavg"}),
    "pairwise": ("avg_comparisons", {"variables": {"g": "pairwise"}}),
    "slope": ("avg_slopes", {"variables": "x"}),
    "slope by": ("avg_slopes", {"variables": "x", "by": "g"}),
    "slope through a transform": ("avg_slopes", {"variables": "exposure"}),
}

if __name__ == "__main__":
    import marginaleffects
    import numpy as np
    import pandas as pd
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data = pd.read_csv(Path(__file__).parents[2] / "data" / "sim.csv").astype({"g": "category"})
    found = {"versions": {name: version(name) for name in ("marginaleffects", "statsmodels")}}
    for model, (formula, family) in MODELS.items():
        fit = smf.glm(formula, data, family=getattr(sm.families, family)()).fit(tol=1e-12)
        for name, (function, options) in CALLS.items():
            if "transform" in name and "exposure" not in formula:
                continue
            table = getattr(marginaleffects, function)(fit, **options).to_pandas()
            table = table.sort_values([key for key in ("contrast", "g") if key in table])
            found[f"{model}: {name}"] = np.array(table[["estimate", "std_error"]]).tolist()
    Path(__file__).with_suffix(".json").write_text(json.dumps(found, indent=0) + "\n")
