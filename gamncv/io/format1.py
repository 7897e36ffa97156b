"""Format 1, which listed objects by their classes and fields, as a document of format 2.

This is the only place that knows those names. It works on the JSON alone, so it does not change
when the code does.
"""

from typing import Any

Fields = dict[str, Any]

_BASES = {
    "ThinPlate": "tp",
    "ShrunkThinPlate": "ts",
    "CubicRegression": "cr",
    "ShrunkCubic": "cs",
    "CyclicCubic": "cc",
    "PSpline": "ps",
    "CyclicPSpline": "cp",
    "BSpline": "bs",
    "Duchon": "ds",
    "GaussianProcess": "gp",
    "Sphere": "sos",
    "Adaptive": "ad",
    "RandomEffect": "re",
    "RandomCurves": "fs",
    "Deviations": "sz",
    "MarkovField": "mrf",
}
_FAMILIES = {
    "Gaussian": "gaussian",
    "Poisson": "poisson",
    "Binomial": "binomial",
    "Gamma": "Gamma",
    "InverseGaussian": "inverse.gaussian",
    "QuasiPoisson": "quasipoisson",
    "QuasiBinomial": "quasibinomial",
    "FixedNegativeBinomial": "negbin",
    "NegativeBinomial": "nb",
    "FixedTweedie": "Tweedie",
    "Tweedie": "tw",
    "Beta": "betar",
    "ScaledT": "scat",
    "Ordinal": "ocat",
    "Multinomial": "multinom",
    "GaussianLSS": "gaulss",
    "GammaLSS": "gammals",
    "GEV": "gevlss",
    "Shash": "shash",
    "ZeroInflatedPoisson": "ziplss",
    "Elf": "elf",
}
_RENAMED = {
    **{f"smooths.{old}": (f"{bs} basis", "stretch=axis_scales") for old, bs in _BASES.items()},
    **{f"families.{old}": (f"{name} family", "") for old, name in _FAMILIES.items()},
    "correlation.Curve": ("semivariogram model", "p=sills"),
    "correlation.Dense": ("dense correlation", "C=matrix"),
    "correlation.Isotropic": ("isotropic correlation", "curve=model"),
    "correlation.Sparse": ("sparse correlation", ""),
    "correlation.Stationary": ("stationary correlation", "t=times"),
    "criteria.Method": ("method", ""),
    "fitting.Census": ("counts", "weightless=zero_weight"),
    "fitting.Cholesky": ("cholesky factor", "R=upper"),
    "fitting.Constraints": ("inequalities", "A=matrix b=bounds"),
    "fitting.Control": ("control", ""),
    "fitting.Coordinates": ("reparameterization", ""),
    "fitting.Omitted": ("row summary", "census=counts outlines=covariates"),
    "fitting.Outline": ("covariate summary", ""),
    "formula.Call": ("call", ""),
    "formula.Coding": ("coding", ""),
    "formula.ColumnType": ("column", ""),
    "formula.Constant": ("constant", ""),
    "formula.Design": ("design", "names=coefficient_names sp_in_terms=fixed_sp encoder=inputs"),
    "formula.Encoder": ("inputs", "types=columns evaluator=transforms"),
    "formula.Evaluator": ("transforms", "states=learned"),
    "formula.Name": ("name", ""),
    "formula.Parametric": ("parametric", ""),
    "formula.PlacedPenalty": ("model penalty", "columns=coefficients S=matrix"),
    "formula.Term": ("term", "columns=coefficients"),
    "formula.Variable": ("variable", ""),
    "inference.Goodness": ("goodness of fit", ""),
    "inference.Validation": ("cross validation", "indefinite=indefinite_folds"),
    "local.Curve": ("local curve", "floor=least_weight binned=sums level=mean wiggle=errors"),
    "local.Lo": ("local term", ""),
    "local.LocalGAM": (
        "local gam",
        "_predictor=model _shard=rows _history=history _smooth=smooth_table _test_df=test_df "
        "_facts=facts",
    ),
    "local.Predictor": ("local model", "beta=coefficients V=covariance"),
    "nei.Adjacency": ("adjacency matrix", ""),
    "nei.Adjacent": ("adjacent", ""),
    "nei.Auto": ("auto", "axes=columns"),
    "nei.Choice": ("automatic choice", "doubt=warning"),
    "nei.Duration": ("length of time", ""),
    "nei.Folds": ("folds", "_n=n _purpose=purpose"),
    "nei.Forecast": ("forecast", ""),
    "nei.Groups": ("groups", "names=columns"),
    "nei.KFold": ("kfold", ""),
    "nei.LeaveOneOut": ("leave one out", ""),
    "nei.MgcvList": ("mgcv list", ""),
    "nei.Nearest": ("nearest", "axes=columns"),
    "nei.Radius": ("radius", "axes=columns"),
    "nei.RowSets": ("row sets", "ptr=starts"),
    "nei.Union": ("union", ""),
    "nei.Window": ("window", ""),
    "results.GAM": ("gam", "_estimate=fit"),
    "results.Quantiles": ("quantiles", "_fits=fits"),
    "ridge.PenalizedFit": (
        "penalized fit",
        "_estimate=fit _reduction=equalities _labels=sp_labels _eta=predictor _linear=linear",
    ),
    "ridge.Reduction": ("equalities", "Z=null_space"),
    "smooths.ByLevel": ("by level", ""),
    "smooths.Correlation": ("correlation kernel", ""),
    "smooths.Factor": ("factor", ""),
    "smooths.Penalty": ("penalty", "S=matrix"),
    "smooths.Piecewise": ("piecewise polynomials", ""),
    "smooths.Polyharmonic": ("polyharmonic kernel", ""),
    "smooths.Products": ("products", ""),
    "smooths.Radial": (
        "radial functions",
        "delta=kernel_weights alpha=trend_weights places=known_points values=known_values",
    ),
    "smooths.Regions": ("regions", ""),
    "smooths.Renamed": ("renamed", ""),
    "smooths.Separated": ("separable tensor product", ""),
    "smooths.Shape": ("shape", "bend=curvature"),
    "smooths.Slope": ("slope", ""),
    "smooths.Smooth": (
        "smooth",
        "level=by_level basis=specification predictor=formula sp=fixed_sp",
    ),
    "smooths.Spherical": ("spherical kernel", ""),
    "smooths.Stretched": ("stretched kernel", "stretch=axis_scales"),
    "smooths.Tensor": ("tensor product", ""),
    "smooths.Written": ("own functions", ""),
    "storage.Described": ("own neighbourhoods", "names=columns"),
}
"""By class: the type that it becomes, and the fields whose keys have other names."""


