"""The memory and the cores that this machine grants, or the container that the job runs in."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MIB = 2**20
INTERPRETER = 256 * MIB  # a Python process with NumPy, SciPy, PyArrow and, to compile, Numba
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def machine_memory() -> int:
    """The default budget: three quarters of this machine's memory, or of its container's."""
    total = physical_memory()
    for group in _control_groups("memory"):
        for limit in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # "max" stands for no limit.
                total = min(total, int((group / limit).read_text()))
    return total * 3 // 4


def physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil  # which is slow to load

    return psutil.virtual_memory().total


def release_free_memory() -> None:
    """Give the system back what this process's allocators keep for later use."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def visible_cores() -> int:
    """Those that this process may run on, from which BLAS and Arrow take their thread counts."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """The visible cores, or fewer if a quota of processor time would keep only fewer busy."""
    cores = visible_cores()
    for group in _control_groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(n) for own in files for n in (group / own).read_text().split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, in version 2's tree and in version 1's."""
    try:
        lines = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            # A container may see its own group as the root, which the last parent covers.
            own = Path(path.lstrip("/"))
            yield from (CGROUPS / controllers / group for group in [own, *own.parents])
