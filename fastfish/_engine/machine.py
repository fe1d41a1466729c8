"""The memory and the cores that this process may use. In a container or a cluster's job, that is not all there is."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

# No limit on memory is so low that less than this would pass it, and looking limits up takes half a second.
_ALWAYS_FITS = 32_000_000

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limits_of_nested_groups() -> Iterator[int]:
    """Yields the memory limits of this process's control group and those above it, where SLURM puts a job's."""
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / folder / name).read_text())


def free_memory(wanted: float) -> int:
    """Returns the bytes that can still be taken, or at least the number that is wanted."""
    import psutil

    free = psutil.virtual_memory().available
    if not _ALWAYS_FITS < wanted < free:
        return free
    import distributed.system

    # Dask knows the limits of a container and of ulimit.
    limit = min(distributed.system.memory_limit(), *_limits_of_nested_groups(), float("inf"))
    return int(max(min(free, limit - psutil.Process().memory_info().rss), 0))


def usable_cores() -> int:
    """Returns the number of cores.

    Dask knows the process's affinity and its container's quota; SLURM may set neither, and only say its number.
    """
    import dask.system

    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(dask.system.CPU_COUNT, int(granted)) if granted.isdecimal() and int(granted) else dask.system.CPU_COUNT
