"""Print the table of docs/performance.md. It needs R with mgcv, and gamrs from PyPI.

python benchmarks/speed.py [--swer swer.csv] [PART ...]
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
    arguments = parser.parse_args()
    parts = {
        "ncv": partial(peers.ncv, arguments.swer),
        "reml": peers.reml,
        "scaling": scaling.rows,
        "startup": startup.rows,
        "long": shapes.long,
        "adaptive": shapes.adaptive,
        "groups": large.groups,
        "lme4": large.real,
    }
    print("| Case | Against | gamncv | Other | Ratio | Note |\n" + "|---" * 6 + "|")
    for name in arguments.parts or parts:
        for row in parts[name]():
            print(row, flush=True)


if __name__ == "__main__":
    with threadpool_limits(CORES):
        main()
