"""Checks, before a sweep starts, that its results will fit."""

import shutil
from pathlib import Path

from .._errors import InputError
from .machine import free_memory
from .plan import Plan

_ADVICE = "Use fewer points, or keep fewer variables (--keep)"
_BYTES_TO_REFINE = 16  # for each point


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


def check_memory_to_refine(plan: Plan) -> None:
    """The map is in memory until the end, even if it goes to a file."""
    needed = plan.n_bytes + _BYTES_TO_REFINE * plan.grid.size
    if needed > (free := free_memory(needed)):
        raise InputError(
            f"refining {plan.grid.size:,} points can need {size_words(needed)} of memory, but only {size_words(free)} "
            f"is free. {_ADVICE}, or leave out --refine."
        )


def check_disk(plan: Plan, folder: Path, saved: int) -> None:
    """Refuses a sweep that will not fit. Chunks compress to about half, and are held twice as the file is made."""
    if plan.n_bytes > (free := shutil.disk_usage(folder).free) + saved:
        raise _too_large(plan, free, f"disk space in {folder}", _ADVICE)
