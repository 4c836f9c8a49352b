"""Reduce a directory of scores, however large, to the worst hosts and a small grid over time.

A host here is a combination of the labels that scores are taken per, other than time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mach_spark.errors import InputError
from mach_spark.monitor.results import Scores
from mach_spark.storage.location import Location
from mach_spark.storage.names import is_hidden
from mach_spark.storage.output import published
from mach_spark.tensor.arrow import to_numpy

ROWS = 40
COLUMNS = 340  # so that one bad step is still a few pixels wide
_BATCH = 1 << 20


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


def summarize_scores(folders: list[Location], scores: Scores) -> Overview:
    if not scores.rows:
        return Overview(0, 0, [], None)
    listed = (file for folder in folders for file in published(folder).children())
    files = [file for file in listed if not is_hidden(file.name)]
    hosts, times = _totals(files, scores)
    order = [("alerts", "descending"), ("peak", "descending"), ("label", "ascending")]
    worst = [Offender(**row) for row in hosts.sort_by(order).slice(0, ROWS).to_pylist()]
    counts = len(hosts), int(np.count_nonzero(to_numpy(hosts["alerts"])))
    if times is None:
        return Overview(*counts, worst, None)
    labels = [offender.label for offender in worst]
    if len(hosts) <= ROWS:
        labels.sort(key=lambda label: (len(label) * label.isdigit(), label))
    return Overview(*counts, worst, _heat(files, scores, labels, len(hosts) - len(labels), times))


def _totals(files: list[Location], scores: Scores) -> tuple[pa.Table, pa.Array | None]:
    """Each host's alerts and peak, and the distinct times in order."""
    hosts, times, count = [], [], 0
    for rows in _rows(files, scores):
        count += len(rows)
        hosts.append(_by_host(rows))
        if scores.time is not None:
            times.append(pc.unique(rows["time"]))
        if sum(map(len, hosts[1:])) + sum(map(len, times[1:])) > 2 * _BATCH:
            hosts = [_by_host(pa.concat_tables(hosts))]
            times = times and [pc.unique(pa.chunked_array(times))]
    if count < scores.rows:
        raise InputError(f"only {count:,} of the {scores.rows:,} scores are there; score again")
    distinct = pc.unique(pa.chunked_array(times)).sort() if times else None
    return _by_host(pa.concat_tables(hosts)), distinct


def _by_host(rows: pa.Table) -> pa.Table:
    totals = rows.group_by("label").aggregate([("alerts", "sum"), ("peak", "max")])
    columns = {"label": "label", "alerts": "alerts_sum", "peak": "peak_max"}
    return pa.table({name: totals[source] for name, source in columns.items()})


def _heat(
    files: list[Location], scores: Scores, labels: list[str], left_out: int, times: pa.Array
) -> HeatMap:
    text = pa.types.is_string(times.type) or pa.types.is_large_string(times.type)
    places = np.arange(len(times)) if text else to_numpy(times)
    gap = np.diff(places).min() if len(places) > 1 else _unit(places)
    # A whole number of steps to a column, or some columns would be empty for no reason.
    steps = round((places[-1] - places[0]) / gap) + 1
    width = gap * -(-steps // COLUMNS)
    origin = places[0] - gap / 2
    columns = int((places[-1] - origin) / width) + 1
    grid = np.full((len(labels) + bool(left_out)) * columns, -np.inf)
    for rows in _rows(files, scores):
        row = to_numpy(pc.index_in(rows["label"], pa.array(labels)).fill_null(len(labels)))
        at = to_numpy(pc.index_in(rows["time"], times) if text else rows["time"])
        cell = row * columns + ((at - origin) / width).astype(np.int64)
        np.maximum.at(grid, cell, _sided(rows, scores.threshold))
    grid[grid == -np.inf] = np.nan
    span = np.array([origin, origin + columns * width])
    names, ends = to_numpy(times) if text else None, to_numpy(times)[[0, -1]]
    return HeatMap(labels, left_out, grid.reshape(-1, columns), span, names, ends)


def _sided(rows: pa.Table, threshold: float) -> np.ndarray:
    """Scores kept clear of the threshold, on the side that their alert is on.

    A quiet step may score exactly the threshold, and each batch of a stream has its own.
    """
    peaks, alerts = np.nan_to_num(to_numpy(rows["peak"])), to_numpy(rows["alerts"])
    return np.where(alerts, peaks.clip(min=1.001 * threshold), peaks.clip(max=0.999 * threshold))


def _unit(places: np.ndarray) -> np.timedelta64 | int:
    return np.timedelta64(60 * 10**9, "ns") if places.dtype.kind == "M" else 1


def _rows(files: list[Location], scores: Scores) -> Iterator[pa.Table]:
    """The scores as the columns label, alerts, peak and, if they are per time, time."""
    for file in files:
        with file.fetch() as path:
            yield from _file_rows(path, str(file), scores)


def _file_rows(path: Path, name: str, scores: Scores) -> Iterator[pa.Table]:
    try:
        with pq.ParquetFile(path, buffer_size=_BATCH, page_checksum_verification=True) as parquet:
            for batch in parquet.iter_batches(_BATCH, columns=[*scores.per, "score", "alert"]):
                yield _relabelled(batch, scores)
    except (pa.ArrowInvalid, KeyError, OSError) as error:
        raise InputError(f"{name} is not a file of scores ({error}); score again") from error


def _relabelled(batch: pa.RecordBatch, scores: Scores) -> pa.Table:
    parts = [batch[name].cast(pa.string()) for name in scores.per if name != scores.time]
    if len(parts) != 1:
        parts = [
            pc.binary_join_element_wise(*parts, " / ") if parts else pa.repeat("all", len(batch))
        ]
    columns = {"label": parts[0], "alerts": batch["alert"].cast(pa.int64()), "peak": batch["score"]}
    return pa.table(columns | ({} if scores.time is None else {"time": batch[scores.time]}))
