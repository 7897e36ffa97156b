"""Whole warm gam() calls beside mgcv's, each on two cores. Needs R with mgcv.

python benchmarks/speed.py
"""

from cases import grid, series, smooths
from threadpoolctl import threadpool_limits
from timing import CORES, Case

from gamncv import nei


def main() -> None:
    base = Case([smooths("y")], series(), nei=nei.window(4))
    blocks = nei.radius(["x", "z"], 2.9)  # the 5 x 5 block around each point
    cases = {
        "Gaussian, window(4)": base,
        "Poisson, window(4)": base.but(formulas=[smooths("count")], family="poisson"),
        "60 x 60 grid, 5 x 5 blocks": Case(["y ~ s(x, z, k=150)"], grid(), nei=blocks),
    }
    print("| Case | gamncv | mgcv | Times faster | Our score | mgcv's |\n" + "|---" * 6 + "|")
    for name, case in cases.items():
        ours, peer = case.ours(), case.mgcv()
        times = f"{ours.seconds:.3f} s | {peer.seconds:.2f} s | {peer.seconds / ours.seconds:.0f}"
        print(f"| {name} | {times} | {ours.score:.3f} | {peer.score:.3f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(CORES):
        main()
