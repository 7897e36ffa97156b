"""Many independent tasks, shared between this process and others that it starts for them.

This process takes one task at a time. Once the rest look long enough to repay a start, a thread
for each further core starts a worker and hands it batches. Each worker has an executor of its own,
so one that dies takes only its own batches with it.
"""

import gc
import io
import itertools
import pickle
import signal
import tempfile
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

from gamncv.errors import FitError, warn
from gamncv.runtime import report_stage, serial_blas


class Job(Protocol):
    """What is the same for all the tasks. A process keeps its copy from one batch to the next."""

    @property
    def own_code(self) -> Sequence[Any]:
        """The user's objects. Results that refer to them get the originals back, not copies."""

    def __call__(self, task: Any) -> Any: ...


@dataclass(frozen=True)
class Work:
    job: Job
    count: int
    task: Callable[[int], Any]
    """Tasks are made as they are needed, since each holds a copy of some rows."""
    finish: Callable[[int, Any], None]
    """Takes the number of a task and its result, or a FitError if it killed its process. It is
    called from several threads."""
    check: Callable[[], None]
    """Raises if there is no use in going on. It is called from the caller's thread."""


DIED = (
    "The process that was fitting this model died twice, probably for lack of memory. Use fewer "
    "workers, or fit it alone with gam()."
)


