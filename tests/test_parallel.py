"""Tasks in other processes: one real script, and the ways to fail with threads in their place."""

import os
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from unittest import mock

import pytest

from gamncv import FitError, GamWarning, parallel

SCRIPT = """
import multiprocessing, os, pathlib, pickle, time
import numpy as np
import gamncv
from gamncv.smooths import SimpleBasis, register

@register("bumps")
class Bumps(SimpleBasis):
    def columns(self, x, knots):
        return np.exp(-(((x[:, None] - knots) / np.diff(knots).mean()) ** 2))
    def penalty(self, knots):
        return np.eye(len(knots))

def held(x):
    "The caller goes on only once a worker has begun."
    sign, began = pathlib.Path("began"), time.time()
    if os.getpid() != caller:
        sign.write_text(os.environ["OPENBLAS_NUM_THREADS"])
    while not sign.exists() and time.time() < began + 60:
        time.sleep(0.01)
    return x

print("once")
columns = Bumps.columns
caller, gamncv.parallel.START = os.getpid(), 0
random = np.random.default_rng(0)
data = {name: random.random(40) for name in ["x", "z", *"abcdefgh"]}
options = {"method": "REML", "functions": {"f": held, "g": lambda x: x**2}}
right = "~ g(z) + s(f(x), bs='bumps', k=5)"
fits = gamncv.gam_many(right, data, responses=list("abcdefgh"), workers=2, **options)
assert not multiprocessing.active_children() and pathlib.Path("began").read_text() == "1"
assert Bumps.columns is columns
for name, fit in fits.items():
    assert fit.coef.equals(gamncv.gam(name + right, data, **options).coef)
    assert fit._estimate.model.design.encoder.evaluator.functions["f"] is held
print(len(fits), len(fits["b"].update(". ~ . + a").predict(data)))
"""


def test_a_script_without_a_main_guard_fits_its_own_code_in_a_worker(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    env["TMPDIR"] = str(tmp_path)
    command = [sys.executable, "script.py"]
    ran = subprocess.run(
        command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120
    )
    assert (ran.stdout, ran.stderr) == ("once\n8 40\n", "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["began", "script.py"]


class Executor(ThreadPoolExecutor):
    running = 0

    def __init__(self):
        super().__init__(1, "worker")
        Executor.running += 1

    def shutdown(self, kill_workers):
        super().shutdown(cancel_futures=True)
        Executor.running -= 1


@pytest.fixture(autouse=True)
def threads_for_processes(monkeypatch):
    monkeypatch.setattr(parallel, "new_executor", Executor)
    monkeypatch.setattr(parallel.gc, "freeze", lambda: None)
    for name, seconds in {"START": 0, "POLL": 0.002}.items():
        monkeypatch.setattr(parallel, name, seconds)
    yield
    assert Executor.running == 0


def run(in_worker, go_on, in_caller=lambda task: task):
    """The caller's first task lasts until `go_on` holds for the results."""
    results = {}

    class Job:
        own_code = ()

        def __reduce__(self):  # so that the threads get the job itself
            return getattr, (parallel, "job_under_test")

        def __call__(self, task):
            if threading.current_thread().name.startswith("worker"):
                return in_worker(task)
            for _ in range(2000):
                if not go_on(results):
                    threading.Event().wait(0.005)
            return in_caller(task)

    parallel._unpacked.cache_clear()
    with mock.patch.object(parallel, "job_under_test", job := Job(), create=True):
        parallel.share_out(parallel.Work(job, 20, int, results.__setitem__, lambda: None), 2)
    return results


def test_a_task_that_kills_its_worker_is_the_only_one_lost():
    def fragile(task):
        if task == 3:
            raise BrokenExecutor
        return task

    results = run(fragile, lambda results: len(results) == 19)
    assert isinstance(results.pop(3), FitError)
    assert results == {task: task for task in range(20) if task != 3}


def test_the_caller_takes_over_if_workers_cannot_serve():
    tried = []

    def unpicklable(task):
        tried.append(task)
        return threading.Lock()

    with pytest.warns(GamWarning, match="could not take their share .* cannot pickle"):
        assert run(unpicklable, lambda _: tried) == {task: task for task in range(20)}


def test_an_interruption_stops_the_workers():
    def interrupted(task):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(int, len, interrupted)


def test_no_worker_starts_for_a_short_job(monkeypatch):
    monkeypatch.setattr(parallel, "START", 1e9)
    monkeypatch.setattr(parallel, "new_executor", None)
    assert len(run(None, lambda _: True)) == 20
