"""Scores as spans of time, of which a report needs far fewer than there are rows.

A table of spans has the columns `window`, `label`, `alerts` and `peak`, and if the scores are per
time also `time` and `until`. The label stands for a host, or whatever else the scores are per.
A row of scores is a span of one step.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mach_spark.errors import InputError
from mach_spark.monitor.aggregating import aggregated
from mach_spark.monitor.results import Scores
from mach_spark.storage.location import Location
from mach_spark.storage.names import is_hidden
from mach_spark.storage.output import published
from mach_spark.tensor.arrow import is_text, one_chunk, strings, to_arrow, to_numpy

ROWS = 40  # of the heat map
COLUMNS = 340  # likewise, so that one bad step is still a few pixels wide
_BATCH = 1 << 17
_WORST_FIRST = [("alerts", "descending"), ("peak", "descending"), ("label", "ascending")]
_TOTALS = {"alerts": np.add, "peak": np.fmax}

SpanSource = Callable[[], Iterator[pa.Table]]  # Each call goes through all the spans again.


def stored_spans(folders: Sequence[Location], scores: Scores, window: int = 0) -> SpanSource:
    """Return the rows in some directories of scores, of which `scores` is the summary."""
    listed = (file for folder in folders for file in published(folder).children())
    files = [file for file in listed if not is_hidden(file.name)]

    def read() -> Iterator[pa.Table]:
        count = 0
        for file in files:
            with file.fetch() as path:
                for rows in _read_rows(path, str(file), scores):
                    count += len(rows)
                    yield _as_spans(rows, scores, window)
        if count < scores.rows:
            raise InputError(f"only {count:,} of the {scores.rows:,} scores are there; score again")

    return read


def totals(read_spans: SpanSource) -> tuple[pa.Table, pa.Array | None]:
    """Return each label's alerts and peak, worst first, and the distinct times in order."""
    labels: list[pa.Table] = []
    times: list[pa.Array] = []
    for spans in read_spans():
        labels.append(aggregated(spans, ["label"], _TOTALS))
        if "time" in spans.schema.names:
            times += [pc.unique(spans["time"]), pc.unique(spans["until"])]
        if sum(map(len, labels[1:])) + sum(map(len, times[1:])) > 8 * _BATCH:
            labels = [aggregated(pa.concat_tables(labels), ["label"], _TOTALS)]
            times = times and [_distinct(pa.chunked_array(times))]
    distinct = _distinct(pa.chunked_array(times)) if times else None
    return aggregated(pa.concat_tables(labels), ["label"], _TOTALS).sort_by(_WORST_FIRST), distinct


def condensed(read_spans: SpanSource) -> pa.Table:
    """Merge spans as far as a heat map of them stays the same, but for the quiet of lesser labels.

    Alerts, and all scores of the labels that the map shows, keep a resolution of at least
    `COLUMNS`. The other scores become one span for each label and window.
    """
    labels, times = totals(read_spans)
    if times is None:
        parts = [aggregated(spans, ["window", "label"], _TOTALS) for spans in read_spans()]
        return aggregated(pa.concat_tables(parts), ["window", "label"], _TOTALS)
    shown = labels["label"].slice(0, ROWS).combine_chunks()
    ends = _places(times.take(to_arrow(np.array([0, len(times) - 1]))), times)
    # A power of two, so that the columns of a longer period are unions of today's.
    width = 2.0 ** np.floor(np.log2((ends[1] - ends[0]) / COLUMNS or 1))
    keys = ["window", "label", "alerting", "column"]
    functions = _TOTALS | {"time": np.fmin, "until": np.fmax}
    parts = []
    for spans in read_spans():
        alerting = to_numpy(spans["alerts"]) > 0
        detailed = alerting | (label_positions(spans, shown) < len(shown))
        columns = np.floor(_places(spans["time"], times) / width) - np.floor(ends[0] / width)
        columns = np.where(detailed, columns.astype(np.int64), -1)
        spans = spans.append_column("alerting", to_arrow(alerting))
        parts.append(aggregated(spans.append_column("column", to_arrow(columns)), keys, functions))
    merged = parts[0] if len(parts) == 1 else aggregated(pa.concat_tables(parts), keys, functions)
    return merged.drop_columns(["alerting", "column"])


def label_positions(spans: pa.Table, labels: pa.Array) -> np.ndarray:
    """Return the position of each span's label among some, or their number if it is not there."""
    coded = pc.dictionary_encode(one_chunk(spans["label"]))
    found = pc.index_in(coded.dictionary, labels)
    positions = np.where(to_numpy(found.is_valid()), to_numpy(found), len(labels))
    return positions.take(to_numpy(coded.indices))


def _distinct(times: pa.ChunkedArray) -> pa.Array:
    """Return the distinct times in order. Sorting numbers takes far less memory than hashing."""
    if is_text(times.type):
        return pc.unique(times).sort()
    ordered = np.sort(to_numpy(times))
    return to_arrow(ordered[np.r_[True, ordered[1:] != ordered[:-1]]]).cast(times.type)


def _places(times: pa.Array | pa.ChunkedArray, distinct: pa.Array) -> np.ndarray:
    """Return times as numbers. Those that are text count by their order."""
    if is_text(distinct.type):
        return to_numpy(pc.index_in(times, distinct)).astype(float)
    return to_numpy(times).astype(float)


def _read_rows(path: Path, name: str, scores: Scores) -> Iterator[pa.RecordBatch]:
    labels = [mode for mode in scores.per if mode != scores.time]
    try:
        with pq.ParquetFile(
            path, read_dictionary=labels, buffer_size=1 << 20, page_checksum_verification=True
        ) as parquet:
            yield from parquet.iter_batches(_BATCH, columns=[*scores.per, "score", "alert"])
    except (pa.ArrowInvalid, KeyError, OSError) as error:
        raise InputError(f"{name} is not a file of scores ({error}); score again") from error


def _as_spans(rows: pa.RecordBatch, scores: Scores, window: int) -> pa.Table:
    if lacking := {*scores.per, "score", "alert"} - set(rows.schema.names):
        raise InputError(f"some scores lack the column {min(lacking)!r}; score again")
    columns = {
        "window": to_arrow(np.full(len(rows), window)),
        "label": _labels(rows, [name for name in scores.per if name != scores.time]),
        "alerts": rows["alert"].cast(pa.int64()),
        "peak": rows["score"],
    }
    if scores.time is not None:
        columns |= dict.fromkeys(["time", "until"], rows[scores.time])
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _labels(rows: pa.RecordBatch, modes: list[str]) -> pa.Array:
    """Return each row's labels in some modes as one text. A dictionary is kept, for speed."""
    if not modes:
        return pa.repeat(strings("all")[0], len(rows))
    if len(modes) == 1 and rows[modes[0]].type == pa.dictionary(pa.int32(), pa.string()):
        return rows[modes[0]]
    parts = [rows[mode].cast(pa.string()) for mode in modes]
    return pc.binary_join_element_wise(*parts, strings(" / ")[0])