def dump_results(job: Job, results: Any, file: Any) -> None:
    """In one pickle, so that what several results share is sent once and stays shared."""
    import cloudpickle

    numbers = {id(value): j for j, value in enumerate(job.own_code)}

    class ByReference(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return numbers.get(id(value))

    (ByReference if numbers else cloudpickle.Pickler)(file, pickle.HIGHEST_PROTOCOL).dump(results)


def load_results(job: Job, file: Any) -> Any:
    class ByReference(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return job.own_code[number]

    return ByReference(file).load()


START = 2.0
"""About the seconds that a worker takes to start and import the package."""
WARM_UP = 0.5
"""Seconds of the first task that may have gone on loading compiled code."""
BATCH = 0.5
"""Seconds of work in a batch: enough to hide its transit, and little to wait for at the end."""
POLL = 0.05
IDLE = 30
"""Seconds after which a worker leaves by itself, as it must if this process was killed."""
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def share_out(work: Work, workers: int | None) -> None:
    """Finish every task, in at most so many processes. By default there is one for each core."""
    queue = _Queue(work.count)
    if workers == 1 or work.count == 1:
        _take_part(work, queue)
        return
    manager = threading.Thread(target=_manage, args=(work, queue, workers), name="gamncv-workers")
    # This must come first: threadpoolctl's search for BLAS deadlocks with a thread that imports.
    with serial_blas.held():
        manager.start()
        try:
            _take_part(work, queue)
        finally:
            queue.finished.set()
            manager.join()
    if queue.trouble:
        warn(
            f"Other processes could not take their share of the models ({queue.trouble}), so this "
            "one fitted them. Mend that, or give workers=1."
        )


class _Queue:
    """The tasks that nobody has taken, and how long they will last."""

    def __init__(self, count: int) -> None:
        self.waiting, self.unfinished = deque(range(count)), count
        self.lock, self.finished = threading.Lock(), threading.Event()
        self.started = time.monotonic()
        self.first: float | None = None
        self.timed, self.seconds = 0, 0.0
        self.processes = 1
        self.trouble: str | None = None

    def take(self, most: int) -> list[int]:
        with self.lock:
            return [self.waiting.popleft() for _ in range(min(most, len(self.waiting)))]

    def batch(self, ahead: bool) -> list[int]:
        """Batches shrink towards the end, and the last tasks wait for whoever is free first."""
        share = len(self.waiting) // (3 * self.processes)
        if ahead and not share:
            return []
        return self.take(max(min(share, int(BATCH / max(self.each, 1e-3))), 1))

    def put_back(self, numbers: Sequence[int]) -> None:
        with self.lock:
            self.waiting.extend(numbers)

    def done(self, count: int, seconds: float | None = None) -> None:
        with self.lock:
            if seconds is not None and self.first is None:
                self.first = seconds
            elif seconds is not None:
                self.timed, self.seconds = self.timed + count, self.seconds + seconds
            self.unfinished -= count
            if not self.unfinished:
                self.finished.set()

    @property
    def each(self) -> float:
        """The seconds of a task. The first counts only until there is another to go by."""
        if self.timed:
            return self.seconds / self.timed
        return max((self.first or time.monotonic() - self.started) - WARM_UP, 0)

    def repays_another(self) -> bool:
        left = len(self.waiting)
        return left >= self.processes and left * self.each >= START * self.processes


def _take_part(work: Work, queue: _Queue) -> None:
    """Until every task is finished, by whichever process."""
    while not queue.finished.is_set():
        if numbers := queue.take(1):
            started = time.monotonic()
            work.finish(numbers[0], work.job(work.task(numbers[0])))
            queue.done(1, time.monotonic() - started)
        else:
            queue.finished.wait(POLL)
        work.check()
        report_stage("fitting")


def _manage(work: Work, queue: _Queue, workers: int | None) -> None:
    """Add workers for as long as each would find work left once it had started."""
    while not queue.repays_another():
        if queue.finished.wait(POLL):
            return
    threads: list[threading.Thread] = []
    try:
        import cloudpickle
        import joblib

        job, workers = cloudpickle.dumps(work.job), workers or joblib.cpu_count()
        with tempfile.TemporaryDirectory(prefix="gamncv-", ignore_cleanup_errors=True) as folder:
            try:
                while queue.processes < workers and not queue.finished.is_set():
                    if queue.repays_another():
                        thread = threading.Thread(target=_Worker(work, queue, job, folder).serve)
                        thread.start()
                        threads.append(thread)
                        queue.processes += 1
                    else:
                        queue.finished.wait(POLL)
            finally:
                for thread in threads:
                    thread.join()
    except Exception as error:  # whatever the user's objects raise on being pickled
        queue.trouble = _described(error)


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]


class _Stopped(Exception):
    """All the tasks are done, or the user has interrupted them."""


class _Worker:
    """Another process, as the thread that serves it sees it."""

    def __init__(self, work: Work, queue: _Queue, job: bytes, folder: str) -> None:
        self.work, self.queue, self.job, self.folder = work, queue, job, folder
        self.executor: Any = None
        self.batches: deque[list[int]] = deque()
        """Those that it has taken and not finished."""
        self.suspects: deque[int] = deque()
        """Tasks that a dead process had, to be tried alone. They must not kill this one too."""

    def serve(self) -> None:
        try:
            while self.suspects or self.queue.waiting:
                self._start()
                try:
                    self._try_suspects()
                    self._run_batches()
                except BrokenExecutor:
                    self.suspects.extend(itertools.chain(*self.batches))
                    self.batches.clear()
                self._stop()
        except _Stopped:
            pass
        except BaseException as error:  # it must not leave tasks for which the caller would wait
            self.queue.trouble = _described(error)
            self.queue.put_back([*itertools.chain(*self.batches)])
            while self.suspects:
                self._lose(self.suspects.popleft())
        finally:
            self._stop()

    def _start(self) -> None:
        self.executor = new_executor()
        self._await(self.executor.submit(_get_ready, self.job))

    def _stop(self) -> None:
        if self.executor is not None:
            self.executor.shutdown(kill_workers=True)
        self.executor = None

    def _try_suspects(self) -> None:
        while self.suspects:
            try:
                self._collect([self.suspects[0]], self._submit([self.suspects[0]]))
            except BrokenExecutor:
                self._lose(self.suspects.popleft())
                raise
            self.suspects.popleft()

    def _run_batches(self) -> None:
        """The next batch is sent ahead, so that the process never waits for this thread."""
        futures: deque[Future[Any]] = deque()
        while True:
            while len(futures) < 2 and (batch := self.queue.batch(ahead=bool(futures))):
                self.batches.append(batch)
                futures.append(self._submit(batch))
            if not futures:
                return
            self._collect(self.batches[0], futures.popleft())
            self.batches.popleft()

    def _submit(self, batch: list[int]) -> "Future[Any]":
        import cloudpickle

        tasks = cloudpickle.dumps([self.work.task(number) for number in batch])
        return self.executor.submit(_run_batch, self.job, tasks, self.folder)

    def _collect(self, batch: list[int], future: "Future[Any]") -> None:
        sent = self._await(future)
        with io.BytesIO(sent) if isinstance(sent, bytes) else sent.open("rb") as file:
            results = load_results(self.work.job, file)
        if isinstance(sent, Path):
            sent.unlink()
        for number, result in zip(batch, results, strict=True):
            self.work.finish(number, result)
        self.queue.done(len(batch))

    def _lose(self, number: int) -> None:
        self.work.finish(number, FitError(DIED))
        self.queue.done(1)

    def _await(self, future: "Future[Any]") -> Any:
        while not wait([future], POLL).done:
            if self.queue.finished.is_set():
                raise _Stopped
        return future.result()


def new_executor() -> Any:
    """loky starts a fresh interpreter on every system, and does not run the user's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    # Ctrl-C reaches every process of the terminal, and the caller is the one to answer it.
    ignore = signal.SIGINT, signal.SIG_IGN
    return ProcessPoolExecutor(
        1, timeout=IDLE, initializer=signal.signal, initargs=ignore, env=ONE_THREAD
    )


@lru_cache(1)
def _unpacked(sent: bytes) -> Job:
    """Every batch brings the job, since loky replaces a process whose memory has grown a lot."""
    job = pickle.loads(sent)
    gc.freeze()  # so that no collection, such as loky's in every second, walks through the modules
    return job


def _get_ready(sent: bytes) -> None:
    _unpacked(sent)


def _run_batch(sent: bytes, tasks: bytes, folder: str) -> Path | bytes:
    """Results go by file. A pipe would hold this process up at every 64 kB, until the reading
    thread had its turn beside the fit that the caller is making."""
    job = _unpacked(sent)
    results, path = [job(task) for task in pickle.loads(tasks)], Path(folder, uuid.uuid4().hex)
    with suppress(OSError):  # the disk may be full
        with path.open("wb") as file:
            dump_results(job, results, file)
        return path
    dump_results(job, results, buffer := io.BytesIO())
    return buffer.getvalue()
