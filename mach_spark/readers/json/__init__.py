"""JSON, parsed once on the driver into Parquet that either engine reads.

lines       JSON Lines, a chunk at a time
records     objects that are parsed already, as rows
prometheus  the answers of Prometheus' query API
"""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa

from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob, mixed_files, readable_as
from mach_spark.readers.json import prometheus
from mach_spark.readers.json.lines import SkippedLines, parse_object, read_lines
from mach_spark.readers.json.records import table_of_records
from mach_spark.readers.prometheus.samples import compact_series
from mach_spark.readers.staging import stage_rows

_HEAD_BYTES = 1 << 20
_PARSED_BYTES = 20  # that Python's objects take for each byte of JSON
_PARSED_SERIES_BYTES = 6
_SERIES_START = re.compile(r'[^\[]*"resultType"\s*:\s*"matrix"')
_NOT_SPACE = re.compile(r"\S")


def recognize(candidate: Any) -> bool:
    if not isinstance(candidate, File):
        return False
    named = re.search(r"(?i)\.(jsonl?|ndjson)(\.(gz|bz2|xz|zstd?|lz4|zip))?$", candidate.info.path)
    return bool(named or re.match(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:', _decoded(candidate.head)))


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    notes: list[str] = []
    skipped = SkippedLines(allowed=job.options.bad_rows == "skip")
    answers = prometheus.SavedAnswers(job, data.place, notes)

    def pieces() -> Iterator[tuple[str, pa.Table]]:
        rows = 0
        for name in data.paths:
            with job.runtime.locate(name).fetch() as path:
                for table in _read_file(path, name, job, notes, skipped, answers):
                    yield name, table
                    rows += table.num_rows
                    if job.preview is not None and rows + answers.rows >= job.preview:
                        return

    with step("parsing the JSON"):
        filled = (piece for piece in pieces() if piece[1].num_rows)
        first = list(itertools.islice(filled, 1))
        if not first and answers.series is not None:
            return answers.series.open({}, list(dict.fromkeys(notes)))
        table = stage_rows(job, itertools.chain(first, filled), data.place, untyped=True)
    if answers.series is not None:
        raise mixed_files(data.place, first[0][0], "an answer of Prometheus")
    notes = [*dict.fromkeys(notes), *answers.seen.notes, *skipped.notes]
    return OpenTable(table, job.options, skipped=skipped.count, scans=1, notes=tuple(notes))


def _read_file(
    path: Path,
    name: str,
    job: ReadJob,
    notes: list[str],
    skipped: SkippedLines,
    answers: prometheus.SavedAnswers,
) -> Iterator[pa.Table]:
    head = _decoded(_content(path, name, _HEAD_BYTES))
    if _is_lines(head):
        yield from read_lines(path, name, job.options.encoding, notes, skipped)
        return
    documents = _documents(path, name, job, has_series=bool(_SERIES_START.match(head)))
    if documents and all(map(prometheus.is_answer, documents)):
        yield from (answers.read(document, name) for document in documents)
        return
    records = [row for own in documents for row in (own if isinstance(own, list) else [own])]
    if not all(isinstance(row, dict) for row in records) or _is_whole_table(documents):
        raise InputError(
            f"{name} is JSON, but neither an object for each row nor an answer of Prometheus; "
            'pandas writes rows with to_json(orient="records", lines=True, date_format="iso")'
        )
    yield table_of_records(records)


def _is_lines(head: str) -> bool:
    """The second line counts too, since a log's first may be a banner or the rest of a row."""
    first, second, *_ = (*re.split(r"\s*[\r\n]+", head.strip(), maxsplit=2), "")
    return bool(second) and (_is_row(first) or (not first.endswith("[") and _is_row(second)))


def _is_row(line: str) -> bool:
    record = parse_object(line)
    return isinstance(record, dict) and not prometheus.is_answer(record)


def _is_whole_table(documents: list[Any]) -> bool:
    """Whether there is one object, and it holds the table by columns or in some wrapping."""
    if len(documents) != 1 or not isinstance(documents[0], dict):
        return False
    values = list(documents[0].values())
    if all(isinstance(own, dict) for own in values):
        return len(values) > 1 and all(own.keys() == values[0].keys() for own in values)
    return all(isinstance(own, dict | list) for own in values)


def _documents(path: Path, name: str, job: ReadJob, *, has_series: bool) -> list[Any]:
    """The JSON values in a file, one after another. They are all held in memory.

    The samples of Prometheus' series are held as arrays.
    """
    growth = _PARSED_SERIES_BYTES if has_series else _PARSED_BYTES
    decoder = json.JSONDecoder(object_hook=compact_series if has_series else None)
    budget = job.runtime.engine.budget
    content = _content(path, name, budget.driver // growth + 1)
    advice = "write it as JSON Lines, or as several files"
    budget.check_memory(len(content) * growth, f"parsing even a part of {name}", advice)
    with readable_as("JSON", name):
        text = content.decode(job.options.encoding or json.detect_encoding(content))
        text, documents, end = text.removeprefix("\ufeff").strip(" \t\r\n\x1a"), [], 0
        while end < len(text):
            document, end = decoder.raw_decode(text, end)
            documents.append(document)
            end = following.start() if (following := _NOT_SPACE.search(text, end)) else len(text)
    return documents


def _content(path: Path, name: str, limit: int) -> bytes:
    from mach_spark.readers.text.decoding import decompressed

    with readable_as("JSON", name), ExitStack() as stack:
        stream, content = decompressed(path, name, stack), bytearray()
        while len(content) < limit and (block := stream.read(_HEAD_BYTES)):
            content += block
        return bytes(content)


def _decoded(head: bytes) -> str:
    return head.decode(json.detect_encoding(head), "replace")
