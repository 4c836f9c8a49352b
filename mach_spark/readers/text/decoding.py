"""A file, however compressed and encoded, as chunks of whole UTF-8 lines."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError

CHUNK_BYTES = 4 << 20
_HEAD_BYTES = 4096
_FIRST_BYTES = 256 << 10  # The first chunk is read field by field, which is slow.
_LONGEST_LINE = 64 << 20

_SPREADSHEET = "a workbook; name it .xlsx, .xls or .ods, or save the sheet as CSV"
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"PAR1[\x00-\x1f]": "Parquet; name it .parquet and keep it apart from text files",
    rb"\x93NUMPY": "a NumPy array; uncompress it and name it .npy",
    rb"\x89HDF|MATLAB \d\.\d MAT": "NetCDF, HDF5 or MATLAB data; uncompress it",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it",
    rb"%%MatrixMarket": "a Matrix Market file; remove its size line and its first line",
    rb'\s*(\[\s*)?\{\s*"': "JSON; name it .json or .jsonl",
    rb"(?i)\s*<(\?xml|!doctype|html)": "HTML or XML; save the table as CSV or Parquet",
}
# UTF-32's little-endian mark begins like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# Decoding with surrogateescape turns each byte that isn't UTF-8 into one of these.
_STRAY = "[\udc80-\udcff]"
_WESTERN = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252")
    for byte in (*b"\x80\x85\x8a\x8c\x8e\x91\x92\x93\x94\x96\x97\x99\x9a\x9c\x9e",
                 *b"\xa0\xa3\xa7\xa9\xaa\xab\xae\xb0\xb1\xb2\xb3\xb4\xb5\xb7\xba\xbb\xbd",
                 *range(0xC0, 0x100))
}  # fmt: skip
# Western text has its accents one or two at a time, among plain letters. Other scripts don't.
_NOT_WESTERN = re.compile(
    rf"{_STRAY}(?:{_STRAY}{{2}}|(?<![A-Za-z].){_STRAY}(?![A-Za-z])|(?<![{''.join(_WESTERN)}]))"
)


def read_chunks(
    path: Path, name: str, encoding: str | None, notes: list[str], *, json: bool = False
) -> Generator[bytes, None, None]:
    """Chunks of a few megabytes of UTF-8, in which every line ends with a line feed."""
    try:
        with ExitStack() as stack:
            stream = decompressed(path, name, stack)
            head = stream.read(_HEAD_BYTES)
            encoding = _encoding(head, encoding)
            if not json:
                _refuse_other_formats(head, encoding, name)
            line = 1
            for chunk in _whole_lines(_blocks(head, stream, encoding), name):
                if not chunk.isascii() or b"\0" in chunk:
                    chunk = _repaired(chunk, encoding, name, line, notes)
                line += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
                yield chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        way_out = "" if getattr(error, "errno", None) else "; it is damaged or cut short"
        raise InputError(f"cannot read {name}: {error}{way_out}") from None


def decompressed(path: Path, name: str, stack: ExitStack) -> Any:
    raw = stack.enter_context(path.open("rb"))
    magic = raw.peek(10)
    if magic.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.open(raw))
    if re.match(rb"BZh\d(1AY&SY|\x17rE8P)", magic):
        return stack.enter_context(bz2.open(raw))
    if magic.startswith(b"\xfd7zXZ"):
        return stack.enter_context(lzma.open(raw))
    for start, codec in ((b"\x28\xb5\x2f\xfd", "zstd"), (b"\x04\x22\x4d\x18", "lz4")):
        if magic.startswith(start):
            return stack.enter_context(pa.CompressedInputStream(raw, codec))
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(raw))
        members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/", m)]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            raise InputError(f"{name} is {_SPREADSHEET}")
        if len(members) != 1 or members[0].endswith(".npy"):
            raise InputError(f"{name} is a zip archive of more than one table; unpack it")
        try:
            return stack.enter_context(archive.open(members[0]))
        except RuntimeError as error:
            raise InputError(f"cannot read {name}: {error}; unpack it") from None
    return raw


def _encoding(head: bytes, given: str | None) -> str | None:
    """What the file marks, else what the user gave; None for UTF-8 that may prove not to be."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return None if encoding == "utf-8" else encoding
    name = codecs.lookup(given).name if given else None
    if name in (None, "utf-16"):
        # Without a mark, UTF-16 shows in the zero half of its digits and delimiters.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if name or (max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40):
            return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-32-le" if name == "utf-32" else name


def _refuse_other_formats(head: bytes, encoding: str | None, name: str) -> None:
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{name} is not a text table but {what}")
    text = head.decode(encoding or "latin-1", "replace")
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19]", text))
    if controls > len(text) / 50 or text.count("\0") > len(text) * 0.6:
        raise InputError(f"{name} is neither text nor another format that docs/input.md lists")


def _blocks(head: bytes, stream: Any, encoding: str | None) -> Iterator[bytes]:
    """The file in UTF-8, cut anywhere. What doesn't decode becomes a byte that UTF-8 lacks."""
    block = head + stream.read(min(_FIRST_BYTES, CHUNK_BYTES))
    decoder = None
    if encoding not in (None, "utf-8"):
        decoder = codecs.getincrementaldecoder(encoding)("replace")
    while block:
        following = stream.read(CHUNK_BYTES)
        if decoder:
            block = decoder.decode(block, not following).encode().replace(b"\xef\xbf\xbd", b"\xff")
        yield block
        block = following


def _whole_lines(blocks: Iterator[bytes], name: str) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        # A carriage return at the very end may be half of a CRLF.
        end = block.rfind(b"\n") + 1
        end = max(end, block.rfind(b"\r", end, -1) + 1)
        if end:
            yield _line_feeds(b"".join([rest, memoryview(block)[:end]]))
        rest = block[end:] if end else rest + block
        if len(rest) > _LONGEST_LINE:
            raise InputError(f"{name} has a line of over 64 MB, so it is not a table of rows")
    if rest:
        yield _line_feeds(rest + b"\n")


def _line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _repaired(chunk: bytes, encoding: str | None, name: str, line: int, notes: list[str]) -> bytes:
    """Valid UTF-8, without the marks that joined files keep or the NULs that pad fields."""
    chunk = chunk.replace(codecs.BOM_UTF8, b"")
    if b"\0" in chunk:
        # A NUL within a field is damage, not padding: 1<NUL>5 must not become 15.
        chunk = re.sub(rb'\0+(?=[,;|\t\n "])', b"", chunk).replace(b"\0", "\ufffd".encode())
    try:
        chunk.decode()
    except UnicodeDecodeError:
        pass
    else:
        return chunk
    text = chunk.decode(errors="surrogateescape")
    if foreign := re.search(_STRAY, text) if encoding else _NOT_WESTERN.search(text):
        line += text.count("\n", 0, foreign.start())
        raise InputError(
            f"{name}, line {line}: the text is not {encoding or 'UTF-8'}; name its encoding with "
            "`--encoding`, such as cp1252 (Western), cp1250, cp1251 (Cyrillic), gbk or shift_jis"
        )
    note = f"{name} is not UTF-8 and was read as cp1252; if labels look wrong, give --encoding"
    if note not in notes:
        notes.append(note)
    for stray in set(re.findall(_STRAY, text)):
        text = text.replace(stray, _WESTERN[stray])
    return text.encode()
