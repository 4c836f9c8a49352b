"""Fill the empty values in a table's rows, and make the rows that it lacks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.errors import InputError
from mach_spark.imputation.absent import absent_cells
from mach_spark.imputation.labels import written_labels
from mach_spark.imputation.plan import FillPlan, GapValues
from mach_spark.imputation.summary import FillCounts
from mach_spark.ingest.columns import value_fields, value_names
from mach_spark.ingest.fields import ValueField, bad_rows
from mach_spark.ingest.lookup import UNKNOWN, ModeLookup, columns_needed, find_cells, mode_lookups
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.changes import changed
from mach_spark.readers.table import RowBatch, Table
from mach_spark.tensor.arrow import is_text, plain, to_arrow
from mach_spark.tensor.layout import Layout

MARK = "imputed"
_EXAMPLE_ROWS = 1000

Columns = Mapping[str, pa.Array]


def mark_names(values: Sequence[str], *, wide: bool) -> list[str]:
    """Return the names of the marks: one for the row, and in a wide table one for each value."""
    return [MARK, *(f"{MARK}_{name}" for name in values)] if wide else [MARK]


def check_no_marks(columns: Sequence[str], marks: Sequence[str], place: str) -> None:
    """Refuse a table that has a column in the way. Spark ignores the case of names."""
    taken = {mark.lower() for mark in marks}
    if clashes := [name for name in columns if name.lower() in taken]:
        raise InputError(
            f"{place} has a column {clashes[0]!r}, and impute needs that name to mark what it "
            "fills; rename or drop it"
        )


def conformed(column: pa.Array, field: pa.Field) -> pa.Array:
    """Return a column in the type of the output, which must hold each value exactly."""
    try:
        floats = pa.types.is_floating(column.type) and pa.types.is_floating(field.type)
        if not floats or column.type.bit_width <= field.type.bit_width:
            return column.cast(field.type)
    except pa.ArrowException:
        pass
    raise InputError(
        f"column {field.name!r} has {column.type} values that the output's {field.type} can't "
        "hold exactly; convert it first, in all files alike"
    )


@dataclass(frozen=True)
class RowFiller:
    """Computes the columns that filling changes or adds."""

    place: str
    lookups: Sequence[ModeLookup]  # for all modes but a wide table's metrics
    wide_mode: int | None
    fields: Sequence[ValueField]
    values: GapValues | None
    schema: pa.Schema  # of the columns that it computes
    skips: bool  # whether malformed rows are passed over

    @classmethod
    def of(
        cls, engine: Engine, table: Table, options: TableOptions, layout: Layout, plan: FillPlan
    ) -> RowFiller:
        lookups = mode_lookups(layout, options)
        wide_mode = layout.names.index(METRIC) if options.metrics else None
        if wide_mode is not None:
            del lookups[wide_mode]
        names = [table.column(name).name for name in value_names(table, options)[0]]
        rows = _batch_rows(engine, len(names))
        fields = value_fields(table, names, options, layout.detected, rows).fields
        computed = [field for lookup in lookups for field in _computed_labels(lookup, table)]
        if plan.values is not None:
            computed += [pa.field(name, _filled_type(table.column(name).type)) for name in names]
        marks = mark_names(names, wide=wide_mode is not None)
        computed += [pa.field(name, pa.bool_()) for name in marks]
        skips = options.bad_rows == "skip"
        return cls(table.place, lookups, wide_mode, fields, plan.values, pa.schema(computed), skips)

    def reads(self, available: Sequence[str]) -> list[str]:
        """Return the names of the columns that `fill` needs."""
        labels = columns_needed(self.lookups, available, self.place)
        return [*labels, *(field.name for field in self.fields)]

    def cells(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's index in each mode, and which rows have all of them."""
        index = find_cells(self.lookups, columns, self.place)
        known = (index != UNKNOWN).all(axis=0)
        if not self.skips and not known.all():
            raise changed(self.place)
        return index, known

    def fill(self, columns: Columns) -> tuple[dict[str, pa.Array], FillCounts]:
        """Return the columns of `schema` for some rows of the table."""
        index, known = self.cells(columns)
        batch = RowBatch({field.name: columns[field.name] for field in self.fields}, self.place)
        if self.skips and (malformed := bad_rows(batch, self.fields, skip=True)) is not None:
            known &= ~malformed
        observed = []
        gaps = []
        for field in self.fields:
            numbers = field.read(batch)
            gaps.append(np.isnan(numbers))
            column = batch.columns[field.name]
            observed.append(pa.array(numbers, mask=gaps[-1]) if is_text(column.type) else column)
        computed, counts = self._filled(index, observed, [gap & known for gap in gaps])
        counts.left_empty += sum(int(np.count_nonzero(gap & ~known)) for gap in gaps)
        return self._labels(columns, index) | computed, counts

    def new_rows(self, index: np.ndarray) -> tuple[dict[str, pa.Array], FillCounts]:
        """Return the values and the marks of the rows at these cells."""
        rows = index.shape[1]
        nothing = [pa.nulls(rows)] * len(self.fields)
        computed, counts = self._filled(index, nothing, [np.ones(rows, bool)] * len(self.fields))
        return computed, replace(counts, added_rows=rows)

    def _labels(self, columns: Columns, index: np.ndarray) -> dict[str, pa.Array]:
        labels = {}
        for lookup, found in zip(self.lookups, index, strict=True):
            name = _column_name(lookup, list(columns))
            if name not in self.schema.names:
                continue
            if name in columns:
                labels[name] = pa.array(lookup.axis.at(found), mask=found == UNKNOWN)
            else:
                labels[name] = lookup.read(columns, self.place)
        return labels

    def _filled(
        self, index: np.ndarray, observed: Sequence[pa.Array], gaps: Sequence[np.ndarray]
    ) -> tuple[dict[str, pa.Array], FillCounts]:
        columns = {}
        counts = FillCounts()
        marks = np.zeros((len(self.fields), index.shape[1]), bool)
        if self.values is None:
            return self._marks(marks), counts
        for metric, field in enumerate(self.fields):
            cells = index[:, gaps[metric]]
            if self.wide_mode is not None:
                cells = np.insert(cells, self.wide_mode, metric, axis=0)
            values, floored = self.values.at(cells)
            given = ~np.isnan(values)
            marks[metric, gaps[metric]] = given
            counts.add(FillCounts(int(given.sum()), floored, int((~given).sum())))
            target = self.schema.field(field.name)
            columns[field.name] = pc.replace_with_mask(
                conformed(observed[metric], target),
                to_arrow(marks[metric]),
                _rounded(values[given], target),
            )
        return columns | self._marks(marks), counts

    def _marks(self, marks: np.ndarray) -> dict[str, pa.Array]:
        """Return the columns of marks, from those of each column of values."""
        columns = {MARK: to_arrow(np.asarray(marks.any(axis=0)))}
        if self.wide_mode is not None:
            _, *names = mark_names([field.name for field in self.fields], wide=True)
            columns |= zip(names, map(to_arrow, marks), strict=True)
        return columns


