"""The cells of an input that has no columns, such as an array in a file, as a table."""

from collections.abc import Sequence

import pyarrow as pa

from mach_spark.engine.base import Dataset
from mach_spark.errors import InputError
from mach_spark.ingest.source import TensorSource
from mach_spark.readers.table import RowBatch, Table
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.wide import RawBlock, WideBlock


class CellTable(Table):
    """A row for each present cell, with its labels and its value."""

    def __init__(self, source: TensorSource) -> None:
        layout = source.layout
        if layout.scaling is not None or source.origin is not None:
            raise InputError(
                f"{source.place} is standardized or a sample, so it lacks the values that were "
                "observed; give the table that it was made from"
            )
        if "value" in layout.names:
            raise InputError(f"a mode of {source.place} is called 'value'; rename it")
        self._source = source
        self.place = source.place
        labels = [(axis.name, to_arrow(axis.at()).type) for axis in layout.axes]
        self.schema = pa.schema([*labels, ("value", pa.float64())])

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        labels = {axis.name: to_arrow(axis.at()) for axis in self._source.layout.axes}
        place = self.place

        def as_rows(block: RawBlock) -> RowBatch:
            assert not isinstance(block, WideBlock)
            entries = block.entries()
            pairs = zip(labels.items(), entries.index, strict=True)
            columns = {name: column.take(to_arrow(index)) for (name, column), index in pairs}
            return RowBatch(columns | {"value": to_arrow(entries.values)}, place)

        return self._source.blocks.map(as_rows)

    def head(self, rows: int) -> pa.Table:
        raise NotImplementedError("Its columns have the labels' own types, so none is looked at.")
