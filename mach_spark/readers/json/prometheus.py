"""The answers of Prometheus' query API, as rows: a column for each label, `time` and `value`."""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.base import readable_as
from mach_spark.readers.columns import match_column
from mach_spark.readers.partitions import path_columns

_NAME = "__name__"


@dataclass
class SeenSeries:
    """The series in all of an input's answers, to find those that fall in the same cells."""

    options: TableOptions
    _first: dict[frozenset, dict[str, str]] = field(default_factory=dict)  # by the modes' labels
    _spans: dict[tuple, list[tuple[float, float, str]]] = field(default_factory=dict)
    _apart: set[str] = field(default_factory=set)  # the labels in which such series differ

    def add(self, name: str, labels: dict[str, list[str]], samples: list[list[Any]]) -> None:
        [from_path] = path_columns([name])
        used = _used(list(from_path | labels), self.options)
        for number, pairs in enumerate(samples):
            own = {label: values[number] for label, values in labels.items() if values[number]}
            cells = frozenset(item for item in (from_path | own).items() if item[0] in used)
            first = self._first.setdefault(cells, own)
            self._apart |= {label for label, _ in own.items() ^ first.items()}
            if pairs:
                series = (cells, frozenset(own.items()))
                self._add_span(series, float(pairs[0][0]), float(pairs[-1][0]), name)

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
        return isinstance(first.get("metric"), dict) and isinstance(samples, list)
    if not isinstance(document, dict):
        return False
    data = document.get("data", document)
    failed = document.get("status") == "error" and "errorType" in document
    return failed or (isinstance(data, dict) and {"resultType", "result"} <= data.keys())


def read_answer(answer: Any, name: str, seen: SeenSeries, notes: list[str]) -> pa.Table:
    with readable_as("an answer of Prometheus", name):
        series = answer if isinstance(answer, list) else _series(answer, name, notes)
        if any("histograms" in own or "histogram" in own for own in series):
            raise InputError(
                f"{name} holds native histograms; query a number, such as histogram_quantile(...)"
            )
        samples = [own["values"] if "values" in own else [own["value"]] for own in series]
        labels = _labels([own["metric"] for own in series], seen.options)
        if not (pairs := list(chain.from_iterable(samples))):
            return pa.table({})
        seconds, values = zip(*pairs, strict=True)
        owner = np.repeat(np.arange(len(series)), list(map(len, samples)))
        milliseconds = np.rint(np.array(seconds, np.float64) * 1000).astype(np.int64)
        columns = {label: pa.array(own, pa.string()).take(owner) for label, own in labels.items()}
        columns["time"] = pa.array(milliseconds, pa.timestamp("ms", "UTC"))
        columns["value"] = pa.array(np.array(values, np.float64))
    seen.add(name, labels, samples)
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
    if METRIC not in names and _NAME not in _used(names, options):
        renamed[_NAME] = METRIC
    return {renamed.get(name, name): [own.get(name, "") for own in series] for name in names}


def _used(names: list[str], options: TableOptions) -> set[str | None]:
    return {match_column(part, names) for mode in options.modes or () for part in mode.split("+")}
