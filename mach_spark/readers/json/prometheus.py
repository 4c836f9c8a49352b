"""Saved answers of Prometheus' query API.

They are read as a server's series are, unless `--modes` names their labels. Then they are rows with
a column for each label, `time` and `value`.
"""

from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.base import ReadJob, readable_as
from mach_spark.readers.columns import match_column
from mach_spark.readers.partitions import FILE_COLUMN, path_columns
from mach_spark.readers.prometheus.samples import NAME, Samples, is_native_histogram
from mach_spark.readers.prometheus.table import FILE, AnswerTable


@dataclass
class SeenSeries:
    """The series in all of an input's answers, to find those that fall in the same cells."""

    options: TableOptions
    _first: dict[frozenset, dict[str, str]] = field(default_factory=dict)  # by the modes' labels
    _spans: dict[tuple, list[tuple[float, float, str]]] = field(default_factory=dict)
    _apart: set[str] = field(default_factory=set)  # the labels in which such series differ

    def add(self, name: str, labels: dict[str, list[str]], samples: Samples) -> None:
        [from_path] = path_columns([name])
        used = _used(list(from_path | labels), self.options)
        times = samples.milliseconds
        edges = np.searchsorted(samples.series, np.arange(len(samples.labels) + 1))
        for number, (start, stop) in enumerate(pairwise(edges.tolist())):
            own = {label: values[number] for label, values in labels.items() if values[number]}
            cells = frozenset(item for item in (from_path | own).items() if item[0] in used)
            first = self._first.setdefault(cells, own)
            self._apart |= {label for label, _ in own.items() ^ first.items()}
            if start < stop:
                series = (cells, frozenset(own.items()))
                self._add_span(series, int(times[start]), int(times[stop - 1]), name)

    def _add_span(self, series: tuple, start: float, end: float, name: str) -> None:
        """An answer includes both ends of its range, so consecutive ones often share a sample."""
        options, spans = self.options, self._spans.setdefault(series, [])
        if options.duplicates or options.merging != "sum" or options.count:
            return
        for other_start, other_end, other in spans:
            if start <= other_end and other_start <= end:
                raise InputError(
                    f"answers in {words.some(sorted({other, name}))} hold the same series at the "
                    "same times, which would be summed; give `--duplicates mean`, or if they "
                    "answer different queries, put file in `--modes`"
                )
        spans.append((start, end, name))

    @property
    def notes(self) -> list[str]:
        if not (self._apart and self.options.modes):
            return []
        return [
            f"series that differ in {words.some(sorted(self._apart))} share their cells; to keep "
            "them apart, put those labels in --modes"
        ]


def is_answer(document: Any) -> bool:
    """An answer of the HTTP API, its `data` alone, or the list of series that promtool prints."""
    if isinstance(document, list):
        first = document[0] if document and isinstance(document[0], dict) else {}
        samples = first.get("values", first.get("value"))
        return isinstance(first.get("metric"), dict) and isinstance(samples, list | np.ndarray)
    if not isinstance(document, dict):
        return False
    data = document.get("data", document)
    failed = document.get("status") == "error" and "errorType" in document
    return failed or (isinstance(data, dict) and {"resultType", "result"} <= data.keys())


class SavedAnswers:
    """Reads an input's answers one by one, and adds to its `notes`."""

    def __init__(self, job: ReadJob, place: str, notes: list[str]) -> None:
        self.seen = SeenSeries(job.options)
        self.series: AnswerTable | None = None  # unless the labels are columns
        self._job = job
        self._place = place
        self._notes = notes

    @property
    def rows(self) -> int:
        """The samples that `series` has taken."""
        return 0 if self.series is None else self.series.rows

    def read(self, answer: Any, name: str) -> pa.Table:
        """Return the rows of an answer in a file, or none if they have gone to `series`."""
        options = self._job.options
        with readable_as("an answer of Prometheus", name):
            result = answer if isinstance(answer, list) else _series(answer, name, self._notes)
            chosen = options.modes or options.value or options.count
            if chosen and not options.host_label:
                return self._with_label_columns(result, name)
            self.series = self.series or AnswerTable(self._job, self._place)
            self.series.add(result, {FILE: str(path_columns([name])[0][FILE_COLUMN])})
        return pa.table({})

    def _with_label_columns(self, result: list[dict[str, Any]], name: str) -> pa.Table:
        if any(map(is_native_histogram, result)):
            raise InputError(
                f"{name} holds native histograms; query a number, such as histogram_quantile(...)"
            )
        samples = Samples.of(result)
        if not len(samples.values):
            return pa.table({})
        labels = _labels(samples.labels, self._job.options)
        self.seen.add(name, labels, samples)
        columns = {
            label: pa.array(values, pa.string()).take(samples.series)
            for label, values in labels.items()
        }
        columns["time"] = pa.array(samples.milliseconds, pa.timestamp("ms", "UTC"))
        columns["value"] = pa.array(samples.values)
        return pa.table(columns)


def _series(answer: dict[str, Any], name: str, notes: list[str]) -> list[dict[str, Any]]:
    if answer.get("status") == "error":
        raise InputError(f"{name} holds an error from Prometheus: {str(answer.get('error'))[:300]}")
    data = answer.get("data", answer)
    if data["resultType"] not in ("matrix", "vector"):
        raise InputError(f"{name} holds a result of the type {data['resultType']}, not series")
    notes += [f"Prometheus warned: {str(own)[:300]}" for own in answer.get("warnings") or ()]
    if answer.get("isPartial"):
        notes.append(f"the server marked {name} as a partial answer")
    return data["result"]


def _labels(series: list[dict[str, str]], options: TableOptions) -> dict[str, list[str]]:
    """Each label's value in each series. To Prometheus, a label that is left out is empty."""
    names = list(dict.fromkeys(chain.from_iterable(series)))
    renamed = {"time": "exported_time", "value": "exported_value"}
    if METRIC not in names and NAME not in _used(names, options):
        renamed[NAME] = METRIC
    return {renamed.get(name, name): [own.get(name, "") for own in series] for name in names}


def _used(names: list[str], options: TableOptions) -> set[str | None]:
    return {match_column(part, names) for mode in options.modes or () for part in mode.split("+")}
