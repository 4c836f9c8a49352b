"""The series that make an incident severe, which a mute must cover as well as its culprits.

Culprits are the three series with most blame over the whole incident. A noisy series that keeps an
incident open for a day outweighs a real fault that joins it. So each series is also judged alone,
as an incident's severity is: by a critical level, or by `BRIEF` steps of a large change.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.findings import SILENCE, rows_of
from mach_spark.monitor.detector.window import ValueList
from mach_spark.monitor.grouping import id_text
from mach_spark.monitor.observing import Observed

# By incident and then by series, without its host: the steps for which it has been severe.
SevereSteps = dict[str, dict[str, int]]


def severe_steps(observed: Observed | None) -> SevereSteps:
    """Count the steps of each incident's series in one window."""
    if observed is None or not observed.labels.roles.inner:
        return {}
    cells = ValueList.joined([ValueList.blank(rows_of(0)), *observed.findings.severe])
    runs = observed.runs.take(np.flatnonzero(observed.runs.track != SILENCE))
    if not len(cells.step) or not len(runs):
        return {}
    starts = runs.host + 1j * runs.first  # Complex numbers sort by one part and then the other.
    order = np.argsort(starts)
    found = order[np.searchsorted(starts[order], cells.host + 1j * cells.step, "right") - 1]
    inside = runs.host[found] == cells.host
    keys = np.stack([runs.incident[found], cells.series])[:, inside]
    (incidents, series), numbers = np.unique(keys, axis=1, return_inverse=True)
    counts = np.bincount(numbers.ravel(), cells.value[inside], len(series))
    names = observed.labels.names(list(observed.labels.roles.inner), np.zeros_like(series), series)
    steps: SevereSteps = {}
    for incident, name, count in zip(incidents.tolist(), names, counts.tolist(), strict=True):
        steps.setdefault(id_text(incident), {})[name] = int(count)
    return steps


def summed_steps(parts: Iterable[SevereSteps]) -> SevereSteps:
    """Add up the counts of several windows."""
    totals: dict[str, Counter[str]] = {}
    for part in parts:
        for incident, counts in part.items():
            totals.setdefault(incident, Counter()).update(counts)
    return {incident: dict(counts) for incident, counts in totals.items()}


def suspects(steps: SevereSteps, incident: str) -> list[str]:
    """Return the series that would each make an incident critical or a warning, longest first."""
    counts = Counter(steps.get(incident, {}))
    return [name for name, count in counts.most_common() if count >= constants.BRIEF]
