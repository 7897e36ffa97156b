"""Time gam_many() beside a plain loop of gam(), on daily loads with a forecaster's formula.

Each timing is the first call in a fresh process, so it includes the start of any workers. Both
ways keep all their fits, which take about 3 MB each if they share nothing. The ratio of CPU
times counts the workers too, so on a busy machine it still shows what sharing gains and what the
workers cost. For example:

    python benchmarks/many_models.py
    python benchmarks/many_models.py --models 100 --cases shared lagged --methods NCV
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

RIGHT = "~ day + holiday + s(temp) + s(smoothed) + s(season, bs='cc', k=20) + s(t, k=6) + s(price)"
CASES = {
    "own": "series with their own weather",
    "lagged": "series with one weather, and their own lagged load",
    "shared": "series with the same covariates",
    "responses": "responses with the same covariates",
}
METHODS = ["REML", "NCV"]


def covariates(n, random):
    t = np.arange(n)
    season = t / 365.25 % 1
    noise = pd.Series(random.normal(size=n)).ewm(alpha=0.3).mean()
    temp = 11 - 7 * np.cos(2 * np.pi * season) + 6 * noise
    return pd.DataFrame(
        {
            "day": np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])[t % 7],
            "holiday": (t % 61 == 0).astype(float),
            "temp": temp,
            "smoothed": temp.ewm(alpha=0.05).mean(),
            "season": season,
            "t": t,
            "price": random.gamma(9, size=n),
        }
    )


def load(x, random):
    heating = np.logaddexp(0, 14 - x.temp) * random.uniform(0.5, 1.5) - 0.3 * x.smoothed
    calendar = 2 * np.cos(4 * np.pi * x.season) - 4 * x.day.isin(["Sat", "Sun"]) - 3 * x.holiday
    noise = np.convolve(random.normal(size=len(x) + 2), [1, 0.6, 0.3], "valid")
    return 50 + heating + calendar - 2 * x.t / len(x) - np.log(x.price) + noise


def data_for(case, models, n):
    random = np.random.default_rng(0)
    common = covariates(n, random)
    if case == "responses":
        return common.join(pd.DataFrame({f"y{j}": load(common, random) for j in range(models)}))
    parts = []
    for j in range(models):
        x = covariates(n, random) if case == "own" else common
        parts.append(x.assign(y=(y := load(x, random)), series=j))
        if case == "lagged":
            parts[-1]["price"] = y.shift(1)
    return pd.concat(parts, ignore_index=True)


def once(way, case, method, models, n, workers):
    from gamncv import gam, gam_many, nei

    data, names = data_for(case, models, n), [f"y{j}" for j in range(models)]
    options = {"method": method, "nei": nei.window(7) if method == "NCV" else None}
    warnings.simplefilter("ignore")
    started, cpu = time.perf_counter(), sum(os.times()[:4])
    if way == "loop" and case == "responses":
        # Each gets only its own columns, so that the others cost the loop nothing.
        read = list(data.columns[:-models])
        fits = [gam(f"{y} {RIGHT}", data[[*read, y]], **options) for y in names]
    elif way == "loop":
        fits = [gam(f"y {RIGHT}", rows, **options) for _, rows in data.groupby("series")]
    elif case == "responses":
        fits = gam_many(RIGHT, data, responses=names, workers=workers, **options).values()
    else:
        fits = gam_many(f"y {RIGHT}", data, by="series", workers=workers, **options).values()
    seconds, cpu = time.perf_counter() - started, sum(os.times()[:4]) - cpu
    return {"seconds": seconds, "cpu": cpu, "edf": [fit.edf for fit in fits]}


def in_fresh_process(*arguments):
    command = [sys.executable, __file__, "--once", json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000, help="of each series")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["own", "responses"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--workers", type=int, help="by default one for each core")
    parser.add_argument("--once", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.once:
        print(json.dumps(once(*json.loads(given.once))))
        return
    in_fresh_process("loop", "own", "NCV", 1, given.rows, 1)  # so that Numba's cache is filled
    print("| Models | Method | Loop (s) | gam_many (s) | Ratio | Ratio of CPU | Gap in edf |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for case in given.cases:
        for method in given.methods:
            settings = case, method, given.models, given.rows, given.workers
            loop, many = (in_fresh_process(way, *settings) for way in ("loop", "many"))
            gap = np.abs(np.subtract(loop["edf"], many["edf"])).max()
            print(
                f"| {given.models:,} {CASES[case]} | {method} | {loop['seconds']:.1f} "
                f"| {many['seconds']:.1f} | {loop['seconds'] / many['seconds']:.2f} "
                f"| {loop['cpu'] / many['cpu']:.2f} | {gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
