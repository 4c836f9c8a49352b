"""The fallback for files that only Spark's Hadoop client can open: it sends tasks their bytes."""

from __future__ import annotations

import mmap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import pyarrow as pa

from mach_spark.engine.base import Dataset, T
from mach_spark.engine.progress import log
from mach_spark.engine.spark.rdd import SparkDataset, SparkEngine
from mach_spark.errors import InputError
from mach_spark.readers.access.base import Decoder, FileAccess, P, Part
from mach_spark.readers.base import ReadJob
from mach_spark.readers.changes import changed
from mach_spark.storage.locate import scratch, spark_uri
from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.names import escape_glob, split_uri

Spans = tuple[tuple[int, int], ...]

LARGEST_SENT_FILE = 160 << 20  # The JVM holds a few copies of one while it hands it over.
# Whatever the session says, no file may be passed over, and none is taken for a partition.
_OPTIONS = {"ignoreCorruptFiles": False, "ignoreMissingFiles": False, "recursiveFileLookup": True}


class SentFiles(FileAccess):
    """A file goes whole to one task. One that is too large is first cut up by the driver."""

    costly = True

    def __init__(self, job: ReadJob) -> None:
        assert isinstance(job.runtime.engine, SparkEngine)
        self._job, self._engine = job, job.runtime.engine
        self._pieces: dict[tuple[FileInfo, Spans], Location] = {}

    def open(self, info: FileInfo) -> pa.NativeFile:
        return self._job.runtime.locate(info.path).open()

    def read(self, parts: Sequence[P], decode: Decoder[P, T], entries: int = 0) -> Dataset[T]:
        by_file: dict[FileInfo, list[P]] = defaultdict(list)
        for part in parts:
            by_file[part.info].append(part)
        # For each file that Spark is to send: the ranges of the input that it holds, and for whom.
        sent: dict[Location, tuple[Spans, list[P]]] = {}
        for info, own in by_file.items():
            file = self._job.runtime.locate(info.path)
            if self._can_send(file, info):
                sent[file] = ((0, info.size),), own
                continue
            self._cut(file, info, {_spans(part) for part in own})
            for part in own:
                spans = _spans(part)
                sent.setdefault(self._pieces[info, spans], (spans, []))[1].append(part)
        if not sent:
            return self._engine.distribute([])
        uris = [spark_uri(file, self._engine.spark) for file in sent]
        # Spark gives the paths back in a spelling of its own, as file:/a for file:///a.
        wanted = {split_uri(uri)[1:]: own for uri, own in zip(uris, sent.values(), strict=True)}

        def decode_file(row: tuple[str, bytearray]) -> Iterator[T]:
            (spans, own), content = wanted[split_uri(row[0])[1:]], row[1]
            if len(content) != sum(stop - start for start, stop in spans):
                raise changed(own[0].info.path)
            whole = _in_place(content, spans, own[0].info.size)
            for part in own:
                yield from decode(part, pa.BufferReader(whole))

        reader = self._engine.spark.read.format("binaryFile").options(**_OPTIONS)
        with self._engine.job():
            files = reader.load(list(map(escape_glob, uris))).select("path", "content")
        if (found := len(files.inputFiles())) != len(wanted):
            raise InputError(f"Spark finds {found} of {len(wanted)} files, such as {uris[0]}")
        return SparkDataset(self._engine, files.rdd).flat_map(decode_file)

    def _can_send(self, file: Location, info: FileInfo) -> bool:
        """Spark passes over a file with a hidden name, even if it is asked for by that name."""
        room = min(LARGEST_SENT_FILE, self._engine.budget.task // 3)
        return info.size <= room and not file.name.startswith(("_", "."))

    def _cut(self, file: Location, info: FileInfo, wanted: set[Spans]) -> None:
        """Copy the bytes that each part needs to a file of their own."""
        if not (missing := [spans for spans in wanted if (info, spans) not in self._pieces]):
            return
        log.info("cutting %s on the driver, as Spark can't send it whole", file)
        with file.fetch() as copy, pa.memory_map(str(copy)) as source:
            if source.size() != info.size:
                raise changed(info.path)
            for spans in missing:
                piece = self._scratch.child(f"piece-{len(self._pieces)}")
                with piece.create() as sink:
                    for start, stop in spans:
                        source.seek(start)
                        sink.write(source.read_buffer(stop - start))
                self._pieces[info, spans] = piece

    @cached_property
    def _scratch(self) -> Location:
        return self._job.cleanup.enter_context(scratch(self._engine.spark))


def _spans(part: Part) -> Spans:
    return tuple(getattr(part, "spans", None) or [(0, part.info.size)])


def _in_place(content: bytearray, spans: Spans, size: int) -> pa.Buffer:
    """A file of `size` bytes with the content at its spans. The pages between take no memory."""
    if spans == ((0, size),):
        return pa.py_buffer(content)
    whole, rest = mmap.mmap(-1, size, access=mmap.ACCESS_COPY), memoryview(content)
    for start, stop in spans:
        whole[start:stop], rest = rest[: stop - start], rest[stop - start :]
    return pa.py_buffer(whole)
