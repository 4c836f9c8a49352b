"""Convert text files to typed Parquet files, a batch at a time."""

import functools
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark import words
from mach_spark.errors import EmptyInput, InputError
from mach_spark.readers.columns import INDEX_COLUMN, LINE_COLUMN, is_pattern
from mach_spark.readers.text.bad_rows import BadRows, FieldFault
from mach_spark.readers.text.calendar import Calendar
from mach_spark.readers.text.decimal_marks import DecimalMarks
from mach_spark.readers.text.document import Document
from mach_spark.readers.text.fields import is_empty, read_indices, read_labels
from mach_spark.readers.text.index_bounds import IndexBounds
from mach_spark.readers.text.layout import TextLayout
from mach_spark.readers.text.numbers import read_columns, without_absent
from mach_spark.readers.text.regular import RegularReader
from mach_spark.readers.text.repeated_hour import RepeatedHour
from mach_spark.readers.text.request import Converted, ReadAgain, TextRequest
from mach_spark.readers.text.rows import TextBatch
from mach_spark.readers.text.values import ColumnUnits, unreadable, value_complaint
from mach_spark.readers.times.parsing import time_complaint
from mach_spark.tensor.arrow import is_text, to_arrow, to_numpy
from mach_spark.tensor.layout import TIME
from mach_spark.tensor.time_grid import wall_clock

_ROW_GROUP_VALUES = 1_000_000
_MOST_FILE_NOTES = 3


def convert_text(
    files: Sequence[Path], request: TextRequest, into: Path, names: Sequence[str] | None = None
) -> Converted:
    """Write one Parquet file into the directory `into` for each text file.

    Columns have the requested names. Labels are strings, or timestamps in UTC where they are
    times; indices are int64; numbers are float64, NaN or null where missing. A last column has the
    line numbers. `names` are what messages call the files.
    """
    documents = [
        Document(Path(path), name, request)
        for path, name in zip(files, names or [str(path) for path in files], strict=True)
    ]
    into.mkdir(parents=True, exist_ok=True)
    targets = [into / f"text-{number:05}.parquet" for number in range(len(documents))]
    calendar, numbers = Calendar(request), _value_columns(documents, request)
    while True:
        converter = _Converter(documents, request, calendar, numbers)
        with suppress(ReadAgain):
            schemas = [converter.write(*pair) for pair in zip(documents, targets, strict=True)]
            times = calendar.settle()
            break
        calendar.forget_counts()

    bad_rows = converter.bad_rows
    notes = [*converter.notes, *converter.units.notes, *calendar.notes, *times.notes]
    schema = next((schema for schema in schemas if schema is not None), None)
    if schema is None:
        what = documents[0].name if len(documents) == 1 else f"each of the {len(documents)} files"
        if bad_rows.count:
            raise InputError(f"{what} has only malformed rows, such as {bad_rows.examples[0]}")
        raise EmptyInput(f"{what} has no rows of data")
    for document, target, written in zip(documents, targets, schemas, strict=True):
        if written is None:
            pq.write_table(schema.empty_table(), target, store_schema=False)
            document.note(f"{document.name} has no rows of data")
    index_base = converter.bounds.index_base(notes)

    file_notes = [note for document in documents for note in document.notes]
    notes += file_notes[:_MOST_FILE_NOTES]
    if len(file_notes) > _MOST_FILE_NOTES:
        notes.append(f"and {len(file_notes) - _MOST_FILE_NOTES} more notes on single files")
    notes += bad_rows.notes(targets)
    detected = times.detected | converter.decimals.detected | converter.units.detected
    return Converted(targets, bad_rows.count, notes, converter.bounds.shape, index_base, detected)


def _value_columns(documents: Sequence[Document], request: TextRequest) -> dict[str, None]:
    """The columns that patterns match in any of the files, in order."""
    names: dict[str, None] = {}
    by_header = request.as_written or any(map(is_pattern, request.numbers))
    for document in documents if by_header else ():
        with closing(document.read()) as batches:
            for layout, _ in islice(batches, 1):
                names |= dict.fromkeys(layout.numbers)
    return names or dict.fromkeys(request.numbers)


