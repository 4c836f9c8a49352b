"""JSON Lines. Arrow parses each chunk, and Python those that Arrow refuses or would round."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.columns import LINE_COLUMN
from mach_spark.readers.json.records import table_of_records
from mach_spark.readers.nested import flattened, has_namesakes
from mach_spark.tensor.arrow import to_arrow, to_numpy

_MOST_EXAMPLES = 3
_EXACT_INTEGERS = 2.0**53


@dataclass
class SkippedLines:
    """The lines that are not JSON objects, in all of an input's files."""

    allowed: bool
    count: int = 0
    notes: list[str] = field(default_factory=list)

    def add(self, complaint: str) -> None:
        if not self.allowed:
            raise InputError(f"{complaint}; correct or remove that line")
        self.count += 1
        if self.count <= _MOST_EXAMPLES:
            self.notes.append(f"skipped {complaint}")


def read_lines(
    path: Path, name: str, encoding: str | None, notes: list[str], skipped: SkippedLines
) -> Iterator[pa.Table]:
    """Tables with the line number of each row."""
    from mach_spark.readers.text.decoding import read_chunks

    first_line, text_columns, last = 1, pa.schema([]), b""
    for chunk in read_chunks(path, name, encoding, notes, json=True):
        octets = np.frombuffer(chunk, np.uint8)
        ends = np.flatnonzero(octets == ord("\n"))
        lengths = np.diff(ends, prepend=-1) - 1
        lines, table = first_line + np.flatnonzero(lengths), None
        # Older versions of Arrow take the line `null` for a row, and crash if it comes first.
        if np.all(octets[(ends - lengths)[lengths > 0]] == ord("{")):
            table, text_columns = _by_arrow(chunk, text_columns)
        if table is None or table.num_rows != len(lines):
            table, lines = _by_python(chunk, first_line, name, skipped)
        if table.num_columns:
            yield table.append_column(LINE_COLUMN, to_arrow(lines))
        first_line += len(ends)
        last = chunk.rstrip().rpartition(b"\n")[2] or last
    if skipped.allowed and isinstance(parse_object(last), str):
        raise InputError(f"the last line of {name} is not whole, so the file may be truncated")


def _by_arrow(chunk: bytes, text_columns: pa.Schema) -> tuple[pa.Table | None, pa.Schema]:
    """Also returns the columns that Arrow must be told are text.

    It would take them for times and drop their zones, which are for the code on times to read.
    """
    from pyarrow import json as arrow_json

    whole = arrow_json.ReadOptions(use_threads=False, block_size=len(chunk) + 1)
    try:
        parsing = arrow_json.ParseOptions(explicit_schema=text_columns)
        table = arrow_json.read_json(pa.BufferReader(chunk), whole, parsing)
    except pa.ArrowException:
        return None, pa.schema([])
    if has_namesakes(table.schema):
        return None, text_columns
    flat = flattened(table)
    if any(map(pa.types.is_timestamp, flat.schema.types)):
        return _by_arrow(chunk, pa.schema(_times_as_text(table.schema)))
    columns = {}
    for name, column in zip(flat.column_names, flat.columns, strict=True):
        if column.type == pa.float64() and _may_be_rounded(to_numpy(column.drop_null())):
            return None, text_columns
        # A list can't be used, so its type is kept for the message and its elements are not.
        nested = pa.types.is_nested(column.type)
        columns[name] = pa.nulls(len(column), pa.list_(pa.int8())) if nested else column
    return pa.table(columns), text_columns


def _times_as_text(fields: Iterable[pa.Field]) -> Iterator[pa.Field]:
    """All the fields, so that they keep their order, with text in the place of times."""
    for own in fields:
        if pa.types.is_struct(own.type):
            yield own.with_type(pa.struct(_times_as_text(own.type)))
        else:
            yield own.with_type(pa.string()) if pa.types.is_timestamp(own.type) else own


def _may_be_rounded(values: np.ndarray) -> bool:
    """Arrow reads an integer past 63 bits as a float, which could make one label of two."""
    return bool(np.any(np.isfinite(values) & (np.abs(values) >= _EXACT_INTEGERS)))


def _by_python(
    chunk: bytes, first_line: int, name: str, skipped: SkippedLines
) -> tuple[pa.Table, np.ndarray]:
    records, lines = [], []
    for number, line in enumerate(chunk.split(b"\n"), first_line):
        if not line.strip(b" \t\x1a"):
            continue
        if isinstance(record := parse_object(line), str):
            skipped.add(f"{name}, line {number}: {line[:60].decode(errors='replace')!r} {record}")
        else:
            records.append(record)
            lines.append(number)
    return table_of_records(records), np.array(lines, np.int64)


def parse_object(line: bytes | str) -> dict | str:
    """The line's object, or what is wrong with it."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        return f"is cut short or is not JSON ({getattr(error, 'msg', error)})"
    return record if isinstance(record, dict) else "is not a JSON object"
