"""The cores and memory that this process may use, which in a container are not the host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_LEAST_PER_WORKER = 10**9  # Bytes, at the paper's sizes.
_MEMORY_FILES = (  # The limit, the use, and cached files in memory.stat: cgroups 2, and then 1.
    ("memory.max", "memory.current", "{}_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}_file"),
)


def cores() -> int:
    """joblib reads only the root group's quota, and so misses one that systemd or a pod sets."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # No limit reads `max`, or -1.
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                limits.append(math.ceil(quota / period) if quota > 0 else None)
    return min(filter(None, limits), default=1)


def free_memory() -> int:
    """The least room in any control group, whichever processes fill it, or on the machine."""
    rooms, own = [psutil.virtual_memory().available], psutil.Process().memory_info().rss
    for folder in _groups("memory"):
        for limit, usage, cache in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # No limit reads `max`.
                used = max(own, _memory_used(folder, usage, cache))
                rooms.append(int((folder / limit).read_text()) - used)
    return min(rooms)


def _memory_used(folder: Path, usage: str, cache: str) -> int:
    """Cached files do not count, since the kernel drops them before it kills anything."""
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / usage).read_text())
        parts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(parts.get(cache.format(age), 0)) for age in ("active", "inactive"))
    return used


def default_workers() -> int:
    """A worker holds the data, as this process does by now, and as much again to fit.

    On a GPU each process would hold a share of its memory, and they would only take turns.
    """
    import jax

    if jax.default_backend() != "cpu":
        return 1
    each = max(_LEAST_PER_WORKER, 2 * psutil.Process().memory_info().rss)
    return max(1, min(cores(), free_memory() // each))


def thread_limits(threads: int) -> dict[str, str]:
    """Thread pools larger than a worker's share of the cores only get in each other's way."""
    names = ("CFPT_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC")
    return dict.fromkeys(names, str(max(threads, 1)))


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of cgroups."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUPS / controllers / group for group in (own, *own.parents))
