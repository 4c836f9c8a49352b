"""Write a dataset as a directory of Parquet files, each task its own."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.base import Dataset, T
from mach_spark.storage.location import Location


def write_parts(
    items: Dataset[T], convert: Callable[[T], pa.Table], schema: pa.Schema, directory: Location
) -> None:
    """Create `directory`, with the rows that `convert` makes of each item."""
    if not directory.portable:
        from pyspark.sql.pandas.types import from_arrow_schema

        from mach_spark.engine.spark.frames import write_parquet

        fields = from_arrow_schema(schema, prefer_timestamp_ntz=True)
        write_parquet(items, lambda item: convert(item).cast(schema), fields, directory.uri)
        return
    directory.mkdir()
    written = items.per_task(lambda own: _write(map(convert, own), schema, directory))
    if not any(written):
        written = [_write([schema.empty_table()], schema, directory)]
    for number, name in enumerate(filter(None, written)):
        directory.child(name).rename(directory.child(f"part-{number:05}.parquet"))
    for attempt in directory.children(".attempt-"):  # of tasks that failed and ran again
        attempt.remove()


def _write(tables: Iterable[pa.Table], schema: pa.Schema, directory: Location) -> str | None:
    name, writer = f".attempt-{uuid.uuid4().hex}", None
    with ExitStack() as stack:
        for table in tables:
            if writer is None:
                file = stack.enter_context(directory.child(name).create())
                writer = stack.enter_context(_writer(file, schema))
            writer.write_table(table.cast(schema))
    return None if writer is None else name


def _writer(file: Any, schema: pa.Schema) -> pq.ParquetWriter:
    lists = [own.name for own in schema if pa.types.is_list(own.type)]
    flat = [own for own in schema if own.name not in lists]
    # Looking each index up in a dictionary takes longer than compressing it.
    coded = [own.name for own in flat if not pa.types.is_integer(own.type)]
    return pq.ParquetWriter(
        file,
        schema,
        use_dictionary=[*coded, *(f"{name}.list.element" for name in lists)],
        write_statistics=[own.name for own in flat],  # No reader skips by those of a list.
        write_page_checksum=True,
    )
