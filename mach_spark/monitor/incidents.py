"""From each host's runs of alerts to incidents: hosts that go wrong together make one."""

from dataclasses import dataclass

import numpy as np

from mach_spark.models.baseline import AlertRuns
from mach_spark.monitor.detector.findings import FLEET, summed_blame
from mach_spark.monitor.detector.judging import LULL
from mach_spark.monitor.detector.panel import FEWEST_HOSTS

_ONSET = 2  # steps by which the fleet's alert and a host's may differ
_OWN_FAULT = 2.0  # times the fleet's peak, above which a host has a fault of its own


@dataclass(frozen=True)
class Group:
    """The runs of one incident."""

    runs: list[int]  # the hosts', worst first, and then the fleet's
    fleet_wide: bool
    culprits: np.ndarray  # series, by their blame over all the runs


def grouped(runs: AlertRuns, hosts: int) -> list[Group]:
    """The incidents of a fleet of so many hosts, worst first."""
    leaders = _with_the_fleet(runs, _together(runs))
    numbers = np.unique(leaders, return_inverse=True)[1]
    count = int(numbers.max(initial=-1)) + 1
    culprits = summed_blame(runs, numbers, count)[0]
    members: list[list[int]] = [[] for _ in range(count)]
    for run in np.lexsort((runs.host, -runs.peak, runs.host == FLEET)).tolist():
        members[numbers[run]].append(run)
    groups = []
    for own, blamed in zip(members, culprits, strict=True):
        distinct = set(runs.host[own].tolist())
        most = len(distinct) >= FEWEST_HOSTS and 2 * len(distinct) > hosts
        groups.append(Group(own, most or FLEET in distinct, blamed[blamed >= 0]))
    return sorted(groups, key=lambda group: -runs.peak[group.runs].max())


def _together(runs: AlertRuns) -> np.ndarray:
    """For each run, the first of those that began with it, ended with it and blame the same."""
    leaders = np.arange(len(runs.host))
    begun: dict[tuple[int, int], list[int]] = {}
    firsts, lasts, culprits = (own.tolist() for own in (runs.first, runs.last, runs.culprits[:, 0]))
    for run in np.lexsort((runs.host, runs.first)).tolist():
        if runs.host[run] == FLEET:
            continue
        first, last, culprit = firsts[run], lasts[run], culprits[run]
        slack = max(LULL // 2, (last - first) // 2)
        # A single step says little about timing, so those of one step must coincide.
        starts = (first, first - 1) if last > first else (first,)
        candidates = (other for start in starts for other in begun.get((culprit, start), ()))
        leaders[run] = next(
            (other for other in candidates if abs(lasts[other] - last) <= slack), run
        )
        if leaders[run] == run:
            begun.setdefault((culprit, first), []).append(run)
    return leaders


def _with_the_fleet(runs: AlertRuns, leaders: np.ndarray) -> np.ndarray:
    """A run of the whole fleet takes in the hosts' runs that it explains."""
    order = np.argsort(runs.first, kind="stable")
    firsts = runs.first[order]
    for fleet in np.flatnonzero(runs.host == FLEET):
        span = runs.first[fleet] - _ONSET, runs.last[fleet] + _ONSET + 1
        own = order[slice(*np.searchsorted(firsts, span))]
        blamed = runs.culprits[fleet][runs.culprits[fleet] >= 0]
        alike = np.isin(runs.culprits[own], blamed).any(axis=1) | (not len(blamed))
        explained = alike & (runs.peak[own] <= _OWN_FAULT * runs.peak[fleet])
        leaders[own[np.isin(leaders[own], leaders[own[explained]])]] = fleet
    return leaders
