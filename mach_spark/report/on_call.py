"""Sort incidents into the sections that the person on call reads, and make a card of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from mach_spark import words
from mach_spark.monitor.incident_plots import Envelope, IncidentPlot
from mach_spark.monitor.journal import WindowRecord
from mach_spark.monitor.results import Incident, Scores, on_call_order, time_order
from mach_spark.report import score_plots
from mach_spark.report.explain_command import Command, ExplainCommands
from mach_spark.tensor.layout import Axis, Layout

_MOST_CRITICAL = 1000  # that are listed
_MOST_OTHERS = 1000
_MOST_COMMAND_TEXT = 1_000_000  # characters, over the cards that are not critical
_MOST_HOSTS = 500  # An incident of more passes the filter for any host, as a fleet-wide one does.
_MOST_TRACES = 10
_CLOSE_UP_ROOM = 3  # beyond a reason's level, in distances from there to the usual one


class Figure(NamedTuple):
    """A plot, and what its caption calls it."""

    title: str
    svg: Markup


@dataclass(frozen=True)
class Card:
    """What the page shows of one incident."""

    incident: Incident
    hosts: list[int] | None  # places in `Board.hosts`; None if it concerns any host
    command: Command | None
    plot: IncidentPlot | None
    figures: list[Figure]


@dataclass(frozen=True)
class Group:
    """The incidents of one section, and the cards of those that there is room for."""

    incidents: list[Incident]
    cards: list[Card]


@dataclass(frozen=True)
class Board:
    """All sections of incidents. Each incident is in one."""

    open: Group
    latest: Group  # that the last window has brought and that are over
    earlier: Group
    muted: Group
    last_window: WindowRecord | None  # if `latest` is a window's
    last_day: bool  # whether `latest` is just the last day of the only window
    hosts: list[str]  # that the filter offers
    unlisted: int
    unplotted: int  # critical incidents


def board(
    scores: Scores, windows: Sequence[WindowRecord], last_listed: Mapping[str, int], layout: Layout
) -> Board:
    """Lay out the incidents of some windows. `last_listed` has the last window that lists each."""
    ordered = on_call_order(scores.all_incidents)
    commands = _commands(ordered, ExplainCommands(windows, layout.table))
    listed = [incident for incident in ordered if incident.id in commands]
    hosts = sorted({host for incident in listed for host in _named_hosts(incident) or ()})
    cards = _cards(listed, commands, scores, hosts, layout)

    scored = [window for window in windows if window.rows]
    since = None if len(scored) > 1 else _last_day(scores)
    sections: dict[str, list[Incident]] = {"open": [], "latest": [], "earlier": [], "muted": []}
    for incident in ordered:
        if incident.muted:
            section = "muted"
        elif incident.status == "open":
            section = "open"
        elif len(scored) > 1:
            section = "latest" if last_listed.get(incident.id) == scored[-1].number else "earlier"
        else:
            section = "latest" if since is None or time_order(incident.end) > since else "earlier"
        sections[section].append(incident)
    groups = {
        name: Group(members, [cards[incident.id] for incident in members if incident.id in cards])
        for name, members in sections.items()
    }
    critical = (card for card in cards.values() if card.incident.severity == "critical")
    return Board(
        **groups,
        last_window=scored[-1] if len(scored) > 1 else None,
        last_day=since is not None,
        hosts=hosts,
        unlisted=scores.incident_count - len(listed),
        unplotted=sum(1 for card in critical if card.plot is None),
    )


def _last_day(scores: Scores) -> tuple[bool, bool, datetime] | None:
    """Return the `time_order` of a day before the end of the data, if its steps are times."""
    is_text, is_time, end = time_order(scores.as_of)
    return (is_text, is_time, end - timedelta(days=1)) if is_time else None


def _commands(ordered: list[Incident], commands: ExplainCommands) -> dict[str, Command | None]:
    """Return by id the commands of the incidents that the page has room for."""
    critical = [incident for incident in ordered if incident.severity == "critical"]
    others = [incident for incident in ordered if incident.severity != "critical"]
    found: dict[str, Command | None] = {}
    room = _MOST_COMMAND_TEXT
    for incident in critical[:_MOST_CRITICAL] + others[:_MOST_OTHERS]:
        command = None if incident.start is None else commands.of(incident)
        if command is not None and incident.severity != "critical":
            room -= len(command.text)
        if room < 0:
            break
        found[incident.id] = command
    return found


def _named_hosts(incident: Incident) -> tuple[str, ...] | None:
    """Return the hosts by which the filter finds an incident, or None if any host finds it."""
    if incident.fleet_wide or len(incident.hosts) > _MOST_HOSTS:
        return None
    return incident.hosts or tuple(incident.labels.values())[:1]


def _cards(
    listed: list[Incident],
    commands: Mapping[str, Command | None],
    scores: Scores,
    hosts: list[str],
    layout: Layout,
) -> dict[str, Card]:
    places = {host: place for place, host in enumerate(hosts)}
    time = layout.time_axis
    traced = 0
    cards = {}
    for incident in listed:
        figures = []
        if (plot := scores.plots.get(incident.id)) is not None:
            figures = _figures(plot, time)
        elif incident.trace and traced < _MOST_TRACES:  # which is all that earlier releases kept
            svg = score_plots.incident_trace(incident, incident.trace, time)
            figures = [Figure(f"{incident.trace.series}: actual, and expected as dashes", svg)]
            traced += 1
        named = _named_hosts(incident)
        numbers = None if named is None else [places[host] for host in named]
        cards[incident.id] = Card(incident, numbers, commands[incident.id], plot, figures)
    return cards


def _figures(plot: IncidentPlot, time: Axis) -> list[Figure]:
    """Draw the days before an incident, and a close-up in which no spike hides its level."""
    close_up = plot.close_up
    title = "Close-up"
    reached, usual = plot.levels
    limit = reached + _CLOSE_UP_ROOM * (reached - usual)
    beyond = close_up.high > limit if reached > usual else close_up.low < limit
    if beyond.any():
        spikes = close_up.high[beyond]
        farthest, _ = words.told_apart(spikes[np.argmax(np.abs(spikes - limit))], limit)
        title = f"Close-up, with spikes cut off: they reach {farthest}"
        values = np.where(beyond, limit, close_up.high)
        close_up = Envelope(close_up.times, values, values)
    parts = {"With the days before": plot.days, title: close_up}
    return [
        Figure(title, score_plots.incident_envelope(plot, envelope, time))
        for title, envelope in parts.items()
        if len(envelope.times)
    ]
