"""The metrics that are counters, by their names and by their values."""

import re
from collections.abc import Sequence

import numpy as np

from mach_spark.ingest.growing import only_grows
from mach_spark.ingest.guess.columns import Column
from mach_spark.tensor.arrow import to_numpy
from mach_spark.tensor.counters import Readings

# A gauge may grow for days too, as a disk fills. So only a name makes a counter sure.
_COUNTER = re.compile(r"[\W_](total|count|counter|sum)$", re.IGNORECASE)


def find_counters(
    values: Sequence[Column], metric: Column | None, series: np.ndarray, times: np.ndarray
) -> tuple[str, ...]:
    """`metric` is the column that names the metrics of a long table, if there is one."""
    found = []
    for column in values:
        names, groups = [column.name], np.zeros(len(times), int)
        if metric is not None and len(values) == 1:
            names, groups = list(map(str, metric.array.unique().to_pylist())), metric.codes
        named = np.array([bool(_COUNTER.search(name)) for name in names])
        if not named.any():
            continue
        numbers = to_numpy(column.array.cast("float64", safe=False))
        rows = named[groups] & to_numpy(column.array.is_valid()) & ~np.isnan(numbers)
        readings = Readings(series[None], times, numbers).at(rows)
        if readings.count:
            growing = only_grows(readings, groups[rows], len(names))
            found += [names[number] for number in np.flatnonzero(growing)]
    return tuple(found)
