"""Compiles in other processes, while this one goes on with the model. LLVM's binding lets only one thread work."""

import atexit
import collections
import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future

from . import cache

Build = Callable[[], bytes]

# There are as many helpers as cores, within these bounds.
_FEWEST = 2
_MOST = 8
# A helper ends after so many seconds without a job.
_IDLE_SECONDS = 3.0


def serve() -> None:
    """Runs in a helper: builds each job that it reads, stores that in the cache, and writes it back."""
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # Numba would load it, for nothing
    cache.before_building.clear()
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(cache.fetch(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()
    os._exit(0)


def _new_process() -> subprocess.Popen[bytes]:
    # Each routine is optimised once, as a whole, so Numba need not optimise its parts.
    path = os.pathsep.join(map(str, sys.path))
    env = {**os.environ, "NUMBA_OPT": "0", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path}
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=env)


class _Helpers:
    def __init__(self) -> None:
        self.jobs: dict[str, Future[bytes | None]] = {}  # None if the helper has failed
        self._waiting = collections.deque[tuple[str, Build, Future[bytes | None]]]()
        self._change = threading.Condition()
        self._n_helpers = self._n_idle = 0

    def add(self, key: str, build: Build) -> None:
        with self._change:
            self.jobs[key] = Future()
            self._waiting.append((key, build, self.jobs[key]))
            self._change.notify()
            if len(self._waiting) > self._n_idle and self._n_helpers < min(max(os.cpu_count() or 1, _FEWEST), _MOST):
                self._n_helpers += 1
                threading.Thread(target=self._pass_jobs_on, name="fastfish compiler", daemon=True).start()

    def _next_job(self) -> tuple[str, Build, Future[bytes | None]] | None:
        with self._change:
            self._n_idle += 1
            has_job = self._change.wait_for(lambda: self._waiting, _IDLE_SECONDS)
            self._n_idle -= 1
            self._n_helpers -= not has_job
            return self._waiting.popleft() if has_job else None

    def _pass_jobs_on(self) -> None:
        process = None
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for key, build, job in iter(self._next_job, None):
                try:
                    if not process:
                        process = stack.enter_context(_new_process())
                        atexit.register(process.kill)
                    assert process.stdin and process.stdout
                    pickle.dump((key, build), process.stdin)
                    process.stdin.flush()
                    job.set_result(pickle.load(process.stdout))
                except Exception:  # the job is then done where it is needed, and any fault in it shows there
                    job.set_result(None)


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.__init__)  # type: ignore[misc]


def start(key: str, build: Build) -> None:
    """Starts to build an entry of the cache, unless it is there. `build` must pickle."""
    if sys.executable and not getattr(sys, "frozen", False) and key not in _helpers.jobs and not cache.has(key):
        _helpers.add(key, build)


def fetch(key: str, build: Build) -> bytes:
    """Returns an entry of the cache. If a helper has been given it, this waits for that."""
    job = _helpers.jobs.get(key)
    return (job and job.result()) or cache.fetch(key, build)
