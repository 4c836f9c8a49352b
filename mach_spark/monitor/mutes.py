"""Mutes: how they are stored, and which incidents they cover."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from functools import cached_property

from mach_spark import words
from mach_spark.errors import Damaged, InputError
from mach_spark.models.base import Model
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.digest import Digest
from mach_spark.monitor.places import Places
from mach_spark.monitor.results import Incident, Scores, time_order
from mach_spark.monitor.suspects import SevereSteps, summed_steps, suspects
from mach_spark.monitor.training import holds_sparse_counts
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import Header, StoredFormat, from_record, to_record

MUTES = StoredFormat("list of mutes", "mutes.json", version=1)
_KEYS = ("id", "match", "start", "until", "note", "created")
_MOST_NOTES = 5


@dataclass(frozen=True)
class Mute:
    """A rule that keeps some incidents from paging.

    Attributes
    ----------
    id
        What `remove` takes.
    match
        Shell-style patterns by mode. A series must match one pattern of each of these modes.
    start, until
        The range that an incident must lie in, spelled like its `start`. None sets no limit.
    note
        Why it is there.
    created
        When it was added, in UTC.
    notes
        What adding it has shown, such as a pattern that matches nothing. They are not stored.
    """

    id: str
    match: dict[str, tuple[str, ...]]
    start: str | None = None
    until: str | None = None
    note: str = ""
    created: str = ""
    notes: tuple[str, ...] = field(default=(), compare=False)


def dump_mute(mute: Mute) -> Header:
    """Return a mute as JSON has it."""
    return to_record(mute, _KEYS)


def read_mutes(places: Places) -> list[Mute]:
    """Return a job's mutes, oldest first."""
    if not MUTES.holds(places.mutes):
        return []
    try:
        header, _ = MUTES.read(places.mutes)
        with MUTES.parsing(places.mutes):
            return [_parse_mute(record) for record in header["mutes"]]
    except Damaged as error:
        raise InputError(f"{error.finding}; delete it, and add the mutes again") from error


def write_mutes(places: Places, mutes: Sequence[Mute]) -> None:
    """Replace a job's mutes. The caller holds the lock."""
    with publishing(places.mutes, overwrite=True, marker=MUTES.marker) as partial:
        MUTES.write(partial, {"mutes": [dump_mute(mute) for mute in mutes]}, {})


def _parse_mute(record: Header) -> Mute:
    match = {mode: tuple(patterns) for mode, patterns in record["match"].items()}
    return from_record(Mute, record, _KEYS, match=match)


def label_matches(label: str, pattern: str) -> bool:
    """Return whether a label fits a shell-style pattern, whose brackets may also be literal."""
    return fnmatchcase(label, pattern) or fnmatchcase(label, pattern.replace("[", "[[]"))


def with_marks(
    scores: Scores, severe: SevereSteps, before: Digest | None, mutes: Sequence[Mute], model: Model
) -> Scores:
    """Return a window's summary with the incidents marked that some mutes cover."""
    if not mutes:
        return scores
    severe = summed_steps([before.severe if before else {}, severe])
    blame = Blame(model, scores.per)
    marks = {}
    notes = []
    for incident in scores.all_incidents:
        others = suspects(severe, incident.id)
        marks[incident.id] = blame.is_covered(incident, others, mutes)
        if not marks[incident.id] and blame.is_covered(incident, [], mutes):
            names = words.some([name for name in others if name not in incident.culprits], 3)
            notes.append(f"{incident.id} is not muted, as it also has {names} to blame")
    return replace(marked(scores, marks), notes=(*scores.notes, *notes[:_MOST_NOTES]))


def with_present_marks(digest: Digest, window: int, mutes: Sequence[Mute], model: Model) -> Digest:
    """Return a digest whose marks follow the mutes that were added or removed since a window.

    An incident that is over keeps its mark. It gains one if it is of that window, or from a mute
    that says when it starts.
    """
    blame = Blame(model, digest.summary.per)
    dated = [mute for mute in mutes if mute.start is not None]
    marks = {}
    for incident in digest.summary.all_incidents:
        is_open = incident.status == "open"
        if is_open or not incident.muted:
            applying = mutes if is_open or digest.last_listed[incident.id] == window else dated
            others = suspects(digest.severe, incident.id)
            marks[incident.id] = blame.is_covered(incident, others, applying)
    return replace(digest, summary=marked(digest.summary, marks))


