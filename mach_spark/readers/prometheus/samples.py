"""The series and samples of one answer of Prometheus' query API."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

NAME = "__name__"
Labels = dict[str, str]


@dataclass(frozen=True)
class Samples:
    """Samples in the order of their series, and within each in the order of time."""

    labels: list[Labels]  # of each series
    series: np.ndarray  # for each sample, its place in `labels`
    milliseconds: np.ndarray  # since 1970
    values: np.ndarray

    @classmethod
    def of(cls, result: list[dict[str, Any]]) -> Samples:
        """Read the `result` of a range query or an instant one. Native histograms have no value."""
        ranges = (
            [entry["value"]] if "value" in entry else entry.get("values", []) for entry in result
        )
        pairs = list(map(_as_array, ranges))
        series = np.repeat(np.arange(len(result)), list(map(len, pairs)))
        seconds, values = np.concatenate([np.zeros((0, 2)), *pairs]).T.copy()
        milliseconds = np.rint(seconds * 1000).astype(np.int64)
        return cls([dict(entry["metric"]) for entry in result], series, milliseconds, values)

    def at(self, mask: np.ndarray) -> Samples:
        """Return some of the samples."""
        if mask.all():
            return self
        return Samples(self.labels, self.series[mask], self.milliseconds[mask], self.values[mask])


def compact_series(entry: dict[str, Any]) -> dict[str, Any]:
    """As JSON's `object_hook`, turn each series' samples into an array as soon as it is parsed."""
    if isinstance(entry.get("metric"), dict) and isinstance(entry.get("values"), list):
        entry["values"] = _as_array(entry["values"])
    return entry


def _as_array(pairs: list[list[Any]] | np.ndarray) -> np.ndarray:
    """Return (samples, 2): the seconds and the values, which an answer has as text."""
    if isinstance(pairs, np.ndarray):
        return pairs
    return np.array(list(chain.from_iterable(pairs)), np.float64).reshape(len(pairs), 2)


def is_native_histogram(entry: dict[str, Any]) -> bool:
    """Return whether a series of a result has histograms in place of numbers."""
    return "histograms" in entry or "histogram" in entry
