"""Repeats the model calls of mgcv's help pages, and counts those that agree with it.

    Rscript benchmarks/help_pages.R FOLDER && python benchmarks/help_pages.py FOLDER [PAGE ...]

A call agrees if its linear predictors differ from mgcv's by under 2% of their spread, in root mean
square. A call that a page repeats in a loop counts once.
"""

import json
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import gamncv
from gamncv.families.lookup import as_family

DEFAULTS = {"gam": "GCV.Cp", "bam": "fREML", "gamm": "ML"}
NUMBERS = {"NA": np.nan, "NaN": np.nan, "Inf": np.inf, "-Inf": -np.inf}


def value(x):
    if isinstance(x, dict) and "$levels" in x:
        codes = np.nan_to_num(value(x["codes"])).astype(int) - 1
        if x["dim"]:
            return np.array(x["$levels"], object)[codes].reshape(x["dim"], order="F")
        return pd.Categorical.from_codes(codes, x["$levels"], x["ordered"])
    if isinstance(x, dict) and "$matrix" in x:
        return value(x["$matrix"]).reshape(x["dim"], order="F")
    if isinstance(x, dict):
        return {key: value(item) for key, item in x.items()}
    if isinstance(x, list) and any(isinstance(item, list | dict) for item in x):
        return [value(item) for item in x]
    if isinstance(x, list):
        return np.array([NUMBERS.get(item, item) for item in x])
    return x


def port(record):
    """As a user would: the same text, with variables in the data or in `objects`."""
    variables, options = (value(record[key] or {}) for key in ("variables", "arguments"))
    sizes = Counter(
        len(x) for x in variables.values() if isinstance(x, np.ndarray | pd.Categorical)
    )
    n = next((size for size, _ in sizes.most_common() if size >= record["rows"]), record["rows"])
    data = {k: x for k, x in variables.items() if hasattr(x, "shape") and len(x) == n}
    objects = {k: x for k, x in variables.items() if k not in data and x is not None}
    options = {key.replace(".", "_"): x for key, x in options.items() if x is not None}
    for name, penalty in options.get("paraPen", {}).items():
        if isinstance(penalty, dict):
            named = {key: penalty.pop(key) for key in ("sp", "rank", "L") if key in penalty}
            options["paraPen"][name] = {"S": list(penalty.values()), **named}
    if isinstance(options.get("control"), dict):
        del options["control"]
    family = as_family(options.get("family", "gaussian"))
    method = options.pop("method", DEFAULTS[record["name"]])
    if not family.ordinary and method not in ("ML", "NCV", "QNCV"):
        method = "REML"  # as mgcv does unasked
    call = getattr(gamncv, record["name"])
    return call(list(record["formulas"]), data, method=method, objects=objects, **options)


def verdict(record):
    try:
        fit = port(record)
        # The predictors of gamm()$gam leave out the random effects.
        groups = [label for label in fit.sp.index if "|" in label and record["name"] == "gamm"]
        found = fit.predict(type="link", exclude=groups or None).dropna().to_numpy()
    except gamncv.GamError as error:
        return "refused", str(error)
    wanted = value(record["eta"])
    wanted, found = wanted[~np.isnan(wanted).any(axis=1)], found.reshape(len(found), -1)
    if found.shape != wanted.shape:
        return "differs", f"{found.shape} predictors against {wanted.shape}"
    if "offset" in record["arguments"] or fit.family.name == "gammals":  # see coming-from-mgcv.md
        offset = np.c_[record["arguments"].get("offset", np.zeros(len(found)))]
        found = found - offset - (fit.family.name == "gammals") * np.array([0, 7])[: found.shape[1]]
    gap = np.sqrt(np.mean((found - wanted) ** 2) / max(wanted.var(axis=0).mean(), 1e-12))
    note = f"by {gap:.3f}; edf {fit.edf:.2f} against {record['edf']:.2f}; score {fit.score:.6g}"
    return "agrees" if gap < 0.02 else "differs", f"{note} against {record['score']}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", gamncv.GamWarning)
    counts, seen = Counter(), set()
    for file in sorted(Path(sys.argv[1]).glob("*.json")):
        page = file.stem.rpartition("-")[0]
        if sys.argv[2:] and not {page, file.stem} & set(sys.argv[2:]):
            continue
        record = json.loads(file.read_text())
        if (page, record["call"]) in seen or record["eta"] is None:
            continue
        seen.add((page, record["call"]))
        kind, note = verdict(record)
        counts[kind] += 1
        if kind != "agrees" or sys.argv[2:]:
            print(f"{file.stem} {kind}: {note[:150]}", flush=True)
    print(dict(counts))
