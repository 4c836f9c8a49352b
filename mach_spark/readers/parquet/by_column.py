"""Row groups read one column after another, so that index columns can shrink to cycles at once."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.readers.parquet.page_decoder import chunks_of, read_integers
from mach_spark.tensor.arrow import plain, to_arrow, to_numpy
from mach_spark.tensor.cycles import Cycle, Runs, cycles_of

DecodedColumns = tuple[dict[str, pa.Array], dict[str, Cycle]]


def read_by_column(
    source: pa.NativeFile,
    file: pq.ParquetFile,
    groups: range,
    stored: dict[str, str],
    indices: Sequence[str],
) -> DecodedColumns:
    """`stored` has the file's own name for each column. All `indices` become cycles, or none."""
    arrays, cycles = _indices(source, file, groups, {name: stored[name] for name in indices})
    others = {name: own for name, own in stored.items() if name not in indices}
    return arrays | {name: _column(file, groups, own) for name, own in others.items()}, cycles


def _indices(
    source: pa.NativeFile, file: pq.ParquetFile, groups: range, stored: dict[str, str]
) -> DecodedColumns:
    footer, schema, length = file.metadata, file.schema_arrow, source.size()
    numbers = {footer.schema.column(n).path: n for n in range(footer.num_columns)}
    arrays, whole = {}, {}
    for name, own in stored.items():
        kind = schema.field(own).type
        integers = kind in (pa.int32(), pa.int64())
        chunks = integers and chunks_of(footer, groups, numbers[own], length)
        if chunks and (runs := read_integers(source, chunks, kind.byte_width)):
            whole[name] = runs
        elif (array := _column(file, groups, own)).null_count or not integers:
            arrays[name] = array
        else:
            whole[name] = Runs(to_numpy(array))
    if not arrays and (cycles := cycles_of(whole.values())):
        return {}, dict(zip(whole, cycles, strict=True))
    return arrays | {name: to_arrow(runs.column()) for name, runs in whole.items()}, {}


def _column(file: pq.ParquetFile, groups: range, name: str) -> pa.Array:
    array = plain(file.read_row_groups(groups, [name], False)[0])
    rows = sum(file.metadata.row_group(group).num_rows for group in groups)
    if len(array) != rows:
        raise pa.ArrowInvalid(f"column {name!r} has {len(array):,} of {rows:,} rows")
    return array
