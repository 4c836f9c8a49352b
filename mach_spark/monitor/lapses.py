"""What it means that a server has no samples at some steps: the hosts or the server were down.

Hosts are awaited at the steps at which the server has tried to scrape them, and at no others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.window import Observations
from mach_spark.readers.base import Lapses
from mach_spark.tensor.layout import Axis


def watched_parts(window: Observations, times: Axis, lapses: Lapses | None) -> list[Observations]:
    """Cut out of a window with these times the steps at which the server was down."""
    if lapses is None or times.grid is None:
        return [window]
    buckets = times.grid.numbers(times.at().view(np.int64))
    watched = ~np.isin(buckets, times.grid.numbers(lapses.unwatched))
    edges = np.flatnonzero(np.diff(watched, prepend=False, append=False)).reshape(-1, 2)
    first, *later = (window.between(start, stop) for start, stop in edges.tolist())
    missed = int(np.count_nonzero(times.grid.numbers(lapses.scraped) <= buckets[0]))
    return [replace(first, awaited_before=missed >= constants.BRIEF), *later]
