"""Print the tables of docs/performance.md. It needs R with mgcv and lme4, gamrs and gpboost.

python benchmarks/speed.py [--swer swer.csv] [--ukload ukload.csv] [PART ...]
"""

import argparse
from functools import partial

import large
import peers
import scaling
import shapes
import startup
from threadpoolctl import threadpool_limits
from timing import CORES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="such as ncv, long or groups; by default, all")
    parser.add_argument("--swer", help="the Swiss rainfall data of R's gamair package, as CSV")
    parser.add_argument("--ukload", help="the UKload data of R's qgam package, as CSV")
    arguments = parser.parse_args()
    parts = {
        "daily": partial(peers.daily, arguments.ukload),
        "ncv": partial(peers.ncv, arguments.swer),
        "reml": peers.reml,
        "adaptive": shapes.adaptive,
        "long": shapes.long,
        "scaling": scaling.rows,
        "groups": large.groups,
        "crossed": large.widely_crossed,
        "lme4": large.real,
        "evaluations": scaling.evaluations,
        "startup": startup.rows,
    }
    print("Case, peer, then our time, theirs and our speed: at the first call, and at the best.")
    for name in arguments.parts or parts:
        for row in parts[name]():
            print(row, flush=True)


if __name__ == "__main__":
    with threadpool_limits(CORES):
        main()