def _gathered(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Tables of at least `rows` rows but for the last, each with one dictionary for a column."""
    waiting: list[pa.Table] = []
    for table in tables:
        waiting.append(table)
        if sum(map(len, waiting)) >= rows:
            yield pa.concat_tables(waiting).unify_dictionaries()
            waiting = []
    if waiting:
        yield pa.concat_tables(waiting).unify_dictionaries()


def _open_parquet(target: Path, schema: pa.Schema) -> pq.ParquetWriter:
    """For a file that is read a few times and then removed, so that speed counts for most."""
    return pq.ParquetWriter(
        target,
        schema,
        compression="none",
        use_dictionary=[own.name for own in schema if is_text(own.type)],
        column_encoding={LINE_COLUMN: "DELTA_BINARY_PACKED"},
        write_statistics=[name for name in schema.names if INDEX_COLUMN.fullmatch(name)],
        write_batch_size=1 << 16,
        store_schema=False,
    )


class _Converter:
    """Types the batches of all the files by the same conventions."""

    def __init__(
        self,
        documents: Sequence[Document],
        request: TextRequest,
        calendar: Calendar,
        numbers: dict[str, None],
    ) -> None:
        self.notes: list[str] = []
        self.bad_rows = BadRows(request.bad_rows)
        self.bounds = IndexBounds(request.index_base)
        self.decimals = DecimalMarks(documents, request, self.notes)
        self.units = ColumnUnits(request.detected.get("units", {}))
        self._request, self._calendar, self._numbers = request, calendar, numbers

    def write(self, document: Document, target: Path) -> pa.Schema | None:
        """Convert one file. If it has no good row, nothing is written and there is no schema."""
        writer = None
        with ExitStack() as stack:
            tables = stack.enter_context(closing(self._tables(document)))
            rows = max(1, _ROW_GROUP_VALUES // max(1, len(self._numbers)))
            for table in _gathered(filter(len, tables), rows):
                writer = writer or stack.enter_context(_open_parquet(target, table.schema))
                writer.write_table(table, len(table))
        return writer.schema if writer else None

    def _tables(self, document: Document) -> Generator[pa.Table, None, None]:
        rows, declared, remarks = 0, None, []
        hours: dict[str, RepeatedHour] = {}
        regular = RegularReader(
            self._request.threads,
            lambda: self.decimals.known(document, layout),
            self._request.absent_values or (),
        )
        with closing(document.read(regular)) as batches:
            for layout, batch in batches:
                if batch is None:
                    self.bounds.declare(document.name, layout)
                    declared = layout.entries
                    continue
                if layout.numbers.keys() - self._numbers.keys():  # in a later header
                    self._numbers |= dict.fromkeys(layout.numbers)
                    raise ReadAgain
                yield self._typed(document, layout, batch, rows, hours)
                # In a dense file, a line that isn't one value leaves the later ones out of place.
                rows += len(batch.lines) + (0 if layout.kind == "dense" else len(batch.broken))
                remarks += [(len(batch.remarks), line) for line in batch.remarks[:1]]
        if declared not in (None, rows):
            raise InputError(
                f"{document.name} has {rows} entries, but its header declares {declared}; "
                "it is cut short or damaged, so export it again"
            )
        for name, hour in hours.items():
            yield from self._released(document, name, hour)
        if remarks:
            lines = words.plural(sum(count for count, _ in remarks), "comment or marker line")
            document.note(f"passed over {lines} in {document.name}, from line {remarks[0][1]} on")

    def _released(self, document: Document, name: str, hour: RepeatedHour) -> Iterator[pa.Table]:
        """The rows in the hour that comes twice. Those that can't be placed are malformed."""
        if (found := hour.release([own for own in self._request.labels if own != name])) is None:
            return
        table, unsettled = found
        rules = self._calendar.rules(name)
        clock = wall_clock(to_numpy(table[name]).view(np.int64), rules.zone).view(TIME)
        text = to_arrow(np.datetime_as_string(clock, "s"))
        fault = FieldFault(unsettled, name, text, functools.partial(time_complaint, rules=rules))
        batch = TextBatch({}, to_numpy(table[LINE_COLUMN]), {})
        yield table.filter(to_arrow(self.bad_rows.good_rows(document.name, batch, [fault], {})))

    def _typed(
        self,
        document: Document,
        layout: TextLayout,
        batch: TextBatch,
        start: int,
        hours: dict[str, RepeatedHour],
    ) -> pa.Table:
        """The good rows of a batch, whose first row is number `start` in its file."""
        faults: list[FieldFault] = []
        columns: dict[str, pa.Array] = {}
        repeats: dict[str, np.ndarray] = {}
        if len(batch.lines):
            for name, positions in layout.labels.items():
                columns[name] = self._labels(name, positions, document, batch, faults, repeats)
            for name in layout.indices:
                columns[name] = self._indices(name, layout, batch, faults)
            if layout.kind == "dense" and layout.shape:
                indices = self.bounds.dense_indices(start, len(batch.lines), layout.shape)
                columns |= {f"i{mode + 1}": to_arrow(index) for mode, index in enumerate(indices)}
            columns |= self._values(document, layout, batch, faults)
            for position in layout.spare:
                text = read_labels(batch, (position,))
                filled = ~is_empty(text)
                faults.append(
                    FieldFault(filled, str(position + 1), text, "has no name in the header")
                )
        if self._request.as_written and layout.kind == "table":
            places = {name: at for name, (at,) in layout.labels.items()} | layout.numbers
            order = sorted(columns, key=lambda name: places.get(name, len(layout.header)))
            columns = {name: columns[name] for name in order}
        labels = {name: own for name, own in columns.items() if is_text(own.type)}
        good = self.bad_rows.good_rows(document.name, batch, faults, labels)
        table = pa.table(columns | {LINE_COLUMN: to_arrow(batch.lines)})
        if not good.all():
            table = table.filter(to_arrow(good))
        if len(table) and layout.kind != "table":
            for mode, column in enumerate(table.columns[:-2]):
                self.bounds.see(mode, to_numpy(column), to_numpy(table[LINE_COLUMN]), document.name)
        for name, after in repeats.items():
            table = hours.setdefault(name, RepeatedHour(name)).hold(table, after[good])
        return table

    def _labels(
        self,
        name: str,
        positions: tuple[int, ...],
        document: Document,
        batch: TextBatch,
        faults: list[FieldFault],
        repeats: dict[str, np.ndarray],
    ) -> pa.Array:
        labels = read_labels(batch, positions)
        if self._request.as_written:
            indices = pa.array(to_numpy(labels.indices), mask=is_empty(labels))
            return pa.DictionaryArray.from_arrays(indices, labels.dictionary)
        if not self._calendar.holds_times(name, labels):
            faults.append(FieldFault(is_empty(labels), name, labels, "is empty"))
            return labels
        if len(positions) > 1:  # A date without its time is not midnight.
            labels = read_labels(batch, positions, whole=True)
        parsed = self._calendar.read(name, labels, document.name)
        valid = parsed.valid
        if parsed.repeats_after is not None and not repeats:
            repeats[name], valid = parsed.repeats_after, valid | (parsed.repeats_after > 0)
        complaint = functools.partial(time_complaint, rules=self._calendar.rules(name))
        faults.append(FieldFault(~valid, name, labels, complaint))
        return to_arrow(parsed.nanoseconds).view(pa.timestamp("ns", "UTC"))

    def _values(
        self, document: Document, layout: TextLayout, batch: TextBatch, faults: list[FieldFault]
    ) -> dict[str, pa.Array]:
        """A column that only other files have is null."""
        columns = dict.fromkeys(self._numbers, pa.nulls(len(batch.lines), pa.float64()))
        decimal, absent = self.decimals.of(document, layout, batch), self._request.absent_values
        fields = [without_absent(batch.fields[at], absent) for at in layout.numbers.values()]
        read = zip(layout.numbers, fields, read_columns(fields, decimal), strict=True)
        for name, text, numbers in read:
            if numbers.units or self.units.units.get(name) != "":
                self.units.see(name, numbers.counts(), numbers.examples, document.name)
            unit = self.units.units.get(name, "")
            complaint = functools.partial(value_complaint, decimal=decimal, unit=unit)
            faults.append(FieldFault(unreadable(numbers, unit), name, text, complaint))
            columns[name] = to_arrow(numbers.values)
        return columns

    def _indices(
        self, name: str, layout: TextLayout, batch: TextBatch, faults: list[FieldFault]
    ) -> pa.Array:
        text, base = batch.fields[layout.indices[name]], self._request.index_base
        indices, other = read_indices(text)
        complaint = "is not an index (for columns of labels, give `--modes`)"
        faults.append(FieldFault(other, name, text, complaint))
        faults.append(FieldFault(indices < (base or 0), name, text, f"is below {base or 0}"))
        if layout.shape:
            size = layout.shape[layout.indices[name]]
            outside = indices >= size + (1 if base is None else base)
            faults.append(FieldFault(outside, name, text, f"is outside the declared size {size}"))
        return to_arrow(indices)
