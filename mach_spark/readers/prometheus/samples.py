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
        pairs = [
            [entry["value"]] if "value" in entry else entry.get("values", []) for entry in result
        ]
        series = np.repeat(np.arange(len(result)), list(map(len, pairs)))
        fields = list(chain.from_iterable(chain.from_iterable(pairs)))
        if len(fields) != 2 * len(series):
            raise ValueError("a sample is not a pair of a time and a value")
        milliseconds = np.rint(np.array(fields[::2], np.float64) * 1000).astype(np.int64)
        values = np.array(fields[1::2], np.float64)
        return cls([dict(entry["metric"]) for entry in result], series, milliseconds, values)

    def at(self, mask: np.ndarray) -> Samples:
        """Return some of the samples."""
        if mask.all():
            return self
        return Samples(self.labels, self.series[mask], self.milliseconds[mask], self.values[mask])


def is_native_histogram(entry: dict[str, Any]) -> bool:
    """Return whether a series of a result has histograms in place of numbers."""
    return "histograms" in entry or "histogram" in entry