@dataclass(frozen=True)
class FilledRows:
    """A table with its gaps filled, in parts that have yet to be computed."""

    engine: Engine
    table: Table
    filler: RowFiller
    shared: Callable[[], RowFiller]  # the filler, for tasks
    absent: Dataset[np.ndarray] | None

    def batches(self, others: Sequence[str] = ()) -> Dataset[RowBatch]:
        """Return the table's rows, with the columns that the filler reads and some `others`."""
        names = list(dict.fromkeys([*self.filler.reads(self.table.schema.names), *others]))
        return self.table.read(names, _batch_rows(self.engine, len(names)))

    def with_absent_cells(self) -> FilledRows:
        """Return the rows together with those of the grid that the table lacks."""
        shared = self.shared

        def listed(batch: RowBatch) -> np.ndarray:
            index, known = shared().cells(batch.columns)
            return index[:, known]

        shape = tuple(lookup.axis.size for lookup in self.filler.lookups)
        length = _batch_rows(self.engine, len(self.table.schema))
        absent = absent_cells(self.engine, self.batches().map(listed), shape, length)
        return replace(self, absent=absent.cache())

    def count(self) -> FillCounts:
        """Count what becomes of the gaps, by a scan."""
        shared = self.shared
        counts = self.batches().map(lambda batch: shared().fill(batch.columns)[1])
        if self.absent is not None:
            counts = counts.union(self.absent.map(lambda index: shared().new_rows(index)[1]))
        return counts.fold(FillCounts, FillCounts.add, FillCounts.add)

    def given_rows(self, others: Sequence[str] = ()) -> Dataset[dict[str, pa.Array]]:
        """Return the computed columns of the table's own rows, beside some `others`."""
        shared = self.shared

        def columns(batch: RowBatch) -> dict[str, pa.Array]:
            return {name: batch.columns[name] for name in others} | shared().fill(batch.columns)[0]

        return self.batches(others).map(columns)

    def labels(self, time_unit: str | None) -> dict[str, pa.Array]:
        """Return all labels of each mode, by the name of their column in the output."""
        labels = {}
        for lookup in self.filler.lookups:
            name = _column_name(lookup, self.table.schema.names)
            schema = self.filler.schema if name in self.filler.schema.names else self.table.schema
            kind = value_type(schema.field(name).type)
            labels[name] = written_labels(lookup, kind, time_unit, self._example(lookup))
        return labels

    def _example(self, lookup: ModeLookup) -> Callable[[], str]:
        def first_label() -> str:
            head = self.table.head(_EXAMPLE_ROWS)
            columns = dict(zip(head.column_names, head.columns, strict=True))
            labels = lookup.read(columns, self.table.place).drop_null()
            return str(labels[0]).strip() if len(labels) else ""

        return first_label

    def added_rows(self, labels: Callable[[], Columns]) -> Dataset[dict[str, pa.Array]]:
        """Return the labels, values and marks of the rows that the table lacks."""
        assert self.absent is not None
        shared = self.shared

        def columns(index: np.ndarray) -> dict[str, pa.Array]:
            pairs = zip(labels().items(), index, strict=True)
            keys = {name: column.take(to_arrow(rows)) for (name, column), rows in pairs}
            return keys | shared().new_rows(index)[0]

        return self.absent.map(columns)


