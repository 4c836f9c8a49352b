"""Convert text files to typed Parquet files, a batch at a time."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mach_spark.errors import EmptyInput, InputError
from mach_spark.readers.columns import LINE_COLUMN
from mach_spark.readers.text.bad_rows import BadRows, FieldFault
from mach_spark.readers.text.conventions import Calendar, DecimalMarks
from mach_spark.readers.text.document import Document
from mach_spark.readers.text.fields import is_empty, read_indices, read_labels
from mach_spark.readers.text.index_bounds import IndexBounds
from mach_spark.readers.text.layout import TextLayout
from mach_spark.readers.text.numbers import read_numbers
from mach_spark.readers.text.request import Converted, TextRequest
from mach_spark.readers.text.rows import TextBatch
from mach_spark.readers.times.parsing import TIME_ADVICE, read_times
from mach_spark.readers.times.spellings import SECOND

_ROW_GROUP_VALUES = 1_000_000
_MOST_FILE_NOTES = 3
# A spreadsheet's day numbers for the years 1982 to 2064.
_SERIAL_DAYS = (30_000, 60_000)


def convert_text(
    files: Sequence[Path], request: TextRequest, into: Path, names: Sequence[str] | None = None
) -> Converted:
    """Write one Parquet file into the directory `into` for each text file.

    Columns have the requested names. Labels are strings, or timestamps in UTC where they are
    times; indices are int64; numbers are float64, null where missing. A last column has the line
    numbers. `names` are what messages call the files.
    """
    documents = [
        Document(Path(path), name, request)
        for path, name in zip(files, names or [str(path) for path in files], strict=True)
    ]
    into.mkdir(parents=True, exist_ok=True)
    targets = [into / f"text-{number:05}.parquet" for number in range(len(documents))]
    converter = _Converter(documents, request)
    schemas = [converter.write(*pair) for pair in zip(documents, targets, strict=True)]

    bad_rows, notes = converter.bad_rows, converter.notes
    schema = next((schema for schema in schemas if schema is not None), None)
    if schema is None:
        what = documents[0].name if len(documents) == 1 else f"each of the {len(documents)} files"
        if bad_rows.count:
            raise InputError(f"{what} has only malformed rows, such as {bad_rows.examples[0]}")
        raise EmptyInput(f"{what} has no rows of data")
    for document, target, written in zip(documents, targets, schemas, strict=True):
        if written is None:
            pq.write_table(schema.empty_table(), target)
            document.notes.append(f"{document.name} has no rows of data")
    converter.refuse_serial_days()
    index_base = converter.bounds.index_base(notes)

    file_notes = [note for document in documents for note in document.notes]
    notes += file_notes[:_MOST_FILE_NOTES]
    if len(file_notes) > _MOST_FILE_NOTES:
        notes.append(f"and {len(file_notes) - _MOST_FILE_NOTES} more notes on single files")
    notes += [f"skipped {example}" for example in bad_rows.examples]
    return Converted(targets, bad_rows.count, notes, converter.bounds.shape, index_base)


class _Converter:
    """Types the batches of all the files by the same conventions."""

    def __init__(self, documents: Sequence[Document], request: TextRequest) -> None:
        self.notes: list[str] = []
        self.bad_rows = BadRows(request.bad_rows)
        self.bounds = IndexBounds(request.index_base)
        self._request = request
        self._decimals = DecimalMarks(documents, request.decimal, self.notes)
        self._calendar = Calendar(documents, request.time, request.date_order)
        # The earliest and the latest time in the column that may hold epoch numbers.
        self._span: list[int] = []

    def write(self, document: Document, target: Path) -> pa.Schema | None:
        """Convert one file. If it has no good row, nothing is written and there is no schema."""
        writer, rows, declared = None, 0, None
        with ExitStack() as stack:
            for layout, batch in stack.enter_context(closing(document.read())):
                if batch is None:
                    self.bounds.declare(document.name, layout)
                    declared = layout.entries
                    continue
                table = self._typed(document, layout, batch, rows)
                # In a dense file, a line that isn't one value leaves the later ones out of place.
                rows += len(batch.lines) + (0 if layout.kind == "dense" else len(batch.broken))
                if not len(table):
                    continue
                writer = writer or stack.enter_context(
                    pq.ParquetWriter(
                        target,
                        table.schema,
                        use_dictionary=list(layout.labels),
                        column_encoding={LINE_COLUMN: "DELTA_BINARY_PACKED"},
                    )
                )
                writer.write_table(table, max(1, _ROW_GROUP_VALUES // max(1, len(layout.numbers))))
        if declared not in (None, rows):
            raise InputError(
                f"{document.name} has {rows} entries, but its header declares {declared}; "
                "it is cut short or damaged, so export it again"
            )
        return writer.schema if writer else None

    def refuse_serial_days(self) -> None:
        """45322.5 is noon on 31 January 2024 to a spreadsheet, and a time in 1970 as epoch."""
        first, last = (day * SECOND for day in _SERIAL_DAYS)
        if self._span and first <= min(self._span) and max(self._span) <= last:
            raise InputError(
                f"column {self._request.time!r} has numbers such as {self._span[0] / SECOND:g}, "
                f"which look like a spreadsheet's day numbers; {TIME_ADVICE}"
            )

    def _note_serial_days(self, name: str, labels: pa.Array) -> None:
        note = f"column {name!r} looks like a spreadsheet's day numbers, which stay plain labels"
        if re.search("date|day|time", name, re.IGNORECASE) and note not in self.notes:
            serial = pc.match_substring_regex(labels, r"^[345]\d{4}([.,]\d+)?$")
            if pc.all(serial).as_py():
                self.notes.append(note)

    def _typed(
        self, document: Document, layout: TextLayout, batch: TextBatch, start: int
    ) -> pa.Table:
        """The good rows of a batch, whose first row is number `start` in its file."""
        faults: list[FieldFault] = []
        columns: dict[str, pa.Array] = {}
        if len(batch.lines):
            for name in layout.labels:
                columns[name] = self._labels(name, document, layout, batch, faults)
            for name in layout.indices:
                columns[name] = self._indices(name, layout, batch, faults)
            if layout.kind == "dense" and layout.shape:
                indices = self.bounds.dense_indices(start, len(batch.lines), layout.shape)
                columns |= {f"i{mode + 1}": pa.array(index) for mode, index in enumerate(indices)}
            decimal = self._decimals.of(document, layout, batch)
            for name, position in layout.numbers.items():
                columns[name] = _numbers(
                    name, self._present(batch.fields[position]), decimal, faults
                )
            for position in layout.spare:
                text = batch.fields[position]
                filled = pc.binary_length(pc.utf8_trim_whitespace(text)).to_numpy() > 0
                faults.append(
                    FieldFault(filled, str(position + 1), text, "has no name in the header")
                )
        good = self.bad_rows.good_rows(document.name, batch, faults)
        table = pa.table(columns)
        if not good.all():
            table = table.filter(pa.array(good))
        if len(table) and layout.kind != "table":
            for mode, column in enumerate(table.columns[:-1]):
                self.bounds.see(mode, column.to_numpy(), batch.lines[good], document.name)
        if len(table) and self._request.time in columns:
            times = table[self._request.time].cast(pa.int64()).to_numpy()
            self._span = [min([times.min(), *self._span]), max([times.max(), *self._span])]
        return table.append_column(LINE_COLUMN, pa.array(batch.lines[good], pa.int64()))

    def _present(self, text: pa.Array) -> pa.Array:
        """The fields, emptied where they are spelled like one of `--absent-values`."""
        if not (absent := self._request.absent_values):
            return text
        return pc.if_else(pc.is_in(pc.utf8_trim_whitespace(text), pa.array(absent)), "", text)

    def _labels(
        self,
        name: str,
        document: Document,
        layout: TextLayout,
        batch: TextBatch,
        faults: list[FieldFault],
    ) -> pa.Array:
        labels = read_labels(batch, layout.labels[name])
        if not self._calendar.holds_times(name, labels):
            faults.append(FieldFault(is_empty(labels), name, labels, "is empty"))
            self._note_serial_days(name, labels.dictionary)
            return labels.dictionary_decode()
        order = self._calendar.order(labels, f"column {name!r} of {document.name}")
        parsed = read_times(labels, order)
        valid = parsed.valid
        if name != self._request.time:
            # Among written dates, a bare number is a mistake rather than a second in 1970.
            number = pc.match_substring_regex(labels.dictionary, r"^-?\d*\.?\d*$")
            valid = valid & ~number.to_numpy(zero_copy_only=False)[labels.indices.to_numpy()]
        in_order = f" in the order {order}" if order else ""
        faults.append(FieldFault(~valid, name, labels, f"is not a time{in_order} ({TIME_ADVICE})"))
        return pa.array(parsed.nanoseconds, pa.timestamp("ns", "UTC"))

    def _indices(
        self, name: str, layout: TextLayout, batch: TextBatch, faults: list[FieldFault]
    ) -> pa.Array:
        text, base = batch.fields[layout.indices[name]], self._request.index_base
        indices, unreadable = read_indices(text)
        complaint = "is not an index (for columns of labels, give `--modes`)"
        faults.append(FieldFault(unreadable, name, text, complaint))
        faults.append(FieldFault(indices < (base or 0), name, text, f"is below {base or 0}"))
        if layout.shape:
            size = layout.shape[layout.indices[name]]
            outside = indices >= size + (1 if base is None else base)
            faults.append(FieldFault(outside, name, text, f"is outside the declared size {size}"))
        return pa.array(indices)


def _numbers(name: str, text: pa.Array, decimal: str, faults: list[FieldFault]) -> pa.Array:
    values, unreadable = read_numbers(text, decimal)
    mark = "point" if decimal == "." else "comma"
    faults.append(
        FieldFault(unreadable, name, text, f"is not a finite number with a decimal {mark}")
    )
    faults.append(FieldFault(np.isinf(values), name, text, "is not a finite number"))
    return pa.array(values, mask=np.isnan(values))
