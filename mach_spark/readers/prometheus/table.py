"""Gather the samples of many answers into one table of hosts, series names, times and values.

A series' name depends on the labels of all the others. So the samples go to temporary files with
the number of their series, and get their names once every answer is in.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.errors import EmptyInput, InputError
from mach_spark.options.table import METRIC
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.prometheus import kinds
from mach_spark.readers.prometheus.names import (
    HOST_LABEL,
    NO_HOST,
    UNNAMED,
    describe_host,
    find_host_label,
    find_labels_of_hosts,
    metrics_of_files,
    series_names,
)
from mach_spark.readers.prometheus.samples import NAME, Labels, Samples, is_native_histogram
from mach_spark.readers.staging import stage_rows, staging_folder
from mach_spark.tensor.arrow import to_arrow

FILE = "__file__"  # of a saved series without a name, until it has one

_BYTES_PER_SERIES = 2000
_LEFT_OUT = -1


class AnswerTable:
    """Takes the results of queries one by one, and then opens them as a table."""

    def __init__(self, job: ReadJob, place: str) -> None:
        self.rows = 0
        self.times = np.zeros(0, np.int64)  # the milliseconds that have any sample
        self._job = job
        self._place = place
        self._host_label = job.options.host_label or HOST_LABEL
        self._folder = staging_folder(job)
        self._pages: list[Path] = []
        self._numbers: dict[frozenset[tuple[str, str]], int] = {}
        self._series: list[Labels] = []
        self._spans = np.zeros((0, 2), np.int64)  # each series' first and last time
        self._rises: Counter[str] = Counter()  # by metric
        self._falls: Counter[str] = Counter()
        self._left_out: dict[str, set[str]] = defaultdict(set)  # the metrics, by the reason
        self._infinite = 0

    def add(
        self, result: list[dict[str, Any]], unnamed: Labels, times: range | None = None
    ) -> None:
        """Add a query's `result`, or its part in a range of milliseconds.

        The series that have lost their name to a function get the labels `unnamed`: a name, or
        their `FILE`.
        """
        for entry in filter(is_native_histogram, result):
            self._left_out[kinds.NATIVE].add(entry["metric"].get(NAME, "a query's result"))
        samples = Samples.of(result)
        if times is not None:
            stamps = samples.milliseconds
            samples = samples.at((stamps >= times[0]) & (stamps <= times[-1]))
        self._infinite += int(np.count_nonzero(np.isinf(samples.values)))
        samples = samples.at(np.isfinite(samples.values))
        numbers = np.full(len(samples.labels), _LEFT_OUT, np.int32)
        for place in np.flatnonzero(np.bincount(samples.series)).tolist():
            numbers[place] = self._number_of(samples.labels[place], unnamed)
        samples = samples.at(numbers[samples.series] != _LEFT_OUT)
        if not len(samples.values):
            return
        series = numbers[samples.series]
        self._note_spans(series, samples.milliseconds)
        self._note_movement(samples)
        self._pages.append(self._folder / f"{len(self._pages)}.npz")
        np.savez(self._pages[-1], series=series, times=samples.milliseconds, values=samples.values)
        self.rows += len(series)
        self.times = np.union1d(self.times, samples.milliseconds)

    def open(self, types: Mapping[str, str], notes: Sequence[str]) -> OpenTable:
        """Return the table. `types` are those of the metrics that the server knows."""
        notes = [*notes, *self._losses()]
        if not self.rows:
            raise EmptyInput("; ".join([f"{self._place} has no samples to watch", *notes]))
        counters = self._counters(types)
        notes += self._counter_notes(counters)
        naming = self._name_by_files(notes)
        if (omitted := self._job.detected.get("labels_of_hosts")) is None:
            if self._host_label == HOST_LABEL:
                self._host_label = find_host_label(self._series)
            omitted = find_labels_of_hosts(self._series, self._host_label)
            notes += self._first_notes(omitted)
        hosts = [labels.get(self._host_label, NO_HOST) for labels in self._series]
        names, described = self._names(hosts, omitted)
        pieces = self._pieces(np.array(hosts, object), names)
        table = stage_rows(self._job, ((self._place, piece) for piece in pieces), self._place)
        return OpenTable(
            table,
            replace(self._job.options, host_label=self._host_label, modes=None),
            scans=1,
            notes=tuple(notes),
            detected={
                "labels_of_hosts": omitted,
                "hosts": described,
                "counters": counters,
                "file_naming": naming,
            },
        )

    def _number_of(self, given: Labels, unnamed: Labels) -> int:
        labels = {name: str(value) for name, value in given.items() if value not in ("", None)}
        if NAME not in labels:
            labels = unnamed | labels
        if reason := kinds.reason_to_leave_out(labels):
            self._left_out[reason].add(labels[NAME])
            return _LEFT_OUT
        number = self._numbers.setdefault(frozenset(labels.items()), len(self._series))
        if number == len(self._series):
            self._series.append(
                {words.valid_text(name): words.valid_text(labels[name]) for name in labels}
            )
        return number

    def _note_spans(self, series: np.ndarray, milliseconds: np.ndarray) -> None:
        count = len(self._series)
        budget = self._job.runtime.engine.budget
        budget.check_memory(_BYTES_PER_SERIES * count, f"reading {count:,} series", "query fewer")
        limits = np.iinfo(np.int64)
        unseen = np.tile([limits.max, limits.min], (count - len(self._spans), 1))
        self._spans = np.concatenate([self._spans, unseen])
        np.minimum.at(self._spans[:, 0], series, milliseconds)
        np.maximum.at(self._spans[:, 1], series, milliseconds)

    def _note_movement(self, samples: Samples) -> None:
        series = samples.series[1:]
        changes = np.where(series == samples.series[:-1], np.diff(samples.values), 0)
        rising = changes > 0
        falling = (changes < 0) & (-changes <= samples.values[1:])
        for totals, mask in (self._rises, rising), (self._falls, falling):
            counts = np.bincount(series[mask], minlength=len(samples.labels))
            for labels, count in zip(samples.labels, counts.tolist(), strict=True):
                totals[labels.get(NAME, "")] += count

    def _counters(self, types: Mapping[str, str]) -> dict[str, bool]:
        """Return for each metric whether it is a counter. A model's earlier decisions stand."""
        earlier = self._job.detected.get("counters", {})
        metrics = {labels[NAME] for labels in self._series if NAME in labels}
        decided = {
            name: kinds.is_counter(
                name, types, kinds.Movement(self._rises[name], self._falls[name]), metrics
            )
            for name in sorted(metrics - earlier.keys())
        }
        return earlier | decided

    def _counter_notes(self, counters: Mapping[str, bool]) -> list[str]:
        earlier = self._job.detected.get("counters", {})
        new = [name for name, is_counter in counters.items() if is_counter and name not in earlier]
        if not new:
            return []
        return [
            f"took the rate per second of {words.plural(len(new), 'counter')}: {words.some(new, 3)}"
        ]

    def _names(
        self, hosts: Sequence[str], of_hosts: Sequence[str]
    ) -> tuple[np.ndarray, dict[str, Labels]]:
        """Return the series' names, and each host's values of the labels `of_hosts`."""
        described = dict(self._job.detected.get("hosts", {}))
        by_host = defaultdict(list)
        for number, host in enumerate(hosts):
            by_host[host].append(number)
        names = np.empty(len(hosts), object)
        for host, numbers in by_host.items():
            series = [self._series[number] for number in numbers]
            if host not in described:
                described[host] = describe_host(series, self._spans[numbers, 1].tolist(), of_hosts)
            names[numbers] = series_names(series, self._host_label, described[host])
        return names, described

    def _name_by_files(self, notes: list[str]) -> str:
        """Name each saved series without a name, and return how. Add a note if by its file."""
        numbers = defaultdict(list)
        for number, labels in enumerate(self._series):
            if FILE in labels:
                numbers[labels.pop(FILE)].append(number)
        spans = {
            file: (self._spans[rows].min(), self._spans[rows].max())
            for file, rows in numbers.items()
        }
        metrics, naming = metrics_of_files(spans, self._job.detected.get("file_naming", "alike"))
        for file, rows in numbers.items():
            for number in rows:
                self._series[number][NAME] = metrics[file]
        if distinct := sorted(set(metrics.values()) - {UNNAMED}):
            notes.append(
                f"series without a name are called after their files: {words.some(distinct)}"
            )
        return naming

    def _first_notes(self, omitted: Sequence[str]) -> list[str]:
        """Say once how the series are read, and refuse a host label that none of them has."""
        label = self._host_label
        present = sorted({name for labels in self._series for name in labels} - {NAME})
        if label not in present and label != HOST_LABEL:
            raise InputError(
                f"no series has the label {label!r} that `--host-label` names; their labels are "
                f"{words.some(present, 20) or 'none'}"
            )
        notes = []
        if shown := [name for name in omitted if name in present]:
            notes.append(f"these labels describe the host, and not a series: {', '.join(shown)}")
        if lacking := sum(label not in labels for labels in self._series):
            notes.append(
                f"{lacking:,} series without the label {label} count as the host {NO_HOST}; "
                "--host-label names another"
            )
        return notes

    def _losses(self) -> list[str]:
        notes = [
            f"left out {reason}: {words.some(sorted(metrics), 3)}"
            for reason, metrics in sorted(self._left_out.items())
        ]
        if self._infinite:
            notes.append(f"took {words.plural(self._infinite, 'infinite value')} as absent")
        return notes

    def _pieces(self, hosts: np.ndarray, names: np.ndarray) -> Iterator[pa.Table]:
        for page in self._pages:
            with np.load(page) as stored:
                numbers, places = np.unique(stored["series"], return_inverse=True)
                columns = {
                    self._host_label: _coded(hosts[numbers], places),
                    METRIC: _coded(names[numbers], places),
                    "time": to_arrow(stored["times"]).view(pa.timestamp("ms", "UTC")),
                    "value": to_arrow(stored["values"]),
                }
            page.unlink()
            yield pa.Table.from_arrays(list(columns.values()), list(columns))


def _coded(texts: np.ndarray, places: np.ndarray) -> pa.Array:
    """Return `texts[places]` as a column with a dictionary."""
    distinct, codes = np.unique(texts, return_inverse=True)
    indices = to_arrow(codes.astype(np.int32)[places])
    return pa.DictionaryArray.from_arrays(indices, to_arrow(distinct))
