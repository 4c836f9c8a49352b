"""The memory and the cores that this machine grants."""

import os
from contextlib import suppress
from pathlib import Path

MIB = 2**20
INTERPRETER = 256 * MIB  # a Python process with NumPy, SciPy, PyArrow and, to compile, Numba


def machine_memory() -> int:
    """The default budget: three quarters of this machine's memory, or of its container's."""
    total = physical_memory()
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    return total * 3 // 4


def physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil  # which is slow to load

    return psutil.virtual_memory().total


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
