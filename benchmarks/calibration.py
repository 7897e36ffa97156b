"""Print the tables of docs/calibration.md. Replicate r has seed r.

python benchmarks/calibration.py [--replicates N] [table1 table2 others tests bases mgcv]

The part called mgcv needs R. It takes a fifth of the replicates at n = 1000 and a 25th on grids.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from replay import Replay
from scipy.special import ndtri
from simulations import FAMILIES, bumps, curve, errors, irregular, panel, surface
from threadpoolctl import threadpool_limits
from timing import dropped_by_row, run_r

from gamncv import gam, nei
from gamncv.nei import Neighbourhood

METHODS = "NCV", "REML", "GCV"
PAPER_1 = """
.923 .902 .909 .943 .937 .926 .938 .925 .929 .957 .949 .950
.643 .741 .676 .695 .709 .733 .470 .773 .562 .617 .752 .679
.610 .748 .635 .666 .693 .706 .453 .774 .533 .593 .734 .649
.085 .130 .103 .024 .036 .030 .068 .105 .080 .019 .030 .022
.159 .237 .174 .046 .077 .058 .194 .191 .190 .046 .060 .051
.241 .629 .268 .072 .124 .085 .223 .599 .248 .061 .098 .070"""
PAPER_2 = """
.939 .962 .934 .950 .952 .948
.321 .827 .671 .467 .763 .672
.319 .826 .653 .459 .749 .651
.040 .064 .037 .012 .021 .013
.111 .093 .091 .063 .061 .056
.114 .116 .110 .068 .082 .069"""
"""Wood's coverages and then mean squared errors: a line for each method, a column for each cell."""


@dataclass(frozen=True)
class Cell:
    name: str
    data: Callable[[int], pd.DataFrame]
    family: str = "gaussian"
    formula: str = "y ~ s(x, k=40)"
    nei: Neighbourhood = nei.window(4)

    def measure(self, method: str, replicates: int) -> np.ndarray:
        """Each replicate's coverage, mean squared error and mean standard error, for eta."""
        first, found = self.data(0), []
        model = Replay(self.formula, first, FAMILIES[self.family], self.nei)
        for seed in range(replicates):
            eta, se = model.predictor(self.data(seed)["y"], method)
            found.append(accuracy(eta - first["f"].to_numpy(), se))
        return np.array(found)

    def measure_mgcv(self, replicates: int) -> np.ndarray:
        data, found = self.data(0), []
        responses = pd.DataFrame({f"y{seed}": self.data(seed)["y"] for seed in range(replicates)})
        with tempfile.TemporaryDirectory() as folder:
            table, folds = Path(folder, "data.csv"), Path(folder, "folds.txt")
            data.join(responses).to_csv(table, index=False)
            folds.write_text(dropped_by_row(self.nei, data))
            options = FAMILIES[self.family], self.formula, replicates
            fits = np.reshape(run_r("calibration.R", 1, table, folds, *options), (replicates, -1))
        model = Replay(self.formula, data, FAMILIES[self.family], self.nei)
        for seed, (sp, *eta) in enumerate(fits):
            se = model.mgcv_errors(responses[f"y{seed}"].to_numpy(), sp)
            found.append(accuracy(eta - data["f"].to_numpy(), se))
        return np.array(found)


TABLE_1 = [
    Cell(f"{process}, {n}, {family}", partial(curve, n=n, process=process, family=family), family)
    for process, n, family in product(["AR", "MA"], [250, 1000], FAMILIES)
]
TABLE_2 = [
    Cell(
        f"{side} x {side}, {family}",
        partial(surface, side=side, family=family),
        family,
        f"y ~ s(x, z, k={k})",
        nei.radius(["x", "z"], 2.9),
    )
    for (side, k), family in product([(18, 100), (36, 150)], FAMILIES)
]
OTHERS = [
    Cell("Another curve, AR, 250", partial(curve, n=250, truth=bumps)),
    Cell("Another curve, MA, 1000", partial(curve, process="MA", truth=bumps)),
    Cell("Irregular times, 500", irregular, nei=nei.radius("x", 0.01)),
    Cell("Panel of 10 x 100, MA", panel, nei=nei.window(4, by="unit")),
    Cell(
        "30 clusters of 20",
        partial(panel, units=30, n=20, shared=0.5),
        formula="y ~ s(x, k=15)",
        nei=nei.groups("unit"),
    ),
    Cell("Independent, 250", partial(curve, n=250, process="independent")),
    Cell("Independent, 1000", partial(curve, process="independent")),
    Cell("The same, one left out", partial(curve, process="independent"), nei=nei.window(0)),
]


