"""Do forecasts, kriging and the intervals of latent processes cover, and what do they cost?

Run as `python benchmarks/processes.py [study ...] [--designs word ...] [--replicates 1000]`, or
with `--scaling [--designs word ...] [--rows most]` for time and memory.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import fft
from scipy.signal import lfilter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import expit
from threadpoolctl import threadpool_limits

from gamncv import GAM, GamError, GamWarning, gam, gamm, nei

SLOPE = 0.3
HORIZONS = [1, 2, 5, 10, 30]
PAST, AHEAD = 450, max(HORIZONS)
GAPS = {"gap of 1": [100, 200, 350], "gap of 10": list(range(270, 280))}
DISTANCES = {"< 0.1": 0.1, "0.1-0.25": 0.25, "0.25-0.5": 0.5, "0.5-1": 1, "> 1": np.inf}
"""Upper ends of the distance from a new place to the nearest datum, in units of the range."""
Found = dict[tuple[str, str], float]
"""What one replicate found, by the row and the column of the table."""


@dataclass(frozen=True)
class Design:
    """A model and its truth. `std_dev` includes the nugget, and `nugget` is its share."""

    correlation: str | None
    """None asks for `nei.auto`."""
    family: str = "gaussian"
    std_dev: float = 1.0
    ar: tuple[float, ...] = (0.7,)
    ma: tuple[float, ...] = ()
    range: float | None = None
    """A field has a range, and its data lie in the unit square."""
    nugget: float = 0.0
    smooth: bool = False
    subjects: int = 0
    """A panel has subjects, who are seen 10 times."""
    between: float = 0.0
    """The standard deviation of the subjects' intercepts."""

    def fit(self, data: pd.DataFrame) -> GAM:
        formula = "y ~ x" + " + s(z)" * self.smooth + " + (1 | id)" * bool(self.between)
        if self.correlation is None:
            return gam(formula, data, self.family, nei=nei.auto("t"))
        return gamm(formula, data, self.family, self.correlation)

    def paths(self, rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
        """Stationary ARMA series of variance 1, end to end."""
        arma, burn = partial(lfilter, [1, *self.ma], [1, *np.negative(self.ar)]), 300
        spread = np.linalg.norm(arma(np.eye(1, burn)))
        return arma(rng.normal(size=(count, burn + steps)))[:, burn:].ravel() / spread

    def observe(self, rng: np.random.Generator, rows: dict, process: np.ndarray) -> pd.DataFrame:
        """`eta` is what `predict(process=True)` estimates, so it has no nugget."""
        n = len(process)
        x, z = rng.normal(size=n), rng.random(n)
        eta = SLOPE * x + self.smooth * np.sin(2 * np.pi * z)
        eta += self.std_dev * np.sqrt(1 - self.nugget) * process
        if self.between:
            eta += rng.normal(0, self.between, self.subjects)[rows["id"]]
        if self.family == "poisson":  # for a mean of 20
            eta += np.log(20) - (SLOPE**2 + self.std_dev**2) / 2
        y = eta + rng.normal(0, self.std_dev * np.sqrt(self.nugget), n)
        if self.family != "gaussian":
            y = rng.poisson(np.exp(y)) if self.family == "poisson" else rng.binomial(1, expit(y))
        return pd.DataFrame(rows | {"x": x, "z": z, "eta": eta, "y": y})

    def draw(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows to fit, and the rows to predict, whose `part` is a column of the table."""
        rng = np.random.default_rng(seed)
        data = (self.field if self.range else self.panel if self.subjects else self.series)(rng)
        held = data["part"].notna()
        return data[~held].drop(columns="part"), data[held]

    def series(self, rng: np.random.Generator) -> pd.DataFrame:
        t = np.arange(PAST + AHEAD)
        parts = {PAST + h - 1: f"{h} ahead" for h in range(1, AHEAD + 1)}
        parts |= {row: name for name, rows in GAPS.items() for row in rows}
        data = self.observe(rng, {"t": t}, self.paths(rng, 1, len(t)))
        return data.assign(part=data["t"].map(parts))

    def panel(self, rng: np.random.Generator, visits: int = 11) -> pd.DataFrame:
        subject, t = np.divmod(np.arange(self.subjects * visits), visits)
        data = self.observe(rng, {"id": subject, "t": t}, self.paths(rng, self.subjects, visits))
        return data.assign(part=data["t"].map({visits - 1: "next visit"}))

    def field(self, rng: np.random.Generator, known: int = 300, new: int = 100) -> pd.DataFrame:
        """Some new places lie beyond the data, since none among them is far from all."""
        at = np.r_[rng.random((known, 2)), rng.uniform(-0.2, 1.2, (new, 2))]
        root = np.linalg.cholesky(np.exp(-cdist(at, at) / self.range))
        rows = {"east": at[:, 0], "north": at[:, 1]}
        data = self.observe(rng, rows, root @ rng.normal(size=len(at)))
        nearest = KDTree(at[:known]).query(at[known:])[0] / self.range
        parts = np.array(list(DISTANCES))[np.searchsorted(list(DISTANCES.values()), nearest)]
        return data.assign(part=[None] * known + list(parts))


AR1, PANEL, FIELD = "corAR1(form=~t)", "corAR1(form=~t|id)", "corExp(form=~east+north)"
NOISY = Design("corAR1(form=~t, nugget=TRUE)", ar=(0.85,), nugget=0.3, smooth=True)
DESIGNS = {
    "Gaussian AR(1)": Design(AR1),
    "Gaussian ARMA(1,1)": Design("corARMA(form=~t, p=1, q=1)", ma=(0.4,)),
    "Gaussian AR(1), nugget, smooth": NOISY,
    "Gaussian AR(1), nugget, smooth, by nei.auto": replace(NOISY, correlation=None),
    "Poisson AR(1)": Design(AR1, "poisson", 0.4),
    "Gaussian panel": Design(PANEL, ar=(0.5,), subjects=50, between=1.0),
    "Binary panel": Design(PANEL, "binomial", 1.5, ar=(0.8,), subjects=60),
    "Gaussian field": Design("corExp(form=~east+north, nugget=TRUE)", range=0.12, nugget=0.2),
    "Poisson field": Design(FIELD, "poisson", 0.5, range=0.12),
}


def coverage(design: Design, seed: int, parts: list[str]) -> Found:
    """Intervals for counts are conservative, so that for the link is reported as well."""
    data, new = design.draw(seed)
    fit, new = design.fit(data), new[new["part"].isin(parts)]
    targets = {"new response": ("y", "response", "prediction")}
    if design.family != "gaussian":
        targets["link"] = ("eta", "link", "confidence")
    found = {}
    for row, (truth, scale, interval) in targets.items():
        ends = fit.predict(new, type=scale, process=True, interval=interval)
        held = new[truth].between(ends["lower"], ends["upper"]).groupby(new["part"]).mean()
        found |= {(row, part): held.get(part, np.nan) for part in parts}
    return found


def totals(design: Design, seed: int) -> Found:
    data, new = design.draw(seed)
    fit, new = design.fit(data), new[new["t"] >= PAST]
    found, rng = {}, np.random.default_rng([seed, 1])
    for column, uncertainty in {"with uncertainty": True, "without": False}.items():
        paths = fit.simulate(1000, new, seed=rng, process=True, uncertainty=uncertainty)
        lower, upper = paths.sum().quantile([0.025, 0.975])
        found["30-day total", column] = lower <= new["y"].sum() <= upper
    return found


def parameters(design: Design, seed: int) -> Found:
    fit = design.fit(design.draw(seed)[0])
    table = pd.concat([fit.correlation_parameters(), fit.confint()])
    truths = {
        "std_dev": ("std_dev", design.std_dev),
        "Phi or range": ("range", design.range) if design.range else ("Phi", design.ar[0]),
        "slope": ("x", SLOPE),
    }
    found = {}
    for column, (name, truth) in truths.items():
        found["covered", column] = table["lower"][name] <= truth <= table["upper"][name]
        found["estimate / truth", column] = table["estimate"][name] / truth
    return found


def checks(design: Design, seed: int) -> Found:
    """In the wrong model, the process is (1 - 0.5 B)(1 - 0.5 B^7) u = e."""
    truths = {"right model": design}
    if not (design.range or design.subjects):
        truths["weekly echo"] = replace(design, ar=(0.5, 0, 0, 0, 0, 0, 0.5, -0.25), ma=())
    return {
        ("check() objects", column): not design.fit(truth.draw(seed)[0]).check().ok
        for column, truth in truths.items()
    }


SERIES = [name for name, design in DESIGNS.items() if not (design.range or design.subjects)]
STUDIES: dict[str, tuple[Callable[[Design, int], Found], list[str]]] = {
    "forecasts": (partial(coverage, parts=[*(f"{h} ahead" for h in HORIZONS), *GAPS]), SERIES),
    "visits": (partial(coverage, parts=["next visit"]), ["Gaussian panel"]),
    "kriging": (partial(coverage, parts=list(DISTANCES)), ["Gaussian field", "Poisson field"]),
    "totals": (totals, SERIES),
    "parameters": (parameters, ["Poisson AR(1)", "Binary panel", "Poisson field"]),
    "checks": (checks, ["Gaussian AR(1)", "Poisson AR(1)", "Binary panel", "Poisson field"]),
}


def large_field(design: Design, rng: np.random.Generator, n: int) -> pd.DataFrame:
    """A quarter of the nodes of a grid, at random, with about 20 places to a square range.

    The field is exact, by circulant embedding in a torus of twice the width.
    """
    side, nodes_per_range = int(np.ceil(2 * np.sqrt(n))), 9
    width = fft.next_fast_len(2 * side + 10 * nodes_per_range, real=True)
    lag = np.minimum(np.arange(width), width - np.arange(width)) / nodes_per_range
    spectrum = fft.rfft2(np.exp(-np.hypot(lag[:, None], lag))).real
    assert spectrum.min() > 0
    grid = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.normal(size=(width, width))), (width,) * 2)
    i, j = np.divmod(rng.choice(side**2, n, replace=False), side)
    step = design.range / nodes_per_range
    return design.observe(rng, {"east": i * step, "north": j * step}, grid[i, j])


def large(design: Design, n: int) -> pd.DataFrame:
    rng = np.random.default_rng(n)
    if design.range:
        return large_field(design, rng, n)
    if design.subjects:
        return replace(design, subjects=n // 20).panel(rng, 20).drop(columns="part")
    return design.observe(rng, {"t": np.arange(n)}, design.paths(rng, 1, n))


SIZES = {
    "Poisson AR(1)": [20_000, 200_000],
    "Binary panel": [20_000, 200_000],
    "Poisson field": [5_000, 50_000],
    "Gaussian field": [20_000, 200_000, 1_000_000],
}


def cost(design: Design, data: pd.DataFrame) -> list[str]:
    """The first pass is on a few rows, and loads the compiled code."""
    for rows in data.head(1500), data:
        clock = [time.perf_counter()]
        fit = design.fit(rows)
        clock.append(time.perf_counter())
        str(fit.summary())
        clock.append(time.perf_counter())
        fit.predict(process=True)
        clock.append(time.perf_counter())
    estimates = fit.correlation_parameters()["estimate"]
    return [
        *(f"{seconds:.1f} s" for seconds in [*np.diff(clock), clock[-1] - clock[0]]),
        f"{1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9:.2f} GB",
        ", ".join(f"{name} {value:.3f}" for name, value in estimates.items()),
    ]


def quiet() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", GamWarning)


def attempt(replicate: Callable[[Design, int], Found], design: Design, seed: int) -> Found:
    """A fit that is refused finds nothing, and the table counts those."""
    try:
        return replicate(design, seed)
    except GamError:
        if seed == 0:  # more likely a fault of the design than of the data
            raise
        return {}


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    print_row(*columns)
    print("|---" * len(columns) + "|")


def study(name: str, designs: list[str], replicates: int) -> None:
    replicate, offered = STUDIES[name]
    columns: list[str] = []
    with ProcessPoolExecutor(2, initializer=quiet) as pool:
        for label in (label for label in offered if label in designs):
            start, one = time.perf_counter(), partial(attempt, replicate, DESIGNS[label])
            found = list(pool.map(one, range(replicates), chunksize=10))
            seconds, means = time.perf_counter() - start, pd.DataFrame(found).astype(float).mean()
            if not columns:
                columns = list(dict.fromkeys(column for _, column in found[0]))
                title = f"{name}, {replicates} replicates"
                print_head(title, "Design", "Of", *columns, "Refused", "Time")
            shown = {key: f"{value:.3f}" for key, value in means.items()}
            for row in dict.fromkeys(row for row, _ in shown):
                cells = (shown.get((row, column), "") for column in columns)
                print_row(label, row, *cells, found.count({}), f"{seconds:.0f} s")


def in_new_process(function: Callable, *arguments: object) -> object:
    with ProcessPoolExecutor(1, get_context("spawn"), quiet) as pool:
        return pool.submit(function, *arguments).result()


def scaling(designs: list[str], most: float) -> None:
    """A child inherits its parent's peak memory, so the data are drawn in another process."""
    steps = "Fit", "Summary", "Predict", "Total", "Peak memory", "Estimates"
    print_head("scaling", "Design", "Rows", *steps)
    for label, sizes in SIZES.items():
        for n in (n for n in sizes if label in designs and n <= most):
            design = DESIGNS[label]
            try:
                cells = in_new_process(cost, design, in_new_process(large, design, n))
            except (BrokenProcessPool, MemoryError):
                cells = [""] * (len(steps) - 1) + ["the process died or ran out of memory"]
            print_row(label, f"{n:,}", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=", ".join(STUDIES))
    parser.add_argument("--designs", nargs="+", default=[""], help="parts of names, as Poisson")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--scaling", action="store_true", help="time large fits instead")
    parser.add_argument("--rows", type=float, default=np.inf, help="the largest of those to run")
    asked = parser.parse_args()
    chosen = [name for name in DESIGNS if any(w.lower() in name.lower() for w in asked.designs)]
    if not chosen or set(asked.studies) - set(STUDIES):
        parser.error(f"The studies are {list(STUDIES)}, and the designs {list(DESIGNS)}.")
    if asked.scaling:
        scaling(chosen, asked.rows)
    else:
        for name in asked.studies or STUDIES:
            study(name, chosen, asked.replicates)
