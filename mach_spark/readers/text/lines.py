"""Bring a chunk of text to one row a line, with one delimiter between fields."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.readers.text.layout import Dialect
from mach_spark.tensor.arrow import to_numpy

# Around a field, or all that a blank line has: spaces, DOS's end of file, a pasted block's fence.
PADDING = " \t\xa0\x1a`"

# A quote that stays open for more lines than this is a mistake, not a long text.
_LONGEST_RECORD = 200
_QUOTED = r'"(?:[^"]|"")*"'


def single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")


def one_row_a_line(data: bytes, dialect: Dialect, last: bool) -> tuple[bytes, bytes, list[int]]:
    """Make quoted text safe for Arrow, which lets a stray quote swallow the rows after it.

    A row that spans lines moves to its first line, and the others are left blank so that line
    numbers hold. Returns the new text, a last row that the next chunk may complete, and the
    offsets of the lines that were blanked for their broken quotes.
    """
    mark, pad, complete = _grammar(dialect)
    lines = split_lines(data)
    odd = np.flatnonzero(~to_numpy(pc.match_substring_regex(lines, complete)))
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
    padded = _has_padded_quotes(data, pad)
    if padded:
        # Arrow sees a quote only as the first character of a field.
        lines = pc.replace_substring_regex(lines, rf"(^|{mark}){pad}({_QUOTED})", r"\1\2")
    if padded or len(odd):
        ended = pc.binary_join_element_wise(lines, "", "\n")
        data = (
            pc.binary_join(pa.ListArray.from_arrays([0, len(ended)], ended), "")[0].as_py().encode()
        )
    return data, held, unclosed


def has_plain_quotes(data: bytes, dialect: Dialect) -> bool:
    """Whether `one_row_a_line` would leave the text as it is."""
    _, pad, complete = _grammar(dialect)
    closed = pc.all(pc.match_substring_regex(split_lines(data), complete)).as_py()
    return closed and not _has_padded_quotes(data, pad)


def _grammar(dialect: Dialect) -> tuple[str, str, str]:
    """The patterns of the delimiter, of padding, and of a row in which every quote is closed."""
    mark = rf"\x{ord(dialect.delimiter):02x}"
    pad = {" ": "", "\t": " *"}.get(dialect.delimiter, r"[ \t]*")
    starts = {" ": r'[^" ]', "\t": r' *[^" \t]'}
    plain_start = starts.get(dialect.delimiter, rf'[ \t]*[^" \t{mark}]')
    field = rf"(?:{pad}{_QUOTED}{pad}|{plain_start}[^{mark}]*|{pad})"
    return mark, pad, rf"^{field}(?:{mark}{field})*$"


def _has_padded_quotes(data: bytes, pad: str) -> bool:
    codes = np.frombuffer(data, np.uint8)
    before = codes[np.flatnonzero(codes[1:] == ord('"'))]
    return bool(pad) and bool(((before == ord(" ")) | (before == ord("\t"))).any())


def split_lines(data: bytes) -> pa.Array:
    ends = pa.py_buffer(np.array([0, len(data) - 1], np.int32))
    text = pa.Array.from_buffers(pa.string(), 1, [None, ends, pa.py_buffer(data)])
    return pc.split_pattern(text, "\n").flatten()
