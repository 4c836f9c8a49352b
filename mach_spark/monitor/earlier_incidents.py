"""Incidents that releases 0.1 and 0.2 have stored, which have neither an id nor a severity."""

from dataclasses import replace

from mach_spark.monitor.detector import constants
from mach_spark.monitor.grouping import incident_id
from mach_spark.monitor.results import EVERY, Incident

_REASON = "found by an earlier release, which did not judge severity"


def graded(incident: Incident) -> Incident:
    """Give an earlier incident an id, and a severity by its length alone."""
    who = EVERY if incident.fleet_wide else "/".join(incident.labels.values())
    blamed = ", ".join(incident.culprits)
    return replace(
        incident,
        id=incident_id("change", who, incident.start),
        severity="warning" if incident.steps >= constants.BRIEF else "info",
        reason=f"{blamed}; {_REASON}" if blamed else _REASON,
    )


def with_earlier_part(
    incident: Incident, found: dict[str, Incident], open_ids: list[str]
) -> Incident:
    """Join an incident to the one of an earlier release that it goes on from, if there is one.

    That one leaves `found`. `open_ids` are those that were open in the batch before. Incidents of
    today's release need no joining, since every batch lists them whole and under one id.
    """
    for name in open_ids:
        earlier = found.get(name)
        if earlier is not None and _is_earlier(earlier) and _goes_on(earlier, incident):
            incident = _merged(found.pop(name), incident)
    return incident


def _is_earlier(incident: Incident) -> bool:
    return incident.reason.endswith(_REASON)


def _goes_on(earlier: Incident, later: Incident) -> bool:
    if earlier.first_step is None or later.first_step is None or later.kind != "change":
        return False
    both_of_fleet = earlier.fleet_wide and later.fleet_wide
    same = both_of_fleet or not earlier.hosts or not set(earlier.hosts).isdisjoint(later.hosts)
    offset = later.first_step - earlier.first_step
    return same and -later.steps < offset <= earlier.steps + constants.BRIEF


def _merged(earlier: Incident, later: Incident) -> Incident:
    assert earlier.first_step is not None
    assert later.first_step is not None
    opening = earlier if earlier.first_step <= later.first_step else later
    first = min(earlier.first_step, later.first_step)
    return replace(
        later,
        start=opening.start,
        first_step=first,
        steps=later.first_step + later.steps - first,
        trace=later.trace or earlier.trace,
        peak=max(earlier.peak, later.peak),
        hosts=tuple(dict.fromkeys([*later.hosts, *earlier.hosts])),
    )
