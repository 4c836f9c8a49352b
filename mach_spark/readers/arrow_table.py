"""Tables in memory that speak Arrow's stream protocol: PyArrow's, Polars', DuckDB's and others."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from mach_spark.engine.base import Dataset, Engine
from mach_spark.errors import InputError
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.nested import flattened
from mach_spark.readers.table import RowBatch, Table
from mach_spark.tensor.arrow import plain


def recognize(candidate: Any) -> bool:
    return hasattr(candidate, "__arrow_c_stream__")


def open_input(data: Any, job: ReadJob) -> OpenTable:
    return open_converted(lambda: as_table(data), "the table", job)


def as_table(data: Any) -> pa.Table:
    """PyArrow's own objects skip the protocol, in which older versions crash on string views."""
    if isinstance(data, pa.RecordBatchReader):
        return data.read_all()
    if isinstance(data, pa.RecordBatch):
        return pa.Table.from_batches([data])
    return data if isinstance(data, pa.Table) else pa.table(data)


def open_converted(convert: Callable[[], pa.Table], place: str, job: ReadJob) -> OpenTable:
    try:
        return OpenTable(ArrowTable(job.runtime.engine, flattened(convert()), place), job.options)
    except (pa.ArrowException, OverflowError) as error:
        reason = "; ".join(map(str, error.args))
        raise InputError(f"the table has a column of mixed or unusable types: {reason}") from error


class ArrowTable(Table):
    def __init__(self, engine: Engine, table: pa.Table, place: str) -> None:
        self._engine, self._table = engine, table
        self.place, self.schema, self.rows = place, table.schema, table.num_rows

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        chosen = {name: self._table[self.column(name).name] for name in names}
        return self._engine.distribute(list(self._batches(chosen, rows)), self._table.num_rows)

    def head(self, rows: int) -> pa.Table:
        return self._table.slice(0, rows)

    def _batches(self, chosen: dict[str, pa.ChunkedArray], rows: int) -> Iterator[RowBatch]:
        # A pickled slice would carry its whole buffer.
        cut = plain if self._engine.shares_memory else lambda c: pa.concat_arrays([plain(c)])
        for start in range(0, self._table.num_rows, rows):
            yield RowBatch(
                {n: cut(c.slice(start, rows)) for n, c in chosen.items()}, self.place, start
            )
