"""Open whatever a user hands over as data."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.io.access import Runtime, is_spark_frame
from mach_spark.io.arrays import check_array, read_array
from mach_spark.io.arrow import table_of
from mach_spark.io.columns import INDEX_COLUMN, find_column
from mach_spark.io.encoding import encode, label_columns, value_columns
from mach_spark.io.files import Files, open_files
from mach_spark.io.reading import Reading
from mach_spark.io.tables import ArrowTables, Tables
from mach_spark.options import TableOptions, take
from mach_spark.tensor.layout import Layout


@contextmanager
def opened(
    runtime: Runtime, data: Any, options: TableOptions, *, remembered: bool = False
) -> Iterator[Reading]:
    """Leave this before publishing a result: it raises if the input has changed meanwhile."""
    with ExitStack() as stack:
        if isinstance(data, str | os.PathLike | Files):
            reading = open_files(runtime, data, options, stack, remembered=remembered)
        elif isinstance(data, np.ndarray):
            reading = read_array(runtime.routes, data, "the array")
        elif hasattr(data, "tocoo"):
            reading = _sparse_array(runtime, data.tocoo(), options)
        else:
            reading = encode(runtime.routes, _tables(runtime, data, options), options)
        unused = options.given().keys() & {"modes", "value", "count", "shape", "index_base"}
        if unused and not remembered and not reading.layout.table:
            flag = min(unused).replace("_", "-")
            raise InputError(f"{reading.place} has no columns, so --{flag} does not apply")
        yield reading


def options_like(layout: Layout, keywords: dict[str, Any]) -> TableOptions:
    """The options that `layout` was read with, under those that are taken from `keywords`."""
    own = {name: keywords.pop(name, None) for name in TableOptions.__dataclass_fields__}
    given = {name: value for name, value in own.items() if value is not None}
    return take(TableOptions, layout.table | given | {"shape": None, "standardize": None})


def _sparse_array(runtime: Runtime, array: Any, options: TableOptions) -> Reading:
    place = "the sparse array"
    check_array(array, place)
    columns = {f"i{mode}": index for mode, index in enumerate(array.coords, 1)}
    columns["value"] = array.data.astype(np.float64, copy=False)
    tables = ArrowTables(runtime.routes.engine, table_of(columns), place)
    own = TableOptions(shape=array.shape, duplicates=options.duplicates, bad_rows=options.bad_rows)
    reading = encode(runtime.routes, tables, own)
    return replace(reading, layout=replace(reading.layout, table={}))


def _tables(runtime: Runtime, data: Any, options: TableOptions) -> Tables:
    engine = runtime.routes.engine
    if is_spark_frame(data):
        from mach_spark.io.spark_tables import FrameTables

        return FrameTables(engine, data, "the DataFrame")  # type: ignore[arg-type]
    try:
        if _is_pandas(data):
            return ArrowTables(engine, _from_pandas(data, options), "the DataFrame")
        if hasattr(data, "__arrow_c_stream__"):
            return ArrowTables(engine, pa.table(data), "the table")
    except (pa.ArrowException, OverflowError) as error:
        reason = "; ".join(map(str, error.args))
        raise InputError(f"the table has a column of mixed or unusable types: {reason}") from error
    raise InputError(
        f"cannot read a {type(data).__name__}; give a path, a pandas, Arrow or Spark table, a "
        "NumPy array or a SciPy sparse array"
    )


def _is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _from_pandas(frame: Any, options: TableOptions) -> pa.Table:
    """Only the columns in use are converted, so that the others can hold anything."""
    if frame.ndim == 1:
        frame = frame.to_frame(options.value or "value")
    if levels := [name for name in frame.index.names if name not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    frame = frame.rename(columns=str)
    available = list(map(str, frame.columns))
    keys = label_columns(options) or tuple(filter(INDEX_COLUMN.fullmatch, available))
    if not keys:  # Only the names matter, for the message that lists them.
        return pa.table({name: [] for name in available})
    wanted = (*keys, *value_columns(options))
    found = dict.fromkeys(find_column(name, available, "the DataFrame") for name in wanted)
    frame = frame[list(found)]
    # Arrow would give a period as its bare number.
    periods = [name for name in found if str(frame[name].dtype).startswith("period")]
    frame = frame.assign(**{name: frame[name].dt.start_time for name in periods})
    return pa.Table.from_pandas(frame, preserve_index=False)