def marked(scores: Scores, marks: Mapping[str, bool]) -> Scores:
    """Return a summary in which the incidents with some ids are muted or not."""
    incidents = scores.all_incidents
    if all(marks.get(incident.id, incident.muted) == incident.muted for incident in incidents):
        return scores
    return scores.with_incidents(
        [replace(incident, muted=marks.get(incident.id, incident.muted)) for incident in incidents],
        scores.incident_count - len(incidents),
    )


class Blame:
    """Reads the hosts and series to blame from the incidents of scores `per` some modes."""

    def __init__(self, model: Model, per: Sequence[str]) -> None:
        layout = model.layout
        host = Roles.of(layout).host
        names = [axis.name for axis in layout.series_axes]
        scored = [name for name in per if name in names]
        self._layout = layout
        self.host_mode = None if host is None else layout.names[host]
        if scored and self.host_mode not in scored and holds_sparse_counts(model):
            self.host_mode = scored[0]  # as in `score_window`
        self.culprit_modes = [name for name in names if name not in per]

    @cached_property
    def labels(self) -> dict[str, set[str]]:
        """The known labels of each mode but time."""
        return {axis.name: set(axis.text()) for axis in self._layout.series_axes}

    def is_covered(self, incident: Incident, others: Sequence[str], mutes: Sequence[Mute]) -> bool:
        """Return whether mutes cover an incident's culprits and `others`, on each of its hosts."""
        lasting = [mute for mute in mutes if self._spans(mute, incident)]
        return bool(lasting) and all(
            any(_selects(mute, host | series) for mute in lasting)
            for series in self._series(incident, others)
            for host in self._hosts(incident)
        )

    def _spans(self, mute: Mute, incident: Incident) -> bool:
        if mute.until is not None and time_order(incident.end) > time_order(mute.until):
            return False
        if mute.start is None:
            return True
        start = incident.start_time
        step = self._layout.time_axis.step
        if isinstance(start, datetime) and step is not None:  # The mute may start within a bucket.
            bucket_end = start + timedelta(microseconds=step // 1000)
            return time_order(bucket_end.isoformat()) > time_order(mute.start)
        return time_order(incident.start) >= time_order(mute.start)

    def _hosts(self, incident: Incident) -> list[dict[str, str]]:
        """Return an incident's hosts. One of the fleet that names few of them is every host's."""
        if self.host_mode is None:
            return [{}]
        fleet = self.labels[self.host_mode]
        of_all = incident.fleet_wide and 2 * len(incident.hosts) <= len(fleet)
        hosts = fleet if of_all or not incident.hosts else incident.hosts
        return [{self.host_mode: host} for host in hosts]

    def _series(self, incident: Incident, others: Sequence[str]) -> list[dict[str, str]]:
        """Return each series' labels but the host's. Those that are not known are left out."""
        inner = [mode for mode in self.labels if mode != self.host_mode]
        modes = self.culprit_modes
        if incident.fleet_wide:
            modes = [mode for mode in modes if mode != self.host_mode]
        readings = [list(self._readings(name, modes)) for name in incident.culprits] or [[]]
        readings += [list(self._readings(name, inner)) for name in others]
        return [
            {mode: label for mode, label in labels.items() if mode in inner}
            for of_series in readings
            for labels in of_series or [{}]
        ]

    def _readings(self, name: str, modes: Sequence[str]) -> Iterator[dict[str, str]]:
        """Yield each way to part a name into labels, which may hold the slash that joins them."""
        if len(modes) <= 1:
            if not modes or name in self.labels[modes[0]]:
                yield dict.fromkeys(modes, name)
            return
        parts = name.split("/")
        for cut in range(1, len(parts)):
            if (label := "/".join(parts[:cut])) in self.labels[modes[0]]:
                for rest in self._readings("/".join(parts[cut:]), modes[1:]):
                    yield {modes[0]: label} | rest


def _selects(mute: Mute, labels: Mapping[str, str]) -> bool:
    """Return whether a mute matches a series. Only "*" matches a label that is not known."""
    for mode, patterns in mute.match.items():
        if "*" in patterns:
            continue
        if mode not in labels or not any(label_matches(labels[mode], one) for one in patterns):
            return False
    return True
