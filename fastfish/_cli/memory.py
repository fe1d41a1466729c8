"""Sets how the process of a command manages its memory. A program that imports fastfish keeps its own settings."""

import contextlib
import ctypes
import gc
import sys

# Tracing and SymPy make many objects and little garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

# These are the numbers of options of glibc's `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

# With these, the arrays of each chunk reuse the memory of the last. Fresh pages would cost a quick sweep 5 %.
_BYTES = {_M_TRIM_THRESHOLD: 128 << 20, _M_TOP_PAD: 64 << 20, _M_MMAP_THRESHOLD: 32 << 20}


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # another C library may lack the function
            getattr(ctypes.CDLL(None), name)(*arguments)


def tune() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for option, size in _BYTES.items():
        _call_glibc("mallopt", option, size)
    # `release` cannot reach the arenas of other threads. Threads allocate under Python's lock, so one serves all.
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def release() -> None:
    """Gives back to the system the memory that was kept for further chunks."""
    _call_glibc("malloc_trim", 0)
