"""The answers of Prometheus' query API, as rows: a column for each label, `time` and `value`."""

from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.base import readable_as
from mach_spark.readers.columns import match_column

_NAME = "__name__"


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


def read_answer(answer: Any, name: str, options: TableOptions, notes: list[str]) -> pa.Table:
    with readable_as("an answer of Prometheus", name):
        series = answer if isinstance(answer, list) else _series(answer, name, notes)
        if any("histograms" in own or "histogram" in own for own in series):
            raise InputError(
                f"{name} holds native histograms; query a number, such as histogram_quantile(...)"
            )
        samples = [own["values"] if "values" in own else [own["value"]] for own in series]
        labels = _labels([own["metric"] for own in series], options)
        if not (pairs := list(chain.from_iterable(samples))):
            return pa.table({})
        seconds, values = zip(*pairs, strict=True)
        owner = np.repeat(np.arange(len(series)), list(map(len, samples)))
        milliseconds = np.rint(np.array(seconds, np.float64) * 1000).astype(np.int64)
        columns = {label: pa.array(own, pa.string()).take(owner) for label, own in labels.items()}
        columns["time"] = pa.array(milliseconds, pa.timestamp("ms", "UTC"))
        columns["value"] = pa.array(np.array(values, np.float64))
    _note_merged_series(labels, options, notes)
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


def _note_merged_series(
    labels: dict[str, list[str]], options: TableOptions, notes: list[str]
) -> None:
    used, seen = _used(list(labels), options), dict[tuple[str, ...], dict[str, str]]()
    apart: set[str] = set()
    for values in zip(*labels.values(), strict=True):
        own = dict(zip(labels, values, strict=True))
        first = seen.setdefault(tuple(v for name, v in own.items() if name in used), own)
        apart |= {name for name in own if own[name] != first[name]}
    if apart and options.modes:
        notes.append(
            f"series that differ in {words.some(sorted(apart))} share their cells; to keep them "
            "apart, put those labels in --modes"
        )