def migrated(contents: Fields) -> Any:
    records: list[Any] = []

    def value(old: Any) -> Any:
        if isinstance(old, list):
            return [value(item) for item in old]
        if not isinstance(old, dict):
            return old
        ((tag, content),) = old.items()
        if tag == "record":
            return records[content]
        if tag == "array":
            return {"$array": content}
        if tag == "constant":
            purpose = {"$type": "purpose", "name": content.removeprefix("Purpose.")}
            return purpose if "Purpose" in content else content == "ConvergenceWarning"
        parts = value(content)
        if tag == "own":
            return {
                "$type": "own code",
                **dict(zip(["kind", "name", "details"], parts, strict=True)),
            }
        return parts if tag == "tuple" else {"$type": tag, "parts": parts}

    for record in contents["records"]:
        records.append(_record(record["class"], {k: value(v) for k, v in record["fields"].items()}))
    return value(contents["model"])


def _record(kind: str, fields: Fields) -> Fields:
    if kind == "formula.ColumnType":
        fields = fields | {"levels_from_doubles": True}
    if kind in _RENAMED:
        name, renamed = _RENAMED[kind]
        keys = dict(pair.split("=") for pair in renamed.split())
        return {"$type": name} | {keys.get(key, key): item for key, item in fields.items()}
    if kind == "fitting.Shard":
        return _rows(fields)
    if kind == "inference.Covariance":
        total, sampling = (
            {"$type": "dense covariance", "root": fields[key]} for key in ("root", "sampling_root")
        )
        return {"$type": "covariances", "total": total, "sampling": sampling}
    # The other classes were parts of these, which read their fields.
    return _estimate(fields) if kind == "inference.Estimate" else fields


def _rows(shard: Fields) -> Fields:
    sample = shard["sample"]
    return {
        "$type": "rows",
        "n": sample["table"]["n"],
        "variables": sample["table"]["columns"],
        **{key: sample[key] for key in ("complete", "index", "missing")},
        "response": shard["observed"]["y"],
        "weights": shard["observed"]["w"],
        "offset": shard["offset"],
        "folds": shard["neighbours"],
    }


def _estimate(old: Fields) -> Fields:
    model, optimum, posterior = old["model"], old["optimum"], old["posterior"]
    fit, at, data = optimum["fit"], optimum["fit"]["at"], model["data"]

    def dense(values: Any) -> Fields:
        return {"$type": "dense matrix", "values": values}

    return {
        "$type": "estimate",
        "design": model["design"],
        "family": model["family"],
        "sp": fit["sp"],
        "statistics": {
            **{key: posterior[key] for key in ("n", "scale", "scale_estimated")},
            **{key: optimum[key] for key in ("score", "iterations", "failure")},
            **{key: old.get(key) for key in ("goodness", "aic")},
            "criterion": old["criterion_name"],
            "met_undefined_score": optimum["met_undefined"],
            "cross_validation": old["validation"],
        },
        "warnings": old["doubts"],
        "arguments": {
            **{key: old[key] for key in ("method", "control")},
            **{key: model[key] for key in ("sp", "scale", "nei", "nei_given", "weights_column")},
            "memory": model["memory"],
            "nei_choice": model["choice"],
            "inequalities": model["constraints"],
        },
        "rows": data.get("glimpse", data),
        "coordinates": data.get("places", {}),
        "working": {
            "reparameterization": old["coordinates"],
            "coefficients": at["beta"],
            "family_parameters": at["theta"],
            "searched_parameters": optimum["theta"],
            "loss": at["value"],
            "gradient": at["gradient"],
            "hessian": dense(at["hessian"]),
            "dispersion": at["dispersion"],
            "penalty": dense(fit["S"]),
            "penalized_hessian": fit["H"],
            "converged": fit["converged"],
            "active_constraints": fit["active"],
            "information": dense(posterior["information"]),
            "precision": posterior["precision"],
            "covariances": old["covariances"],
            "correlated": {key: posterior[key] for key in ("M", "spent", "optimism")}
            if "M" in posterior
            else None,
        },
    }
