"""Rings that keep a byte for each series in each of the last slots of time."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def advance_rings(slots: np.ndarray, values: np.ndarray, newest: Out, rings: Out) -> None:
    """Clear what the rings hold from their last turn, and mark the slots that have values.

    `values` is (steps, hosts, series), NaN where absent, and `slots` has the slot of each step.
    `rings` is (length, hosts, series), with slot n in row n % length. The slots after a host's
    `newest` are set to 0, and then each slot with a value is raised to at least 1.
    """
    length, hosts, width = rings.shape
    last = slots[0]
    for slot in slots:
        last = max(last, slot)
    for host in range(hosts):
        for slot in range(max(newest[host], last - length) + 1, last + 1):
            for series in range(width):
                rings[slot % length, host, series] = 0
        newest[host] = max(newest[host], last)
    for step in range(len(slots)):
        row = slots[step] % length
        for host in range(hosts):
            for series in range(width):
                if rings[row, host, series] == 0 and not np.isnan(values[step, host, series]):
                    rings[row, host, series] = 1
