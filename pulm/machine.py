"""What this machine offers: its memory, and the threads that a node computes with.

The last bits of a sum depend on the number of threads, so a run records that number.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pulm.experiment import Experiment

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
ASSUMED_MEMORY = 64 * 10**9


def memory_limit() -> int:
    """Return the lowest memory limit of the machine, the container and the process, in bytes."""
    limits = []
    with suppress(ImportError, ValueError, OSError):  # Windows has none of these.
        import resource

        limits += [resource.getrlimit(it)[0] for it in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min((limit for limit in limits if limit > 0), default=ASSUMED_MEMORY)


def free_memory() -> int:
    """Return how many more bytes this process can have, by the machine and by its own limits."""
    import psutil

    own = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available + psutil.swap_memory().free]
    with suppress(ImportError, AttributeError):
        import resource

        for kind, used in (resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data):
            free += [limit - used] if (limit := resource.getrlimit(kind)[0]) > 0 else []
    for file in CONTAINER_LIMITS:  # Pages of files can be dropped, so they count as free.
        with suppress(OSError, ValueError, AttributeError):
            free.append(int(Path(file).read_text()) - (own.rss - own.shared))
    return max(0, int(min(free)))


def keep_freed_memory(size: int) -> None:
    """Make glibc keep about `size` bytes of freed memory for reuse, and not return them.

    glibc keeps up to twice the largest block that was ever freed, if that is under 32 MiB. So
    this allocates such a block and frees it, without touching its pages.
    """
    np.empty(min(size, 30 * 10**6), np.uint8)


def release_freed_memory() -> None:
    """Return to the system the freed memory that glibc has kept, in all threads."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def node_threads(experiment: Experiment) -> int:
    """Return a node's thread count: the user's choice, or an equal share of the cores."""
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    own = experiment.runtime.threads or (int(chosen) if chosen.isdecimal() else 0)
    return own or max(1, cores() // experiment.nodes)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Limit the threads of numpy within the block, and of torch if it is already imported."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 0
    with threadpool_limits(count):
        if torch:
            torch.set_num_threads(count)
        try:
            yield
        finally:
            if torch:
                torch.set_num_threads(before)
