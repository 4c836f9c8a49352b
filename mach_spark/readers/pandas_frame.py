"""pandas DataFrames and Series."""

import sys
from typing import Any

import pyarrow as pa

from mach_spark.options.table import TableOptions
from mach_spark.readers.arrow_table import open_converted
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.nested import columns_in_use

_PLACE = "the DataFrame"


def recognize(candidate: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(candidate, pandas.DataFrame | pandas.Series)


def open_input(data: Any, job: ReadJob) -> OpenTable:
    frame = as_frame(data, job.options)
    if job.preview is not None:
        return open_converted(lambda: _every_column(frame.head(job.preview)), _PLACE, job)
    if job.as_written:
        return open_converted(lambda: _converted(frame), _PLACE, job)
    return open_converted(lambda: _used_columns(frame, job.options), _PLACE, job)


def as_frame(data: Any, options: TableOptions) -> Any:
    """A frame in which the named levels of the index are columns too."""
    frame = data.to_frame(options.value or "value") if data.ndim == 1 else data
    if levels := [name for name in frame.index.names if name not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    return frame.rename(columns=str)


def _used_columns(frame: Any, options: TableOptions) -> pa.Table:
    """Only these are converted, so that the others can hold anything."""
    available = list(map(str, frame.columns))
    if used := columns_in_use(available, options, _PLACE):
        return _converted(frame[used])
    return pa.table({name: [] for name in available})  # for the message that lists their names


def _every_column(frame: Any) -> pa.Table:
    """A column that Arrow can't convert comes as nulls."""
    columns = []
    for position in range(frame.shape[1]):
        try:
            columns.append(_converted(frame.iloc[:, [position]])[0])
        except (pa.ArrowException, OverflowError):
            columns.append(pa.nulls(len(frame)))
    return pa.Table.from_arrays(columns, list(frame.columns))


def _converted(frame: Any) -> pa.Table:
    # Arrow would give a period as its bare number.
    periods = [name for name in frame.columns if str(frame[name].dtype).startswith("period")]
    frame = frame.assign(**{name: frame[name].dt.start_time for name in periods})
    return pa.Table.from_pandas(frame, preserve_index=False)
