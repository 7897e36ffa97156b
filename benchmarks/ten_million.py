"""Fit the base case from Parquet on a local Dask cluster, in 4 GB of memory all told.

    python benchmarks/ten_million.py [rows]

Dask restarts a worker that passes its limit. Nothing stops the client, so its peak is printed.
"""

import itertools
import sys
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import dask
import dask.dataframe as dd
import psutil
from cases import series, smooths
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits
from timing import repeated

from gamncv import gam, nei
from gamncv.cluster.workers import RemoteParts, task_name

CAP, CLIENT, WORKERS = 4e9, 0.5e9, 2
PARTITION_ROWS = 250_000


def write(n: int, folder: Path) -> None:
    data = series(n)[["x0", "x1", "x2", "x3", "y"]]
    for j, start in enumerate(range(0, n, PARTITION_ROWS)):
        data.iloc[start : start + PARTITION_ROWS].to_parquet(folder / f"{j:05}.parquet")


class Peak(threading.Thread):
    """Resident memory of this process, and with all its children, sampled ten times a second."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.client = self.total = 0

    def run(self) -> None:
        me, children = psutil.Process(), []
        for look in itertools.count():
            with suppress(psutil.NoSuchProcess):
                if look % 20 == 0:  # finding them takes time from the fit
                    children = me.children(recursive=True)
                sizes = [each.memory_info().rss for each in (me, *children)]
                self.client, self.total = max(self.client, sizes[0]), max(self.total, sum(sizes))
            time.sleep(0.1)


def record_passes() -> dict[str, list[float]]:
    """From now on, the seconds that each pass over the partitions takes, by its function."""
    passes = defaultdict(list)

    def timed(method):
        def run(parts, function, *args):
            start = time.perf_counter()
            result = method(parts, function, *args)
            passes[task_name(function, args)].append(time.perf_counter() - start)
            return result

        return run

    RemoteParts.each, RemoteParts.derive = timed(RemoteParts.each), timed(RemoteParts.derive)
    return passes


def in_memory() -> float:
    """Seconds for a million rows, on as many cores."""
    data = series(1_000_000)
    with threadpool_limits(WORKERS):
        return min(repeated(lambda: gam(smooths("y"), data, nei=nei.window(4)))[0])


def main(n: int, folder: Path) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as other:  # whose memory is not the fit's
        other.submit(write, n, folder).result()
        million = other.submit(in_memory).result()
    peak, passes = Peak(), record_passes()
    peak.start()
    key = "distributed.nanny.pre-spawn-environ.MALLOC_"
    dask.config.set({f"{key}TRIM_THRESHOLD_": 2**24, f"{key}MMAP_THRESHOLD_": 2**22})
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=int((CAP - CLIENT) / WORKERS),
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        workers, start = set(client.nthreads()), time.perf_counter()
        fit = gam(smooths("y"), dd.read_parquet(folder), nei=nei.window(4))
        seconds, lost = time.perf_counter() - start, len(workers - set(client.nthreads()))

    print(f"{fit.n:,} rows, {len(fit.coef)} coefficients, edf {fit.edf:.2f}", end=", ")
    print("converged" if fit.converged else "not converged")
    print(f"{seconds:.1f} s on {WORKERS} workers of one thread, {lost} of them restarted")
    print(f"{seconds / n * 1e6 / million:.2f} times the cost per row of a million in memory")
    print(f"peak memory {peak.total / 1e9:.2f} GB, and of the client {peak.client / 1e9:.2f} GB")
    print(f"{sum(map(len, passes.values()))} passes:")
    for name, times in sorted(passes.items(), key=lambda item: -sum(item[1])):
        print(f"  {name:20} {len(times):3} {sum(times):8.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000, Path(temporary))
