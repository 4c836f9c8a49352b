"""From the runs of each incident to what a person reads: who, when, how severe and why."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mach_spark import words
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.findings import FLEET, SILENCE, AlertRuns
from mach_spark.monitor.detector.fleet import FEWEST_HOSTS
from mach_spark.monitor.detector.sparse import FIGURES, SparseDetector
from mach_spark.monitor.grouping import goes_on, id_text, kind_of
from mach_spark.monitor.incident_plots import IncidentPlot
from mach_spark.monitor.observing import Observed
from mach_spark.monitor.plot_values import incident_plots
from mach_spark.monitor.results import EVERY, SEVERITIES, Incident, Trace, to_plot, urgency
from mach_spark.monitor.score_labels import ScoreLabels

_TRACED = 10


def described(
    observed: Observed, labels: ScoreLabels
) -> tuple[list[Incident], dict[str, IncidentPlot]]:
    """Return a window's incidents, worst first, and their plots. The first few have a trace."""
    runs = observed.runs
    grades = _grades(runs)
    at_zero = runs.track >= 0
    keys = runs.incident, runs.host == FLEET, grades, ~at_zero, -runs.peak, runs.host
    order = np.lexsort(keys[::-1])
    _, starts, numbers = np.unique(runs.incident[order], return_index=True, return_inverse=True)
    runs = runs.take(order)
    wholes = runs.merged(numbers)
    found = []
    leading = {}
    for number, members in enumerate(np.split(np.arange(len(runs)), starts)[1:]):
        members_runs = runs.take(members)
        culprits = wholes.culprits[number]
        incident = _incident(members_runs, culprits[culprits >= 0], observed, labels)
        leading[incident.id] = int(members[0])
        found.append((incident, int(runs.host[members[0]]), int(runs.worst_step[members[0]])))
    found.sort(key=lambda triple: urgency(triple[0]))

    incidents = []
    traced = 0
    for incident, host, step in found:
        excerpt = observed.findings.excerpts.get((host, step))
        if traced < _TRACED and incident.kind == "change" and excerpt and len(excerpt.steps):
            [name] = labels.series_names(np.array([host]), np.array([excerpt.series]))
            actual = [None if np.isnan(value) else value for value in excerpt.actual.tolist()]
            trace = Trace(name, labels.times(excerpt.steps), actual, excerpt.expected.tolist())
            incident = replace(incident, trace=trace)
            traced += 1
        incidents.append(incident)
    plotted = [
        (incident, runs.take(np.array([leading[incident.id]]))) for incident in to_plot(incidents)
    ]
    return incidents, incident_plots(observed, plotted)


def _grades(runs: AlertRuns) -> np.ndarray:
    """Return each run's place in SEVERITIES. The fleet's change counts as large if it lasts."""
    large = np.where(runs.host == FLEET, runs.last - runs.first + 1, runs.large)
    return np.select([runs.critical > 0, large >= constants.BRIEF], [0, 1], 2)


def _incident(
    runs: AlertRuns, culprits: np.ndarray, observed: Observed, labels: ScoreLabels
) -> Incident:
    """Describe an incident from its runs: the hosts' worst first, and then the fleet's."""
    roles = labels.roles
    first = int(runs.first.min())
    last = int(runs.last.max())
    hosts = np.array(list(dict.fromkeys(runs.host[runs.host != FLEET].tolist())), int)
    fleet_wide = _is_fleet_wide(runs, _fleet_size(observed, first))
    if runs.critical[0] and runs.series[0] >= 0 and not _is_sparse(observed):
        culprits = np.r_[runs.series[0], culprits[culprits != runs.series[0]]][: len(runs.onset[0])]

    worst_host = hosts[:1] if len(hosts) else np.zeros(1, int)
    index = roles.indices(worst_host, np.r_[culprits, 0][:1])
    modes = [mode for mode in labels.per if mode != roles.time]
    names = {labels.axes[mode].name: labels.axes[mode].text(index[mode])[0] for mode in modes}
    for mode in modes:
        if fleet_wide if mode == roles.host else not len(culprits):
            names[labels.axes[mode].name] = EVERY
    blamed_by = [mode for mode in labels.rest if not (fleet_wide and mode == roles.host)]
    blamed = labels.names(blamed_by, worst_host.repeat(len(culprits)), culprits)

    status = "new normal" if (runs.accepted[runs.last == last] != NEVER).any() else "closed"
    start, end = labels.times(np.array([first, last]))
    return Incident(
        labels=names,
        start=start,
        end=end,
        steps=last - first + 1,
        peak=float(runs.peak.max()),
        culprits=tuple(dict.fromkeys(blamed)),
        hosts=() if roles.host is None else tuple(labels.host_names(hosts)),
        fleet_wide=fleet_wide,
        status="open" if goes_on(runs, labels).any() else status,
        first_step=first - labels.offset,
        id=id_text(int(runs.incident[0])),
        severity=SEVERITIES[_grades(runs).min()],
        kind=kind_of(int(runs.track[0])),
        reason=_reason(runs, observed, labels, named=fleet_wide or roles.host not in labels.per),
    )


