"""Chunks that hold nothing but good rows, which Arrow splits and types in one go, on threads.

Any other chunk is left to `rows`, which finds what is wrong and where. Both give the same rows.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mach_spark.readers.text.layout import TextLayout
from mach_spark.readers.text.lines import PADDING, has_plain_quotes, single_spaced
from mach_spark.readers.text.numbers import USUAL_MISSING
from mach_spark.tensor.arrow import one_chunk, strings, to_numpy

# In the place of the decimal mark while that is open, so that a number with any mark is irregular.
_NO_MARK = "\x01"
# Each miss wastes a parse. After this many more misses than hits, a file is left to `rows`.
_MOST_MISSES = 4

Fields = dict[int, pa.Array]


@dataclass(frozen=True)
class RegularReader:
    threads: int
    decimal: Callable[[], str | None]  # the file's decimal mark, as far as it is settled
    absent: Sequence[str] = ()

    def ahead(
        self, chunks: Iterable[bytes], layout: Callable[[], TextLayout]
    ) -> Iterator[tuple[bytes, Fields | None]]:
        """Each chunk, with its fields if it is regular under the layout that holds by then.

        The first is never tried: its text shows the decimal mark, and may be all that there is.
        """
        source, misses = iter(chunks), 0
        yield next(source), None
        waiting: deque[tuple[bytes, TextLayout, Future[Fields | None]]] = deque()
        with ThreadPoolExecutor(self.threads, "mach-spark-text") as pool:
            while True:
                while len(waiting) <= self.threads and misses < _MOST_MISSES:
                    if (chunk := next(source, None)) is None:
                        break
                    own = layout()
                    waiting.append(
                        (chunk, own, pool.submit(self._fields, chunk, own, self.decimal()))
                    )
                if not waiting:
                    break
                chunk, own, future = waiting.popleft()
                fields = future.result() if own is layout() else None
                misses += 1 if fields is None else -1
                yield chunk, fields
        yield from ((chunk, None) for chunk in source)

    def _fields(self, data: bytes, layout: TextLayout, decimal: str | None) -> Fields | None:
        kinds = _types(layout)
        # A comment, a stray quote or, for Arrow's integers, 0x10 would be read without complaint.
        marks = b"#" + b"%" * (layout.kind != "table") + b"xX" * bool(layout.indices)
        if kinds is None or any(mark in data for mark in marks):
            return None
        if layout.dialect.aligned and not _may_be_single_spaced(data, layout):
            data = single_spaced(data)
        if b'"' in data and not has_plain_quotes(data, layout.dialect):
            return None
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    column_names=[str(position) for position in range(len(layout.header))],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                csv.ParseOptions(delimiter=layout.dialect.delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=kinds,
                    include_columns=list(kinds),
                    check_utf8=False,
                    null_values=[*USUAL_MISSING, *self.absent],
                    decimal_point=decimal or _NO_MARK,
                ),
            )
        except pa.ArrowInvalid:
            return None
        fields = {int(name): one_chunk(table[name]) for name in kinds}
        return fields if _are_rows(fields, layout) else None


def _types(layout: TextLayout) -> dict[str, pa.DataType] | None:
    """None if a field is wanted in two ways."""
    text = {*(at for parts in layout.labels.values() for at in parts), *layout.spare}
    kinds = [
        *((at, pa.dictionary(pa.int32(), pa.string())) for at in text),
        *((at, pa.int64()) for at in layout.indices.values()),
        *((at, pa.float64()) for at in layout.numbers.values()),
    ]
    return {str(at): kind for at, kind in kinds} if len(kinds) == len(layout.wanted) else None


def _may_be_single_spaced(data: bytes, layout: TextLayout) -> bool:
    """A later run of spaces then shows as an empty field, if all the fields are read."""
    first = data[: data.index(b"\n") + 1]
    whole = len(layout.wanted) == len(layout.header)
    return whole and b"\t" not in data and single_spaced(first) == first


def _are_rows(fields: Fields, layout: TextLayout) -> bool:
    """Whether no line is blank, a header or a marker, and no number is at fault."""
    numbers = [fields[at] for at in layout.numbers.values()]
    if any(fields[at].null_count for at in layout.indices.values()):
        return False
    if any(np.isinf(to_numpy(own)).any() for own in numbers):
        return False
    if layout.dialect.aligned and any(own.null_count for own in numbers):
        return False
    # A line with a number for a value is neither blank nor a marker, so its labels may be empty.
    filled = any(not own.null_count for own in numbers) and not layout.dialect.aligned
    odd = strings(*filter(None, layout.header), *[""] * (not filled))
    texts = (own.dictionary for own in fields.values() if pa.types.is_dictionary(own.type))
    trimmed = (pc.utf8_trim(text, PADDING) for text in texts)
    return not any(pc.any(pc.is_in(text, odd)).as_py() for text in trimmed)
