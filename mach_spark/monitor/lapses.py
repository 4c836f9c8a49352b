"""What it means when a server has no samples at the newest steps.

The detector sees only steps at which some host has a value, so it can't tell that all have stopped.
That is an incident if the server was still scraping them. Otherwise the server itself has no data.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mach_spark import words
from mach_spark.models.base import Model
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.grouping import incident_id
from mach_spark.monitor.results import EVERY, Incident, Scores
from mach_spark.readers.base import Lapse
from mach_spark.tensor.layout import TIME


def with_lapse(scores: Scores, lapse: Lapse | None, model: Model) -> Scores:
    """Return a window's summary with a warning of a long lapse after it, and with its incident."""
    if lapse is None or lapse.steps < constants.BRIEF:
        return scores
    clock = model.layout.time_axis
    assert clock.grid is not None
    numbers = clock.grid.numbers(np.r_[clock.at(slice(1)).view(np.int64), lapse.first, lapse.last])
    start, end = clock.with_labels(clock.grid.starts(numbers[1:]).view(TIME)).text()
    warning = f"nothing was watched from {start} to {end}, as the queries match no samples there"
    scores = replace(scores, warnings=(warning, *scores.warnings))

    axis = model.layout.axes[Roles.of(model.layout).host or 0]
    hosts = tuple(host for host in axis.text() if host in lapse.scraped)
    if not hosts:
        return scores
    fleet_wide = len(hosts) > 1
    labels = {mode: EVERY for mode in scores.per if mode != scores.time}
    if axis.name in labels and not fleet_wide:
        labels[axis.name] = hosts[0]
    incident = Incident(
        labels=labels,
        start=start,
        end=end,
        steps=lapse.steps,
        peak=0.0,
        culprits=(),
        hosts=hosts,
        fleet_wide=fleet_wide,
        status="open",
        first_step=int(numbers[1] - numbers[0]),
        id=incident_id("silent", EVERY, start),
        severity="critical",
        kind="silent",
        reason=f"no data for {words.duration(lapse.steps, clock.step)}",
    )
    return scores.with_incidents([*scores.all_incidents, incident])
