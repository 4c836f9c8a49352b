"""Write a dataset as a directory of Parquet files, each task its own."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.base import Dataset, T
from mach_spark.storage.location import Location


def write_parts(
    items: Dataset[T],
    convert: Callable[[T], pa.Table],
    schema: pa.Schema,
    directory: Location,
    *,
    varied: Collection[str] = (),
) -> None:
    """Create `directory`, with the rows that `convert` makes of each item.

    Those may have dictionaries where `schema` has text. The columns that are `varied` seldom repeat
    a value, and are stored as they are.
    """
    if not directory.portable:
        from pyspark.sql.pandas.types import from_arrow_schema

        from mach_spark.engine.spark.frames import write_parquet

        fields = from_arrow_schema(schema, prefer_timestamp_ntz=True)
        write_parquet(items, lambda item: convert(item).cast(schema), fields, directory.uri)
        return
    directory.mkdir()
    written = items.per_task(lambda share: _write(map(convert, share), schema, directory, varied))
    if not any(written):
        written = [_write([schema.empty_table()], schema, directory, varied)]
    for number, name in enumerate(filter(None, written)):
        directory.child(name).rename(directory.child(f"part-{number:05}.parquet"))
    for attempt in directory.children(".attempt-"):  # of tasks that failed and ran again
        attempt.remove()


def _write(
    tables: Iterable[pa.Table], schema: pa.Schema, directory: Location, varied: Collection[str]
) -> str | None:
    name = f".attempt-{uuid.uuid4().hex}"
    writer = None
    with ExitStack() as stack:
        for table in tables:
            if writer is None:
                file = stack.enter_context(directory.child(name).create())
                writer = stack.enter_context(_writer(file, schema, table.schema, varied))
            writer.write_table(table.cast(writer.schema))
    return None if writer is None else name


def _writer(
    file: Any, schema: pa.Schema, given: pa.Schema, varied: Collection[str]
) -> pq.ParquetWriter:
    """Open a file of `schema`, to which the dictionaries of the `given` schema pass as they are."""
    lists = [field.name for field in schema if pa.types.is_list(field.type)]
    flat = [field for field in schema if field.name not in lists]
    # Looking each index up in a dictionary takes longer than compressing it.
    coded = [field.name for field in flat if not pa.types.is_integer(field.type)]
    coded = [name for name in coded if name not in varied]
    leaves = [f"{name}.list.element" for name in lists]
    compressed = [field.name for field in flat if field.name not in varied]
    written = schema
    for position, field in enumerate(given):
        if pa.types.is_dictionary(field.type.value_type if field.name in lists else field.type):
            written = written.set(position, field)
    return pq.ParquetWriter(
        file,
        written,
        use_dictionary=coded + leaves,
        compression=dict.fromkeys(compressed + leaves, "snappy"),
        write_statistics=[field.name for field in flat],  # No reader skips by those of a list.
        write_page_checksum=True,
        store_schema=written == schema,  # Readers would otherwise get the dictionaries back.
    )
