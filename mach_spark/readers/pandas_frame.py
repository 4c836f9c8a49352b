"""pandas DataFrames and Series."""

import sys
from typing import Any

import pyarrow as pa

from mach_spark.options.table import TableOptions
from mach_spark.readers.arrow_table import open_converted
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.columns import INDEX_COLUMN, find_column


def recognize(candidate: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(candidate, pandas.DataFrame | pandas.Series)


def open_input(data: Any, job: ReadJob) -> OpenTable:
    return open_converted(lambda: _from_pandas(data, job.options), "the DataFrame", job)


def _from_pandas(frame: Any, options: TableOptions) -> pa.Table:
    """Only the columns in use are converted, so that the others can hold anything."""
    if frame.ndim == 1:
        frame = frame.to_frame(options.value or "value")
    if levels := [name for name in frame.index.names if name not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    frame = frame.rename(columns=str)
    available = list(map(str, frame.columns))
    keys = options.label_columns or tuple(filter(INDEX_COLUMN.fullmatch, available))
    if not keys:  # Only the names matter, for the message that lists them.
        return pa.table({name: [] for name in available})
    wanted = (*keys, *options.value_columns)
    found = dict.fromkeys(find_column(name, available, "the DataFrame") for name in wanted)
    frame = frame[list(found)]
    # Arrow would give a period as its bare number.
    periods = [name for name in found if str(frame[name].dtype).startswith("period")]
    frame = frame.assign(**{name: frame[name].dt.start_time for name in periods})
    return pa.Table.from_pandas(frame, preserve_index=False)
