"""One text file: its layout, and its rows as batches of text fields."""

import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from mach_spark.errors import InputError
from mach_spark.readers.text.decoding import read_chunks
from mach_spark.readers.text.interruptions import COMMENTED, HAS_NUMBER
from mach_spark.readers.text.layout import TextLayout, header_names, layout_below, table_layout
from mach_spark.readers.text.regular import RegularReader
from mach_spark.readers.text.request import TextRequest
from mach_spark.readers.text.rows import TextBatch, read_batches
from mach_spark.readers.text.tensor_header import tensor_layout

# The header must be within this many lines of the first that isn't blank.
_HEAD_LINES = 200
_MOST_FIELDS = 100_000


@dataclass(frozen=True)
class Document:
    path: Path
    # What messages call the file.
    name: str
    request: TextRequest
    notes: list[str] = field(default_factory=list)

    def read(
        self, regular: RegularReader | None = None
    ) -> Generator[tuple[TextLayout, TextBatch | None], None, None]:
        """The layout with no batch, then with each batch. Nothing at all for a blank file."""
        with closing(
            read_chunks(self.path, self.name, self.request.encoding, self.notes)
        ) as chunks:
            head = _head(chunks)
            if not head.strip():
                return
            blank = head.count(b"\n", 0, len(head) - len(head.lstrip()))
            first = head.split(b"\n", blank + _HEAD_LINES)[:-1]
            lines = [line.decode() for line in first]
            self._refuse_long_rows(lines)
            layout = tensor_layout(lines, self.request, self.name) or table_layout(
                lines, self.request, self.name
            )
            self._note_rows_above(lines, layout)
            yield layout, None
            body = head[sum(len(line) + 1 for line in first[: layout.skip]) :]
            yield from read_batches(chain([body], chunks), layout, self._next_table, regular)

    def batches(self) -> Iterator[tuple[TextLayout, TextBatch]]:
        return ((layout, batch) for layout, batch in self.read() if batch is not None)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _refuse_long_rows(self, lines: list[str]) -> None:
        for number, line in enumerate(lines, 1):
            if len(line) > _MOST_FIELDS and max(map(line.count, ",;|\t ")) >= _MOST_FIELDS:
                raise InputError(
                    f"{self.name}, line {number} has more than {_MOST_FIELDS:,} fields, which is "
                    "the limit; check its line ends, or write a row for each value"
                )

    def _note_rows_above(self, lines: list[str], layout: TextLayout) -> None:
        above = [line for line in lines[: layout.skip - 1] if not re.match(COMMENTED, line)]
        rows = [line for line in above if re.search(HAS_NUMBER, line)]
        widths = Counter(len(layout.dialect.split(row)) for row in rows)
        if layout.kind == "table" and any(min(pair) > 2 for pair in widths.items()):
            self.note(f"{self.name} has rows above its header in line {layout.skip}, left unread")

    def _next_table(self, lines: list[str], line: int, before: TextLayout) -> TextLayout:
        """A later table is more of the same if it has the columns, in whatever order."""
        header = header_names(before.dialect, lines[0])
        with suppress(InputError):
            layout = layout_below(header, lines[1:], line, before.dialect, self.request, self.name)
            same = layout.labels.keys() == before.labels.keys() or self.request.every_column
            if same and layout.indices.keys() == before.indices.keys():
                return layout
        raise InputError(
            f"{self.name} holds several tables: line {line} starts one with other columns, "
            f"{lines[0][:200]!r}; save each table in a file of its own"
        )


def _head(chunks: Iterator[bytes]) -> bytes:
    head = b""
    for chunk in chunks:
        head += chunk
        if head.lstrip().count(b"\n") >= _HEAD_LINES:
            break
    return head
