"""Row groups read one column after another, so that index columns can shrink to cycles at once."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.tensor.arrow import plain, to_numpy
from mach_spark.tensor.cycles import Cycle, cycles_of

DecodedColumns = tuple[dict[str, pa.Array], dict[str, Cycle]]


def read_by_column(
    file: pq.ParquetFile, groups: range, stored: dict[str, str], indices: Sequence[str]
) -> DecodedColumns:
    """Decode row groups. All `indices` become cycles, or none.

    `stored` has the file's name for each column.
    """
    arrays, cycles = _indices(file, groups, {name: stored[name] for name in indices})
    others = {name: _column(file, groups, stored[name]) for name in stored if name not in indices}
    return arrays | others, cycles


def _indices(file: pq.ParquetFile, groups: range, stored: dict[str, str]) -> DecodedColumns:
    arrays = {name: _column(file, groups, path) for name, path in stored.items()}
    integers = all(
        array.type in (pa.int32(), pa.int64()) and not array.null_count for array in arrays.values()
    )
    if integers and (cycles := cycles_of(map(to_numpy, arrays.values()))):
        return {}, dict(zip(arrays, cycles, strict=True))
    return arrays, {}


def _column(file: pq.ParquetFile, groups: range, name: str) -> pa.Array:
    array = plain(file.read_row_groups(groups, [name], False)[0])
    rows = sum(file.metadata.row_group(group).num_rows for group in groups)
    if len(array) != rows:
        raise pa.ArrowInvalid(f"column {name!r} has {len(array):,} of {rows:,} rows")
    return array
