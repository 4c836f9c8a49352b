"""A shortcut for dictionary-coded integers in Parquet, which is how index columns are stored.

PyArrow takes as long over a run of one index as over any other values, so indices are most of a
scan. This reads only the common layout: version 1 pages without nulls. On all else, and on
damage that it meets, it gives up, and PyArrow reads the column or names the fault. The kernels here
see bytes from outside, so unlike the others they check every bound.

The layout is that of parquet.thrift and Encodings.md in apache/parquet-format.
"""

import sys
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.tensor.cycles import Runs
from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import word_at

_U = np.uint64
_CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD")
_DATA_PAGE, _DICTIONARY_PAGE = (0, 5), (2, 7)  # a type, and the header's field that goes with it
_WORDS, _CODES = (0, 2), (2, 8)  # the encodings of those pages, each of which has had two numbers
_RLE, _BIT_PACKED = 3, 4
_BINARY, _STRUCT = 8, 12  # of Thrift's compact types, where 1 and 2 are bools and 4 to 6 integers
_PREFIX = 5  # bytes in which a Snappy stream states its length


class Chunk(NamedTuple):
    """What a footer says of one column in one row group."""

    start: int
    stored: int  # bytes in the file
    size: int  # and once decompressed
    rows: int
    codec: str
    optional: int


def chunks_of(
    footer: pq.FileMetaData, groups: range, column: int, length: int
) -> list[Chunk] | None:
    """A flat column's chunks in a file of `length` bytes, if they may have the common layout."""
    optional, chunks = footer.schema.column(column).max_definition_level, []
    for group in map(footer.row_group, groups):
        own = group.column(column)
        if (
            not own.has_dictionary_page
            or own.compression not in _CODECS
            or sys.byteorder != "little"
        ):
            return None
        sizes = own.total_compressed_size, own.total_uncompressed_size
        chunk = Chunk(own.dictionary_page_offset, *sizes, group.num_rows, own.compression, optional)
        if not 0 < chunk.start < chunk.start + chunk.stored <= length:
            return None
        if not 0 < chunk.size <= min(2**31, 1024 + 16 * chunk.rows) or chunk.rows >= 2**31:
            return None
        chunks.append(chunk)
    return chunks


def read_integers(source: pa.NativeFile, chunks: Sequence[Chunk], width: int) -> Runs | None:
    """A column of integers of `width` bytes, unless PyArrow has to read it."""
    rows, size = sum(chunk.rows for chunk in chunks), sum(chunk.size for chunk in chunks)
    # So few bytes hold long runs, which are left as they are. A value takes a bit at least.
    brief = 32 * size < rows
    values = np.empty(8 * size if brief else rows, f"i{width}")
    counts, done = np.ones(len(values) * brief, np.int32), 0
    for chunk in chunks:
        stored = np.frombuffer(source.read_at(chunk.stored, chunk.start), np.uint8)
        if not (pages := _pages(stored, chunk, width)):
            return None
        if not (count := _decode(*pages, chunk.optional, values[done:], counts[done:])):
            return None
        done += count
    return Runs(values[:done], counts[:done] if brief else None)


