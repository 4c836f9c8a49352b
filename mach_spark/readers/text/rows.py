"""Split chunks of lines into text fields, keeping each row's line number."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mach_spark.readers.text.interruptions import (
    COMMENTED,
    HAS_NUMBER,
    MARKER,
    is_remark,
    starts_table,
)
from mach_spark.readers.text.layout import TextLayout
from mach_spark.readers.text.lines import PADDING, one_row_a_line, single_spaced, split_lines
from mach_spark.readers.text.numbers import is_missing
from mach_spark.readers.text.regular import RegularReader
from mach_spark.readers.text.tensor_header import COMMENT
from mach_spark.tensor.arrow import strings, to_arrow, to_numpy

# Lines that hold no data: bare delimiters, the fence of a pasted block, DOS's end of file.
_BLANK = r'^([\s\pZ,;|"\x1a]*|```\w*)$'
_FIRST_LINES = 20
_MOST_BROKEN_LABELS = 1000


@dataclass(frozen=True)
class TextBatch:
    """Rows as text, or typed if `regular` read them. Lines that could not be split are `broken`."""

    fields: dict[int, pa.Array]
    lines: np.ndarray
    broken: dict[int, str]
    # For each mode, what the first of those lines have in its place.
    broken_labels: dict[str, list[str]] = field(default_factory=dict)
    remarks: Sequence[int] = ()  # the lines of comments and markers


# From the first lines of a later table, and the number of its header's line, to its layout.
NextTable = Callable[[list[str], int, TextLayout], TextLayout]


def read_batches(
    chunks: Iterable[bytes],
    layout: TextLayout,
    next_table: NextTable,
    regular: RegularReader | None = None,
) -> Iterator[tuple[TextLayout, TextBatch]]:
    """The lines below the header, a chunk at a time, each batch under its own table's layout."""
    line, held = layout.skip + 1, b""
    source = regular.ahead(chunks, lambda: layout) if regular else ((c, None) for c in chunks)
    # None marks the end, where a quote that is still open stays so.
    for chunk, fields in chain(source, [(None, None)]):
        if fields and not held:
            count = len(next(iter(fields.values())))
            yield layout, TextBatch(fields, np.arange(line, line + count), {})
            line += count
            continue
        data, held = held + (chunk or b""), b""
        if layout.kind != "table" and (b"#" in data or b"%" in data):
            data = re.sub(COMMENT.encode(), b"", data)
        if layout.dialect.aligned:
            data = single_spaced(data)
        unclosed: list[int] = []
        if b'"' in data:
            data, held, unclosed = one_row_a_line(data, layout.dialect, chunk is None)
        unclosed = [line + offset for offset in unclosed]
        pieces = [data] if data else []
        while pieces:
            piece, own = pieces.pop(), layout
            batch, count, header = _split(piece, line, layout)
            if header is not None:
                lines = piece.split(b"\n")[:-1]
                first = [text.decode() for text in lines[header : header + _FIRST_LINES]]
                layout = next_table(first, line + header, layout)
                pieces += reversed(_in_pieces(lines[header + 1 :]))
                # The header's line is left blank, so that the numbers hold.
                batch, count, _ = _split(b"\n".join([*lines[:header], b"\n"]), line, own)
            for number in (number for number in unclosed if line <= number < line + count):
                batch.broken[number] = "a quote is not closed, or has text after it"
            yield own, batch
            line += count


