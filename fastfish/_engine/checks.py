"""Checks made before a sweep starts: that it fits, and that a fixed step is small enough."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np

from .._errors import InputError, warn
from .batch import Batch
from .machine import free_memory
from .plan import Plan
from .request import Request

# A fixed step is checked at this many points.
_SAMPLE = 160

# The runs that check it have this tolerance.
_REFERENCE_RTOL = 1e-7

# A larger relative difference is worth a warning.
_AGREEMENT = 1e-3
_ADVICE = "Use fewer points, or keep fewer variables (--keep)"


def size_words(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if n_bytes < 999.5 or unit == "PB":
            break
        n_bytes /= 1000
    return f"{n_bytes:.3g} {unit}"


def _too_large(plan: Plan, free: int, where: str, advice: str) -> InputError:
    return InputError(
        f"{plan.grid.size:,} points give {size_words(plan.n_bytes)} of results, "
        f"but only {size_words(free)} of {where} is free. {advice}."
    )


def check_memory(plan: Plan) -> None:
    if plan.n_bytes > 0.8 * (free := free_memory(plan.n_bytes)):
        raise _too_large(plan, free, "memory", f"{_ADVICE}, or stream them to a file with out=")


def check_disk(plan: Plan, folder: Path, saved: int) -> None:
    """Refuses a sweep that will not fit.

    Chunks compress to about half, and are held twice while the file is assembled.
    """
    if plan.n_bytes > (free := shutil.disk_usage(folder).free) + saved:
        raise _too_large(plan, free, f"disk space in {folder}", _ADVICE)


def check_fixed_step(plan: Plan) -> None:
    """Runs the corners and a sample of the grid with step control too, and warns if the results differ."""
    settings, grid = plan.request.settings, plan.grid
    if settings.dt is None:
        return
    given, count = grid.sample(_SAMPLE)
    if sampling := plan.request.sampling:
        given.update({name: np.resize(column, count) for name, column in sampling.draws.items()})
    fixed = Request(plan.request.options, settings, times=np.array([0, settings.span]))
    reference = dataclasses.replace(settings, dt=None, rtol=_REFERENCE_RTOL, method="rk4")
    got, want = (
        Batch(plan.spec, r, given, count).ends() for r in (fixed, dataclasses.replace(fixed, settings=reference))
    )
    wrong = got.runs.status != want.runs.status
    worst = 0.0
    positive = [row for row, name in enumerate(plan.spec.states) if not plan.spec.is_signed(name)]
    for block, row in np.ndindex(want.values.shape[:2]):
        start, end = np.abs(want.values[block, row])
        # What can change sign is bound to pass near zero somewhere in the sample.
        share = 1e-6 if not block and row in positive else 1e-2
        size = end + 1e-3 * start + share * np.fmax.reduce(end)
        error = np.abs(got.values[block, row, 1] - want.values[block, row, 1]) / (size + 1e-300)
        wrong = wrong | (error > _AGREEMENT)
        worst = np.fmax.reduce(error, initial=worst)
    if wrong.any():
        by = f", by up to {100 * worst:.3g} %" if worst > _AGREEMENT else ""
        warn(
            f"with the fixed step dt = {settings.dt:g}, {wrong.sum()} of {count} sampled points disagree with "
            f"step control{by}. Use a smaller --dt, or leave it out."
        )
