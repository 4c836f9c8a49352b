"""Split chunks of lines into text fields, keeping each row's line number."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mach_spark.readers.text.layout import Dialect, TextLayout
from mach_spark.readers.text.tensor_header import COMMENT

# Lines that hold no data: bare delimiters, the fence of a pasted block, DOS's end of file.
_BLANK = r'^([\s\pZ,;|"\x1a]*|```\w*)$'
# A quote that stays open for more lines than this is a mistake, not a long text.
_LONGEST_RECORD = 200


@dataclass(frozen=True)
class TextBatch:
    """Rows as text. Lines that could not be split are in `broken`, with the reason."""

    fields: dict[int, pa.Array]
    lines: np.ndarray
    broken: dict[int, str]


def read_batches(chunks: Iterable[bytes], layout: TextLayout) -> Iterator[TextBatch]:
    """One batch for each chunk of the lines below the header."""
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
        if data:
            batch = _split(data, line, layout)
            for offset in unclosed:
                batch.broken[line + offset] = "a quote is not closed, or has text after it"
            yield batch
            line += data.count(b"\n")
        chunk = following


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
    field = rf"(?:{pad}{quoted}{pad}|{plain_start}[^{mark}]*|{pad})"
    complete = rf"^{field}(?:{mark}{field})*$"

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


def _split(data: bytes, first_line: int, layout: TextLayout) -> TextBatch:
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
    offsets = np.delete(np.arange(len(table) + len(ragged)), list(ragged))
    no_data = _no_data(table, data, offsets, layout)
    if no_data.any():
        table, offsets = table.filter(pa.array(~no_data)), offsets[~no_data]

    broken = {}
    if ragged:
        texts = pa.array([text for _, text in ragged.values()])
        harmless = _mask(pc.match_substring_regex(texts, rf"{_BLANK}|^\s*#(\s|#|[^,;|\t]*$)"))
        for (offset, (count, text)), skip in zip(ragged.items(), harmless, strict=True):
            if not skip:
                broken[first_line + offset] = _wrong_width(count, text, layout)
    fields = {int(name): table[name].combine_chunks() for name in wanted}
    return TextBatch(fields, first_line + offsets, broken)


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
