"""One text file: its layout, and its rows as batches of text fields."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from mach_spark.readers.text.decoding import read_chunks
from mach_spark.readers.text.layout import TextLayout, table_layout
from mach_spark.readers.text.request import TextRequest
from mach_spark.readers.text.rows import TextBatch, read_batches
from mach_spark.readers.text.tensor_header import tensor_layout

# The header must be within this many lines of the first that isn't blank.
_HEAD_LINES = 200


@dataclass(frozen=True)
class Document:
    path: Path
    # What messages call the file.
    name: str
    request: TextRequest
    notes: list[str] = field(default_factory=list)

    def read(self) -> Generator[tuple[TextLayout, TextBatch | None], None, None]:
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
            layout = tensor_layout(lines, self.request, self.name) or table_layout(
                lines, self.request, self.name
            )
            yield layout, None
            body = head[sum(len(line) + 1 for line in first[: layout.skip]) :]
            for batch in read_batches(chain([body], chunks), layout):
                yield layout, batch

    def batches(self) -> Iterator[tuple[TextLayout, TextBatch]]:
        return ((layout, batch) for layout, batch in self.read() if batch is not None)


def _head(chunks: Iterator[bytes]) -> bytes:
    head = b""
    for chunk in chunks:
        head += chunk
        if head.lstrip().count(b"\n") >= _HEAD_LINES:
            break
    return head
