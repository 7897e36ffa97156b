"""Many independent tasks, in batches on a cluster's workers."""

import io
import pickle
import queue
import uuid
from collections import deque
from contextlib import suppress
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker

from gamncv.cluster.workers import POLL, sent_in_pieces
from gamncv.errors import FitError
from gamncv.parallel import Work, dump_results, load_results
from gamncv.runtime import report_stage, serial_blas

MOST_TASKS = 50
"""In a batch. Each batch learns the shared bases again, and with so many that hardly counts."""

KILLED = (
    "The workers that were fitting this model kept dying, probably for lack of memory. Give each "
    "worker more, or fit it alone with gam()."
)


def share_out(work: Work, client: Client) -> None:
    """Finish every task. Only a few batches are out at a time, since each holds its rows."""
    job = sent_in_pieces(client, cloudpickle.dumps(work.job))
    waiting, alone = deque(range(work.count)), deque[int]()
    running: dict[Any, list[int]] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while waiting or alone or running:
            if client.status != "running":
                lost = FitError("The Dask client closed before this model was fitted. Fit again.")
                for number in *waiting, *alone, *(n for batch in running.values() for n in batch):
                    work.finish(number, lost)
                return
            threads = max(sum(client.nthreads().values()), 1)
            # Dask blames every task that a dead worker had, so a suspect runs with no other.
            while len(running) < 2 * threads if waiting else alone and not running:
                size = min(-(-len(waiting) // (2 * threads)), MOST_TASKS)
                batch = [waiting.popleft() for _ in range(size)] or [alone.popleft()]
                tasks = sent_in_pieces(client, cloudpickle.dumps([*map(work.task, batch)]))
                future = client.submit(_run_batch, job, tasks, key=f"gamncv-fit-{uuid.uuid4().hex}")
                running[future] = batch
                future.add_done_callback(ended.put)
            with suppress(queue.Empty):
                future = ended.get(timeout=POLL)
                alone += _collect(work, running.pop(future), future)
            work.check()
            report_stage("fitting")
    finally:
        with suppress(Exception):  # a client that has closed has nothing to cancel
            client.cancel(list(running))


def _collect(work: Work, batch: list[int], future: Any) -> list[int]:
    """Returns the tasks to try again one by one, since any of them may have killed a worker."""
    try:
        results = load_results(work.job, io.BytesIO(future.result()))
    except KilledWorker:
        if len(batch) > 1:
            return batch
        results = [FitError(KILLED)]
    except Exception as error:  # the cluster's, since a task reports its own as its result
        cause = (
            f"The cluster could not return this model ({type(error).__name__}: {error}). Check "
            "that it is running, and that its workers have the same packages as this process."
        )
        results = [FitError(cause)] * len(batch)
    for number, result in zip(batch, results, strict=True):
        work.finish(number, result)
    return []


def _run_batch(sent_job: bytes, tasks: bytes) -> bytes:
    with serial_blas.held():  # Dask gives a task one core
        job = pickle.loads(sent_job)
        dump_results(job, [job(task) for task in pickle.loads(tasks)], buffer := io.BytesIO())
    return buffer.getvalue()
