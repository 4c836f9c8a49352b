"""Settle what a single value leaves open: the decimal mark, and the order of day and month.

The batch at hand nearly always shows both. Only when it doesn't are the files read ahead, and
only as far as the first batch that does.
"""

from collections.abc import Sequence

import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.text.document import Document
from mach_spark.readers.text.fields import read_labels
from mach_spark.readers.text.layout import TextLayout
from mach_spark.readers.text.numbers import Votes, count_votes
from mach_spark.readers.text.rows import TextBatch
from mach_spark.readers.times.parsing import (
    ANY_ORDER,
    date_orders,
    looks_like_times,
    settle_date_order,
)


class DecimalMarks:
    """Each file's decimal mark. A file that doesn't show its own follows the others."""

    def __init__(self, documents: Sequence[Document], given: str | None, notes: list[str]) -> None:
        self._documents, self._given, self._notes = documents, given, notes
        self._guessed = False
        self._settled: dict[str, str] = {}
        self._surveyed: dict[str, tuple[str, Votes]] = {}

    def of(self, document: Document, layout: TextLayout, batch: TextBatch) -> str:
        if self._given or layout.kind != "table":
            return self._given or "."
        if str(document.path) not in self._settled:
            votes = _votes(layout, batch)
            if votes == Votes():
                return "."
            mark = votes.winner(layout.dialect.delimiter) or self._read_ahead(document)
            self._settled[str(document.path)] = mark
        return self._settled[str(document.path)]

    def _read_ahead(self, document: Document) -> str:
        delimiter, votes = self._survey(document)
        if mark := votes.winner(delimiter):
            return mark
        if not (votes.point or votes.comma):
            alike = (v for d, v in map(self._survey, self._documents) if d == delimiter)
            marks = {other.winner(delimiter) for other in alike} - {None}
            if len(marks) == 1:
                return marks.pop() or "."
        # Programs write 1.234 with tabs and spaces; only semicolons suggest a decimal comma.
        if delimiter != ";" and not (votes.comma or votes.either_comma):
            note = f"numbers such as {votes.example} were read with a decimal point (--decimal)"
            if not self._guessed:
                self._guessed = True
                self._notes.append(note)
            return "."
        doubt = "some numbers have a decimal point and some a decimal comma"
        if votes.example:
            doubt = f"the mark in {votes.example} could be a decimal mark or separate thousands"
        raise InputError(f"{document.name}: {doubt}; say which with `--decimal .` or `--decimal ,`")

    def _survey(self, document: Document) -> tuple[str, Votes]:
        if str(document.path) not in self._surveyed:
            delimiter, votes = "", Votes()
            for layout, batch in document.batches():
                delimiter, votes = layout.dialect.delimiter, votes + _votes(layout, batch)
                if votes.winner(delimiter):
                    break
            self._surveyed[str(document.path)] = delimiter, votes
        return self._surveyed[str(document.path)]


def _votes(layout: TextLayout, batch: TextBatch) -> Votes:
    return sum((count_votes(batch.fields[at]) for at in layout.numbers.values()), Votes())


class Calendar:
    """Which label columns hold times, and the one order of day and month in all the files."""

    def __init__(self, documents: Sequence[Document], time: str | None, given: str | None) -> None:
        self._documents, self._given = documents, given
        self._holds_times = {time: True} if time else {}
        self._evidence = ANY_ORDER

    def holds_times(self, column: str, labels: pa.Array | None = None) -> bool:
        """Decided by the first `labels` seen of the column, so that all files agree."""
        if column not in self._holds_times and labels is not None:
            self._holds_times[column] = looks_like_times(labels)
        return self._holds_times.get(column, False)

    def order(self, labels: pa.DictionaryArray, place: str) -> str | None:
        if self._given:
            return self._given
        self._evidence &= date_orders(labels.dictionary)
        if self._in_doubt():
            self._read_ahead()
        return settle_date_order([self._evidence], None, place)

    def _in_doubt(self) -> bool:
        return len(self._evidence) > 1 and "any" not in self._evidence

    def _read_ahead(self) -> None:
        for document in self._documents:
            for layout, batch in document.batches():
                for column, positions in layout.labels.items():
                    if self.holds_times(column):
                        self._evidence &= date_orders(read_labels(batch, positions).dictionary)
                if not self._in_doubt():
                    return
