"""Split chunks of lines into text fields, keeping each row's line number."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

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
from mach_spark.readers.text.layout import Dialect, TextLayout
from mach_spark.readers.text.numbers import is_missing
from mach_spark.readers.text.tensor_header import COMMENT

# Lines that hold no data: bare delimiters, the fence of a pasted block, DOS's end of file.
_BLANK = r'^([\s\pZ,;|"\x1a]*|```\w*)$'
# A quote that stays open for more lines than this is a mistake, not a long text.
_LONGEST_RECORD = 200
_FIRST_LINES = 20
_MOST_BROKEN_LABELS = 1000


@dataclass(frozen=True)
class TextBatch:
    """Rows as text. Lines that could not be split are in `broken`, with the reason."""

    fields: dict[int, pa.Array]
    lines: np.ndarray
    broken: dict[int, str]
    # For each mode, what the first of those lines have in its place.
    broken_labels: dict[str, list[str]] = field(default_factory=dict)
    remarks: Sequence[int] = ()  # the lines of comments and markers


# From the first lines of a later table, and the number of its header's line, to its layout.
NextTable = Callable[[list[str], int, TextLayout], TextLayout]


def read_batches(
    chunks: Iterable[bytes], layout: TextLayout, next_table: NextTable
) -> Iterator[tuple[TextLayout, TextBatch]]:
    """The lines below the header, a chunk at a time, each batch under its own table's layout."""
    line, held = layout.skip + 1, b""
    source = iter(chunks)
    chunk = next(source, None)
    while chunk is not None:
        following = next(source, None)
        data, held = held + chunk, b""
        if layout.kind != "table" and (b"#" in data or b"%" in data):
            data = re.sub(COMMENT.encode(), b"", data)
        if layout.dialect.aligned:
            data = _single_spaced(data)
        unclosed: list[int] = []
        if b'"' in data:
            data, held, unclosed = _one_row_a_line(data, layout.dialect, following is None)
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
        chunk = following


def _in_pieces(lines: list[bytes]) -> list[bytes]:
    """Several, so that a chunk with many headers is not split anew in full for each of them."""
    size = max(1000, len(lines) // 8)
    return [b"\n".join([*lines[at : at + size], b""]) for at in range(0, len(lines), size)]


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")


def _one_row_a_line(data: bytes, dialect: Dialect, last: bool) -> tuple[bytes, bytes, list[int]]:
    """Make quoted text safe for Arrow, which lets a stray quote swallow the rows after it.

    A row that spans lines moves to its first line, and the others are left blank so that line
    numbers hold. Returns the new text, a last row that the next chunk may complete, and the
    offsets of the lines that were blanked for their broken quotes.
    """
    mark = rf"\x{ord(dialect.delimiter):02x}"
    pad = {" ": "", "\t": " *"}.get(dialect.delimiter, r"[ \t]*")
    quoted = r'"(?:[^"]|"")*"'
    plain_start = {" ": r'[^" ]', "\t": r' *[^" \t]'}.get(
        dialect.delimiter, rf'[ \t]*[^" \t{mark}]'
    )
    one = rf"(?:{pad}{quoted}{pad}|{plain_start}[^{mark}]*|{pad})"
    complete = rf"^{one}(?:{mark}{one})*$"

    lines = _lines(data)
    odd = np.flatnonzero(~_mask(pc.match_substring_regex(lines, complete)))
    held, unclosed = b"", []
    if len(odd):
        text, done = lines.to_pylist(), 0
        is_complete = re.compile(complete).match
        for start in odd.tolist():
            if start < done:
                continue
            stop = min(start + _LONGEST_RECORD, len(text))
            ends = (end + 1 for end in range(start + 1, stop) if '"' in text[end])
            end = next((end for end in ends if is_complete(" ".join(text[start:end]))), None)
            if end is not None:
                text[start:end] = [" ".join(text[start:end])] + [""] * (end - start - 1)
                done = end
            elif not last and start + _LONGEST_RECORD > len(text):
                held = "".join(f"{line}\n" for line in text[start:]).encode()
                del text[start:]
                break
            else:
                unclosed.append(start)
                text[start] = ""
        lines = pa.array(text, pa.string())
    padded = bool(pad) and (b' "' in data or b'\t"' in data)
    if padded:
        # Arrow sees a quote only as the first character of a field.
        lines = pc.replace_substring_regex(lines, rf"(^|{mark}){pad}({quoted})", r"\1\2")
    if padded or len(odd):
        ended = pc.binary_join_element_wise(lines, "", "\n")
        data = (
            pc.binary_join(pa.ListArray.from_arrays([0, len(ended)], ended), "")[0].as_py().encode()
        )
    return data, held, unclosed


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
        blank = _mask(pc.match_substring_regex([text for _, text in ragged.values()], _BLANK))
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
        table, offsets = table.filter(pa.array(~no_data)), offsets[~no_data]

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
        odd = filled & ~_mask(pc.ascii_is_decimal(pc.utf8_slice_codeunits(probe, 0, 1)))
    else:
        probe = pc.utf8_trim_whitespace(table.column(0).combine_chunks())
        named = pc.is_in(probe, pa.array([name for name in layout.header if name]))
        odd = filled & _mask(pc.or_(named, pc.starts_with(probe, "#")))
    if not odd.any() and not ragged:
        return np.zeros(0, int)
    found = np.r_[offsets[odd], ragged].astype(int)
    absent = np.r_[is_missing(probe.filter(pa.array(odd))), np.zeros(len(ragged), bool)]
    lines = _lines(data).take(found)
    marked = _mask(pc.match_substring_regex(lines, f"{COMMENTED}|{MARKER}"))
    return np.sort(found[marked | ~(absent | _mask(pc.match_substring_regex(lines, HAS_NUMBER)))])


def _interruptions(
    data: bytes, suspects: np.ndarray, layout: TextLayout
) -> tuple[list[int], int | None]:
    """Among the suspects, the comments and markers up to the first header, and that header."""
    remarks: list[int] = []
    lines = _lines(data) if len(suspects) else []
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
    first = pc.utf8_trim(table.column(0), " \t\xa0\x1a`")
    found = _mask(pc.equal(first, ""))
    if found.any():
        lines = _lines(data).take(offsets[found])
        found[found] = _mask(pc.match_substring_regex(lines, _BLANK))
    header = _mask(pc.equal(first, layout.header[layout.wanted[0]]))
    if header.any() and len(layout.wanted) > 1:
        for position, column in zip(layout.wanted, table.columns, strict=True):
            header &= _mask(pc.equal(pc.utf8_trim_whitespace(column), layout.header[position]))
        found |= header
    return found


def _wrong_width(count: int, text: str, layout: TextLayout) -> str:
    header = layout.header
    if count < len(header):
        column = f"column {header[count] or count + 1!r} is missing"
    else:
        column = f"there is more after column {header[-1] or len(header)!r}"
    return f"{column}: {text[:120]!r} has {count} fields, not {len(header)}"


def _lines(data: bytes) -> pa.Array:
    return pc.split_pattern(pa.array([data[:-1]], pa.string()), "\n").flatten()


def _mask(booleans: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return np.array(booleans.to_numpy(zero_copy_only=False), dtype=bool)
