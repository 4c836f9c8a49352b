"""Put filled values and added rows into a copy of a pandas, Polars or Arrow table."""

import sys
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mach_spark.readers import arrow_table, pandas_frame, polars_lazy
from mach_spark.runtime import is_spark_frame

_TIME = "time"


def is_frame(data: Any) -> bool:
    """Return whether this is a table in memory."""
    readers = (pandas_frame, polars_lazy, arrow_table)
    return not is_spark_frame(data) and any(reader.recognize(data) for reader in readers)


def readable(data: Any) -> Any:
    """Return the table in a form that can be read several times, with a name for each label."""
    if pandas_frame.recognize(data):
        frame = (
            data.to_frame("value" if data.name is None else data.name) if data.ndim < 2 else data
        )
        timed = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        if timed and frame.index.name is None and _TIME not in frame.columns:
            return frame.rename_axis(_TIME)
        return frame
    if _is_polars(data) or not arrow_table.recognize(data):
        return data
    return arrow_table.as_table(data)


def column_names(frame: Any) -> list[str]:
    """Return the names of a `readable` table's columns."""
    if pandas_frame.recognize(frame):
        return [str(name) for name in (*frame.columns, *frame.index.names) if name is not None]
    return frame.collect_schema().names() if _is_polars(frame) else frame.column_names


def filled_frame(data: Any, frame: Any, computed: pa.Table, added: pa.Table) -> Any:
    """Return a table like `data`, whose `readable` form is `frame`.

    It has the `computed` columns, and then the `added` rows, in which other columns are null.
    """
    if pandas_frame.recognize(data):
        return _pandas(frame, computed, added).rename_axis(data.index.names)
    return _polars(frame, computed, added) if _is_polars(data) else _arrow(frame, computed, added)


def _is_polars(data: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame)


def _arrow(table: pa.Table, computed: pa.Table, added: pa.Table) -> pa.Table:
    table = table.replace_schema_metadata(None)  # That of pandas would state the former types.
    for name, column in zip(computed.column_names, computed.columns, strict=True):
        if name in table.column_names:
            table = table.set_column(table.column_names.index(name), name, column)
        else:
            table = table.append_column(name, column)
    if not len(added):
        return table
    for place, field in enumerate(added.schema):
        if field.name in table.column_names:
            kind = table.schema.field(field.name).type
            column = added[place]
            column = column.dictionary_encode() if pa.types.is_dictionary(kind) else column
            added = added.set_column(place, field.name, column.cast(kind))
    return pa.concat_tables([table, added], promote_options="default")


def _polars(frame: Any, computed: pa.Table, added: pa.Table) -> Any:
    polars = sys.modules["polars"]
    filled = frame.lazy().collect().with_columns(polars.from_arrow(computed).get_columns())
    if len(added):
        columns = polars.from_arrow(added).get_columns()
        typed = [column.cast(filled.schema.get(column.name, column.dtype)) for column in columns]
        filled = polars.concat([filled, polars.DataFrame(typed)], how="diagonal")
    return filled.lazy() if polars_lazy.recognize(frame) else filled


def _pandas(frame: pd.DataFrame, computed: pa.Table, added: pa.Table) -> pd.DataFrame:
    keys = {str(key): key for key in frame.columns}
    new = computed.to_pandas().rename(columns=keys).set_axis(frame.index)
    filled = pd.concat([frame, new.drop(columns=frame.columns, errors="ignore")], axis=1)
    for key in new.columns.intersection(frame.columns):
        filled[key] = _like_values(new[key], frame[key].dtype).array
    if not len(added):
        return filled
    rows = added.to_pandas().rename(columns=keys)
    rows = rows.set_axis(_new_index(frame.index, rows))
    rows = rows.drop(
        columns=[name for name in frame.index.names if name not in frame.columns], errors="ignore"
    )
    for key in filled.columns:
        if key in rows.columns:
            rows[key] = _like_labels(rows[key], filled[key].dtype).array
        elif filled[key].dtype.kind in "iub":  # NaN would turn them into floats or objects.
            filled[key] = filled[key].convert_dtypes().array
    joined = pd.concat([filled, rows])
    labelled = set(frame.index.names) <= set(added.column_names)
    if labelled and frame.index.is_monotonic_increasing:
        return joined.sort_index(kind="stable")
    return joined


def _like_values(values: pd.Series, dtype: Any) -> pd.Series:
    """Nullable numbers stay nullable."""
    if isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        return values
    return values.astype(dtype if dtype.kind == "f" else "Float64")


def _like_labels(labels: pd.Series, dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype) and not labels.isin(dtype.categories).all():
        return labels
    return labels.astype(dtype)


def _new_index(index: pd.Index, rows: pd.DataFrame) -> pd.Index:
    """Return the index of the added rows: their labels, further row numbers, or else nulls."""
    levels = []
    for number, name in enumerate(index.names):
        level = index.get_level_values(number)
        if name in rows.columns:
            levels.append(pd.Index(_like_labels(rows[name], level.dtype), name=name))
        elif level.dtype.kind in "iu":
            levels.append(pd.RangeIndex(level.max() + 1, level.max() + 1 + len(rows), name=name))
        else:
            levels.append(pd.Index([None] * len(rows), name=name))
    return pd.MultiIndex.from_arrays(levels) if isinstance(index, pd.MultiIndex) else levels[0]
