"""Write a filled table: as one CSV or Parquet file, or as a directory of Parquet files."""

import json
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from mach_spark.engine.base import Dataset
from mach_spark.errors import InputError
from mach_spark.readers.partitions import SUFFIXES
from mach_spark.storage.location import Location
from mach_spark.storage.parts import write_parts

MARKER = "_impute.json"
_FILE_FORMATS = {".csv": "csv", ".parquet": "parquet", ".npy": "npy"}


def output_format(location: Location) -> str:
    """Return "csv", "parquet", "npy" or "directory", by the output's name."""
    for suffix, name in _FILE_FORMATS.items():
        if location.name.lower().endswith(suffix):
            return name
    if SUFFIXES.search(location.name) or location.name.lower().endswith((".tns", ".mat", ".zarr")):
        raise InputError(
            f"cannot write {location} in the format that its name suggests; end `--output` in "
            ".parquet or .csv, or name a directory"
        )
    return "directory"


def write_table(
    tables: Dataset[pa.Table],
    schema: pa.Schema,
    target: Location,
    format_name: str,
    record: dict[str, Any],
) -> None:
    """Tasks write a directory, with the summary's `record`. A file has the rows in order."""
    if format_name == "directory":
        write_parts(tables, lambda table: table, schema, target)
        target.child(MARKER).write_bytes(f"{json.dumps(record, indent=2)}\n".encode())
        return
    with target.create() as file:
        write = _write_csv if format_name == "csv" else _write_parquet
        write(tables.in_order(), schema, file)


def _write_parquet(tables: Iterable[pa.Table], schema: pa.Schema, file: pa.NativeFile) -> None:
    with pq.ParquetWriter(file, schema, write_page_checksum=True) as writer:
        for table in tables:
            writer.write_table(table)


def _write_csv(tables: Iterable[pa.Table], schema: pa.Schema, file: pa.NativeFile) -> None:
    for field in schema:
        if pa.types.is_nested(field.type) or field.type in (pa.binary(), pa.large_binary()):
            raise InputError(f"CSV can't hold column {field.name!r}; end `--output` in .parquet")
    with pyarrow.csv.CSVWriter(file, _spelled(schema.empty_table()).schema) as writer:
        for table in tables:
            writer.write_table(_spelled(table))


def _spelled(table: pa.Table) -> pa.Table:
    """Spell timestamps without a fraction of zero."""
    for place, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            text = pc.replace_substring_regex(table[place].cast(pa.string()), r"\.0+(\D|$)", r"\1")
            table = table.set_column(place, field.name, text)
    return table
