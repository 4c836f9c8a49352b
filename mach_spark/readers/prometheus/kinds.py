"""Which metrics are counters, and which are not worth watching."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from mach_spark.readers.prometheus.samples import NAME, Labels

BUCKETS = "histogram buckets (their _sum and _count are watched, as is any histogram_quantile)"
NATIVE = "native histograms (query a number, such as histogram_quantile or histogram_count)"
CONSTANTS = "_info and _created series, which hold labels and start times"

_FEWEST_CHANGES = 3  # that say anything about a metric
_MOST_FALLS = 0.1  # of a counter's rises, as restarts are rare


class Movement(NamedTuple):
    """How often the series of a metric have changed from one sample to the next."""

    rises: int
    falls: int  # by less than half, which a restart from zero seldom is


def reason_to_leave_out(labels: Labels) -> str | None:
    """Return the kind of a series that is not watched, in words."""
    name = labels.get(NAME, "")
    if name.endswith("_bucket") and ("le" in labels or "vmrange" in labels):
        return BUCKETS
    return CONSTANTS if name.endswith(("_info", "_created")) else None


def is_counter(
    name: str, types: Mapping[str, str], movement: Movement, others: Collection[str]
) -> bool:
    """Tell a counter by the server's `types` of metrics, or else by its name's suffix.

    Gauges break the rules of naming too, so a suffix counts only if the values agree. `_count` and
    `_sum` are common on gauges: they need each other among the `others`, or values that rise.
    """
    if types.get(name) in ("counter", "gauge"):
        return types[name] == "counter"
    family, _, suffix = name.rpartition("_")
    if not family or suffix not in ("total", "count", "sum"):
        return False
    if types.get(family) in ("counter", "histogram", "summary"):
        return True
    if movement.falls >= max(_FEWEST_CHANGES, _MOST_FALLS * movement.rises):
        return False
    paired = f"{family}_sum" in others and f"{family}_count" in others
    return suffix == "total" or paired or movement.rises >= _FEWEST_CHANGES
