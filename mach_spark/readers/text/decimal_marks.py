"""Settle the decimal mark, which a single value such as 1,234 leaves open.

The batch at hand nearly always shows it. Only when it doesn't are the files read ahead, and
only as far as the first batch that does.
"""

from collections.abc import Sequence

import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.text.document import Document
from mach_spark.readers.text.layout import TextLayout
from mach_spark.readers.text.numbers import Votes, count_votes
from mach_spark.readers.text.request import TextRequest
from mach_spark.readers.text.rows import TextBatch
from mach_spark.tensor.arrow import is_text


class DecimalMarks:
    """Each file's decimal mark. A file that doesn't show its own follows the others."""

    def __init__(
        self, documents: Sequence[Document], request: TextRequest, notes: list[str]
    ) -> None:
        self._documents, self._given, self._notes = documents, request.decimal, notes
        self._known: str | None = request.detected.get("decimal")
        self._guessed = False
        self._settled: dict[str, str] = {}
        self._surveyed: dict[str, tuple[str, Votes]] = {}

    @property
    def detected(self) -> dict[str, str]:
        marks = set(self._settled.values())
        return {"decimal": marks.pop()} if len(marks) == 1 else {}

    def known(self, document: Document, layout: TextLayout) -> str | None:
        """The mark, if it is settled by now."""
        if self._given or layout.kind != "table":
            return self._given or "."
        return self._settled.get(str(document.path))

    def of(self, document: Document, layout: TextLayout, batch: TextBatch) -> str:
        if mark := self.known(document, layout):
            return mark
        votes = _votes(layout, batch)
        if votes == Votes():
            return "."
        mark = votes.winner(layout.dialect.delimiter) or self._read_ahead(document)
        return self._settled.setdefault(str(document.path), mark)

    def _read_ahead(self, document: Document) -> str:
        delimiter, votes = self._survey(document)
        if mark := votes.winner(delimiter):
            return mark
        if not (votes.point or votes.comma):
            alike = (v for d, v in map(self._survey, self._documents) if d == delimiter)
            marks = {other.winner(delimiter) for other in alike} - {None}
            if len(marks) == 1:
                return marks.pop() or "."
            if self._known:
                return self._known
        # Programs write 1.234 with tabs and spaces; only semicolons suggest a decimal comma.
        if delimiter != ";" and not (votes.comma or votes.either_comma):
            note = f"numbers such as {votes.example} were read with a decimal point (--decimal)"
            if not self._guessed:
                self._guessed = True
                self._notes.append(note)
            return "."
        raise InputError(f"{document.name}: {votes.doubt}")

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
    columns = (batch.fields[at] for at in layout.numbers.values())
    text = [own for own in columns if is_text(own.type)]
    return count_votes(pa.concat_arrays(text)) if text else Votes()