def _in_pieces(lines: list[bytes]) -> list[bytes]:
    """Several, so that a chunk with many headers is not split anew in full for each of them."""
    size = max(1000, len(lines) // 8)
    return [b"\n".join([*lines[at : at + size], b""]) for at in range(0, len(lines), size)]


def _split(data: bytes, first_line: int, layout: TextLayout) -> tuple[TextBatch, int, int | None]:
    """The rows, the number of lines, and the offset of the first header of another table."""
    ragged: dict[int, tuple[int, str]] = {}

    def set_aside(row: csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.actual_columns, row.text
        return "skip"

    names = [str(position) for position in range(len(layout.header))]
    wanted = [names[position] for position in layout.wanted]
    table = csv.read_csv(
        pa.BufferReader(data),
        # Arrow numbers the rows only when it uses one thread.
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=layout.dialect.delimiter,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.string()),
            include_columns=wanted,
            check_utf8=False,
        ),
    )
    count = len(table) + len(ragged)
    offsets = np.delete(np.arange(count), list(ragged))
    no_data = _no_data(table, data, offsets, layout)
    if ragged:
        blank = to_numpy(pc.match_substring_regex([text for _, text in ragged.values()], _BLANK))
        ragged = {
            at: own for (at, own), skip in zip(ragged.items(), blank, strict=True) if not skip
        }
    remarks: list[int] = []
    header = None
    if layout.kind == "table":
        suspects = _suspects(table, data, offsets, ~no_data, list(ragged), layout)
        remarks, header = _interruptions(data, suspects, layout)
    if remarks:
        no_data |= np.isin(offsets, remarks)
        ragged = {at: ragged[at] for at in sorted(ragged.keys() - set(remarks))}
    if no_data.any():
        table, offsets = table.filter(to_arrow(~no_data)), offsets[~no_data]

    broken = {first_line + at: _wrong_width(*own, layout) for at, own in ragged.items()}
    rows = [layout.dialect.split(text) for _, text in list(ragged.values())[:_MOST_BROKEN_LABELS]]
    labels = {
        name: [" ".join(row[at] for at in own).strip() for row in rows if len(row) > max(own)]
        for name, own in layout.labels.items()
    }
    fields = {int(name): table[name].combine_chunks() for name in wanted}
    lines = [first_line + at for at in remarks]
    return TextBatch(fields, first_line + offsets, broken, labels, lines), count, header


def _suspects(
    table: pa.Table,
    data: bytes,
    offsets: np.ndarray,
    filled: np.ndarray,
    ragged: list[int],
    layout: TextLayout,
) -> np.ndarray:
    """The offsets of the lines that may be no rows, found without a look at most of the lines."""
    if layout.numbers:
        probe = pc.ascii_ltrim(table[str(min(layout.numbers.values()))].combine_chunks(), " -")
        odd = filled & ~to_numpy(pc.ascii_is_decimal(pc.utf8_slice_codeunits(probe, 0, 1)))
    else:
        probe = pc.utf8_trim_whitespace(table.column(0).combine_chunks())
        named = pc.is_in(probe, strings(*filter(None, layout.header)))
        odd = filled & to_numpy(pc.or_(named, pc.starts_with(probe, "#")))
    if not odd.any() and not ragged:
        return np.zeros(0, int)
    found = np.r_[offsets[odd], ragged].astype(int)
    absent = np.r_[is_missing(probe.filter(to_arrow(odd))), np.zeros(len(ragged), bool)]
    lines = split_lines(data).take(to_arrow(found))
    marked = to_numpy(pc.match_substring_regex(lines, f"{COMMENTED}|{MARKER}"))
    return np.sort(
        found[marked | ~(absent | to_numpy(pc.match_substring_regex(lines, HAS_NUMBER)))]
    )


def _interruptions(
    data: bytes, suspects: np.ndarray, layout: TextLayout
) -> tuple[list[int], int | None]:
    """Among the suspects, the comments and markers up to the first header, and that header."""
    remarks: list[int] = []
    lines = split_lines(data) if len(suspects) else []
    for at in suspects.tolist():
        line = lines[at].as_py()
        before, after = (
            lines[n].as_py() if 0 <= n < len(lines) else None for n in (at - 1, at + 1)
        )
        if starts_table(before, line, after or None, layout):
            return remarks, at
        if is_remark(line, layout):
            remarks.append(at)
    return remarks, None


def _no_data(table: pa.Table, data: bytes, offsets: np.ndarray, layout: TextLayout) -> np.ndarray:
    """Blank rows, and the headers that files keep when they are joined end to end."""
    first = pc.utf8_trim(table.column(0), PADDING)
    found = to_numpy(pc.equal(first, strings("")[0]))
    if found.any():
        lines = split_lines(data).take(to_arrow(offsets[found]))
        found[found] = to_numpy(pc.match_substring_regex(lines, _BLANK))
    header = to_numpy(pc.equal(first, strings(layout.header[layout.wanted[0]])[0]))
    if header.any() and len(layout.wanted) > 1:
        for position, column in zip(layout.wanted, table.columns, strict=True):
            header &= to_numpy(pc.equal(pc.utf8_trim_whitespace(column), layout.header[position]))
        found |= header
    return found


def _wrong_width(count: int, text: str, layout: TextLayout) -> str:
    header = layout.header
    if count < len(header):
        column = f"column {header[count] or count + 1!r} is missing"
    else:
        column = f"there is more after column {header[-1] or len(header)!r}"
    return f"{column}: {text[:120]!r} has {count} fields, not {len(header)}"