def _pages(
    stored: np.ndarray, chunk: Chunk, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The decompressed pages end to end, the table of `_split`, and the dictionary."""
    table, checks = np.empty((2, len(stored) // 8, 3), np.int64)
    bodies, snappy = np.empty(_PREFIX + len(stored), np.uint8), chunk.codec == "SNAPPY"
    count = _split(stored, snappy, table, checks, bodies[_PREFIX:], np.empty((3, 5), np.int64))
    if not count or not _intact(stored, checks[:count]):
        return None
    table = table[:count]
    (values, size, packed), (words, length, _) = table.sum(axis=0).tolist(), table[0].tolist()
    if values - words != chunk.rows or length != words * width or not 8 <= size <= chunk.size:
        return None
    # One call decompresses all pages. Snappy's have lost their own lengths, and get the total.
    bodies[:_PREFIX] = [size >> 7 * n & 127 | 128 * (n < _PREFIX - 1) for n in range(_PREFIX)]
    data = bodies[0 if snappy else _PREFIX : _PREFIX + packed]
    if chunk.codec != "UNCOMPRESSED":
        try:
            data = np.frombuffer(pa.decompress(data, size, chunk.codec), np.uint8)
        except OSError:
            return None
    return (data, table, data[:length].view(f"i{width}")) if len(data) == size else None


def _intact(stored: np.ndarray, checks: np.ndarray) -> bool:
    """Whether the pages that have a checksum match it."""
    stated = checks[checks[:, 2] >= 0].tolist()
    return all(zlib.crc32(stored.data[start:stop]) == crc for start, stop, crc in stated)


@helper
def _varint(data: np.ndarray, at: int, stop: int) -> tuple[Any, int]:
    """A number, and where the next thing starts. That is past `stop` if the number is cut off."""
    number = np.int64(0)
    for shift in range(0, 56, 7):
        if at >= stop:
            break
        number, at = number | (np.int64(data[at]) & 127) << shift, at + 1
        if data[at - 1] < 128:
            return number, at
    return 0, stop + 1


@helper
def _header(raw: np.ndarray, at: int, fields: np.ndarray) -> int:
    """Where a page's header ends, or -1.

    fields[depth, n] gets integer field n of the struct at that depth, as 32 unsigned bits, or -1 if
    it is absent. fields[depth, 0] counts.
    """
    for depth in range(len(fields)):
        for n in range(fields.shape[1]):
            fields[depth, n] = -1
    depth = fields[0, 0] = 0
    while depth >= 0 and at < len(raw):
        step, kind, at = np.int64(raw[at]) >> 4, np.int64(raw[at]) & 15, at + 1
        fields[depth, 0] += step
        if not kind:
            depth -= 1
        elif step and kind == _STRUCT and depth < len(fields) - 1:
            depth += 1
            fields[depth, 0] = 0
        elif step and (4 <= kind <= 6 or kind == _BINARY):
            number, at = _varint(raw, at, len(raw))
            if kind == _BINARY:
                at += number
            elif number >= 2**32:
                return -1
            elif fields[depth, 0] < fields.shape[1]:
                fields[depth, fields[depth, 0]] = (number >> 1 ^ -(number & 1)) & 2**32 - 1
        elif not step or kind > 2:
            return -1
    return at if depth < 0 else -1


@kernel
def _split(raw: np.ndarray, snappy: int, pages: Out, checks: Out, bodies: Out, fields: Out) -> int:
    """Count the pages, if all are of the common layout, and put their bodies end to end.

    A row of `pages` gets a page's number of values, its size, and its size in `bodies`. One of
    `checks` gets where its body starts and stops in `raw`, and its checksum or -1.
    """
    at = count = written = 0
    while at < len(raw):
        at = _header(raw, at, fields)
        kind, size, stop = fields[0, 1], fields[0, 2], at + fields[0, 3]
        values, encoding, levels = fields[1, 1], fields[1, 2], fields[1, 3]
        page = kind, fields[0, 0]
        if count:
            common = page == _DATA_PAGE and encoding in _CODES
            common &= levels == _RLE and fields[1, 4] in (_RLE, _BIT_PACKED)
        else:
            common = page == _DICTIONARY_PAGE and encoding in _WORDS
        if not common or count == len(pages) or not 0 <= at <= stop <= len(raw):
            return 0
        checks[count, 0], checks[count, 1], checks[count, 2] = at, stop, fields[0, 4]
        stated, at = _varint(raw, at, stop) if snappy else (size, at)
        if stated != size or at > stop or not (0 <= size < 2**31 and 0 <= values < 2**31):
            return 0
        body, into = raw[at:stop], bodies[written:]
        for n in range(len(body)):
            into[n] = body[n]
        pages[count, 0], pages[count, 1], pages[count, 2] = values, size, stop - at
        count, written, at = count + 1, written + stop - at, stop
    return count


@kernel
def _decode(
    data: np.ndarray,
    pages: np.ndarray,
    dictionary: np.ndarray,
    optional: int,
    out: Out,
    counts: Out,
) -> int:
    """How much of `out` the data pages filled, or 0 unless they were whole and without nulls.

    If there are `counts`, which start as ones, a repeated value is written once and counted.
    """
    stop, done = pages[0, 1], 0
    for page in range(1, len(pages)):
        at, stop, left = stop, stop + pages[page, 1], pages[page, 0]
        at = _past_levels(data, at, stop, left) if optional else at
        if at >= stop or data[at] > 32:
            return 0
        bits, at = np.int64(data[at]), at + 1
        while left:  # Each run repeats one code, or packs groups of eight.
            run, at = _varint(data, at, stop)
            packed = run & 1
            rows = min(left, (run >> 1) * (8 if packed else 1))
            width = bits if packed else (bits + 7) // 8 * 8
            end = at + (width * (run >> 1) if packed else width // 8)
            room = rows if packed or not len(counts) else 1
            if end > stop or not rows or done + room > len(out):
                return 0
            own = out[done : done + room]
            if not _unpack(data, at, _U(width), dictionary, own[: room if packed else 1]):
                return 0
            first = own[0]
            for n in range(0 if packed else room):
                own[n] = first
            if room < rows:
                counts[done] = rows
            left, done, at = left - rows, done + room, end
    return done


@helper
def _past_levels(data: np.ndarray, at: int, stop: int, count: int) -> int:
    """Four bytes of length, and one run that says "present" of every value; else `stop`."""
    run, end = _varint(data, at + 4, stop)
    if end >= stop or run != 2 * count or data[end] != 1:
        return stop
    fits = data[at] == end - at - 3 and not data[at + 1] | data[at + 2] | data[at + 3]
    return end + 1 if fits else stop


@helper
def _unpack(
    data: np.ndarray, at: int, width: np.uint64, dictionary: np.ndarray, out: np.ndarray
) -> bool:
    """Look up codes that lie within `data`, lowest bit first. Four short ones share a word."""
    bit, mask, last = _U(8 * at), (_U(1) << width) - _U(1), _U(len(data) - 8)
    shared = len(out) // 4 * 4 if width <= 14 and bit + _U(len(out)) * width <= last * _U(8) else 0
    for n in range(0, shared, 4):
        word, bit = word_at(data, bit >> _U(3)) >> (bit & _U(7)), bit + _U(4) * width
        for k in range(4):
            if word & mask >= _U(len(dictionary)):
                return False
            out[_U(n + k)], word = dictionary[word & mask], word >> width
    for n in range(shared, len(out)):
        byte = min(bit >> _U(3), last)
        code, bit = word_at(data, byte) >> (bit - byte * _U(8) & _U(63)) & mask, bit + width
        if code >= _U(len(dictionary)):
            return False
        out[n] = dictionary[code]
    return True
