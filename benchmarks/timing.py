"""Timing that stands up to a noisy machine: rivals take turns, and ratios are taken turn by turn."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from fastfish._bench.measure import in_turns as in_turns
from fastfish._bench.measure import seconds as seconds
from fastfish_kernels import Array

T = TypeVar("T")


def use_one_core() -> None:
    """Pins the process to one core. It must be called before any library starts its threads."""
    os.environ["NUMBA_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """Holds all threads of the process to one core for a while, and any program that it starts. It needs Linux."""
    cores = os.sched_getaffinity(0)

    def allow(allowed: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), allowed)

    allow({max(cores)})
    try:
        yield
    finally:
        allow(cores)


def quickest(works: Sequence[Callable[[], T]]) -> Callable[[], T]:
    """Returns the quickest of some ways to do the same work."""
    times = in_turns({str(k): work for k, work in enumerate(works)}, 2)
    return works[int(min(times, key=lambda k: times[k].min()))]


def spread(values: Array, digits: int = 3) -> str:
    """Returns the median, then the least and the greatest, as text."""
    middle, low, high = (f"{float(f'{v:.{digits}g}'):g}" for v in (np.median(values), values.min(), values.max()))
    return f"{middle} ({low}-{high})"


def verdict(ratios: Array, least: float = 0, most: float = np.inf) -> str:
    goal = f"at least {least:g}" if least else f"at most {most:g}"
    return f"{spread(ratios)}; target {goal}: {'met' if least <= np.median(ratios) <= most else 'MISSED'}"