def as_table(columns: Columns, schema: pa.Schema) -> pa.Table:
    """Return the columns as a table of this schema, with nulls for those that are not there."""
    arrays = [
        conformed(plain(columns[field.name]), field)
        if field.name in columns
        else pa.nulls(len(columns[MARK]), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def value_type(kind: pa.DataType) -> pa.DataType:
    """Return the type of a column's values, however it lays them out."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        kind = kind.value_type
    return pa.large_string() if kind == pa.string_view() else kind


def _batch_rows(engine: Engine, columns: int) -> int:
    return max(1 << 8, read_entries(engine) // columns)


def _column_name(lookup: ModeLookup, available: Sequence[str]) -> str:
    """A mode that joins several columns gets one of its own."""
    names = lookup.columns(available, "the table")
    return names[0] if len(names) == 1 else lookup.axis.name


def _computed_labels(lookup: ModeLookup, table: Table) -> list[pa.Field]:
    """Return the mode's column if it is joined, or if it is text that stands for numbers."""
    name = _column_name(lookup, table.schema.names)
    if name not in table.schema.names:
        return [pa.field(name, pa.string())]
    dtype = lookup.axis.at(slice(1)).dtype
    if name in table.untyped and is_text(table.column(name).type) and dtype.kind in "if":
        return [pa.field(name, pa.from_numpy_dtype(dtype))]
    return []


def _filled_type(kind: pa.DataType) -> pa.DataType:
    """Whole numbers and text can't hold a model's values."""
    return kind if pa.types.is_floating(kind) or pa.types.is_decimal(kind) else pa.float64()


def _rounded(values: np.ndarray, field: pa.Field) -> pa.Array:
    try:
        return to_arrow(values).cast(field.type)
    except pa.ArrowInvalid:
        raise InputError(
            f"a filled value is too large for the {field.type} of column {field.name!r}; convert "
            "it to floats"
        ) from None
