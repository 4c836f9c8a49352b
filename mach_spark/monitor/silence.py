"""Which hosts' silences are incidents: all long ones, but those of hosts that were replaced.

Hosts whose names differ only in a number or a generated ending form a set, such as the pods of one
deployment. A host was replaced if as many hosts of its set arrived around its stop as left, or if
the set loses and gains hosts all the time. Neither excuses a set of which half is gone.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.base import Detector
from mach_spark.monitor.detector.block import Rules
from mach_spark.monitor.detector.findings import SILENCE, AlertRuns, Gaps
from mach_spark.monitor.detector.presence import Presence
from mach_spark.monitor.detector.window import Observations

_SEPARATORS = re.compile(r"[\W_]+")
_NUMBERED_WORD = re.compile(r"([^\W\d_]+)\d*")


def set_name(host: str) -> tuple[str, ...]:
    """Return the words that a host's name shares with its like, as in web-7d9f8c-xk2lp or web03."""
    parts = _SEPARATORS.split(host)
    words = (_NUMBERED_WORD.fullmatch(part) for part in parts[:-1] or parts)
    return tuple(word[1] for word in words if word)


def silent_runs(
    gaps: Gaps, detector: Detector[Any], window: Observations, rules: Rules
) -> AlertRuns:
    """Return a run for each gap of a whole host that is an incident in this window."""
    assert detector.presence is not None
    lasting = rules.longest_outage
    ended = gaps.until != NEVER
    last = np.where(ended, gaps.until - 1, window.now)
    length = last - gaps.since + 1
    current = gaps.since + lasting > window.steps[0]
    chosen = np.flatnonzero((gaps.series < 0) & (length >= constants.BRIEF) & current)
    runs = AlertRuns.at(gaps.since[chosen], gaps.host[chosen])
    runs.track[...] = SILENCE
    runs.last = np.minimum(last[chosen], runs.first + lasting - 1)
    runs.accepted = np.where(length[chosen] >= lasting, runs.last, NEVER)
    runs.critical = runs.last - runs.first + 1
    if not len(runs) or window.host_axis is None:
        return runs

    earlier = detector.open_runs
    listed = (earlier.host + 1j * earlier.first)[earlier.track == SILENCE]
    kept = np.isin(runs.host + 1j * runs.first, listed)
    numbers: dict[tuple[str, ...], int] = {}
    sets = np.array(
        [numbers.setdefault(set_name(name), len(numbers)) for name in window.host_axis.text()]
    )
    for number in np.unique(sets[runs.host]):
        stops = sets[runs.host] == number
        members = detector.presence.take(np.flatnonzero(sets == number), "hosts")
        kept[stops] |= ~_were_replaced(runs.first[stops], members, detector.start, rules)
    return runs.take(np.flatnonzero(kept))


def _were_replaced(stops: np.ndarray, members: Presence, start: int, rules: Rules) -> np.ndarray:
    """Judge the stops in one set, by what was known when each had lasted `BRIEF` steps.

    Hosts that were there in the first block from `start` did not arrive.
    """
    known = members.first != NEVER
    firsts = np.sort(members.first[known])
    departures = np.sort(members.last[known, 0] + 1)
    now = stops + constants.BRIEF - 1

    def arrived(since: np.ndarray) -> np.ndarray:
        since = np.maximum(since, start + constants.BLOCK)
        return np.searchsorted(firsts, now, "right") - np.searchsorted(firsts, since)

    def left(since: np.ndarray) -> np.ndarray:
        return np.searchsorted(departures, stops, "right") - np.searchsorted(departures, since)

    lately = stops - constants.BLOCK
    swapped = arrived(lately) >= np.maximum(left(lately), 1)
    size = np.searchsorted(firsts, lately, "right") - np.searchsorted(departures, lately, "right")
    long_ago = stops - constants.PRECEDENT_DAYS * rules.day
    turnover = np.minimum(arrived(long_ago), left(long_ago))
    routine = turnover >= np.maximum(constants.ROUTINE, constants.FLEET_SHARE * size)
    return swapped | (routine & (2 * (left(lately) - arrived(lately)) < size))