def accuracy(error: np.ndarray, se: np.ndarray) -> tuple[float, float, float]:
    return np.mean(np.abs(error) < ndtri(0.975) * se), np.mean(error**2), np.mean(se)


def mean(values: np.ndarray, digits: int = 3) -> str:
    """With its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ± {values.std() / np.sqrt(len(values)):.{digits}f}"


def ratio(a: np.ndarray, b: np.ndarray) -> str:
    """Of paired means, with its standard error by the delta method."""
    r = a.mean() / b.mean()
    return mean(r + (a - r * b) / b.mean())


def paper_table(cells: list[Cell], paper: str, replicates: int) -> Iterator[list[str]]:
    yield ["Cell", *(f"{m} {what}" for what in ("coverage", "MSE") for m in METHODS)]
    for cell, theirs in zip(cells, np.reshape(paper.split(), (6, -1)).T, strict=True):
        found = [cell.measure(method, replicates) for method in METHODS]
        ours = [mean(values[:, j]) for j in (0, 1) for values in found]
        yield [cell.name, *(f"{a} ({b})" for a, b in zip(ours, theirs, strict=True))]


def others(replicates: int) -> Iterator[list[str]]:
    yield ["Gaussian data", "nei", "NCV coverage"]
    for cell in OTHERS:
        yield [cell.name, f"`{cell.nei!r}`", mean(cell.measure("NCV", replicates)[:, 0])]


def tests(replicates: int) -> Iterator[list[str]]:
    yield ["Unrelated covariate", "NCV rejects", "REML rejects"]
    for name, process in {"MA": "MA", "AR(0.9)": 0.9}.items():
        p = np.empty((replicates, 2))
        for seed in range(replicates):
            z = errors(np.random.default_rng([seed, 1]), 1000, process)[0]
            data = curve(seed, process="MA").assign(z=z)
            for j, options in enumerate([{"nei": nei.window(4)}, {"method": "REML"}]):
                fit = gam("y ~ s(x, k=40) + s(z)", data, **options)
                p[seed, j] = fit.summary().smooth.loc["s(z)", "p_value"]
        yield [name, *map(mean, p.T < 0.05)]


def bases(replicates: int) -> Iterator[list[str]]:
    names = "tp", "cr", "ps"
    yield ["NCV's MSE", *names, "Paper"]
    for cell, paper in zip(TABLE_1[::3], PAPER_1.split()[36:48:3], strict=True):
        cells = (replace(cell, formula=f"y ~ s(x, k=40, bs='{bs}')") for bs in names)
        yield [cell.name, *(mean(c.measure("NCV", replicates)[:, 1], 4) for c in cells), paper]


def mgcv(replicates: int) -> Iterator[list[str]]:
    yield ["Cell", "Coverage, ours", "mgcv's", "MSE, ours over mgcv's", "Width, ours over mgcv's"]
    for cell in TABLE_1 + TABLE_2:
        share = 25 if cell in TABLE_2 else 1 if len(cell.data(0)) == 250 else 5
        count = max(replicates // share, 2)
        ours, theirs = cell.measure("NCV", count).T, cell.measure_mgcv(count).T
        yield [cell.name, mean(ours[0]), mean(theirs[0]), *map(ratio, ours[1:], theirs[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    parts = {
        "table1": partial(paper_table, TABLE_1, PAPER_1),
        "table2": partial(paper_table, TABLE_2, PAPER_2),
        **{part.__name__: part for part in (others, tests, bases, mgcv)},
    }
    for name in arguments.parts or parts:
        for j, row in enumerate(parts[name](arguments.replicates)):
            print("\n" * (j == 0) + f"| {' | '.join(row)} |", flush=True)
            if j == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
