"""Impute a table, and return or write the result."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from mach_spark import words
from mach_spark.engine.base import Dataset
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.engine.progress import step
from mach_spark.imputation import frames
from mach_spark.imputation.cell_table import CellTable
from mach_spark.imputation.plan import FillRequest, make_plan
from mach_spark.imputation.rows import (
    FilledRows,
    RowFiller,
    as_table,
    check_no_marks,
    mark_names,
    value_type,
)
from mach_spark.imputation.summary import Imputation
from mach_spark.ingest.columns import value_names
from mach_spark.ingest.open import open_with_rows
from mach_spark.options.table import TableOptions
from mach_spark.readers.base import OpenTable
from mach_spark.readers.partitions import FILE_COLUMN
from mach_spark.runtime import Runtime, is_spark_frame
from mach_spark.tensor.geometry import FLOAT

_COPIES = 3  # of a result in memory: its batches, the table and the frame


@dataclass(frozen=True)
class FilledTable:
    """A table whose gaps are counted. Its rows can be had while its input is open."""

    runtime: Runtime
    data: Any
    rows: FilledRows
    added: Dataset[dict[str, pa.Array]]
    added_schema: pa.Schema
    summary: Imputation

    def as_tables(self) -> tuple[Dataset[pa.Table], pa.Schema]:
        """Return all columns of all rows, and their schema. The input must be open as written."""
        if is_spark_frame(self.data):
            from mach_spark.readers.spark_columns import frame_tables

            engine = self.runtime.engine
            return frame_tables(engine, self.as_spark_frame(), read_entries(engine) // 8)
        table = self.rows.table
        kept = table.schema.names
        if table.names_files and FILE_COLUMN not in self.rows.filler.reads(kept):
            kept.remove(FILE_COLUMN)
        types = {name: value_type(table.column(name).type) for name in kept}
        schema = pa.schema(types | {field.name: field.type for field in self.rows.filler.schema})
        columns = self.rows.given_rows(kept).union(self.added)
        return columns.map(functools.partial(as_table, schema=schema)), schema

    def as_pandas(self) -> Any:
        """Return a table that came from files as a pandas DataFrame."""
        tables, schema = self.as_tables()
        self._check_memory(len(schema))
        return pa.concat_tables([schema.empty_table(), *tables.in_order()]).to_pandas()

    def as_frame(self, like: Any) -> Any:
        """Return the table as the sort of frame in memory that it was given as."""
        self._check_memory(len(self.added_schema))
        computed = _collected(self.rows.given_rows(), self.rows.filler.schema)
        return frames.filled_frame(
            like, self.data, computed, _collected(self.added, self.added_schema)
        )

    def as_spark_frame(self) -> Any:
        """Return the table as a Spark DataFrame, none of whose rows has come to the driver."""
        from mach_spark.engine.spark.frames import to_frame
        from mach_spark.readers.spark_columns import spark_schema, with_columns

        filler = self.rows.filler
        shared = self.rows.shared
        reads = filler.reads(self.rows.table.schema.names)
        given = with_columns(self.data, reads, lambda batch: shared().fill(batch)[0], filler.schema)
        if not self.summary.counts.added_rows:
            return given
        convert = functools.partial(as_table, schema=self.added_schema)
        added = to_frame(self.added, convert, spark_schema(self.added_schema))
        return given.unionByName(added, allowMissingColumns=True)

    def _check_memory(self, columns: int) -> None:
        rows = (self.rows.table.rows or self.summary.observed) + self.summary.counts.added_rows
        self.runtime.engine.budget.check_memory(
            _COPIES * FLOAT * rows * columns, "the filled table", "write it with `--output`"
        )


@contextmanager
def filling_table(
    runtime: Runtime, data: Any, options: TableOptions, request: FillRequest, *, every_column: bool
) -> Iterator[FilledTable]:
    """Fit a model to a table and count its gaps. Leave this before publishing a result."""
    engine = runtime.engine
    with open_with_rows(runtime, data, options, as_written=every_column) as (source, found):
        if isinstance(found, OpenTable) and found.has_columns and found.header is None:
            table = found.table
            options = found.options
        else:
            table = CellTable(source)
            options = TableOptions()
        values = [table.column(name).name for name in value_names(table, options)[0]]
        names = frames.column_names(data) if frames.is_frame(data) else table.schema.names
        check_no_marks(names, mark_names(values, wide=bool(options.metrics)), table.place)

        plan = make_plan(engine, source, request)
        summary = plan.summary
        if table.later:
            later = words.some(sorted(table.later))
            summary = summary.warning(f"left out the columns {later}, which the first file lacks")
        filler = RowFiller.of(engine, table, options, source.layout, plan)
        with engine.broadcast(filler) as shared:
            rows = FilledRows(engine, table, filler, shared, None)
            with step("finding the gaps"):
                rows = rows.with_absent_cells() if plan.adds_rows else rows
                summary = summary.counted(rows.count())
            labels = {}
            if summary.counts.added_rows:
                labels = rows.labels(options.time_unit or source.layout.detected.get("time_unit"))
            types = {name: column.type for name, column in labels.items()}
            schema = pa.schema(types | {field.name: field.type for field in filler.schema})
            with engine.broadcast(labels) as shared_labels:
                added = rows.added_rows(shared_labels) if labels else engine.distribute([])
                yield FilledTable(runtime, data, rows, added, schema, summary)


def _collected(columns: Dataset[dict[str, pa.Array]], schema: pa.Schema) -> pa.Table:
    tables = columns.map(functools.partial(as_table, schema=schema))
    return pa.concat_tables([schema.empty_table(), *tables.in_order()])
