"""The life of an incident: which runs of alerts belong to it, and when it is over.

A run joins an incident when it begins, by what is known at that step, and never leaves it. So an
incident has the same id and the same hosts wherever windows are cut.

- A host's run goes on with that host's incident across a pause of up to `BRIEF` steps.
- So does a critical level that comes back within a block, or that stays at zero.
- Otherwise it joins an incident that has just begun, is still in alert and blames the same series.
  Hosts that fall silent together make one incident too.
- An alert of the fleet as a whole takes in the hosts that begin with it, or later blame the same.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.block import NORMAL_AFTER
from mach_spark.monitor.detector.findings import ALERTS, FLEET, SILENCE, AlertRuns
from mach_spark.monitor.score_labels import ScoreLabels

_ID_BYTES = 6


def incident_id(kind: str, host: str, start: str | None) -> str:
    """Return the id of the incident that a host has begun at a time."""
    return hashlib.blake2b(f"{kind}\0{host}\0{start}".encode(), digest_size=_ID_BYTES).hexdigest()


def id_text(number: int) -> str:
    """Return an id as users see it."""
    return f"{number:0{2 * _ID_BYTES}x}"


def kind_of(track: int) -> str:
    """Return the kind of the incident that a run on some track belongs to."""
    return "silent" if track == SILENCE else "change"


def goes_on(runs: AlertRuns, labels: ScoreLabels) -> np.ndarray:
    """Return which runs are open at a window's end. One of alerts is so through a brief pause."""
    end = int(labels.steps[-1])
    pause = np.where(runs.track == ALERTS, constants.BRIEF, 0)
    lasting = runs.last + pause >= end - labels.lead
    return (runs.first <= end) & lasting & (runs.accepted != runs.last)


class _Run(NamedTuple):
    """What grouping needs to know of one run."""

    host: int
    track: int
    first: int
    last: int
    accepted: int
    critical: int
    relapse: bool
    onset: list[int]
    incident: int


@dataclass
class _Group:
    """An incident so far."""

    id: int
    silent: bool
    first: int
    last: int
    onset: set[int]
    fleet_until: int = NEVER  # the last step of the fleet's own alert

    def takes(self, run: _Run) -> bool:
        """Return whether a run that continues none joins this incident."""
        if self.silent != (run.track == SILENCE) or self.last < run.first:
            return False
        just_begun = run.first - self.first <= constants.BRIEF // 2
        alike = not self.onset or not self.onset.isdisjoint(run.onset)
        if self.fleet_until >= run.first:
            return just_begun or alike
        if run.host == FLEET:
            return just_begun and (alike or run.onset[0] < 0)
        return just_begun and (self.silent or run.onset[0] in self.onset)


def track_incidents(
    carried: AlertRuns, new: AlertRuns, labels: ScoreLabels, end: int
) -> tuple[AlertRuns, AlertRuns]:
    """Add a window's runs to the incidents that are carried over from earlier windows.

    Return the runs of the incidents to list, and those of the ones to carry on: the ones that had
    an alert in the last `NORMAL_AFTER` steps before the step `end`.
    """
    runs = AlertRuns.joined([carried, new])
    runs = runs.take(np.lexsort((runs.track, runs.host, runs.incident < 0, runs.first)))
    fresh = runs.incident < 0
    runs.incident, numbers = _assign(runs, labels)
    touched = runs.incident[fresh]
    runs = runs.merged(numbers)
    still_open = runs.incident[goes_on(runs, labels)]
    recent = runs.incident[runs.last >= end - labels.lead - NORMAL_AFTER]
    listed = runs.take(np.flatnonzero(np.isin(runs.incident, np.r_[touched, still_open])))
    return listed, runs.take(np.flatnonzero(np.isin(runs.incident, recent)))


def _assign(runs: AlertRuns, labels: ScoreLabels) -> tuple[np.ndarray, np.ndarray]:
    """Go through runs by their start. Return each one's incident, and the run that has it."""
    columns = (getattr(runs, name).tolist() for name in _Run._fields)
    names = zip(labels.host_names(runs.host), labels.times(runs.first), strict=True)
    groups: dict[int, _Group] = {}
    joinable: list[_Group] = []
    latest: dict[tuple[int, int], tuple[_Run, int]] = {}  # by host and track, with its number
    latest_critical: dict[int, _Run] = {}  # by host
    incidents = []
    numbers: list[int] = []
    for run, (host, start) in zip(map(_Run, *columns), names, strict=True):
        before, number = latest.get((run.host, run.track), (None, 0))
        if before is not None and run.incident < 0 and _continues(before, run):
            run = run._replace(incident=before.incident, last=max(run.last, before.last))
        else:
            number = len(numbers)
        critical = latest_critical.get(run.host)
        if run.incident < 0 and critical is not None and _relapses(critical, run):
            run = run._replace(incident=critical.incident)
        if run.incident < 0:
            joinable = [group for group in joinable if _may_be_joined(group, run.first)]
            takers = [group for group in joinable if group.takes(run)]
            taker = max(takers, key=lambda group: group.fleet_until >= run.first, default=None)
            new_id = int(incident_id(kind_of(run.track), host, start), 16)
            run = run._replace(incident=new_id if taker is None else taker.id)
        if run.incident not in groups:
            onset = {series for series in run.onset if series >= 0}
            silent = run.track == SILENCE
            groups[run.incident] = _Group(run.incident, silent, run.first, run.last, onset)
            joinable.append(groups[run.incident])
        group = groups[run.incident]
        group.last = max(group.last, run.last)
        if run.host == FLEET:
            group.fleet_until = max(group.fleet_until, run.last)
            joinable.append(group)
        latest[run.host, run.track] = run, number
        if run.track != SILENCE and run.critical:
            latest_critical[run.host] = max(run, critical or run, key=lambda one: one.last)
        incidents.append(run.incident)
        numbers.append(number)
    return np.array(incidents, np.int64), np.unique(numbers, return_inverse=True)[1]


def _continues(before: _Run, run: _Run) -> bool:
    """Return whether a run goes on from the one before it. A new normal ends that at once."""
    bridges = run.track != SILENCE and before.accepted != before.last
    return run.first <= before.last + 1 + (constants.BRIEF if bridges else 0)


def _relapses(critical: _Run, run: _Run) -> bool:
    return run.relapse and run.first - critical.last <= NORMAL_AFTER


def _may_be_joined(group: _Group, step: int) -> bool:
    return step - group.first <= constants.BRIEF // 2 or group.fleet_until >= step
