"""Spreads chunks over threads or a cluster with Dask, and hands back each result as it comes."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from fastfish_kernels import Array
from fastfish_kernels.compiler import cancel_flag

from .._errors import InputError
from .._options.table import Options
from .machine import usable_cores
from .remote import checked

# Numbered tasks, made only when they are about to run; and what takes their results, in the calling thread.
Tasks = Iterable[tuple[int, Callable[[], Any]]]
Receiver = Callable[[int, Any], None]
Runner = Callable[[Tasks, Receiver], None]

T = TypeVar("T")
_TASKS_PER_GRAPH = 1024
_CONNECT_SECONDS = 5
# On Windows, a wait without an end cannot be interrupted.
_SECONDS_BETWEEN_LOOKS = 0.1


class _Boxed:
    """Wraps a task's result in a list. Dask keeps results until the graph is done, but a list can be emptied sooner."""

    def __init__(self, task: Callable[[], Any], cancel: Array) -> None:
        self.task, self.cancel = task, cancel

    def __call__(self) -> list[Any]:
        cancel_flag.set(self.cancel)
        return [self.task()]


def _on_threads(workers: int | None, tasks: Tasks, receive: Receiver) -> None:
    def finished(key: tuple[str, int], box: list[Any], *state: Any) -> None:
        receive(key[1], box.pop())

    cancel, pending = np.zeros(1, np.int64), iter(tasks)
    batch = list(itertools.islice(pending, _TASKS_PER_GRAPH))
    pool = ThreadPoolExecutor(1 if len(batch) < 2 else workers or usable_cores(), "fastfish")
    try:
        if len(batch) == 1:  # there is nothing to spread, and Dask takes a tenth of a second to import
            index, task = batch.pop()
            running = pool.submit(_Boxed(task, cancel))
            while not wait([running], _SECONDS_BETWEEN_LOOKS).done:
                pass
            finished(("chunk", index), running.result())
        while batch:
            import dask.threaded

            graph = {("chunk", index): (_Boxed(task, cancel),) for index, task in batch}
            callbacks = [(None, None, None, finished, None)]
            dask.threaded.get(graph, list(graph), pool=pool, chunksize=1, callbacks=callbacks)
            batch = list(itertools.islice(pending, _TASKS_PER_GRAPH))
    finally:
        cancel[0] = 1
        pool.shutdown(wait=False, cancel_futures=True)


def on_threads(workers: int | None, tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Returns the results of a few tasks, which run on this machine whatever the sweep does."""
    results = dict[int, T]()
    _on_threads(workers, enumerate(tasks), results.__setitem__)
    return [results[index] for index in range(len(tasks))]


def _on_cluster(client: Any, tasks: Tasks, receive: Receiver) -> None:
    import distributed

    pending, running = iter(tasks), dict[Any, int]()
    finishing = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        # Few results wait on the workers, so a worker that dies takes little with it.
        room = 2 * sum(client.nthreads().values()) + 2 - len(running)
        for index, task in itertools.islice(pending, max(room, 0)):
            future = client.submit(checked(task), pure=False)
            running[future] = index
            finishing.add(future)

    try:
        top_up()
        for future in finishing:
            try:
                result = future.result()
            except ImportError as error:
                raise InputError(str(error)) from None
            except (distributed.KilledWorker, CancelledError, OSError) as error:
                raise ConnectionError(f"the cluster could not finish the sweep: {error}") from None
            receive(running.pop(future), result)
            future.release()
            top_up()
    finally:
        for future in running:
            future.release()


def _active_client() -> Any:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


def _inside_a_task() -> bool:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker() is not None
    return False


def _connect(address: str) -> Any:
    import distributed

    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


@contextlib.contextmanager
def runner(options: Options, say: Callable[[str], None]) -> Iterator[Runner]:
    threads, scheduler = options.workers, options.scheduler
    if threads is not None and scheduler is not None:
        raise InputError("give workers, for threads on this machine, or a scheduler, but not both")
    with contextlib.ExitStack() as stack:
        # A task that waits for its own cluster holds a thread that the chunks may need.
        if _inside_a_task() and scheduler:
            sys.modules["distributed"].secede()
            stack.callback(sys.modules["distributed"].rejoin)
        elif _inside_a_task():
            threads = threads or 1
        client = stack.enter_context(_connect(scheduler)) if scheduler else None if threads else _active_client()
        if client is None:
            yield lambda tasks, receive: _on_threads(threads, tasks, receive)
        else:
            if not client.nthreads():
                say("The scheduler has no workers yet; waiting for some.")
            yield lambda tasks, receive: _on_cluster(client, tasks, receive)