def _is_sparse(observed: Observed) -> bool:
    return isinstance(observed.detector, SparseDetector)


def _fleet_size(observed: Observed, step: int) -> int:
    """Return how many hosts were reporting at about a step."""
    if (presence := observed.detector.presence) is None:
        return observed.labels.roles.hosts
    alive = (presence.first <= step) & (presence.last[:, 0] >= step - constants.BRIEF // 2)
    return int(np.count_nonzero(alive))


def _is_fleet_wide(runs: AlertRuns, fleet_size: int) -> bool:
    """Return whether an incident is the fleet's. If it is critical, only critical hosts count."""
    of_hosts = runs.host != FLEET
    critical = runs.critical > 0
    count = len(set(runs.host[critical if critical.any() else of_hosts].tolist()))
    if count < FEWEST_HOSTS:
        return not of_hosts.all() and not critical.any()
    return 2 * count > fleet_size or not of_hosts.all()


def _reason(runs: AlertRuns, observed: Observed, labels: ScoreLabels, *, named: bool) -> str:
    """Say in one sentence what the worst run shows. If it is to be `named`, say its host too."""
    step = labels.axes[labels.roles.time].step
    host = int(runs.host[0])
    if runs.track[0] == SILENCE:
        return f"no data for {words.duration(int(runs.critical[0]), step)}"
    if runs.series[0] < 0:
        return "it began before the upgrade"
    modes = [*labels.roles.inner]
    if named and host != FLEET and labels.roles.host is not None:
        modes = sorted([labels.roles.host, *modes])
    if _is_sparse(observed):
        name = FIGURES[runs.series[0]]
    else:
        name = "".join(labels.names(modes, runs.host[:1].clip(0), runs.series[:1])) or "the value"

    value = float(runs.value[0])
    usual = float(runs.usual[0])
    rose = value > usual
    alike = (runs.host == host) & (runs.series == runs.series[0])
    steps = int(runs.last[alike].max() - runs.first[alike].min() + 1)
    steady = 2 * np.sum(runs.last[alike] - runs.first[alike] + 1) > steps
    if runs.critical[0]:  # A level is critical only once it has been held.
        age = int(runs.critical[alike].max())
        held = steps + constants.BRIEF - 1
        if age <= held:
            steps = age
        elif runs.relapse[0]:  # Its age counts from an earlier incident.
            steps = held
    duration = words.duration(steps, step) + ("" if steady else ", on and off")
    side = "above" if rose else "below"
    if host == FLEET:
        return f"{name} {side} its usual course across the fleet for {duration}"
    shown, usual_shown = words.told_apart(value, usual)
    change = f"{name} {'up' if rose else 'down'} to {shown} for {duration}"
    if not runs.critical[0] or _is_sparse(observed):
        return f"{change}; expected about {usual_shown}"
    if not runs.history[0]:
        return f"{change}; no peer has stayed {side} {usual_shown}"
    history = words.duration(int(runs.history[0]), step, rough=True)
    return f"{change}; never stayed {side} {usual_shown} in {history}"
