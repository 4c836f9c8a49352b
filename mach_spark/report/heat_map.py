"""Reduce a directory of scores, however large, to the worst hosts and a small grid over time.

A host here is a combination of the labels that scores are taken per, other than time.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.monitor.score_spans import COLUMNS, ROWS, SpanSource, label_positions, totals
from mach_spark.tensor.arrow import is_text, strings, to_numpy


@dataclass(frozen=True)
class Offender:
    label: str
    alerts: int
    peak: float


@dataclass(frozen=True)
class HeatMap:
    """The highest score in each cell, or NaN. A last row stands for the hosts left out, if any."""

    labels: list[str]
    left_out: int
    grid: np.ndarray  # (rows, columns)
    span: np.ndarray  # where the first column starts and the last one ends
    names: np.ndarray | None  # the times, if they are text; `span` then counts them
    ends: np.ndarray  # the first and the last time


@dataclass(frozen=True)
class Overview:
    hosts: int
    alerting: int  # hosts with an alert
    worst: list[Offender]  # worst first
    heat: HeatMap | None  # if the scores are per time


def summarize_scores(read_spans: SpanSource, threshold: float) -> Overview:
    """Reduce some scores, of which there must be at least one."""
    hosts, times = totals(read_spans)
    worst = [Offender(**row) for row in hosts.slice(0, ROWS).to_pylist()]
    counts = len(hosts), int(np.count_nonzero(to_numpy(hosts["alerts"])))
    if times is None:
        return Overview(*counts, worst, None)
    labels = [offender.label for offender in worst]
    if len(hosts) <= ROWS:
        labels.sort(key=lambda label: (len(label) if label.isdigit() else 0, label))
    heat = _heat(read_spans, threshold, labels, len(hosts) - len(labels), times)
    return Overview(*counts, worst, heat)


def _heat(
    read_spans: SpanSource, threshold: float, labels: list[str], left_out: int, times: pa.Array
) -> HeatMap:
    text = is_text(times.type)
    places = np.arange(len(times)) if text else to_numpy(times)
    gap = np.diff(places).min() if len(places) > 1 else _unit(places)
    # A whole number of steps to a column, or some columns would be empty for no reason.
    steps = round((places[-1] - places[0]) / gap) + 1
    width = gap * -(-steps // COLUMNS)
    origin = places[0] - gap / 2
    columns = int((places[-1] - origin) / width) + 1

    def column_of(moments: pa.ChunkedArray) -> np.ndarray:
        at = to_numpy(pc.index_in(moments, times) if text else moments)
        return ((at - origin) / width).astype(np.int64)

    grid = np.full((len(labels) + 1 if left_out else len(labels)) * columns, -np.inf)
    for spans in read_spans():
        row = label_positions(spans, strings(*labels))
        first = column_of(spans["time"])
        lengths = column_of(spans["until"]) - first + 1
        _paint(grid, row * columns + first, lengths, _sided(spans, threshold))
    grid[grid == -np.inf] = np.nan
    span = np.array([origin, origin + columns * width])
    names = to_numpy(times) if text else None
    return HeatMap(
        labels, left_out, grid.reshape(-1, columns), span, names, to_numpy(times)[[0, -1]]
    )


def _paint(grid: np.ndarray, starts: np.ndarray, lengths: np.ndarray, peaks: np.ndarray) -> None:
    """Raise each run of cells in a flat grid to its peak."""
    for length in np.flatnonzero(np.bincount(lengths)).tolist():
        alike = lengths == length
        highest = np.full(len(grid) - length + 1, -np.inf)
        np.maximum.at(highest, starts[alike], peaks[alike])
        painted = np.flatnonzero(highest > -np.inf)
        np.maximum.at(grid, painted[:, None] + np.arange(length), highest[painted, None])


def _sided(rows: pa.Table, threshold: float) -> np.ndarray:
    """Scores kept clear of the threshold, on the side that their alert is on.

    A quiet step may score exactly the threshold, and each batch of a stream has its own.
    """
    peaks, alerts = np.nan_to_num(to_numpy(rows["peak"])), to_numpy(rows["alerts"])
    return np.where(alerts, peaks.clip(min=1.001 * threshold), peaks.clip(max=0.999 * threshold))


def _unit(places: np.ndarray) -> np.timedelta64 | int:
    return np.timedelta64(60 * 10**9, "ns") if places.dtype.kind == "M" else 1
