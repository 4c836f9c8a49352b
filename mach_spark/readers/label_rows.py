"""Rows of labels that are in memory, as Arrow columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.options.table import TableOptions
from mach_spark.readers import arrow_table, pandas_frame, polars_lazy
from mach_spark.readers.nested import flattened
from mach_spark.tensor.layout import TIME

Columns = dict[str, pa.Array | pa.ChunkedArray]


def label_columns_of(
    rows: Any, modes: Sequence[str], choose: Callable[[list[str]], list[str]]
) -> Columns:
    """Return the columns that `choose` picks from the names of all. Others may hold anything.

    Tuples and the rows of an array have a label for each of `modes`, in that order.
    """
    named = _by_name(rows, modes)
    columns = {name: _as_arrow(name, named[name]) for name in choose(list(named))}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = [f"{name!r} has {len(column):,}" for name, column in columns.items()]
        raise InputError(f"the columns of labels differ in length: {', '.join(lengths)}")
    return columns


def _by_name(rows: Any, modes: Sequence[str]) -> dict[str, Any]:
    if isinstance(rows, Mapping):
        return {str(name): column for name, column in rows.items()}
    if isinstance(rows, pd.MultiIndex):
        rows = rows.to_frame(index=False)
    elif isinstance(rows, list) and rows and isinstance(rows[0], Mapping):
        rows = pd.DataFrame(rows, dtype=object)
    if pandas_frame.recognize(rows):
        frame = pandas_frame.as_frame(rows, TableOptions())
        return {name: frame[name] for name in frame.columns}
    if polars_lazy.recognize(rows):
        rows = rows.collect()
    if arrow_table.recognize(rows):
        table = flattened(arrow_table.as_table(rows))
        return dict(zip(table.column_names, table.columns, strict=True))
    if isinstance(rows, np.ndarray) and rows.dtype.names:
        return {name: rows[name] for name in rows.dtype.names}
    if not isinstance(rows, np.ndarray | list | tuple):
        raise InputError(
            f"cannot read rows from a {type(rows).__name__}; give a pandas, Polars, Arrow or Spark "
            "table, a dict of columns, a list of tuples, an array or a path"
        )
    if not len(rows):
        return {name: [] for name in modes}
    if not isinstance(rows, np.ndarray):
        rows = np.array(rows, object)
    if rows.ndim != 2 or rows.shape[1] != len(modes):
        raise InputError(
            f"each row needs {words.plural(len(modes), 'label')}, for {', '.join(modes)}; give a "
            "list of such tuples, or a table with those columns"
        )
    return dict(zip(modes, rows.T, strict=True))


def _as_arrow(name: str, column: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
        raise InputError(f"column {name!r} must be one sequence, with a label for each row")
    if str(getattr(column, "dtype", "")).startswith("period"):
        column = column.dt.start_time
    if isinstance(column, np.ndarray | list | tuple) and _holds_numpy_times(column):
        times = np.array(list(column) if np.asarray(column).dtype == object else column)
        if np.datetime_data(times.dtype)[0] in "YMWD":
            return pa.array(times.astype("datetime64[D]"))
        # They are in UTC, as `Model.labels` gives them and as `Model.reconstruct` takes them.
        return pa.array(times.astype(TIME)).view(pa.timestamp("ns", "UTC"))
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Labels of several types are matched as text.
        return pa.array(pd.Series(column, dtype=object).map(str, na_action="ignore"), pa.string())


def _holds_numpy_times(column: Any) -> bool:
    if isinstance(column, np.ndarray) and column.dtype != object:
        return column.dtype.kind == "M"
    return len(column) > 0 and all(isinstance(label, np.datetime64) for label in column)
